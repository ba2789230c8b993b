"""Signals of a scenario that change at every sample: ramps, and expressions in the time t."""

from __future__ import annotations

import numpy as np

from ..errors import InputError
from ..expressions.grammar import parse_tree
from ..expressions.tree import fold
from ..polynomials.poly import Floats
from .limits import first_sample

MAX_SAMPLES = 200_000  # of a scenario, up to its last event or through its duration
DIGITS = 12  # that are kept of the largest value, so that no library's last digit changes a count
_ONE_ARGUMENT = ("sqrt", "exp", "log", "sin", "cos", "tan", "tanh", "abs", "sign")
_FUNCTIONS = dict.fromkeys(_ONE_ARGUMENT, 1) | {"min": 2, "max": 2}
_OPERATIONS = {name: getattr(np, name) for name in _ONE_ARGUMENT} | {
    "min": np.minimum,
    "max": np.maximum,
    "negate": np.negative,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}


def refuse_long(seconds: float, sample_time: float, key: str) -> None:
    if seconds > (most := MAX_SAMPLES * sample_time):
        raise InputError(f"goes beyond {MAX_SAMPLES} samples, which is {most:g} s", key)


def _times(last: float, sample_time: float, key: str) -> Floats:
    refuse_long(last, sample_time, key)
    return np.arange(first_sample(last, sample_time) + 1, dtype=np.float64) * sample_time


def _kept(values: Floats) -> tuple[float, ...]:
    places = DIGITS - 1 - int(np.floor(np.log10(np.abs(values).max() or 1.0)))
    return tuple(round(value, places) + 0.0 for value in values.tolist())


def ramp(points: list[list[float]], start: float, sample_time: float) -> tuple[float, ...]:
    """The samples of straight lines through (time, value), from `start` unless one is at time 0.

    >>> ramp([[1, 10], [2, 10], [3, 0]], 6, 0.5)
    (6.0, 8.0, 10.0, 10.0, 10.0, 5.0, 0.0)
    """
    times, values = np.array([[0.0, start]] * (points[0][0] > 0) + points).T
    if times[0] < 0 or (np.diff(times) <= 0).any():
        raise InputError("the times must ascend from 0", "ramp")
    return _kept(np.interp(_times(times[-1], sample_time, "ramp"), times, values))


def sampled(text: str, duration: float | None, sample_time: float, key: str) -> tuple[float, ...]:
    """The samples of an expression in t. An error names `key`."""

    def named(name: str) -> Floats:
        if name not in ("t", "pi"):
            raise InputError(f"names {name}, and only t, pi and {', '.join(_FUNCTIONS)} are known")
        return time if name == "t" else np.full(1, np.pi)

    if duration is None:
        raise InputError(f'is needed with an expression as {key}, such as "200 ms"', "duration")
    time = _times(duration, sample_time, "duration")
    try:
        with np.errstate(all="ignore"):
            tree = parse_tree(text, _FUNCTIONS)
            values = fold(tree, lambda x: np.full(1, float(x)), named, _OPERATIONS) + 0 * time
    except InputError as error:
        raise InputError(f"the expression {error.cause}", key) from None
    if len(wrong := np.flatnonzero(~(np.abs(values) < 1e150))):
        raise InputError(f"the expression is not finite at t = {time[wrong[0]]:g} s", key)
    return _kept(values)
