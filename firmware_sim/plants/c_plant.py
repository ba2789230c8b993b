"""A plant in a C file. It is linked with the controller, and the whole loop runs in C."""

from __future__ import annotations

import contextlib
import math
import os
import re
import sys
import threading
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...codegen.emit.environment import fill
from ...codegen.proof.text.c_tokens import comments
from ...codegen.structure.implementation import Program
from ...designer.errors import InputError
from ...designer.models.loop_model import LoopModel
from ...designer.plants.plant import Plant
from ...designer.polynomials.poly import Floats
from ..calls import Values, effort, harness
from ..host.child_process import ControllerProcess
from ..host.compiler import FirmwareError
from ..host.python_loop import sensor_tops
from .experiment import PlantError, Progress, RunRecord, ScenarioExperiment
from .guarded_plant import UserPlant
from .ports import disturbance_names

_FOR_EVER = 1e6  # seconds; `ScenarioExperiment.watched` is what detects a hang
_PROTOTYPES, _CONTROLLER = "harness-0.h", "harness-1.c"
_FUNCTIONS = ("init", "start", "preset", "step", "set_range", "output", "update")
_DRAIN = 2.0  # seconds to wait for the last output of a plant that has ended


class CPlant(ControllerProcess):
    """The plant at `path`, whose text is `source`, in a child process. Use it in a `with` block."""

    _patience = _FOR_EVER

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
        # The plant of a controller named motor may well have a motor_step of its own.
        renames = "".join(f"#define {name}_{x} superstable_controller_{x}\n" for x in _FUNCTIONS)
        more = {"model": model, "has_disturb": self._has_disturb, "adds": adds, "renames": renames}
        driver = harness(
            "harness/user_plant.c", name, program, tops=sensor_tops(program.scaling), **more
        )
        files = {
            **files,
            _PROTOTYPES: fill("harness/user_plant.h", {}),
            _CONTROLLER: files[f"{name}.c"],
            f"{name}.c": f'{renames}#include "{_CONTROLLER}"\n',
        }
        flags = ["-UNDEBUG", "-include", _PROTOTYPES, str(path.resolve())]  # zig defines NDEBUG.
        flags += ["-Wl,-z,defs"] * (sys.platform == "linux")  # The linker names what is undefined.
        self._last_line, (source_end, printed) = "", os.pipe()
        self._relay = threading.Thread(target=self._pass_on, args=[source_end], daemon=True)
        self._relay.start()
        try:
            super().__init__(name, files, driver, flags, printed)
        except FirmwareError as error:
            raise PlantError(f"{path}: {str(error).removeprefix('the C ')}") from None
        finally:
            os.close(printed)

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        self._relay.join(_DRAIN)

    def _pass_on(self, pipe: int) -> None:
        """Copy what the plant prints to standard error, and keep its last line."""
        with open(pipe, errors="replace") as stream:
            while line := stream.readline(1000):
                self._last_line = line.strip() or self._last_line
                with contextlib.suppress(OSError, ValueError):  # The pipe must still be emptied.
                    print(line, end="", file=sys.stderr)

    def _call(self, *arguments: Any, **options: Any) -> list[Values]:
        """Call the C. A crash raises `InputError`, with what the plant last printed."""
        try:
            return super()._call(*arguments, **options)
        except FirmwareError as error:
            self._relay.join(_DRAIN)
            last = self._last_line and f"; it last printed: {self._last_line}"
            raise InputError(f"it {str(error).removeprefix('the C ')}{last}") from None

    def run(self, experiment: ScenarioExperiment, progress: Progress) -> list[RunRecord]:
        """The one run of an experiment, with the loop closed in C."""
        label, readings = self._label, self._model.readings
        if experiment.names[0] in experiment.disturbed and not self._has_disturb:
            raise experiment.failure(label, 0, "needs plant_disturb, to be told of the load")
        inputs, known = experiment.loop_inputs(self._program), experiment.known(self._has_disturb)
        defaults = np.array([0.0 if x.name in known else np.nan for x in readings])

        def work() -> list[Floats]:
            levels = np.array(experiment.first_levels)
            try:
                return self._loop(inputs, experiment.seed, defaults, levels)
            except InputError as error:
                raise experiment.failure(label, self.progress, f"failed: {error}") from None

        values, _, _, u = experiment.watched(label, work, lambda: self.progress, progress)
        if (last := self.progress) < experiment.count:
            j = int(np.argmin(np.isfinite(values[last])))
            raise experiment.failure(
                label, last, f"gave {readings[j].name} = {values[last, j]}, or did not set it"
            )
        return [RunRecord(label, values, effort(self._program, u))]

    def stepped(self, seed: int, sample_time: float) -> UserPlant:
        """Start the plant for one call at a time, for a controller that runs elsewhere."""
        self._plant_call(0, sample_time, seed)
        names = disturbance_names(self._model)
        plant = SimpleNamespace(
            measure=partial(self._plant_call, 1), advance=partial(self._plant_call, 2)
        )
        if self._has_disturb:
            plant.disturb = lambda name, value: self._plant_call(3, names.index(name), value)
        return plant

    def _plant_call(self, *values: float) -> dict[str, float]:
        """Make one call of the plant, by its number in harness/user_plant.c.j2."""
        readings, call = self._model.readings, np.array([*values, 0, 0], float)
        (found,) = self._call("superstable_plant_call", [call], [(call.dtype, len(readings))])
        return {
            x.name: value
            for x, value in zip(readings, found.tolist(), strict=True)
            if x not in self._model.feedforward or not math.isnan(value)
        }
