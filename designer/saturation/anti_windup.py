"""Choose the anti-windup W for a loop: it should recover, move fast, and cost few products.

On a stable plant the search stays among the A = R + W that meet the circle criterion. It compares
them on simulated large moves, and refuses those that would let much more noise through.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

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
from .circle_criterion import CircleCriterion, Mask
from .large_moves import Judgement, LargeMoves, is_stable_plant

_MAX_ORDER, _MAX_SIMULATED_ORDER, _MAX_PLANT_ORDER = 24, 8, 40
_PRODUCT = 0.006  # a product in every step is worth this fraction of Σ|r − y|
_TRIED = 40  # candidates in one round of the search
_SAMPLES = 16_000  # of all rounds together
_LAST_SPREAD = 0.05  # the random changes shrink from 1 to this over the rounds
_PROGRESS, _STRIDE = 2e-3, 5  # a round that lowers the cost by less counts as this many rounds
_SLOWER, _NOISIER = 0.6, 1.5  # the most that an A may lose against back-calculation, as factors


class Prefilters(NamedTuple):
    """Changes of S that the search may try: sums of `directions`, which are alike in size."""

    directions: list[Poly]
    starts: Floats  # rows of weights for them
    allowed: Callable[[Floats], Mask]  # which rows keep the limits on the linear loop


class TunedWindup(NamedTuple):
    missed: float  # as `LargeMoves.judged` gives it
    controller: Controller
    observer: Poly  # A
    late: bool  # whether a settling time is among what is missed


class WindupSearch:
    """The search for a single loop. A candidate is a row: A's coefficients, then S's change."""

    def __init__(self, model: LoopModel, controller: Controller, plants: Sequence[Plant]) -> None:
        order = max(controller.order, 1)
        self._controller, self._basis = controller, delta_basis(order, order)
        self._circle = CircleCriterion(plants, controller, self._basis)
        first = self._row(controller.R + back_calculation(controller, self._basis))
        self._inside = self._circle.inside(first) if all(map(is_stable_plant, plants)) else None
        self._first = self._pulled(first[None])[0]
        gains = self._circle.noise_gain(np.array([first, self._first]))
        self._gap = max(_SLOWER * self._gaps(np.array([first, self._first])).min(), 1e-7)
        self._noise_gain = _NOISIER * max(*gains, self._circle.loop_noise_gain)
        self.moves = None
        if order <= _MAX_SIMULATED_ORDER and plants[0].a.degree <= _MAX_PLANT_ORDER:
            W = self._first - self._row(controller.R)
            moves = LargeMoves(model, controller, self._basis, W)
            self.moves = moves if moves.length else None

    @classmethod
    def of(cls, model: LoopModel, controller: Controller) -> WindupSearch | None:
        """None for a loop that is not stable, or of too high an order."""
        assert isinstance(model.plant, Plant)
        plants = model.family.samples(2, 5)
        if controller.order > _MAX_ORDER or not all(Loop(x, controller).stable for x in plants):
            return None
        return cls(model, controller, plants)

    def _row(self, p: Poly) -> Floats:
        return np.array([float(x) for x in expand(p, self._basis)])

    def _pulled(self, rows: Floats) -> Floats:
        return rows if self._inside is None else self._circle.pulled(rows, self._inside)

    @staticmethod
    def _gaps(rows: Floats) -> Floats:
        """How far inside the unit circle each A has its poles: its row's roots, plus 1."""
        order = rows.shape[1] - 1
        companions = np.tile(np.eye(order, k=-1), (len(rows), 1, 1))
        companions[:, 0] = -rows[:, 1:]
        return np.asarray(1 - np.abs(1 + np.linalg.eigvals(companions)).max(axis=1))

    def _allowed(self, rows: Floats) -> Mask:
        """Whether each A is fast enough and quiet enough."""
        quiet = self._circle.noise_gain(rows) <= self._noise_gain
        allowed: Mask = quiet & (self._gaps(rows) > self._gap)
        return allowed if self._inside is None else allowed & self._circle.holds(rows)

    def _judged(self, rows: Floats, directions: Sequence[Poly] = ()) -> Judgement:
        if self.moves is None:
            return Judgement(*np.zeros((3, len(rows))))
        A, weights = np.split(rows, [len(self._basis)], axis=1)
        changes = weights @ np.reshape(list(map(self._row, directions)), (-1, len(self._basis)))
        return self.moves.judged(A - self._row(self._controller.R), changes)

    def tuned(self, prefilters: Prefilters | None = None, start: Poly | None = None) -> TunedWindup:
        """Begin with slower and faster observers, then vary the best so far ever less."""
        controller, random, count = self._controller, np.random.default_rng(0), len(self._basis)
        fixed = Prefilters([], np.zeros((1, 0)), lambda x: np.ones(len(x), bool))
        directions, starts, keeps_limits = prefilters or fixed
        rates = np.minimum(tracking_rate(controller) * 2.0 ** np.arange(-3, 4.1, 0.5), 1)
        observers = [from_poles(observer_poles(controller.R, rate)) for rate in np.unique(rates)]
        observers += [p / p[0] for p in (controller.S, controller.T) if p[0]]
        first = self._first if start is None else self._row(start)
        seeds = np.array([[*a, *x] for a in (first, *map(self._row, observers)) for x in starts])
        leaders, missed, late = np.append(first, 0 * starts[0])[None], 0.0, False
        most = 5 * seeds.shape[1] if prefilters else count + 1
        rounds = min(max(_SAMPLES // self.moves.length, 1), most) if self.moves else 0
        i, best = 0, np.inf
        while i < rounds:
            parents, shape = leaders if i else seeds, (6 * _TRIED, seeds.shape[1])
            one, two, three = (parents[random.integers(len(parents), size=shape[0])] for _ in "123")
            sizes = _LAST_SPREAD ** (i / rounds) * 10 ** random.uniform(-1, 0, (shape[0], 1))
            noise = sizes * random.normal(size=shape)
            rows = np.hstack([one[:, :count] * np.exp(noise[:, :count]), (one + noise)[:, count:]])
            rows += (two - three) * random.uniform(0, 1.0 * bool(i), (shape[0], 1))
            rows = np.concatenate([seeds[: len(seeds) * (not i)], rows])
            rows[:, 0] = 1
            rows[:, :count] = self._pulled(rows[:, :count])
            rows = rows[self._allowed(rows[:, :count]) & keeps_limits(rows[:, count:])]
            rows = np.concatenate([leaders, rows[: _TRIED * (1 + bool(prefilters))]])
            costs, misses, lateness = self._judged(rows, directions)
            ranks = np.argsort(costs, kind="stable")
            leaders, missed = rows[ranks[: max(4, shape[1])]], misses[ranks[0]]
            late = bool(lateness[ranks[0]] > 0)
            if np.ptp(costs) < _PRODUCT:  # No move depends on them.
                break
            stride = 1 if best - costs.min() > _PROGRESS else _STRIDE
            i, best = i + stride, costs.min()
        A, weights = (map(binary, part) for part in np.split(leaders[0], [count]))
        S = controller.S + combine(weights, directions)
        return TunedWindup(missed, replace(controller, S=S), combine(A, self._basis), late)

    @property
    def is_brief(self) -> bool:
        """Whether the moves are short enough for a search of more than one round."""
        return bool(self.moves and 2 * self.moves.length <= _SAMPLES)

    def is_fast(self, observer: Poly) -> bool:
        return not self.moves or self.moves.is_fast(self._row(observer - self._controller.R))

    def polynomials(self, best: Poly, bases: Sequence[list[Poly]]) -> list[Poly]:
        """For each basis of the stages, a W near `best` − R that is worth its products."""
        R = self._controller.R
        options = [
            (i, W)
            for i, basis in enumerate(bases)
            for W in (
                back_calculation(self._controller, basis),
                *(sparse_fits(R, best, basis) if self.moves else ()),
                best - R,
            )
        ]
        rows = np.array([self._row(R + W) for _, W in options])
        allowed = self._allowed(rows) | [best - R == W for _, W in options]
        options = [option for option, keep in zip(options, allowed, strict=True) if keep]
        costs, missed, _ = self._judged(rows[allowed])
        costs += missed > missed.min()  # No product is saved at the cost of a requirement.
        costs += [_PRODUCT * sum(map(bool, expand(W, bases[i]))) for i, W in options]
        ranked = [options[j] for j in np.argsort(costs.round(3), kind="stable")]

        def first_stable(form: int) -> Poly:
            stable = (W for i, W in ranked if i == form and is_stable(R + W))
            return next(stable, back_calculation(self._controller, bases[form]))

        return list(map(first_stable, range(len(bases))))


def windups(
    model: LoopModel, controller: Controller, observer: Poly | None, forms: Sequence[int]
) -> list[Poly] | None:
    """W for each number of accumulating stages, near `observer` − R if the design has chosen one.

    None where `WindupSearch.of` gives none.
    """
    # The choice does not depend on the signals' counts and labels.
    blank: dict[str, Any] = {"lsb": None, "offset": 0.0, "unit": ""}
    y, u = replace(model.outputs[0], **blank), replace(model.inputs[0], **blank, safe=None)
    further = tuple(replace(each, **blank) for each in model.further)
    plain = replace(model, outputs=(y,), inputs=(u,), further=further)
    return _windups(plain, controller, observer, tuple(forms))


@lru_cache(maxsize=16)
def _windups(
    model: LoopModel, controller: Controller, observer: Poly | None, forms: tuple[int, ...]
) -> list[Poly] | None:
    if (search := WindupSearch.of(model, controller)) is None:
        return None
    bases = [delta_basis(max(controller.order, 1), count) for count in forms]
    return search.polynomials(observer or search.tuned().observer, bases)
