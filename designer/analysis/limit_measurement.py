"""Measure a loop against each of the user's limits, across the plant's uncertainty."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from ..errors import UnstableError
from ..models.controller import Controller, Law
from ..models.limits import Band, Limits, first_sample
from ..models.loop_model import LoopModel
from ..models.problem import Problem
from ..plants.plant import Plant
from ..plants.uncertainty import CERTAIN, Uncertainty, name_member
from ..polynomials.rationals import rounded
from ..polynomials.response import Response
from . import worst_case
from .frequency_response import peak_gain
from .loop import Loop

# Limits on responses in time are tried at this many gains and, at most, dead times of each plant.
GAIN_POINTS = 7
DELAY_POINTS = 7
LEAST_OVERSHOOT = 1e-4  # of the step; less counts as none
_LONGEST_TRANSFORM = 1 << 15  # samples; beyond them, bisecting in frequency is quicker
# The order of the lines, after the peaks in frequency.
_ORDER = ("overshoot", "settling_time", "rejection_time", "delay_margin", "control_peak")


class UnstableMemberError(UnstableError):
    """The loop is not proved stable with `plant`, which lies within the ranges."""

    def __init__(self, cause: str, plant: Plant) -> None:
        super().__init__(cause)
        self.plant = plant


@dataclass(frozen=True)
class Measurement:
    """The worst value of one metric, and its limit: an upper one unless `at_least`."""

    name: str
    value: float
    limit: float
    at_least: bool = False
    plant: Plant | None = field(default=None, compare=False)  # on which the value is worst
    scope: str = ""  # the plants that the value holds for, in words, if there is a range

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
        value = self.value
        if self.name == "overshoot":  # Its bound includes a round-off of about 1e-9.
            value = max(math.ceil(value * 1e7 - 0.5 * (value < 1e-7)), 0) / 1e7
        limit = f"{self.limit:g}" if float(f"{self.limit:g}") == self.limit else f"{self.limit:.9g}"
        for digits in range(5, 10):  # More are shown where five would seem to miss the limit.
            shown = rounded(value, digits, up=not self.at_least)
            if replace(self, value=shown).met == self.met:
                break
        return f"{self.name} {shown:.{digits}g} ({side} {limit})"


def _time_to_stay(response: Response, band: float, sample_time: float) -> float:
    """The time from which the response stays within ±`band`; infinite if it never does."""
    if abs(float(response.final)) > band:
        return math.inf
    return response.time_to_stay(band, 0.0) * sample_time


def nominal_peak(loop: Loop, band: Band) -> float:
    """An upper bound on the gain that a band limits."""
    if len(loop.inverse) > _LONGEST_TRANSFORM:
        return worst_case.peak(loop.plant, CERTAIN, loop.controller, band).bound
    response = loop.sensitivity if band.of == "sensitivity" else loop.noise_gain_of(band.sensor[0])
    return peak_gain(response, *band.radians(loop.plant.sample_time))


def _in_time(loop: Loop, limits: Limits, step: float) -> Iterator[Measurement]:
    h = loop.plant.sample_time
    if limits.overshoot is not None:
        yield Measurement("overshoot", max(-float(loop.error.lowest), 0.0), limits.overshoot)
    if limits.settling_time is not None:
        time = _time_to_stay(loop.error, limits.settling_band, h)
        yield _timed("settling_time", time, limits.settling_time, h)
    if limits.rejection_time is not None:
        width = limits.rejection_band * float(loop.load.peak)
        time = _time_to_stay(loop.load, width, h)
        yield _timed("rejection_time", time, limits.rejection_time, h)
    if limits.control_peak is not None:
        yield Measurement("control_peak", float(loop.effort.peak) * step, limits.control_peak)


def _timed(name: str, time: float, limit: float, sample_time: float) -> Measurement:
    """Measure a time against a limit that is rounded up to the next sample."""
    in_time = time <= first_sample(limit, sample_time) * sample_time * (1 + 1e-12)
    return Measurement(name, min(time, limit) if in_time else time, limit)


def _at_one_plant(loop: Loop, limits: Limits) -> Iterator[Measurement]:
    for band in limits.all_bands:
        yield Measurement(band.name, nominal_peak(loop, band), band.max, plant=loop.plant)
    if limits.delay_margin is not None:
        found = worst_case.delay_margin(loop.plant, CERTAIN, loop.controller)
        plant = found.member(loop.plant)
        yield Measurement("delay_margin", found.bound, limits.delay_margin, True, plant)


def _over_ranges(
    index: int, plant: Plant, uncertainty: Uncertainty, controller: Controller, limits: Limits
) -> Iterator[Measurement]:
    """Bound the frequency peaks and delay margin over one plant's gain and dead-time ranges."""
    if not limits.all_bands and limits.delay_margin is None:
        return
    h, scope = plant.sample_time, f"over the whole range of {uncertainty.ranges}"
    # An unstable loop has a frequency response too, so a small peak alone would prove nothing.
    if found := worst_case.instability(plant, uncertainty, controller):
        place = name_member(index, [found.gain], float(found.delay) * h or None)
        raise UnstableMemberError(
            f"a pole reaches the unit circle for {place}", found.member(plant)
        )
    for band in limits.all_bands:
        found = worst_case.peak(plant, uncertainty, controller, band)
        peak = Measurement(band.name, found.bound, band.max, False, found.member(plant), scope)
        place = name_member(index, [found.gain], float(found.delay) * h or None)
        yield peak if peak.met else replace(peak, scope=f"{scope}; worst for {place}")
    if limits.delay_margin is not None:
        found = worst_case.delay_margin(plant, uncertainty, controller)
        member = found.member(plant)
        yield Measurement("delay_margin", found.bound, limits.delay_margin, True, member, scope)


def worst_of(per_plant: Iterable[Iterable[Measurement]]) -> list[Measurement]:
    """The worst of each measurement, where every plant has the same ones in the same order."""
    return [
        min(same, key=lambda m: m.value) if same[0].at_least else max(same, key=lambda m: m.value)
        for same in zip(*per_plant, strict=True)
    ]


def measure(
    loops: Sequence[Loop], limits: Limits, step: float = 1.0, uncertainty: Uncertainty = CERTAIN
) -> list[Measurement]:
    """The worst value of each limit. `loops` are the `sampled_loops` of `uncertainty`.

    The peaks in frequency and the delay margin are bounds over the whole ranges. The responses in
    time are those of `loops`. Raises `UnstableMemberError` if a loop is not proved stable.
    """
    for loop in loops:
        try:
            _ = loop.inverse  # The ranges are proved stable outwards from these.
        except UnstableError as error:
            raise UnstableMemberError(str(error), loop.plant) from None
    scope = ""
    if uncertainty.ranges:
        scope = f"tried at {len(loops)} plants across the range of {uncertainty.ranges}"
        listed = enumerate((loops[0].plant, *uncertainty.plants))
        controller = loops[0].controller
        bounds = worst_of(_over_ranges(*entry, uncertainty, controller, limits) for entry in listed)
    else:
        bounds = worst_of(_at_one_plant(loop, limits) for loop in loops)
    tried = worst_of(
        [replace(m, plant=loop.plant, scope=scope) for m in _in_time(loop, limits, step)]
        for loop in loops
    )
    return sorted([*bounds, *tried], key=lambda m: _ORDER.index(m.name) if m.name in _ORDER else -1)


def sampled_loops(
    plant: Plant, uncertainty: Uncertainty, controller: Controller, many: bool = True
) -> list[Loop]:
    """The loops on which responses in time are tried; the nominal one is first.

    Without `many`, they are only those at the ends of the ranges.
    """
    members = uncertainty.members(plant, *((GAIN_POINTS, DELAY_POINTS) if many else (2, 2)))
    return [Loop(member, controller) for member in members]


def measure_limits(problem: Problem | LoopModel, controller: Law) -> list[Measurement]:
    """The worst value of each of a problem's limits. A matrix plant has none of these limits."""
    plant, uncertainty = problem.plant, problem.uncertainty
    if not (isinstance(plant, Plant) and isinstance(controller, Controller)):
        return []
    step = problem.step if isinstance(problem, Problem) else problem.outputs[0].step
    return measure(sampled_loops(plant, uncertainty, controller), problem.limits, step, uncertainty)
