"""A logged experiment, read from a table and resampled at a uniform period."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...designer.errors import InputError
from . import column_roles
from .column_roles import ColumnKey
from .log_table import LogTable
from .numbers_and_times import CellError, Vector, is_missing, is_value, numbers
from .time_column import Lines, in_order, mean_period, seconds


@dataclass(frozen=True)
class ExperimentLog:
    """The rows in order of time, in seconds from the first. y is NaN where a row has none."""

    time: Vector
    u: Vector
    y: Vector
    period: float
    labels: dict[str, str]  # of the columns: "time", "input", "output", and those of `others`
    others: dict[str, Vector]  # "setpoint", "feedforward 1" and so on; held as u is
    before: float | None  # the input before the first row, if it is given
    notes: list[str]  # what was assumed or left out
    warnings: list[str]

    @property
    def _edges(self) -> Vector:
        return self.period * np.arange(round(self.time[-1] / self.period) + 2)

    @property
    def _is_even(self) -> bool:
        grid = self._edges[:-1]
        return len(grid) == len(self.time) and abs(grid - self.time).max() < 1e-3 * self.period

    def held_on_grid(self, x: Vector) -> Vector:
        """The mean over each period of a signal that is held between rows."""
        if self._is_even:
            return x
        held = np.append(self.time, self._edges[-1] + self.period)
        area = np.append(0, np.cumsum((x - x[0]) * np.diff(held)))
        means = x[0] + np.diff(np.interp(self._edges, held, area)) / self.period
        # Exactly the logged value wherever that stays, and in the first row.
        rows = np.searchsorted(self.time, self._edges, "right") - 1
        moves = np.cumsum(np.diff(x, prepend=x[0]) != 0)[rows]
        return np.where(np.append(0, np.diff(moves)[1:]) == 0, x[rows[:-1]], means)

    def on_grid(self) -> tuple[Vector, Vector, Vector]:
        """Time, u and y at even spacing. y is NaN in gaps."""
        grid, seen = self._edges[:-1], np.isfinite(self.y)
        if self._is_even:
            return grid, self.u, self.y
        time = self.time[seen]
        after = np.clip(np.searchsorted(time, grid), 1, len(time) - 1)
        near = np.minimum(abs(time[after] - grid), abs(time[after - 1] - grid)) < 0.9 * self.period
        y = np.where(near, np.interp(grid, time, self.y[seen]), np.nan)
        return grid, self.held_on_grid(self.u), y


def check_options(
    sample_time: float | None, time: ColumnKey, time_unit: str | None, input_before: float | None
) -> None:
    if sample_time is not None and not 1e-12 <= sample_time <= 1e9:
        raise InputError("must be a positive number of seconds, up to 1e9", "--sample-time")
    if sample_time and (time is not None or time_unit):
        raise InputError("takes the place of --time and --time-unit; give one", "--sample-time")
    if time_unit and not column_roles.seconds_per(time_unit):
        raise InputError(f"{time_unit!r} is not one of ns, us, ms, s, min, h, d", "--time-unit")
    if input_before is not None and not abs(input_before) < 1e30:
        raise InputError("must be a finite number", "--input-before")


def read_experiment(
    table: LogTable,
    *,
    input: ColumnKey = None,
    output: ColumnKey = None,
    time: ColumnKey = None,
    setpoint: ColumnKey = None,
    feedforward: Sequence[str | int] = (),
    input_before: float | None = None,
    sample_time: float | None = None,
    time_unit: str | None = None,
    progress: Callable[[float], None] = lambda fraction: None,
) -> ExperimentLog:
    """Read time, u, y and any further signals from a log. The options are those of `identify`."""
    path, notes, warnings = table.path, list[str](), list[str]()
    if not table.sample or table.width < 2:
        raise InputError(f"{path}: holds no table of numbers with two columns or more")
    given = {"time": time, "input": input, "output": output, "setpoint": setpoint}
    given |= {f"feedforward {i}": key for i, key in enumerate(feedforward, 1)}
    places = column_roles.choose_columns(table, given, sample_time is None, warnings)
    labels = {role: column_roles.label(table, place) for role, place in places.items()}
    lines, texts = _collect(table, places, notes, progress)
    mark = table.decimal
    values = {"time": (sample_time or table.period or 0) * np.arange(len(lines), dtype=float)}
    for role, column in texts.items():
        try:
            if role == "time":
                values[role] = seconds(column, mark, labels[role], time_unit, notes, warnings)
            else:
                values[role] = numbers(column, mark)
        except CellError as error:
            if role == "setpoint" and setpoint is None:  # It was only a guess.
                del labels[role]
                continue
            where = f"line {lines[error.index]}: {labels[role]} = {column[error.index][:40]!r}"
            raise InputError(f"{path}: {where} {error}") from None
    for role, signal in values.items():
        signal[np.isinf(signal)] = np.nan
        if np.isfinite(signal).sum() < (3 if role in ("time", "output") else 1):
            raise InputError(f"{path}: has fewer than 3 rows with a value for the {role}")
        if not (size := np.nanmax(abs(signal))) < 1e30 or 0 < size < 1e-30:
            raise InputError(f"{path}: the {role} reaches {size:g}; the limit is 1e±30")
    t, y, u = values.pop("time"), values.pop("output"), values["input"]
    first = int(np.argmax(np.isfinite(u)))
    if first and np.isfinite(u[first:]).mean() < 0.2:  # It is logged only when it changes.
        if input_before is None:
            notes.append("the input is taken as 0 before its first event; --input-before sets that")
        u[0], input_before = input_before or 0.0, None
    elif empty := int(np.sum(np.isnan(t + u + y))):
        notes.append(f"{empty} rows lack a value; u is held there and y is not compared")
    keep, signals = np.isfinite(t), np.array([y, *map(_held, values.values())])
    t, (y, *held) = in_order(t[keep], signals[:, keep], lines[keep], path, notes)
    if np.isfinite(y).sum() < 3:
        raise InputError(f"{path}: has fewer than 3 different times with a value for the output")
    others = dict(zip(values, held, strict=True))
    u, period = others.pop("input"), mean_period(t, np.isfinite(y), path, warnings)
    return ExperimentLog(t, u, y, period, labels, others, input_before, notes, warnings)


def _held(x: Vector) -> Vector:
    """The signal with its last value in each row that has none."""
    return x[np.maximum.accumulate(np.where(np.isnan(x), np.argmax(np.isfinite(x)), range(len(x))))]


def _collect(
    table: LogTable, places: dict[str, int], notes: list[str], progress: Callable[[float], None]
) -> tuple[Lines, dict[str, list[str]]]:
    """The line numbers of the data rows, and the text of their cells for each role."""
    texts: dict[str, list[str]] = {role: [] for role in places}
    wanted = [(texts[role].append, place) for role, place in places.items()]
    lines: list[int] = []
    skipped: list[int] = []
    lead, needed = min(places.values()), max(places.values()) + 1
    shortest = max(needed, min(map(len, table.sample)))
    for count, (line, row) in enumerate(table.rows):
        if len(row) > table.width and any(map(is_value, row[table.width :])):
            if is_value(row[lead]):
                raise InputError(
                    f"{table.path}: line {line}: has {len(row)} cells where the table has "
                    f"{table.width} columns; look for a missing name or line end, or for decimal "
                    "commas in a comma-separated file"
                )
            skipped.append(line)
        elif len(row) < shortest or (row[lead][:1].isalpha() and _is_text_row(row, lead, table)):
            skipped.append(line)
        else:
            lines.append(line)
            for append, place in wanted:
                append(row[place])
        if count % 20_000 == 0:
            progress(min(1.0, line / max(table.last_line, 1)))
    if not table.terminated and lines[-1:] == [table.last_line]:
        last = texts[max(places, key=places.__getitem__)]
        if needed == len(row) and _is_cut_off(last, table.decimal):
            skipped.append(lines.pop())
            for column in texts.values():
                column.pop()
    if skipped:
        shown = ", ".join(map(str, skipped[:5])) + (
            f" and {len(skipped) - 5} more" * bool(skipped[5:])
        )
        if len(skipped) > 5 + len(lines) / 5:
            raise InputError(f"{table.path}: too many lines are incomplete or hold text: {shown}")
        notes.append(f"left out as incomplete or as text: line {shown}")
    return np.array(lines, np.int64), texts


def _is_text_row(row: list[str], lead: int, table: LogTable) -> bool:
    """Whether a row is a message or a total: a word where the other rows have a value."""
    return is_value(table.sample[0][lead]) and not (is_value(row[lead]) or is_missing(row[lead]))


def _is_cut_off(column: list[str], mark: str | None) -> bool:
    """Whether the last cell looks truncated: shorter than the one above, and an outlying jump."""
    if len(column) < 3 or len(column[-1]) >= len(column[-2]):
        return False
    try:
        jumps = np.abs(np.diff(numbers(column[-500:], mark)))
    except CellError:
        return True
    return not jumps[-1] <= np.nan_to_num(jumps[:-1]).max()
