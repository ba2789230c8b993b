"""Lists of calls to a controller, and what came back."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..codegen.emit.environment import fill
from ..codegen.emit.interface import Interface
from ..codegen.structure.formats import Scale, Scaling
from ..codegen.structure.implementation import Program
from ..designer.polynomials.poly import Floats

STEP, PRESET, INIT, START, RANGE = 0, 1, 2, 4, 5  # On a serial link, 3 is the handshake.
NAMES = {STEP: "step", PRESET: "preset", INIT: "init", START: "start", RANGE: "set_range"}
Values: TypeAlias = NDArray[Any]  # in the signal type
# Rows of (one of the five above, each r, each y and further input, each u), in that type. RANGE has
# its limits in the places of r and y.
Calls: TypeAlias = NDArray[Any]
Call = Callable[[int, list[Any]], Sequence[Any]]  # makes the call of one row, and returns each u


@dataclass(frozen=True)
class Answers:
    """One row per call. `outputs` has an entry for each u, and is 0 unless the call is a step."""

    outputs: Values
    faults: Values | None = None  # None where they cannot be seen, as in a log
    states: Values | None = None  # of one channel after the other


def table(what: int, r: Values, y: Values, u: Values) -> Calls:
    """One kind of call, from a row of each signal per call."""
    return np.column_stack([np.full(len(r), what, r.dtype), r, y, u])


def steps(r: Values, y: Values, inputs: int = 1) -> Calls:
    return table(STEP, r, y, np.zeros((len(r), inputs), r.dtype))


def with_ranges(calls: Calls, limits: Values) -> tuple[Calls, NDArray[np.intp]]:
    """A RANGE before each call whose row of `limits` is new, and the calls that got one."""
    reset = np.isin(calls[:-1, 0], (INIT, START))
    changed = np.flatnonzero(np.append(True, (limits[1:] != limits[:-1]).any(axis=1) | reset))
    added = np.zeros((len(changed), calls.shape[1]), calls.dtype)
    added[:, 0], added[:, 1:3] = RANGE, limits[changed]
    return np.insert(calls, changed, added, axis=0), changed


def arguments(calls: Calls, scaling: Scaling) -> list[Values]:
    """The columns of r, of y with the further inputs, and of u."""
    count = len(scaling.outputs)
    return np.split(calls[:, 1:], [count, count + len(scaling.readings)], axis=1)


def rows(values: Values) -> Values:
    """A signal with a column for each of its entries, also where a single loop gives it flat."""
    return values.reshape(len(values), -1) if len(values) else np.zeros((0, 1), values.dtype)


def floats(scales: Iterable[Scale], field: str) -> Floats:
    """One field of each signal's scale. A rate that has no limit is infinite."""
    values = (getattr(each, field) for each in scales)
    return np.array([math.inf if value is None else float(value) for value in values])


def effort(program: Program, u: Values) -> Floats:
    """A single loop's u in physical units, from its counts."""
    (scale,) = program.scaling.inputs
    return np.array(u, np.float64).ravel() * float(scale.lsb) + float(scale.offset)


def state_type(program: Program) -> np.dtype[Any]:
    bits = program.channels[0].accumulator_bits
    return np.dtype(f"int{bits}" if bits else program.format.name)


def harness(template: str, name: str, program: Program, **more: object) -> str:
    """C that calls the controller, from a template that may use the numbers of the calls."""
    codes = {label.upper(): code for code, label in NAMES.items()}
    return fill(template, Interface(name, program).context | codes | more)
