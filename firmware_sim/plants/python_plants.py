"""Plants in Python: a class in a file, a system of python-control, and the spec's own model."""

from __future__ import annotations

import contextlib
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...designer.errors import InputError
from ...designer.models.loop_model import LoopModel
from ...designer.polynomials.poly import Floats
from ..host.plant_model import LinearPlant, plant_model
from .experiment import PlantError
from .guarded_plant import PlantMaker, described
from .ports import Ports, disturbance_names


@contextlib.contextmanager
def from_source(text: str, path: Path) -> Iterator[PlantMaker]:
    """The class `Plant` of a file. Its neighbours can be imported inside the `with` block."""
    module, folder = types.ModuleType("superstable_user_plant"), str(path.resolve().parent)
    module.__file__ = str(path.absolute())
    try:
        code = compile(text, str(path), "exec")
    except (SyntaxError, ValueError) as error:
        raise PlantError(f"{path}: is not valid Python: {described(error, str(path))}") from None

    def make(sample_time: float) -> Any:
        if "Plant" not in vars(module):  # Run here, so that a hang on import is caught too.
            exec(code, vars(module))
        if "Plant" not in vars(module):
            raise InputError("the file defines no class Plant")
        return module.Plant(sample_time)

    sys.modules[module.__name__] = module  # A dataclass looks its module up.
    search_path, sys.path = sys.path, [folder, *sys.path]
    try:
        yield make
    finally:
        sys.path = search_path
        sys.modules.pop(module.__name__, None)


class ControlPlant:
    """A system of python-control, from a state. Its signals are matched by name, else the first."""

    def __init__(
        self, system: Any, state: Any, model: LoopModel, power_up: bool, sample_time: float
    ) -> None:
        if (
            system.isdtime(strict=True)
            and system.dt is not True
            and abs(system.dt / sample_time - 1) > 1e-9
        ):
            raise InputError(f"its dt is {system.dt:g}, and the sample time {sample_time:g}")
        self._system, self._h, self._time = system, sample_time, 0.0
        self._ports = Ports(model, system.input_labels, system.output_labels, power_up, first=True)
        self._x, self.disturb = np.zeros(system.nstates) + state, self._ports.disturb

    @property
    def _inputs(self) -> Floats:
        return np.array([self._ports.held.get(x, 0.0) for x in self._system.input_labels], float)

    def measure(self) -> dict[str, float]:
        outputs = np.ravel(self._system.output(self._time, self._x, self._inputs)).tolist()
        return {
            x: outputs[self._system.output_index[own]] for x, own in self._ports.outputs.items()
        }

    def advance(self, u: float) -> None:
        from scipy.integrate import solve_ivp

        self._ports.held[self._ports.u] = u
        system, span = self._system, (self._time, self._time + self._h)
        if system.isdtime(strict=True):
            self._x = np.ravel(system.dynamics(self._time, self._x, self._inputs))
        else:
            solved = solve_ivp(
                system.dynamics, span, self._x, "LSODA", args=(self._inputs,), rtol=1e-8, atol=1e-10
            )
            if not solved.success:
                raise InputError(solved.message)
            self._x = solved.y[:, -1]
        self._time = span[1]


class ModelPlant:
    """A single loop's nominal linear model, from its operating point."""

    def __init__(self, model: LoopModel, sample_time: float) -> None:
        self._model, self._plant = model, LinearPlant(plant_model(model.plant))
        self._loads = [0.0] * len(model.disturbances)

    def disturb(self, name: str, value: float) -> None:
        if j := disturbance_names(self._model).index(name):
            f = self._model.feedforward[j - 1]
            value = (value - f.rest) * f.factor
        self._loads[j] = value

    def measure(self) -> dict[str, float]:
        pairs = zip(self._model.readings, self._plant.measure(self._loads), strict=True)
        return {x.name: x.rest + value for x, value in pairs}

    def advance(self, u: float) -> None:
        self._plant.advance([u - self._model.inputs[0].rest])
