"""A list of calls to a controller as CSV, in counts."""

from __future__ import annotations

import csv
from pathlib import Path

import numpy as np

from ..codegen.formats import Format
from ..designer import InputError
from ..firmware_sim.calls import INIT, PRESET, STEP, Answers, Calls
from .text import read_text

_NAMES = {STEP: "step", PRESET: "preset", INIT: "init"}
_HEADER = ["call", "r", "y", "u"]


def dumps(calls: Calls, answers: Answers) -> str:
    """Column u is the output of a step, and the argument of a preset."""
    rows = zip(calls.tolist(), answers.outputs.tolist(), strict=True)
    lines = (
        f"{_NAMES[int(what)]},{r!r},{y!r},{output if what == STEP else u!r}"
        for (what, r, y, u), output in rows
    )
    return "\n".join([",".join(_HEADER), *lines]) + "\n"


def load_calls(path: Path, kind: Format) -> Calls:
    """The calls of a file that `dumps` wrote."""
    codes = {name: code for code, name in _NAMES.items()}
    rows = [
        row for row in enumerate(csv.reader(read_text(path, 256 << 20).splitlines()), 1) if row[1]
    ]
    if not rows or [cell.strip().lower() for cell in rows[0][1]] != _HEADER:
        raise InputError(f"{path}: must start with {','.join(_HEADER)}, as verify writes it")
    calls: list[list[float]] = [[INIT, 0, 0, 0]]
    for line, (what, *cells) in rows[1:]:
        try:
            r, y, u = map(float if kind.is_float else int, cells)
            calls.append([codes[what.strip().lower()], r, y, u])
        except (KeyError, ValueError):
            raise InputError(
                f"{path}: line {line} is not a call with three {kind.name} values"
            ) from None
    try:
        with np.errstate(over="ignore"):
            return np.array(calls[len(calls) > 1 and calls[1][0] == INIT :], kind.name)
    except OverflowError as error:
        raise InputError(f"{path}: {error}") from None
