"""Reads times of day, durations and dates written as text."""

import datetime
import re

from bms_service.logs.notes import quoted

DATE_ORDERS = ("ymd", "dmy", "mdy")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = f"(?:{'|'.join(_MONTHS)})[a-z]*"
_HALF_DAY = r"(?:\s*(?P<half>[ap])\.?m\.?)?"
_CLOCK = re.compile(
    r"(?:(?P<days>\d{1,6})(?:\s*d(?:ays?)?,?\s*|[-. ]|:(?=\d+:\d+:\d\d?(?:[.,]|$))))?"
    r"(?P<hours>\d{1,7}):(?P<minutes>\d\d?):(?P<seconds>\d\d?(?:[.,]\d*|:\d{3})?)" + _HALF_DAY,
    re.IGNORECASE,
)
_MINUTES_AND_SECONDS = re.compile(r"(\d{1,9}):(\d\d[.,]\d+)")
_STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?P<date>(?:\d{{1,4}}|{_MONTH})[-/. ] ?(?:\d\d?|{_MONTH})[-/.,]? ?\d{{1,4}})"
    r"(?:(?:T|[,_]|,?\s+)(?P<hours>\d\d?)[:.](?P<minutes>\d\d?)(?:[:.](?P<seconds>\d\d?(?:[.,]\d+|:\d{3})?))?"
    + _HALF_DAY
    + r"\s*(?:Z|[a-z]{3,4})?\s*(?:(?P<sign>[-+])(?P<zone_h>\d\d?):?(?P<zone_min>\d\d)?)?)?",
    re.IGNORECASE,
)


def clock_seconds(text: str) -> float | None:
    """A duration or a time of day, such as `2d 03:04:05.6` or `3:04:05 PM`; None if the text is neither."""
    if match := _CLOCK.fullmatch(text):
        return 86400 * int(match["days"] or 0) + _since_midnight(match)
    if match := _MINUTES_AND_SECONDS.fullmatch(text):
        return 60 * int(match[1]) + float(match[2].replace(",", "."))
    return None


def split_stamp(text: str) -> re.Match[str] | None:
    """The parts of a date, with or without a time: `date`, `hours`, `minutes` and `seconds`."""
    match = _STAMP.fullmatch(text)
    return match if match and len(_date_parts(match["date"])) == 3 else None


def _date_parts(date: str) -> list[str]:
    return re.findall(r"\d+|[a-z]+", date.lower())


def _since_midnight(match: re.Match[str]) -> float:
    hours = int(match["hours"] or 0)
    if match["half"]:
        hours = hours % 12 + (12 if match["half"] in "pP" else 0)
    seconds = (match["seconds"] or "0").replace(",", ".").replace(":", ".")
    return 3600 * hours + 60 * int(match["minutes"] or 0) + float(seconds)


class Calendar:
    """Turns date-time stamps into seconds since the first one.

    Whether 01/02 is in January matters only once the date changes, and by then the change nearly always tells.
    """

    def __init__(self) -> None:
        self.orders: tuple[str, ...] = DATE_ORDERS
        self._date = ""
        self._dates: dict[str, datetime.date] = {}
        self._days = 0
        self._origin_s: float | None = None

    def seconds(self, text: str) -> float:
        """Read the next stamp. Raises ValueError."""
        match = _STAMP.fullmatch(text)
        if match is None or int(match["hours"] or 0) > 24 or int(match["minutes"] or 0) > 59:
            raise ValueError(f"{quoted(text)} is not a date and time")
        if match["date"] != self._date:
            self._turn_to(match["date"])
        seconds = 86400 * self._days + _since_midnight(match)
        if match["sign"]:
            seconds -= int(f"{match['sign']}1") * (3600 * int(match["zone_h"]) + 60 * int(match["zone_min"] or 0))
        return round(self.since_first(seconds), 6)

    def since_first(self, seconds: float) -> float:
        """A time, less the first one that was read."""
        if self._origin_s is None:
            self._origin_s = seconds
        return seconds - self._origin_s

    def _turn_to(self, date: str) -> None:
        dates = {order: day for order in self._dates or self.orders if (day := _read_date(date, order))}
        if not dates:
            raise ValueError(f"{quoted(date)} is not a date" + (f" like {quoted(self._date)}" if self._date else ""))
        if self._dates:
            steps = {order: (day - self._dates[order]).days for order, day in dates.items()}
            if 1 in steps.values():
                steps = {order: days for order, days in steps.items() if days == 1}
            if len(set(steps.values())) > 1:
                raise ValueError(
                    f"the step from {self._date} to {date} may be {' or '.join(map(str, steps.values()))} days; "
                    f"name the order of the date, as in --column time_s=COLUMN:{next(iter(steps))}"
                )
            self._days += next(iter(steps.values()))
            dates = {order: dates[order] for order in steps}
        self._date, self._dates = date, dates


def _read_date(date: str, order: str) -> datetime.date | None:
    """The date if it can be read in this order of year, month and day."""
    parts = dict(zip(order, _date_parts(date), strict=False))
    try:
        year, month, day = parts["y"], parts["m"], parts["d"]
        if len(year) not in (2, 4) or len(day) > 2 or (order == "mdy" and month.isdigit() and "." in date):
            return None
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        return datetime.date(int(year) + (2000 if len(year) == 2 else 0), number, int(day))
    except (KeyError, ValueError):
        return None
