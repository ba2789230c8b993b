"""Signals that are known to lie between two sequences, and their passage through linear filters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .....designer.polynomials.poly import Floats
from .....designer.polynomials.rationals import FEW_ROUNDOFFS
from .....designer.polynomials.response import Response

# The error of a convolution, as a fraction of ‖h‖₁‖x‖∞. For a running sum of up to 2^23 terms it
# is a theorem. For numpy's real FFT it is an assumption: docs/proof.md lists it, and a test
# measures the margin.
_CONVOLUTION_ERROR = 2.0**-30
LONGEST_FILTER = 1 << 19


class LostError(Exception):
    """The bounds have grown beyond use. The message says how."""


class Filter(NamedTuple):
    """An impulse response, to within `error` in the ℓ1 norm."""

    values: Floats
    error: float

    @classmethod
    def of(cls, response: Response) -> Filter:
        """The response without its negligible tail."""
        count = min(response.lifetime(1e-7), LONGEST_FILTER)
        error = float(response.after(count).l1) + _CONVOLUTION_ERROR * float(response.l1)
        return cls(response.transient(max(count, 1)), 1.001 * error)


def held(values: Floats, count: int) -> Floats:
    """At least `count` samples, by repeating the last."""
    missing = count - len(values)
    return np.concatenate([values, np.full(missing, values[-1])]) if missing > 0 else values


def recent_peak(values: Floats, window: int) -> Floats:
    """The largest of each sample and the `window` before it."""
    peaks, covered = values.copy(), 0
    while covered < window:
        step = min(covered + 1, window - covered)
        peaks[step:], covered = np.maximum(peaks[step:], peaks[:-step]), covered + step
    return peaks


def _convolved(h: Floats, x: Floats) -> Floats:
    """h ∗ x up to the sample from which it is constant, where x holds its last value."""
    if len(x) == 1 or not x.any():
        return np.cumsum(h) * float(x[0])
    count = len(h) + len(x) - 1
    size = 1 << (count + len(h)).bit_length()
    return np.fft.irfft(np.fft.rfft(h, size) * np.fft.rfft(held(x, count), size))[:count]


@dataclass(frozen=True)
class Tube:
    """low[t] ≤ x[t] ≤ high[t]. The last sample holds for ever, and before sample 0, x is zero."""

    low: Floats
    high: Floats

    @classmethod
    def around(cls, centre: Floats | float, radius: Floats | float = 0.0) -> Tube:
        centre, radius = np.atleast_1d(centre, radius)
        count = max(len(centre), len(radius))
        centre, radius = held(centre, count), held(radius, count)
        radius = radius + FEW_ROUNDOFFS * (np.abs(centre) + radius)
        return cls(centre - radius, centre + radius)

    def __len__(self) -> int:
        return len(self.low)

    @property
    def size(self) -> Floats:
        return np.maximum(-self.low, self.high)

    @property
    def peak(self) -> float:
        return float(self.size.max())

    @property
    def centre(self) -> Floats:
        return (self.low + self.high) / 2

    @property
    def width(self) -> Floats:
        return self.high - self.low

    def padded(self, count: int) -> Tube:
        return Tube(held(self.low, count), held(self.high, count))

    def cut(self, count: int) -> Tube:
        """At most `count` samples, of which the last covers all that followed."""
        if count >= len(self):
            return self
        low, high = self.low[:count].copy(), self.high[:count].copy()
        low[-1], high[-1] = self.low[count - 1 :].min(), self.high[count - 1 :].max()
        return Tube(low, high)

    def _beside(self, other: Tube) -> tuple[Tube, Tube]:
        return self.padded(len(other)), other.padded(len(self))

    def __add__(self, other: Tube) -> Tube:
        x, y = self._beside(other)
        error = FEW_ROUNDOFFS * (x.size + y.size)
        return Tube(x.low + y.low - error, x.high + y.high + error)

    def hull(self, other: Tube) -> Tube:
        x, y = self._beside(other)
        return Tube(np.minimum(x.low, y.low), np.maximum(x.high, y.high))

    def intersection(self, other: Tube) -> Tube:
        x, y = self._beside(other)
        return Tube(np.maximum(x.low, y.low), np.minimum(x.high, y.high))

    def contains(self, other: Tube) -> bool:
        x, y = self._beside(other)
        return bool((x.low <= y.low).all() and (y.high <= x.high).all())

    def trimmed(self) -> Tube:
        """Cut from where it hardly differs from its last sample."""
        change = np.maximum(np.abs(self.low - self.low[-1]), np.abs(self.high - self.high[-1]))
        moving = np.flatnonzero(change > self.width[-1] / 500 + 1e-7 * self.peak)
        return self.cut(int(moving.max(initial=-1)) + 2)

    def trimmed_exactly(self) -> Tube:
        """The tube without the samples that repeat its last."""
        moving = np.flatnonzero((self.low != self.low[-1]) | (self.high != self.high[-1]))
        return self.cut(int(moving.max(initial=-1)) + 2)

    def widened(self, fraction: float) -> Tube:
        """Wider by a fraction of its width, and by a little of its final width throughout."""
        return self + Tube.around(0.0, fraction * (self.width + self.width[-1]) / 2)

    def through(self, response: Filter) -> Tube:
        """The output of a filter whose input is in the tube."""
        h, error = response
        radius = _convolved(np.abs(h), self.width / 2) + error * self.peak
        return Tube.around(_convolved(h, self.centre), radius)


NOTHING = Tube.around(0.0)
