"""One controller's closed-loop responses, and their derivatives with respect to θ."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..analysis.time_axis import TimeAxis, time_axis
from ..polynomials.poly import Complexes, Floats
from .linearisation import TINY, Indices, L1Term
from .parameters import BasisValues, ControllerSpace, LoopValues

MAX_LENGTH = 1 << 21
# A grid grows when it misses the first fraction of a response, and shrinks when its later part
# holds less than the second. The gap between them keeps it from going back and forth.
_GROW, _SHRINK = 3e-4, 1e-4

# Numerators over k. Each is linear in R, T and S, so it serves for values and for derivatives.
# They take the plants, the number of one, the controller, and the number of a sensor. That follows
# the response's name after "#", and is 0 for y.
_Numerator = Callable[[BasisValues, int, LoopValues | BasisValues, int], Complexes]
_STEPS: dict[str, _Numerator] = {
    "load": lambda at, i, x, _: at.c[i] * x.R,
    "error": lambda at, i, x, _: at.a[i] * x.R + (x.forward(i) - at.b[i] * x.S),
    "effort": lambda at, i, x, _: at.a[i] * x.S,
    "sensor": lambda at, i, x, j: at.numerators[j][i] * x.S,
}
_IMPULSES: dict[str, _Numerator] = {
    "effort change": _STEPS["effort"],
    "disturbance": _STEPS["load"],
    "noise": lambda at, i, x, j: at.b[i] * x.feedbacks[j],
    "modes": lambda at, i, x, _: at.c[i] * x.F,  # y after the w that the internal model describes
    "R": lambda at, i, x, _: x.R,
    "T": lambda at, i, x, _: x.T,
}


@dataclass(frozen=True)
class SearchGrid:
    """Where candidates are evaluated: frequencies on two circles, and a number of samples."""

    space: ControllerSpace
    omega: Floats
    length: int
    decay: float  # poles are kept about twice this far inside the circle
    growth: float = 0.0  # the outer circle is |z| = e^growth; above 0 only while stabilising
    dense: int = 0  # the least `TimeAxis.short` that the responses have been found to need

    @cached_property
    def axis(self) -> TimeAxis:
        return time_axis(self.length, max(self.dense, 2 * self.space.shortest))

    @cached_property
    def circle(self) -> BasisValues:
        return self.space.sample(self.omega, self.growth)

    @cached_property
    def inner(self) -> BasisValues:
        return self.space.sample(self.omega, self.growth - self.decay)

    @property
    def points(self) -> int:
        """How many values make up one response of every plant; a step's cost grows with it."""
        return (len(self.axis.omega) + len(self.omega)) * len(self.space.plants)

    def with_length(self, length: int, dense: int) -> SearchGrid:
        """A copy with another response length, which keeps the cached frequency responses."""
        grid = replace(self, length=length, dense=dense)
        grid.__dict__.update({k: v for k, v in vars(self).items() if k in ("circle", "inner")})
        return grid


@dataclass(frozen=True)
class Candidate:
    """One controller θ, with its frequency and time responses on a grid."""

    grid: SearchGrid
    theta: Floats
    _series: dict[tuple[str, int], Floats] = field(default_factory=dict, init=False)
    _missed: dict[tuple[str, int], float] = field(default_factory=dict, init=False)
    _slopes: dict[tuple[str, int], Floats] = field(default_factory=dict, init=False)

    @cached_property
    def circle(self) -> LoopValues:
        return LoopValues(self.grid.circle, self.theta)

    @cached_property
    def inner(self) -> LoopValues:
        return LoopValues(self.grid.inner, self.theta)

    @cached_property
    def _even(self) -> LoopValues:
        return LoopValues(self.grid.space.even(self.grid.axis), self.theta)

    def series(self, name: str, plant: int) -> Floats:
        """A step or impulse response at the grid's times. The tail wraps, so sums are exact."""
        if (name, plant) not in self._series:
            spectrum = self._numerator(name, plant, self._even) / self._even.k[plant]
            self._series[name, plant], self._missed[name, plant] = self._in_time(name, spectrum)
        return self._series[name, plant]

    def slopes(self, name: str, plant: int) -> Floats:
        """The derivatives of `series`, one row per parameter."""
        if (name, plant) in self._slopes:
            return self._slopes[name, plant]
        values = self._even
        at, inverse = values.at, 1 / values.k[plant]
        response = self._numerator(name, plant, values) * inverse
        spectra = self._numerator(name, plant, at) - (response * at.a[plant]) * at.R
        spectra -= response * at.forward(plant)
        spectra *= inverse
        return self._slopes.setdefault((name, plant), self._in_time(name, spectra)[0])

    def sloped_as(self, near: Candidate) -> Candidate:
        """A copy that reuses the `slopes` which `near` has already computed."""
        other = copy(self)
        vars(other)["_slopes"] = dict(near._slopes)
        return other

    def since(
        self, name: str, plant: int, start: int
    ) -> tuple[Floats, Callable[[Indices], Floats]]:
        """`series` from sample `start` on, and the `slopes` of chosen entries of that."""
        times, series = self.grid.axis.times, self.series(name, plant)
        first = int(np.searchsorted(times, start))
        if first == len(times) or times[first] == start:
            return series[first:], lambda rows: self.slopes(name, plant)[:, rows + first]
        first, part = first - 1, (start - times[first - 1]) / (times[first] - times[first - 1])

        def entries(of: Floats, rows: Indices) -> Floats:
            change = (of[..., first + 1] - of[..., first]) * part
            return np.asarray(of[..., rows + first] + np.multiply.outer(change, rows == 0))

        values = entries(series, np.arange(len(series) - first))
        return values, lambda rows: entries(self.slopes(name, plant), rows)

    def l1(self, name: str, plant: int, weight: float) -> L1Term:
        """A multiple of the ℓ1 norm of `series`."""
        counts = self.grid.axis.weights
        return L1Term(
            self.series(name, plant) * counts, lambda: self.slopes(name, plant) * counts, weight
        )

    def norm(self, name: str, plant: int) -> float:
        """The ℓ1 norm of `series`."""
        return float(np.abs(self.series(name, plant)) @ self.grid.axis.weights)

    def _numerator(self, name: str, plant: int, of: LoopValues | BasisValues) -> Complexes:
        kind, _, sensor = name.partition("#")
        return (_STEPS | _IMPULSES)[kind](self._even.at, plant, of, int(sensor or 0))

    def _in_time(self, name: str, spectra: Complexes) -> tuple[Floats, float]:
        if name.partition("#")[0] not in _STEPS:
            return self.grid.axis.in_time(spectra)
        final = spectra[..., :1].real
        series, missed = self.grid.axis.in_time((spectra - final) * self._even.at.summing)
        return series + final, missed

    def wanted_lengths(self) -> tuple[int, int]:
        """The `length` and `dense` that the responses computed so far need, or a step that way."""
        grid, axis, late, early, missed = self.grid, self.grid.axis, 0.0, 0.0, 0.0
        marks = np.searchsorted(axis.times, [0, 3 * grid.length // 8, 3 * grid.length // 4])
        for (name, plant), series in self._series.items():
            lasts = name == "effort" or name.startswith("sensor")
            lasts |= name == "error" and not grid.space.structure.integrators
            sums = np.add.reduceat(np.abs(series - series[-1] * lasts) * axis.weights, marks)
            total = sums.sum() * (0.1 if name == "error" else 1) + TINY
            late, early = max(late, sums[2] / total), max(early, sums[1:].sum() / total)
            missed = max(missed, self._missed[name, plant] / total)
        if missed > _GROW:
            return grid.length, 2 * axis.short
        if late > _GROW:
            return min(2 * grid.length, MAX_LENGTH), grid.dense
        halve = early < _SHRINK and grid.length >= 2 * grid.space.shortest
        return grid.length // 2 if halve else grid.length, grid.dense
