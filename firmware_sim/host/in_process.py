"""A compiled controller in this process, for callers that need one sample at a time."""

from __future__ import annotations

import weakref
from pathlib import Path
from typing import Any

import cffi

from ...codegen.structure.implementation import Program
from . import machine


class LoadedController:
    """A copy of the `Simulator`'s library, with one state. It lasts until it is collected."""

    def __init__(self, library: Path, program: Program) -> None:
        scratch, ffi, signal = machine.scratch_folder(), cffi.FFI(), program.format.c_type
        machine.write(folder := Path(scratch.name), {library.name: library.read_bytes()})
        ffi.cdef(f"void superstable_call(const {signal} *, {signal} *);")
        loaded: Any = ffi.dlopen(str(folder / library.name))
        weakref.finalize(self, _unload, ffi, loaded, scratch)
        self._function = loaded.superstable_call
        self._outputs = ffi.new(f"{signal}[{len(program.channels)}]")

    def call(self, what: int, values: list[Any]) -> list[Any]:
        """Make the call that a row of `Calls` describes, and return each u."""
        self._function([what, *values], self._outputs)
        return list(self._outputs)


def _unload(ffi: cffi.FFI, library: Any, scratch: Any) -> None:
    ffi.dlclose(library)
    scratch.cleanup()
