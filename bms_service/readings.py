"""A sample after screening: only what the later stages may believe."""

from dataclasses import dataclass

from bms_service.arrays import Flags, Floats


@dataclass(slots=True)
class Readings:
    """Every number here is physically possible for the pack, so arithmetic on it cannot overflow."""

    dt_s: float
    """Time since the previous readings; 0 for the first, after a gap, and for a repeated time stamp."""
    current_a: float | None
    """None when missing or doubted."""
    mean_current_a: float | None
    """The mean over `dt_s`, to count with; None when the charge moved in that time is unknown."""
    cell_v: Floats
    """NaN where missing or doubted."""
    doubted: Flags
    """Cells whose voltage sensor is under suspicion."""
    temperature_c: float | None
    """The mean of the believable probes."""
    balance_a: Floats | None
    """Current that the balancer draws from each cell, on top of the pack's; None while it is idle."""
    voltage_step_v: float
    recall_s: Floats | None = None
    """On the sample that uncovers a slow sensor fault: for each cell, how far back it was wrong (else 0)."""
    probes_c: tuple[float, ...] = ()
    """The believable probes."""
