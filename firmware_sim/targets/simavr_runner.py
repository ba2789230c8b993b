"""Run a controller on an 8-bit AVR under simavr."""

from __future__ import annotations

import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from ...codegen.structure.implementation import Program
from ...designer.errors import MissingToolError
from ...designer.workers import cores
from ..calls import INIT, Answers, Calls, harness, state_type
from ..host import machine
from ..host.compiler import FirmwareError
from .cross_compiler import AVR_PACKAGES, Compiler, Image

_MAX_BYTES = 32_000  # of one array in flash
_SECONDS = 60
_RETURN_CYCLES = 4
_HEX = str.maketrans("ABCDEFGHIJKLMNOP", "0123456789abcdef")


def _batches(calls: Calls) -> list[Calls]:
    """Split the calls into batches that start with INIT and fit in flash; truncate long runs."""
    most, batches = _MAX_BYTES // calls[0].nbytes, list[Calls]()
    for run in np.split(calls, np.flatnonzero(calls[:, 0] == INIT)[1:]):
        if batches and len(batches[-1]) + len(run) <= most:
            batches[-1] = np.concatenate([batches[-1], run])
        else:
            batches.append(run[:most])
    return batches


def _simulate(image: Path) -> bytes:
    if not (simavr := shutil.which("simavr")):
        raise MissingToolError(f"simavr was not found; run: {AVR_PACKAGES}")
    command = [simavr, "--mcu", "atmega1284p", "--freq", "16000000", image.name]
    try:
        _, printed = machine.run_program(command, image.parent, _SECONDS)
    except TimeoutError:
        raise FirmwareError(f"the C hung or crashed: simavr ran for {_SECONDS} s") from None
    text = re.sub(r"\x1b\[\d*m", "", printed)
    return bytes.fromhex("".join(re.findall(r"^([A-P]+)\.*$", text, re.MULTILINE)).translate(_HEX))


def run(
    compiler: Compiler, folder: Path, name: str, program: Program, calls: Calls
) -> tuple[Calls, Answers, dict[str, int]]:
    """Return the calls that were made, their answers, and the costs over the first batch."""
    inputs = len(program.channels)
    state = state_type(program), (inputs * program.order,)
    record = np.dtype([("output", calls.dtype, (inputs,)), ("faults", "<u4"), ("x", *state)])
    batches, answers, costs = _batches(calls), [], dict[str, int]()
    images = []
    for i, batch in enumerate(batches):
        source = harness("harness/simavr.c", name, program, data=batch.tobytes(), measure=not i)
        machine.write(folder, {"harness-0.c": source})
        images.append(
            compiler.link(folder, [f"{name}.c", "harness-0.c"], []).rename(folder / f"{i}.elf")
        )
    with ThreadPoolExecutor(cores()) as threads:
        outputs = list(threads.map(_simulate, images))
    for batch, image, data in zip(batches, images, outputs, strict=True):
        if len(data) != len(batch) * record.itemsize + 12:
            raise FirmwareError("the C crashed: simavr stopped before the last call")
        answers.append(np.frombuffer(data[:-12], record))
        if not costs:
            steps, cycles, stack, one, four, idle = np.frombuffer(data[-12:], "<u2").tolist()
            if four - one not in (3, 6):
                raise MissingToolError(
                    "this simavr cannot be stepped by interrupts; use 1.6 or 1.7"
                )
            costs = {
                "instructions": (steps - one) * 3 // (four - one) + 1,
                "cycles": cycles - idle + _RETURN_CYCLES,
                "stack_bytes": stack,
                "state_bytes": Image.read(image).symbols["superstable_state_size"][1],
            }
    whole = np.concatenate(answers)
    return np.concatenate(batches), Answers(whole["output"], whole["faults"], whole["x"]), costs
