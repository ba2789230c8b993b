"""A plant in a co-simulation FMU, of FMI 2 or 3, through FMPy."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...designer.errors import InputError, MissingToolError
from ...designer.models.loop_model import LoopModel
from ..host.machine import scratch_folder
from .experiment import PlantError
from .guarded_plant import PlantMaker
from .ports import Ports, disturbance_names

_REALS = ("Real", "Float32", "Float64")
_DISCARD, _ERROR = 2, 3  # statuses of a call; only Fatal and Pending are higher
_TERMINATED = 3  # the fmi2StatusKind that tells whether a discarded step ends the simulation
_FINE = 100  # with this many internal steps in a sample, the two need not line up


@contextlib.contextmanager
def from_fmu(path: Path, model: LoopModel, power_up: bool) -> Iterator[PlantMaker]:
    """Unpack an FMU, and yield a maker of its instances. Raises `PlantError` if it cannot serve."""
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
        here = fmpy.platform if description.fmiVersion.startswith("2") else fmpy.platform_tuple
        if here not in (built := sorted(x.parent.name for x in Path(folder).glob("binaries/*/*"))):
            raise PlantError(
                f"{path}: has binaries for {', '.join(dict.fromkeys(built)) or 'no platform'}; "
                f"export or compile it for {here}"
            )
        try:
            _ports(description, model, power_up)
        except InputError as error:
            raise PlantError(f"{path}: {error}") from None
        yield lambda h: _Instance(folder, description, _ports(description, model, power_up), h)


def _ports(description: Any, model: LoopModel, power_up: bool) -> Ports:
    """Match the FMU's variables with the loop's signals. Each that is used must be one real."""
    variables = [x for x in description.modelVariables if x.causality in ("input", "output")]
    named = {"u", *(x.name for x in model.readings)}
    usable = [x for x in variables if x.type in _REALS or x.name in named]
    inputs, outputs = ([x.name for x in usable if x.causality == c] for c in ("input", "output"))
    ports = Ports(model, inputs, outputs, power_up)
    used = {ports.u, *ports.outputs.values(), *set(inputs) & set(disturbance_names(model))}
    for x in variables:
        if x.name in used and (x.type not in _REALS or set(x.shape or ()) - {1}):
            kind = x.type + "".join(f"[{size}]" for size in x.shape or ())
            raise InputError(f'its {x.causality} "{x.name}" is {kind}; export it as a real scalar')
    return ports


class _Instance:
    """One run of an FMU. Its inputs are set just before a step, since no get may follow a set."""

    def __init__(self, folder: str, description: Any, ports: Ports, sample_time: float) -> None:
        from fmpy.simulation import instantiate_fmu

        if inner := float(description.coSimulation.fixedInternalStepSize or 0):
            steps = sample_time / inner
            if steps < _FINE and abs(steps - round(steps)) > 1e-6 * steps:
                raise InputError(
                    f"its fixedInternalStepSize is {inner:g} s; export it with one that divides "
                    f"the sample time, {sample_time:g} s"
                )
        self._ports, self.disturb, self._h, self._sample = ports, ports.disturb, sample_time, 0
        self._variables = {x.name: x for x in description.modelVariables}
        self._second = description.fmiVersion.startswith("2")
        self._status, self._initialised, self._ended = 0, False, False
        self._fmu = instantiate_fmu(folder, description, "CoSimulation")
        try:
            if self._second:
                self._call("setupExperiment")
            self._call("enterInitializationMode")
            self._set_inputs()
            self._call("exitInitializationMode")
        except Exception:
            self.close()
            raise
        self._initialised = True

    def _call(self, function: str, *arguments: object) -> Any:
        """Call the FMU, and keep the status of a failure, which decides what may follow."""
        try:
            return getattr(self._fmu, function)(*arguments)
        except Exception as error:
            self._status = getattr(error, "status", _ERROR)
            raise InputError(str(error)) from None

    def _set_inputs(self) -> None:
        for name, value in self._ports.held.items():
            variable = self._variables[name]
            self._call(f"set{variable.type}", [variable.valueReference], [value])

    def measure(self) -> dict[str, float]:
        if self._ended:
            raise InputError("it ended the simulation; let it run on, or shorten the duration")
        outputs = ((name, self._variables[x]) for name, x in self._ports.outputs.items())
        return {name: self._call(f"get{x.type}", [x.valueReference])[0] for name, x in outputs}

    def advance(self, u: float) -> None:
        self._ports.held[self._ports.u] = u
        self._set_inputs()
        try:
            flags = self._call("doStep", self._sample * self._h, self._h)
            self._ended = not self._second and flags[1]  # terminateSimulation
        except InputError:
            if self._second and self._status == _DISCARD:
                with contextlib.suppress(InputError):  # An FMU need not answer.
                    self._ended = self._call("getBooleanStatus", _TERMINATED)
            if not self._ended:
                raise
        self._sample += 1

    def close(self) -> None:
        """After Error an instance may only be freed, and after Fatal not even that."""
        if self._initialised and self._status < _ERROR:
            with contextlib.suppress(InputError):  # The run is over, so its result stands.
                self._call("terminate")
        if self._status <= _ERROR:
            self._fmu.freeInstance()
