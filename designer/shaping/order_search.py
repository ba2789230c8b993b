"""Find the best controller of one order, starting from the best of the order below."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..analysis.frequency_response import first_grid
from ..analysis.limit_measurement import Measurement, UnstableMemberError
from ..analysis.loop import Loop
from ..analysis.worst_case import folded
from ..errors import UnstableError
from ..models.controller import Controller
from ..models.structure import Structure
from ..plants.plant import Plant
from ..polynomials.poly import Floats, Poly
from . import initial_guesses
from .exact_check import Evaluation, evaluate_exactly, shortfall
from .parameters import ControllerSpace, all_poles_inside, pole_distance
from .requirements import DEMANDED_WEIGHT, ON_REFERENCE, Requirements
from .responses import Candidate, SearchGrid
from .trust_region import FEASIBLE, Effort, Goal, Iterate, descend

_NEW_POLES = (1.0, 8.0)  # corner frequencies, in crossovers, of the pole-zero pair that is added
_SLOWEST = 100  # closed-loop poles are kept faster than about crossover/_SLOWEST
_SLIGHT = 2e-3  # a small violation, as a fraction of the limit
_MAX_REPAIRS = 12  # a wide range of dead time can have a new worst plant after each repair
_SAMPLE_LATE, _MOST_TIGHTENING = 0.003, 0.5  # what one repair adds: for a time; at most otherwise
_BELOW_SLOWEST = 1000  # the grid starts this many times below the slowest pole or crossover
# An unstable controller must cut the miss of the user's limits to this fraction, or that of the
# defaults by this amount.
_UNSTABLE_HARD, _UNSTABLE_SOFT = 0.95, 0.2
_DAMPED, _ON_CIRCLE = 0.3, 1e-9  # a resonance has less damping; growth that is mere round-off
_FAR, _HOPELESS = 0.3, 3.0  # wide misses of the user's limits, as sums of the fractions
_CLEAR_MISS = 0.02  # a result that misses a limit by more is not polished

# Every start gets a rough descent, and only the best is polished.
_ROUGH = Effort(steps=120, tolerance=2e-3)
_POLISHES = Effort(25, 5e-4, radius=0.02), Effort(25, 2e-4, radius=0.004)
_REPAIR = Effort(60, 5e-4, radius=0.05)
_PREFILTER = Effort(60, 1e-4, radius=0.5)  # the responses are linear in S, so steps can be long


@dataclass(frozen=True)
class SearchResult:
    """A measured controller, with what a further search needs to start from it."""

    evaluation: Evaluation
    requirements: Requirements  # with the plants and tightenings that the search added
    crossover: float  # rad/sample
    length: int  # samples in a time response

    @property
    def controller(self) -> Controller:
        return self.evaluation.controller


def better(new: SearchResult | None, old: SearchResult | None) -> SearchResult | None:
    if new is None or old is None:
        return new or old
    return new if new.evaluation.rank < old.evaluation.rank else old


def _clearly_better(new: Evaluation, old: Evaluation) -> bool:
    """Whether `new` misses the limits by enough less to justify an unstable controller."""
    if old.missed_limits:
        return new.rank.limits < _UNSTABLE_HARD * old.rank.limits
    return new.rank[:3] < old.rank._replace(defaults=old.rank.defaults - _UNSTABLE_SOFT)[:3]


def _radii(controller: Controller, structure: Structure) -> Floats:
    """The sizes of the controller's poles, apart from those of its internal model."""
    return np.abs((controller.R // structure.model).poles())


def has_stable_controller(controller: Controller, structure: Structure) -> bool:
    """Whether the controller is stable apart from its internal model."""
    return bool((_radii(controller, structure) < 1).all())


def _is_docile(plant: Plant, damping: float = _DAMPED) -> bool:
    """Whether the plant has no unstable pole and no resonance, and so suits a stable controller."""
    rates = np.log(plant.a.poles() + 0j)
    return bool((rates.real <= _ON_CIRCLE - damping * np.abs(rates.imag)).all())


def _held_back(found: SearchResult, structure: Structure) -> bool:
    """Whether a pole of the controller, apart from its model, is near the unit circle."""
    return bool((1 - _radii(found.controller, structure) < 10 * found.crossover / _SLOWEST).any())


@dataclass(frozen=True)
class OrderSearch:
    """The search at one order. With `joint`, the setpoint response is optimised too."""

    requirements: Requirements
    structure: Structure
    joint: bool

    def best(
        self, seeds: list[SearchResult], last: bool, afresh: bool = True
    ) -> SearchResult | None:
        """The best result from `seeds` and from new initial guesses; None if none stabilises.

        Unstable controllers are tried only if stable ones miss a limit. `last` marks the highest
        order, where more initial guesses are tried. Without `afresh`, there are only the seeds.
        """
        model = self.structure.model
        plants = self.requirements.plants
        possible = not any(initial_guesses.needs_unstable_controller(p, model) for p in plants)
        found = self._best(seeds, last, afresh, stable=True) if possible else None
        if self.structure.r_order > model.degree and (not found or self._falls_short(found)):
            # If no pole of the controller was held back, the same seeds would end alike.
            held_back = not found or _held_back(found, self.structure)
            if not held_back and self._needs_few_starts([found] if found else []):
                return found
            seeds = [*seeds * held_back, found] if found else seeds
            other = self._best(seeds, last, afresh, stable=False, beaten=bool(found))
            if other and (found is None or _clearly_better(other.evaluation, found.evaluation)):
                return other
        return found

    def first_speed(self) -> float:
        """The crossover of the best PID-like initial guess; 0 if none is stable."""
        grid = self._grid(self.requirements, [])
        best = self._scanned(grid, 1)
        return initial_guesses.crossover(Candidate(grid, best[0])) if best else 0.0

    @property
    def _has_prefilter(self) -> bool:
        return self.joint and self.structure.dof == 2

    def _falls_short(self, found: SearchResult) -> bool:
        """Whether a miss calls for an unstable controller. One that S alone causes does not."""
        missed_defaults = found.evaluation.missed_defaults and not self._has_prefilter
        return bool(found.evaluation.missed_limits or missed_defaults)

    def _needs_few_starts(self, known: list[SearchResult]) -> bool:
        """Whether further starts would be wasted: the plant is docile, or the limits far off."""
        plants = self.requirements.plants
        hopeless = any(x.evaluation.rank.limits > _HOPELESS for x in known)
        return all(_is_docile(x, 0.0 if hopeless else _DAMPED) for x in plants)

    def _scanned(self, grid: SearchGrid, count: int) -> list[Floats]:
        peaks = self.requirements.limits.sensitivity, self.requirements.limits.noise_gain
        return initial_guesses.scan(grid, peaks[0] or math.inf, peaks[1] or math.inf, count)

    def _best(
        self,
        seeds: list[SearchResult],
        last: bool,
        afresh: bool,
        stable: bool,
        beaten: bool = False,
    ) -> SearchResult | None:
        """With `beaten`, a stable controller that misses a limit is of no interest."""
        simple = self.structure.t_order <= self.structure.model.degree + 1
        few = self._needs_few_starts(seeds)
        # One more order seldom mends a wide miss, so the search aims straight at the least miss.
        far = few and not simple and any(x.evaluation.rank.limits > _FAR for x in seeds)
        search = replace(self, requirements=self.requirements.prioritised()) if far else self
        grid = self._grid(self.requirements, seeds)
        goal = search.requirements.goal(self.structure, stable, self.joint)
        # Up to a PID, the scan gives the second start. On a docile plant, both would end alike.
        docile = all(map(_is_docile, self.requirements.plants))
        speeds = _NEW_POLES[1:] if simple else _NEW_POLES[: 1 if docile else 2]
        thetas = [theta for seed in seeds for theta in self._lifted(grid.space, seed, speeds)]
        iterates = self._descents(goal, grid, thetas)
        doubtful = all(seed.evaluation.missed() for seed in seeds)
        doubtful &= not any(iterate.admissible for iterate in iterates)
        # Above a PID, the scan mostly leads where it has already led at a lower order.
        doubtful &= not (few and iterates and (self._has_prefilter or not simple))
        if afresh and stable and (doubtful or (simple and not self._has_prefilter)):
            scanned = self._scanned(grid, 1 + ((last or not simple) and not self._has_prefilter))
            iterates += self._descents(goal, grid, scanned, iterates)
        stuck = afresh and not stable and not any(iterate.admissible for iterate in iterates)
        has_zero = self.structure.t_order > self.structure.model.degree
        if (stuck or not iterates) and (last or has_zero):
            fresh = self._descents(goal, grid, list(initial_guesses.placed(grid)), iterates)
            if not fresh and (theta := initial_guesses.stabilise(grid, stable)) is not None:
                fresh = self._descents(goal, grid, [theta])
            iterates += fresh
        for iterate in sorted(iterates, key=lambda iterate: round(iterate.merit, 4)):
            if beaten and not iterate.admissible and all_poles_inside(iterate.candidate.circle.F):
                break
            try:
                if found := search.finished(iterate):
                    return found
            except UnstableMemberError as error:
                if wider := _with_plant(self.requirements, error.plant):
                    search = replace(self, requirements=wider)
                    return search._best(seeds, last, afresh, stable, beaten)
        return None

    def _grid(self, requirements: Requirements, seeds: list[SearchResult]) -> SearchGrid:
        plants, h = requirements.plants, requirements.problem.plant.sample_time
        edges = [edge for band in requirements.limits.bands for edge in band.radians(h)]
        edges += [
            2 * math.pi * f * (1 + side) for f in self.structure.sinusoids for side in (-1e-3, 1e-3)
        ]
        speeds = [abs(np.log(z)) for plant in plants for z in plant.a.poles() if abs(z - 1) > 1e-9]
        slowest = min([0.01, 1 / max(plant.b.degree for plant in plants), *speeds])
        crossovers = [seed.crossover for seed in seeds]
        trusted = seeds and not any(seed.evaluation.missed() for seed in seeds)
        lowest = min(crossovers if trusted else [slowest, *crossovers]) / _BELOW_SLOWEST
        space = ControllerSpace(plants, self.structure, self.joint)
        length = max([1 << space.shortest.bit_length(), *(seed.length for seed in seeds)])
        return SearchGrid(space, first_grid(plants, max(lowest, 1e-9), edges), length, decay=0.0)

    def _lifted(
        self, space: ControllerSpace, seed: SearchResult, speeds: Sequence[float]
    ) -> Iterator[Floats]:
        """θ for the seed times a cancelling pole-zero pair, which the descent can separate."""
        old, structure = seed.controller, self.structure
        grows = old.R.degree < structure.r_order and old.T.degree < structure.t_order
        for speed in speeds if grows else [math.inf]:
            factor = Poly([1, -math.exp(-speed * seed.crossover)])
            S = old.S * factor if old.S.degree < structure.s_degree else old.S * factor(1)
            further = [p * factor for p in old.further]
            yield space.theta(Controller(old.R * factor, old.T * factor, S, further))

    def _descents(
        self, goal: Goal, grid: SearchGrid, thetas: list[Floats], known: Sequence[Iterate] = ()
    ) -> list[Iterate]:
        ends: list[Iterate] = []
        only_poles = replace(goal, objectives=(), limits=())
        for theta in thetas:
            start = Iterate(only_poles, Candidate(grid, theta)).resolved()
            if all_poles_inside(start.must_be_stable()):
                ends.append(_converged(goal, start.candidate, [*known, *ends]))
        return ends

    def finished(self, iterate: Iterate) -> SearchResult | None:
        """Refine a descent's result, measure it exactly, and repair any violation that shows.

        Returns the best result measured. A descent needs a stable start, so this raises
        `UnstableMemberError` if the first result is unstable on a plant outside the search's set.
        """
        requirements, stable = self.requirements, iterate.goal.stable_controller
        found = safe = None
        for _ in range(_MAX_REPAIRS):
            if not iterate.admissible and not requirements.priorities:
                requirements = requirements.prioritised()
                goal = requirements.goal(self.structure, stable, self.joint)
                iterate = _converged(goal, iterate.candidate)
            for effort in () if _clearly_misses(iterate) else _POLISHES:
                iterate = descend(iterate.sharpened(), effort, polishing=True)
            candidate = iterate.candidate
            controller = candidate.grid.space.controller(candidate.theta)
            try:
                evaluation = evaluate_exactly(requirements, controller, self.joint)
            except UnstableMemberError as error:
                if safe is None:
                    raise
                if not (wider := _with_plant(requirements, error.plant)):
                    break
                requirements, candidate = wider, safe
            except UnstableError:
                break
            else:
                learnt = replace(requirements, priorities={})
                speed, length = initial_guesses.crossover(candidate), candidate.grid.length
                found = better(SearchResult(evaluation, learnt, speed, length), found)
                surprises = _unforeseen(iterate, evaluation)
                # Where a default is out of reach, only the user's own limits are worth mending.
                own = evaluation.missed_limits
                if not (surprises if iterate.admissible else own and set(own) <= set(surprises)):
                    break
                requirements, safe = _repaired(requirements, surprises), candidate
            space = ControllerSpace(requirements.plants, self.structure, self.joint)
            start = Candidate(replace(candidate.grid, space=space), candidate.theta)
            goal = requirements.goal(self.structure, stable, self.joint)
            iterate = descend(Iterate(goal, start), _REPAIR)
        return found

    def resumed(self, found: SearchResult) -> SearchResult | None:
        """Optimise again from `found`, under this search's requirements."""
        grid = self._grid(self.requirements, [found])
        stable = has_stable_controller(found.controller, self.structure)
        goal = self.requirements.goal(self.structure, stable, self.joint)
        iterates = self._descents(goal, grid, [grid.space.theta(found.controller)])
        try:
            return next((self.finished(iterate) for iterate in iterates), None)
        except UnstableMemberError:
            return None

    def insisting(self, found: SearchResult) -> SearchResult | None:
        """Optimise again from `found`, with the scenarios' demands before the defaults."""
        requirements = replace(found.requirements, insists=True).prioritised()
        return replace(self, requirements=requirements).resumed(found)

    def prefilter(
        self, found: SearchResult, start: Controller, effort: Effort = _PREFILTER
    ) -> tuple[Controller, Iterate, float]:
        """Optimise the S of `start`. Also returns the last iterate and the control peak allowed."""
        requirements = found.requirements
        goal, allowed = requirements.prefilter_goal(Loop(requirements.plants[0], start))
        grid = replace(self, joint=True)._grid(requirements, [found])
        iterate = Iterate(goal, Candidate(grid, grid.space.theta(start)))
        if grid.space.size == grid.space.feedback:
            return start, iterate, allowed
        iterate = descend(iterate, effort)
        # Only S is taken over, so that R and T stay exactly as they were measured.
        moved = grid.space.controller(iterate.candidate.theta)
        old, new = map(grid.space.plain_prefilter, (start, moved))
        return replace(start, S=moved.S - new + old), iterate, allowed

    def prefiltered(self, found: SearchResult) -> tuple[SearchResult, float]:
        """Optimise S with R and T fixed. Returns the result and the control peak allowed."""
        requirements, controller = found.requirements, found.controller
        for _ in range(4):
            latest = replace(found, requirements=requirements)
            controller, iterate, allowed = self.prefilter(latest, controller)
            evaluation = evaluate_exactly(requirements, controller, with_reference=True)
            surprises = [m for m in _unforeseen(iterate, evaluation) if m.name in ON_REFERENCE]
            pairs = zip(iterate.goal.limits, iterate.excesses, strict=True)
            own = ON_REFERENCE - requirements.defaults.keys()
            if not surprises or any(x > FEASIBLE for limit, x in pairs if limit.name in own):
                break
            requirements = _repaired(requirements, surprises)
        return replace(found, evaluation=evaluation, requirements=requirements), allowed


def _converged(goal: Goal, candidate: Candidate, known: Sequence[Iterate] = ()) -> Iterate:
    """Descend, and repeat with a looser `decay` constraint while that binds and can be eased."""
    previous = math.inf
    # A further sensor can reject a load by itself, so the objective would let y's own mode stall.
    sensors = candidate.grid.space.plants[0].sensors
    rounds, slowest = (1, _SLOWEST / 10) if sensors else (8, _SLOWEST)
    for _ in range(rounds):
        decay = initial_guesses.crossover(candidate) / slowest
        nearest = pole_distance(Iterate(goal, candidate).must_be_stable(), candidate.grid.omega)
        # The constraint must admit a slow pole that the loop already has.
        decay = decay if nearest > 1.2 * decay else nearest / 6
        if decay > previous / 1.5:
            break
        start = Candidate(replace(candidate.grid, decay=decay), candidate.theta)
        iterate = descend(Iterate(goal, start), _ROUGH, known)
        if any(iterate is end for end in known):
            break
        candidate, previous = iterate.candidate, decay
        pairs = zip(goal.limits, iterate.excesses, strict=True)
        if not any(criterion.name == "decay" and excess > -0.05 for criterion, excess in pairs):
            break
    return iterate


def _clearly_misses(iterate: Iterate) -> bool:
    """Whether a limit that is never relaxed is so far off that polishing cannot meet it."""
    return any(
        excess > _CLEAR_MISS and limit.weight >= DEMANDED_WEIGHT
        for limit, excess in zip(iterate.goal.limits, iterate.excesses, strict=True)
    )


def _unforeseen(iterate: Iterate, evaluation: Evaluation) -> list[Measurement]:
    """The limits that are missed when measured exactly, although the search had met them."""
    pairs = zip(iterate.goal.limits, iterate.excesses, strict=True)
    known = {limit.name for limit, excess in pairs if excess > FEASIBLE}
    return [m for m in evaluation.missed() if m.name not in known]


def _key(plant: Plant) -> tuple[Poly, ...]:
    return plant.a, *plant.numerators


def _with_plant(requirements: Requirements, plant: Plant) -> Requirements | None:
    """The requirements with `plant` added; None if it is already there or there are too many."""
    known = _key(plant) in map(_key, requirements.plants)
    if known or len(requirements.extra_plants) >= 2 * _MAX_REPAIRS:
        return None
    return replace(requirements, extra_plants=(*requirements.extra_plants, plant))


def _repaired(requirements: Requirements, missed: list[Measurement]) -> Requirements:
    """Add each plant that missed a limit; tighten the limit if it was known or barely missed."""
    known = set(map(_key, requirements.plants))
    extra, delayed, tightening = {}, requirements.delayed_plants, dict(requirements.tightening)
    for measurement in missed:
        plant, name = measurement.plant, measurement.name
        assert plant is not None
        if name == "delay_margin":
            entry = plant, folded(plant, measurement.value)
            new = entry not in delayed
            delayed += (entry,) * new
        elif new := _key(plant) not in known:
            extra[_key(plant)] = plant
        # A continuous range always has a slightly worse plant, so adding plants may never end.
        if not new or shortfall(measurement) < _SLIGHT:
            timed = name in ("settling_time", "rejection_time")
            more = min(1.1 * shortfall(measurement), _MOST_TIGHTENING) + FEASIBLE
            tightening[name] = tightening.get(name, 0.0) + (_SAMPLE_LATE if timed else more)
    plants = (*requirements.extra_plants, *extra.values())
    return replace(requirements, extra_plants=plants, delayed_plants=delayed, tightening=tightening)
