"""Find the table in a text file or a workbook: its separator, its header and its rows."""

from __future__ import annotations

import csv
import io
import re
import statistics
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import chain, islice
from pathlib import Path

from ...designer.errors import InputError
from ..files.read import decode, read_bytes
from .numbers_and_times import DATE, decimal_mark, is_value

MAX_BYTES = 512 << 20
MAX_ROWS = 5_000_000
MAX_COLUMNS = 2_000
_LOOK_AHEAD = 500  # rows from which the layout is detected

Row = tuple[int, list[str]]  # the line's number and its cells

_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|//|%)+\s*")
_WORD = re.compile(rf'"([^"]*)"|((?:{DATE} +(?=\d+:))?\S+(?: [AP]M\b| [(\[][^)\]]*[)\]])?)')
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-%1]?|.*[°/].*|[mµuk]?(s|sec|v|a|w|m|pa|bar|hz|n|nm|g|l)|seconds?|min|h|"
    r"deg ?[cf]?|[ckf]|rpm|rad|pwm|counts?|percent|volts?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class LogTable:
    """A log's cells as text. `rows` iterates once, without comments, blank rows or headers."""

    path: Path
    names: list[str]  # empty without a header
    width: int
    sample: list[list[str]]  # the first full rows
    rows: Iterator[Row]
    last_line: int
    decimal: str | None
    terminated: bool  # false if the file ends inside its last line, which may then be cut off


def read_table(path: Path, sheet: str | None = None) -> LogTable:
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an .xls or a locked workbook; save it as .xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        return _table(path, *_workbook_rows(data, path, sheet), terminated=True)
    if sheet is not None:
        raise InputError(f"{path}: is not a workbook; leave out --sheet")
    text = decode(data, path).replace("\ufeff", "")
    if text.count("\n") > MAX_ROWS:
        raise _too_long(path)
    lines = text.split("\n")
    return _table(path, _text_rows(lines, path), len(lines), terminated=not lines[-1].strip())


def _too_long(path: Path) -> InputError:
    return InputError(f"{path}: has more than the limit of {MAX_ROWS:,} rows; use a part of it")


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


def _text_rows(lines: list[str], path: Path) -> Iterator[Row]:
    """The rows, split at the separator that yields the most values; ties go to the rarer one."""
    head = list(islice(filter(str.strip, lines), _LOOK_AHEAD))
    if max(map(len, lines)) > 100_000:
        raise InputError(f"{path}: has a line of over 100,000 characters; put each sample on a row")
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


def _workbook_rows(data: bytes, path: Path, sheet: str | None) -> tuple[Iterator[Row], int]:
    import openpyxl

    damaged = InputError(f"{path}: is not an .xlsx workbook, or is damaged; save it again")

    def text(value: object) -> str:
        if isinstance(value, timedelta):
            return _duration(value)
        return "" if value is None else str(value)

    def rows(name: str) -> Iterator[Row]:
        try:
            for line, cells in enumerate(book[name].iter_rows(values_only=True), 1):
                if line > MAX_ROWS:
                    raise _too_long(path)
                yield line, [text(cell) for cell in cells]
        except InputError:
            raise
        except Exception:  # openpyxl passes on whatever its zip and XML readers raise.
            raise damaged from None

    try:
        size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if size <= 2 * MAX_BYTES:
            with warnings.catch_warnings(action="ignore"):  # About styles, which we do not read.
                book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except Exception:
        raise damaged from None
    if size > 2 * MAX_BYTES:
        raise InputError(f"{path}: unpacks to more than the limit of {MAX_BYTES >> 19} MB")
    lengths, counts = {}, {}
    for page in book.worksheets:
        lengths[page.title] = page.max_row or 0
        page.reset_dimensions()  # type: ignore[attr-defined,unused-ignore]  # Some writers state them wrongly.
        first = islice(rows(page.title), _LOOK_AHEAD)
        counts[page.title] = sum(sum(map(is_value, cells)) > 1 for _, cells in first)
    filled = [name for name, count in counts.items() if count >= min(20, max(counts.values()))]
    chosen = filled if sheet is None else [name for name in counts if name.lower() == sheet.lower()]
    if len(chosen) != 1:
        raise InputError(f"{path}: has the sheets {', '.join(counts)}; choose one with --sheet")
    return rows(chosen[0]), lengths[chosen[0]]


def _duration(value: timedelta) -> str:
    minutes, seconds = divmod(value.total_seconds(), 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"


def _trimmed(cells: Sequence[str]) -> list[str]:
    kept = [cell.strip() for cell in cells]
    while kept and not kept[-1]:
        kept.pop()
    return kept


def _table(path: Path, source: Iterator[Row], last_line: int, terminated: bool) -> LogTable:
    source = (row for row in source if "".join(row[1]).strip())
    head = list(islice(source, _LOOK_AHEAD))
    if any(len(_trimmed(cells)) > MAX_COLUMNS for _, cells in head):
        raise InputError(f"{path}: has over {MAX_COLUMNS:,} columns; put each sample on a row")
    counts = [0 if _COMMENT.match(cells[0]) else sum(map(is_value, cells)) for _, cells in head]
    usual = statistics.median_high([count for count in counts if count] or [1])
    is_data = [2 * count > usual for count in counts]
    first = next((i for i in range(len(head)) if all(is_data[i : i + 4])), len(head))
    widths = [len(_trimmed(cells)) for _, cells in head]
    width = max(statistics.multimode(widths[first:] or widths or [0]))
    place, names = _header([_trimmed(cells) for _, cells in head[:first]], width)
    if place is None:
        first = next((i for i in range(first) if is_data[i] and widths[i] == width), first)
        if width > 2 and _trimmed(head[first][1] if head[first:] else []) == _row_numbers(0, width):
            first += 1  # Columns that are named 0, 1, 2.
    else:
        first = place + 1
    sample = [_trimmed(head[i][1]) for i in range(first, len(head)) if is_data[i]]
    sample = [cells for cells in sample if len(cells) >= width]
    if names and len(names) == width - 1:
        firsts = [cells[0] for cells in sample]
        if firsts in (_row_numbers(0, len(firsts)), _row_numbers(1, len(firsts))):
            names = ["", *names]  # Row numbers, which R writes without a name.
    header = _trimmed(head[place][1]) if place is not None else [None]
    rows = (
        (line, cells)
        for line, cells in chain(head[first:], source)
        if not _COMMENT.match(cells[0])
        and (cells[0].strip() != header[0] or _trimmed(cells) != header)
    )
    mark = decimal_mark(chain.from_iterable(sample))
    return LogTable(path, names, len(names) or width, sample, rows, last_line, mark, terminated)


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
    found = [row for row in plain if len(row[1]) == width] or commented or plain
    if not found:
        return None, []
    place, names = found[-1]
    if len(found) > 1 and found[-2][0] == place - 1 and all(map(_UNIT.fullmatch, names)):
        pairs = zip(found[-2][1], [*names, *[""] * width], strict=False)
        names = [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in pairs]
    return place, names
