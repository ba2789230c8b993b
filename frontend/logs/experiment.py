"""A logged experiment, read from a table and resampled at a uniform period."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...designer.errors import InputError
from . import column_roles, numbers_and_times
from .column_roles import ColumnKey
from .numbers_and_times import Vector
from .table_reader import MAX_ROWS, LogTable, read_table

Lines = NDArray[np.int64]


@dataclass(frozen=True)
class ExperimentLog:
    """The rows in order of time, in seconds from the first. y is NaN where a row has none."""

    time: Vector
    u: Vector
    y: Vector
    period: float
    labels: dict[str, str]  # the names of the columns for "time", "input" and "output"
    notes: list[str]  # what was assumed or left out
    warnings: list[str]

    def on_grid(self) -> tuple[Vector, Vector, Vector]:
        """Time, u and y at even spacing. u is its mean over each period; y is NaN in gaps."""
        edges = self.period * np.arange(round(self.time[-1] / self.period) + 2)
        grid = edges[:-1]
        if len(grid) == len(self.time) and abs(grid - self.time).max() < 1e-3 * self.period:
            return grid, self.u, self.y
        held = np.append(self.time, edges[-1] + self.period)
        area = np.append(0, np.cumsum((self.u - self.u[0]) * np.diff(held)))
        u = self.u[0] + np.diff(np.interp(edges, held, area)) / self.period
        seen = np.isfinite(self.y)
        time = self.time[seen]
        after = np.clip(np.searchsorted(time, grid), 1, len(time) - 1)
        near = np.minimum(abs(time[after] - grid), abs(time[after - 1] - grid)) < 0.9 * self.period
        return grid, u, np.where(near, np.interp(grid, time, self.y[seen]), np.nan)


def read_experiment(
    path: Path,
    *,
    input: ColumnKey = None,
    output: ColumnKey = None,
    time: ColumnKey = None,
    sample_time: float | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    progress: Callable[[float], None] = lambda fraction: None,
) -> ExperimentLog:
    """Read time, u and y from a log. The options are those of `identify`."""
    if sample_time is not None and not 1e-12 <= sample_time <= 1e9:
        raise InputError("must be a positive number of seconds, up to 1e9", "--sample-time")
    if sample_time and (time is not None or time_unit):
        raise InputError("takes the place of --time and --time-unit; give one", "--sample-time")
    if time_unit and not column_roles.seconds_per(time_unit):
        raise InputError(f"{time_unit!r} is not one of ns, us, ms, s, min, h, d", "--time-unit")
    if decimal not in (None, "comma", "point"):
        raise InputError(f"{decimal!r} is neither comma nor point", "--decimal")
    table = read_table(path, sheet)
    if not table.sample or table.width < 2:
        raise InputError(f"{path}: holds no table of numbers with two columns or more")
    places = column_roles.choose_columns(table, time, input, output, timed=sample_time is None)
    labels = {role: column_roles.label(table, place) for role, place in places.items()}
    notes: list[str] = []
    warnings: list[str] = []
    lines, texts = _collect(table, places, notes, progress)
    mark = {"comma": ",", "point": "."}.get(decimal or "", table.decimal)
    values = {}
    for role, column in texts.items():
        try:
            if role == "time":
                values[role] = _seconds(column, mark, labels[role], time_unit, notes, warnings)
            else:
                values[role] = numbers_and_times.numbers(column, mark)
        except numbers_and_times.CellError as error:
            where = f"line {lines[error.index]}: {labels[role]} = {column[error.index][:40]!r}"
            raise InputError(f"{path}: {where} {error}") from None
    t = values["time"] if sample_time is None else sample_time * np.arange(len(lines), dtype=float)
    u, y = (np.where(np.isinf(values[r]), np.nan, values[r]) for r in ("input", "output"))
    for role, signal in (("time", t), ("input", u), ("output", y)):
        if np.isfinite(signal).sum() < 3:
            raise InputError(f"{path}: has fewer than 3 rows with a value for the {role}")
        if not (size := np.nanmax(abs(signal))) < 1e30 or 0 < size < 1e-30:
            raise InputError(f"{path}: the {role} reaches {size:g}; the limit is 1e±30")
    if empty := int(np.sum(np.isnan(t + u + y))):
        notes.append(f"{empty} rows lack a value; u is held there and y is not compared")
    latest = np.maximum.accumulate(np.where(np.isnan(u), np.argmax(np.isfinite(u)), range(len(u))))
    keep = np.isfinite(t)
    t, u, y = _in_order(t[keep], u[latest][keep], y[keep], lines[keep], path, notes)
    if np.isfinite(y).sum() < 3:
        raise InputError(f"{path}: has fewer than 3 different times with a value for the output")
    return ExperimentLog(t, u, y, _period(t, path, warnings), labels, notes, warnings)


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
        if len(row) > table.width and any(map(numbers_and_times.is_value, row[table.width :])):
            if numbers_and_times.is_value(row[lead]):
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
    return numbers_and_times.is_value(table.sample[0][lead]) and not (
        numbers_and_times.is_value(row[lead]) or numbers_and_times.is_missing(row[lead])
    )


def _is_cut_off(column: list[str], mark: str | None) -> bool:
    """Whether the last cell looks truncated: shorter than the one above, and an outlying jump."""
    if len(column) < 3 or len(column[-1]) >= len(column[-2]):
        return False
    try:
        jumps = np.abs(np.diff(numbers_and_times.numbers(column[-500:], mark)))
    except numbers_and_times.CellError:
        return True
    return not jumps[-1] <= np.nan_to_num(jumps[:-1]).max()


def _seconds(
    column: list[str],
    mark: str | None,
    name: str,
    unit: str | None,
    notes: list[str],
    warnings: list[str],
) -> Vector:
    """The time column in seconds. An assumed unit is reported in `notes` or `warnings`."""
    size = column_roles.seconds_per(unit or name)
    if any(map(numbers_and_times.is_timestamp, column[:20])):
        return numbers_and_times.timestamps(column, column_roles.seconds_per(unit or ""))
    time = numbers_and_times.numbers(column, mark)
    time[np.isinf(time)] = np.nan
    seen = time[np.isfinite(time)]
    if size or len(seen) < 2:
        return np.asarray(time * (size or 1))
    step = abs(float(np.median(np.diff(seen))))
    for word, size in (("s", 1), ("ms", 1e-3), ("us", 1e-6), ("ns", 1e-9)):
        if 1e9 < seen[0] * size < 3e9 and (size < 1 or step < 500):
            notes.append(f"{name} is taken as Unix time in {word}; --time-unit overrides that")
            return np.asarray((time - seen[0]) * size)
    if (
        36_000 < seen[0] < 66_000
        and step < 0.05
        and not math.isclose(step, round(step, 4), rel_tol=1e-5)
    ):
        raise numbers_and_times.CellError(
            int(np.argmax(np.isfinite(time))),
            "may be a spreadsheet's date, which counts days; add --time-unit d or --time-unit s",
        )
    doubtful = step >= 4 and not np.any(seen % 1)  # Typical of a millisecond counter.
    message = f"{name} states no unit and is taken as seconds, {step:.4g} s a row"
    (warnings if doubtful else notes).append(f"{message}; if that is wrong, add --time-unit")
    return time


def _in_order(
    t: Vector, u: Vector, y: Vector, lines: Lines, path: Path, notes: list[str]
) -> tuple[Vector, Vector, Vector]:
    """t, u and y, sorted so that t rises strictly from zero."""
    if np.sum(np.diff(t) < 0) > np.sum(np.diff(t) > 0):
        t, u, y, lines = t[::-1], u[::-1], y[::-1], lines[::-1]
        notes.append("the rows run from new to old and were reversed")
    steps = np.diff(t)
    if not np.any(steps > 0):
        raise InputError(f"{path}: time is constant; choose another --time, or give --sample-time")
    tick = float(np.median(steps[steps > 0]))
    if steps.min() < -5 * tick:
        at = int(np.argmin(steps)) + 1
        raise InputError(
            f"{path}: line {lines[at]}: time goes back by {-steps.min():g} s; keep one run in the "
            "file, in order of time"
        )
    order = np.argsort(t, kind="stable")
    t, u, y = t[order] - t.min(), u[order], y[order]
    same = np.diff(t) == 0
    if same.mean() > 0.1 and np.mean(np.abs(np.diff(y)[same]) > 0) > 0.02:
        ticks, firsts, counts = np.unique(t, return_index=True, return_counts=True)
        usual, places = np.median(counts), firsts.astype(float)
        places[0] = min(0, counts[0] - usual)  # The log began part of the way through a tick.
        ends = np.append(places, places[-1] + max(usual, counts[-1]))
        t = np.interp(np.arange(len(t)), ends, np.append(ticks, ticks[-1] + tick))
        notes.append("several rows share each timestamp, so they were spaced evenly in between")
        return t - t[0], u, y
    if same.any():
        notes.append(f"{same.sum()} rows repeat a time; the last of each is used")
    keep = np.append(~same, True)
    return t[keep], u[keep], y[keep]


def _period(t: Vector, path: Path, warnings: list[str]) -> float:
    """The mean time between rows, ignoring gaps, adjusted so the grid ends on the last row."""
    steps = np.diff(t)
    usual = steps <= 1.75 * np.quantile(steps, 0.75, method="lower")
    period = float(steps[usual].mean())
    longest = f"{steps.max():g} s, after {t[np.argmax(steps)]:g} s"
    if t[-1] / period > min(MAX_ROWS, 20 * len(t)):
        raise InputError(f"{path}: is mostly gaps, the longest of {longest}; keep one run in it")
    if steps.max() > 5 * period:
        warnings.append(f"the longest gap in time is {longest}; u is taken as held through gaps")
    return float(t[-1] / math.floor(t[-1] / period + 0.5))
