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
from ...designer.plants.plant import Plant
from ..host.plant_model import plant_model
from .stepped_loop import LOAD, PlantError, PlantMaker, described


@contextlib.contextmanager
def from_source(text: str, path: Path) -> Iterator[PlantMaker]:
    """The class `Plant` of a file. Its neighbours can be imported inside the `with` block."""
    module, folder = types.ModuleType("superstable_user_plant"), str(path.resolve().parent)
    module.__file__ = str(path)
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
    sys.path.insert(0, folder)
    try:
        yield make
    finally:
        sys.path.remove(folder)
        sys.modules.pop(module.__name__, None)


class ControlPlant:
    """A system of python-control, from a state. Its signals are matched by name, else the first."""

    def __init__(self, system: Any, state: Any, sample_time: float) -> None:
        if (
            system.isdtime(strict=True)
            and system.dt is not True
            and abs(system.dt / sample_time - 1) > 1e-9
        ):
            raise InputError(f"its dt is {system.dt:g}, and the sample time {sample_time:g}")
        self._system, self._h, self._time = system, sample_time, 0.0
        self._x, self._inputs = np.zeros(system.nstates) + state, np.zeros(system.ninputs)
        self._u = system.input_index.get("u", 0)

    def disturb(self, name: str, value: float) -> None:
        if name in self._system.input_index:
            self._inputs[self._system.input_index[name]] = value
        else:
            raise InputError(f'it has no input "{name}"')

    def measure(self) -> dict[str, float]:
        outputs = np.ravel(self._system.output(self._time, self._x, self._inputs)).tolist()
        return {"y": outputs[0]} | dict(zip(self._system.output_labels, outputs, strict=True))

    def advance(self, u: float) -> None:
        from scipy.integrate import solve_ivp

        system, self._inputs[self._u], span = self._system, u, (self._time, self._time + self._h)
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
        assert isinstance(model.plant, Plant)
        self._model, self._steps, self._sample = model, plant_model(model.plant), 0
        self._memory: list[float] = self._steps.memory().tolist()

    def disturb(self, name: str, value: float) -> None:
        for j, f in enumerate(self._model.feedforward, start=2):
            self._memory[j] = (value - f.rest) * f.factor if f.name == name else self._memory[j]
        self._memory[1] = value if name == LOAD else self._memory[1]

    def measure(self) -> dict[str, float]:
        self._steps.advance(self._memory, self._sample)
        values = self._memory[1 + len(self._model.disturbances) : self._steps.kick]
        return {
            x.name: x.rest + value for x, value in zip(self._model.readings, values, strict=True)
        }

    def advance(self, u: float) -> None:
        self._memory[0], self._sample = u - self._model.inputs[0].rest, self._sample + 1
