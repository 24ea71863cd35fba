"""Everything known about a pack after one sample."""

from dataclasses import dataclass

from bms_service.alarms.board import Event
from bms_service.arrays import Flags, Floats
from bms_service.assess.results import Assessment
from bms_service.sample import Sample


@dataclass(frozen=True, slots=True, eq=False)
class Snapshot:
    """What the pipeline returns and every output reads. Later samples never change it."""

    sample: Sample
    """The readings as they came, doubted ones included."""
    stale: bool
    """The source has gone silent, so the rest is old news."""
    soc: float | None
    """The pack's SOC from 0 to 1; None until there is data to start from."""
    soc_low: float | None
    soc_high: float | None
    cell_soc: Floats
    """NaN while `soc` is None, and never after."""
    cell_soc_low: Floats
    cell_soc_high: Floats
    cell_doubted: Flags
    """Cells that coast on the count because their voltage sensor is under suspicion."""
    current_a: float | None
    """As measured; None when missing or doubted."""
    current_offset_a: float
    """What the current sensor reads at true zero."""
    voltage_v: float | None
    """The sum of the cells; while one is missing, the measured pack voltage or the sum with that cell filled in."""
    power_w: float | None
    """Positive on discharge."""
    temperature_c: float | None
    assessment: Assessment
    alarms: tuple[Event, ...]
    """The events that raised the alarms now active."""
    events: tuple[Event, ...]
    """The alarms that this sample raised or cleared."""
