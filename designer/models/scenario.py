"""A sequence of setpoints and loads, what is required of it, and how a response is measured."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..polynomials.poly import Floats
from .limits import first_sample

MAX_SAMPLES = 200_000  # up to the last event
Events = tuple[tuple[float, float], ...]  # (time, value), in ascending time


class Move(NamedTuple):
    """A jump of r at sample `start`, which is judged up to the next event, at `end`."""

    start: int
    end: int | None
    target: float
    size: float


class Metrics(NamedTuple):
    """Of y in one scenario. Without a move of r, the last two are zero."""

    y_min: float
    y_max: float
    overshoot: float  # the largest, as a fraction of its move
    settling_time: float  # the longest, in seconds; infinite if y does not settle

    def worst(self, other: Metrics) -> Metrics:
        return Metrics(min(self.y_min, other.y_min), *map(max, self[1:], other[1:]))


@dataclass(frozen=True)
class Scenario:
    """The keys of one of a spec's [[scenarios]]. It begins at rest, and lasts for ever.

    Args:
        name: for messages.
        setpoint: (time, value) pairs; r jumps to each value and stays there.
        load: the same for a known part of w, which begins at 0.
        overshoot: the most allowed, as a fraction of each move of r.
        settling_time, settling_band: from these seconds after each move until the next event, y is
            within this fraction of the move of r.
        y_min, y_max: limits on y at every sample.
    """

    name: str
    setpoint: Events = ()
    load: Events = ()
    overshoot: float | None = None
    settling_time: float | None = None
    settling_band: float = 0.02
    y_min: float | None = None
    y_max: float | None = None

    def check(self, rest: float, y_range: tuple[float, float], sample_time: float) -> None:
        """Raise `InputError` unless it can be run from `rest`."""
        for key in ("setpoint", "load"):
            samples = [first_sample(time, sample_time) for time, _ in getattr(self, key)]
            if samples != sorted(set(samples)) or min(samples, default=0) < 0:
                raise InputError("the times must ascend from 0, at least a sample apart", key)
            if max(samples, default=0) > MAX_SAMPLES:
                cause = f"has an event after more than {MAX_SAMPLES} samples; shorten the waits"
                raise InputError(cause, key)
        for _, value in self.setpoint:
            if not y_range[0] <= value <= y_range[1]:
                cause = f"{value:g} lies outside y_range; each entry is [time, value]"
                raise InputError(cause, "setpoint")
        for key in ("overshoot", "settling_time"):
            if getattr(self, key) is not None and not self.moves(rest, sample_time):
                cause = "needs a setpoint that moves; for a load, use y_min and y_max"
                raise InputError(cause, key)

    def moves(self, rest: float, sample_time: float) -> list[Move]:
        events = [first_sample(time, sample_time) for time, _ in self.load]
        jumps, before = [], rest
        for time, value in self.setpoint:
            jumps += [(first_sample(time, sample_time), value, value - before)] * (value != before)
            before = value
        events += [start for start, _, _ in jumps]
        return [
            Move(start, min((x for x in events if x > start), default=None), value, size)
            for start, value, size in jumps
        ]

    def inputs(self, rest: float, sample_time: float) -> tuple[Floats, Floats]:
        """r and the load at each sample, up to the last event."""
        times = (time for time, _ in (*self.setpoint, *self.load))
        count = first_sample(max(times, default=0.0), sample_time) + 1
        r, load = np.full(count, float(rest)), np.zeros(count)
        for signal, events in ((r, self.setpoint), (load, self.load)):
            for time, value in events:
                signal[first_sample(time, sample_time) :] = value
        return r, load

    def measure(self, low: Floats, high: Floats, rest: float, sample_time: float) -> Metrics:
        """The worst of any y between `low` and `high`, whose last samples hold for ever."""
        overshoot = settling = 0.0
        for start, end, target, size in self.moves(rest, sample_time):
            window = slice(min(start, len(low) - 1), end)
            above, below = (high[window] - target) / abs(size), (target - low[window]) / abs(size)
            overshoot = max(overshoot, float((above if size > 0 else below).max()))
            outside = np.flatnonzero(~(np.maximum(above, below) <= self.settling_band))
            samples = int(outside.max(initial=-1)) + 1
            settling = max(settling, math.inf if samples == len(above) else samples * sample_time)
        return Metrics(float(low.min()), float(high.max()), overshoot, settling)

    @property
    def requirements(self) -> dict[str, float]:
        given = ((name, getattr(self, name)) for name in Metrics._fields)
        return {name: value for name, value in given if value is not None}

    def missed(self, metrics: Metrics) -> Iterator[str]:
        """The names of the requirements that `metrics` do not meet."""
        return (x for x, limit in self.requirements.items() if not meets(x, metrics, limit))


def meets(name: str, metrics: Metrics, limit: float) -> bool:
    """Whether one of the metrics is at least as good as `limit`."""
    value: float = getattr(metrics, name)
    if name == "settling_time":  # A number of samples times the sample time is rounded.
        value *= 1 - 1e-12
    return value >= limit if name == "y_min" else value <= limit
