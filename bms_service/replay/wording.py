"""The outcome of a replay in words, for the terminal and for the report."""

import math
from collections import defaultdict
from collections.abc import Iterator

from bms_service.replay.run import Estimate, Outcome
from bms_service.snapshot import Snapshot

CELL_HEADINGS = ("Cell", "SOC", "95 % interval", "Voltage", "Capacity", "SOH", "Resistance", "To bleed")
_MOST_CELLS_ON_SCREEN = 32
_MOST_CELLS_NAMED = 8


def duration(seconds: float) -> str:
    """A length of time in the unit that suits it."""
    per_unit_s, unit = time_unit(seconds)
    return f"{seconds / per_unit_s:.{0 if unit == 'seconds' else 1}f} {unit}"


def time_unit(seconds: float) -> tuple[float, str]:
    """The unit for a time of this length: its seconds and its name."""
    units = ((86400.0, "days"), (3600.0, "hours"), (60.0, "minutes"))
    return next(((size_s, name) for size_s, name in units if seconds >= 3 * size_s), (1.0, "seconds"))


def percent(ratio: float | None) -> str:
    """A ratio as screens show it."""
    return "unknown" if ratio is None or math.isnan(ratio) else f"{100 * ratio:.1f} %"


def _amount(value: float | None, unit: str) -> str:
    if value is None or not math.isfinite(value):
        return "unknown"
    return f"{value:,.0f} {unit}" if abs(value) >= 1000 else f"{value + 0.0:.4g} {unit}"


def _interval(low: float | None, high: float | None) -> str:
    return "unknown" if low is None or math.isnan(low) else f"{100 * low:.1f} to {percent(high)}"


def _soc(snapshot: Snapshot) -> str:
    return percent(snapshot.soc) + (
        "" if snapshot.soc is None else f" ({_interval(snapshot.soc_low, snapshot.soc_high)})"
    )


def what_was_read(outcome: Outcome, log_format: str) -> str:
    """One sentence on the log and the settings."""
    cells = outcome.estimates[0].last.cell_soc.size
    return (
        f"{log_format[0].upper()}{log_format[1:]}: {outcome.samples:,} samples over {duration(outcome.duration_s)}, "
        f"{cells} cell{'s' * (cells > 1)} of {outcome.capacity_ah:g} Ah, estimator {outcome.estimates[0].estimator}."
    )


def headline_figures(outcome: Outcome) -> Iterator[tuple[str, str]]:
    """The main results, as label and text."""
    main = outcome.estimates[0]
    last, totals, limits = main.last, main.last.assessment.totals, main.last.assessment.limits
    yield "SOC at the end", _soc(last)
    if last.sample.bms_soc is not None:
        yield "The BMS's own SOC", percent(last.sample.bms_soc)
    if main.score:
        yield (
            "Error against soc_ref",
            f"{100 * main.score.rmse:.2f} points RMS, {100 * main.score.max_error:.1f} at most",
        )
    yield "Left", f"{_amount(totals.remaining_ah, 'Ah')} of {_amount(totals.usable_ah, 'Ah')}"
    yield "Energy", f"{_amount(totals.energy_in_wh, 'Wh')} in, {_amount(totals.energy_out_wh, 'Wh')} out"
    yield "Current sensor offset", f"{last.current_offset_a + 0.0:.2g} A"
    if limits:
        charge = f"{limits.charge_voltage_v:.2f} V, {limits.charge_current_a:.3g} A"
        yield "Advised limits", f"{charge} in, {limits.discharge_current_a:.3g} A out"
    if recoverable_ah := last.assessment.balance.recoverable_ah:
        yield "Balancing would win back", _amount(recoverable_ah, "Ah")


ESTIMATE_HEADINGS = ("Estimator", "SOC at the end", "RMS error, points", "Largest error", "Inside the interval")


def estimate_row(estimate: Estimate) -> list[str]:
    """One estimator, under `ESTIMATE_HEADINGS`."""
    score = estimate.score
    errors = (
        [f"{100 * score.rmse:.2f}", f"{100 * score.max_error:.1f}", percent(score.coverage)] if score else ["-"] * 3
    )
    return [estimate.estimator, _soc(estimate.last), *errors]


def cell_rows(snapshot: Snapshot) -> list[list[str]]:
    """Each cell, under `CELL_HEADINGS`."""
    health, balance = snapshot.assessment.health, snapshot.assessment.balance
    return [
        [
            str(index + 1),
            percent(snapshot.cell_soc[index]),
            _interval(snapshot.cell_soc_low[index], snapshot.cell_soc_high[index]),
            ("missing" if math.isnan(volts) else f"{volts:.3f} V") + " (doubted)" * bool(snapshot.cell_doubted[index]),
            _amount(health.capacity_ah[index], "Ah"),
            percent(health.soh[index]),
            _amount(1000 * health.resistance_ohm[index], "mOhm"),
            f"{balance.balance_ah[index]:.3g} Ah" if balance.balance_ah[index] else "-",
        ]
        for index, volts in enumerate(snapshot.sample.cell_v)
    ]


def advice(snapshot: Snapshot) -> list[str]:
    """The hints, and the moves for an active balancer."""
    moves = snapshot.assessment.balance.transfers
    return [
        *(hint.message for hint in snapshot.assessment.hints),
        *(f"Move {move.charge_ah:.3g} Ah from cell {move.from_cell} to cell {move.to_cell}." for move in moves),
    ]


def readable_summary(outcome: Outcome, log_format: str) -> str:
    """What `replay` prints when no output is named."""
    last = outcome.estimates[0].last
    blocks = [what_was_read(outcome, log_format), _columns([list(figure) for figure in headline_figures(outcome)])]
    if len(outcome.estimates) > 1:
        blocks.append(_columns([list(ESTIMATE_HEADINGS), *map(estimate_row, outcome.estimates)]))
    if last.cell_soc.size <= _MOST_CELLS_ON_SCREEN:
        blocks.append(_columns([list(CELL_HEADINGS), *cell_rows(last)]))
    blocks.append("\n".join([*(_alarm_lines(outcome) or ["No alarms."]), *advice(last)]))
    return "\n\n".join(blocks) + "\n"


def _alarm_lines(outcome: Outcome) -> list[str]:
    places: dict[str, list[int | None]] = defaultdict(list)
    for name, cell in outcome.raised:
        places[name].append(cell)
    lines = []
    for name, cells in places.items():
        times = sum(outcome.raised[name, cell] for cell in cells)
        numbers = sorted(filter(None, cells))
        named = ", ".join(map(str, numbers[:_MOST_CELLS_NAMED])) + ", ..." * (len(numbers) > _MOST_CELLS_NAMED)
        active = next((event for event in outcome.estimates[0].last.alarms if event.alarm == name), None)
        where, how_often = f" on cell {named}" if numbers else "", "once" if times == 1 else f"{times} times"
        lines.append(
            f"Alarm {name}{where}: raised {how_often}, {f'still active. {active.message}' if active else 'cleared.'}"
        )
    return lines


def _columns(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
