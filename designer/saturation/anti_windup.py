"""Choose the anti-windup W for a loop: it should recover, move fast, and cost few products.

On a stable plant the search stays among the A = R + W that meet the circle criterion. It compares
them on simulated large moves, and refuses those that would let much more noise through.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..analysis.loop import Loop
from ..models.controller import Controller
from ..models.loop_model import LoopModel
from ..plants.plant import Plant
from ..polynomials.delta_basis import combine, delta_basis, expand
from ..polynomials.poly import Floats, Poly, from_poles
from ..polynomials.rationals import binary
from ..polynomials.response_bounds import is_stable
from .back_calculation import back_calculation, observer_poles, sparse_fits, tracking_rate
from .circle_criterion import CircleCriterion
from .large_moves import LargeMoves, is_stable_plant

_MAX_ORDER, _MAX_SIMULATED_ORDER, _MAX_PLANT_ORDER = 24, 8, 40
_PRODUCT = 0.006  # a product in every step is worth this fraction of Σ|r − y|
_TRIED = 40  # candidates in one round of the search
_SAMPLES = 16_000  # of all rounds together


class WindupSearch:
    """The search for one single loop, which must be stable with `controller`."""

    def __init__(self, model: LoopModel, controller: Controller, plants: Sequence[Plant]) -> None:
        order = max(controller.order, 1)
        self._controller, self._basis = controller, delta_basis(order, order)
        self._circle = CircleCriterion(plants, controller, self._basis)
        first = self._row(controller.R + back_calculation(controller, self._basis))
        self._inside = self._circle.inside(first) if all(map(is_stable_plant, plants)) else None
        self._best = self._pulled(first[None])[0]
        gains = (
            *self._circle.noise_gain(np.array([first, self._best])),
            self._circle.loop_noise_gain,
        )
        self._noise_gain, self._moves = 1.5 * max(gains), None
        self.cost, self.missed = 0.0, 0.0  # of the best A, as `LargeMoves.judged` gives them
        if (
            order <= _MAX_SIMULATED_ORDER
            and plants[0].a.degree + plants[0].c.degree - plants[0].c.delay <= _MAX_PLANT_ORDER
        ):
            moves = LargeMoves(model, controller, self._basis)
            self._moves = moves if moves.length else None
        if self._moves:
            self._search(min(max(_SAMPLES // self._moves.length, 2), 2 + order))

    def _row(self, p: Poly) -> Floats:
        return np.array([float(x) for x in expand(p, self._basis)])

    def _pulled(self, rows: Floats) -> Floats:
        return rows if self._inside is None else self._circle.pulled(rows, self._inside)

    def _allowed(self, rows: Floats) -> Floats:
        """Whether each A is stable, and quiet enough. Its roots in z − 1 are those of its row."""
        order = rows.shape[1] - 1
        companions = np.tile(np.eye(order, k=-1), (len(rows), 1, 1))
        companions[:, 0] = -rows[:, 1:]
        gaps = 1 - np.abs(1 + np.linalg.eigvals(companions)).max(axis=1)
        allowed = (gaps > 1e-6) & (self._circle.noise_gain(rows) <= self._noise_gain)
        return allowed if self._inside is None else allowed & self._circle.holds(rows)

    def _judged(self, rows: Floats) -> tuple[Floats, Floats]:
        if self._moves is None:
            return np.zeros(len(rows)), np.zeros(len(rows))
        return self._moves.judged(rows - self._row(self._controller.R))

    def _search(self, rounds: int) -> None:
        """Begin with slower and faster observers, then vary the best so far ever less."""
        controller, random = self._controller, np.random.default_rng(0)
        rates = np.minimum(tracking_rate(controller) * 2.0 ** np.arange(-3, 4.1, 0.5), 1)
        starts = [from_poles(observer_poles(controller.R, rate)) for rate in np.unique(rates)]
        starts += [p / p[0] for p in (controller.S, controller.T) if p[0]]
        rows, leaders = np.array(list(map(self._row, starts))), self._best[None]
        for i in range(rounds):
            shape = 4 * _TRIED, len(self._best)
            parents = np.concatenate([rows, leaders]) if i == 0 else leaders
            one, two, three = (
                parents[random.integers(len(parents), size=shape[0])] for _ in range(3)
            )
            spread = 0.6**i * 10 ** random.uniform(-1, 0, (shape[0], 1))
            varied = one * np.exp(spread * random.normal(size=shape))
            varied += (two - three) * random.uniform(0, 0.7 * bool(i), (shape[0], 1))
            varied[:, 0] = 1
            rows = self._pulled(np.concatenate([rows[: len(rows) * (i == 0)], varied]))
            rows = np.concatenate([leaders, rows[self._allowed(rows)][:_TRIED]])
            costs, missed = self._judged(rows)
            ranks = np.argsort(costs, kind="stable")
            leaders, self._best = rows[ranks[:4]], rows[ranks[0]]
            self.cost, self.missed = costs[ranks[0]], missed[ranks[0]]
            if np.ptp(costs) < _PRODUCT:  # No move depends on W.
                break

    def polynomials(self, bases: Sequence[list[Poly]]) -> list[Poly]:
        """For each basis of the stages, the W that is best once its products are counted."""
        R, best = self._controller.R, combine(map(binary, self._best), self._basis)
        options = [
            (i, W)
            for i, basis in enumerate(bases)
            for W in (
                back_calculation(self._controller, basis),
                *(sparse_fits(R, best, basis) if self._moves else ()),
                best - R,
            )
        ]
        rows = np.array([self._row(R + W) for _, W in options])
        allowed = self._allowed(rows) | [best - R == W for _, W in options]
        options = [option for option, keep in zip(options, allowed, strict=True) if keep]
        costs = self._judged(rows[allowed])[0]
        costs += [_PRODUCT * sum(map(bool, expand(W, bases[i]))) for i, W in options]
        ranked = [options[j] for j in np.argsort(costs.round(3), kind="stable")]
        return [
            next((W for j, W in ranked if j == i and is_stable(R + W)), None)
            or back_calculation(self._controller, basis)
            for i, basis in enumerate(bases)
        ]


def windup_search(model: LoopModel, controller: Controller) -> WindupSearch | None:
    """None for a loop that is not stable, or of too high an order."""
    outputs, inputs = (
        tuple(replace(x, lsb=None) for x in each) for each in (model.outputs, model.inputs)
    )
    return _search(replace(model, outputs=outputs, inputs=inputs), controller)


@lru_cache(maxsize=8)
def _search(model: LoopModel, controller: Controller) -> WindupSearch | None:
    assert isinstance(model.plant, Plant)
    plants = model.uncertainty.members(model.plant, 2, 5)
    if controller.order > _MAX_ORDER or not all(Loop(x, controller).stable for x in plants):
        return None
    return WindupSearch(model, controller, plants)
