"""A controller on a board, in lock step with a plant on the host."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable

import numpy as np

from ...codegen.structure.formats import Scaling
from ...codegen.structure.implementation import Implementation
from ...designer.plants.plant import Plant
from ...designer.polynomials.poly import Floats
from ..calls import INIT, PRESET, START, STEP, Answers, Calls
from ..host.simulator import PlantModel, Trace, at_rest, loop_inputs
from .serial_link import Link

_CODES = {"int16": "h", "int32": "i", "float32": "f", "float64": "d"}
_ARGUMENTS: dict[int, slice] = {
    STEP: slice(2),
    PRESET: slice(3),
    INIT: slice(0),
    START: slice(1, 2),
}  # of r, y, u


class Board:
    """`run` and `loop` as in `Simulator`, over a link that has been greeted.

    `progress` is told the number of calls made so far, after each.
    """

    def __init__(
        self,
        link: Link,
        implementation: Implementation,
        progress: Callable[[int], None] | None = None,
    ) -> None:
        self.implementation = implementation
        self.steps = 0  # in closed loop
        self._link, self._progress = link, progress
        kind = implementation.format
        self._signal, code = np.dtype(kind.name), _CODES[kind.name]
        self._value = struct.Struct(f"<{code}")
        self._reply = struct.Struct(f"<{code}I" if kind.is_float else f"<{code}")
        self._calls: list[tuple[float, ...]] = []
        self._replies: list[tuple[float, ...]] = []

    def history(self, first: int = 0) -> tuple[Calls, Answers]:
        """The calls that the board has answered, from number `first` on, and its answers."""
        replies = self._replies[first:]
        outputs = np.array([reply[0] for reply in replies], self._signal)
        counted = self.implementation.format.is_float
        faults = np.array([reply[1] for reply in replies], "u4") if counted else None
        return np.array(self._calls[first:], self._signal).reshape(-1, 4), Answers(outputs, faults)

    def run(self, calls: Calls) -> Answers:
        """Make the calls in order; the first must be INIT."""
        first = len(self._calls)
        for what, r, y, u in np.asarray(calls, self._signal).tolist():
            self._call(int(what), r, y, u)
        return self.history(first)[1]

    def loop(
        self,
        plant: Plant,
        reference: Floats,
        disturbance: Floats | float = 0.0,
        noise: Floats | float = 0.0,
        *,
        initial: float = 0.0,
        start: Scaling | None = None,
        rest: tuple[float, float] | None = None,
    ) -> Trace:
        """Close the loop with the arithmetic of loop.c.j2, so that the two give the same run."""
        scaling, model = self.implementation.scaling, PlantModel.of(plant)
        counts, (y_rest, u_rest) = at_rest(start or scaling, rest)
        targets, pushes, errors = (
            np.broadcast_to(x, len(reference)).tolist()
            for x in loop_inputs(reference, disturbance, noise)
        )
        sense, u_lsb = _sensor(scaling), float(scaling.u_lsb)
        head, *rows = model.rows.tolist()
        x = [float(initial)] + [0.0] * len(rows)
        y_start, u_start = counts.tolist()
        self._call(INIT, 0, 0)
        self._call(PRESET, y_start, y_start, u_start)
        first, output, u = len(self._calls), [], []
        for t, (target, error) in enumerate(zip(targets, errors, strict=True)):
            w = pushes[t - model.w_delay] if t >= model.w_delay else 0.0
            now = x[0] + head[3] * w
            output.append(now)
            u.append(self._call(STEP, sense(y_rest + target), sense(y_rest + now + error)))
            self.steps += 1
            drive = u[t - model.u_delay] * u_lsb - u_rest if t >= model.u_delay else 0.0
            for i, (keep, a, b, c) in enumerate(rows):
                x[i] = keep * x[i] + (x[i + 1] - a * now + b * drive + c * w)
        calls, answers = self.history(first)
        return Trace(np.array(output), calls[:, 1], calls[:, 2], answers.outputs, counts)

    def _call(self, what: int, r: float, y: float, u: float = 0) -> float:
        request = b"".join(map(self._value.pack, [r, y, u][_ARGUMENTS[what]]))
        reply: tuple[float, ...] = self._reply.unpack(
            self._link.call(what, request, self._reply.size)
        )
        self._calls.append((what, r, y, u))
        self._replies.append(reply)
        if self._progress:
            self._progress(len(self._calls))
        return reply[0]


def _sensor(scaling: Scaling) -> Callable[[float], float]:
    """From physical units to the nearest count. A float32 is rounded as it is packed."""
    kind, lsb = scaling.format, float(scaling.y_lsb)
    top = float(4 * scaling.input_limit) if kind.is_float else 2.0 ** (kind.bits - 1) - 1

    def sense(value: float) -> float:
        counts = value / lsb
        capped = max(counts, -top) if counts < top else top
        return capped if kind.is_float else int(capped + math.copysign(0.5, capped))

    return sense
