"""A scenario's setpoints, loads and limits as the code gets them, rounded to counts and shaped."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, lru_cache
from itertools import product

import numpy as np
from flint import fmpq

from .....designer.models.curves import MAX_SAMPLES
from .....designer.models.loop_model import LoopModel
from .....designer.models.scenario import Scenario
from .....designer.polynomials.poly import Floats
from .....designer.polynomials.rationals import binary, rational
from ....structure.formats import Scale, Scaling
from ....structure.implementation import Program
from ..sets.tubes import LostError, held

FREE_TIES = 3  # in one scenario; each doubles the work, so more must all follow one rounding rule


def _ties(model: LoopModel, program: Program, scenario: Scenario) -> dict[tuple[str, float], int]:
    """The lower count of each setpoint ("r") and limit ("u") that is halfway between two."""
    if program.format.is_float:
        return {}
    y: Scale = program.scaling.outputs[0]
    u = program.scaling.inputs[0]
    setpoints = [model.outputs[0].rest, *dict.fromkeys(scenario.values("setpoint"))]
    values = [("r", x, y) for x in setpoints * program.release.any_tie]
    values += [("u", x, u) for _, *ends in scenario.u_range for x in ends]
    counts = {(key, x): (rational(x) - scale.offset) / scale.lsb for key, x, scale in values}
    return {key: int(count.floor()) for key, count in counts.items() if count.q == 2}


def has_many_ties(model: LoopModel, program: Program, scenario: Scenario) -> bool:
    return len(_ties(model, program, scenario)) > FREE_TIES


def roundings(model: LoopModel, program: Program, scenario: Scenario) -> list[Scenario]:
    """The scenario with its ties moved off the middle, in each way that firmware may round them."""
    if not (ties := _ties(model, program, scenario)):
        return [scenario]
    choices = list(product((True, False), repeat=min(len(ties), FREE_TIES)))
    if len(ties) > FREE_TIES:  # Up, down, away from zero, towards zero, and to even.
        by_rule = ((True, False, n >= 0, n < 0, n % 2 == 1) for n in ties.values())
        choices = list(dict.fromkeys(zip(*by_rule, strict=True)))
    lsbs = {"r": program.scaling.outputs[0].lsb, "u": program.scaling.inputs[0].lsb}
    setpoints, found = scenario.setpoint, []
    if scenario.jumps and ("r", rest := model.outputs[0].rest) in ties:
        setpoints = ((0.0, rest), *setpoints)
    for ups in choices:
        moved = {
            (key, x): float(rational(x) + lsbs[key] * fmpq(1 if up else -1, 4))
            for (key, x), up in zip(ties, ups, strict=True)
        }
        setpoint = tuple((time, moved.get(("r", x), x)) for time, x in setpoints)
        u_range = tuple(
            (time, moved.get(("u", low), low), moved.get(("u", high), high))
            for time, low, high in scenario.u_range
        )
        curves = tuple(
            curve._replace(values=tuple(moved.get(("r", x), x) for x in curve.values))
            if curve.key == "setpoint"
            else curve
            for curve in scenario.curves
        )
        found.append(replace(scenario, setpoint=setpoint, u_range=u_range, curves=curves))
    return found


@lru_cache(maxsize=2)
def _counted(scaling: Scaling, rest: float) -> dict[float, float]:
    """The counts of the setpoints that have been asked for. A curve has thousands."""
    return {rest: float(scaling.resting(scaling.outputs[0]))}


def setpoint_counts(model: LoopModel, program: Program, r: Floats) -> list[float]:
    """Each r as the code is given it: the nearest count, and the higher one at a tie."""
    counts, kind = program.scaling.outputs[0], program.format
    given = _counted(program.scaling, model.outputs[0].rest)
    for value in set(r.tolist()) - given.keys():
        exact = (rational(value) - counts.offset) / counts.lsb
        count = kind.nearest(counts.given(exact if kind.is_float else kind.nearest(exact)))
        given[value] = float(min(max(count, -counts.limit), counts.limit - (not kind.is_float)))
    return [given[value] for value in r.tolist()]


def limit_counts(program: Program, limits: Floats) -> Floats:
    """The limits of u that the code holds, once it is given the nearest counts."""
    u, kind = program.scaling.inputs[0], program.format
    given = {
        x: kind.nearest((rational(x) - u.offset) / u.lsb) for x in set(limits.ravel().tolist())
    }
    return np.asarray(np.vectorize(lambda x: float(min(max(given[x], u.low), u.high)))(limits))


def shaped_setpoint(model: LoopModel, program: Program, r: Floats, more: int = 0) -> Floats:
    """The setpoint that the control law gets, as a deviation from rest, with an angle unwrapped.

    It goes on for up to `more` samples, until a profile has come to rest.
    """
    (y,), (counts,) = model.outputs, program.scaling.outputs
    rest, *given = setpoint_counts(model, program, np.append(y.rest, r))
    if phase := counts.phase:
        rest, *given = (float(phase.steps(x)) for x in (rest, *given))
    if counts.profile:
        given = counts.profile.shaped(rest, given, more)
    moved = np.array(given, float) - rest
    if phase and not counts.profile:
        moved += phase.period * np.round(((r - y.rest) / float(phase.unit) - moved) / phase.period)
    return np.asarray(moved * float(counts.unit))


def followed(model: LoopModel, program: Program, scenario: Scenario) -> list[Floats]:
    """What the bands of `within` lie around: r, or what the code shapes from each rounding."""
    if not (scenario.within and (counts := program.scaling.outputs[0]).profile):
        return [model.known(scenario).r]
    given = (model.known(each).r for each in roundings(model, program, scenario))
    rest = float(counts.value(counts.rest))
    return [rest + shaped_setpoint(model, program, r, MAX_SAMPLES) for r in given]


def known_inputs(model: LoopModel, program: Program, scenario: Scenario) -> Floats:
    """The known inputs of `ClampedLoop`, with a row for each sample until they stay constant."""
    (r, loads, limits), u = model.known(scenario), program.scaling.inputs[0]
    shaped = shaped_setpoint(model, program, r, MAX_SAMPLES)
    if len(shaped) == len(r) + MAX_SAMPLES:
        raise LostError(f"the setpoint profile takes more than {MAX_SAMPLES} samples")
    if (y := model.outputs[0]).wrap:  # A profile goes the short way from where it is.
        ahead = np.abs(held(r, len(shaped)) - y.rest - np.append(0, shaped[:-1])).max()
        if not 2 * ahead < y.wrap * (1 - 1e-6) - 8 * float(program.scaling.outputs[0].unit):
            raise LostError(
                "a setpoint is half a turn from where r is, so it may go either way round"
            )
    if u.variable:
        deviations = np.vectorize(cache(lambda x: float((binary(x) - u.rest) * u.lsb)))
        loads = np.hstack([loads, deviations(limit_counts(program, limits))])
    return np.column_stack([shaped, *(held(column, len(shaped)) for column in loads.T)])
