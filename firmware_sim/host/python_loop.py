"""The closed loop in Python, for a board, a plant in Python, or blocks on the actuator.

It has the arithmetic of templates/harness/closed_loop.c.j2, so both give the same run.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from operator import add
from typing import Any, Protocol

import numpy as np

from ...codegen.structure.formats import OutputScale, Scaling
from ...codegen.structure.implementation import Program
from ...designer.blocks.block import OUTPUT, Block, through
from ...designer.polynomials.poly import Floats
from ..calls import INIT, PRESET, RANGE, START, STEP, Call, Values

_TIE = 1e-6  # counts; an angle that is this near to a tie rounds up, as in harness/sensors.c.j2


@dataclass(frozen=True)
class LoopInputs:
    """The inputs of one run. Each signal has a row per sample, and its last row then holds."""

    count: int  # of samples
    reference: Floats
    disturbance: Floats
    noise: Floats
    limits: Values  # of u in counts; used only if they are variable
    rest: Floats  # each reading and each u, less its offset, where the plant's own are zero
    start: Values  # each reading and each u in counts, for a preset
    begin: int = (
        PRESET  # what follows `_init`: PRESET, START at the first reading, or INIT for none
    )


class LoopPlant(Protocol):
    """A plant as the loop steps it."""

    def measure(self, disturbance: list[float], /) -> list[float]: ...
    def advance(self, u: list[float], /) -> None: ...


def sensor_tops(scaling: Scaling) -> list[float]:
    """The largest count that each simulated sensor gives; for a float, one that is a fault."""
    kind = scaling.format
    return [
        4.0 * float(y.limit) if kind.is_float else 2.0 ** (kind.bits - 1) - 1
        for y in scaling.readings
    ]


def sensors(scaling: Scaling) -> list[Callable[[float], float]]:
    """Each reading's count, from its value less its offset, as in harness/sensors.c.j2."""
    half, tie = (0.0, 0.0) if scaling.format.is_float else (0.5, _TIE)

    def sensor(scale: OutputScale, top: float) -> Callable[[float], float]:
        lsb, turn, lowest = float(scale.lsb), float(scale.turn), float(scale.lowest)

        def sense(value: float) -> float:
            counts, most = value * (1 / lsb), top + bool(turn)
            if turn and math.isfinite(counts):
                counts += tie - math.floor((counts - lowest + half) / turn) * turn
            counts = max(counts, -most) if counts < most else most
            return int(counts + math.copysign(half, counts)) if half else counts

        return sense

    return list(map(sensor, scaling.readings, sensor_tops(scaling)))


def power_up(program: Program, call: Call, y: list[Any]) -> None:
    """Call `_start` with these readings, or do its work where the C is too old to have it."""
    scaling = program.scaling
    safe = [(float if scaling.format.is_float else int)(u.safe) for u in scaling.inputs]
    values = y[: len(scaling.outputs)] + y + safe
    for what in [START] if program.has_start else [INIT, PRESET]:
        call(what, values)


def close_loop(
    program: Program,
    call: Call,
    plant: LoopPlant,
    inputs: LoopInputs,
    blocks: Sequence[Block] = (),
) -> list[Values]:
    """Run the loop. Returns the true value of each reading; and r, the readings and u in counts."""
    scaling, start = program.scaling, inputs.start.tolist()
    p, n, m = len(scaling.outputs), len(scaling.readings), len(scaling.inputs)
    y_rest, u_rest = inputs.rest[:n].tolist(), inputs.rest[n:].tolist()
    each, lsbs, rows, told = sensors(scaling), [float(u.lsb) for u in scaling.inputs], [], None

    call(INIT, [0] * (p + n + m))
    if inputs.begin == PRESET:
        call(PRESET, start[:p] + start)
    signals = map(_held, (inputs.reference, inputs.disturbance, inputs.noise, inputs.limits))
    for t, reference, w, noise, limits in zip(range(inputs.count), *signals, strict=False):
        true = plant.measure(w)
        read = map(add, map(add, y_rest, noise), true)
        r = [sense(x + rest) for sense, x, rest in zip(each, reference, y_rest, strict=False)]
        y = [sense(x) for sense, x in zip(each, read, strict=True)]
        if not t and inputs.begin == START:
            power_up(program, call, y)
        if scaling.variable and limits != told:
            call(RANGE, (told := limits) + [0] * n)
        u = call(STEP, r + y + [0] * m)
        applied = [x * lsb - rest for x, lsb, rest in zip(u, lsbs, u_rest, strict=True)]
        if blocks:
            applied = through(blocks, np.array(applied), {OUTPUT: np.array(true[:1])}).tolist()
        plant.advance(applied)
        rows.append([*true, *r, *y, *u])
    output, *counts = np.split(np.array(rows, float), [n, n + p, 2 * n + p], axis=1)
    return [output, *(x.astype(scaling.format.name) for x in counts)]


def _held(signal: Values) -> Iterator[list[Any]]:
    return chain((row.tolist() for row in signal), repeat(signal[-1].tolist()))
