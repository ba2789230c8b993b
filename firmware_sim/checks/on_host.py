"""Compile a controller's files, and make every check of them that needs no other processor."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from ...codegen.proof.kernel.certificate import Certificate
from ...codegen.proof.kernel.envelopes.envelope import Envelope
from ...codegen.structure.implementation import Code
from ...designer.models.loop_model import LoopModel
from ...designer.models.problem import Problem
from ..calls import Answers, Calls, arguments
from ..host.closed_loop import Runner
from ..host.compiler import FirmwareError
from ..host.simulator import Simulator
from ..open_loop import open_loop_calls
from .agreement import agreement
from .bound_test import BoundTest
from .following import following_check
from .restlessness import restlessness
from .result import Check
from .saturation import at_full_size
from .scenario_runs import Worst, worst_runs


@dataclass(frozen=True)
class Findings:
    checks: list[Check]
    reached: dict[str, float] = field(default_factory=dict)  # bound → fraction that a run reached
    calls: Calls | None = None  # those that were compared with the reference
    scenarios: list[Worst] = field(default_factory=list)  # for each of the certificate's
    warnings: list[str] = field(default_factory=list)


def run_checks(
    name: str,
    files: Mapping[str, str | bytes],
    problem: Problem | LoopModel,
    implementation: Code,
    certificate: Certificate,
    first: Calls | None = None,
) -> Findings:
    """Compile the files as they are, and test them. C that crashes or hangs fails a check.

    `first` are further calls to make, before the usual ones.
    """
    model, program = problem.model, implementation.program
    looped, reached, worst = list[Check](), dict[str, float](), list[Worst]()
    warnings = list[str]()
    calls = np.concatenate([x for x in (first, open_loop_calls(program)) if x is not None])
    try:
        with Simulator(name, files, program) as simulator:
            if not certificate.failure:
                test = BoundTest.within_limits(model, program, certificate)
                bounds, reached, sample = test.run(simulator, test.cases())
                calls = np.concatenate([calls, sample])
                worst = [worst_runs(simulator, model, x) for x in certificate.envelopes]
                looped = [bounds, *_large_signals(simulator, model, certificate, worst)]
                warnings = restlessness(simulator, model)
            same = agreement("reference", program, calls, simulator.run(calls))
    except FirmwareError as error:
        failing = calls, Answers(np.zeros_like(arguments(calls, program.scaling)[2]))
        return Findings([Check("runs", False, str(error), failing)])
    runs = Check("runs", True, "the C compiles, and neither crashes nor hangs")
    return Findings([runs, same, *looped], reached, calls, worst, warnings)


def breaks_at_once(
    name: str, files: Mapping[str, str | bytes], model: LoopModel, implementation: Code
) -> bool:
    """Whether a brief search finds a run of the compiled files that breaks a requirement."""
    asked = [Envelope(scenario) for scenario in model.scenarios if scenario.requirements]
    try:
        with Simulator(name, files, implementation.program) as simulator:
            return any(worst_runs(simulator, model, x, brief=True).breaking for x in asked)
    except FirmwareError:  # `run_checks` meets it again, and says so.
        return True


def _large_signals(
    runner: Runner, model: LoopModel, certificate: Certificate, worst: list[Worst]
) -> Iterator[Check]:
    pairs = zip(worst, certificate.envelopes, strict=True)
    if count := sum(runs.runs for runs, envelope in pairs if envelope.metrics):
        inside = Check("envelopes", True, f"{count} runs at full size stay inside what is proved")
        yield next((runs.outside for runs in worst if runs.outside), inside)
    if certificate.following and not certificate.following.condition:
        yield following_check(runner, model, certificate.following)
    settles = not model.claims_step and all(each.linear for each in certificate.envelopes)
    if (certificate.linear.condition or not model.claims_step) and not settles:
        yield at_full_size(runner, model, certificate.linear)
