"""A controller on a board, in lock step with a plant on the host."""

from __future__ import annotations

import struct
from collections.abc import Callable

import numpy as np

from ...codegen.structure.implementation import Code
from ..calls import PRESET, RANGE, START, STEP, Answers, Calls
from ..host.closed_loop import Runner
from .serial_link import Link

_CODES = {"int16": "h", "int32": "i", "float32": "f", "float64": "d"}


class Board(Runner):
    """The controller at the other end of a link that has been greeted.

    `progress` is told the number of calls made so far, after each.
    """

    def __init__(
        self, link: Link, implementation: Code, progress: Callable[[int], None] | None = None
    ) -> None:
        self.program, self._link, self._progress = implementation.program, link, progress
        kind, scaling = self.program.format, self.program.scaling
        self._signal = np.dtype(kind.name)
        self._p, self._n, self._m = map(len, (scaling.outputs, scaling.readings, scaling.inputs))
        self._code = _CODES[kind.name]
        self._reply = struct.Struct(f"<{self._m}{self._code}{'I' * kind.is_float}")
        self._calls: list[list[float]] = []
        self._replies: list[tuple[float, ...]] = []

    def history(self, first: int = 0) -> tuple[Calls, Answers]:
        """The calls that the board has answered, from number `first` on, and its answers."""
        replies, counted = self._replies[first:], self.program.format.is_float
        outputs = np.array([reply[: self._m] for reply in replies], self._signal)
        faults = np.array([reply[-1] for reply in replies], "u4") if counted else None
        calls = np.array(self._calls[first:], self._signal)
        return calls, Answers(self._shaped(outputs), faults)

    def run(self, calls: Calls) -> Answers:
        first = len(self._calls)
        for what, *values in np.asarray(calls, self._signal).tolist():
            self.call(int(what), values)
        return self.history(first)[1]

    def call(self, what: int, values: list[float]) -> tuple[float, ...]:
        p, end = self._p, self._p + self._n
        needed = {STEP: values[:end], PRESET: values, START: values[p:end], RANGE: values[:2]}
        sent = needed.get(what, [])
        request = struct.pack(f"<{len(sent)}{self._code}", *sent)
        reply = self._reply.unpack(self._link.call(what, request, self._reply.size))
        self._calls.append([what, *values])
        self._replies.append(reply)
        if self._progress:
            self._progress(len(self._calls))
        return reply[: self._m]
