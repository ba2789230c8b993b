"""The manifest NAME.json: what it holds."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

from ...codegen.proof.kernel.certificate import BOUNDS, Certificate, Following
from ...codegen.proof.kernel.recovery import Recovery
from ...codegen.structure.implementation import Implementation, Program
from ...codegen.structure.releases import AND, FORMAT_VERSION, REASONS
from ...designer.models.controller import EQUATION, Controller, Law
from ...designer.models.loop_model import LoopModel
from ...designer.models.structure import Design
from ...designer.multivariable.design import MatrixDesign
from ...firmware_sim.checks.result import BROKEN, TESTED, UNPROVED, Check

Manifest = dict[str, Any]
VERDICTS = ("proved", "tested", "conditional", "failed")  # from the strongest
SINGLE_LOOP_TERMS = ("error", "reference", "feedback", "windup")


def polynomials(controller: Law) -> dict[str, list[Any]]:
    if isinstance(controller, Controller):
        further = {"further": list(map(list, controller.further))} if controller.further else {}
        return {name: list(getattr(controller, name)) for name in "RTS"} | further
    return {name: getattr(controller, name).tolist() for name in "RTS"}


def header(name: str, design: Design | MatrixDesign) -> Manifest:
    return {
        "format_version": FORMAT_VERSION,
        "name": name,
        "method": design.method,
        "objective": design.objective,
        "equation": EQUATION,
        "controller": polynomials(design.controller),
    }


def claims(model: LoopModel, program: Program, certificate: Certificate) -> Manifest:
    """The fields that follow from the spec and the stored coefficients."""
    ys, us = program.scaling.outputs, program.scaling.inputs
    following = certificate.following or Following(None, None)
    recovery = certificate.recovery or Recovery(False, REASONS["stability"])
    cause = next((key for key, text in REASONS.items() if text == recovery.reason), "block")
    conditions = dict.fromkeys((certificate.condition, certificate.about_unproved))
    return {
        "implemented": polynomials(program.controller),
        "code": {
            "format": program.format.name,
            "y_lsb": model.shaped(float(y.lsb) for y in ys),
            "u_lsb": model.shaped(float(u.lsb) for u in us),
            "y_offset": model.shaped(float(y.offset) for y in ys),
            "u_offset": model.shaped(float(u.offset) for u in us),
            "u_safe": model.shaped(float(u.value(u.safe)) for u in us)
            if program.has_start
            else None,
            "y_unit": model.shaped(y.unit for y in model.outputs),
            "u_unit": model.shaped(u.unit for u in model.inputs),
            "inputs": [
                {"name": x.name, "lsb": float(x.lsb), "offset": float(x.offset)}
                for x in program.scaling.further
            ],
            "structure": program.channels[0].form,
            "accumulator_bits": program.channels[0].accumulator_bits or None,
        },
        "bounds": {name: certificate.bounds.get(name) for name in BOUNDS}
        | {"following_error": following.error, "following_control": following.control},
        "scenarios": [claim._asdict() for claim in certificate.scenarios],
        "recovery": recovery._asdict() | {"cause": cause},
        "certificate": {
            "covers": certificate.covers,
            "condition": AND.join(filter(None, conditions)) or None,
            "conditions": list(certificate.conditions),
            "largest_step": certificate.largest_step,
            "budget": certificate.budget,
        },
    }


def outcome(certificate: Certificate, checks: Sequence[Check], accepts_tests: bool) -> Manifest:
    verdict = certificate.verdict if all(check.passed for check in checks) else "failed"
    unproved = verdict == "conditional" or any(x.status in (UNPROVED, TESTED) for x in checks)
    if accepts_tests and unproved and verdict != "failed":
        verdict = "tested" if any(x.name == "runs" for x in checks) else "conditional"
    return {"verdict": verdict, "checks": check_list(checks)}


def check_list(checks: Sequence[Check]) -> list[dict[str, Any]]:
    return [{x: getattr(c, x) for x in ("name", "passed", "status", "detail")} for c in checks]


def stored_checks(manifest: Manifest) -> list[dict[str, Any]]:
    """The entries of `checks`, which may be damaged."""
    checks = manifest.get("checks")
    return [c for c in checks if isinstance(c, dict)] if isinstance(checks, list) else []


def missed(manifest: Manifest) -> tuple[str, ...]:
    """What a header lists under FAILED."""
    return tuple(
        str(c.get("detail"))
        if str(c.get("name")).startswith("limits.")
        else f'the check "{c.get("name")}"' + ", which a run breaks" * (c.get("status") == BROKEN)
        for c in stored_checks(manifest)
        if not c.get("passed")
    )


def tested(manifest: Manifest) -> tuple[str, ...]:
    """What a header lists under TESTED."""
    names = (c.get("name") for c in stored_checks(manifest) if c.get("status") == TESTED)
    whole = 'With the clamps acting, the loop does not diverge. The verdict is "tested".'
    found = [
        f'The requirements of the scenario "{key}".'
        if table == "scenarios"
        else f"The limit {key}."
        for table, _, key in (str(name).partition(".") for name in names)
    ]
    return (*found, *[whole] * (manifest.get("verdict") == "tested"))


def hashes(files: Mapping[str, str]) -> dict[str, str]:
    return {name: hashlib.sha256(text.encode()).hexdigest() for name, text in files.items()}


def dumps(manifest: Manifest) -> str:
    return json.dumps(manifest, indent=2, allow_nan=False) + "\n"


def coefficients(channel: Implementation) -> dict[str, Any]:
    """A channel's weights exactly as the C holds them.

    A matrix controller has all its drives under "others", in the order of `drives`. A single
    loop has its further inputs there.
    """
    number, stages = float if channel.format.is_float else int, list[Manifest]()
    for i, stage in enumerate(channel.stages):
        *drives, feedback, windup = (number(channel.stored(i, x)) for x in channel.terms)
        own, others = (
            ([number(0)] * 2, drives) if channel.scaling.arrays else (drives[:2], drives[2:])
        )
        terms = dict(zip(SINGLE_LOOP_TERMS, (*own, feedback, windup), strict=True))
        stages.append(
            {"fraction": stage.fraction, **terms} | ({"others": others} if others else {})
        )
    fields = ("accumulating", "accumulator_bits", "feedback_bits", "carry")
    return {name: getattr(channel, name) for name in fields} | {"stages": stages}
