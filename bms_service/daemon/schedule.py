"""Decides when a pack's state is worth a write to flash."""

from bms_service.daemon.budget import Budget

SAVE_INTERVAL_S = 600.0
"""The most that a power cut may lose."""
HEAD_START_S = 120.0
"""A save begins this much earlier, so that a slow card has finished in time."""
SOC_STEP = 0.01
BUSIEST_INTERVAL_S = 240.0
"""In the long run no more than one save falls in this time, however fast SOC moves."""
BURST = 100
RESERVED_FOR_COMMANDS = 10


class SaveSchedule:
    """Calls for a save at the first estimate, after a command, at each point of SOC, and once in each interval.

    It runs on the pack's time, so a sped-up source is saved as often for each of its hours as a real one.
    """

    def __init__(self) -> None:
        self._budget = Budget(BURST, BUSIEST_INTERVAL_S)
        self._saved: tuple[float, float] | None = None
        self._is_requested = False

    def request(self) -> None:
        """Ask for a save at the next chance."""
        self._is_requested = True

    def take(self, time_s: float, soc: float | None, stale: bool) -> bool:
        """Whether to save now. A yes is counted as done."""
        if not self._is_due(time_s, soc, stale):
            return False
        self._saved = None if soc is None or stale else (time_s, soc)
        self._is_requested = False
        return True

    def _is_due(self, time_s: float, soc: float | None, stale: bool) -> bool:
        if self._is_requested:
            return self._budget.spend(time_s)
        if soc is None:
            return False
        if stale:
            # One save as the silence begins. Nothing is learned in it, and a restart counts it as downtime.
            return self._saved is not None and self._budget.spend(time_s, RESERVED_FOR_COMMANDS)
        if self._saved is None or time_s - self._saved[0] >= SAVE_INTERVAL_S - HEAD_START_S:
            return self._budget.spend(time_s)
        return abs(soc - self._saved[1]) >= SOC_STEP and self._budget.spend(time_s, RESERVED_FOR_COMMANDS)
