"""A log's column of time: its unit, the order of its rows, and their period."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...designer.errors import InputError
from . import column_roles
from .log_table import MAX_ROWS
from .numbers_and_times import CellError, Vector, is_timestamp, numbers, timestamps

Lines = NDArray[np.int64]


def seconds(
    column: list[str],
    mark: str | None,
    name: str,
    unit: str | None,
    notes: list[str],
    warnings: list[str],
) -> Vector:
    """The time column in seconds. An assumed unit is reported in `notes` or `warnings`."""
    size = column_roles.seconds_per(unit or name)
    if any(map(is_timestamp, column[:20])):
        return timestamps(column, column_roles.seconds_per(unit or ""))
    time = numbers(column, mark)
    time[np.isinf(time)] = np.nan
    seen = time[np.isfinite(time)]
    if size or len(seen) < 2:
        return np.asarray(time * (size or 1))
    step = abs(float(np.median(np.diff(seen))))
    for word, size in (("s", 1), ("ms", 1e-3), ("us", 1e-6), ("ns", 1e-9)):
        if 1e9 < seen[0] * size < 3e9 and (size < 1 or step < 500):
            notes.append(f"{name} is taken as Unix time in {word}; --time-unit overrides that")
            return np.asarray((time - seen[0]) * size)
    is_date = 36_000 < seen[0] < 66_000 and step < 0.05  # days from 1900, for 1998 to 2080
    if is_date and not math.isclose(step, round(step, 4), rel_tol=1e-5):
        raise CellError(
            int(np.argmax(np.isfinite(time))),
            "may be a spreadsheet's date, which counts days; add --time-unit d or --time-unit s",
        )
    doubtful = step >= 4 and not np.any(seen % 1)  # Typical of a millisecond counter.
    message = f"{name} states no unit and is taken as seconds, {step:.4g} s a row"
    (warnings if doubtful else notes).append(f"{message}; if that is wrong, add --time-unit")
    return time


def in_order(
    t: Vector, signals: Vector, lines: Lines, path: Path, notes: list[str]
) -> tuple[Vector, Vector]:
    """t and the signals, of which y is the first, sorted so that t rises strictly from zero."""
    if np.sum(np.diff(t) < 0) > np.sum(np.diff(t) > 0):
        t, signals, lines = t[::-1], signals[:, ::-1], lines[::-1]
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
    t, signals = t[order] - t.min(), signals[:, order]
    same = np.diff(t) == 0
    if same.mean() > 0.1 and np.mean(np.abs(np.diff(signals[0])[same]) > 0) > 0.02:
        ticks, firsts, counts = np.unique(t, return_index=True, return_counts=True)
        usual, places = np.median(counts), firsts.astype(float)
        places[0] = min(0, counts[0] - usual)  # The log began part of the way through a tick.
        ends = np.append(places, places[-1] + max(usual, counts[-1]))
        t = np.interp(np.arange(len(t)), ends, np.append(ticks, ticks[-1] + tick))
        notes.append("several rows share each timestamp, so they were spaced evenly in between")
        return t - t[0], signals
    if same[0] and (signals[1:, 0] != signals[1:, 1]).any():  # The only row before a step.
        t[1:], same[0] = t[1:] + tick, False
    if same.any():
        notes.append(f"{same.sum()} rows repeat a time; the last of each is used")
    keep = np.append(~same, True)
    return t[keep], signals[:, keep]


def mean_period(t: Vector, seen: NDArray[np.bool_], path: Path, warnings: list[str]) -> float:
    """The mean time between values of y, without gaps, fitted so the grid ends on the last row."""
    steps = np.diff(t[seen])
    usual = steps <= 1.75 * np.quantile(steps, 0.75, method="lower")
    period = float(steps[usual].mean())
    steps = np.diff(t)
    longest = f"{steps.max():g} s, after {t[np.argmax(steps)]:g} s"
    if t[-1] / period > min(MAX_ROWS, 20 * len(t)):
        raise InputError(f"{path}: is mostly gaps, the longest of {longest}; keep one run in it")
    if steps.max() > 5 * period:
        warnings.append(f"the longest gap in time is {longest}; u is taken as held through gaps")
    return float(t[-1] / math.floor(t[-1] / period + 0.5))
