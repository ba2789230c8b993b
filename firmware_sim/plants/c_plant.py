"""A plant in a C file. It is linked with the controller, and the whole loop runs in C."""

from __future__ import annotations

import contextlib
import math
import os
import re
import sys
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ...codegen.emit.environment import fill
from ...codegen.proof.kernel.envelopes.known_inputs import limit_counts
from ...codegen.proof.text.c_tokens import comments
from ...codegen.structure.implementation import Program
from ...designer.errors import InputError
from ...designer.models.loop_model import LoopModel
from ...designer.plants.plant import Plant
from ...designer.polynomials.poly import Floats
from ..calls import Values, harness
from ..host.child_process import ControllerProcess
from ..host.closed_loop import sensor_tops
from ..host.compiler import FirmwareError
from .ports import disturbance_names
from .stepped_loop import Experiment, PlantError, Progress, Record, UserPlant

_FOR_EVER = 1e6  # seconds; `Experiment.watched` is what detects a hang
_PROTOTYPES, _CONTROLLER = "harness-0.h", "harness-1.c"
_FUNCTIONS = ("init", "start", "preset", "step", "set_range", "output", "update")
_DRAIN = 2.0  # seconds to wait for the last output of a plant that has ended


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

    def _harness(self, function: str, inputs: Sequence[Values], *sizes: int) -> list[Floats]:
        """Call the harness for arrays of these sizes. A crash raises `InputError`."""
        try:
            return self._call(function, inputs, [(np.dtype(float), n) for n in sizes], _FOR_EVER)
        except FirmwareError as error:
            self._relay.join(_DRAIN)
            last = self._last_line and f"; it last printed: {self._last_line}"
            raise InputError(f"it {str(error).removeprefix('the C ')}{last}") from None

    def run(self, experiment: Experiment, progress: Progress) -> Record:
        label, count, inputs, readings = (
            self._label,
            experiment.count,
            experiment.inputs,
            self._model.readings,
        )
        if experiment.names[0] in experiment.disturbed and not self._has_disturb:
            raise experiment.failure(label, 0, "needs plant_disturb, to be told of the load")
        inputs[:, 1:3] = limit_counts(self._program, inputs[:, 1:3])
        told = (
            x.name
            for x in self._model.feedforward
            if self._has_disturb or x.name not in experiment.disturbed
        )
        defaults = np.where(np.isin([x.name for x in readings], list(told)), 0.0, np.nan)
        settings = np.array([count, len(inputs), experiment.seed, experiment.power_up], np.uint32)

        def work() -> list[Floats]:
            arrays = settings, inputs, defaults
            try:
                return self._harness("superstable_run_plant", arrays, count * len(readings), count)
            except InputError as error:
                raise experiment.failure(label, self.progress, f"failed: {error}") from None

        values, u = experiment.watched(label, work, lambda: self.progress, progress)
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
        (found,) = self._harness("superstable_plant_call", [call], len(readings))
        pairs = zip(readings, found.tolist(), strict=True)
        return {
            x.name: value
            for x, value in pairs
            if x not in self._model.feedforward or not math.isnan(value)
        }

    def number(self, name: str) -> int:
        return disturbance_names(self._model).index(name)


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
