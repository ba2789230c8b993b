"""One controller's closed-loop responses, and their derivatives with respect to θ."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..polynomials.poly import Complexes, Floats
from .parameters import BasisValues, ControllerSpace, LoopValues

MAX_LENGTH = 1 << 21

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

    @cached_property
    def circle(self) -> BasisValues:
        return self.space.sample(self.omega, self.growth)

    @cached_property
    def inner(self) -> BasisValues:
        return self.space.sample(self.omega, self.growth - self.decay)

    def with_length(self, length: int) -> SearchGrid:
        """A copy with another response length, which keeps the cached frequency responses."""
        grid = SearchGrid(self.space, self.omega, length, self.decay, self.growth)
        grid.__dict__.update({k: v for k, v in vars(self).items() if k in ("circle", "inner")})
        return grid


@dataclass(frozen=True)
class Candidate:
    """One controller θ, with its frequency and time responses on a grid."""

    grid: SearchGrid
    theta: Floats
    _series: dict[tuple[str, int], Floats] = field(default_factory=dict, init=False)
    _slopes: dict[tuple[str, int], Floats] = field(default_factory=dict, init=False)

    @cached_property
    def circle(self) -> LoopValues:
        return LoopValues(self.grid.circle, self.theta)

    @cached_property
    def inner(self) -> LoopValues:
        return LoopValues(self.grid.inner, self.theta)

    @cached_property
    def _even(self) -> LoopValues:
        return LoopValues(self.grid.space.even(self.grid.length), self.theta)

    def series(self, name: str, plant: int) -> Floats:
        """A step or impulse response, by inverse FFT. The tail wraps round, so sums are exact."""
        if (name, plant) not in self._series:
            spectrum = self._numerator(name, plant, self._even) / self._even.k[plant]
            self._series[name, plant] = self._in_time(name, spectrum)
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
        return self._slopes.setdefault((name, plant), self._in_time(name, spectra))

    def _numerator(self, name: str, plant: int, of: LoopValues | BasisValues) -> Complexes:
        kind, _, sensor = name.partition("#")
        return (_STEPS | _IMPULSES)[kind](self._even.at, plant, of, int(sensor or 0))

    def _in_time(self, name: str, spectra: Complexes) -> Floats:
        if name.partition("#")[0] not in _STEPS:
            return np.fft.irfft(spectra)
        final = spectra[..., :1].real
        return np.asarray(np.fft.irfft((spectra - final) * self._even.at.summing) + final)

    def wanted_length(self) -> int:
        """The length that the responses computed so far need: the same, double or half."""
        length, late, early = self.grid.length, 0.0, 0.0
        for (name, _), series in self._series.items():
            size = np.abs(
                series - series[-1] if name == "effort" or name.startswith("sensor") else series
            )
            if name == "error" and not self.grid.space.structure.integrators:
                size = np.abs(series - series[-1])
            sums = size.reshape(8, -1).sum(axis=1)
            total = sums.sum() * (0.1 if name == "error" else 1) + 1e-300
            late, early = max(late, sums[6:].sum() / total), max(early, sums[3:].sum() / total)
        if late > 3e-4:
            return min(2 * length, MAX_LENGTH)
        shortest = 4 * max(plant.b.degree for plant in self.grid.space.plants) + 64
        return length // 2 if early < 1e-4 and length >= 2 * shortest else length
