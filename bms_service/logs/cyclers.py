"""Recognises a battery cycler's export by its column names. Every cycler counts charge as positive current."""

import re
from collections.abc import Sequence

from bms_service.logs.headings import Heading, squash

NEWARE = "Neware"
UNNAMED = "cycler"

# A maker is named when each pattern of one of its rows fits some column; the first such row wins.
_SIGNATURES = (
    ("BioLogic", "ecell|ewe|eweece", "time"),
    ("Basytec", "dataset|tstep|tset|ahstep", "line|command|u"),
    ("Novonix", "runtime", "potential|cyclenumber|stepnumber"),
    ("Battery Data Format", "testtime(milli)?second"),
    ("Landt", "channelindex|systime|record", "testtime.*"),
    ("Maccor or Landt", "rec|amphr|mamphr", "cyc|cycle[cp]?|step|es|md|state"),
    (
        NEWARE,
        "record(id|index|number|serialnumber)",
        "(step|cycle).*|jump.*|realtime|relativetime|absolutetime|capacity",
    ),
    (NEWARE, "数据序号|记录序号|记录号|工步类型"),
    (NEWARE, "datapoint|steptype", "totaltime|cumulativetime|time"),
    (NEWARE, "relativetime|totaltime|cumulativetime", "absolutetime|realtime|(step|cycle)(id|index|name)?"),
    ("Arbin", "testtime.*", "datapoint|stepindex|cycleindex"),
    (UNNAMED, "testtime.*|progtime|测试时间"),
)
_DISCHARGE = re.compile("d|dch|d(cc|cv|cp|cr|rate|crate)|.*(dchg|discharg|放电).*")
_CHARGE = re.compile("c|cha|c(ccv?|cv|cp|rate|crate)|.*(chg|charg|充电).*")


def recognise(headings: Sequence[Heading]) -> str | None:
    """The maker whose export this is, or None for a log in the native sense."""
    keys = {heading.key for heading in headings}
    if {"times", "currenta"} <= keys or any(re.fullmatch("cell0*2(voltage)?(m?v)?", key) for key in keys):
        return None
    if headings and headings[0].text.startswith("~"):
        return "Basytec"
    if any(heading.text.casefold().startswith("test time / ") for heading in headings):
        return "Battery Data Format"
    if any(heading.unit == "hminsms" for heading in headings):
        return NEWARE
    for maker, *patterns in _SIGNATURES:
        if all(any(re.fullmatch(pattern, key) for key in keys) for pattern in patterns):
            return maker
    return None


class Direction:
    """Gives an export's current our sign. Some layouts log only its size, and its direction in a mode column."""

    def __init__(self) -> None:
        self._mode = ""
        self._discharging = False
        self._signed = False

    def follow(self, mode: str) -> None:
        """Take in a step's mode. One that names no direction, such as a rest or the end of the test, changes none."""
        if mode != self._mode:
            self._mode, word = mode, squash(mode)
            self._discharging = bool(_DISCHARGE.fullmatch(word) or (self._discharging and not _CHARGE.fullmatch(word)))

    def discharge_a(self, logged_a: float) -> float:
        """The current, positive on discharge."""
        self._signed = self._signed or logged_a < 0
        return logged_a if self._discharging and not self._signed else 0.0 - logged_a
