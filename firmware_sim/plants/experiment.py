"""One scenario on a user's plant: its inputs, its record, and the watch for a hang."""

from __future__ import annotations

import ctypes
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from ...codegen.proof.kernel.envelopes.known_inputs import limit_counts
from ...codegen.structure.implementation import Program
from ...designer.errors import InputError
from ...designer.models.loop_model import LoopModel
from ...designer.models.scenario import Scenario
from ...designer.plants.plant import Plant
from ...designer.polynomials.poly import Floats
from ..calls import INIT, PRESET, START, floats
from ..host.python_loop import LoopInputs, sensors
from .ports import disturbance_names

_T = TypeVar("_T")
Progress = Callable[[float], None]  # is told the fraction that is done
_POLL = 0.05  # seconds between looks at a running plant


class PlantError(InputError):
    """The user's plant failed."""


class RunRecord(NamedTuple):
    """A run in physical units, with a row for each sample."""

    plant: str
    readings: Floats  # y, and then each further input
    u: Floats


@dataclass(frozen=True)
class ScenarioExperiment:
    """One scenario of a single loop, and how to run it."""

    model: LoopModel
    scenario: Scenario
    count: int  # of samples
    seed: int = 0
    power_up: bool = False  # begin with `_start`, and not `_init`
    timeout: float = 10.0  # seconds, for any one call of the plant
    take_over: bool = False  # begin with `_preset` at the operating point, which is not the code's

    @cached_property
    def names(self) -> list[str]:
        """The names of w and of each measured disturbance, as the plant is told them."""
        return disturbance_names(self.model)

    @cached_property
    def load_adds_to_u(self) -> bool:
        return isinstance(self.model.plant, Plant) and self.model.plant.input_disturbance

    @property
    def inputs(self) -> Floats:
        """r, the limits of u and each disturbance, in a row per sample up to the last event."""
        model, (r, loads, limits) = self.model, self.model.known(self.scenario)
        h = model.plant.sample_time
        measured = (
            self.scenario.levels(f"feedforward.{f.name}", [f.rest], h) for f in model.feedforward
        )
        return np.column_stack([r, limits, loads[:, 0], *measured])

    @property
    def disturbed(self) -> list[str]:
        """The disturbances that this scenario moves, and that only the plant can apply."""
        given = self.scenario.values
        own = [name for name, _ in self.scenario.feedforward if given(f"feedforward.{name}")]
        return own + self.names[:1] * bool(given("load") and not self.load_adds_to_u)

    @property
    def first_levels(self) -> list[float]:
        """What the plant is taken to know of each disturbance at the start.

        NaN differs from any level, so the plant is told the first unless that and `rest` are 0.
        """
        return [0.0, *(math.nan if f.rest else 0.0 for f in self.model.feedforward)]

    def known(self, can_be_told: bool) -> list[str]:
        """The feed-forwards that the plant need not measure: at rest, or told to it."""
        return [x for x in self.names[1:] if can_be_told or x not in self.disturbed]

    def places(self, program: Program) -> list[int]:
        """Which of the model's readings a controller reads; in `compare`, it may leave some out."""
        names = [x.name for x in self.model.readings]
        return [0, *(names.index(x.name) for x in program.scaling.further)]

    def loop_inputs(self, program: Program, noise: Floats | None = None) -> LoopInputs:
        """The run as the closed loop takes it. The plant's signals are not deviations from rest."""
        model, scaling, places = self.model, program.scaling, self.places(program)
        r, limits, loads = np.split(self.inputs, [1, 3], axis=1)
        rest = -floats((*scaling.readings, *scaling.inputs), "offset")
        pairs = zip(sensors(scaling), places, rest.tolist(), strict=False)
        start = [sense(model.readings[j].rest + less) for sense, j, less in pairs]
        start += limit_counts(program, np.array([model.inputs[0].rest])).tolist()
        noise = np.zeros((1, len(places))) if noise is None else noise[:, places]
        ends = limit_counts(program, limits).astype(scaling.format.name)
        begin = START if self.power_up else PRESET if self.take_over else INIT
        return LoopInputs(
            self.count, r, loads, noise, ends, rest, np.array(start, ends.dtype), begin
        )

    def failure(self, plant: str, sample: int, cause: str) -> PlantError:
        when = f"t = {sample * self.model.plant.sample_time:.9g} s"
        return PlantError(f'{plant}: at {when} in "{self.scenario.name}", the plant {cause}')

    def watched(
        self,
        plant: str,
        work: Callable[[], _T],
        sample: Callable[[], int | None],
        progress: Progress,
    ) -> _T:
        """The result of `work`, unless `sample`, which is None outside the plant, stands still."""
        results, errors, done = list[_T](), list[BaseException](), threading.Event()

        def run() -> None:
            try:
                results.append(work())
            except BaseException as error:
                errors.append(error)
            done.set()

        thread, last, still = threading.Thread(target=run, daemon=True), None, 0.0
        thread.start()
        try:
            while not done.wait(_POLL):
                if (now := sample()) != last or now is None:
                    last, still = now, 0.0
                elif (still := still + _POLL) > self.timeout:  # A clock would count a suspension.
                    raise self.failure(plant, now, f"hung for {self.timeout:g} s")
                if now is not None:
                    progress(now / self.count)
        finally:
            if not done.is_set():  # This ends a loop in Python; a call that blocks is left behind.
                stop = ctypes.pythonapi.PyThreadState_SetAsyncExc
                stop(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))
        if errors:
            raise errors[0]
        return results[0]
