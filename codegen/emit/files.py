"""Render the header and source of a certified controller."""

from __future__ import annotations

from typing import Any

from ...designer.errors import InputError
from ...designer.models.loop_model import LoopModel
from ...designer.models.problem import Problem
from ..proof.kernel.certificate import Certificate
from ..proof.text.claims import assumed, proved, unproved
from ..structure.implementation import Code, Program
from .environment import fill
from .options import PORTABLE, Options, check_name
from .target_tuning import source_for


def render(
    name: str,
    problem: Problem | LoopModel,
    implementation: Code,
    certificate: Certificate,
    missed: tuple[str, ...] = (),
    options: Options = PORTABLE,
    tested: tuple[str, ...] = (),
) -> dict[str, str]:
    """The text of NAME.h and NAME.c, by file name.

    Args:
        name: a C identifier, which prefixes every symbol.
        problem: the plants and signals, for the header's comment.
        implementation: the controller, from `implement`.
        certificate: what is proved of it. It must at least rule out overflow.
        missed: the limits and checks that the loop misses, which the header lists as failures.
        options: a processor to tune for, and whether to split the step.
        tested: what is not proved but holds in every run that was tried, in sentences.
    """
    context = _context(
        name, problem.model, implementation.program, certificate, missed, tested, options
    )
    return {f"{name}.{x}": fill(f"controller/controller.{x}", context) for x in "hc"}


def header_comments(
    name: str,
    model: LoopModel,
    program: Program,
    certificate: Certificate,
    missed: tuple[str, ...],
    tested: tuple[str, ...],
) -> list[str]:
    """Texts that hold every comment which NAME.h may have, in its format, for these claims."""
    context = _context(name, model, program, certificate, missed, tested, Options(split=True))
    return [
        fill(page, context) for page in ("controller/controller.h", program.release.header) if page
    ]


def _context(
    name: str,
    model: LoopModel,
    program: Program,
    certificate: Certificate,
    missed: tuple[str, ...],
    tested: tuple[str, ...],
    options: Options,
) -> dict[str, Any]:
    if (inside := certificate.ranges) is None:
        raise InputError(f"this implementation cannot be written as C: {certificate.failure}")
    if name in ("y", "e") and program.scaling.outputs[0].phase:
        raise InputError(f"would give {name}_phase two meanings in the C; choose another", "name")
    inside = inside if isinstance(inside, tuple) else (inside,)
    return source_for(check_name(name), program, inside, options).context | {
        "options": options,
        "model": model,
        "certificate": certificate,
        "sample_time": float(model.plant.sample_time),
        "missed": missed,
        "tested": tested,
        "proved": [] if certificate.failure else list(proved(model, certificate)),
        "unproved": list(unproved(model, certificate)),
        "assumed": list(assumed(name, model, program)),
    }
