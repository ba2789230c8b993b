"""Make one table of signals that were logged apart, each with its own times."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...designer.errors import InputError
from . import column_roles
from .log_table import LogTable
from .numbers_and_times import (
    NUMBER,
    SWITCHES,
    CellError,
    is_missing,
    is_timestamp,
    is_value,
    numbers,
    timestamps,
)

_LINE = re.compile(rf"\s*(?:([^\W\d]\w*):\s+)?({NUMBER})\s+({NUMBER})\s*")
_MOST_SIGNALS = 50


class _Event(NamedTuple):
    line: int
    time: str
    signal: str
    value: str


def _joined(path: Path, time_name: str, events: Iterable[_Event], mark: str | None) -> LogTable:
    """A row for each time, in order, with a column for each signal."""
    places, rows = {"": 0}, dict[str, tuple[int, dict[int, str]]]()
    for line, time, signal, value in events:
        place = places.setdefault(signal, len(places))
        rows.setdefault(time, (line, {0: time}))[1][place] = value
    times, found = list(rows), list(rows.values())
    try:
        keys = timestamps(times, 1) if is_timestamp(times[0]) else numbers(times, mark or ".")
    except CellError as error:
        raise InputError(f"{path}: line {found[error.index][0]}: the time {error}") from None
    ordered = [found[i] for i in np.argsort(keys, kind="stable")]
    for i in np.flatnonzero(np.diff(np.sort(keys)) == 0):  # One time, written in two ways
        (_, earlier), (_, later) = ordered[i : i + 2]
        later.update(earlier | later)
    return LogTable.of(path, [time_name, *list(places)[1:]], ordered)


def event_table(path: Path, lines: list[str]) -> LogTable | None:
    """Read lines `time value` and `name: time value` (Klipper's PID_CALIBRATE); else None."""
    tried = [line for line in lines[:: len(lines) // 200 + 1] if line.strip()]
    if 2 * sum(bool(_LINE.fullmatch(line)) for line in tried) <= len(tried):
        return None
    found = ((number, x) for number, x in enumerate(map(_LINE.fullmatch, lines), 1) if x)
    events = [_Event(number, x[2], x[1] or "output", x[3]) for number, x in found]
    several = len({event.signal for event in events}) > 1
    return _joined(path, "time", events, None) if several else None


def widened(table: LogTable) -> LogTable:
    """Give each signal a column, if the table's columns are a time, a name and a value."""

    def is_name(cell: str) -> bool:
        return not (is_value(cell) or is_missing(cell) or cell.lower() in SWITCHES)

    if table.width != 3 or min(map(len, table.sample), default=0) < 3:
        return table
    named = [i for i in range(3) if all(is_name(row[i]) for row in table.sample)]
    others = [i for i in range(3) if i not in named]
    stamped = [i for i in others if is_timestamp(table.sample[0][i])]
    if len(named) != 1 or not (
        stamped or column_roles.is_time(column_roles.label(table, others[0]))
    ):
        return table
    time, value = others[::-1] if stamped == others[1:] else others
    rows = [(line, [cell.strip() for cell in cells]) for line, cells in table.rows]
    events = [
        _Event(line, x[time], x[named[0]], x[value])
        for line, x in rows
        if len(x) > 2 and is_value(x[time]) and not is_name(x[value])
    ]
    if not 1 < len({event.signal for event in events}) <= _MOST_SIGNALS:
        return replace(table, rows=iter(rows))
    return _joined(table.path, column_roles.label(table, time), events, table.decimal)


def merged(tables: Sequence[LogTable]) -> LogTable:
    """One table of files that each hold one channel. The first is the input unless names tell."""
    columns, times, names, clocks = [], [], [], set[float | str | None]()
    for table in tables:
        i = column_roles.signal_columns(table)[0]
        others = [x for x in column_roles.filled(table) if x != i]
        time = column_roles.time_column(table, others, [])
        columns.append(i)
        times.append(time)
        names.append(table.names[i] if table.names else "")
        clocks.add(table.period if time is None else column_roles.label(table, time))
    for other in ([table.path.stem for table in tables], [str(table.path) for table in tables]):
        names = names if all(names) and len(set(names)) == len(names) else other
    if len(clocks) > 1:
        raise InputError(f"{tables[1].path}: states its time otherwise than {tables[0].path} does")

    def events() -> Iterator[_Event]:
        for table, name, column, time in zip(tables, names, columns, times, strict=True):
            rows = (row for row in table.rows if len(row[1]) > max(column, time or 0))
            for i, (line, cells) in enumerate(rows):
                if is_value(at := str(i) if time is None else cells[time].strip()):
                    yield _Event(line, at, name, cells[column].strip())

    first = tables[0]
    clock = "sample" if times[0] is None else (first.names[times[0]] if first.names else "time")
    table = _joined(first.path, clock, events(), first.decimal)
    return replace(table, period=first.period, in_order=True)
