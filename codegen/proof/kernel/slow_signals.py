"""The gain from a signal whose differences are bounded as well as its size.

With H = n/k, the rest H − H(1) has the factor 1 − q, which turns the signal s into its difference:

    H s = H(1) s + H₁ Δs = H(1) s + H₁(1) Δs + H₂ Δ²s.

Each way of writing it gives a bound from an ℓ1 norm, and the least is taken.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from flint import fmpq

from ....designer.polynomials.poly import DIFFERENCE, Poly
from ....designer.polynomials.rationals import upward
from ....designer.polynomials.response_bounds import Inverse
from .plant_boxes import PlantBox


class SlowGain(NamedTuple):
    """|H s − H(1) s| ≤ `per_size`·sup|s| + `fixed`, for every plant of a box."""

    per_size: fmpq
    fixed: fmpq


def disturbance_gains(
    box: PlantBox, numerators: Sequence[Poly], size: fmpq, change: fmpq | None
) -> list[fmpq]:
    """The gain at each corner from a signal of this size, which may have a limited `change`."""
    gains = [bound.size for bound in box.bounds(numerators)]
    if change is None or not size:
        return gains
    per_size, fixed = slow_gain(box, numerators, size, [change], fmpq())
    gain = max(map(abs, static_gains(box, numerators))) + per_size + fixed / size
    return [upward(gain)] * len(gains) if gain < max(gains) else gains


def static_gains(box: PlantBox, numerators: Sequence[Poly]) -> list[fmpq]:
    """H(1) at each corner. It is monotonic along each side, so these span its values."""
    return [n(1) / loop.k(1) for n, loop in zip(numerators, box.corners, strict=True)]


def _ways(inverse: Inverse, n: Poly, changes: Sequence[fmpq]) -> list[list[fmpq]]:
    """A `SlowGain` of n/k that uses no difference, then one that uses the first, and so on."""
    k, static = inverse.k, fmpq()
    n -= k * (n(1) / k(1))
    found = [[inverse.impulse(n).l1, fmpq()]]
    for change in changes:
        n //= DIFFERENCE
        found.append([fmpq(), static + inverse.impulse(n).l1 * change])
        final = n(1) / k(1)
        static, n = static + abs(final) * change, n - k * final
    return found


def slow_gain(
    box: PlantBox, numerators: Sequence[Poly], size: fmpq, changes: Sequence[fmpq], error: fmpq
) -> SlowGain:
    """The gain that is least for signals of about this `size`.

    The signal starts from 0, and is within `error` of one whose differences are within `changes`.
    """
    n, slopes = box.linearised(numerators)
    inverse = box.squared if slopes else box.inverse
    centre = n * box.inverse.k if slopes else n
    corners = (sum(map(Poly.__mul__, slopes, signs), centre) for signs in box.signs)
    ways = np.array([_ways(inverse, corner, changes) for corner in corners]).max(axis=0)
    for slope in slopes:  # L·E − L(1)E(1) is at most ‖E‖₁ times |L s| + |L(1) s|.
        ways += np.array(_ways(inverse, slope, changes)) * box.remainder
        ways[:, 0] += 2 * abs(slope(1) / inverse.k(1)) * box.remainder
    per_size, fixed = min(ways, key=lambda way: way[0] * size + way[1])
    # The error passes through H − H(1), and the smooth signal may be that much larger than s.
    return SlowGain(upward(per_size), upward(fixed + (ways[0, 0] + per_size) * error))
