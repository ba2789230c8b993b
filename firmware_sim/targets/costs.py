"""Check a controller's machine code for a microcontroller, and measure what it costs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...codegen.emit.options import check_target
from ...codegen.structure.implementation import Code, Program
from ..calls import Answers, Calls, harness, state_type
from ..checks.agreement import agreement
from ..checks.result import Check
from ..host import machine
from ..host.compiler import FirmwareError
from ..open_loop import open_loop_calls
from . import simavr_runner
from .cross_compiler import Compiler, Image
from .unicorn_runner import DATA, Emulator

_MAX_INSTRUCTIONS = 2_000  # per call and stage; code that takes more is taken to have hung


@dataclass(frozen=True)
class Costs:
    """Measured costs on a target. `instructions` is the most that a step took, and not cycles."""

    name: str
    compiler: str
    instructions: int
    cycles: int | None  # only where the simulator counts them
    flash_bytes: int  # all functions, with the compiler's arithmetic helpers
    ram_bytes: int
    stack_bytes: int


def check_on_target(
    target: str,
    name: str,
    files: Mapping[str, str | bytes],
    implementation: Code,
    calls: Calls | None = None,
) -> tuple[Check, Costs | None]:
    """Cross-compile the C, run it in an emulator, and compare it with the reference model.

    `calls`, such as those of the host's closed-loop runs, follow the standard test vectors. Returns
    the check and the costs, which are None if the C did not compile or run.
    """
    check_target(target, implementation.format.name)
    compiler, program = Compiler.find(target), implementation.program
    measured = open_loop_calls(implementation, length=16)
    calls = measured if calls is None else np.concatenate([measured, calls])
    with machine.scratch_folder() as scratch:
        folder = Path(scratch)
        machine.write(folder, files)
        try:
            split = f"{name}_update".encode() in (folder / f"{name}.h").read_bytes()
            functions = _functions(name, program) + [f"{name}_output", f"{name}_update"] * split
            alone = Image.read(compiler.link(folder, [f"{name}.c"], functions))
            if target == "avr":
                calls, answers, found = simavr_runner.run(compiler, folder, name, program, calls)
            else:
                answers, found = _emulate(compiler, folder, name, program, calls, len(measured))
        except FirmwareError as error:
            return Check(target, False, str(error)), None
    costs = Costs(
        target,
        compiler.name,
        found["instructions"],
        found.get("cycles"),
        alone.flash_bytes,
        alone.ram_bytes + found["state_bytes"],
        found["stack_bytes"],
    )
    return agreement(target, implementation, calls, answers), costs


def _functions(name: str, program: Program) -> list[str]:
    """The functions that the harness calls, with the step first."""
    endings = ["step", "init", "preset"]
    endings += ["start"] * program.has_start + ["set_range"] * program.scaling.variable
    return [f"{name}_{ending}" for ending in endings]


def _emulate(
    compiler: Compiler, folder: Path, name: str, program: Program, calls: Calls, measured: int
) -> tuple[Answers, dict[str, int]]:
    """The answers to `calls` under unicorn, and the costs over the first `measured` of them."""
    machine.write(folder, {"harness-0.c": harness("harness/unicorn.c", name, program)})
    image = Image.read(compiler.link(folder, [f"{name}.c", "harness-0.c"], ["superstable_main"]))
    count, inputs = len(calls), len(program.channels)
    results = [
        np.empty((count, inputs), calls.dtype),
        np.empty(count, "<u4"),
        np.empty((count, inputs * program.order), state_type(program)),
    ]
    # A table of five pointers, then the count, the calls and the three results.
    sizes = [20, 4, calls.nbytes, *(result.nbytes for result in results)]
    *places, end = DATA + np.cumsum([(size + 7) & ~7 for size in sizes])
    emulator = Emulator(compiler.target, image, int(end) - DATA)
    core, limit = emulator.core, count * (program.order + 1) * _MAX_INSTRUCTIONS
    limit *= inputs * len(program.channels[0].drives) // 2
    core.mem_write(DATA, np.array(places, "<u4").tobytes())
    core.mem_write(int(places[1]), calls.tobytes())
    core.mem_write(int(places[0]), count.to_bytes(4, "little"))
    emulator.call("superstable_main", DATA, limit)
    for result, place in zip(results, places[2:], strict=True):
        result.ravel()[:] = np.frombuffer(core.mem_read(int(place), result.nbytes), result.dtype)
    core.mem_write(int(places[0]), measured.to_bytes(4, "little"))
    counts, stack = emulator.measure("superstable_main", DATA, limit, _functions(name, program))
    state = image.symbols["superstable_state_size"][1]
    costs = {"instructions": max(counts), "stack_bytes": stack, "state_bytes": state}
    return Answers(*results), costs
