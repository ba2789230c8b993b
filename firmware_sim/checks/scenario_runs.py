"""Drive the compiled C through each scenario as hard as the bounded inputs allow.

The runs test the proved envelope, show how tight it is, and tell a requirement that is really
broken from one that is only not proved.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from ...codegen.proof.kernel.envelopes.envelope import Envelope
from ...codegen.proof.kernel.envelopes.known_inputs import (
    followed,
    limit_counts,
    roundings,
    setpoint_counts,
)
from ...codegen.proof.kernel.sets.tubes import Tube, held
from ...designer.models.closed_loop import MatrixLoop
from ...designer.models.limits import first_sample
from ...designer.models.loop_model import LoopModel
from ...designer.models.scenario import Metrics, Scenario, is_lower
from ...designer.models.setpoint import Setpoint
from ...designer.plants.plant import Plant
from ...designer.polynomials.poly import Floats
from ..calls import effort
from ..host.closed_loop import Runner, Trace
from .bound_test import PLANT_ROUNDOFF, loop_options
from .result import Check
from .run_length import LONGEST, UNSTABLE, lifetime
from .worst_cases import slowed

_DIVERGED = 100  # spans of y_range from rest
_MOST_PLANTS = 24  # of a grid over the ranges; beyond that, only the corners are run
_MOST_TARGETS = 16  # samples that get a worst-case input of their own, which bounds the time
_STILL_LEAVING = 1.2  # times the distance in the first half of a run; a drift doubles it
_AT_LIMIT = 1e-3  # of u's range or rate: this near to a limit counts as on it
_TRAVELLING = 1e-3  # of y's whole excursion: the drift between the last two quarters of a run
_MARGIN = 16  # further samples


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
    # For each of `metrics`, and for tracking_error and steady_error: the value, and its run.
    extreme: dict[str, tuple[float, ScenarioRun]] = field(default_factory=dict)
    breaking: dict[str, tuple[float, ScenarioRun]] = field(default_factory=dict)  # by requirement
    quiet: list[Metrics] = field(default_factory=list)  # of each plant without disturbance or noise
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


def searched_plants(model: LoopModel, many: bool) -> Sequence[Plant]:
    members = model.family.samples(2 + 3 * many, 2 + many)
    return members if len(members) <= _MOST_PLANTS else model.family.samples(2, 2)


def settled_length(runner: Runner, model: LoopModel, scenario: Scenario, plant: Plant) -> int:
    """Samples until a scenario has come to rest, under either end of the disturbance.

    The linear responses die away after the last sample at which a limit acts. Where limits keep
    acting, the run goes on for as long as y still travels.
    """
    (y,), (u,), w, h = model.outputs, model.inputs, model.disturbances[0], plant.sample_time
    loop, known = MatrixLoop.of(plant, runner.program.law), model.known(scenario)
    tail = _MARGIN + (lifetime(loop.steps[:1], loop.loads[:1]) if loop.stable else UNSTABLE)
    shaped = (y.setpoint or Setpoint()).shaped(known.r - y.rest, h, y.span, LONGEST)
    due = min(first_sample(scenario.settling_time or 0.0, h), LONGEST)
    count = max(len(shaped) + tail, len(known.r) + due + 2)
    for load in dict.fromkeys((w.size, -w.size)):
        while count < len(known.r) + LONGEST:
            loads = slowed(np.full(count, load), w, h)
            run = scenario_runner(runner, model, scenario, plant, count)(loads)
            if not (np.abs(run.y - y.rest) <= _DIVERGED * y.span).all():
                return count
            low, high = (held(x, count) for x in known.limits.T)
            low, high = low + _AT_LIMIT * u.span, high - _AT_LIMIT * u.span
            limited = (run.u < low) | (run.u > high) | (run.y < y.range[0]) | (run.y > y.range[1])
            limited[1:] |= np.abs(np.diff(run.u)) >= (1 - _AT_LIMIT) * (u.rate or np.inf) * h
            wanted = int(np.flatnonzero(limited).max(initial=0)) + tail
            before, last = (part.mean() for part in np.array_split(run.y, 4)[2:])
            if wanted <= count or abs(last - before) <= _TRAVELLING * np.ptp(run.y):
                count = max(count, wanted)
                break
            count = max(wanted, 3 * count // 2)
    return count


def _runs(
    runner: Runner, model: LoopModel, envelope: Envelope, plant: Plant
) -> Iterator[ScenarioRun]:
    """Constant inputs, then those that the linear loop finds worst for the samples that matter."""
    scenario = envelope.scenario
    (y,) = model.outputs
    w = model.disturbances[0]
    h = plant.sample_time
    loop, actuator = MatrixLoop.of(plant, runner.program.law), model.inputs[0]
    count, where = settled_length(runner, model, scenario, plant), model.family.name(plant)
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
    # For a step, the check "simulation" already has most of these.
    whole = model.scenarios or model.limits.tracking_error or model.limits.steady_error
    judged = min(scenario.judged(h) or count, count)
    targets = {(judged - 1, 1), (judged - 1, -1)} if whole else set()
    reach[judged:] = -np.inf
    for start, end, _, size in scenario.moves(y.rest, h):
        side, last = int(np.sign(size)), (end or count) - 1
        targets.add((start + int(np.argmax((side * quiet.y + reach)[start:end])), side))
        if scenario.settling_time is not None:
            due = min(start + first_sample(scenario.settling_time, h), last)
            targets |= {(due, 1), (due, -1)}
    for side in (1, -1):
        yield run("a constant disturbance", np.tile(side * ends, count))
        if whole:
            targets.add((int(np.argmax(side * quiet.y + reach)), side))
    errors = quiet.y - held(followed(model, runner.program, scenario)[0], count)[:count]
    targets = set(sorted(targets)[-_MOST_TARGETS:])
    for window, side in product(scenario.within, (1, -1)):
        first = min((part := window.samples(h)).start, judged - 1)
        targets.add((first + int(np.argmax((side * errors + reach)[first : part.stop])), side))
    margin = actuator.span / 1000
    clamped = np.flatnonzero(
        (quiet.u < actuator.range[0] + margin) | (quiet.u > actuator.range[1] - margin)
    )
    for sample, side in sorted(targets):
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


def worst_runs(runner: Runner, model: LoopModel, envelope: Envelope, brief: bool = False) -> Worst:
    """Search one scenario. If `brief`, only at the corners, and until a requirement is broken."""
    scenario, worst = envelope.scenario, Worst()
    r, shaped = model.known(scenario).r, followed(model, runner.program, scenario)
    for plant in searched_plants(model, bool(model.scenarios) and not brief):
        for number, run in enumerate(_runs(runner, model, envelope, plant)):
            values = np.nan_to_num([run.y, *run.sensors], nan=1e300, posinf=1e300, neginf=-1e300)
            metrics = model.measured(scenario, [(x, x) for x in values], shaped[:1])
            worst.runs, worst.metrics = worst.runs + 1, metrics.worst(worst.metrics or metrics)
            worst.quiet += [metrics] * (not number)
            errors = np.abs(held(r, len(run.y)) - values[0])
            figures = {"tracking_error": float(errors.max()), "steady_error": float(errors[-1])}
            for name, value in (metrics.figures | figures).items():
                old = worst.extreme.get(name)
                if not old or (value < old[0] if is_lower(name) else value > old[0]):
                    worst.extreme[name] = value, run
            worst.breaking = {x: worst.extreme[x] for x in scenario.missed(worst.metrics)}
            if brief and worst.breaking:
                return worst
            if envelope.metrics and not worst.outside:
                worst.outside = _left(model, envelope, run)
        away = not worst.extreme["steady_error"][0] < _TRAVELLING * model.outputs[0].span
        if away and model.scenarios and not (brief or envelope.metrics or worst.diverging):
            worst.diverging = _diverging(runner, model, envelope, plant)
    return worst


def _diverging(
    runner: Runner, model: LoopModel, envelope: Envelope, plant: Plant
) -> ScenarioRun | None:
    """A run under a constant disturbance in which y runs away, up to where that is plain.

    A plant that integrates only drifts away, so a run that is still leaving is made longer.
    """
    y, w = model.outputs[0], model.disturbances[0]
    usual = settled_length(runner, model, envelope.scenario, plant)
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
