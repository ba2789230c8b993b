"""A controller's functions in physical units, wherever the C runs."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from ..codegen.structure.implementation import Code
from ..designer.errors import InputError
from ..designer.polynomials.rationals import rational
from .calls import INIT, PRESET, RANGE, STEP, Call
from .host.python_loop import power_up, sensors


class Firmware:
    """The functions of the C, by their names, with values rounded to counts as the proof has them.

    r, y and u are numbers; for a matrix controller, sequences. Further inputs are given by name.
    A floating-point angle is passed as it is given, so one that counts on for too long is a fault.

    Args:
        implementation: the controller.
        call: makes one call of its C. The controller starts as after `init`.
    """

    def __init__(self, implementation: Code, call: Call) -> None:
        self.implementation, self._call = implementation, call
        self._scaling = scaling = implementation.scaling
        self.further = [x.name for x in scaling.further]
        offsets = (float(x.offset) for x in scaling.readings)
        if scaling.format.is_float:  # Only an integer angle must be wrapped, to fit its type.
            scaling = replace(
                scaling, outputs=tuple(replace(y, phase=None) for y in scaling.outputs)
            )
        self._sensors = list(zip(sensors(scaling), offsets, strict=True))
        self._actuators = [(float(u.lsb), float(u.offset)) for u in scaling.inputs]
        self._no_u = [0] * len(scaling.inputs)
        self._blank = [0] * (len(scaling.outputs) + len(scaling.readings)) + self._no_u
        self.init()

    def init(self) -> None:
        """Start at the operating point."""
        self._call(INIT, self._blank)

    def start(self, y: Any, /, **further: float) -> None:
        """Power up from wherever the plant is."""
        readings = self._readings(y, y, further)[len(self._scaling.outputs) :]
        power_up(self.implementation.program, self._call, readings)

    def preset(self, r: Any, y: Any, u: Any, /, **further: float) -> None:
        """Take over from a running actuator."""
        efforts = self._listed(u, len(self._actuators), "u")
        counts = [self._effort(x, i) for i, x in enumerate(efforts)]
        self._call(PRESET, self._readings(r, y, further) + counts)

    def set_range(self, low: float, high: float) -> None:
        """Change the actuator's limits."""
        if not self._scaling.variable:
            raise InputError("is needed for set_range; set it to true", "code.variable_range")
        self._call(RANGE, [self._effort(low), self._effort(high), *self._blank[2:]])

    def step(self, r: Any, y: Any, /, **further: float) -> Any:
        """One sample; returns u."""
        counts = self._call(STEP, self._readings(r, y, further) + self._no_u)
        pairs = zip(counts, self._actuators, strict=True)
        return self._shaped([offset + count * lsb for count, (lsb, offset) in pairs])

    def _shaped(self, values: list[float]) -> Any:
        return values if self._scaling.arrays else values[0]

    def _listed(self, signal: Any, count: int, name: str) -> list[float]:
        values = list(map(float, signal)) if self._scaling.arrays else [float(signal)]
        if len(values) != count:
            raise InputError(f"needs {count} entries, not {len(values)}", name)
        return values

    def _readings(self, r: Any, y: Any, further: dict[str, float]) -> list[float]:
        if further.keys() != set(self.further):
            raise InputError(f"the further inputs are {self.further}, not {list(further)}")
        count = len(self._scaling.outputs)
        values = self._listed(r, count, "r") + self._listed(y, count, "y")
        values += [further[name] for name in self.further]
        if not self._scaling.format.is_float and any(map(math.isnan, values)):
            raise InputError("an integer controller cannot be given a NaN")
        pairs = zip(values, self._sensors[:count] + self._sensors, strict=True)
        return [sense(value - offset) for value, (sense, offset) in pairs]

    def _effort(self, value: float, index: int = 0) -> float:
        u, kind = self._scaling.inputs[index], self._scaling.format
        if kind.is_float:
            return value
        within = min(max(value, float(u.value(u.low))), float(u.value(u.high)))
        return int(kind.nearest((rational(within) - u.offset) / u.lsb))
