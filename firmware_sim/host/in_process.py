"""A compiled controller in this process, for callers that need one sample at a time."""

from __future__ import annotations

import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import cffi

from ...codegen.structure.implementation import Program
from ..calls import harness
from ..open_loop import open_loop_calls
from . import compiler, machine
from .simulator import Simulator


class LoadedController:
    """NAME.c from `files`, with one state. Raises `FirmwareError` as `Simulator` does."""

    def __init__(self, name: str, files: Mapping[str, str | bytes], program: Program) -> None:
        # Edited C that crashes or hangs should do so in a child process first.
        with Simulator(name, files, program) as simulator:
            simulator.run(open_loop_calls(program, length=8))
        scratch, ffi, signal = machine.scratch_folder(), cffi.FFI(), program.format.c_type
        driver = harness("harness/one_call.c", name, program)
        machine.write(folder := Path(scratch.name), {**files, "harness-0.c": driver})
        ffi.cdef(f"uint32_t superstable_call(const {signal} *, {signal} *);")
        library: Any = ffi.dlopen(str(compiler.build_library(folder, [f"{name}.c", "harness-0.c"])))
        weakref.finalize(self, _unload, ffi, library, scratch)
        self._function, self.faults = library.superstable_call, 0
        self._outputs = ffi.new(f"{signal}[{len(program.channels)}]")

    def call(self, what: int, values: list[Any]) -> list[Any]:
        """Make the call that a row of `Calls` describes, and return each u."""
        self.faults = self._function([what, *values], self._outputs)
        return list(self._outputs)


def _unload(ffi: cffi.FFI, library: Any, scratch: Any) -> None:
    ffi.dlclose(library)
    scratch.cleanup()
