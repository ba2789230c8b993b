"""Drive the compiled C through each scenario as hard as the bounded inputs allow.

The runs test the proved envelope, show how tight it is, and tell a requirement that is really
broken from one that is only not proved.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from ...codegen.proof.kernel.certificate import Following
from ...codegen.proof.kernel.envelopes.envelope import Envelope
from ...codegen.proof.kernel.envelopes.known_inputs import (
    limit_counts,
    roundings,
    setpoint_counts,
    shaped_setpoint,
)
from ...codegen.proof.kernel.sets.tubes import Tube, held
from ...designer.models.closed_loop import MatrixLoop
from ...designer.models.limits import first_sample
from ...designer.models.loop_model import LoopModel
from ...designer.models.scenario import Metrics, Scenario
from ...designer.plants.plant import Plant
from ...designer.polynomials.poly import Floats
from ..calls import effort
from ..host.closed_loop import Runner, Trace
from .bound_test import PLANT_ROUNDOFF, loop_options
from .result import Check
from .run_length import LONGEST, lifetime, scenario_length
from .worst_cases import slowed, within_ends

_DIVERGED = 100  # spans of y_range from rest
_MOST_PLANTS = 24  # of a grid over the ranges; beyond that, only the corners are run
_MOST_TARGETS = 16  # samples that get a worst-case input of their own, which bounds the time
_STILL_LEAVING = 1.2  # times the distance in the first half of a run; a drift doubles it
# Random setpoints: how many, the most samples to hold one, and the samples to hold other inputs.
_SETPOINTS, _LONGEST_HOLD, _INPUT_HOLD = 24, 8000, 16


class ScenarioRun(NamedTuple):
    """One run in physical units, with its plant and inputs in words."""

    name: str
    y: Floats
    u: Floats
    trace: Trace
    sensors: Sequence[Floats] = ()


@dataclass
class Worst:
    """The worst of the runs of one scenario."""

    runs: int = 0
    metrics: Metrics | None = None
    breaking: dict[str, tuple[float, ScenarioRun]] = field(default_factory=dict)  # by requirement
    outside: Check | None = None  # the failure, if a run left the envelope
    diverging: ScenarioRun | None = None  # only looked for where there is no envelope


def scenario_runner(
    runner: Runner, model: LoopModel, scenario: Scenario, plant: Plant, count: int
) -> Callable[..., ScenarioRun]:
    """A function that runs `count` samples of a scenario, as often as it is called.

    `w` comes on top of the known disturbances. `w` and `noise` are as for `Runner.loop`.
    """
    program, (y,), options = runner.program, model.outputs, loop_options(model)
    r, loads, limits = model.known(scenario)
    counts, row = program.scaling.outputs[0], np.arange(count).clip(max=len(r) - 1)
    r = np.array(setpoint_counts(model, program, r))[row] * float(counts.lsb) + float(counts.offset)
    r, loads = r - y.rest, loads[row]
    ends = limit_counts(program, limits)[row] if program.scaling.variable else None

    def run(w: Floats | float = 0.0, noise: Floats | float = 0.0, name: str = "") -> ScenarioRun:
        w = loads + runner.columns(w, loads.shape[1])
        trace = runner.loop(plant, r, w, noise, limits=ends, **options)
        sensors = [x.rest + trace.further_outputs[:, j] for j, x in enumerate(model.sensors)]
        return ScenarioRun(name, trace.output + y.rest, effort(program, trace.u), trace, sensors)

    return run


def _plants(model: LoopModel, many: bool) -> Sequence[Plant]:
    members = model.family.samples(2 + 3 * many, 2 + many)
    return members if len(members) <= _MOST_PLANTS else model.family.samples(2, 2)


def _runs(
    runner: Runner, model: LoopModel, envelope: Envelope, plant: Plant
) -> Iterator[ScenarioRun]:
    """Constant inputs, then those that the linear loop finds worst for the samples that matter."""
    scenario = envelope.scenario
    (y,) = model.outputs
    w = model.disturbances[0]
    h = plant.sample_time
    loop, actuator = MatrixLoop.of(plant, runner.program.law), model.inputs[0]
    count, where = scenario_length(model, envelope, loop), model.family.name(plant)
    sizes = np.array([w.size, *(x.noise for x in model.readings)])

    usual = scenario_runner(runner, model, scenario, plant, count)

    def run(what: str, signs: Floats, make: Callable[..., ScenarioRun] = usual) -> ScenarioRun:
        """`signs` has a row for w, and one for each reading's noise."""
        return make(slowed(w.size * signs[0], w, h), signs[1:].T * sizes[1:], f"{what} on {where}")

    def responses(row: int) -> Floats:
        return np.array([x.samples(count) for x in (loop.disturbance[row][0], *loop.noise[row])])

    def worst_at(sample: int, side: int, pulses: Floats) -> Floats:
        signs = np.zeros((len(sizes), count))
        signs[:, : sample + 1] = side * np.sign(pulses[:, sample::-1])
        return signs

    yield (quiet := run("a run without disturbance or noise", np.zeros((len(sizes), count))))
    if len(ways := roundings(model, runner.program, scenario)) > 1:
        for way in ways:
            rounded = scenario_runner(runner, model, way, plant, count)
            yield run(
                "a run with a tie rounded another way", np.zeros((len(sizes), count)), rounded
            )
    if not sizes.any():
        return
    for i, (sensor, values) in enumerate(zip(model.sensors, quiet.sensors, strict=True)):
        for side in (1, -1):
            signs = worst_at(int(np.argmax(side * values)), side, responses(2 + i))
            yield run(f"the worst-case input for {sensor.name}", signs)
    pulses = responses(0)
    ends = np.sign([[np.cumsum(pulse)[np.abs(np.cumsum(pulse)).argmax()]] for pulse in pulses])
    reach = np.cumsum(sizes @ np.abs(pulses))
    targets = {(count - 1, 1), (count - 1, -1)} if model.scenarios else set()
    for start, end, _, size in scenario.moves(y.rest, h):
        side, last = int(np.sign(size)), (end or count) - 1
        targets.add((start + int(np.argmax((side * quiet.y + reach)[start:end])), side))
        if scenario.settling_time is not None:
            due = min(start + first_sample(scenario.settling_time, h), last)
            targets |= {(due, 1), (due, -1)}
    for side in (1, -1):
        yield run("a constant disturbance", np.tile(side * ends, count))
        if model.scenarios:  # The check "simulation" already has these for a step.
            targets.add((int(np.argmax(side * quiet.y + reach)), side))
    margin = actuator.span / 1000
    clamped = np.flatnonzero(
        (quiet.u < actuator.range[0] + margin) | (quiet.u > actuator.range[1] - margin)
    )
    for sample, side in sorted(targets)[-_MOST_TARGETS:]:
        signs = worst_at(sample, side, pulses)
        name = f"the worst-case input for t = {sample * h:.6g} s"
        yield run(name, signs)
        # While u is clamped the linear loop says nothing, so try both constants there.
        for early in (1, -1) if (free := int(clamped[clamped < sample].max(initial=0))) else ():
            signs[:, :free] = early * ends
            yield run(name, signs)


def first_outside(tube: Tube, values: Floats, slack: float) -> tuple[int, float, float] | None:
    """The first sample at which `values` leave a tube by more than `slack`, and its ends there."""
    low, high = (held(x, len(values))[: len(values)] for x in (tube.low, tube.high))
    outside = np.flatnonzero(~((low - slack <= values) & (values <= high + slack)))
    return (t := int(outside[0]), low[t], high[t]) if len(outside) else None


def _left(model: LoopModel, envelope: Envelope, run: ScenarioRun) -> Check | None:
    signals = *model.outputs, *model.inputs, *model.sensors
    tubes = envelope.y, envelope.u, *envelope.sensors
    for signal, tube, values in zip(signals, tubes, (run.y, run.u, *run.sensors), strict=True):
        size = abs(signal.rest) + signal.span if signal.letter == "y" else tube.peak
        if outside := first_outside(tube, values, PLANT_ROUNDOFF * size):
            t, low, high = outside
            detail = (
                f'in "{envelope.scenario.name}", {run.name} has {signal.name} = {values[t]:.7g} at '
                f"sample {t}, outside the proved {low:.7g} to {high:.7g}"
            )
            return Check("envelopes", False, detail, (run.trace.calls, run.trace.answers))
    return None


def worst_runs(runner: Runner, model: LoopModel, envelope: Envelope) -> Worst:
    scenario, worst = envelope.scenario, Worst()
    for plant in _plants(model, bool(model.scenarios)):
        for run in _runs(runner, model, envelope, plant):
            values = np.nan_to_num([run.y, *run.sensors], nan=1e300, posinf=1e300, neginf=-1e300)
            metrics = model.measured(scenario, [(x, x) for x in values])
            worst.runs, worst.metrics = worst.runs + 1, metrics.worst(worst.metrics or metrics)
            for name in scenario.missed(metrics):
                if metrics.figures[name] == worst.metrics.figures[name]:
                    worst.breaking[name] = metrics.figures[name], run
            if envelope.metrics and not worst.outside:
                worst.outside = _left(model, envelope, run)
        if model.scenarios and not (envelope.metrics or worst.diverging):
            worst.diverging = _diverging(runner, model, envelope, plant)
    return worst


def _diverging(
    runner: Runner, model: LoopModel, envelope: Envelope, plant: Plant
) -> ScenarioRun | None:
    """A run under a constant disturbance in which y runs away, up to where that is plain.

    A plant that integrates only drifts away, so a run that is still leaving is made longer.
    """
    y, w = model.outputs[0], model.disturbances[0]
    usual = scenario_length(model, envelope, MatrixLoop.of(plant, runner.program.law))
    for load in dict.fromkeys((0.0, w.size, -w.size)):
        name = f"a run {f'under a disturbance of {load:g}' if load else 'without disturbance'}"
        scenario = partial(scenario_runner, runner, model, envelope.scenario, plant)
        count = usual
        while count <= usual + 8 * LONGEST:
            loads = slowed(np.full(count, load), w, plant.sample_time)
            distance = np.abs(scenario(count)(loads).y - y.rest)
            if len(beyond := np.flatnonzero(~(distance <= _DIVERGED * y.span))):
                end = int(beyond[0]) + 1
                return scenario(end)(loads[:end], name=f"{name} on {model.family.name(plant)}")
            if not distance[-1] > _STILL_LEAVING * distance[: count // 2].max():
                break
            count *= 4
    return None


def following_check(runner: Runner, model: LoopModel, following: Following) -> Check:
    """The check "following": random setpoints, held for short and long times, keep the bounds."""
    program, random, (y,) = runner.program, np.random.default_rng(0), model.outputs
    (low, high) = y.range if model.turns else model.setpoints
    counts = program.scaling.outputs[0]
    reached = 0.0
    assert following.error is not None
    assert following.control is not None
    for plant in _plants(model, many=False):
        loop, h = MatrixLoop.of(plant, program.law), plant.sample_time
        longest = lifetime(loop.steps[:1])
        longest += (
            counts.profile.duration((high - low) / float(counts.unit)) if counts.profile else 0
        )
        holds = min(longest, _LONGEST_HOLD) ** random.uniform(0.3, 1, _SETPOINTS - 1)
        starts = np.cumsum([0, *np.ceil(holds)])
        # Drawn from twice the range, so that half of them lie at its ends.
        values = random.uniform(1.5 * low - high / 2, 1.5 * high - low / 2, _SETPOINTS)
        events = zip((starts * h).tolist(), values.clip(low, high).tolist(), strict=True)
        scenario, count = Scenario("", tuple(events)), int(starts[-1]) + 1
        sizes = [*(w.size for w in model.disturbances), *(x.noise for x in model.readings)]
        signs = random.choice([-1.0, 1.0], (len(sizes), count))
        inputs = sizes * signs[:, np.arange(count) // _INPUT_HOLD].T
        w, noise = np.split(inputs, [len(model.disturbances)], axis=1)
        w[:, 0] = slowed(w[:, 0], model.disturbances[0], h)
        run = scenario_runner(runner, model, scenario, plant, count)(within_ends(w, model), noise)
        r = shaped_setpoint(model, program, held(model.known(scenario).r, count)[:count])
        error = np.abs(r + float(counts.value(counts.rest)) - run.y).max()
        reached, peak = max(reached, error / following.error), np.abs(run.u).max()
        if not max(reached, peak / following.control) <= 1 + PLANT_ROUNDOFF:
            detail = (
                f"{model.family.name(plant)} reaches an error of {error:.7g} and |u| = {peak:.7g}"
            )
            return Check("following", False, detail, (run.trace.calls, run.trace.answers))
    return Check(
        "following", True, f"random setpoints reach {100 * reached:.0f} % of following_error"
    )
