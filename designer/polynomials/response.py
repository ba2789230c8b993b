"""A sequence that is known to within a proved error, such as a loop's impulse or step response."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from flint import fmpq

from ..errors import UnstableError
from .poly import Floats
from .rationals import binary, upward

MAX_TERMS = 1 << 22
ROUNDOFF = fmpq(1, 2**52)  # twice the unit round-off of a double
TOO_SLOW = (
    f"the response has not died out after {MAX_TERMS} samples; the loop is marginal, or sampled "
    "far faster than it needs"
)


def merged_times(*each: Floats) -> Floats:
    """The times that are in any of several rising lists."""
    times = np.sort(np.concatenate(each), kind="stable")
    return np.asarray(times[np.append(True, times[1:] > times[:-1])])


def sample_counts(times: Floats) -> Floats:
    """The number of samples that each time stands for, in a sum over the lines between them."""
    around = np.concatenate([[-1.0], times, [times[-1] + 1]])
    return np.asarray((around[2:] - around[:-2]) / 2)


@dataclass(frozen=True)
class Response:
    """The sequence `final` + a transient, to within `error` in the ℓ1 norm.

    The transient is `knots`, and zero after them. A slow one has its knots only at the whole
    numbers `times`, which begin with 0, and is a straight line between them.
    """

    knots: Floats
    error: fmpq
    final: fmpq = field(default_factory=fmpq)
    times: Floats | None = None
    sample_error: fmpq | None = None  # a bound at each sample, if one below `error` is known

    @property
    def length(self) -> int:
        """Of the transient, in samples."""
        return len(self.knots) if self.times is None else int(self.times[-1]) + 1

    @property
    def values(self) -> Floats:
        """Each sample of the transient. Raises `UnstableError` if there are too many."""
        if self.length > 2 * MAX_TERMS:
            raise UnstableError(TOO_SLOW)
        return self.knots if self.times is None else self.transient(self.length)

    @property
    def gap(self) -> fmpq:
        """A bound on the error of any one sample."""
        return self.error if self.sample_error is None else min(self.error, self.sample_error)

    @property
    def _times(self) -> Floats:
        return np.arange(len(self.knots), dtype=float) if self.times is None else self.times

    @property
    def _sizes(self) -> Floats:
        """Each knot's part of the ℓ1 norm. The size of a line lies below the line of its sizes."""
        sizes = np.abs(self.knots)
        if self.times is not None:
            sizes *= sample_counts(self.times)
        return sizes

    @cached_property
    def l1(self) -> fmpq:
        """An upper bound on the sum of |sample − final|."""
        # Summing n doubles in any order errs by less than n round-offs of the total.
        return binary(self._sizes.sum()) * (1 + len(self.knots) * ROUNDOFF) + self.error

    @cached_property
    def highest(self) -> fmpq:
        return self.final + binary(self.knots.max(initial=0.0)) + self.gap

    @cached_property
    def lowest(self) -> fmpq:
        return self.final + binary(self.knots.min(initial=0.0)) - self.gap

    @property
    def peak(self) -> fmpq:
        """An upper bound on every |sample|."""
        return max(self.highest, -self.lowest)

    @property
    def swing(self) -> fmpq:
        """An upper bound on every |sample − final|."""
        return max(self.highest - self.final, self.final - self.lowest)

    def _at(self, times: Floats) -> Floats:
        if not len(self.knots):
            return np.zeros(len(times))
        return np.asarray(np.interp(times, self._times, self.knots, right=0.0))

    def transient(self, count: int) -> Floats:
        """The transient's first samples, to within a few round-offs of the knots around each."""
        if self.times is not None:
            return self._at(np.arange(count, dtype=float))
        samples = np.zeros(count)
        samples[: len(self.knots)] = self.knots[:count]
        return samples

    def samples(self, count: int | None = None) -> Floats:
        return (self.values if count is None else self.transient(count)) + float(self.final)

    def after(self, start: int) -> Response:
        """The response from sample `start` on."""
        if self.times is None or start >= self.length:
            return replace(self, knots=self.knots[start:], times=None)
        first = int(np.searchsorted(self.times, start, "right"))
        knots = np.append(self._at(np.array([float(start)])), self.knots[first:])
        gap = self.gap + 8 * ROUNDOFF * self.swing
        error = self.error + 16 * ROUNDOFF * self.l1
        return Response(knots, error, self.final, np.append(0, self.times[first:] - start), gap)

    def lifetime(self, fraction: float) -> int:
        """The samples that leave no more than about this fraction of the ℓ1 norm."""
        tails = np.cumsum(self._sizes[::-1])
        count = int(np.count_nonzero(tails > fraction * tails.max(initial=0.0)))
        return int(self._times[count]) if count < len(tails) else self.length

    def time_to_stay(self, band: float, centre: float | None = None) -> int:
        """The sample from which it stays within `band` of `centre`, by default of `final`."""
        offset = 0.0 if centre is None else float(self.final) - centre
        outside = np.flatnonzero(np.abs(self.knots + offset) > band)
        if not len(outside) or (last := outside[-1]) + 1 == len(self.knots):
            return self.length if len(outside) else 0
        (start, end), (first, second) = self._times[last:][:2], self.knots[last:][:2] + offset
        crossing = start + (end - start) * (first - np.copysign(band, first)) / (first - second)
        return int(np.clip(np.ceil(crossing), start + 1, end))

    def __neg__(self) -> Response:
        return replace(self, knots=-self.knots, final=-self.final)

    def __add__(self, other: Response) -> Response:
        long, short = (self, other) if self.length >= other.length else (other, self)
        times, count, roundoff = long.times, len(short.knots), ROUNDOFF
        dense = times is None or (count < len(times) and times[count] == count)
        if dense if short.times is None else np.array_equal(short.times, long._times):
            knots = long.knots.copy()
            knots[:count] += short.knots
        else:  # Where the shorter ends, the sum has a corner.
            times = merged_times(long._times, np.append(short._times, short.length))
            knots, roundoff = long._at(times) + short._at(times), 16 * ROUNDOFF
        error = self.error + other.error + (self.l1 + other.l1) * roundoff
        gap = self.gap + other.gap + (self.swing + other.swing) * roundoff
        return Response(knots, upward(error), self.final + other.final, times, upward(gap))
