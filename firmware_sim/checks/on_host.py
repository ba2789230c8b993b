"""Compile a controller's files, and make every check of them that needs no other processor."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ...codegen.proof.certificate import Certificate
from ...codegen.structure.implementation import Code
from ...designer.models.loop_model import LoopModel
from ...designer.models.problem import Problem
from ..calls import Answers, Calls, arguments
from ..host.compiler import FirmwareError
from ..host.simulator import Simulator
from .agreement import agreement
from .bound_test import BoundTest
from .open_loop import open_loop_calls
from .result import Check, Findings
from .saturation import at_full_size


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
    model, program, found = problem.model, implementation.program, Findings([])
    calls = np.concatenate([x for x in (first, open_loop_calls(program)) if x is not None])
    try:
        with Simulator(name, files, program) as simulator:
            if not certificate.failure:
                test = BoundTest.within_limits(model, program, certificate)
                found = test.run(simulator, test.cases())
                calls = np.concatenate([x for x in (calls, found.calls) if x is not None])
                if certificate.condition:
                    found.checks.append(at_full_size(simulator, model, certificate))
            same = agreement("reference", program, calls, simulator.run(calls))
    except FirmwareError as error:
        failing = calls, Answers(np.zeros_like(arguments(calls, program.scaling)[2]))
        return Findings([Check("runs", False, str(error), failing)])
    runs = Check("runs", True, "the C compiles, and neither crashes nor hangs")
    return Findings([runs, same, *found.checks], found.reached, calls)
