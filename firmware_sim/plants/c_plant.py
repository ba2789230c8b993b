"""A plant in a C file. It is linked with the controller, and the whole loop runs in C."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ...codegen.emit.environment import fill
from ...codegen.proof.c_tokens import comments
from ...codegen.proof.known_inputs import limit_counts
from ...codegen.structure.implementation import Program
from ...designer.models.loop_model import LoopModel
from ...designer.plants.plant import Plant
from ...designer.polynomials.poly import Floats
from ..calls import harness
from ..host.child_process import ControllerProcess
from ..host.closed_loop import sensor_tops
from ..host.compiler import FirmwareError
from .stepped_loop import LOAD, Experiment, PlantError, Progress, Record, UserPlant

_FOR_EVER = 1e6  # seconds; `Experiment.watched` is what detects a hang
_PROTOTYPES = "harness-0.h"


class CPlant(ControllerProcess):
    """The plant at `path`, whose text is `source`, in a child process. Use it in a `with` block."""

    def __init__(
        self,
        path: Path,
        source: str,
        name: str,
        files: Mapping[str, str | bytes],
        program: Program,
        model: LoopModel,
    ) -> None:
        for comment in comments(source):
            source = source.replace(comment, "")
        defined = set(re.findall(r"\bplant_(\w+)\s*\([^;{}]*\)\s*\{", source))
        if missing := [x for x in ("init", "measure", "advance") if x not in defined]:
            raise PlantError(f"{path}: defines no function plant_{missing[0]}")
        self._label, self._program, self._has_disturb = str(path), program, "disturb" in defined
        assert isinstance(model.plant, Plant)
        self._model, adds = model, model.plant.input_disturbance
        more = {"model": model, "has_disturb": self._has_disturb, "adds": adds}
        driver = harness(
            "harness/user_plant.c", name, program, tops=sensor_tops(program.scaling), **more
        )
        files = {**files, _PROTOTYPES: fill("harness/user_plant.h", {})}
        try:
            super().__init__(name, files, driver, ["-include", _PROTOTYPES, str(path.resolve())])
        except FirmwareError as error:
            raise PlantError(f"{path}: {error}") from None

    def run(self, experiment: Experiment, progress: Progress) -> Record:
        label, count, inputs, readings = (
            self._label,
            experiment.count,
            experiment.inputs,
            self._model.readings,
        )
        if LOAD in experiment.disturbed and not self._has_disturb:
            raise experiment.failure(label, 0, "needs plant_disturb, to be told of the load")
        inputs[:, 1:3] = limit_counts(self._program, inputs[:, 1:3])
        told = (
            x.name
            for x in self._model.feedforward
            if self._has_disturb or x.name not in experiment.disturbed
        )
        defaults = np.where(np.isin([x.name for x in readings], list(told)), 0.0, np.nan)
        settings = np.array([count, len(inputs), experiment.seed, experiment.power_up], np.uint32)
        results = [(np.dtype(float), count * len(readings)), (np.dtype(float), count)]

        def work() -> list[Floats]:
            return self._call(
                "superstable_run_plant", [settings, inputs, defaults], results, _FOR_EVER
            )

        try:
            values, u = experiment.watched(label, work, lambda: self.progress, progress)
        except FirmwareError as error:
            raise experiment.failure(label, self.progress, f"failed: {error}") from None
        values = values.reshape(count, -1)
        if (last := self.progress) < count:
            j = int(np.argmin(np.isfinite(values[last])))
            raise experiment.failure(
                label, last, f"gave {readings[j].name} = {values[last, j]}, or did not set it"
            )
        return Record(label, values, u)

    def stepped(self, seed: int, sample_time: float) -> UserPlant:
        """The same plant one call at a time, for a controller that runs elsewhere."""
        self.call(0, sample_time, seed)
        return _Disturbed(self) if self._has_disturb else _Stepped(self)

    def call(self, *values: float) -> dict[str, float]:
        readings, call = self._model.readings, np.array([*values, 0, 0], float)
        (found,) = self._call(
            "superstable_plant_call", [call], [(np.dtype(float), len(readings))], _FOR_EVER
        )
        pairs = zip(readings, found.tolist(), strict=True)
        return {
            x.name: value
            for x, value in pairs
            if x not in self._model.feedforward or not math.isnan(value)
        }

    def number(self, name: str) -> int:
        return [LOAD, *(f.name for f in self._model.feedforward)].index(name)


class _Stepped:
    def __init__(self, plant: CPlant) -> None:
        self._plant = plant

    def measure(self) -> dict[str, float]:
        return self._plant.call(1)

    def advance(self, u: float) -> None:
        self._plant.call(2, u)


class _Disturbed(_Stepped):
    def disturb(self, name: str, value: float) -> None:
        self._plant.call(3, self._plant.number(name), value)
