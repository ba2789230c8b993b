"""Find the best controller of one order, starting from the best of the order below."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..analysis.limit_measurement import UnstableMemberError
from ..analysis.loop import Loop
from ..analysis.worst_case import folded
from ..errors import UnstableError
from ..methods.structure import Structure
from ..models.controller import Controller
from ..plants.plant import Plant
from ..polynomials.poly import Floats, Poly
from . import initial_guesses
from .exact_check import Verdict, judge, shortfall
from .parameters import Space, encloses_nothing, first_grid, pole_distance
from .requirements import Brief
from .responses import Frame, Point
from .trust_region import Goal, Trial, descend

_NEW_POLES = (1.0, 8.0)  # speeds, over the crossover, of the pole and zero that a new order adds
_SLOWEST = 100  # no pole is pushed to much below the crossover over this
_SLIGHT = 2e-3  # a miss, as a fraction of the limit
_MENDS = 12  # a wide range of dead time can have a new worst plant after each


@dataclass(frozen=True)
class Found:
    verdict: Verdict
    brief: Brief  # with what the search learnt of the plants and limits
    crossover: float
    length: int

    @property
    def controller(self) -> Controller:
        return self.verdict.controller


def better(new: Found | None, old: Found | None) -> Found | None:
    if new is None or old is None:
        return new or old
    return new if new.verdict.rank < old.verdict.rank else old


def _clearly_better(new: Verdict, old: Verdict) -> bool:
    """Whether an unstable controller gains enough to be worth it."""
    if old.missed(defaults=False):
        return new.rank[0] < 0.95 * old.rank[0]
    return not new.missed(defaults=False) and new.rank[1] < old.rank[1] - 0.2


def has_stable_controller(controller: Controller, structure: Structure) -> bool:
    return bool((np.abs((controller.R // structure.model).poles()) < 1).all())


@dataclass(frozen=True)
class Search:
    """One order. With `joint` the response to r is designed along with the feedback."""

    brief: Brief
    structure: Structure
    joint: bool

    def best(self, seeds: list[Found], last: bool) -> Found | None:
        """From the seeds and from fresh starts; an unstable controller only if it is needed."""
        model = self.structure.model
        possible = not any(
            initial_guesses.needs_unstable_controller(p, model) for p in self.brief.plants
        )
        found = self._best(seeds, last, stable=True) if possible else None
        free = self.structure.r_order > model.degree
        if free and (found is None or found.verdict.missed()):
            other = self._best([*seeds, *filter(None, [found])], last, stable=False)
            if other and (found is None or _clearly_better(other.verdict, found.verdict)):
                return other
        return found

    def _best(self, seeds: list[Found], last: bool, stable: bool) -> Found | None:
        frame = self._frame(self.brief, seeds)
        goal = self.brief.goal(self.structure, stable, self.joint)
        simple = self.structure.t_order <= self.structure.model.degree + 1
        speeds = _NEW_POLES[simple:]  # Up to a PID, the scan gives the second start.
        thetas = [theta for seed in seeds for theta in self._lifted(frame.space, seed, speeds)]
        if stable and (simple or all(seed.verdict.missed() for seed in seeds)):
            limits = self.brief.limits
            peaks = limits.sensitivity or math.inf, limits.noise_gain or math.inf
            thetas += initial_guesses.scan(frame, *peaks, count=2 if last or not simple else 1)
        trials = list(self._descents(goal, frame, thetas))
        stuck = not any(trial.feasible for trial in trials) and not stable
        if (stuck or not trials) and (last or self.structure.t_order > self.structure.model.degree):
            fresh = list(self._descents(goal, frame, list(initial_guesses.placed(frame))))
            if not fresh and (theta := initial_guesses.stabilise(frame, stable)) is not None:
                fresh = list(self._descents(goal, frame, [theta]))
            trials += fresh
        for trial in sorted(trials, key=lambda trial: round(trial.merit, 4)):
            try:
                if found := self.finished(trial):
                    return found
            except UnstableMemberError as error:
                if wider := _widened(self.brief, error.plant):
                    return replace(self, brief=wider)._best(seeds, last, stable)
        return None

    def _frame(self, brief: Brief, seeds: list[Found]) -> Frame:
        plants, h = brief.plants, brief.problem.plant.sample_time
        edges = [edge for band in brief.limits.bands for edge in band.radians(h)]
        edges += [
            2 * math.pi * f * (1 + side) for f in self.structure.sinusoids for side in (-1e-3, 1e-3)
        ]
        speeds = [abs(np.log(z)) for plant in plants for z in plant.a.poles() if abs(z - 1) > 1e-9]
        slowest = min([0.01, 1 / max(plant.b.degree for plant in plants), *speeds])
        lowest = min([slowest / 1000, *(seed.crossover / 1000 for seed in seeds)])
        if seeds and not any(seed.verdict.missed() for seed in seeds):
            lowest = min(seed.crossover for seed in seeds) / 1000
        shortest = 1 << (4 * max(plant.b.degree for plant in plants) + 64).bit_length()
        length = max([shortest, *(seed.length for seed in seeds)])
        space = Space(plants, self.structure, self.joint)
        return Frame(space, first_grid(plants, max(lowest, 1e-9), edges), length, decay=0.0)

    def _lifted(self, space: Space, seed: Found, speeds: Sequence[float]) -> Iterator[Floats]:
        """The seed with a cancelling pole and zero, which the descent can then pull apart."""
        old, structure = seed.controller, self.structure
        grows = old.R.degree < structure.r_order and old.T.degree < structure.t_order
        for speed in speeds if grows else [math.inf]:
            factor = Poly([1, -math.exp(-speed * seed.crossover)])
            S = old.S * factor if old.S.degree < structure.s_degree else old.S * factor(1)
            yield space.theta(Controller(old.R * factor, old.T * factor, S))

    def _descents(self, goal: Goal, frame: Frame, thetas: list[Floats]) -> Iterator[Trial]:
        for theta in thetas:
            start = Trial(replace(goal, objectives=(), limits=()), Point(frame, theta)).resolved()
            if encloses_nothing(start.guarded()):
                yield _settled(goal, start.point, tolerance=2e-3)

    def finished(self, trial: Trial, brief: Brief | None = None) -> Found | None:
        """Polish a descent's result, measure it exactly, and mend what the measurement finds.

        A descent cannot leave an unstable loop, so if the first result is unstable on a plant that
        the search did not have, this raises `UnstableMemberError`.
        """
        brief, stable = brief or self.brief, trial.goal.stable_controller
        found = safe = None
        for _ in range(_MENDS):
            if not trial.feasible and not brief.emphasis:
                brief = brief.insisting()
                trial = _settled(
                    brief.goal(self.structure, stable, self.joint), trial.point, tolerance=2e-3
                )
            for tolerance in (5e-4, 2e-4):
                trial = descend(trial.sharpened(), 25, tolerance, radius=0.02)
            point = trial.point
            controller = point.frame.space.controller(point.theta)
            try:
                verdict = judge(brief, controller, self.joint)
            except UnstableMemberError as error:
                if safe is None:
                    raise
                if not (wider := _widened(brief, error.plant)):
                    break
                brief, point = wider, safe
            except UnstableError:
                break
            else:
                learnt = replace(brief, emphasis={})
                found = better(
                    Found(verdict, learnt, initial_guesses.crossover(point), point.frame.length),
                    found,
                )
                if not trial.feasible or not verdict.missed():
                    break
                brief, safe = _mended(brief, verdict), point
            frame = replace(point.frame, space=Space(brief.plants, self.structure, self.joint))
            trial = Trial(brief.goal(self.structure, stable, self.joint), Point(frame, point.theta))
            trial = descend(trial, 60, 5e-4, radius=0.05)
        return found

    def resumed(self, found: Found) -> Found | None:
        """Descend again from a result, under this search's brief."""
        frame = self._frame(self.brief, [found])
        goal = self.brief.goal(
            self.structure, has_stable_controller(found.controller, self.structure), self.joint
        )
        trials = self._descents(goal, frame, [frame.space.theta(found.controller)])
        try:
            return next((self.finished(trial) for trial in trials), None)
        except UnstableMemberError:
            return None

    def prefiltered(self, found: Found) -> tuple[Found, float]:
        """The feedback with its best S, and the move of u that S was allowed."""
        brief, controller = found.brief, found.controller
        for _ in range(4):
            goal, allowed = brief.prefilter_goal(Loop(brief.plants[0], controller))
            frame = replace(self, joint=True)._frame(brief, [found])
            trial = Trial(goal, Point(frame, frame.space.theta(controller)))
            if frame.space.size > frame.space.feedback:
                trial = descend(trial, 60, 1e-4, radius=0.5)
                # Only S is taken over, so that R and T stay exactly as they were judged.
                moved = frame.space.controller(trial.point.theta)
                plain = [
                    self.structure.plain_prefilter(brief.plants[0], c.R, c.T)
                    for c in (moved, controller)
                ]
                controller = Controller(controller.R, controller.T, moved.S - plain[0] + plain[1])
            verdict = judge(brief, controller, with_reference=True)
            pairs = zip(goal.limits, trial.excesses, strict=True)
            met = all(excess < 2e-4 for demand, excess in pairs if demand.weight > 100)
            if not met or len(verdict.missed()) <= len(found.verdict.missed()):
                break
            brief = _mended(brief, verdict)
        return replace(found, verdict=verdict, brief=brief), allowed


def _settled(goal: Goal, point: Point, tolerance: float) -> Trial:
    """Descend, and again with more room if the loop's own time scale has moved meanwhile."""
    previous = math.inf
    for _ in range(8):
        decay = initial_guesses.crossover(point) / _SLOWEST
        nearest = pole_distance(Trial(goal, point).guarded(), point.frame.omega)
        # A slow pole that the plant brings along has to be put up with.
        decay = decay if nearest > 1.2 * decay else nearest / 6
        if decay > previous / 1.5:
            break
        trial = descend(
            Trial(goal, Point(replace(point.frame, decay=decay), point.theta)), 120, tolerance
        )
        point, previous = trial.point, decay
        pairs = zip(goal.limits, trial.excesses, strict=True)
        if not any(demand.name == "decay" and excess > -0.05 for demand, excess in pairs):
            break
    return trial


def _widened(brief: Brief, plant: Plant) -> Brief | None:
    """With a plant on which the loop was unstable; None if that is no news, or there are many."""
    known = any((plant.a, plant.b) == (other.a, other.b) for other in brief.plants)
    if known or len(brief.extra_plants) >= 2 * _MENDS:
        return None
    return replace(brief, extra_plants=(*brief.extra_plants, plant))


def _mended(brief: Brief, verdict: Verdict) -> Brief:
    """Add the plants on which a limit was missed; where it had them, tighten the limit."""
    known = {(plant.a, plant.b) for plant in brief.plants}
    extra, delayed, tightening = {}, brief.delayed_plants, dict(brief.tightening)
    for measurement in verdict.missed():
        plant, name = measurement.plant, measurement.name
        assert plant is not None
        if name == "delay_margin":
            entry = plant, folded(plant, measurement.value)
            new = entry not in delayed
            delayed += (entry,) * new
        elif new := (plant.a, plant.b) not in known:
            extra[plant.a, plant.b] = plant
        # In a range there is always a new plant beside a known one, which would teach little.
        if not new or shortfall(measurement) < _SLIGHT:
            timed = name in ("settling_time", "rejection_time")
            more = 0.003 if timed else min(1.1 * shortfall(measurement), 0.5) + 2e-4
            tightening[name] = tightening.get(name, 0.0) + more
    plants = (*brief.extra_plants, *extra.values())
    return replace(brief, extra_plants=plants, delayed_plants=delayed, tightening=tightening)
