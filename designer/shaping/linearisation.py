"""Metrics built from peaks and ℓ1 norms, and their linearisation for the LP of one step.

The step in θ is `directions` @ z, where each entry of the LP's unknown z lies within ±`radius`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..polynomials.poly import Floats
from ..solvers.linear_program import Affine, l1

Indices: TypeAlias = NDArray[np.intp]
TINY = 1e-300  # keeps a quotient or a logarithm finite, and changes no other value

# An LP with a row for every sample would be far too slow, so it sees a selection. A poor one only
# slows the descent, since each step is judged on the true values.
_ROWS = 48  # evenly spread LP rows for one peak, besides those at its local maxima
_TOPS, _FLANKED = 16, 6  # local maxima with a row; maxima and sign changes with rows beside them
_FLANKS = [-4, -2, -1, 1, 2, 4]  # where a step may move a maximum to
_BLOCKS, _CROSSINGS = 24, 400  # even blocks of an ℓ1 norm; changes of sign that end a block
_NEGLIGIBLE = 1e-4  # the fraction of an ℓ1 norm in the tail that gets no blocks of its own
_MINOR = 0.05  # an ℓ1 norm below this fraction of its sum enters by its gradient alone
_FRACTIONS = np.linspace(0, 1, 14)  # powers of the length: responses change fastest at their start


def local_maxima(values: Floats) -> Indices:
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    return np.flatnonzero((values >= padded[:-2]) & (values > padded[2:]))


@dataclass(frozen=True)
class PeakTerm:
    """The maximum of `values`. `slopes` returns the gradients of chosen entries, one per row."""

    values: Floats
    slopes: Callable[[Indices], Floats]

    @cached_property
    def value(self) -> float:
        return float(self.values.max(initial=-np.inf))

    @cached_property
    def _linear(self) -> tuple[Floats, Floats]:
        """Values and gradients at and beside local maxima, and at a sample of other high points."""
        near = self.values > min(self.value, 0) - max(1, self.value / 4)
        tops = local_maxima(self.values)
        tops = tops[np.argsort(-self.values[tops], kind="stable")[:_TOPS]]
        tops = tops[near[tops]]
        flanks = (tops[:_FLANKED, None] + _FLANKS).clip(0, len(self.values) - 1)
        others = np.flatnonzero(near)
        early = (len(others) ** _FRACTIONS).astype(int) - 1
        spread = [*others[:: len(others) // _ROWS + 1], *others[early]]
        rows = np.unique(np.concatenate([tops, flanks.ravel(), spread]))
        return self.values[rows], self.slopes(rows)

    def linearised(
        self, z: Affine, directions: Floats, radius: float, floor: float
    ) -> Affine | None:
        """The LP rows that could be the maximum and exceed `floor`; None if there are none."""
        values, slopes = self._linear
        slopes = slopes @ directions
        reach = radius * np.abs(slopes).sum(axis=1)
        kept = values + reach >= max(floor, (values - reach).max())
        return slopes[kept] @ z + values[kept] if kept.any() else None


@dataclass(frozen=True)
class L1Term:
    """`weight` times the ℓ1 norm of a series. `slopes` has a row per parameter."""

    series: Floats
    slopes: Callable[[], Floats]
    weight: float

    @cached_property
    def value(self) -> float:
        return float(np.abs(self.series).sum()) * self.weight

    @cached_property
    def _linear(self) -> tuple[Floats, Floats]:
        """Sums and gradients over blocks of constant sign, which are short near a zero crossing."""
        count, size = len(self.series), np.abs(self.series)
        live = int(np.searchsorted(np.cumsum(size), size.sum() * (1 - _NEGLIGIBLE))) + 2
        crossings = np.flatnonzero(np.diff(self.series[:live] > 0))[:_CROSSINGS] + 1
        first = crossings[:_FLANKED]
        width = np.maximum(np.diff(first, prepend=0)[:, None] * [0.04, 0.15], [1, 2])
        flanks = np.concatenate([first[:, None] - width, first[:, None] + width]).ravel()
        even = min(2 * live, count) * np.arange(_BLOCKS) / _BLOCKS
        early = live**_FRACTIONS
        edges = np.concatenate([crossings, flanks, even, early]).astype(int)
        edges = np.unique(edges.clip(0, count - 1))
        sums = np.add.reduceat(self.series, edges) * self.weight
        return sums, np.add.reduceat(self.slopes(), edges, axis=1).T * self.weight

    def blocks(self, directions: Floats, minor: bool) -> tuple[Floats, Floats]:
        """Sums whose sizes add up to the norm, and their gradients in z; just one if `minor`."""
        if minor:
            gradient = self.slopes() @ np.sign(self.series) * self.weight
            return np.array([self.value]), gradient[None] @ directions
        sums, slopes = self._linear
        return sums, slopes @ directions


@dataclass(frozen=True)
class Metric:
    """A scalar measure of the loop: an optional peak, plus ℓ1 norms, plus a constant."""

    peak: PeakTerm | None = None
    sums: tuple[L1Term, ...] = ()
    offset: float = 0.0

    @cached_property
    def value(self) -> float:
        peak = self.peak.value if self.peak else 0.0
        return peak + sum(term.value for term in self.sums) + self.offset

    def linearised(
        self, z: Affine, directions: Floats, radius: float, floor: float
    ) -> Affine | None:
        """LP rows whose maximum is the metric to first order; None if it stays below `floor`."""
        rows = None
        if self.peak:
            own = -np.inf if self.sums else floor - self.offset
            rows = self.peak.linearised(z, directions, radius, own)
        if self.sums:
            total = self._summed(z, directions, radius)
            rows = total if rows is None else rows + np.ones((len(rows), 1)) @ total
        return rows if rows is None or not self.offset else rows + np.full(len(rows), self.offset)

    def _summed(self, z: Affine, directions: Floats, radius: float) -> Affine:
        least = _MINOR * sum(term.value for term in self.sums)
        parts = (term.blocks(directions, term.value < least) for term in self.sums)
        sums, slopes = map(np.concatenate, zip(*parts, strict=True))
        # A block that cannot change sign within the radius needs no row of its own.
        open_ = np.abs(sums) < radius * np.abs(slopes).sum(axis=1)
        signs = np.sign(sums) * ~open_
        total: Affine = (signs @ slopes)[None] @ z + float(signs @ sums)
        return total + l1(slopes[open_] @ z + sums[open_]) if open_.any() else total
