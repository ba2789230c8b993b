"""Test the certificate's bounds against closed-loop runs of the controller."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...codegen.proof.kernel.certificate import BOUNDS, Certificate
from ...codegen.proof.kernel.error_bounds import SOURCES
from ...codegen.proof.strategy.prover import certify_linear
from ...codegen.structure.formats import Scaling
from ...codegen.structure.implementation import Program
from ...designer.models.loop_model import LoopModel
from ...designer.polynomials.poly import Floats
from ..calls import Calls, floats, rows
from ..host.closed_loop import Runner, Trace
from .result import Check
from .worst_cases import Stimulus, worst_cases

# The first calls of the first runs are also given to the Python reference, which is slow.
_COMPARED_RUNS, _COMPARED_CALLS = 5, 800
_ROOM_USED = 0.7  # by scaled-down signals; the rest is for rounding, which does not scale
_IDLE = 1e-4  # of y_range: a loop whose y is proved to move less has no signal to test with
PLANT_ROUNDOFF = 1e-9  # of the signals' size: the simulated plant runs in doubles


def loop_options(model: LoopModel) -> dict[str, Any]:
    """The arguments that make `Runner.loop` run this model: its operating point and its blocks."""
    rest = [y.rest for y in model.readings], [u.rest for u in model.inputs]
    return {"rest": rest, "blocks": model.added}


def unclamped(scaling: Scaling, trace: Trace) -> int:
    """The number of samples before any clamp may have acted."""
    u, r, y = (rows(x).astype(float) for x in (trace.u, trace.r, trace.readings))
    low, high, rate, rest = (floats(scaling.inputs, x) for x in ("low", "high", "rate", "rest"))
    rate -= [float(scaling.rate_slack(each)) for each in scaling.inputs]
    top = floats(scaling.readings, "limit") - (not scaling.format.is_float)
    beyond = np.hstack([np.abs(r) >= top[: r.shape[1]], np.abs(y) >= top])
    if turn := float(scaling.outputs[0].turn):  # The error, or y's change, nears half a turn.
        angles = np.column_stack([r[:, 0] - y[:, 0], np.diff(y[:, 0], prepend=trace.rest[0])])
        beyond[:, :2] = np.abs(angles % turn - turn / 2) < turn / 16
    too_fast = np.abs(np.diff(u, axis=0, prepend=rest[None])) >= rate
    clamped = np.hstack([u <= low, u >= high, too_fast, beyond]).any(1)
    return int(np.argmax(clamped)) if clamped.any() else len(u)


@dataclass(frozen=True)
class BoundTest:
    """A loop to simulate, with the certificate that covers it."""

    model: LoopModel
    program: Program
    certificate: Certificate
    scale: float | None = None  # of the spec's signals; None if the loop is the spec's own

    @classmethod
    def within_limits(
        cls, model: LoopModel, program: Program, certificate: Certificate
    ) -> BoundTest:
        """The spec's loop; or, as a run that saturates tests no bound, one with smaller signals."""
        certificate = certificate.linear
        spans = np.array([y.span for y in model.outputs])
        if program.format.is_float and (certificate.output < _IDLE * spans).all():
            # Bounds for no signal allow for no rounding, so they cover no run that moves.
            outputs = tuple(replace(y, step=y.span / 100) for y in model.outputs)
            stepped = replace(model, outputs=outputs)
            if (
                not any(y.step for y in model.outputs)
                and not (proof := certify_linear(stepped, program, certificate.boxes)).failure
            ):
                model, certificate = stepped, proof
        if not certificate.condition:
            return cls(model, program, certificate)
        scaling, inputs = program.scaling, model.inputs
        if program.law.integrators:  # Then any u can be the operating point.
            middles = (
                replace(u, rest=scaling.format.nearest((u.low + u.high) / 2))
                for u in scaling.inputs
            )
            scaling = replace(scaling, inputs=tuple(middles))
            pairs = zip(inputs, scaling.inputs, strict=True)
            inputs = tuple(replace(u, rest=float(x.value(x.rest))) for u, x in pairs)
        moved = Program(tuple(replace(channel, scaling=scaling) for channel in program.channels))
        rooms = [
            min(u.high - u.rest, u.rest - u.low, (u.rate or 4 * u.size) / 2) * u.lsb
            for u in scaling.inputs
        ]
        rooms += [(y.turn / 4 or y.limit - abs(y.rest)) * y.lsb for y in scaling.outputs]
        moving = (source for source in SOURCES if source != "operating_point")
        swings = np.append(certificate.each("control", *moving), certificate.output)
        fraction = min(
            float(room) / (swing or 1.0) for room, swing in zip(rooms, swings, strict=True)
        )
        scale = float(f"{min(1.0, _ROOM_USED * fraction) or 1.0:.2g}")
        smaller = replace(model, inputs=inputs).scaled(scale, scale)
        proof = certify_linear(smaller, moved, certificate.boxes)
        return (
            cls(model, program, certificate) if proof.failure else cls(smaller, moved, proof, scale)
        )

    def cases(self, seed: int = 0) -> Iterator[Stimulus]:
        return worst_cases(self.model, self.program, seed)

    def run(
        self, runner: Runner, cases: Iterable[Stimulus]
    ) -> tuple[Check, dict[str, float], Calls]:
        """The check "simulation", the fraction of each bound reached, and a sample of the calls."""
        scaling, bounds = self.program.scaling, {x: self.certificate.each(x) for x in BOUNDS}
        y_rest = floats(scaling.outputs, "rest") * floats(scaling.outputs, "lsb")
        y_size = np.abs(y_rest) + self.certificate.output
        reached, calls, runs, samples, tested = dict.fromkeys(BOUNDS, 0.0), [], 0, 0, False
        for case in cases:
            trace = runner.loop(
                case.plant, case.reference, case.disturbance, case.noise,
                initial=case.initial, start=scaling, **loop_options(self.model),
            )  # fmt: skip
            free = unclamped(scaling, trace) if self.certificate.condition or case.initial else None
            if runs < _COMPARED_RUNS:
                calls.append(trace.calls[:_COMPARED_CALLS])
            runs, samples = runs + 1, samples + len(trace.u[:free])
            tested |= bool(trace.output[:free].any() or case.reference[:free].any())
            for name, peaks in self._peaks(case, trace, free).items():
                bound = bounds[name]
                slack = PLANT_ROUNDOFF * (bound if name == "control" else y_size)
                if not (within := peaks <= bound + slack).all():
                    i = int(np.argmin(within))
                    at = f"[{i}]" * scaling.arrays
                    detail = f"{case.name} reaches {peaks[i]:.7g}, above {name}{at} = {bound[i]:g}"
                    failure = Check("simulation", False, detail, (trace.calls, trace.answers))
                    return failure, {}, np.concatenate(calls)
                fraction = float((peaks / (bound + 1e-300)).max())
                reached[name] = max(reached[name], min(fraction, 1.0))
        fractions = ", ".join(f"{100 * x:.0f} % of {bound}" for bound, x in reached.items())
        detail = f"{runs} closed-loop runs ({samples} unclamped samples) reach {fractions}"
        if self.scale is not None:
            about = ", ".join(f"{u.name} = {u.rest:g}" for u in self.model.inputs)
            detail += f", with signals scaled by {self.scale:g} about {about}"
        if not tested:
            detail = (
                f"no bound was tested: in all {runs} closed-loop runs u saturates as soon as a "
                "signal moves; move the operating point inside the ranges, or lower the gains"
            )
        rounded = {bound: round(x, 3) for bound, x in reached.items()}
        return Check("simulation", tested, detail), rounded, np.concatenate(calls)

    def _peaks(self, case: Stimulus, trace: Trace, free: int | None) -> dict[str, Floats]:
        inputs = self.program.scaling.inputs
        error = np.abs(case.reference - rows(trace.output))[:free]
        u = np.abs(rows(trace.u)[:free] * floats(inputs, "lsb") + floats(inputs, "offset"))
        allowed = np.broadcast_to(case.allowance, error.shape[1] + len(inputs))
        return {
            "tracking_error": error.max(axis=0, initial=0.0) - allowed[: error.shape[1]],
            "steady_error": error[case.settled :].max(axis=0, initial=0.0) - 2 * case.leftover,
            "control": u.max(axis=0, initial=0.0) - allowed[error.shape[1] :],
        }
