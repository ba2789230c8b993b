"""The names and types of a generated controller, and how other C calls it.

A single loop takes r, y and its further inputs as values and returns u. A matrix controller takes
arrays, and its macros and variables carry the signal's number.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from flint import fmpq

from ...designer.polynomials.rationals import binary, two_to
from ..structure.formats import Format
from ..structure.implementation import Program
from .options import argument_names


def literal(kind: Format, value: fmpq) -> str:
    """A C constant of exactly this value; integers are 32 bits wide unless they need 64."""
    if kind.is_float:
        size = float(abs(value))
        text = f"{np.float32(size)!s}f" if kind.bits == 32 else repr(size)
    elif value == -(2**31):
        return "(-INT32_C(2147483647) - 1)"
    else:
        text = f"INT{32 if abs(value) < 2**31 else 64}_C({abs(value)})"
    return f"(-{text})" if value < 0 else text


@dataclass(frozen=True)
class Interface:
    name: str
    program: Program

    @property
    def context(self) -> dict[str, Any]:
        """The names that every C template may use."""
        scaling = self.program.scaling
        return {
            "c": self,
            "name": self.name,
            "M": self.macro,
            "X": self.signal,
            "kind": scaling.format,
            "scaling": scaling,
            "program": self.program,
            "profile": scaling.outputs[0].profile,
            "phase": scaling.outputs[0].phase,
            "readings": range(len(scaling.readings)),
            "two_to": two_to,
            "binary": binary,
            "release": self.program.release,
            "ys": range(len(scaling.outputs)),
            "us": range(len(scaling.inputs)),
        }

    @property
    def arrays(self) -> bool:
        return self.program.scaling.arrays

    @property
    def macro(self) -> str:
        return self.name.upper()

    @property
    def signal(self) -> str:
        """The type of r, y and u."""
        return self.program.format.c_type

    @property
    def accumulator(self) -> str:
        """The type of the sums and of the state."""
        bits = self.program.channels[0].accumulator_bits
        return f"int{bits}_t" if bits else self.signal

    @property
    def further(self) -> list[str]:
        """The names of the further arguments."""
        return argument_names(self.name, [x.name for x in self.program.scaling.further])

    def number(self, signal: int) -> str:
        """What tells one signal's names from another's."""
        return str(signal) if self.arrays else ""

    def suffix(self, reading: int) -> str:
        """What tells one reading's names from another's: its number, or a further input's name."""
        name = self.program.scaling.readings[reading].name
        return f"_{name}" if name else self.number(reading)

    def at(self, signal: int) -> str:
        """A signal's subscript."""
        return f"[{signal}]" if self.arrays else ""

    def defined(self, letter: str, signal: int, what: str) -> str:
        """A macro of the header, such as NAME_U_MAX or NAME_Y1_LSB. Y counts all the readings."""
        if letter == "Y" and (name := self.program.scaling.readings[signal].name):
            return f"{self.macro}_{name.upper()}_{what}"
        return f"{self.macro}_{letter}{self.number(signal)}_{what}"

    def literal(self, value: fmpq | int) -> str:
        return literal(self.program.format, fmpq(value))

    def prototype(self, function: str, *arguments: str) -> str:
        """The head of NAME_function, which takes the state and then the named signals.

        A function that takes y takes the further inputs last.
        """
        returns = function in ("step", "output")
        arguments += tuple(self.further) if "y" in arguments else ()
        declared = [
            f"const {self.signal} *{x}" if self.arrays else f"{self.signal} {x}" for x in arguments
        ]
        if returns and self.arrays:
            declared.append(f"{self.signal} *u")
        listed = ", ".join([f"{self.name}_state *s", *declared])
        result = self.signal if returns and not self.arrays else "void"
        return f"{result} {self.name}_{function}({listed})"

    def call(self, function: str, state: str, *arrays: str) -> str:
        """A call, with each signal in an array. The last array of a step receives u.

        The further inputs follow y in its array.
        """
        if self.arrays:
            return f"{self.name}_{function}({', '.join([state, *arrays])})"
        values = [f"{array}[0]" for array in arrays]
        result = f"{values.pop()} = " if function == "step" else ""
        if function in ("start", "step", "preset"):
            values += [f"{arrays[function != 'start']}[{j + 1}]" for j in range(len(self.further))]
        return f"{result}{self.name}_{function}({', '.join([state, *values])})"
