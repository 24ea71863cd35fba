"""Finds the table in a file, below whatever stands above it, and splits its rows into fields."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice

from bms_service.errors import InputError
from bms_service.logs.headings import Heading, is_unit, parse_headings
from bms_service.logs.notes import Notes, quoted
from bms_service.logs.source import Source

MAX_LINES_ABOVE_HEADER = 1000
MAX_COLUMNS = 20_000
_MOST_FIELDS_SEARCHED = 100_000
HEAD_ROWS = 200
"""How many rows are looked at to tell units, decimal mark and the form of the time stamps."""

Record = tuple[int, list[str]]
"""A line's number and its fields."""
Rating = Callable[[list[str]], float]
"""The share of the needed columns that a row names; 1 makes it the header."""

_SEPARATORS = (",", ";", "\t", "|")
_SEPARATOR_LINE = re.compile(r'"?sep=([^"\w])"?[,;\t ]*', re.IGNORECASE)
_WORD = re.compile(r"\S+(?: [(\[]\S*[)\]])?")
_WORD_OR_STAMP = re.compile(r"\d+[-./]\d+[-./]\d+ \d+:\S+|\S+")
_NUMBER = re.compile(r"(?!\s*(?:1|0\W+1)\s*$)\s*[-+]?[\d.,:]*\d")
"""A field that begins with a number, other than the `1` or `0..1` that stands for the unit of a ratio."""


class Grid:
    """One table: its headings, its first rows, and the rest as a stream."""

    def __init__(self, source: Source, notes: Notes, rate: Rating, sheet: str = "") -> None:
        self.source = source
        self.sheet = sheet
        self._rate = rate
        self._notes = notes
        self.separator = ""
        """Empty in a workbook."""
        self.line = 0
        """The line that messages are about: the header's, then that of the row in hand."""
        self.above: list[str] = []
        self.names: list[str] = []
        self.unit_row: list[str] = []
        self.headings: list[Heading] = []
        self.head: list[Record] = []
        self.rest: Iterator[Record] = iter(())

    def start(self, above: list[str], header: Record, records: Iterator[Record]) -> None:
        """Take the header and the rows below it, where a row of units or the real header may still follow."""
        self.above, (self.line, self.names) = above, header
        if len(self.names) > MAX_COLUMNS:
            raise self.error(f"the table has more columns than the limit of {MAX_COLUMNS:,}")
        self.rest = (record for record in records if any(map(str.strip, record[1])))
        self.head = list(islice(self.rest, HEAD_ROWS))
        for line, fields in self.head[:2]:
            if any(map(_NUMBER.match, fields)):
                break
            if any(map(is_unit, fields)) and sum(map(is_unit, fields)) >= 3 * self.rate(fields):
                self.unit_row = self.head.pop(0)[1]
            elif self.rate(fields) == 1:
                self.above, self.line, self.names = self.names, line, self.head.pop(0)[1]
            else:
                break
        while self.names and not self.names[-1].strip():
            self.names.pop()
        self.headings = parse_headings(self.names, self.unit_row)

    def rate(self, fields: list[str]) -> float:
        """The share of the needed columns that a row names."""
        return self._rate(fields) if len(fields) <= MAX_COLUMNS else 0.0

    def texts(self, index: int) -> list[str]:
        """The fields of one column in the first rows."""
        return [fields[index].strip() for _, fields in self.head if index < len(fields)]

    def list_columns(self) -> str:
        """The header, for a message about a column that it lacks."""
        names = [quoted(name) for name in self.names if name.strip()]
        return f"the columns are {', '.join(names[:12])}{', ...' if len(names) > 12 else ''}"

    def error(self, cause: str) -> InputError:
        """An error about the present line."""
        return InputError(f"{self._place()}: {cause}")

    def note(self, kind: str, text: str) -> None:
        """Take a note about the present line."""
        self._notes.add(kind, f"{self._place()}: {text}")

    def _place(self) -> str:
        place = f"sheet {self.sheet!r}, row" if self.sheet else "line"
        return f"{self.source.path}, {place} {self.line}"


def grids(source: Source, notes: Notes, rate: Rating) -> Iterator[Grid]:
    """The table of a text file, or those of a workbook's sheets.

    If no row names all that is needed, the nearest miss is taken as the header of a table without rows, so that the
    caller can say what it lacks.
    """
    if not source.is_workbook():
        yield _text_grid(Grid(source, notes, rate))
        return
    from bms_service.logs.workbook import sheets

    misses, found = [], False
    for title, records in sheets(source):
        grid = Grid(source, notes, rate, title)
        if header := _find_header(((line, {"": fields}) for line, fields in records), grid):
            is_table = grid.rate(header[1][1]) == 1
            grid.start(*header, records if is_table else iter(()))
            if is_table:
                found = True
                yield grid
            else:
                misses.append(grid)
    if not found and not misses:
        raise InputError(f"{source.path}: the workbook is empty")
    if not found:
        yield max(misses, key=lambda miss: miss.rate(miss.names))


def _text_grid(grid: Grid) -> Grid:
    lines = grid.source.lines()
    header = _find_header(_ways_to_split(lines), grid)
    if header is None:
        raise InputError(f"{grid.source.path}: the file is empty")
    names = header[1][1]
    grid.start(*header, _records(lines, grid, len(names)) if grid.rate(names) == 1 else iter(()))
    return grid


def _ways_to_split(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, dict[str, list[str]]]]:
    separators: Sequence[str] = _SEPARATORS
    for number, line in lines:
        if declared := _SEPARATOR_LINE.fullmatch(line):
            separators = (declared[1], *_SEPARATORS)
        else:
            # Blanks split any sentence, so they count only where nothing else can be the separator.
            present = [separator for separator in separators if separator in line] or [" "]
            yield number, {separator: _split(line, separator) for separator in present}


def _find_header(rows: Iterator[tuple[int, dict[str, list[str]]]], grid: Grid) -> tuple[list[str], Record] | None:
    """The header and the row above it. Sets the grid's separator to the one that makes the most sense of it."""
    best, best_rating, searched = None, -1.0, 0
    above: dict[str, list[str]] = {}
    for line, ways in islice(rows, MAX_LINES_ABOVE_HEADER + 1):
        if not any(map(str.strip, next(iter(ways.values())))):
            continue
        for separator, fields in ways.items():
            searched += len(fields)
            rating = grid.rate(fields)
            if rating > best_rating:
                best, best_rating, grid.separator = (above.get(separator, []), (line, fields)), rating, separator
        if best_rating == 1 or searched > _MOST_FIELDS_SEARCHED:
            break
        above = ways
    return best


def _split(line: str, separator: str) -> list[str]:
    if '"' in line:
        with suppress(csv.Error):
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return _WORD.findall(line) if separator == " " else line.split(separator)


def _records(lines: Iterator[tuple[int, str]], grid: Grid, width: int) -> Iterator[Record]:
    separator = grid.separator
    for number, line in lines:
        if '"' in line:
            yield number, _quoted_fields(number, line, lines, grid)
        elif separator != " ":
            yield number, line.split(separator)
        else:
            words = line.split()
            yield number, words if len(words) <= width else _WORD_OR_STAMP.findall(line)


def _quoted_fields(number: int, line: str, lines: Iterator[tuple[int, str]], grid: Grid) -> list[str]:
    """A quoted field may hold line ends. Strict parsing then keeps a stray quote from swallowing rows unnoticed."""
    runs_on = line.count('"') % 2 == 1 and not grid.source.ends_mid_line
    text = chain([line], (later for _, later in lines)) if runs_on else [line]
    try:
        return next(csv.reader(text, delimiter=grid.separator, skipinitialspace=True, strict=runs_on))
    except csv.Error as error:
        grid.line = number
        raise grid.error(f"a quoted field is never closed, or is too long ({error})") from error
