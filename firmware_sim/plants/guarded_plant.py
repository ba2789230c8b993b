"""Step a user's plant from Python, and contain whatever it raises, prints or changes."""

from __future__ import annotations

import contextlib
import ctypes
import math
import os
import random
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol, TypeVar

import numpy as np

from ...codegen.structure.implementation import Program
from ...designer.errors import MissingToolError, SuperstableError
from ...designer.polynomials.poly import Floats
from ..calls import Call, Values, effort
from ..host.python_loop import close_loop
from .experiment import PlantError, Progress, RunRecord, ScenarioExperiment

_T = TypeVar("_T")


class UserPlant(Protocol):
    """A plant in physical units. It may also have `disturb(name, value)` and `close()`."""

    def measure(self) -> float | Mapping[str, float]: ...
    def advance(self, u: float, /) -> object: ...


PlantMaker = Callable[[float], UserPlant]  # from the sample time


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

    The output includes what its C code and its child processes write to file descriptor 1.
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


class GuardedPlant:
    """A user's plant in one experiment. Whatever goes wrong in it becomes a `PlantError`."""

    def __init__(self, experiment: ScenarioExperiment, label: str, make: PlantMaker) -> None:
        self._experiment, self._label, self._make = experiment, label, make
        self._known: dict[str, float] = {}  # the feed-forwards that the plant need not measure
        self._sample, self._in_plant, self._levels = 0, False, experiment.first_levels
        self._names = [x.name for x in experiment.model.readings]
        self._readings = list[list[float]]()

    def run(
        self, program: Program, call: Call, progress: Progress, noise: Floats | None = None
    ) -> RunRecord:
        """Close the loop. `noise` has a row for each sample, to add to the readings."""
        experiment, self._places = self._experiment, self._experiment.places(program)
        inputs = experiment.loop_inputs(program, noise)

        def work() -> Values:
            with self._opened():
                return close_loop(program, call, self, inputs)[-1]

        def sample() -> int | None:
            return self._sample if self._in_plant else None

        with _seeded(experiment.seed):
            u = experiment.watched(self._label, work, sample, progress)
        return RunRecord(self._label, np.array(self._readings), effort(program, u))

    def measure(self, disturbance: list[float]) -> list[float]:
        names = self._experiment.names
        if disturbance is not self._levels:
            for j in range(self._experiment.load_adds_to_u, len(names)):
                if self._disturb and disturbance[j] != self._levels[j]:
                    self._ask(self._disturb, names[j], disturbance[j])
            self._levels = disturbance
            self._known = {x: disturbance[names.index(x)] for x in self._known}
        self._readings.append(true := self._ask(self._values))
        return [true[j] for j in self._places]

    def advance(self, u: list[float]) -> None:
        self._ask(self._advance, u[0] + self._levels[0] * self._experiment.load_adds_to_u)
        self._sample += 1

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

    @contextlib.contextmanager
    def _opened(self) -> Iterator[None]:
        """Make the plant and find its methods; close it afterwards."""
        experiment = self._experiment
        plant = self._ask(self._make, float(experiment.model.plant.sample_time))
        self._measure, self._advance, self._disturb, close = (
            self._ask(getattr, plant, x, None) for x in ("measure", "advance", "disturb", "close")
        )
        self._known = dict.fromkeys(experiment.known(bool(self._disturb)), 0.0)
        try:
            if self._measure is None or self._advance is None:
                raise self._failure(f"has no method {'advance' if self._measure else 'measure'}")
            if experiment.names[0] in experiment.disturbed and not self._disturb:
                raise self._failure("needs a method disturb(name, value), to be told of the load")
            yield
        except BaseException:
            with contextlib.suppress(PlantError):  # The first failure is the one to report.
                self._ask(close or (lambda: None))
            raise
        self._ask(close or (lambda: None))

    def _values(self) -> list[float]:
        """Measure the plant, and return a finite number for each of the model's readings."""
        measured = self._measure()
        given = self._known | (dict(measured) if isinstance(measured, Mapping) else {"y": measured})
        values = []
        for name in self._names:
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
