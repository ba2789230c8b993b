"""What the pipeline does differently for several inputs and outputs."""

from __future__ import annotations

from typing import Any

from ..codegen.bank import Bank
from ..codegen.bank_certificate import BankCertificate
from ..designer.errors import InputError
from ..designer.methods.ratio_program import MARGIN
from ..designer.methods.structure import Structure
from ..designer.models.closed_loop import MatrixLoop
from ..designer.models.loop_model import MatrixProblem
from ..designer.multivariable.design import MatrixDesign, l1_optimal, super_stable
from ..firmware_sim.checks.result import Check
from .results.checks import beyond_range, refuse_gain
from .results.manifest import Manifest, polynomials
from .spec.load import Spec, within
from .spec.method_dispatch import characteristic

_UNUSED = {"fixed-poles": {"margin"}, "equalized": {"poles", "characteristic"}}


def run_method(spec: Spec, problem: MatrixProblem) -> MatrixDesign:
    table = spec.tables.design
    order, free = table.integrators if table.order is None else table.order, table.order is None
    with within("design"):
        if (method := table.method or "fixed-poles") not in _UNUSED:
            raise InputError(
                'must be "fixed-poles" or "equalized" with several inputs and outputs', "method"
            )
        structure = Structure(order, order, None, table.dof, table.integrators)
        if method == "equalized":
            return super_stable(problem.plant, structure, table.margin or MARGIN, free=free)
        return l1_optimal(problem.plant, structure, characteristic(spec), free=free)


def about(spec: Spec, problem: MatrixProblem, design: MatrixDesign) -> Manifest:
    unused = sorted(spec.tables.design.model_fields_set & _UNUSED[design.method])
    notes = [f'design.{key} has no effect with method = "{design.method}"' for key in unused]
    return {
        "warnings": notes + problem.assumptions,
        "analysis": {"stable": True, "l1": MatrixLoop(problem.plant, design.controller).l1},
    }


def refuse_absurd_gains(problem: MatrixProblem, design: MatrixDesign) -> None:
    to_inputs = MatrixLoop(problem.plant, design.controller).noise[len(problem.outputs) :]
    for u, row in zip(problem.inputs, to_inputs, strict=True):
        for y, response in zip(problem.outputs, row, strict=True):
            refuse_gain(float(response.peak), y.range[1] - y.range[0], u.range[1] - u.range[0])


def proof_warnings(problem: MatrixProblem, certificate: BankCertificate) -> list[str]:
    found = []
    for i, (y, swing) in enumerate(zip(problem.outputs, certificate.outputs, strict=False)):
        if not y.range[0] + swing <= y.rest <= y.range[1] - swing:
            steady = certificate.bounds["steady_error"][i]
            cause = "step" if swing > 2 * steady else "disturbances, noise and rounding"
            found.append(beyond_range(f"y[{i}]", swing, y.rest, y.range, cause))
    return found


def proof_checks(certificate: BankCertificate) -> list[Check]:
    if not certificate.ranges:
        return [Check("overflow", False, certificate.failure)]
    failure = certificate.failure
    return [
        Check("overflow", True, "no value overflows, for any inputs in any order"),
        Check(
            "stability",
            not failure,
            f"not proved: {failure}" if failure else "proved for the plant",
        ),
    ]


def claims(bank: Bank, certificate: BankCertificate) -> dict[str, Any]:
    """The fields of the scalar manifest, with a list where that has a number."""
    safe = [float(u.safe) for u in bank.scalings.inputs]
    return {
        "implemented": polynomials(bank.controller),
        "code": {
            "format": bank.format.name,
            "y_lsb": [float(y.y_lsb) for y in bank.scalings.outputs],
            "u_lsb": [float(u.u_lsb) for u in bank.scalings.inputs],
            **({"u_safe": safe} if bank.channels[0].has_start else {}),
            "structure": bank.channels[0].form,
            "accumulator_bits": bank.channels[0].accumulator_bits or None,
        },
        "bounds": certificate.bounds,
        "certificate": {
            "covers": "the plant",
            "condition": certificate.condition or None,
            "largest_step": certificate.largest_step,
        },
    }
