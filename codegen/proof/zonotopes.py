"""Enclose a zonotope, the set of Σ ξ_j g_j with each |ξ_j| ≤ 1, in one with fewer generators g_j.

A dropped generator is written as multiples α of two kept ones, plus a rest. Each of those grows by
|α|, and all the rests go into one box. That is an enclosure for any choice of the kept generators,
of α and of the box's axes, so none of those choices needs to be accurate. They are made by the
effect that a state will have on the outputs, which keeps fast modes from leaking into slow ones.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...designer.polynomials.poly import Floats

CENTRE, GAIN, DELAY, FIRST = range(4)  # columns; the symbols from `FIRST` on may be merged


class Forms(NamedTuple):
    """For each of several zonotopes, rows of centre + Σ coefficient·symbol, to within `error`."""

    values: Floats  # with the axes (zonotope, row, column)
    error: Floats

    @property
    def sizes(self) -> Floats:
        return np.asarray(np.abs(self.values).sum(axis=2) + self.error)

    @property
    def ends(self) -> Floats:
        """The least and the greatest value of each row."""
        centre, spread = self.values[..., CENTRE], np.abs(self.values[..., 1:]).sum(axis=2)
        radius = spread + self.error + (self.values.shape[2] + 4) * 2.0**-52 * self.sizes
        return np.array([centre - radius, centre + radius])

    def times(self, matrices: Floats) -> Forms:
        error = 1.001 * self.error + (self.values.shape[1] + 2) * 2.0**-52 * self.sizes
        return Forms(matrices @ self.values, (np.abs(matrices) @ error[..., None])[..., 0])

    def plus(self, other: Forms, shared: int | None = None) -> Forms:
        """The sum, where both have the same first `shared` columns; by default, all."""
        first, second = self.values, other.values
        shared = shared or min(first.shape[2], second.shape[2])
        parts = (
            first[..., :shared] + second[..., :shared],
            first[..., shared:],
            second[..., shared:],
        )
        error = 1.001 * (self.error + other.error) + 2.0**-52 * (self.sizes + other.sizes)
        return Forms(np.concatenate(parts, axis=2), error)

    def minus(self, other: Forms) -> Forms:
        return self.plus(Forms(-other.values, other.error))


def gramian(transition: Floats, output: Floats) -> Floats:
    """Q, for which xᵀQx is the energy of the output from the state x. Both have a leading axis."""
    total = output.mT @ output
    for _ in range(24):
        total = total + transition.mT @ total @ transition
        transition = transition @ transition
        if not 1e-6 < np.abs(transition).max() < 1e30:
            break
    return np.asarray(np.nan_to_num(total))


def _fitted(targets: Floats, units: Floats) -> list[tuple[NDArray[np.intp], Floats]]:
    """For each unit vector of `targets`, two of `units` and the multiples that sum to about it.

    The first is the nearest. The second makes the multiples and the rest smallest together.
    """
    each, rows = np.arange(len(units))[:, None], np.arange(targets.shape[1])
    rough = units.astype(np.float32)
    along = targets.astype(np.float32) @ rough.mT
    first = np.abs(along).argmax(axis=2)
    own, second, rest = _pair(
        along[each, rows, first][..., None], along, (rough @ rough.mT)[each, first]
    )
    other = (np.abs(own) + np.abs(second) + 2 * np.sqrt(np.abs(rest))).argmin(axis=2)
    a, b = units[each, first], units[each, other]
    own, second, _ = _pair(
        *(np.einsum("zgc,zgc->zg", x, y) for x, y in ((targets, a), (targets, b), (a, b)))
    )
    return [(first, own), (other, second)]


def _pair(first: Any, other: Any, between: Any) -> tuple[Floats, Floats, Floats]:
    """The least-squares multiples of two unit vectors and the squared rest, from three cosines."""
    across = other - first * between
    second = across / (1.000002 - between * between)
    return first - second * between, second, 1 - first * first - across * second


class Merger:
    """Merges the generators of several zonotopes, measuring lengths by a matrix Q for each."""

    def __init__(self, metric: Floats) -> None:
        sizes = np.sqrt(np.abs(np.diagonal(metric, axis1=1, axis2=2)))
        sizes = np.where(sizes > 1e-100, sizes, sizes.max(axis=1, keepdims=True) + 1e-100)[
            :, :, None
        ]
        values, vectors = np.linalg.eigh(metric / sizes / sizes.mT)
        roots = np.sqrt(np.abs(values) + 1e-8)[:, None]
        self.into, self.back = sizes * vectors * roots, vectors / sizes / roots

    def reduced(self, generators: Floats, keep: int) -> tuple[Floats, Floats]:
        """`keep` generators and a box's, and the radii of a further box that covers round-off.

        `generators` has the axes (zonotope, coordinate, generator).
        """
        (count, size, total), rows = generators.shape, np.ascontiguousarray(generators.mT)
        measured = rows @ self.into
        lengths = np.sqrt(np.einsum("zgc,zgc->zg", measured, measured)) + 1e-200
        each, order = np.arange(count)[:, None], np.argsort(-lengths, axis=1, kind="stable")
        # A generator is worth its distance from the line of the nearest longer one.
        units = (measured[each, order] / lengths[each, order, None]).astype(np.float32)
        cosines = np.abs(units @ units.mT).max(
            axis=2, where=np.tri(total, k=-1, dtype=bool), initial=0
        )
        worth = lengths[each, order] * np.sqrt(np.abs(1 - cosines**2) + 1e-6)
        order = order[each, np.argsort(-worth, axis=1, kind="stable")]
        kept, dropped = order[:, :keep], order[:, keep:]
        units = measured[each, kept] / lengths[each, kept, None]
        rests, growth = rows[each, dropped], np.zeros(count * keep)
        for partner, part in _fitted(measured[each, dropped] / lengths[each, dropped, None], units):
            alpha = part * lengths[each, dropped] / lengths[each, kept[each, partner]]
            rests -= alpha[..., None] * rows[each, kept[each, partner]]
            growth += np.bincount(
                (partner + keep * each).ravel(), np.abs(alpha).ravel(), len(growth)
            )
        grown = rows[each, kept].mT * (1 + growth.reshape(count, 1, keep))
        measured = rests @ self.into
        axes = np.linalg.eigh(measured.mT @ measured)[1]
        parts, edges = measured @ axes, self.back @ axes
        box = edges * np.abs(parts).sum(axis=1)[:, None]
        new = np.concatenate([grown, box], axis=2)
        # What the box misses is measured. No sum above has more than `total` + `size` terms.
        missed = np.abs(rests - parts @ edges.mT).sum(axis=1)
        sums = np.abs(new).sum(axis=2) + np.abs(generators).sum(axis=2)
        return new, 2 * missed + (total + size + 8) * 2.0**-51 * sums
