"""One small log, and the ways in which people save it."""

import gzip
import io
from datetime import UTC, datetime, timedelta, timezone

import openpyxl

from bms_service.logs.reader import open_log

NAMES = ["time_s", "current_a", "cell_1_v", "cell_2_v", "temperature_c", "soc_ref"]
ROWS = [
    [18 * n, (-12.5, 0, 1.25, 30)[n // 5 % 4], (3301 - n) / 1000, (3287 + n % 3) / 1000, 20 + n / 2, (900 - n) / 1000]
    for n in range(40)
]
START = datetime(2024, 3, 1, 23, 55)
"""The log runs past midnight, into a date that reads differently with the day or the month first."""


def text(names=NAMES, rows=ROWS, separator=",", end="\n"):
    return "".join(separator.join(map(str, row)) + end for row in (names, *rows))


CLEAN = text()


def with_time(name, spell):
    return text([name, *NAMES[1:]], [[spell(row[0]), *row[1:]] for row in ROWS])


def stamped(form, name="timestamp"):
    return with_time(name, lambda time_s: (START + timedelta(seconds=time_s)).strftime(form))


def scaled(names, *unit_row):
    """In hours, mA, mV, Fahrenheit and percent."""
    rows = [[t / 3600, i * 1000, round(a * 1000), round(b * 1000), c * 1.8 + 32, s * 100] for t, i, a, b, c, s in ROWS]
    return text(names, [*unit_row, *rows])


def with_line(line, at=10, content=CLEAN):
    lines = content.splitlines(keepends=True)
    return "".join([*lines[:at], line + "\n", *lines[at:]])


def workbook(**sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def _across_a_clock_change(time_s):
    zone = timezone(timedelta(hours=2 if time_s < 300 else 1))
    return (START.replace(tzinfo=UTC) + timedelta(seconds=time_s)).astimezone(zone).isoformat()


_WORDS = ["Time (s)", "Current [A]", "Cell 1 Voltage (V)", "Cell 2 Voltage (V)", "Temperature (°C)", "SOC ref"]
_SPLIT_STAMPS = [[*(START + timedelta(seconds=row[0])).strftime("%d.%m.%Y %H:%M:%S").split(), *row[1:]] for row in ROWS]

WAYS = {
    "gzip": gzip.compress(CLEAN.encode()),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": text(separator="\t", end="\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "UTF-16, big-endian": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows-1252": text(_WORDS).encode("cp1252"),
    "DOS code page": text(_WORDS).encode("cp850"),
    "Mac Roman": text(_WORDS, end="\r").encode("mac_roman"),
    "Shift JIS": text(_WORDS).replace("°C", "\u2103").encode("shift_jis"),
    "Windows line ends": text(end="\r\n"),
    "no last line end": CLEAN.rstrip(),
    "tabs": text(separator="\t"),
    "bars": text(separator=" | "),
    "blanks": text(separator="   "),
    "semicolons and decimal commas": text(separator=";").replace(".", ","),
    "quoted decimal commas": "".join(f'"{line}"\n' for line in text(separator='","').replace(".", ",").splitlines()),
    "sep line": "sep=;\n" + text(separator=";"),
    "sep line naming an odd separator": "sep=~\n" + text(separator="~"),
    "capitals and spaces": text([f" {name.upper().replace('_', ' ')} " for name in NAMES]),
    "header as a comment": "# " + CLEAN,
    "words": text(_WORDS),
    "units in the header": scaled(["Time (h)", "I/mA", "cell_1_mv", "Cell2 [mV]", "Temp (°F)", "soc_ref (%)"]),
    "units in a row": scaled(
        ["time", "current", "cell 1", "cell 2", "temperature", "soc_ref"], ["h", "mA", "mV", "mV", "°F", "%"]
    ),
    "units in a row under our names": scaled(NAMES, ["[h]", "[mA]", "[mV]", "[mV]", "[°F]", "[%]"]),
    "units spelt out": with_line("seconds,amps,volts,volts,celsius,1", at=1),
    "units beside the numbers": text(rows=[[t, f"{i * 1000:g} mA", f"{a}V", *rest] for t, i, a, *rest in ROWS]),
    "thousands separators": text(
        ["time_s", "current_ma", *NAMES[2:]], [[t, f'"{i * 1000:,.0f}"', *rest] for t, i, *rest in ROWS]
    ),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "ISO stamps": stamped("%Y-%m-%dT%H:%M:%S.000Z"),
    "stamps under time_s": stamped("%Y-%m-%d %H:%M:%S", "time_s"),
    "stamps across a clock change": with_time("Time", _across_a_clock_change),
    "American stamps": stamped("%m/%d/%Y %I:%M:%S %p", "Date/Time"),
    "British stamps": stamped("%d/%m/%Y %H:%M:%S"),
    "two-digit years": stamped("%y-%m-%d %H:%M:%S"),
    "month names": stamped("%d-%b-%y %H:%M:%S"),
    "spreadsheet day numbers": with_time("Date", lambda time_s: 45352.9965277778 + time_s / 86400),
    "date and time apart": text(["Date", "Time", *NAMES[1:]], _SPLIT_STAMPS),
    "durations": with_time("Elapsed", lambda time_s: timedelta(seconds=time_s)),
    "title": "Garage pack, time and current\nExported: 2024-03-02\n\n" + CLEAN,
    "group names": "Time,Current,Voltage,,,\n" + CLEAN,
    "empty rows": with_line(",,,,,", 20, with_line("  ", 1)) + "\n\n",
    "repeated header": with_line(",".join(NAMES)),
    "comment": with_line("# pump on, 3, 4"),
    "row of totals": CLEAN + "Average,4.7,3.28,3.29,30,0.88\n",
    "totals labelled in another column": text(["row", *NAMES], [*([1, *row] for row in ROWS), ["Total", *[999] * 6]]),
    "NUL in a note": text([*NAMES, "note"], [[*row, "a\0b" * (row[0] == 18)] for row in ROWS]),
    "accountant's minus": CLEAN.replace("-12.5", "(12.5)"),
    "other columns": text(["", *NAMES, "temp", "pack"], [[7, *row, "warm", '"a,\nb"'] for row in ROWS]),
    "reversed columns": text(NAMES[::-1], [row[::-1] for row in ROWS]),
    "cut-off last line": CLEAN + "720,1.25,3.",
    "cut-off last line with a line end": CLEAN + "720,1.25,3.261,3.2\n",
    "zeros after a power cut": CLEAN + "720,1." + "\0" * 600,
    "workbook": workbook(Notes=[["Garage"]], First=[NAMES, *ROWS[:15]], Second=[NAMES, *ROWS[15:]]),
}


def save(folder, content, name="log.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def read(*paths, **options):
    """The rows as lists in the order of the native columns, and the notes."""
    with open_log(*paths, **options) as log:
        rows = [[s.time_s, s.current_a, *s.cell_v.tolist(), *s.temperatures_c, soc_ref] for s, soc_ref in log]
        return rows, " ".join(log.notes)
