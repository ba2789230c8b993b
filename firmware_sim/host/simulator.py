"""Compile a controller's files as they are, and run them on the host."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from functools import partial

import numpy as np

from ...codegen.structure.implementation import Code
from ..calls import Answers, Calls, Values, harness, state_type
from .child_process import ControllerProcess
from .closed_loop import LoopInputs, Runner, sensor_tops
from .plant_model import TERM, Pattern

_WORTH_COMPILING = 5_000_000  # multiply-adds of one plant, after which it gets C of its own


class Simulator(ControllerProcess, Runner):
    """The compiled controller, in a child process. Use it in a `with` block.

    Args:
        name: the controller's name.
        files: the text of NAME.h and NAME.c, by file name.
        implementation: the controller that they were rendered from.

    Raises:
        FirmwareError: the files do not compile, or the C crashes or hangs.
    """

    def __init__(self, name: str, files: Mapping[str, str | bytes], implementation: Code) -> None:
        self.implementation, program = implementation, implementation.program
        self._signal, tops = np.dtype(program.format.name), sensor_tops(program.scaling)
        self._driver = partial(harness, "harness/closed_loop.c", name, program, tops=tops)
        self._work, self._unrolled = Counter[Pattern](), dict[Pattern, str]()
        super().__init__(name, files, self._driver(unrolled=None))

    def run(self, calls: Calls) -> Answers:
        count, program = len(calls), self.implementation.program
        size = count * len(program.channels)
        outputs, faults, states = self._call(
            "superstable_run_calls",
            [np.array([count], np.int32), np.asarray(calls, self._signal)],
            [
                (self._signal, size),
                (np.dtype("u4"), count),
                (state_type(program), size * program.order),
            ],
        )
        return Answers(self._shaped(outputs, count), faults, states.reshape(count, -1))

    def _close(self, inputs: LoopInputs) -> list[Values]:
        (count, p), m = inputs.reference.shape, len(self.implementation.scaling.inputs)
        n = inputs.noise.shape[1]
        signals, terms = (inputs.reference, inputs.disturbance, inputs.noise), inputs.plant.terms
        strides = [x.shape[1] * (len(x) > 1) for x in signals[1:]]
        sizes = np.array([count, len(terms), inputs.disturbance.shape[1], *strides], np.uint32)
        plant = np.array(list(terms), TERM).view(np.uint8)
        pattern = inputs.plant.pattern(inputs.disturbance.shape[1])
        self._work[pattern] += count * len(terms)
        if self._work[pattern] > _WORTH_COMPILING and pattern not in self._unrolled:
            self._unrolled[pattern] = self._built(self._driver(unrolled=pattern), fast=True)
        return self._call(
            "superstable_run_loop",
            [sizes, plant, inputs.memory, inputs.start, inputs.rest, *signals, inputs.limits],
            [(np.dtype(float), count * n), *((self._signal, count * x) for x in (p, n, m))],
            library=self._unrolled.get(pattern, ""),
        )
