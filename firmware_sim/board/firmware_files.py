"""The board's side of hardware in the loop: portable C, and an Arduino sketch."""

from __future__ import annotations

import hashlib

from ...codegen.emit.environment import templates
from ...codegen.emit.options import check_name
from ...codegen.structure.implementation import TERMS, Implementation
from .. import calls
from . import frames

BAUD = 115_200


def identity(implementation: Implementation) -> bytes:
    """Eight bytes of a hash of all that decides the controller's outputs and their meaning."""
    scaling = implementation.scaling
    facts = [
        *(scaling.format.name, scaling.y_lsb, scaling.u_lsb, scaling.y_rest, scaling.u_rest),
        *(scaling.u_min, scaling.u_max, scaling.u_rate, scaling.input_limit),
        *(implementation.accumulating, implementation.accumulator_bits),
        *(implementation.feedback_bits, implementation.carry),
        *(getattr(stage, term) for stage in implementation.stages for term in (*TERMS, "fraction")),
        *([scaling.u_safe] if implementation.has_start else []),
    ]
    return hashlib.sha256(" ".join(map(str, facts)).encode()).digest()[:8]


def board_files(name: str, implementation: Implementation) -> dict[str, str]:
    """The files by their paths in DIR/hil. NAME.c and NAME.h belong beside them."""
    context = {
        "name": check_name(name),
        "kind": implementation.format,
        "identity": identity(implementation),
        "has_start": implementation.has_start,
        "baud": BAUD,
        "calls": calls,
        "frames": frames,
    }
    pages = {end: templates().get_template(f"board/hil.{end}.j2") for end in ("h", "c", "ino")}
    return {f"{name}_hil/{name}_hil.{end}": page.render(context) for end, page in pages.items()}
