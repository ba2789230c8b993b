"""Find the table in a file: its separator, its header and its rows."""

from __future__ import annotations

import csv
import re
import statistics
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

from ...designer.errors import InputError
from ..files.read import decode, read_bytes
from . import events, instruments
from .binary_files import matlab_rows, workbook_rows
from .labelled_lines import labelled_table
from .log_table import (
    LOOK_AHEAD,
    MAX_BYTES,
    MAX_COLUMNS,
    MAX_ROWS,
    LogTable,
    Row,
    too_long,
    too_wide,
    trimmed,
)
from .numbers_and_times import DATE, decimal_mark, is_value

_INVISIBLE = re.compile("\ufeff|\x1b\\[[\\d;]*m")  # and a terminal's colours
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|//|%)+\s*")
_WORD = re.compile(rf'"([^"]*)"|((?:{DATE} +(?=\d+:))?\S+(?: [AP]M\b| [(\[][^)\]]*[)\]])?)')
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-%1]?|.*[°/].*|[mµuk]?(s|sec|v|a|w|m|pa|bar|hz|n|nm|g|l)|seconds?|min|h|"
    r"deg ?[cf]?|[ckf]|rpm|rad|pwm|counts?|percent|volts?|sequence",
    re.IGNORECASE,
)


def read_table(path: Path, sheet: str | None = None, decimal: str | None = None) -> LogTable:
    """Read a log of any kind. `decimal` is "comma" or "point"; by default the file tells."""
    if decimal not in (None, "comma", "point"):
        raise InputError(f"{decimal!r} is neither comma nor point", "--decimal")
    table = _read(path, sheet)
    return replace(table, decimal="," if decimal == "comma" else ".") if decimal else table


def _read(path: Path, sheet: str | None) -> LogTable:
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an .xls or a locked workbook; save it as .xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        return events.widened(_table(path, *workbook_rows(data, path, sheet)))
    if sheet is not None:
        raise InputError(f"{path}: is not a workbook; leave out --sheet")
    if path.suffix.lower() == ".mat" and b"\0" in data[:256]:
        return _table(path, *matlab_rows(data, path))
    text = _INVISIBLE.sub("", decode(data, path))
    if text.count("\n") > MAX_ROWS:
        raise too_long(path)
    lines = instruments.ltspice_lines(text.split("\n"))
    if max(map(len, lines)) > 100_000:
        raise InputError(f"{path}: has a line of over 100,000 characters; put each sample on a row")
    if table := events.event_table(path, lines) or labelled_table(path, lines):
        return table
    stamps, lines = instruments.monitor_stamps(lines)
    table = _table(path, instruments.stamped(_text_rows(lines), stamps), len(lines))
    return events.widened(replace(table, terminated=not lines[-1].strip()))


def _words(line: str) -> list[str]:
    if any(mark in line for mark in '":(['):
        return [quoted or word for quoted, word in _WORD.findall(line)]
    return line.split(" ") if "\xa0" in line and "  " not in line else line.split()


def _splitter(separator: str) -> Callable[[str], list[str]]:
    def split(line: str) -> list[str]:
        if '"' not in line:
            return line.split(separator)
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))

    return split


def _text_rows(lines: list[str]) -> Iterator[Row]:
    """The rows, split at the separator that yields the most values; ties go to the rarer one."""
    head = list(islice(filter(str.strip, lines), LOOK_AHEAD))
    body = [line for line in head if not _COMMENT.match(line)][-40:]

    def score(split: Callable[[str], list[str]]) -> tuple[int, int]:
        rows = [cells for cells in map(split, body) if len(cells) > 1]
        values = sum(is_value(cell) for cells in rows for cell in cells)
        return values * (len(body) > 1 or split is not _words), len(rows)

    split = max([*map(_splitter, "\t;|,"), _words], key=score)
    width = len(split(body[-1])) if body else 0
    for number, line in enumerate(lines, 1):
        cells = split(line)
        if split is _words and len(cells) > width:  # Names with spaces, in aligned columns.
            aligned = re.split(r"\s{2,}|\t", line.strip())
            cells = aligned if len(aligned) == width else cells
        yield number, cells


def _table(path: Path, source: Iterator[Row], last_line: int) -> LogTable:
    source = (row for row in source if "".join(row[1]).strip())
    head = list(islice(source, LOOK_AHEAD))
    if any(len(trimmed(cells)) > MAX_COLUMNS for _, cells in head):
        raise too_wide(path)
    period, head, source = instruments.preamble(head, source)
    counts = [0 if _COMMENT.match(cells[0]) else sum(map(is_value, cells)) for _, cells in head]
    usual = statistics.median_high([count for count in counts if count] or [1])
    is_data = [2 * count > usual for count in counts]
    first = next((i for i in range(len(head)) if all(is_data[i : i + 4])), len(head))
    widths = [len(trimmed(cells)) for _, cells in head]
    width = max(statistics.multimode(widths[first:] or widths or [0]))
    place, names = _header([trimmed(cells) for _, cells in head[:first]], width)
    if place is None:
        first = next((i for i in range(first) if is_data[i] and widths[i] == width), first)
        if width > 2 and trimmed(head[first][1] if head[first:] else []) == _row_numbers(0, width):
            first += 1  # Columns that are named 0, 1, 2.
    else:
        first = place + 1
    sample = [trimmed(head[i][1]) for i in range(first, len(head)) if is_data[i]]
    sample = [cells for cells in sample if len(cells) >= width]
    if names and len(names) == width - 1:
        firsts = [cells[0] for cells in sample]
        if firsts in (_row_numbers(0, len(firsts)), _row_numbers(1, len(firsts))):
            names = ["", *names]  # Row numbers, which R writes without a name.
    header = trimmed(head[place][1]) if place is not None else [None]
    rows = (
        (line, cells)
        for line, cells in chain(head[first:], source)
        if not _COMMENT.match(cells[0])
        and (cells[0].strip() != header[0] or trimmed(cells) != header)
    )
    mark = decimal_mark(chain.from_iterable(sample))
    return LogTable(path, names, len(names) or width, sample, rows, last_line, mark, period=period)


def _row_numbers(first: int, count: int) -> list[str]:
    return [str(first + i) for i in range(count)]


def _header(rows: list[list[str]], width: int) -> tuple[int | None, list[str]]:
    """The index of the header's last row (None without a header), and the names with units."""
    plain, commented = [], []
    for i, cells in enumerate(rows):
        labels = [cell for cell in cells if cell and not is_value(cell)]
        if _COMMENT.match(cells[0]) and (cells[0] != "#" or len(cells) != width):
            bare = _COMMENT.sub("", cells[0], count=1)
            names = [bare, *cells[1:]] if bare else cells[1:]
            if len(names) == width > 1 and not any(map(is_value, names)):
                commented.append((i, names))
        elif len(labels) > max(width / 2, 1) or (len(labels) > 1 and not any(map(is_value, cells))):
            plain.append((i, cells))
    # Among rows of words, those as wide as the data are more likely names than titles.
    found = [row for row in plain if len(row[1]) == width]
    if plain and plain[-1][0] == len(rows) - 1 and len(rows[-1]) == width + 1:
        found = [row for row in plain if len(row[1]) > width]  # The last column may be empty.
    found = found or commented or plain
    if not found:
        return None, []
    place, names = found[-1]
    above = rows[place - 1] if place else []
    named = (len(found) > 1 and found[-2][0] == place - 1) or above[:1] == ["x-axis"]
    if named and all(map(_UNIT.fullmatch, names[len(names) > 2 :])):
        above = found[-2][1] if above[0] != "x-axis" else ["time", *(f"CH{x}" for x in above[1:])]
        pairs = zip(above, [*names, *[""] * width], strict=False)
        names = [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in pairs]
    return place, names
