"""Test the compiled C against the reference and against the certificate's bounds."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from ...codegen.proof.certificate import BOUNDS, Certificate, certify, require_signals
from ...codegen.structure.formats import Format
from ...codegen.structure.implementation import Implementation
from ...designer.analysis.loop import Loop
from ...designer.models.problem import Problem
from ...designer.plants.plant import Plant
from ...designer.polynomials.poly import Floats
from ...designer.polynomials.rationals import rational
from ..calls import Answers, Calls
from ..host.compiler import FirmwareError
from ..host.simulator import Runner, Simulator, Trace
from ..reference import first_mismatch
from .open_loop import open_loop_calls
from .result import Check, Findings
from .saturation import FullSizeRun, first_failure
from .worst_cases import Scenario, lifetime, scenarios

_COMPARED = 4_000  # closed-loop samples that are also given to the Python reference
_PLANT_ROUNDOFF = 1e-9  # of the signals' size: the simulated plant runs in doubles
_ROUNDING = ("quantisation", "arithmetic")


RUNS = Check("runs", True, "the C compiles, and neither crashes nor hangs")


def agreement(name: str, implementation: Implementation, calls: Calls, answers: Answers) -> Check:
    if mismatch := first_mismatch(implementation, calls, answers):
        end = mismatch.call + 1
        failing = calls[:end], Answers(answers.outputs[:end])
        return Check(name, False, f"call {mismatch.call}: {mismatch.detail}", failing)
    return Check(name, True, agreed(len(calls), implementation.format))


def agreed(count: int, kind: Format) -> str:
    how = "within the proved rounding error" if kind.is_float else "bit for bit"
    return f"{count} calls agree with the reference, {how}"


def run_checks(
    name: str,
    files: Mapping[str, str | bytes],
    problem: Problem,
    implementation: Implementation,
    certificate: Certificate,
    first: Calls | None = None,
) -> Findings:
    """Compile the files as they are, and test them. C that crashes or hangs fails a check.

    `first` are further calls to make, before the usual ones.
    """
    calls = open_loop_calls(implementation)
    calls = calls if first is None else np.concatenate([first, calls])
    try:
        with Simulator(name, files, implementation) as simulator:
            checks, reached = [], dict[str, float]()
            if not certificate.failure:
                trial = Trial.within_limits(problem, implementation, certificate)
                check, reached, loop_calls = trial.run(simulator, trial.cases())
                checks.append(check)
                calls = np.concatenate([calls, *loop_calls])
                if certificate.condition:
                    runs = _at_full_size(simulator, problem, certificate)
                    checks.append(Check("saturation", *first_failure(runs)))
            same = agreement("reference", implementation, calls, simulator.run(calls))
    except FirmwareError as error:
        failing = calls, Answers(np.zeros_like(calls[:, 0]))
        return Findings([Check("runs", False, str(error), failing)])
    return Findings([RUNS, same, *checks], reached, calls)


def _at_full_size(
    simulator: Simulator, problem: Problem, certificate: Certificate
) -> Iterator[FullSizeRun]:
    signals, budget = require_signals(problem), certificate.budget["steady_error"]
    low, high = signals.y_range
    steps = [x for x in (signals.step, -signals.step) if low <= signals.y_rest + x <= high]
    rounding = sum(size for source, size in budget.items() if source.endswith(_ROUNDING))
    ripple = 2 * rounding + signals.step / 1000 + _PLANT_ROUNDOFF * signals.y_span

    def errors(plant: Plant, r: float, w: float, count: int) -> tuple[Floats, bool]:
        trace = simulator.loop(plant, np.full(count, r), w, rest=(signals.y_rest, signals.u_rest))
        scaling = simulator.implementation.scaling
        return r - trace.output[:, None], not float(scaling.u_min) < trace.u[-1] < float(
            scaling.u_max
        )

    for i, plant in enumerate(problem.uncertainty.members(problem.plant, delays=2)):
        loop = Loop(plant, simulator.implementation.controller)
        loads = [*([] if i else [0.0]), signals.disturbance, -signals.disturbance]
        for w, r in dict.fromkeys(product(loads, steps or [signals.step, -signals.step])):
            load = f" under a load of {w:g}" if w else ""
            yield FullSizeRun(
                f"a step of {r:g}{load} on {f'plant {i} of the set' if i else 'the nominal plant'}",
                partial(errors, plant, r, w),
                lifetime(loop.error, loop.load),
                bool((np.abs(plant.a.poles()) < 1 - 1e-12).all()),
                *np.array([[signals.y_span], [ripple], [certificate.bounds["steady_error"]]]),
            )


def untested(runs: int) -> str:
    return (
        f"no bound was tested: in all {runs} closed-loop runs a clamp acts as soon as a signal "
        "moves; move the operating point inside the ranges, or lower the gains"
    )


@dataclass(frozen=True)
class Trial:
    """A problem to simulate, with the certificate that covers it."""

    problem: Problem
    implementation: Implementation
    certificate: Certificate
    scale: float | None = None  # of the spec's signals; None if the problem is the spec's own

    @classmethod
    def within_limits(
        cls, problem: Problem, implementation: Implementation, certificate: Certificate
    ) -> Trial:
        """A run that saturates tests no bound, so under a condition go where none can occur."""
        if not certificate.condition:
            return cls(problem, implementation, certificate)
        signals, scaling = require_signals(problem), implementation.scaling
        if implementation.controller.integrators:
            middle = scaling.format.nearest((scaling.u_min + scaling.u_max) / 2)
            scaling = replace(scaling, u_rest=middle)
            signals = replace(signals, u_rest=float(scaling.rest[1]))
        moved = replace(implementation, scaling=scaling)
        room = float(min(scaling.u_max - scaling.u_rest, scaling.u_rest - scaling.u_min))
        room = min(room, float((scaling.u_rate or 2 * room) / 2)) * float(scaling.u_lsb)
        readable = float((scaling.input_limit - abs(scaling.y_rest)) * scaling.y_lsb)
        swing = sum(
            x for source, x in certificate.budget["control"].items() if source != "operating_point"
        )
        shares = (room / (swing or 1.0), readable / certificate.output)
        scale = float(f"{min(1.0, 0.7 * min(shares)) or 1.0:.2g}")
        sizes = {key: getattr(signals, key) * scale for key in ("step", "disturbance", "noise")}
        smaller = replace(problem, signals=replace(signals, **sizes))
        proof = certify(smaller, moved)
        return (
            cls(problem, implementation, certificate)
            if proof.failure
            else cls(smaller, moved, proof, scale)
        )

    def cases(self, seed: int = 0) -> Iterator[Scenario]:
        signals = require_signals(self.problem)
        spare = min(signals.headroom, float(rational(signals.u_rate or signals.u_span)))
        return scenarios(self.problem, self.implementation.controller, spare / 4, seed)

    def run(
        self, runner: Runner, cases: Iterable[Scenario]
    ) -> tuple[Check, dict[str, float], list[Calls]]:
        """The check, the share of each bound that was reached, and a sample of the calls."""
        scaling, bounds = self.implementation.scaling, self.certificate.bounds
        signals = require_signals(self.problem)
        rest = signals.y_rest, signals.u_rest
        reached, calls, runs, samples = dict.fromkeys(BOUNDS, 0.0), [], 0, 0
        tested = False
        for case in cases:
            trace = runner.loop(
                case.plant, case.reference, case.disturbance, case.noise,
                initial=case.initial, start=scaling, rest=rest,
            )  # fmt: skip
            free = self.unclamped(trace) if self.certificate.condition or case.initial else None
            if runs < 5:
                calls.append(trace.calls[: _COMPARED // 5])
            runs, samples = runs + 1, samples + len(trace.u[:free])
            tested |= bool(trace.output[:free].any() or case.reference[:free].any())
            for bound, value in self._peaks(case, trace, free).items():
                slack = _PLANT_ROUNDOFF * (bounds["control"] if bound == "control" else self._size)
                if not value <= bounds[bound] + slack:
                    detail = f"{case.name} reaches {value:.7g}, above {bound} = {bounds[bound]:g}"
                    return (
                        Check("simulation", False, detail, (trace.calls, trace.answers)),
                        {},
                        calls,
                    )
                reached[bound] = max(reached[bound], min(value / (bounds[bound] or 1.0), 1.0))
        if not tested:
            return Check("simulation", False, untested(runs)), {}, calls
        shares = ", ".join(f"{100 * share:.0f} % of {bound}" for bound, share in reached.items())
        detail = f"{runs} closed-loop runs ({samples} unclamped samples) reach {shares}"
        if self.scale is not None:
            u_rest = float(scaling.rest[1])
            detail += f", with signals scaled by {self.scale:g} about u = {u_rest:g}"
        return (
            Check("simulation", True, detail),
            {b: round(x, 3) for b, x in reached.items()},
            calls,
        )

    @property
    def _size(self) -> float:
        scaling = self.implementation.scaling
        return self.certificate.output + abs(float(scaling.y_rest * scaling.y_lsb))

    def unclamped(self, trace: Trace) -> int:
        """The number of samples before any clamp may have acted."""
        scaling = self.implementation.scaling
        u = trace.u.astype(float)
        clamped = (u <= float(scaling.u_min)) | (u >= float(scaling.u_max))
        if scaling.u_rate is not None:
            slack = scaling.format.roundoff * (scaling.u_size + scaling.u_rate)
            changes = np.diff(u, prepend=float(scaling.u_rest))
            clamped |= np.abs(changes) >= float(scaling.u_rate - slack)
        top = float(scaling.input_limit) - (not scaling.format.is_float)
        clamped |= np.maximum(np.abs(trace.r.astype(float)), np.abs(trace.y.astype(float))) >= top
        return int(np.argmax(clamped)) if clamped.any() else len(u)

    def _peaks(self, case: Scenario, trace: Trace, free: int | None) -> dict[str, float]:
        error = np.abs(case.reference - trace.output)[:free]
        scaling = self.implementation.scaling
        u = np.abs(trace.u[:free].astype(float) * float(scaling.u_lsb) + float(scaling.u_offset))
        load = abs(require_signals(self.problem).u_rest - float(scaling.rest[1]))
        leftover = 2 * (case.leftover + case.fading * load)
        return {
            "tracking_error": float(error.max(initial=0.0)) - case.allowance[0],
            "steady_error": float(error[case.settled :].max(initial=0.0)) - leftover,
            "control": float(u.max(initial=0.0)) - case.allowance[1],
        }
