"""The loop's blocks as the generated code has them, with its limits rounded to counts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from flint import fmpq

from ....designer.blocks.block import ERROR, OUTPUT, READING, TURN, Block, Within
from ....designer.blocks.saturation import Clamp, Clip, Slew
from ....designer.models.loop_model import LoopModel
from ....designer.polynomials.rationals import rational, two_to
from ...structure.formats import Scaling

_STRICTLY = 1 - two_to(-60)  # makes a closed range that lies inside an open one


def blocks_in_code(model: LoopModel, scaling: Scaling) -> Iterator[Block]:
    for block in model.blocks:
        if block in model.added:  # It is no part of the code, whatever its class.
            yield block
        elif isinstance(block, Clamp):
            u = scaling.inputs[j := block.within.port.signal]
            if u.rate is not None:
                name, slack = f"{model.inputs[j].name}.rate", scaling.rate_slack(u)
                yield Slew(name, j, u.rate * u.lsb, slack * u.lsb)
            low, high = ((end - u.rest) * u.lsb for end in (u.low, u.high))
            yield Clamp(block.within._replace(low=low, high=high))
        elif isinstance(block, Clip) and block.writes.kind == READING.kind:
            accepted = _accepted(model, scaling, block.writes.signal)
            yield replace(block, within=(*block.within, *accepted))
        elif not isinstance(block, Slew):  # The code's own counts, whatever the model has.
            yield block


def _accepted(model: LoopModel, scaling: Scaling, reading: int) -> list[Within]:
    """The ranges in which the code takes a reading as it is."""
    y, counts = model.readings[reading], scaling.readings[reading]
    if y.wrap:
        half = (rational(y.wrap) - counts.unit) / 2 * _STRICTLY
        return [Within(f"{y.name}.wrap", port, -half, half) for port in (ERROR, TURN)]
    ends: tuple[fmpq, fmpq] = -counts.limit, counts.limit - 1
    if scaling.format.is_float:  # The limit itself is a fault.
        ends = -counts.limit * _STRICTLY, counts.limit * _STRICTLY
    return [y.within("code_range", OUTPUT.at(reading), list(map(counts.value, ends)))]
