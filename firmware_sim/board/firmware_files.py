"""The board's side of hardware in the loop: portable C, and an Arduino sketch."""

from __future__ import annotations

import hashlib

from ...codegen.emit.options import check_name
from ...codegen.structure.implementation import Code
from ..calls import harness
from . import frames

BAUD = 115_200
_ENDS = ("h", "c", "ino")


def identity(implementation: Code) -> bytes:
    """Eight bytes of a hash of all that decides the controller's outputs and their meaning.

    Boards that are already flashed hold it, so for each format it never changes.
    """
    program, scaling = implementation.program, implementation.scaling
    signals = (*scaling.readings, *scaling.inputs)
    facts: list[object] = [
        scaling.format.name,
        *(x.lsb for x in signals),
        *(x.rest for x in signals),
    ]
    facts += [x for u in scaling.inputs for x in (u.low, u.high, u.rate)]
    facts += [y.limit for y in scaling.readings]
    for c in program.channels:
        facts += [c.accumulating, c.accumulator_bits, c.feedback_bits, c.carry]
        facts += [x for stage in c.stages for x in (*stage.weights, stage.fraction)]
    facts += [u.safe for u in scaling.inputs if program.has_start]
    y = scaling.outputs[0]
    facts += [y.phase.period, y.phase.unit] if y.phase else []
    facts += [y.profile.fraction, *y.profile.changes] if y.profile else []
    facts += ["variable"] * scaling.variable
    return hashlib.sha256(" ".join(map(str, facts)).encode()).digest()[:8]


def board_files(name: str, implementation: Code) -> dict[str, str]:
    """The files by their paths in DIR/hil. NAME.c and NAME.h belong beside them."""
    check_name(name)
    more = {"identity": identity(implementation), "baud": BAUD, "frames": frames}
    texts = (harness(f"board/hil.{end}", name, implementation.program, **more) for end in _ENDS)
    return {f"{name}_hil/{name}_hil.{end}": text for end, text in zip(_ENDS, texts, strict=True)}
