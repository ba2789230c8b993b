"""The runs of the compiled C that a report shows, each with the proof that covers it."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from ...codegen.proof.kernel.certificate import Certificate
from ...codegen.proof.kernel.envelopes.envelope import Envelope
from ...codegen.proof.kernel.envelopes.known_inputs import shaped_setpoint
from ...codegen.proof.kernel.sets.tubes import held
from ...codegen.proof.strategy.prover import certify_linear
from ...codegen.structure.formats import Scaling
from ...codegen.structure.implementation import Program
from ...designer.models.closed_loop import MatrixLoop
from ...designer.models.limits import first_sample
from ...designer.models.loop_model import LoopModel
from ...designer.models.scenario import Scenario, meets
from ...designer.plants.matrix_plant import MatrixPlant
from ...designer.plants.plant import Plant
from ...designer.polynomials.poly import Floats
from ...firmware_sim.calls import floats, rows
from ...firmware_sim.checks.bound_test import loop_options, unclamped
from ...firmware_sim.checks.result import BROKEN
from ...firmware_sim.checks.run_length import TO_DRAW, UNSTABLE, lifetime
from ...firmware_sim.checks.scenario_runs import ScenarioRun, Worst, scenario_runner, settled_length
from ...firmware_sim.host.closed_loop import Trace
from ...firmware_sim.host.simulator import Simulator
from ..results.result import Result

NOMINAL, LISTED, EXTREME = "nominal plant", "other listed plants", "ends of the plant ranges"
_OF_THE_CODE = ("source", "runs", "reference", "simulation", "envelopes", "following")
_MOST_WORST = 2  # runs in one figure
_FEWEST, _MAX_SAMPLES = 20, 200_000  # samples that a figure shows
_RUNAWAY = 10  # spans of y's range; a run is not followed further from rest


@dataclass(frozen=True)
class PlantResponse:
    """One plant's y and u, in physical units, shaped as in a `Trace`."""

    kind: str
    y: Floats
    u: Floats
    sensors: Sequence[Floats] = ()


class WorstRun(NamedTuple):
    """The run of a scenario's search that is worst for some requirements."""

    label: str
    name: str  # its inputs and its plant, in words
    broken: bool
    response: PlantResponse


@dataclass(frozen=True)
class ShownExperiment:
    """One input, applied at time 0, to every plant."""

    name: str  # "step", "smaller step", "disturbance" or "scenario"
    size: Any  # of the step in r or w; for a matrix plant, a list with an entry for each
    model: LoopModel
    time: Floats
    r: Floats
    runs: list[PlantResponse]
    certificate: Certificate | None  # for an input of this size; None if nothing is proved
    covered: int  # leading samples to which the certificate applies, in every run
    envelope: Envelope | None = None  # from time 0, if the input is a scenario's
    shaped: Floats | None = None  # r after the profile of [setpoint], if the C has one
    search: Worst | None = None
    worst: Sequence[WorstRun] = ()


def is_the_proved_code(result: Result) -> bool:
    """Whether the proof is about this C: it has the right tokens, and no run contradicts it."""
    return all(check.passed for check in result.checks if check.name in _OF_THE_CODE)


def last_movement(y: Floats) -> int:
    """The last sample at which y is visibly away from where it ends, beyond its lasting ripple."""
    distance = np.abs(y - y[-1])
    ripple = distance[-len(y) // 4 :].max()
    if not ripple <= np.ptp(y) / 10:
        return len(y) - 1
    return int(np.flatnonzero(distance > max(np.ptp(y) / 100, 2 * ripple)).max(initial=0))


def plants(model: LoopModel) -> list[tuple[str, Plant | MatrixPlant]]:
    """Each listed plant, and those at the ends of its ranges, with the label of its line."""
    listed = (model.plant, *model.uncertainty.plants)
    kinds = [(LISTED if i else NOMINAL, plant) for i, plant in enumerate(listed)]
    return kinds + [(EXTREME, plant) for plant in model.extremes() if plant not in listed]


def loops(result: Result) -> list[tuple[str, MatrixLoop]]:
    """The rounded controller about each of `plants`."""
    model, program, _ = result.certified
    return [(kind, MatrixLoop.of(plant, program.law)) for kind, plant in plants(model)]


def simulate(result: Result, files: Mapping[str, str | bytes]) -> list[ShownExperiment]:
    """Run the C in `files`. Raises `FirmwareError` if it does not compile, crashes or hangs."""
    (model, program, certificate), family = result.certified, loops(result)
    with Simulator(result.spec.name, files, program) as simulator:
        unproved = (Envelope(x, "the loop is not proved stable") for x in model.scenarios)
        found = [
            _scenario(simulator, result, envelope, search)
            for i, (envelope, search) in enumerate(
                zip_longest(certificate.envelopes or unproved, result.runs)
            )
            if model.scenarios or not i or _broken(result, envelope.scenario, search)
        ]
        cases = list(_cases(result))[bool(found and not model.scenarios) :]
        return found + [_experiment(simulator, model, family, *case) for case in cases]


def _cases(result: Result) -> Iterator[tuple[str, Floats, Certificate | None]]:
    """Each setpoint steps in turn. The disturbances step together."""
    model, program, certificate = result.certified
    proof = certificate.linear if is_the_proved_code(result) and not certificate.failure else None

    def proof_for(steps: Floats) -> Certificate | None:
        """A smaller step has a tighter bound, proved afresh."""
        if proof is None:
            return None
        outputs = (replace(y, step=x) for y, x in zip(model.outputs, steps.tolist(), strict=True))
        tighter = certify_linear(replace(model, outputs=tuple(outputs)), program)
        return proof if tighter.failure else tighter

    each = np.diag([y.step for y in model.outputs])
    for steps in [row for row in each if row.any()] or each[:1]:
        if model.claims_step:
            yield "step", steps, proof
    if proof and proof.largest_step:
        yield "smaller step", np.ravel(proof.largest_step), proof_for(np.ravel(proof.largest_step))
    if not (model.claims_step or model.inputs[0].headroom > 0):
        return  # At the start of a cold loop, u cannot answer a disturbance.
    if any(loads := [max(w.ends or [w.size], key=abs) for w in model.disturbances]):
        yield "disturbance", np.array(loads), proof_for(0 * each[0])


def _lead_in(count: int) -> int:
    """The samples at rest that a figure shows before time 0."""
    return max(count // 20, 2)


def _response(
    kind: str, model: LoopModel, scaling: Scaling, trace: Trace, before: int = 0
) -> PlantResponse:
    """A trace in physical units, after `before` samples at rest. It is NaN once y has run away."""
    p, m, signals = len(model.outputs), len(model.inputs), (*model.outputs, *model.inputs)
    rest = np.array([x.rest for x in (*signals, *model.sensors)])
    reach = _RUNAWAY * np.array([max(y.span, y.step) for y in model.outputs])
    u = floats(scaling.inputs, "offset") + rows(trace.u) * floats(scaling.inputs, "lsb")
    sensors = trace.further_outputs[:, : len(model.sensors)] + rest[p + m :]
    table = np.hstack([rows(trace.output) + rest[:p], u, sensors])
    table[~np.logical_and.accumulate((np.abs(rows(trace.output)) <= reach).all(axis=1))] = np.nan
    y, u, sensors = np.split(np.vstack([np.tile(rest, (before, 1)), table]), [p, p + m], axis=1)
    y, u = (x if model.arrays else x[:, 0] for x in (y, u))
    return PlantResponse(kind, y, u, list(sensors.T))


def _shaped(model: LoopModel, program: Program, r: Floats) -> Floats | None:
    if model.arrays or not (program.scaling.outputs[0].profile and np.ptp(r)):
        return None
    return held(shaped_setpoint(model, program, r), len(r)) + model.outputs[0].rest


def _broken(result: Result, scenario: Scenario, search: Worst | None) -> list[str]:
    """The requirements, of the scenario or of [limits], that a run of this search breaks."""
    rows = (row for check in result.checks for row in check.requirements)
    return [
        row.name
        for row in rows
        if search
        and row.status == BROKEN
        and row.scenario in ("", scenario.name)
        and not meets(row.name, search.extreme[row.name][0], row.asked)
    ]


def _worst(
    result: Result, scenario: Scenario, search: Worst | None
) -> Iterator[tuple[str, bool, ScenarioRun, int]]:
    """Each run to draw: its label, whether it breaks something, and the samples that show it."""
    if not search:
        return
    model, broken = result.spec.model, _broken(result, scenario, search)
    if search.diverging:
        yield "run that diverges", True, search.diverging, len(search.diverging.y)
        return
    moves = scenario.moves(model.outputs[0].rest, model.plant.sample_time)
    usual = ["overshoot"] if moves else ["y_min", "y_max"]
    names = broken or [*scenario.requirements][:_MOST_WORST] or usual
    runs = {id(run): run for _, run in map(search.extreme.__getitem__, names)}
    for run in [*runs.values()][:_MOST_WORST]:
        own = [name for name in names if search.extreme[name][1] is run]
        count = max(_shown_by(model, scenario, run, x, search.extreme[x][0]) for x in own)
        yield f"{'breaks' if broken else 'worst'} {', '.join(own)}", bool(broken), run, count


def _shown_by(
    model: LoopModel, scenario: Scenario, run: ScenarioRun, name: str, value: float
) -> int:
    """The leading samples of a run within which a metric comes to its `value`."""
    events, h = len(model.known(scenario).r), model.plant.sample_time
    if name == "settling_time" and value < np.inf:
        return events + first_sample(value, h)
    if name in ("settling_time", "tracking_error", "steady_error") or name.startswith("within["):
        return len(run.y)

    def reached(count: int) -> bool:
        ends = [(x[:count], x[:count]) for x in (run.y, *run.sensors)]
        return model.measured(scenario, ends).figures[name] == value

    return bisect_left(range(len(run.y)), True, lo=events, key=reached)


def _scenario(
    simulator: Simulator, result: Result, envelope: Envelope, search: Worst | None
) -> ShownExperiment:
    """A scenario, or the spec's own step, from a few samples at rest until nothing more happens."""
    (model, program, certificate), scenario = result.certified, envelope.scenario
    (y,), h, r = model.outputs, model.plant.sample_time, model.known(scenario).r
    family = [(kind, plant) for kind, plant in plants(model) if isinstance(plant, Plant)]
    due = len(r) + first_sample(scenario.settling_time or 0.0, h)
    longest = max(
        due + due // 4, *(settled_length(simulator, model, scenario, x) for _, x in family)
    )
    longest, worst = min(longest, len(r) + _MAX_SAMPLES), list(_worst(result, scenario, search))
    quiet = [
        (kind, scenario_runner(simulator, model, scenario, x, longest)()) for kind, x in family
    ]
    needed = max(due, *(last_movement(run.y) for _, run in quiet), *(x[-1] for x in worst))
    count = min(max(needed + needed // 3, _FEWEST), longest)
    before = _lead_in(count)

    def drawn(kind: str, run: ScenarioRun) -> PlantResponse:
        whole = _response(kind, model, program.scaling, run.trace, before)
        own, u, *sensors = (
            np.append(x, np.full(count, np.nan))[: before + count]
            for x in (whole.y, whole.u, *whole.sensors)
        )
        return PlantResponse(kind, own, u, sensors)

    r = np.append(np.full(before, y.rest), held(r, count)[:count])
    time = np.arange(-before, count).astype(np.float64) * float(h)
    proof = certificate if is_the_proved_code(result) else None
    name, size = ("scenario", 0.0) if model.scenarios else ("step", r[-1] - y.rest)
    return ShownExperiment(
        name, size, model, time, r, [drawn(*each) for each in quiet], proof,
        len(time) * bool(proof), envelope, _shaped(model, program, r), search,
        [WorstRun(text, run.name, broken, drawn(text, run)) for text, broken, run, _ in worst],
    )  # fmt: skip


def _experiment(
    simulator: Simulator,
    model: LoopModel,
    family: list[tuple[str, MatrixLoop]],
    name: str,
    sizes: Floats,
    certificate: Certificate | None,
) -> ShownExperiment:
    scaling, of_disturbance = simulator.program.scaling, name == "disturbance"
    rest = loop_options(model)["rest"]
    y_rest = model.shaped(rest[0][: len(model.outputs)])
    steps = np.zeros(len(model.outputs)) if of_disturbance else sizes
    loads = sizes if of_disturbance else np.zeros(len(model.disturbances))
    stable = [loop for _, loop in family if loop.stable]
    tables = ((x.disturbance if of_disturbance else x.steps)[: len(steps)] for x in stable)
    needed = max(3 * lifetime(*tables, left=TO_DRAW) // 2, _FEWEST) if stable else UNSTABLE
    for stretch in (1, 2, 4, 8):  # Saturation makes the loop slower than its linear model.
        count = min(stretch * needed, _MAX_SAMPLES)
        samples = np.arange(-_lead_in(count), count)
        r, w = (np.outer(samples >= 0, x) for x in (steps, loads))
        traces = [simulator.loop(loop.plant, r, w, **loop_options(model)) for _, loop in family]
        arrived = all(np.abs(t.output[-1] - steps).max() <= steps.max() / 20 for t in traces)
        if arrived or of_disturbance or not (certificate and certificate.condition):
            break
    covered = len(samples) if certificate else 0
    if certificate and certificate.condition:
        covered = min(unclamped(scaling, trace) for trace in traces)
    runs = [_response(x, model, scaling, t) for (x, _), t in zip(family, traces, strict=True)]
    time = samples.astype(np.float64) * float(model.plant.sample_time)
    r = r.reshape(traces[0].output.shape) + y_rest
    size = sizes.tolist() if len(sizes) > 1 else model.shaped(sizes.tolist())
    shaped = _shaped(model, simulator.program, r)
    return ShownExperiment(name, size, model, time, r, runs, certificate, covered, shaped=shaped)
