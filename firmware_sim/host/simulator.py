"""Compile a controller's files as they are, and run them on the host."""

from __future__ import annotations

import contextlib
import threading
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...codegen.structure.implementation import Code, Program
from ...designer.blocks.block import Block
from ...designer.errors import SuperstableError
from ..calls import Answers, Call, Calls, Values, harness, state_type
from ..open_loop import open_loop_calls
from . import compiler
from .child_process import ControllerProcess
from .closed_loop import Runner
from .plant_model import LinearPlant, Pattern
from .python_loop import LoopInputs, sensor_tops

_WORTH_COMPILING = 5_000_000  # multiply-adds of one plant, after which it gets C of its own
_OVERHEAD = 500_000  # multiply-adds that take as long as the Python around a run, and do not count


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
        self.implementation, self.program = implementation, implementation.program
        self._work, self._unrolled = Counter[Pattern](), dict[Pattern, str]()
        super().__init__(name, files, _driver(name, self.program))

    def run(self, calls: Calls) -> Answers:
        count, program, signal = len(calls), self.program, np.dtype(self.program.format.name)
        size = count * len(program.channels)
        outputs, faults, states = self._call(
            "superstable_run_calls",
            [np.array([count], np.int32), np.asarray(calls, signal)],
            [(signal, size), (np.dtype("u4"), count), (state_type(program), size * program.order)],
        )
        return Answers(self._shaped(outputs.reshape(count, -1)), faults, states.reshape(count, -1))

    def call(self, what: int, values: list[Any]) -> Sequence[Any]:
        return self.in_process(what, values)

    @cached_property
    def in_process(self) -> Call:
        """Calls to the C in this process, which still work after the `with` block."""
        from .in_process import LoadedController  # cffi is slow to import.

        self.run(open_loop_calls(self.program, length=8))  # Edited C should crash in the child.
        return LoadedController(Path(self._library), self.program).call

    def _close(
        self, plant: LinearPlant, inputs: LoopInputs, blocks: Sequence[Block]
    ) -> list[Values]:
        if blocks:
            return super()._close(plant, inputs, blocks)
        terms, pattern = len(plant.model.terms), plant.model.pattern
        self._work[pattern] += max(inputs.count * terms - _OVERHEAD, 0)
        if self._work[pattern] >= _WORTH_COMPILING and pattern not in self._unrolled:
            driver = _driver(self._name, self.program, pattern)
            self._unrolled[pattern] = self._built(driver, fast=True)
        arrays = plant.model.packed, np.array(plant.memory)
        return self._loop(inputs, terms, *arrays, library=self._unrolled.get(pattern, ""))


def loaded(name: str, files: Mapping[str, str | bytes], program: Program) -> Call:
    """Calls to NAME.c in this process. Raises `FirmwareError` as `Simulator` does."""
    with Simulator(name, files, program) as simulator:
        return simulator.in_process


@contextlib.contextmanager
def compiling(name: str, files: Mapping[str, bytes], program: Program) -> Iterator[None]:
    """Compile while the block runs, so that a later `Simulator` of these files starts at once."""

    def work() -> None:
        with contextlib.suppress(SuperstableError):  # The `Simulator` meets it again, and says so.
            compiler.library(name, files, driver)

    driver, thread = _driver(name, program), threading.Thread(target=work, daemon=True)
    thread.start()
    yield
    thread.join()


def _driver(name: str, program: Program, unrolled: Pattern | None = None) -> str:
    tops = sensor_tops(program.scaling)
    return harness("harness/linear_plant.c", name, program, tops=tops, unrolled=unrolled)
