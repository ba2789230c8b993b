"""A plant in a co-simulation FMU, of FMI 2 or 3, through FMPy."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ...designer.errors import InputError, MissingToolError
from ..host.machine import scratch_folder
from .stepped_loop import PlantError, PlantMaker


@contextlib.contextmanager
def from_fmu(path: Path, further: Sequence[str]) -> Iterator[PlantMaker]:
    """Its u and y are the variables of those names, or else its one other input and output."""
    try:
        import fmpy
    except ImportError:
        raise MissingToolError("an FMU needs FMPy; run: pip install fmpy") from None
    with scratch_folder() as folder:
        try:
            description = fmpy.read_model_description(str(path), validate=False)
            fmpy.extract(str(path), folder)
        except Exception as error:  # FMPy raises nothing narrower.
            raise PlantError(f"{path}: cannot be read as an FMU: {error}") from None
        if description.coSimulation is None or description.fmiVersion.startswith("1"):
            raise PlantError(f"{path}: is not for co-simulation with FMI 2 or 3; export it as that")
        inputs, outputs = (
            _references(description, *each, further, path)
            for each in (("input", "u"), ("output", "y"))
        )
        yield partial(_Instance, folder, description, inputs, outputs)


def _references(
    description: Any, causality: str, main: str, further: Sequence[str], path: Path
) -> dict[str, int]:
    reals = (x for x in description.modelVariables if x.type in ("Real", "Float64"))
    found = {x.name: x.valueReference for x in reals if x.causality == causality}
    others = [name for name in found if name not in (*further, "load")]
    if main not in found and len(others) != 1:
        listed = ", ".join(found) or "none"
        raise PlantError(f'{path}: needs a real {causality} named "{main}"; it has {listed}')
    named = {name: found[name] for name in (*further, "load") if name in found}
    return named | {main: found[main if main in found else others[0]]}


class _Instance:
    def __init__(
        self,
        folder: str,
        description: Any,
        inputs: dict[str, int],
        outputs: dict[str, int],
        sample_time: float,
    ) -> None:
        from fmpy.simulation import instantiate_fmu

        here = os.getcwd()
        try:
            self._fmu = fmu = instantiate_fmu(folder, description, "CoSimulation")
        finally:
            os.chdir(here)  # FMPy stays in the library's folder if that fails to load.
        second = description.fmiVersion.startswith("2")
        self._get, self._set = (
            (fmu.getReal, fmu.setReal) if second else (fmu.getFloat64, fmu.setFloat64)
        )
        self._inputs, self._outputs, self._h, self._sample = inputs, outputs, sample_time, 0
        if second:
            fmu.setupExperiment(startTime=0.0)
        fmu.enterInitializationMode()
        fmu.exitInitializationMode()

    def disturb(self, name: str, value: float) -> None:
        if name in self._inputs:
            self._set([self._inputs[name]], [value])
        elif name not in self._outputs:
            raise InputError(f'it has no variable "{name}"')

    def measure(self) -> dict[str, float]:
        return dict(zip(self._outputs, self._get(list(self._outputs.values())), strict=True))

    def advance(self, u: float) -> None:
        self._set([self._inputs["u"]], [u])
        self._fmu.doStep(self._sample * self._h, self._h)
        self._sample += 1

    def close(self) -> None:
        with contextlib.suppress(Exception):  # After an error, an FMU may refuse to terminate.
            self._fmu.terminate()
        self._fmu.freeInstance()
