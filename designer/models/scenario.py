"""A sequence of setpoints and loads, what is required of it, and how a response is measured."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..polynomials.poly import Floats
from .limits import first_sample
from .signals import Output

MAX_SAMPLES = 200_000  # up to the last event
Events = tuple[tuple[float, float], ...]  # (time, value), in ascending time


class Move(NamedTuple):
    """A jump of r at sample `start`, which is judged up to the next event, at `end`."""

    start: int
    end: int | None
    target: float
    size: float


class Metrics(NamedTuple):
    """Of one scenario. Without a move of r, `overshoot` and `settling_time` are zero."""

    y_min: float
    y_max: float
    overshoot: float  # the largest, as a fraction of its move
    settling_time: float  # the longest, in seconds; infinite if y does not settle
    sensors: Mapping[str, float] = {}  # NAME_min and NAME_max of each further sensor

    @classmethod
    def of(cls, figures: Mapping[str, float]) -> Metrics:
        own = cls._fields[:-1]
        return cls._make([*map(figures.get, own), {x: figures[x] for x in figures if x not in own}])

    @property
    def figures(self) -> dict[str, float]:
        """Each by the name of its requirement."""
        return {name: getattr(self, name) for name in self._fields[:-1]} | dict(self.sensors)

    def worst(self, other: Metrics) -> Metrics:
        pairs = ((name, (x, other.figures[name])) for name, x in self.figures.items())
        return Metrics.of({name: min(x) if is_lower(name) else max(x) for name, x in pairs})


def extremes(ends: Mapping[str, Sequence[float]]) -> dict[str, float]:
    """NAME_min and NAME_max, from each sensor's two ends."""
    return {
        f"{x}_{side}": end for x in ends for side, end in zip(("min", "max"), ends[x], strict=True)
    }


def is_lower(name: str) -> bool:
    """Whether a figure is a lower bound."""
    return name.endswith("_min")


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
        feedforward: (name, events) for measured disturbances, which begin at rest.
        u_range: (time, low, high): the actuator's limits from then on.
        sensors: (name, low, high): limits on further sensors at every sample.
        initial: (key, values): what a list of `events` begins from. `Problem.model` fills it in.
    """

    name: str
    setpoint: Events = ()
    load: Events = ()
    overshoot: float | None = None
    settling_time: float | None = None
    settling_band: float = 0.02
    y_min: float | None = None
    y_max: float | None = None
    feedforward: tuple[tuple[str, Events], ...] = ()
    u_range: tuple[tuple[float, float, float], ...] = ()
    sensors: tuple[tuple[str, float, float], ...] = ()
    initial: tuple[tuple[str, tuple[float, ...]], ...] = ()

    @property
    def events(self) -> dict[str, Sequence[Sequence[float]]]:
        """Every list of events, by its key. Each event begins with its time."""
        own = {key: getattr(self, key) for key in ("setpoint", "load", "u_range")}
        return own | {f"feedforward.{name}": events for name, events in self.feedforward}

    def unwrapped(self, y: Output) -> Scenario:
        """With each setpoint at the turn that is nearest to the one before."""
        events, before = [], y.rest
        for time, value in self.setpoint:
            events.append((time, before := y.nearest(value, before)))
        return replace(self, setpoint=tuple(events))

    def check(self, rest: float, y_range: tuple[float, float], sample_time: float) -> None:
        """Raise `InputError` unless it can be run from `rest`."""
        for key, events in self.events.items():
            samples = [first_sample(event[0], sample_time) for event in events]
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
        """Each jump of r. An event that changes nothing is no move, and ends none."""
        last = {"setpoint": (rest,), "load": (0.0,)} | dict(self.initial)
        changes, jumps = [], []
        for key, events in self.events.items():
            for time, *values in events:
                before, last[key] = last.get(key, ()), tuple(values)
                if last[key] != tuple(before):
                    changes.append(first_sample(time, sample_time))
                    if key == "setpoint":
                        jumps.append((changes[-1], values[0], values[0] - before[0]))
        return [
            Move(start, min((x for x in changes if x > start), default=None), value, size)
            for start, value, size in jumps
        ]

    def inputs(self, rest: float, sample_time: float) -> tuple[Floats, Floats]:
        """r and the load at each sample, up to the last event."""
        r, load = (
            self.levels("setpoint", [rest], sample_time),
            self.levels("load", [0], sample_time),
        )
        return r[:, 0], load[:, 0]

    def levels(self, key: str, start: Sequence[float], sample_time: float) -> Floats:
        """The values of one list of `events`, with a row for each sample up to the last of all."""
        last = max((event[0] for each in self.events.values() for event in each), default=0.0)
        found = np.tile(np.array(start, float), (first_sample(last, sample_time) + 1, 1))
        for time, *values in self.events.get(key, ()):
            found[first_sample(time, sample_time) :] = values
        return found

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
        given = ((name, getattr(self, name)) for name in Metrics._fields[:-1])
        own = {name: value for name, value in given if value is not None}
        return own | extremes({name: ends for name, *ends in self.sensors})

    def missed(self, metrics: Metrics) -> Iterator[str]:
        """The names of the requirements that `metrics` do not meet."""
        figures = metrics.figures
        return (x for x, limit in self.requirements.items() if not meets(x, figures[x], limit))


def meets(name: str, value: float, limit: float) -> bool:
    """Whether the value of the metric with this name is at least as good as `limit`."""
    if name == "settling_time":  # A number of samples times the sample time is rounded.
        value *= 1 - 1e-12
    return value >= limit if is_lower(name) else value <= limit
