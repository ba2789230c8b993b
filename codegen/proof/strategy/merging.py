"""Choose how to merge the generators of a zonotope.

A generator is measured by the effect that its state will have on the outputs, which keeps fast
modes from leaking into slow ones.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....designer.polynomials.poly import Floats
from ..kernel.sets.zonotopes import Reduction

_ROUNDS, _KEPT = 4, 32  # of a merge, and the generators that others are fitted to in each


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
    """Measures generators by a matrix Q.

    `into` gives coordinates in which Q is about the identity, and `back` about undoes it.
    """

    def __init__(self, metric: Floats) -> None:
        sizes = np.sqrt(np.abs(np.diag(metric)))
        sizes = np.where(sizes > 1e-100, sizes, sizes.max() + 1e-100)[:, None]
        values, vectors = np.linalg.eigh(metric / sizes / sizes.T)
        roots = np.sqrt(np.abs(values) + 1e-8)
        self.into, self.back = (sizes * vectors * roots).T, vectors / sizes / roots

    def along(self, columns: Floats) -> tuple[Floats, Floats]:
        """`into` and `back`, turned to the main axes of these columns."""
        measured = self.into @ columns
        axes = np.linalg.eigh(np.nan_to_num(measured @ measured.T))[1]
        return axes.T @ self.into, self.back @ axes

    def reduction(self, rows: Floats, tolerance: float, most: int) -> Reduction:
        """Let the sum of the lengths grow by about `tolerance`, or more to keep only `most`."""
        measured = rows @ self.into.T
        lengths = np.sqrt(np.vecdot(measured, measured)) + 1e-200
        units, boxing = measured / lengths[:, None], len(self.into) ** 0.4  # A box's usual excess.
        budget, stays, fitted = tolerance * lengths.sum(), np.zeros(len(rows), bool), []
        pool = np.flatnonzero(~_cheapest(boxing * lengths, budget / 4))
        for _ in range(_ROUNDS):
            if len(pool) < 2:
                break
            kept = pool[_worth_keeping(units[pool], lengths[pool], min(_KEPT, len(pool) // 2))]
            stays[kept], pool, budget = True, np.setdiff1d(pool, kept, True), budget / 2
            pairs, rest = _fitted(units[pool], units[kept])
            losses = np.abs(pairs[0][1]) + np.abs(pairs[1][1]) - 1 + boxing * rest
            fits = _cheapest(np.abs(losses) * lengths[pool], budget)
            gone, pool = pool[fits], pool[~fits]
            for partner, part in ((kept[x[fits]], y[fits]) for x, y in pairs):
                fitted.append((gone, partner, part * lengths[gone] / lengths[partner]))
            if len(gone) < len(pool) // 4:
                break
        stays[pool[np.argsort(-lengths[pool], kind="stable")[:most]]] = True

        def box(rests: Floats) -> tuple[Floats, Floats]:
            measured = rests @ self.into.T
            axes = np.linalg.eigh(measured.T @ measured)[1]
            wide = np.abs(parts := measured @ axes).sum(axis=0) > 1e-12 * lengths.sum()
            return parts[:, wide], (self.back @ axes).T[wide]

        return Reduction(stays, fitted, box)
