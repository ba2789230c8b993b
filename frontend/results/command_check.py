"""The `command` of a spec: reading it, and checking a loop against one that is not a step."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...codegen.proof.certificate import Certificate, certify, require_signals
from ...codegen.structure.implementation import Implementation
from ...designer.analysis.loop import Loop
from ...designer.analysis.reference_error import CommandError, command_error
from ...designer.errors import SolverError, UnstableError
from ...designer.models.controller import Controller
from ...designer.models.problem import Problem
from ...designer.models.reference_signal import STEP, Command
from ...designer.plants.uncertainty import CERTAIN
from ...firmware_sim.checks.on_host import Trial
from ...firmware_sim.checks.result import Check
from ...firmware_sim.host.compiler import FirmwareError
from ...firmware_sim.host.simulator import Simulator, Trace
from ..spec.load import Spec
from ..spec.reference_signal import read_command

_SHORTEST, _LONGEST = 200, 20_000  # samples of the run


def _size(problem: Problem) -> float:
    return problem.step or 1.0


def command_checks(spec: Spec, controller: Controller) -> list[Check]:
    """The error of the nominal linear loop. None for a step, which the bounds cover."""
    command, size = read_command(spec), _size(spec.problem)
    if command == STEP:
        return []
    name = f'"{spec.tables.design.command}" times {size:g}'
    try:
        error = command_error(Loop(spec.problem.plant, controller), command)
    except (UnstableError, SolverError) as failure:
        return [Check("command", False, f"the error after {name} is not bounded: {failure}")]
    if error is None:
        detail = (
            f"the error after {name} grows without bound; R and S - T need the command's poles, "
            "exactly: raise integrators, or use a command whose poles survive rounding"
        )
        return [Check("command", False, detail)]
    detail = (
        f"after {name}, the nominal linear loop has a peak error of {size * error.peak:.6g} "
        f"and a lasting error of {size * error.lasting:.3g}"
    )
    return [Check("command", True, detail)]


def with_command_run(
    checks: list[Check],
    spec: Spec,
    files: Mapping[str, str | bytes],
    implementation: Implementation,
    certificate: Certificate,
) -> list[Check]:
    """The checks, with a run of the compiled C added to `command`."""
    linear = next((check for check in checks if check.name == "command" and check.passed), None)
    if linear is None or certificate.failure:
        return checks
    trial = Trial.within_limits(spec.problem, implementation, certificate)
    try:
        with Simulator(spec.name, files, implementation) as simulator:
            sizes = (_size(trial.problem) / 8**i for i in range(6))
            runs = (_run(simulator, trial, read_command(spec), size) for size in sizes)
            nothing = Check("command", False, "the C was not compared, since a clamp acts at once")
            run = next(filter(None, runs), nothing)
    except FirmwareError as error:
        run = Check("command", False, str(error))
    whole = replace(run, detail=f"{linear.detail}; {run.detail}")
    return [whole if check is linear else check for check in checks]


def _run(simulator: Simulator, trial: Trial, command: Command, size: float) -> Check | None:
    """Compare the C with the linear loop until a clamp acts; None if that is before r moves."""
    problem, scaling = trial.problem, trial.implementation.scaling
    signals = require_signals(problem)
    loop = Loop(problem.plant, trial.implementation.controller)
    error = command_error(loop, command)
    assert isinstance(error, CommandError)
    count = min(max(len(error.transient.values), _SHORTEST), _LONGEST)
    reference = size * command.samples(count)
    readable = float(scaling.input_limit * scaling.y_lsb)
    reference = np.clip(reference, -2 * readable, 2 * readable)
    rest = signals.y_rest, signals.u_rest
    trace = simulator.loop(problem.plant, reference, start=scaling, rest=rest)
    # Beyond y_range the run says nothing about the machine, and a float would lose its digits.
    outside = np.flatnonzero(np.abs(reference) > max(signals.y_span, size))
    free = int(min([trial.unclamped(trace), *outside[:1]]))
    if not reference[:free].any():
        return None
    found = (reference - trace.output)[:free]
    gap = float(np.abs(found - size * error.samples(free)).max())
    allowed = _rounding(trial, loop, trace, reference[:free]) + size * float(error.transient.error)
    detail = f"in {free} unclamped samples the C reaches {np.abs(found).max():.6g}"
    if (scale := (trial.scale or 1) * size / _size(problem)) != 1:
        detail += f", with the command scaled by {scale:g}"
    if not gap <= allowed:
        detail += f", and is {gap:.3g} off that loop, where rounding explains {allowed:.3g}"
        return Check("command", False, detail, (trace.calls, trace.answers))
    return Check("command", True, detail)


def _rounding(trial: Trial, loop: Loop, trace: Trace, reference: np.ndarray) -> float:
    """How far rounding can move y in this run.

    Float errors scale with the signals, so take the proof for a step whose signals are as large.
    """
    problem, scaling, free = trial.problem, trial.implementation.scaling, len(reference)
    moved = np.abs(trace.u[:free].astype(float) - float(scaling.u_rest)) * float(scaling.u_lsb)
    output = trace.output[:free]
    step = 2 * max(
        float(np.abs(np.r_[reference, output, reference - output]).max()),
        float(moved.max()) / (float(loop.effort.peak) or 1.0),
    )
    signals = replace(require_signals(problem), step=step, disturbance=0.0, noise=0.0)
    proof = certify(replace(problem, uncertainty=CERTAIN, signals=signals), trial.implementation)
    if proof.failure:
        return float("nan")
    shares = proof.budget["tracking_error"]
    inside = sum(share for source, share in shares.items() if source != "step")
    # A step is rounded once, but a moving r anew at every sample.
    top = (step + abs(signals.y_rest - signals.y_offset)) * float(scaling.format.roundoff)
    each = top + (signals.y_lsb or 0.0) if scaling.format.is_float else float(scaling.y_lsb)
    passed = loop.inverse.impulse(loop.plant.b * loop.controller.S).l1
    return inside + each * float(passed) + 1e-9 * step
