"""Render the header and source of a certified implementation."""

from __future__ import annotations

from typing import Any

from ...designer.errors import InputError
from ...designer.models.problem import Problem
from ..proof.certificate import Certificate, require_signals
from ..structure.implementation import Implementation
from .environment import templates
from .options import PORTABLE, Options, check_name
from .target_tuning import source_for


class Files(dict[str, str]):
    """The text of NAME.h and NAME.c, by file name."""

    older_comments = ""  # those of NAME.h as the release that wrote its format worded them


def render(
    name: str,
    problem: Problem,
    implementation: Implementation,
    certificate: Certificate,
    missed: tuple[str, ...] = (),
    options: Options = PORTABLE,
) -> Files:
    """The text of NAME.h and NAME.c. `missed` lists the limits that the loop does not meet."""
    if certificate.ranges is None:
        raise InputError(f"this implementation cannot be written as C: {certificate.failure}")
    context = {
        "name": check_name(name),
        "c": source_for(options.target, name, implementation, certificate.ranges),
        "options": options,
        "implementation": implementation,
        "scaling": implementation.scaling,
        "kind": implementation.format,
        "certificate": certificate,
        "signals": require_signals(problem),
        "sample_time": float(problem.plant.sample_time),
        "missed": missed,
        "assumptions": problem.assumptions,
    }
    return rendered("controller", context, implementation.version)


def rendered(template: str, context: dict[str, Any], version: int) -> Files:
    texts = (
        templates().get_template(f"controller/{template}.{x}.j2").render(context) for x in "hc"
    )
    files = Files(zip((f"{context['name']}.{x}" for x in "hc"), texts, strict=True))
    if version == 1:
        files.older_comments = templates().get_template("controller/format1.h.j2").render(context)
    return files
