"""A sequence of setpoints and loads, what is required of it, and how a response is measured."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..polynomials.poly import Floats
from .curves import MAX_SAMPLES, refuse_long
from .limits import first_sample
from .signals import Output

Events = tuple[tuple[float, float], ...]  # (time, value), in ascending time


class Move(NamedTuple):
    """A jump of r at sample `start`, which is judged up to the next event, at `end`."""

    start: int
    end: int | None
    target: float
    size: float


class Curve(NamedTuple):
    """A signal with a value for each sample. After those it keeps the last."""

    key: str  # as in `Scenario.events`
    values: tuple[float, ...]
    text: str  # how the spec gives it
    is_ramp: bool = False


class Window(NamedTuple):
    """From `start` to `end`, in seconds and both included, |r − y| is at most `band`."""

    start: float
    end: float
    band: float

    def samples(self, sample_time: float) -> slice:
        """The samples in it. The end is None if it has none."""
        last = None if math.isinf(self.end) else math.floor(self.end / sample_time * (1 + 1e-12))
        return slice(first_sample(self.start, sample_time), None if last is None else last + 1)


def within_name(index: int) -> str:
    """The name of the figure for one of a scenario's windows."""
    return f"within[{index}]"


def by_window(values: Iterable[float]) -> dict[str, float]:
    """A value for each window, by its `within_name`."""
    return {within_name(i): value for i, value in enumerate(values)}


class Metrics(NamedTuple):
    """Of one scenario. Without a move of r, `overshoot` and `settling_time` are zero."""

    y_min: float
    y_max: float
    overshoot: float  # the largest, as a fraction of its move
    settling_time: float  # the longest, in seconds; infinite if y does not settle
    sensors: Mapping[str, float] = {}  # NAME_min and NAME_max of each; each `within_name`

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
    """The keys of one of a spec's [[scenarios]]. It begins at rest.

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
        curves: signals that change at every sample, each in place of a list of events.
        duration: the seconds for which y and the sensors are judged; by default for ever.
        within: bands on |r − y|, where r is as the code shapes it.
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
    curves: tuple[Curve, ...] = ()
    duration: float | None = None
    within: tuple[Window, ...] = ()

    def values(self, key: str) -> list[float]:
        """Every value that a setpoint, load or feed-forward is given."""
        own = (value for curve in self.curves if curve.key == key for value in curve.values)
        return [*(event[1] for event in self.events.get(key, ())), *own]

    @property
    def jumps(self) -> bool:
        """Whether r changes by jumps alone."""
        return all(curve.key != "setpoint" for curve in self.curves)

    def judged(self, sample_time: float) -> int | None:
        """The samples of its duration."""
        return None if self.duration is None else first_sample(self.duration, sample_time) + 1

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
            if self.duration is not None and events and events[-1][0] >= self.duration:
                raise InputError("has an event at or after the end of the duration", key)
        for value in self.values("setpoint"):
            if not y_range[0] <= value <= y_range[1]:
                hint = "; each entry is [time, value]" * self.jumps
                key = "ramp" if any(curve.is_ramp for curve in self.curves) else "setpoint"
                raise InputError(f"{value:g} lies outside y_range{hint}", key)
        self._check_times(sample_time)
        for key in ("overshoot", "settling_time"):
            if getattr(self, key) is not None and not self.moves(rest, sample_time):
                cause = "needs a setpoint that moves by jumps; use y_min and y_max, or within"
                raise InputError(cause, key)

    def _check_times(self, sample_time: float) -> None:
        refuse_long(self.duration or 0.0, sample_time, "duration")
        for i, (start, end, band) in enumerate(self.within):
            key, last = within_name(i), start if math.isinf(end) else end
            if not (0 <= start <= end and band > 0):
                cause = "must be [from, to, band], with 0 <= from <= to and a band above 0"
                raise InputError(cause, key)
            if last > (self.duration or math.inf):
                raise InputError(f"lies outside the duration of {self.duration:g} s", key)
            refuse_long(last, sample_time, key)
            if (part := self.within[i].samples(sample_time)).start == part.stop:
                raise InputError("holds no sample", key)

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
        count = max([first_sample(last, sample_time) + 1, *(len(x.values) for x in self.curves)])
        found = np.tile(np.array(start, float), (count, 1))
        for curve in (x for x in self.curves if x.key == key):
            found[:, 0] = np.pad(curve.values, (0, count - len(curve.values)), "edge")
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

    def bands(self, errors: Floats, sample_time: float) -> dict[str, float]:
        """The largest of these sizes of r − y in each window. The last holds for ever."""
        parts = (window.samples(sample_time) for window in self.within)
        peaks = (errors[min(x.start, len(errors) - 1) : x.stop].max() for x in parts)
        return by_window(map(float, peaks))

    @property
    def requirements(self) -> dict[str, float]:
        given = ((name, getattr(self, name)) for name in Metrics._fields[:-1])
        own = {name: value for name, value in given if value is not None}
        own |= by_window(window.band for window in self.within)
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
