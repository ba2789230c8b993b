"""A controller on a board, in lock step with a plant on the host."""

from __future__ import annotations

import struct
from collections.abc import Callable

import numpy as np

from ...codegen.structure.implementation import Code
from ...designer.polynomials.poly import Floats
from ..calls import INIT, PRESET, RANGE, START, STEP, Answers, Calls, Values, arguments, floats
from ..host.closed_loop import LoopInputs, Runner, sensors
from .serial_link import Link

_CODES = {"int16": "h", "int32": "i", "float32": "f", "float64": "d"}


class Board(Runner):
    """The controller at the other end of a link that has been greeted.

    `progress` is told the number of calls made so far, after each.
    """

    def __init__(
        self, link: Link, implementation: Code, progress: Callable[[int], None] | None = None
    ) -> None:
        self.implementation = implementation
        self.steps = 0  # in closed loop
        self._link, self._progress = link, progress
        kind, scaling = implementation.format, implementation.scaling
        self._signal, self._p, self._m = (
            np.dtype(kind.name),
            len(scaling.outputs),
            len(scaling.inputs),
        )
        self._n = len(scaling.readings)
        self._code = _CODES[kind.name]
        self._reply = struct.Struct(f"<{self._m}{self._code}{'I' * kind.is_float}")
        self._calls: list[list[float]] = []
        self._replies: list[tuple[float, ...]] = []

    def history(self, first: int = 0) -> tuple[Calls, Answers]:
        """The calls that the board has answered, from number `first` on, and its answers."""
        replies, counted = self._replies[first:], self.implementation.format.is_float
        outputs = np.array([reply[: self._m] for reply in replies], self._signal)
        faults = np.array([reply[-1] for reply in replies], "u4") if counted else None
        calls = np.array(self._calls[first:], self._signal)
        return calls, Answers(self._shaped(outputs, len(calls)), faults)

    def run(self, calls: Calls) -> Answers:
        first = len(self._calls)
        for what, *values in np.asarray(calls, self._signal).tolist():
            self.call(int(what), values)
        return self.history(first)[1]

    def _close(self, inputs: LoopInputs) -> list[Values]:
        """With the arithmetic of templates/harness/closed_loop.c.j2, so both give the same run."""
        scaling, start = self.implementation.scaling, inputs.start.tolist()
        p, n, m, u_lsb = self._p, self._n, self._m, floats(scaling.inputs, "lsb")
        (y_rest, u_rest), each = np.split(inputs.rest, [n]), sensors(scaling)
        memory, first_y = inputs.memory.tolist(), m + inputs.disturbance.shape[1]

        def sense(values: Floats) -> list[float]:
            return [sensor(value) for sensor, value in zip(each, values.tolist(), strict=False)]

        self.call(INIT, [0] * (p + n + m))
        self.call(PRESET, start[:p] + start)
        first, output = len(self._calls), []
        for t, r in enumerate(inputs.reference):
            w, noise = (x[t % len(x)] for x in (inputs.disturbance, inputs.noise))
            memory[m:first_y] = w.tolist()
            inputs.plant.advance(memory, t)
            output.append(memory[first_y : first_y + n])
            if scaling.variable and not (t and np.array_equal(*inputs.limits[t - 1 : t + 1])):
                self.call(RANGE, inputs.limits[t].tolist() + [0] * n)
            u = self.call(
                STEP, sense(y_rest[:p] + r) + sense(y_rest + noise + output[-1]) + [0] * m
            )
            memory[:m] = (u * u_lsb - u_rest).tolist()
            self.steps += 1
        calls, answers = self.history(first)
        stepping = calls[:, 0] == STEP
        return [
            np.array(output),
            *arguments(calls[stepping], scaling)[:2],
            answers.outputs[stepping],
        ]

    def call(self, what: int, values: list[float]) -> tuple[float, ...]:
        """Make the call that a row of `Calls` describes, and return each u."""
        p = self._p
        end = p + self._n
        sent = {STEP: values[:end], PRESET: values, START: values[p:end], RANGE: values[:2]}.get(
            what, []
        )
        request = struct.pack(f"<{len(sent)}{self._code}", *sent)
        reply = self._reply.unpack(self._link.call(what, request, self._reply.size))
        self._calls.append([what, *values])
        self._replies.append(reply)
        if self._progress:
            self._progress(len(self._calls))
        return reply[: self._m]
