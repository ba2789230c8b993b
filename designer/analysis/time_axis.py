"""Turn a frequency response into a response in time, at a cost that a slow pole hardly raises.

A short response is an inverse FFT. A long one is split by a smooth window in frequency. The upper
band dies out quickly, so a short FFT holds it. The lower band has few frequencies and is smooth, so
it is summed directly, and late in the response only at a geometric series of times.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from ..polynomials.poly import Complexes, Floats
from ..polynomials.response import sample_counts
from .frequency_response import NEAR_ZERO

_CORNER = 64.0  # of the window, in radians per short period; it then spreads over less than half
_REACH = 2.1  # the window is below 1e-8 beyond this many corners
_NODES = 48  # at which the lower band is summed in the dense part, and then interpolated
_SPACING = 0.015  # of the late times, as a fraction


@dataclass(frozen=True)
class TimeAxis:
    """A period of `length` samples, of which the first `short`/2 are all evaluated.

    Both are powers of two. If they are equal, every sample is evaluated.
    """

    length: int
    short: int

    @cached_property
    def _low(self) -> Floats:
        count = math.ceil(_REACH * _CORNER / self.short * self.length / (2 * math.pi))
        return (
            2 * math.pi / self.length * np.arange(count * (self.short < self.length), dtype=float)
        )

    @cached_property
    def omega(self) -> Floats:
        """The frequencies at which a response is needed. The first stands for 0."""
        high = np.linspace(0, math.pi, self.short // 2 + 1)
        return np.asarray(np.append(self._low, high).clip(NEAR_ZERO))

    @cached_property
    def times(self) -> Floats:
        if self.short == self.length:
            return np.arange(self.length, dtype=float)
        half = self.short // 2
        late = np.geomspace(half, self.length - 1, round(math.log(self.length / half) / _SPACING))
        return np.append(np.arange(half), late.round())

    @cached_property
    def weights(self) -> Floats:
        return sample_counts(self.times)

    @cached_property
    def _transforms(self) -> tuple[Floats, Floats, Floats]:
        """The upper window; the lower band to the nodes and late times; those nodes to samples."""
        half, nodes = self.short // 2, chebyshev.chebpts1(_NODES)
        low, high = (
            np.exp(-((x * self.short / _CORNER) ** 4))
            for x in np.split(self.omega, [len(self._low)])
        )
        low[1:] *= 2
        phases = np.outer(self._low, np.append((nodes + 1) * half / 2, self.times[half:]))
        summing = np.stack([np.cos(phases), -np.sin(phases)], 1) * low[:, None, None] / self.length
        at_nodes, at_samples = (
            chebyshev.chebvander(x, _NODES - 1).T for x in (nodes, np.arange(half) * 2 / half - 1)
        )
        interpolating = np.asarray(np.linalg.solve(at_nodes, at_samples), float)
        return 1 - high, summing.reshape(-1, phases.shape[1]), interpolating

    def in_time(self, spectra: Complexes) -> tuple[Floats, float]:
        """Responses at `times`, and about the ℓ1 norm of what a larger `short` would add."""
        if self.short == self.length:
            return np.fft.irfft(spectra), 0.0
        (window, summing, interpolating), half = self._transforms, self.short // 2
        high = np.fft.irfft(spectra[..., len(self._low) :] * window)
        low = spectra[..., : len(self._low)].view(float) @ summing
        late, before = low[..., _NODES:], self.times[self.times >= self.length - half]
        late[..., -len(before) :] += high[..., before.astype(int) - self.length]
        series = np.concatenate([high[..., :half] + low[..., :_NODES] @ interpolating, late], -1)
        if spectra.ndim > 1:
            return series, 0.0
        bends = np.abs(late[2:] - 2 * late[1:-1] + late[:-2]) @ self.weights[half + 1 : -1]
        return series, float(np.abs(high[3 * half // 4 : 5 * half // 4]).sum() + bends / 40)


@lru_cache(maxsize=16)
def time_axis(length: int, least: int) -> TimeAxis:
    """The cheapest axis of this length whose `short` is at least `least`."""
    short = 1 << (max(least, 512, 6 * math.isqrt(length)) - 1).bit_length()
    return TimeAxis(length, short if 4 * short <= length else length)
