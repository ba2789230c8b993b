"""Zonotopes: the sets of centre + Σ ξ_j g_j with each |ξ_j| ≤ 1, for generators g_j.

To merge generators, a dropped one is written as multiples α of two kept ones, plus a rest. Each of
those grows by |α|, and all the rests go into one box. That is an enclosure for any choice of the
kept generators, of α and of the box's axes, so none of those choices needs to be accurate.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .....designer.polynomials.poly import Floats
from .interval_matrices import UPWARD, IntervalMatrix, product, product_roundoff
from .tubes import LostError


class Zonotope(NamedTuple):
    """Z₀ + p₁Z₁ + p₂Z₂, to within `error`. The terms share their symbols ξ, and each |p| ≤ 1."""

    values: Floats  # with the axes (term, coordinate, column); column 0 is the centre
    error: Floats

    @classmethod
    def zero(cls, terms: int, size: int) -> Zonotope:
        return cls(np.zeros((terms, size, 1)), np.zeros(size))

    def without_error(self) -> Zonotope:
        """With generators for it."""
        box = np.zeros((*self.values.shape[:2], len(self.error)))
        box[0] = np.diag(self.error)
        return Zonotope(np.concatenate([self.values, box], axis=2), 0 * self.error)

    @property
    def sizes(self) -> Floats:
        return np.asarray(np.abs(self.values).sum(axis=(0, 2)))

    def times(self, matrix: IntervalMatrix) -> Zonotope:
        slack = matrix.radius + product_roundoff(len(self.error)) * np.abs(matrix.mid)
        error = slack.sum(axis=0) @ self.sizes + matrix.size.sum(axis=0) @ self.error
        return Zonotope(product(matrix.mid, self.values), error * UPWARD + 1e-140)

    def plus(self, other: Zonotope) -> Zonotope:
        """The sum, where they share no symbol."""
        values = np.concatenate([self.values, other.values[..., 1:]], axis=2)
        values[..., 0] += other.values[..., 0]
        error = self.error + other.error + 2.0**-52 * np.abs(values[..., 0]).sum(axis=0)
        return Zonotope(values, error * UPWARD)

    def merged(self, choose: Callable[[Floats], Reduction]) -> Zonotope:
        """An enclosure whose generators are all in the first term, and are fewer.

        Each product of a parameter and a symbol becomes a symbol, and so does each error. `choose`
        gets those generators as rows.
        """
        values, error = self
        rows = np.concatenate([*values[..., 1:].mT, np.diag(error)])
        if not np.abs(rows).max() < 1e100:
            raise LostError("the bounds grow without limit")
        rows, error = rows[rows.any(axis=1)], 0 * error
        if len(rows) > len(error):
            rows.flags.writeable = False
            rows, error = _reduced(rows, choose(rows))
        found = np.zeros((*values.shape[:2], 1 + len(rows)))
        found[..., 0], found[0, :, 1:] = values[..., 0], rows.T
        return Zonotope(found, error)


class Reduction(NamedTuple):
    """How to merge generators, by their numbers."""

    kept: NDArray[np.bool_]
    # For some generators: their numbers, which differ; another one for each; and its multiple.
    fits: list[tuple[NDArray[np.intp], NDArray[np.intp], Floats]]
    box: Callable[[Floats], tuple[Floats, Floats]]  # the rests → their coordinates, and the axes


def _reduced(rows: Floats, how: Reduction) -> tuple[Floats, Floats]:
    """Fewer generators, as rows, and the radii of a further box that covers round-off."""
    growth, rests = how.kept.astype(bool).astype(float), np.where(how.kept[:, None], 0.0, rows)
    for gone, partner, alpha in how.fits:
        rests[gone] -= alpha[:, None] * rows[partner]
        growth += np.bincount(partner, np.abs(alpha), len(rows))
    kept, (parts, edges) = np.flatnonzero(growth), how.box(rests.copy())
    matched = all(len(gone) == len(partner) for gone, partner, _ in how.fits)
    if not (matched and len(growth) == len(parts) == len(rows)):  # numpy would repeat an entry.
        raise LostError("a chosen merge lacks an entry for each generator")
    extents = np.abs(parts).sum(axis=0)
    new = np.concatenate([rows[kept] * growth[kept, None], edges * extents[:, None]])
    # What the box misses is measured. No sum above has more terms than these.
    missed, terms = (
        np.abs(rests - parts @ edges).sum(axis=0),
        len(rows) + len(edges) + len(how.fits),
    )
    sums = np.abs(new).sum(axis=0) + np.abs(rows).sum(axis=0)
    return new, 2 * missed + (terms + 8) * 2.0**-51 * sums
