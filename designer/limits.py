"""What the user asks of the loop, and the measurement of each demand."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .analysis import Loop
from .controller import Controller
from .errors import InputError
from .family import Uncertainty
from .frequency import peak_gain
from .plant import Plant
from .poly import Floats

# Limits are measured on this many gains and, at most, dead times of each listed plant.
GAIN_POINTS = 7
DELAY_POINTS = 7
LEAST_OVERSHOOT = 1e-4  # of the step; less counts as none


@dataclass(frozen=True)
class Band:
    """|aR/k| ("sensitivity") or |aT/k| ("noise_gain") is at most `max` between two frequencies."""

    of: str
    hz: tuple[float, float]
    max: float

    def radians(self, sample_time: float) -> tuple[float, float]:
        low, high = (2 * math.pi * hz * sample_time for hz in self.hz)
        if not 0 <= low <= min(high, math.pi * (1 + 1e-12)):
            raise InputError(
                f"must ascend and start between 0 and {0.5 / sample_time:g} Hz, half the sample "
                "rate",
                "limits.bands.hz",
            )
        return min(low, math.pi), min(high, math.pi)

    @property
    def name(self) -> str:
        return self.of if math.isinf(self.hz[1]) else f"{self.of} {self.hz[0]:g}-{self.hz[1]:g} Hz"


@dataclass(frozen=True)
class Limits:
    """The keys of a spec's [limits]. Times are in seconds; `control_peak` is for the step."""

    sensitivity: float | None = None
    noise_gain: float | None = None
    overshoot: float | None = None
    settling_time: float | None = None
    settling_band: float = 0.02
    rejection_time: float | None = None
    rejection_band: float = 0.1
    delay_margin: float | None = None
    control_peak: float | None = None
    bands: tuple[Band, ...] = ()
    tracking_error: float | None = None  # these two limit the certificate's bounds
    steady_error: float | None = None

    @property
    def all_bands(self) -> tuple[Band, ...]:
        """`bands`, with the two overall peaks as bands over all frequencies."""
        peaks = (("sensitivity", self.sensitivity), ("noise_gain", self.noise_gain))
        whole = (Band(of, (0.0, math.inf), peak) for of, peak in peaks if peak is not None)
        return (*whole, *self.bands)


NO_LIMITS = Limits()


@dataclass(frozen=True)
class Measurement:
    name: str
    value: float
    limit: float
    at_least: bool = False

    @property
    def excess(self) -> float:
        """How far the value is on the wrong side; positive only when the limit is missed."""
        return self.limit - self.value if self.at_least else self.value - self.limit

    @property
    def met(self) -> bool:
        if self.name == "overshoot" and self.value <= LEAST_OVERSHOOT:
            return True
        return self.excess <= 1e-9 * self.limit

    def __str__(self) -> str:
        side = "at least" if self.at_least else "at most"
        value = round(self.value, 7) if self.name == "overshoot" else self.value
        return f"{self.name} {value:.5g} ({side} {self.limit:g})"


def first_sample(seconds: float, sample_time: float) -> int:
    """The first sample at or after a time."""
    return math.ceil(seconds / sample_time * (1 - 1e-12))


def _time_to_stay(samples: Floats, final: float, band: float, sample_time: float) -> float:
    if abs(final) > band:
        return math.inf
    outside = np.flatnonzero(np.abs(samples) > band)
    return float(outside[-1] + 1) * sample_time if len(outside) else 0.0


def _measure_loop(loop: Loop, limits: Limits, step: float) -> Iterator[Measurement]:
    h = loop.plant.sample_time
    for band in limits.all_bands:
        response = loop.sensitivity if band.of == "sensitivity" else loop.noise_gain
        yield Measurement(band.name, peak_gain(response, *band.radians(h)), band.max)
    if limits.overshoot is not None:
        yield Measurement("overshoot", max(-float(loop.error.lowest), 0.0), limits.overshoot)
    if limits.settling_time is not None:
        error = loop.error
        time = _time_to_stay(error.samples(), float(error.final), limits.settling_band, h)
        yield _timed("settling_time", time, limits.settling_time, h)
    if limits.rejection_time is not None:
        width = limits.rejection_band * float(loop.load.peak)
        time = _time_to_stay(loop.load.samples(), float(loop.load.final), width, h)
        yield _timed("rejection_time", time, limits.rejection_time, h)
    if limits.delay_margin is not None:
        yield Measurement("delay_margin", loop.margins.delay, limits.delay_margin, at_least=True)
    if limits.control_peak is not None:
        yield Measurement("control_peak", float(loop.effort.peak) * step, limits.control_peak)


def _timed(name: str, time: float, limit: float, sample_time: float) -> Measurement:
    """Only samples are seen, so a limit between two of them starts at the later one."""
    in_time = time <= first_sample(limit, sample_time) * sample_time * (1 + 1e-12)
    return Measurement(name, min(time, limit) if in_time else time, limit)


def measure(loops: Sequence[Loop], limits: Limits, step: float = 1.0) -> list[Measurement]:
    """The worst value of each limit over stable loops."""
    per_loop = [list(_measure_loop(loop, limits, step)) for loop in loops]
    return [max(same, key=lambda m: m.excess) for same in zip(*per_loop, strict=True)]


def sampled_loops(plant: Plant, uncertainty: Uncertainty, controller: Controller) -> list[Loop]:
    """The loops on which limits are measured; the nominal one is first."""
    members = uncertainty.members(plant, GAIN_POINTS, DELAY_POINTS)
    return [Loop(member, controller) for member in members]
