"""Lists of calls to a controller, and what came back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..codegen.structure.implementation import Implementation

STEP, PRESET, INIT, START = 0, 1, 2, 4  # On a serial link, 3 is the handshake.
NAMES = {STEP: "step", PRESET: "preset", INIT: "init", START: "start"}
Values: TypeAlias = NDArray[Any]  # in the signal type
Calls: TypeAlias = NDArray[Any]  # rows of (one of the four above, r, y, u), in the signal type


@dataclass(frozen=True)
class Answers:
    """One entry per call. `outputs` is 0 for a call that is not a step."""

    outputs: Values
    faults: Values | None = None  # None where they cannot be seen, as in a log
    states: Values | None = None


def steps(r: Values, y: Values) -> Calls:
    return np.column_stack([np.full_like(r, STEP), r, y, np.zeros_like(r)])


def state_type(implementation: Implementation) -> np.dtype[Any]:
    bits = implementation.accumulator_bits
    return np.dtype(f"int{bits}" if bits else implementation.format.name)
