"""The runs of the compiled C that a report shows, each with the proof that covers it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...codegen.proof.kernel.certificate import Certificate
from ...codegen.proof.kernel.envelopes.envelope import Envelope
from ...codegen.proof.kernel.sets.tubes import held
from ...codegen.proof.strategy.prover import certify_linear
from ...codegen.structure.formats import Scaling
from ...designer.models.closed_loop import MatrixLoop
from ...designer.models.loop_model import LoopModel
from ...designer.plants.matrix_plant import MatrixPlant
from ...designer.plants.plant import Plant
from ...designer.polynomials.poly import Floats
from ...firmware_sim.calls import floats, rows
from ...firmware_sim.checks.bound_test import loop_options, unclamped
from ...firmware_sim.checks.run_length import TO_DRAW, UNSTABLE, lifetime, scenario_length
from ...firmware_sim.checks.scenario_runs import scenario_runner
from ...firmware_sim.host.closed_loop import Trace
from ...firmware_sim.host.simulator import Simulator
from ..results.result import Result

NOMINAL, LISTED, EXTREME = "nominal plant", "other listed plants", "ends of the plant ranges"
_FEWEST, _MAX_SAMPLES = 20, 200_000  # samples that a figure shows
_RUNAWAY = 10  # spans of y's range; a run is not followed further from rest


@dataclass(frozen=True)
class PlantResponse:
    """One plant's y and u, in physical units, shaped as in a `Trace`."""

    kind: str
    y: Floats
    u: Floats
    sensors: Sequence[Floats] = ()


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
        shown = certificate.envelopes[: None if model.scenarios else 1]
        found = [_scenario(simulator, result, family, each) for each in shown]
        cases = list(_cases(result))[bool(found and not model.scenarios) :]
        return found + [_experiment(simulator, model, family, *case) for case in cases]


def _cases(result: Result) -> Iterator[tuple[str, Floats, Certificate | None]]:
    """Each setpoint steps in turn. The disturbances step together."""
    model, program, certificate = result.certified
    proof = None if result.verdict == "failed" else certificate.linear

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


def _scenario(
    simulator: Simulator, result: Result, family: list[tuple[str, MatrixLoop]], envelope: Envelope
) -> ShownExperiment:
    """A scenario, or the spec's own step, after a few samples at rest."""
    (model, _, certificate), scenario = result.certified, envelope.scenario
    (y,), h, scaling = model.outputs, model.plant.sample_time, simulator.program.scaling
    count, runs = min(scenario_length(model, envelope, family[0][1]), _MAX_SAMPLES), []
    before = _lead_in(count)
    for kind, plant in plants(model):
        assert isinstance(plant, Plant)
        trace = scenario_runner(simulator, model, scenario, plant, count)().trace
        runs.append(_response(kind, model, scaling, trace, before))
    r = np.append(np.full(before, y.rest), held(scenario.inputs(y.rest, h)[0], count)[:count])
    proof = None if result.verdict == "failed" else certificate
    name, size = ("scenario", 0.0) if model.scenarios else ("step", y.steps[0])
    time = np.arange(-before, count).astype(np.float64) * float(h)
    return ShownExperiment(
        name, size, model, time, r, runs, proof, len(time) * bool(proof), envelope
    )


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
    return ShownExperiment(name, size, model, time, r, runs, certificate, covered)
