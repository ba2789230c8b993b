"""A log's cells as text, whatever kind of file they came from."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from ...designer.errors import InputError
from .numbers_and_times import decimal_mark

MAX_BYTES = 512 << 20
MAX_ROWS = 5_000_000
MAX_COLUMNS = 2_000
LOOK_AHEAD = 500  # rows from which the layout is detected

Row = tuple[int, list[str]]  # the line's number and its cells


@dataclass(frozen=True)
class LogTable:
    """`rows` iterates once, without comments, blank rows or headers."""

    path: Path
    names: list[str]  # empty without a header
    width: int
    sample: list[list[str]]  # the first full rows
    rows: Iterator[Row]
    last_line: int
    decimal: str | None
    terminated: bool = True  # false if the file ends inside its last line, which may be cut off
    period: float | None = None  # seconds between rows, if the file states it
    in_order: bool = False  # whether the input comes before the output, if names do not tell

    @classmethod
    def of(
        cls, path: Path, names: Sequence[str], lines: Sequence[tuple[int, dict[int, str]]]
    ) -> LogTable:
        """Make a table from each line's number and the cells that it has, by column."""
        if len(names) > MAX_COLUMNS:
            raise too_wide(path)
        latest = {i: cell for _, cells in reversed(lines) for i, cell in cells.items()}

        def full(cells: dict[int, str]) -> list[str]:
            return [cells.get(i, "") for i in range(len(names))]

        sample = [full(latest := latest | cells) for _, cells in lines[:LOOK_AHEAD]]
        rows = ((line, full(cells)) for line, cells in lines)
        mark = decimal_mark(chain.from_iterable(sample))
        return cls(path, list(names), len(names), sample, rows, max(x for x, _ in lines), mark)


def too_long(path: Path) -> InputError:
    return InputError(f"{path}: has more than the limit of {MAX_ROWS:,} rows; use a part of it")


def too_wide(path: Path) -> InputError:
    return InputError(f"{path}: has over {MAX_COLUMNS:,} columns; put each sample on a row")


def trimmed(cells: Iterable[str]) -> list[str]:
    kept = [cell.strip() for cell in cells]
    while kept and not kept[-1]:
        kept.pop()
    return kept
