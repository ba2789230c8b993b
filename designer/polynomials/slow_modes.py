"""The part of a response that belongs to slow poles, in closed form with a proved error.

For exact poles z, let s = Π(1 − zq). Partial fractions, in ball arithmetic, give

    n/(f·s) = rest/f + Σ c·φ.

Poles that lie close together form a chain, which avoids huge residues of opposite signs. Its modes
are φ₁ = 1/(1 − z₁q) and φ_j = φ_(j−1)·g_j·q/(1 − z_j·q), with g_j ≤ 1 − |z_j|. So they are the
states of x ← A·x with ‖A‖∞ ≤ 1: the largest of them never grows. They are smooth, and are tabulated
at so few samples that the cost does not depend on how slow they are.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from flint import acb, acb_mat, acb_poly, arb, ctx, fmpq, fmpq_poly

from ..errors import UnstableError
from .poly import Complexes, Floats, Poly
from .rationals import binary, magnitude, two_to, upward
from .response import Response, merged_times

Chain = tuple[complex, ...]  # 1 − z for each pole
_BEND = 2.0**-26  # the error between two knots at the start, relative to the mode
_DEAD = 2.0**-36  # a mode is followed until it is this small
_ROUNDOFF = 2.0**-50  # of one complex product or sum, with room
_LEAST_DECAY = 2.0**-40  # Above it, times are exact doubles and the balls of A's powers are tiny.
_MOST_KNOTS = 1 << 20


def _pole(delta: complex) -> acb:
    return 1 - acb(delta)


@lru_cache(maxsize=256)
def _gain(delta: complex) -> float:
    """A lower bound on 1 − |z|."""
    with ctx.workprec(128):
        return float((1 - abs(_pole(delta))).lower()) * (1 - _ROUNDOFF)


def _above(ball: arb | acb) -> float:
    return float(abs(ball).upper()) * (1 + _ROUNDOFF)


class _Table(NamedTuple):
    """A chain's modes, a row each. The errors are those of any one, with lines between knots."""

    times: Floats
    modes: Complexes
    error: float  # in the ℓ1 norm
    sample_error: float


def _stride(chain: Chain, bend: float) -> float:
    """The longest stride at which a line misses a mode by this fraction of the largest.

    That miss is at most stride²/8 times the largest second difference, which is (A − I)²x.
    """
    return math.sqrt(8 * bend) / (min(len(chain), 2) * max(map(abs, chain)))


def _table(chain: Chain, bend: float) -> _Table:
    """In stretches of a few time constants, each of which starts from a ball."""
    count, gains = len(chain), list(map(_gain, chain))
    levels = math.ceil(math.log2(2 / min(gains)))
    times, blocks, error, sample_error, start = [], [], 0.0, 0.0, 0
    with ctx.workprec(256):
        A, x = acb_mat(count, count), acb_mat([[int(j == 0)] for j in range(count)])
        for j, delta in enumerate(chain):
            A[j, j] = _pole(delta)
            if j:
                A[j, j - 1] = gains[j]
        powers = []  # A to each power of two
        for _ in range(levels):
            powers.append(np.array(A.tolist(), complex))
            A *= A
        while (size := max(map(_above, x.entries()))) > _DEAD:
            level = int(math.log2(_stride(chain, bend / size ** (2 / 3))))
            level = min(max(level, 0), levels)
            block = np.array(x.tolist(), complex)
            for power in powers[level:]:
                block = np.hstack([block, power @ block])
            times.append(start + 2.0**level * np.arange(block.shape[1]))
            blocks.append(block)
            miss = (2**level / _stride(chain, 1.0)) ** 2 * bool(level)
            miss = size * (miss + (levels + 4) * (count + 2) * _ROUNDOFF)
            error, sample_error = error + miss * 2**levels, max(sample_error, miss)
            x, start = A * x, start + 2**levels
    # The last line ends at 0. After it, each state's own decay passes on with a gain of at most 1.
    error += size * (2**levels + sum(1 / gain for gain in gains))
    modes = np.hstack([*blocks, np.zeros((count, 1))])
    return _Table(np.concatenate([*times, [start]]), modes, error, sample_error + size)


@lru_cache(maxsize=8)
def _tabulated(chains: tuple[Chain, ...], level: int) -> tuple[Floats | None, Floats, Floats]:
    """Common times; the real and imaginary part of each mode there; each mode's two errors."""
    tables = [_table(chain, _BEND / 16**level) for chain in chains]
    times = merged_times(*(table.times for table in tables))
    modes = [(table.times, mode) for table in tables for mode in table.modes]
    rows = np.zeros((len(modes), 2, len(times)))
    for row, (own, mode) in zip(rows, modes, strict=True):
        for line, part in zip(row, (mode.real, mode.imag), strict=True):
            if part.any():
                line[:] = np.interp(times, own, part)
    # Interpolating and summing err in proportion to the modes, which are at most 1 and 1/g₁ in sum.
    roundoff = (2 * len(modes) + 16) * _ROUNDOFF
    errors = [
        (table.error + 4 * roundoff / _gain(chain[0]), table.sample_error + 2 * roundoff)
        for table, chain in zip(tables, chains, strict=True)
        for _ in chain
    ]
    dense = times[-1] < len(times)
    return None if dense else times, rows.reshape(-1, len(times)), np.array(errors)


def _knots(chain: Chain, bend: float) -> float:
    """About how many its table has."""
    return min(30, 10 / _stride(chain, bend)) / min(map(_gain, chain))


def _midpoints(p: acb_poly, bits: int) -> tuple[Poly, fmpq]:
    """A real polynomial of about `bits` bits, and its ℓ1 distance from any real one in p."""
    parts = [x.real for x in p.coeffs()]
    size = sum(map(abs, parts), arb()).upper()
    if size == 0:
        return Poly(), fmpq()
    unit = two_to(magnitude(size.fmpq()) - bits)
    scale = arb(1 / unit)
    counts = [(x.mid() * scale).mid().fmpq().floor() for x in parts]
    radius = sum((x.rad() for x in parts), arb()).upper().fmpq()
    return Poly(fmpq_poly(counts) * unit), upward(radius + 2 * len(parts) * unit)


def _product(deltas: Sequence[complex]) -> acb_poly:
    return math.prod((acb_poly([1, -_pole(delta)]) for delta in deltas), start=acb_poly([1]))


class SlowModes:
    """Splits fractions over f·s.

    Args:
        chains: the poles of s. One that is not its own mirror image stands for that image too.
        f: the rest of the denominator.
        bits: the precision of the ball arithmetic.
    """

    def __init__(self, chains: Sequence[Chain], f: Poly, bits: int) -> None:
        self.chains, self.f, self.bits = tuple(chains), f, bits

    @classmethod
    def of(cls, chains: Sequence[Chain], k: Poly, bits: int) -> SlowModes:
        """With f such that f·s is near k. Raises `UnstableError` unless s is stable."""
        if not all(_gain(x) > _LEAST_DECAY for chain in chains for x in chain):
            raise UnstableError("a pole lies on or outside the unit circle")
        with ctx.workprec(2 * bits):
            s = _product([x for chain in (*chains, *_images(chains)) for x in chain])
            return cls(chains, _midpoints(acb_poly(k.exact) // s, bits)[0], 2 * bits)

    def squared(self) -> SlowModes:
        return SlowModes([chain * 2 for chain in self.chains], self.f**2, 2 * self.bits)

    @property
    def length(self) -> int:
        """About how many samples the modes last."""
        return math.ceil(28 / min(_gain(x) for chain in self.chains for x in chain))

    @property
    def fastest(self) -> float:
        """The largest decay of a mode in one sample."""
        return max(_gain(x) for chain in self.chains for x in chain)

    def affordable(self, level: int = 0) -> bool:
        return sum(_knots(chain, _BEND / 16**level) for chain in self.chains) < _MOST_KNOTS

    def less_denominator(self, k: Poly) -> acb_poly:
        """k − f·s."""
        with ctx.workprec(self.bits):
            poles = [x for chain in (*self.chains, *_images(self.chains)) for x in chain]
            return acb_poly(k.exact) - acb_poly(self.f.exact) * _product(poles)

    @cached_property
    def _steps(self) -> list[tuple[acb, acb_poly, acb, acb_poly]]:
        """For each mode, from the last: 1/z, its numerator, that at 1/z, and 1 − zq.

        The numerator is over the denominator that is left when its turn comes.
        """
        steps, others = [], acb_poly(self.f.exact)
        for chain in (*self.chains, *_images(self.chains)):
            numerator = others
            for j, delta in enumerate(chain):
                numerator = numerator * acb_poly([0, _gain(delta)]) if j else numerator
                root = 1 / _pole(delta)
                steps.append((root, numerator, numerator(root), _product([delta])))
            others *= _product(chain)
        return steps[::-1]

    def split(self, n: Poly | acb_poly) -> tuple[Poly, fmpq, list[acb]]:
        """The rest, a bound on its ℓ1 error, and each c."""
        with ctx.workprec(self.bits):
            rest, weights = acb_poly(n.exact) if isinstance(n, Poly) else n, []
            for root, numerator, value, factor in self._steps:
                weights.append(rest(root) / value)
                rest = (rest - numerator * weights[-1]) // factor
            if not all(x.is_finite() for x in (*weights, *rest.coeffs())):
                raise ZeroDivisionError("two factors of the denominator share a root")
            return *_midpoints(rest, self.bits // 2), weights[::-1]

    def response(self, weights: Sequence[acb], level: int) -> Response:
        """Σ c·φ. Each `level` has 16 times less error between the knots."""
        times, rows, errors = _tabulated(self.chains, level)
        # The sum is real, so the part of a mirror image is the conjugate of the chain's own.
        factors = np.array([1 + _has_image(chain) for chain in self.chains for _ in chain])
        own = weights[: len(factors)]
        c = np.array(list(map(complex, own))) * factors
        radii = np.array([_above(x.rad()) + 1e-300 for x in own]) * factors
        norms = np.array([(1 / _gain(chain[0]), 1) for chain in self.chains for _ in chain])
        error, sample_error = 1.01 * ((np.abs(c) + radii) @ errors + radii @ norms)
        return Response(
            c.conj().view(float) @ rows, binary(error), fmpq(), times, binary(sample_error)
        )


def _mirrored(chain: Chain) -> Chain:
    return tuple(x.conjugate() for x in chain)


def _has_image(chain: Chain) -> bool:
    return any(chain.count(x) != chain.count(x.conjugate()) for x in chain)


def _images(chains: Sequence[Chain]) -> list[Chain]:
    return [_mirrored(chain) for chain in chains if _has_image(chain)]
