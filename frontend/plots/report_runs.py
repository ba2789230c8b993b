"""The runs of the compiled C that a report shows, each with the proof that covers it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...codegen.proof.certificate import Certificate, certify, require_signals
from ...designer.analysis.loop import Loop
from ...designer.models.problem import Problem
from ...designer.models.signals import Signals
from ...designer.polynomials.poly import Floats
from ...firmware_sim.checks.on_host import Trial
from ...firmware_sim.host.simulator import Simulator
from ..commands.build import Result

NOMINAL, LISTED, EXTREME = "nominal plant", "other listed plants", "ends of the plant ranges"
_MAX_SAMPLES = 200_000
_RUNAWAY = 10  # spans of y_range; a run is not followed further from rest


@dataclass(frozen=True)
class Run:
    """One plant's y and u, in physical units."""

    kind: str
    y: Floats
    u: Floats


@dataclass(frozen=True)
class Experiment:
    """One input, applied at time 0, to every plant."""

    name: str  # "step", "smaller step" or "disturbance"
    size: float
    signals: Signals
    time: Floats
    r: Floats
    runs: list[Run]
    certificate: Certificate | None  # for an input of this size; None if nothing is proved
    covered: int  # leading samples to which the certificate applies, in every run


def loops(result: Result) -> list[tuple[str, Loop]]:
    """The rounded controller about each listed plant, and at the ends of its ranges."""
    assert result.implementation is not None
    problem, controller = result.spec.problem, result.implementation.controller
    listed = (problem.plant, *problem.uncertainty.plants)
    kinds = [(LISTED if i else NOMINAL, plant) for i, plant in enumerate(listed)]
    members = problem.uncertainty.members(problem.plant, delays=2)
    kinds += [(EXTREME, plant) for plant in members if plant not in listed]
    return [(kind, Loop(plant, controller)) for kind, plant in kinds]


def simulate(result: Result, files: Mapping[str, str | bytes]) -> list[Experiment]:
    """Run the C in `files`. Raises `FirmwareError` if it does not compile, crashes or hangs."""
    assert result.implementation is not None
    family = loops(result)
    with Simulator(result.spec.name, files, result.implementation) as simulator:
        return [
            _experiment(simulator, result.spec.problem, family, *case) for case in _cases(result)
        ]


def _cases(result: Result) -> Iterator[tuple[str, float, Certificate | None]]:
    problem, implementation = result.spec.problem, result.implementation
    signals = require_signals(problem)
    proof = None if result.verdict == "failed" else result.certificate

    def proof_for(step: float) -> Certificate | None:
        """A smaller step has a tighter bound, proved afresh."""
        if proof is None or implementation is None:
            return None
        tighter = certify(replace(problem, signals=replace(signals, step=step)), implementation)
        return proof if tighter.failure else tighter

    yield "step", signals.step, proof
    if proof and proof.largest_step:
        yield "smaller step", proof.largest_step, proof_for(proof.largest_step)
    if signals.disturbance:
        yield "disturbance", signals.disturbance, proof_for(0.0)


def _duration(loop: Loop, of_disturbance: bool) -> int:
    """Samples that show the response settle to 1 %, or run away."""
    if not loop.stable:
        return 100 + 20 * loop.k.degree
    size = np.abs((loop.load if of_disturbance else loop.error).values)
    moving = np.flatnonzero(size > 0.01 * size.max(initial=0.0))
    return max(20, int(1.5 * moving.max(initial=0)))


def _experiment(
    simulator: Simulator,
    problem: Problem,
    family: list[tuple[str, Loop]],
    name: str,
    size: float,
    certificate: Certificate | None,
) -> Experiment:
    signals, scaling = require_signals(problem), simulator.implementation.scaling
    of_disturbance, rest = name == "disturbance", (signals.y_rest, signals.u_rest)
    needed = max(_duration(loop, of_disturbance) for _, loop in family)
    for stretch in (1, 2, 4, 8):  # Saturation makes the loop slower than its linear model.
        count = min(stretch * needed, _MAX_SAMPLES)
        samples = np.arange(-max(count // 20, 2), count)
        applied = np.where(samples >= 0, size, 0.0)
        still = np.zeros(len(samples))
        r, w = (still, applied) if of_disturbance else (applied, still)
        traces = [simulator.loop(loop.plant, r, w, rest=rest) for _, loop in family]
        arrived = of_disturbance or all(abs(t.output[-1] - size) <= size / 20 for t in traces)
        if arrived or not (certificate and certificate.condition):
            break
    covered = len(samples) if certificate else 0
    if certificate and certificate.condition:
        covered = min(map(Trial(problem, simulator.implementation, certificate).unclamped, traces))
    runs = []
    for (kind, _), trace in zip(family, traces, strict=True):
        near = np.abs(trace.output) <= _RUNAWAY * max(signals.y_span, signals.step)
        y = np.where(np.logical_and.accumulate(near), trace.output, np.nan) + signals.y_rest
        u = float(scaling.u_offset) + trace.u.astype(float) * float(scaling.u_lsb)
        runs.append(Run(kind, y, np.where(np.isfinite(y) & np.isfinite(u), u, np.nan)))
    time = samples.astype(np.float64) * float(problem.plant.sample_time)
    return Experiment(name, size, signals, time, r + signals.y_rest, runs, certificate, covered)
