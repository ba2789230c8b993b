"""Check a single loop against a reference signal other than a step, such as a ramp."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...codegen.proof.strategy.prover import certify_linear
from ...designer.analysis.loop import Loop
from ...designer.analysis.reference_error import ErrorSignal, command_error
from ...designer.errors import SolverError, UnstableError
from ...designer.models.controller import Controller, Law
from ...designer.models.reference_signal import STEP
from ...designer.plants.uncertainty import CERTAIN
from ...designer.polynomials.poly import Floats
from ...firmware_sim.checks.bound_test import BoundTest, loop_options, unclamped
from ...firmware_sim.checks.result import Check
from ...firmware_sim.host.closed_loop import Trace
from ...firmware_sim.host.compiler import FirmwareError
from ...firmware_sim.host.simulator import Simulator
from ..spec.load import Spec
from ..spec.reference_signal import read_command
from .result import Result

_SHORTEST, _LONGEST = 200, 20_000  # samples of the run


def command_checks(spec: Spec, controller: Law) -> list[Check]:
    """Check the nominal linear loop's tracking error. Empty for a step, which the bounds cover."""
    if (command := read_command(spec)) == STEP or not isinstance(controller, Controller):
        return []
    size = spec.problem.step or 1.0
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
        f"and a steady-state error of {size * error.steady_state:.3g}"
    )
    return [Check("command", True, detail)]


def with_command_run(result: Result, files: Mapping[str, str | bytes]) -> list[Check]:
    """The result's checks, with a run of the compiled C added to the check "command"."""
    linear = next((c for c in result.checks if c.name == "command" and c.passed), None)
    # Behind a setpoint profile, the loop that was analysed is not the one that r meets.
    if linear is None or result.certified[1].scaling.outputs[0].profile:
        return result.checks
    spec, test = result.spec, BoundTest.within_limits(*result.certified)
    try:
        with Simulator(spec.name, files, test.program) as simulator:
            scales = ((test.scale or 1) / 8**i for i in range(6))
            skipped = Check(
                "command", False, "the C was not compared, since the actuator saturates at once"
            )
            run = next(filter(None, (_run(simulator, spec, test, x) for x in scales)), skipped)
    except FirmwareError as error:
        run = Check("command", False, str(error))
    whole = replace(run, detail=f"{linear.detail}; {run.detail}")
    return [whole if check is linear else check for check in result.checks]


def _run(simulator: Simulator, spec: Spec, test: BoundTest, scale: float) -> Check | None:
    """Compare the C with the linear loop until it saturates; None if that is before r moves."""
    scaling = test.program.scaling
    command = read_command(spec)
    size = scale * (spec.problem.step or 1.0)
    loop = Loop(spec.problem.plant, test.program.channels[0].controller)
    error = command_error(loop, command)
    assert isinstance(error, ErrorSignal)
    count = min(max(error.transient.length, _SHORTEST), _LONGEST)
    readable = float(scaling.outputs[0].limit * scaling.outputs[0].lsb)
    reference = np.clip(size * command.samples(count), -2 * readable, 2 * readable)
    trace = simulator.loop(test.model.plant, reference, start=scaling, **loop_options(test.model))
    # Beyond y_range the run says nothing about the real plant, and a float would lose precision.
    outside = np.flatnonzero(np.abs(reference) > max(test.model.outputs[0].span, size))
    free = int(min([unclamped(scaling, trace), *outside[:1]]))
    if not reference[:free].any():
        return None
    found = (reference - trace.output)[:free]
    gap = float(np.abs(found - size * error.samples(free)).max())
    allowed = _rounding_bound(test, loop, trace, reference[:free]) + size * float(
        error.transient.error
    )
    detail = f"in {free} unclamped samples the C reaches {np.abs(found).max():.6g}"
    if scale != 1:
        detail += f", with the command scaled by {scale:g}"
    if not gap <= allowed:
        detail += f", and is {gap:.3g} off that loop, where rounding explains {allowed:.3g}"
        return Check("command", False, detail, (trace.calls, trace.answers))
    return Check("command", True, detail)


def _rounding_bound(test: BoundTest, loop: Loop, trace: Trace, reference: Floats) -> float:
    """A bound on how far rounding can move y in this run; NaN if none is proved.

    Float errors scale with the signals, so certify a step whose signals are at least as large.
    """
    (y,), scaling, free = test.model.outputs, test.program.scaling, len(reference)
    (counts,), (u,) = scaling.outputs, scaling.inputs
    moved = np.abs(trace.u[:free].astype(float) - float(u.rest)) * float(u.lsb)
    output = trace.output[:free]
    step = 2 * max(
        float(np.abs(np.r_[reference, output, reference - output]).max()),
        float(moved.max()) / (float(loop.effort.peak) or 1.0),
    )
    quiet = replace(test.model, uncertainty=CERTAIN, outputs=(replace(y, step=step),)).scaled(1, 0)
    proof = certify_linear(quiet, test.program)
    if proof.failure:
        return math.nan
    inside = sum(x for source, x in proof.budget["tracking_error"].items() if source != "step")
    # A step is rounded once, but a moving r anew at every sample.
    top = (step + abs(y.rest - y.offset)) * float(scaling.format.roundoff)
    each = top + (y.lsb or 0.0) if scaling.format.is_float else float(counts.lsb)
    passed = loop.inverse.impulse(loop.plant.b * loop.controller.S).l1
    return float(inside + each * float(passed) + 1e-9 * step)
