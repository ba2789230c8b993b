"""The `shaped` method: search each order in turn, add the prefilter, and choose one."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import chain, starmap
from typing import NamedTuple

from ..analysis.loop import Loop
from ..errors import InfeasibleError, InputError
from ..methods.ratio_program import refuse_blocked_model
from ..models.limits import NO_LIMITS, OVERSHOOT
from ..models.problem import Problem
from ..models.structure import Design, Structure
from ..plants.plant import MAX_DELAY_SAMPLES
from ..workers import each
from . import concessions
from .exact_check import Standing, evaluate_exactly
from .large_move_tuning import tuned
from .linearisation import TINY
from .order_search import OrderSearch, SearchResult, better, has_stable_controller
from .refusals import conflict, named_orders, no_start
from .requirements import OBJECTIVES, Requirements, default_limits
from .scenario_limits import Demand, demands

_log = logging.getLogger(__name__)
_ORDER_TOLERANCE = 1.05  # a lower order is preferred if its objective is within this factor
_SOFT_TOLERANCE = 0.05  # or, where defaults are missed, if it adds no more than this to the miss
_NEAR = 1.25  # orders with an objective within this factor are searched ahead, on other cores
_OUTCLASSED = 3.0  # the lowest order is passed over if the next has this many times its bandwidth
_STALL, _MOST_ORDERS = 4, 24  # orders that may gain nothing, and that are searched at all
_MAX_DEAD_TIME = 5_000  # samples; the time and memory of a build grow in proportion
_HURRIES = (1.0, 0.5, 0.25)  # fractions of a settling time left to the linear loop, tried in turn
_WORTH_HURRYING = 0.8  # more hurry must bring the miss below this fraction of the last
_PEAK = "peak-error"
_ON_CIRCLE = 1e-9  # the growth per sample of a pole that counts as on the unit circle
_MAX_GROWTH = 10.0  # of an unstable mode over the delay margin, as a power of e
_MAX_SLOWING = 10.0  # the most that a delay margin above MAX_DELAY_SAMPLES may slow the loop


class _OrderResult(NamedTuple):
    structure: Structure
    found: SearchResult | None  # the best of this order and all below


class _Ranked(NamedTuple):
    design: Design
    missed: float  # by how much its simulated large moves miss what the spec asks
    late: bool  # whether they settle too late, which more hurry in the linear loop might mend
    linear: SearchResult  # before the tuning for large moves


def shaped(
    problem: Problem, structure: Structure, objective: str | None = None, *, up_to: bool = False
) -> Design:
    """Return the best design found that meets `problem.limits` across its uncertainty.

    The result is a local optimum, so `InfeasibleError` does not prove that no controller exists.

    Args:
        problem: the plant, uncertainty, signals and limits.
        structure: the controller's orders and internal model.
        objective: minimised on the nominal plant. "load" is Σ|y| after a unit step in w,
            "persistent" the worst |y| for |w| ≤ 1, and "peak-error" the peak of |r − y| after a
            unit step in r. The default is "load", or "persistent" without an integrator.
        up_to: treat the orders as maxima, and take the lowest within 5 % of the best.
    """
    objective = objective or ("load" if structure.integrators else "persistent")
    if objective not in OBJECTIVES:
        raise InputError(f"must be one of {', '.join(OBJECTIVES)}", "objective")
    if objective == "load" and not structure.integrators:
        raise InputError('"load" is infinite without an integrator; use "persistent"', "objective")
    if (lag := problem.plant.b.delay - 1) > _MAX_DEAD_TIME:
        raise InputError(
            f'is {lag} samples, and the method "shaped" takes up to {_MAX_DEAD_TIME}. Sample more '
            "slowly: a loop gains next to nothing from over 100 samples in its dead time",
            "plant.delay",
        )
    if problem.signals and (problem.limits.tracking_error or math.inf) < problem.step:
        raise InfeasibleError(
            f"limits.tracking_error: is below the step of {problem.step:g}, which is the error in "
            "the first sample under any controller; raise it, or limit steady_error instead"
        )
    requirements = Requirements(problem, objective, default_limits(problem))
    refuse_blocked_model(requirements.plants, structure)
    structure.plain_prefilter(problem.plant, structure.model, structure.model)  # Checks s_order.
    if structure.integrators:
        requirements = concessions.with_room_to_integrate(requirements)
    _refuse_hopeless_margin(requirements, structure)
    requirements = replace(requirements, demands=demands(problem, _HURRIES[0]))
    feedbacks = _feedbacks(requirements, structure)
    best = _best_design(requirements, feedbacks, structure, up_to)
    # What saturation costs in time is not known beforehand, so a miss is tried again in more hurry.
    for hurry in _HURRIES[1:]:
        wanted = demands(problem, hurry)
        if not best.late or _meets(best.linear, wanted):  # Then the search would end where it did.
            break
        requirements = replace(requirements, demands=wanted)
        if structure.dof == 1:
            feedbacks = _feedbacks(requirements, structure)
        try:
            found = _best_design(requirements, feedbacks, structure, up_to, hurried=True)
        except InfeasibleError:
            break
        if found.missed > _WORTH_HURRYING * best.missed:
            break
        best = found
    return best.design


def _meets(found: SearchResult, wanted: Mapping[str, Sequence[Demand]]) -> bool:
    requirements = replace(found.requirements, demands=wanted)
    return not evaluate_exactly(requirements, found.controller, True).missed_demands


def _best_design(
    requirements: Requirements,
    feedbacks: list[_OrderResult],
    structure: Structure,
    up_to: bool,
    hurried: bool = False,
) -> _Ranked:
    """Complete the feedbacks, and choose one. If `hurried`, it must meet the scenarios' demands."""
    if feedbacks[-1].found is None:
        raise InfeasibleError(no_start(requirements, structure))
    given_up = concessions.given_up(feedbacks[-1].found)
    results = [
        _OrderResult(order, found and concessions.asking(found, requirements.demands, given_up))
        for order, found in feedbacks
    ]
    assert results[-1].found is not None
    requirements = results[-1].found.requirements
    if structure.dof == 2 and _is_joint(requirements, structure):
        results = _with_prefilters(results)
    asked, (structure, best) = structure, results[-1]
    assert best is not None
    if hurried and best.evaluation.missed_demands:
        raise InfeasibleError("the scenarios cannot be met in more hurry")
    if up_to:
        structure, best = next(
            (result.structure, result.found)
            for result in results
            if result.found and _nearly_as_good(result.found, best)
        )
    search = OrderSearch(best.requirements, structure, _is_joint(requirements, structure))
    if best.evaluation.missed_defaults:
        best = concessions.with_defaults_relaxed(search, best)
    if best.evaluation.missed_limits:
        raise InfeasibleError(conflict(replace(search, requirements=best.requirements), best))
    ranked = _design(search, best, up_to)
    notes = concessions.scenario_notes(best, given_up)
    late = ranked.late and not notes
    if not up_to and structure != asked:
        notes.append(
            f"the search stopped at {named_orders(structure)}; higher orders gain too little"
        )
    design = replace(ranked.design, notes=(*ranked.design.notes, *notes))
    return ranked._replace(design=design, late=late)


def _refuse_hopeless_margin(requirements: Requirements, structure: Structure) -> None:
    """Refuse a delay margin far out of reach: the slower the loop, the longer each step takes."""
    problem, wanted = requirements.problem, requirements.limits.delay_margin or 0.0
    samples = wanted / problem.plant.sample_time
    radius = max(max(abs(plant.a.poles()), default=0) for plant in requirements.plants)
    growth = math.log(radius or TINY)
    if growth > _ON_CIRCLE and growth * samples > _MAX_GROWTH:
        raise InfeasibleError(
            f"limits.delay_margin: in {wanted:g} s the plant's unstable pole grows by "
            f"e^{growth * samples:.3g} before the controller can act; lower it to well under "
            f"{2 * problem.plant.sample_time / growth:.3g} s"
        )
    # A loop gain that stays below one tolerates any dead time.
    if samples <= MAX_DELAY_SAMPLES or (growth < -_ON_CIRCLE and structure.model.degree == 0):
        return
    free = replace(problem, limits=replace(problem.limits, delay_margin=None))
    if found := _feedbacks(replace(requirements, problem=free), structure)[-1].found:
        reached = Loop(problem.plant, found.controller).margins.delay
        if wanted > _MAX_SLOWING * reached:
            raise InfeasibleError(
                f"limits.delay_margin: {wanted:g} s is {samples:.3g} samples, and the design "
                f"without this limit has {reached:.3g} s; a loop that much slower is beyond the "
                "search, so check the units, lower the limit or sample more slowly"
            )


def _with_prefilters(feedbacks: list[_OrderResult]) -> list[_OrderResult]:
    """The best result up to each order; None where it was clear that a higher one wins."""
    results = list(feedbacks)
    own, whole = _joint_results(results), None
    for i, (structure, _) in enumerate(results):
        found, last = own.get(i), i == len(results) - 1
        missed = last and found and found.evaluation.missed_limits
        if (
            whole
            and found
            and not found.requirements.gave_up
            and (missed or better(whole, found) is whole)
        ):
            search = OrderSearch(found.requirements, structure, joint=True)
            found = better(search.best([whole], last, afresh=False), found)
        whole = better(found, whole)
        results[i] = _OrderResult(structure, whole)
    return results


def _joint_results(feedbacks: list[_OrderResult]) -> dict[int, SearchResult]:
    """Add the limits on the setpoint response to the feedbacks, by their place in the list.

    Those limits can only worsen a feedback. So this costly search goes down from the highest
    order, for as long as the feedback alone is good enough to be chosen.
    """
    own: dict[int, SearchResult] = {}
    tasks = [(x.found, x.structure, x is feedbacks[-1]) for x in reversed(feedbacks) if x.found]
    objectives = [found.evaluation.objective for found, *_ in tasks]
    ahead = sum(x < _NEAR * objectives[0] for x in objectives)
    searches = chain(each(_with_prefilter, tasks[:ahead]), starmap(_with_prefilter, tasks[ahead:]))
    for i, (structure, feedback) in reversed([*enumerate(feedbacks)]):
        if not feedback or not _may_be_chosen(feedback, reduce(better, own.values(), None)):
            break
        _log.info("searching order %d for the response to setpoints", structure.r_order)
        own[i] = next(searches)
    return own


def _may_be_chosen(feedback: SearchResult, best: SearchResult | None) -> bool:
    """Whether this feedback of a lower order could do about as well as `best`."""
    if not best or best.requirements.objective == _PEAK:
        return True
    if best.evaluation.missed_limits:
        return not feedback.evaluation.missed_limits
    # If the setpoint response costs a default at the higher order, it costs more at a lower one.
    costly = best.evaluation.missed() and not feedback.evaluation.missed()
    return not costly and _nearly_as_good(feedback, best)


def _feedbacks(requirements: Requirements, target: Structure) -> list[_OrderResult]:
    """The best R and T up to each order.

    The scenarios' demands yield at first. If the highest order then misses them, the defaults give
    way instead: at that order, and at lower ones for as long as those do about as well.
    """
    results = list(_rising_orders(requirements, target))
    (structure, found), joint = results[-1], target.dof == 1
    if not found:
        return results
    search = OrderSearch(found.requirements, structure, joint)
    if (best := concessions.for_scenarios(search, found)) is found:
        return results
    best = concessions.with_defaults_relaxed(search, best)
    results[-1] = _OrderResult(structure, best)
    for i, (structure, found) in reversed([*enumerate(results[:-1])]):
        found = found and OrderSearch(best.requirements, structure, joint).resumed(found)
        if not found or not _nearly_as_good(found, best):
            break
        results[i] = _OrderResult(structure, found)
    return results


def _rising_orders(requirements: Requirements, target: Structure) -> Iterator[_OrderResult]:
    """Yield the best R and T up to each order. Each search starts from the previous result."""
    top, feedback = max(target.r_order, target.t_order), None
    ranks: list[Standing | None] = []
    first = min(max(target.model.degree, 1), top)

    def of_order(order: int) -> Structure:
        return replace(
            target, r_order=min(order, target.r_order), t_order=min(order, target.t_order)
        )

    # A PI barely holds a double integrator, and its slow loop would take most of the search's time.
    if first == target.model.degree < top:
        low, high = (
            OrderSearch(requirements, of_order(first + i), False).first_speed() for i in (0, 1)
        )
        first += 0 < low < high / _OUTCLASSED
    for order in range(first, top + 1):
        _log.info("searching order %d of %d", order, top)
        known = feedback.requirements if feedback else requirements
        search = OrderSearch(known, of_order(order), joint=target.dof == 1)
        feedback = better(search.best([feedback] if feedback else [], order == top), feedback)
        yield _OrderResult(search.structure, feedback)
        ranks.append(feedback.evaluation.rank if feedback else None)
        if len(ranks) == _MOST_ORDERS or (len(ranks) >= 2 * _STALL and _stalled(ranks)):
            return


def _stalled(ranks: list[Standing | None]) -> bool:
    """Whether the last few orders together gained less than 1 %."""
    old, new = ranks[-1 - _STALL], ranks[-1]
    return bool(old and new and all(y >= 0.99 * x for x, y in zip(old, new, strict=True)))


def _with_prefilter(feedback: SearchResult, structure: Structure, last: bool) -> SearchResult:
    """Add the best prefilter; redesign R and T too if a limit is missed or the peak could fall."""
    requirements = feedback.requirements.within_actuator(feedback.controller)
    search = OrderSearch(requirements, structure, joint=True)
    alone = search.prefiltered(replace(feedback, requirements=requirements))[0]
    # No controller has a peak error below 1.
    beatable = requirements.objective == _PEAK and alone.evaluation.objective > 1 + 1e-6
    # Where the feedback alone falls short, only the highest order is worth a joint search.
    hopeless = not last and (feedback.evaluation.missed_limits or requirements.gave_up)
    if hopeless or not (alone.evaluation.missed() or beatable):
        return alone
    found = better(search.best([alone], last), alone) or alone
    return concessions.for_scenarios(search, found)


def _is_joint(requirements: Requirements, structure: Structure) -> bool:
    """Whether the setpoint response has a bearing on the design of the feedback."""
    return structure.dof == 1 or requirements.asks_of_reference or requirements.objective == _PEAK


def _nearly_as_good(found: SearchResult, best: SearchResult) -> bool:
    own, top = found.evaluation.rank, best.evaluation.rank
    if own[:2] > top[:2] or own.scenarios > top.scenarios + _SOFT_TOLERANCE:
        return False
    if top.defaults:
        return own.defaults <= top.defaults + _SOFT_TOLERANCE
    return not own.defaults and own.objective <= _ORDER_TOLERANCE * top.objective


def _design(search: OrderSearch, found: SearchResult, chose_order: bool) -> _Ranked:
    """The final design, with its prefilter, the defaults that were used, and notes."""
    _log.info("tuning the response to setpoints")
    structure, defaults = search.structure, dict(found.requirements.defaults)
    if structure.dof == 2:
        final, allowed = search.prefiltered(found)
        found = found if final.evaluation.rank.misses > found.evaluation.rank.misses else final
        if found.requirements.limits.control_peak is None:
            defaults["control_peak"] = allowed
        if found.requirements.problem.limits == NO_LIMITS:
            defaults["overshoot"] = OVERSHOOT
    requirements, controller = found.requirements, found.controller
    if chose_order:
        defaults["order"] = structure.r_order
    notes = list(concessions.default_notes(requirements))
    if not has_stable_controller(controller, structure):
        notes.append(
            "no controller was found that is stable apart from its integrators and does as well"
        )
    design = Design("shaped", controller, found.evaluation.objective, False, tuple(notes), defaults)
    saturates = requirements.saturates(Loop(requirements.problem.plant, controller))
    if saturates and (large := tuned(search, found)):
        design = replace(design, controller=large.controller, observer=large.observer)
        return _Ranked(design, large.missed, large.late, found)
    return _Ranked(design, 0.0, False, found)
