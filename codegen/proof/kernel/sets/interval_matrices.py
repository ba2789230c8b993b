"""Matrices that are known to within a radius, and expanded to first order in a few parameters.

The first axis is the term: M₀, M₁, M₂ stand for M₀ + p₁M₁ + p₂M₂. A product leaves out the
second-order terms, for which the caller must account. Its round-off goes into the radius.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .....designer.polynomials.poly import Floats

UPWARD = 1 + 2.0**-30  # covers the round-off of a sum of 2^22 terms of one sign
_TINY = 1e-140  # Smaller entries become zero, so that no product underflows.


def product(first: Floats, second: Floats) -> Floats:
    """To first order. `first` may have a single term."""
    found: Floats = first[0] @ second
    if len(first) > 1:
        found[1:] += first[1:] @ second[0]
    return found


def product_roundoff(length: int) -> float:
    """The error of `product` for rows of this length, over the product of the absolute values."""
    return (length + 8) * 2.0**-52


@dataclass(frozen=True)
class IntervalMatrix:
    mid: Floats
    radius: Floats

    @classmethod
    def constant(cls, matrix: Floats, terms: int) -> IntervalMatrix:
        mid = np.zeros((terms, *matrix.shape))
        mid[0] = matrix
        return cls(mid, np.zeros(mid.shape))

    @classmethod
    def joined(cls, parts: Sequence[IntervalMatrix], axis: int) -> IntervalMatrix:
        mids, radii = [x.mid for x in parts], [x.radius for x in parts]
        return cls(np.concatenate(mids, axis), np.concatenate(radii, axis))

    @property
    def size(self) -> Floats:
        """Bounds on the sizes of the entries, to within a round-off."""
        return np.abs(self.mid) + self.radius

    def rearranged(self, how: Callable[[Floats], Floats]) -> IntervalMatrix:
        return IntervalMatrix(how(self.mid), how(self.radius))

    def __getitem__(self, index: Any) -> IntervalMatrix:
        return IntervalMatrix(self.mid[index], self.radius[index])

    def __neg__(self) -> IntervalMatrix:
        return IntervalMatrix(-self.mid, self.radius)

    def __add__(self, other: IntervalMatrix) -> IntervalMatrix:
        mid = self.mid + other.mid
        return IntervalMatrix(mid, (self.radius + other.radius + 2.0**-52 * np.abs(mid)) * UPWARD)

    def __sub__(self, other: IntervalMatrix) -> IntervalMatrix:
        return self + -other

    def __matmul__(self, other: IntervalMatrix) -> IntervalMatrix:
        mid, sizes = product(self.mid, other.mid), np.abs(other.mid)
        slack = other.radius + product_roundoff(self.mid.shape[-1]) * sizes
        radius = product(np.abs(self.mid), slack) + product(self.radius, sizes + other.radius)
        mid[np.abs(mid) < _TINY] = 0
        return IntervalMatrix(mid, radius * UPWARD + 2 * _TINY)

    def stacked(self) -> IntervalMatrix:
        """The matrix of one term that does the same to a column's terms, one above the other."""

        def blocks(terms: Floats) -> Floats:
            found = np.kron(np.eye(len(terms)), terms[0])
            found[:, : terms.shape[2]] = terms.reshape(-1, terms.shape[2])
            return found[None]

        return self.rearranged(blocks)
