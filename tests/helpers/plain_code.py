"""A spec's `[controller]` in the plainest structure, for tests of the prover alone.

`generate` spends most of its time on margins, the anti-windup, the choice of a structure and the C.
"""

from dataclasses import replace
from typing import NamedTuple

from superstable.codegen import Certificate, Implementation, certify
from superstable.codegen.proof.strategy.prover import certify_linear
from superstable.codegen.structure.formats import scale
from superstable.designer import Controller, Poly
from superstable.frontend import Spec

from support import tables

FRACTION = 28  # bits below the point in an integer sum: enough for weights of 2^−20 to 2^20


class Proof(NamedTuple):
    spec: Spec
    implementation: Implementation
    certificate: Certificate


def plain_code(model, given, observer=(1,)):
    """The law R, T, S of a spec's tables, rounded. `observer` is its A while u saturates."""
    law, scaling = given["controller"], scale(model, given["code"]["format"])
    further = tuple(map(Poly, law.get("further", {}).values()))
    controller = Controller(law["R"], law["T"], law.get("S", law["T"]), further)
    integrates = int(controller.R(1) == 0)
    code = Implementation.unrounded(controller, Poly(observer) - controller.R, scaling, integrates)
    kind, unit = scaling.format, 1 if scaling.format.is_float else 2**FRACTION
    if not kind.is_float:
        stages = tuple(replace(stage, fraction=FRACTION) for stage in code.stages)
        code = replace(code, stages=stages, accumulator_bits=64)
    return code.with_coefficients(lambda i, x: kind.nearest(code.weight(i, x) * unit) / unit)


def _proof(prover, given, observer, sampling_error):
    spec = Spec.from_dict(given)
    problem, code = spec.problem, plain_code(spec.model, given, observer)
    if sampling_error:
        problem = replace(problem, plant=replace(problem.plant, error=sampling_error))
    return Proof(spec, code, prover(problem, code))


def whole_proof(base, observer=(1,), sampling_error=0, **changes):
    """Every claim for `base` with these changes. `sampling_error` replaces the plant's own."""
    return _proof(certify, tables(base, **changes), observer, sampling_error)


def step_proof(base, sampling_error=0, **changes):
    """As `whole_proof`, but only the small-signal bounds and freedom from overflow."""
    return _proof(certify_linear, tables(base, **changes), (1,), sampling_error)
