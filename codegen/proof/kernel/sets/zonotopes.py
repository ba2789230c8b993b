"""Zonotopes: the sets of centre + Σ ξ_j g_j with each |ξ_j| ≤ 1, for generators g_j.

To merge generators, a dropped one is written as multiples α of two kept ones, plus a rest. Each of
those grows by |α|, and all the rests go into one box. That is an enclosure for any choice of the
kept generators, of α and of the box's axes, so none of those choices needs to be accurate. They are
made by the effect that a state will have on the outputs, which keeps fast modes from leaking into
slow ones.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .....designer.polynomials.poly import Floats
from ..envelopes.clamped_loop import LostError
from .interval_matrices import UPWARD, IntervalMatrix, product, product_roundoff

_ROUNDS, _KEPT = 4, 32  # of a merge, and the generators that others are fitted to in each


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


def peak_metric(transition: Floats, output: Floats) -> Floats:
    """A Q for which xᵀQx is roughly the squared peak of the output from the state x.

    It is the sum of the mean squares over the first 1, 2, 4, … samples.
    """
    total = energy = output.T @ output
    for level in range(1, 25):
        energy = energy + transition.T @ energy @ transition
        total, transition = total + energy / 2**level, transition @ transition
        if not 1e-3 < np.abs(transition).max() < 1e30:
            break
    return np.asarray(np.nan_to_num(total))


def _pair(first: Any, other: Any, between: Any) -> tuple[Floats, Floats, Floats]:
    """The least-squares multiples of two unit vectors and the squared rest, from three cosines."""
    across = other - first * between
    second = across / (1.000002 - between * between)
    return first - second * between, second, 1 - first * first - across * second


def _fitted(targets: Floats, units: Floats) -> tuple[list[tuple[NDArray[np.intp], Floats]], Floats]:
    """For each unit vector of `targets`, two of `units` with their multiples, and the rest.

    The first is the nearest. The second makes the multiples and the rest smallest together.
    """
    rough, rows = units.astype(np.float32), np.arange(len(targets))
    along = targets.astype(np.float32) @ rough.T
    first = np.abs(along).argmax(axis=1)
    own, second, rest = _pair(along[rows, first][:, None], along, (rough @ rough.T)[first])
    other = (np.abs(own) + np.abs(second) + 2 * np.sqrt(np.abs(rest))).argmin(axis=1)
    a, b = units[first], units[other]
    own, second, rest = _pair(*(np.vecdot(x, y) for x, y in ((targets, a), (targets, b), (a, b))))
    return [(first, own), (other, second)], np.sqrt(np.abs(rest))


def _cheapest(costs: Floats, budget: float) -> NDArray[np.bool_]:
    """As many as the budget pays for."""
    order, chosen = np.argsort(costs, kind="stable"), np.zeros(len(costs), bool)
    chosen[order[np.cumsum(costs[order]) <= budget]] = True
    return chosen


def _worth_keeping(units: Floats, lengths: Floats, keep: int) -> NDArray[np.intp]:
    """A generator is worth its distance from the line of the nearest longer one."""
    candidates, weights = np.arange(len(lengths)), lengths
    if len(lengths) > 6 * keep:  # Neighbours are alike, so one of a run stands for the others.
        step = lengths.sum() / (4 * keep)
        candidates = np.flatnonzero(np.diff(np.cumsum(lengths) // step, prepend=0))
        weights = np.maximum(lengths, step)
    order = candidates[np.argsort(-lengths[candidates], kind="stable")]
    rough = units[order].astype(np.float32)
    cosines = np.abs(np.tril(rough @ rough.T, -1)).max(axis=1)
    worth = weights[order] * np.sqrt(np.abs(1 - cosines**2) + 1e-6)
    return order[np.argsort(-worth, kind="stable")[:keep]]


class Merger:
    """Merges generators, whose lengths it measures by a matrix Q.

    `into` gives coordinates in which Q is about the identity, and `back` about undoes it.
    """

    def __init__(self, metric: Floats) -> None:
        sizes = np.sqrt(np.abs(np.diag(metric)))
        sizes = np.where(sizes > 1e-100, sizes, sizes.max() + 1e-100)[:, None]
        values, vectors = np.linalg.eigh(metric / sizes / sizes.T)
        roots = np.sqrt(np.abs(values) + 1e-8)
        self.into, self.back = (sizes * vectors * roots).T, vectors / sizes / roots

    def along(self, columns: Floats) -> tuple[IntervalMatrix, IntervalMatrix, float]:
        """`into` and `back`, turned to the main axes of these columns, and their mismatch m.

        Each x is `back`·z for a z within m‖`into`·x‖∞ of `into`·x.
        """
        measured = self.into @ columns
        axes = np.linalg.eigh(np.nan_to_num(measured @ measured.T))[1]
        into, back, identity = (
            IntervalMatrix.constant(x, 1)
            for x in (axes.T @ self.into, self.back @ axes, np.eye(len(axes)))
        )
        residual = (identity - into @ back).size[0].sum(axis=1).max()
        if not residual < 0.25:
            raise LostError("the loop's equations are too badly conditioned")
        return into, back, 2 * residual

    def merged(self, zonotope: Zonotope, tolerance: float, most: int) -> Zonotope:
        """An enclosure whose generators are all in the first term, and are fewer.

        Each product of a parameter and a symbol becomes a symbol, and so does each error. The sum
        of their lengths grows by about `tolerance`, or more if that would leave more than `most`.
        """
        values, error = zonotope
        rows = np.concatenate([*values[..., 1:].mT, np.diag(error)])
        if not np.abs(rows).max() < 1e100:
            raise LostError("the bounds grow without limit")
        rows, error = rows[rows.any(axis=1)], 0 * error
        if len(rows) > len(error):
            rows, error = self._reduced(rows, tolerance, most)
        found = np.zeros((*values.shape[:2], 1 + len(rows)))
        found[..., 0], found[0, :, 1:] = values[..., 0], rows.T
        return Zonotope(found, error)

    def _reduced(self, rows: Floats, tolerance: float, most: int) -> tuple[Floats, Floats]:
        """Fewer generators, as rows, and the radii of a further box that covers round-off."""
        measured = rows @ self.into.T
        lengths = np.sqrt(np.vecdot(measured, measured)) + 1e-200
        units, boxing = measured / lengths[:, None], len(self.into) ** 0.4
        budget, rests, growth = tolerance * lengths.sum(), rows.copy(), np.zeros(len(rows))
        pool = np.flatnonzero(~_cheapest(boxing * lengths, budget / 4))
        for _ in range(_ROUNDS):
            if len(pool) < 2:
                break
            kept = pool[_worth_keeping(units[pool], lengths[pool], min(_KEPT, len(pool) // 2))]
            growth[kept], pool, budget = 1, np.setdiff1d(pool, kept, True), budget / 2
            pairs, rest = _fitted(units[pool], units[kept])
            losses = np.abs(pairs[0][1]) + np.abs(pairs[1][1]) - 1 + boxing * rest
            fits = _cheapest(np.abs(losses) * lengths[pool], budget)
            gone, pool = pool[fits], pool[~fits]
            for partner, part in ((kept[x[fits]], y[fits]) for x, y in pairs):
                alpha = part * lengths[gone] / lengths[partner]
                rests[gone] -= alpha[:, None] * rows[partner]
                growth += np.bincount(partner, np.abs(alpha), len(rows))
            if len(gone) < len(pool) // 4:
                break
        growth[pool[np.argsort(-lengths[pool], kind="stable")[:most]]] = 1
        kept = np.flatnonzero(growth)
        rests[kept] = 0
        measured = rests @ self.into.T
        axes = np.linalg.eigh(measured.T @ measured)[1]
        parts, edges = measured @ axes, (self.back @ axes).T
        extents = np.abs(parts).sum(axis=0)
        wide = extents > 1e-12 * lengths.sum()
        new = np.concatenate([rows[kept] * growth[kept, None], (edges * extents[:, None])[wide]])
        # What the box misses is measured. No sum above has more terms than `rows` has of either.
        missed = np.abs(rests - parts[:, wide] @ edges[wide]).sum(axis=0)
        sums = np.abs(new).sum(axis=0) + np.abs(rows).sum(axis=0)
        return new, 2 * missed + (sum(rows.shape) + 8) * 2.0**-51 * sums
