"""Close the loop one sample at a time, around a plant that may fail or hang."""

from __future__ import annotations

import contextlib
import ctypes
import math
import os
import random
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from ...designer.errors import InputError, MissingToolError, SuperstableError
from ...designer.models.loop_model import LoopModel
from ...designer.models.scenario import Scenario
from ...designer.plants.plant import Plant
from ...designer.polynomials.poly import Floats
from ..firmware import Firmware
from ..host.closed_loop import sensors
from .ports import disturbance_names

_T = TypeVar("_T")
Progress = Callable[[float], None]  # is told the fraction that is done


class PlantError(InputError):
    """The user's plant failed."""


class UserPlant(Protocol):
    """It may also have `disturb(name, value)` and `close()`."""

    def measure(self) -> float | Mapping[str, float]: ...
    def advance(self, u: float, /) -> object: ...


PlantMaker = Callable[[float], UserPlant]  # from the sample time


class Record(NamedTuple):
    """A run in physical units, with a row for each sample."""

    plant: str
    readings: Floats  # y, and then each further input
    u: Floats


@dataclass(frozen=True)
class Experiment:
    """One scenario of a single loop, and how to run it."""

    model: LoopModel
    scenario: Scenario
    count: int  # of samples
    seed: int = 0
    power_up: bool = False  # begin with `_start`, and not `_init`
    timeout: float = 10.0  # seconds, for any one call of the plant
    take_over: bool = False  # begin with `_preset` at the operating point, which is not the code's

    @property
    def names(self) -> list[str]:
        """The names of w and of each measured disturbance, as the plant is told them."""
        return disturbance_names(self.model)

    @property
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
        own = [name for name, events in self.scenario.feedforward if events]
        return own + self.names[:1] * bool(self.scenario.load and not self.load_adds_to_u)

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
        """The result of `work`, unless `sample` stands still. That is None outside the plant."""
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
            while not done.wait(0.05):
                if (now := sample()) != last or now is None:
                    last, still = now, 0.0
                elif (still := still + 0.05) > self.timeout:  # A clock would count a suspension.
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


def described(error: BaseException, source: str) -> str:
    """An exception of the user's code, with its last line in the file `source`."""
    lines = [x.lineno for x in traceback.extract_tb(error.__traceback__) if x.filename == source]
    text = type(error).__name__
    with contextlib.suppress(Exception):  # Its __str__ is the user's code too.
        text += f": {error}"
    return text + (f" (line {lines[-1]})" if lines else "")


@contextlib.contextmanager
def contained() -> Iterator[None]:
    """Undo a plant's changes of directory, and send all that it prints to standard error.

    That includes what its C code and its child processes write to file descriptor 1.
    """

    def flush() -> None:
        with contextlib.suppress(OSError, ValueError, AttributeError):  # It may be closed or None.
            sys.__stdout__.flush()  # type: ignore[union-attr]
        ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)

    with contextlib.ExitStack() as stack:
        flush()
        with contextlib.suppress(OSError):  # There may be no such directory, or no console.
            stack.callback(os.chdir, os.getcwd())
        with contextlib.suppress(OSError):
            stack.callback(os.close, own := os.dup(1))
            stack.callback(os.dup2, own, 1)
            os.dup2(2, 1)
        stack.callback(flush)
        with contextlib.redirect_stdout(sys.stderr):
            yield


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the generators that a plant is likely to use, and restore them afterwards."""
    states = random.getstate(), np.random.get_state()
    random.seed(seed)
    np.random.seed(seed)
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])


class SteppedLoop:
    """One experiment. `noise` has a row for each sample, to add to what the controller reads."""

    def __init__(
        self, experiment: Experiment, firmware: Firmware, label: str, noise: Floats | None = None
    ) -> None:
        self._experiment, self._firmware, self._label, self._noise = (
            experiment,
            firmware,
            label,
            noise,
        )
        self._sample, self._in_plant = 0, False

    def run(self, make: PlantMaker, progress: Progress) -> Record:
        def sample() -> int | None:
            return self._sample if self._in_plant else None

        with _seeded(self._experiment.seed):
            return self._experiment.watched(
                self._label, lambda: self._record(make), sample, progress
            )

    def _failure(self, cause: str) -> PlantError:
        return self._experiment.failure(self._label, self._sample, cause)

    def _ask(self, function: Callable[..., _T], *arguments: Any) -> _T:
        self._in_plant = True
        try:
            return function(*arguments)
        except SuperstableError as error:
            if isinstance(error, PlantError) or error.exit_status >= MissingToolError.exit_status:
                raise  # It is named already, or is a fault of the machine.
            raise self._failure(f"failed: {error}") from None
        except BaseException as error:  # Ctrl-C goes to the main thread, and never comes here.
            raise self._failure(f"raised {described(error, self._label)}") from error
        finally:
            self._in_plant = False

    def _record(self, make: PlantMaker) -> Record:
        plant = self._ask(make, float(self._experiment.model.plant.sample_time))
        measure, advance, disturb, close = (
            self._ask(getattr, plant, x, None) for x in ("measure", "advance", "disturb", "close")
        )
        try:
            if measure is None or advance is None:
                raise self._failure(f"has no method {'advance' if measure else 'measure'}")
            rows = np.array(list(self._samples(measure, advance, disturb)))
        except BaseException:
            with contextlib.suppress(PlantError):  # The first failure is the one to report.
                self._ask(close or (lambda: None))
            raise
        self._ask(close or (lambda: None))
        return Record(self._label, rows[:, :-1], rows[:, -1])

    def _samples(self, measure: Any, advance: Any, disturb: Any) -> Iterator[list[float]]:
        experiment, firmware = self._experiment, self._firmware
        inputs, names, adds = (
            experiment.inputs.tolist(),
            experiment.names,
            experiment.load_adds_to_u,
        )
        readings, scaling = (
            [x.name for x in experiment.model.readings],
            firmware.implementation.scaling,
        )
        # The spec's sensor reads an angle within one turn; `Firmware` does that only for integers.
        wrap = (
            sensors(scaling)[0] if scaling.format.is_float and scaling.outputs[0].phase else float
        )
        if names[0] in experiment.disturbed and not disturb:
            raise self._failure("needs a method disturb(name, value), to be told of the load")
        # A plant that cannot be told of a disturbance that moves must measure it by itself.
        told = [name for name in names[1:] if disturb or name not in experiment.disturbed]
        places = {name: readings.index(name) for name in firmware.further}
        # NaN differs from any level, so the plant is told the first unless that and `rest` are 0.
        unknown = {f.name: math.nan for f in experiment.model.feedforward if f.rest}
        before = dict.fromkeys(names, 0.0) | unknown
        for t in range(experiment.count):
            if t < len(inputs):
                r, low, high, *levels = inputs[t]
                for name, level in zip(names[adds:], levels[adds:], strict=True):
                    if disturb and level != before[name]:
                        self._ask(disturb, name, level)
                before = dict(zip(names, levels, strict=True))
                known = {name: before[name] for name in told}
            true = self._ask(self._values, measure, known, readings)
            read = true if self._noise is None else (true + self._noise[t]).tolist()
            further = {name: read[place] for name, place in places.items()}
            if not t:
                self._begin(wrap(read[0]), further)
            if (
                scaling.variable
                and t < len(inputs)
                and (not t or inputs[t - 1][1:3] != [low, high])
            ):
                firmware.set_range(low, high)
            u = firmware.step(wrap(r), wrap(read[0]), **further)
            self._ask(advance, u + before[names[0]] * adds)
            yield [*true, u]
            self._sample = t + 1

    def _begin(self, y: float, further: dict[str, float]) -> None:
        experiment, model = self._experiment, self._experiment.model
        self._firmware.init()
        if experiment.power_up:
            self._firmware.start(y, **further)
        elif experiment.take_over:
            rest = {x.name: x.rest for x in model.further if x.name in further}
            self._firmware.preset(
                model.outputs[0].rest, model.outputs[0].rest, model.inputs[0].rest, **rest
            )

    def _values(self, measure: Any, known: dict[str, float], names: list[str]) -> list[float]:
        """Measure the plant, and return a finite number for each of the readings in `names`."""
        measured = measure()
        given = known | (dict(measured) if isinstance(measured, Mapping) else {"y": measured})
        values = []
        for name in names:
            if name not in given:
                hint = ", or have a method disturb(name, value)" * (name in self._experiment.names)
                raise self._failure(f'gave no "{name}"; measure() must return a dict with it{hint}')
            try:
                value = given[name]
                values.append(value if type(value) is float else float(np.asarray(value).item()))
            except OverflowError:
                raise self._failure(f"gave a {name} that is too large for a float") from None
            except (TypeError, ValueError):
                raise self._failure(
                    f"gave {name} = {given[name]!r:.60}, which is no number"
                ) from None
            if not math.isfinite(values[-1]):
                raise self._failure(f"gave {name} = {values[-1]}")
        return values
