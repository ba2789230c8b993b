"""Run the C that is in a folder: through its scenarios, or one call at a time."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from ...codegen.proof.kernel.certificate import Certificate
from ...firmware_sim.firmware import Firmware
from ...firmware_sim.host.simulator import Simulator, compiling, loaded
from ...firmware_sim.plants.experiment import Progress
from ..files.write import require_replaceable, write_one
from ..results.compiled import read_c
from ..results.manifest import check_list
from ..results.manifest_reader import Stored, only_manifest
from ..results.measured_runs import CSV_START, Measured, as_csv
from ..results.result import Folder, Result
from . import plant_runs, stored_build
from .plant_runs import (
    PlantLike,
    Settings,
    Simulate,
    measure,
    no_progress,
    on_own_plant,
    on_the_model,
)
from .verify import recheck


@dataclass(frozen=True)
class Simulation(Result):
    """A `Result` whose checks are the scenarios', and whose manifest `simulate --json` prints.

    Args:
        scenarios: for each, its `time`, `r`, `metrics` and `records` of the readings and u.
    """

    scenarios: Sequence[Measured] = field(default=())
    _stored: Stored | None = field(default=None, repr=False)

    @cached_property
    def certificate(self) -> Certificate | None:
        """Proved when it is first asked for, since the runs need none."""
        return recheck(self._stored)[0].proof if self._stored else None

    proof = property(lambda self: self.certificate, lambda self, _: None)


def load_firmware(directory: Folder, name: str | None = None) -> Firmware:
    """Compile the C in a folder, and return its functions in physical units.

    Args:
        directory: the folder that `build` or `generate` wrote.
        name: picks one controller where the folder holds several.
    """
    stored = only_manifest(directory, name)
    call = loaded(stored.spec.name, read_c(stored.path, required=True), stored.program)
    return Firmware(stored.program.code, call)


def simulate(
    directory: Folder,
    plant: PlantLike = None,
    name: str | None = None,
    *,
    scenarios: Sequence[str] = (),
    duration: float | None = None,
    seed: int = 0,
    power_up: bool = False,
    timeout: float = 10.0,
    csv: Folder | None = None,
    plot: Folder | None = None,
    progress: Progress = no_progress,
) -> Simulation:
    """Run the compiled C through the spec's scenarios, and measure each against its requirements.

    It is no check of the folder; `verify` is that.

    Args:
        directory: the folder that `build` or `generate` wrote.
        plant: a .py, .c or .fmu file; a class like a file's `Plant`; or a nonlinear system of
            python-control, alone or as (system, initial state). By default the spec's own model.
        name: picks one controller where the folder holds several.
        scenarios: the names of those to run; by default all.
        duration: seconds for each; by default until the spec's model has come to rest.
        seed: of the sensor noise, and of `random`, `numpy.random` and C's `rand` in the plant.
        power_up: begin with `_start` from wherever the plant is, and not with `_init`.
        timeout: seconds after which a call of the plant counts as hung.
        csv, plot: files to write the runs to.
        progress: called with the fraction that is done.
    """
    settings = Settings(scenarios, duration, seed, power_up, timeout)
    stored = only_manifest(directory, name)
    chosen = settings.chosen(stored.spec.model)
    if csv:
        require_replaceable(
            Path(csv), "a simulation", lambda data: data.startswith(CSV_START.encode())
        )
    if plot:
        from ..plots import scenario_figure, style

        style.figure_format(Path(plot))
    files, result = read_c(stored.path, required=True), stored_build.as_stored(stored)
    work = stored_build.FULL_REPLAY if plot else stored_build.QUICK_REPLAY
    name, program, label = stored.spec.name, stored.program, "the spec's model"
    with compiling(name, files, program):
        envelopes = [] if power_up else stored_build.envelopes(stored, chosen, work)
        source = stored_build.source_of(stored, files)
    with contextlib.ExitStack() as stack:
        host = stack.enter_context(Simulator(name, files, program))
        run: Simulate = partial(on_the_model, host)
        if plant is not None:
            own = stack.enter_context(plant_runs.opened(plant, result, files, seed, power_up))
            label, run = own.label, own.in_c or partial(on_own_plant, own, program, host.in_process)
        measured = measure(result, settings, run, plant is not None, progress, envelopes, host)
    checks, warnings = plant_runs.findings(measured)
    if not source.passed:
        warnings.append(f"verify would fail the check source: {source.detail}")
    warnings += [
        f"the manifest says that the check {check} failed: {detail}"
        for check, detail in stored_build.stored_failures(stored).items()
    ]
    if csv:
        write_one(Path(csv), as_csv(measured))
    if plot:
        style.save_figure(
            scenario_figure.scenario_figure(
                [[each] for each in measured], bool(duration), f"{name} on {label}"
            ),
            Path(plot),
        )
    manifest = {
        "name": name,
        "plant": label,
        "passed": all(check.passed for check in checks),
        "scenarios": [each.fields for each in measured],
        "envelopes": {each.experiment.scenario.name: each.basis for each in measured},
        "checks": check_list(checks),
        "warnings": warnings,
    }
    fields: dict[str, Any] = vars(result) | {"manifest": manifest, "checks": checks, "files": {}}
    return Simulation(**fields, scenarios=measured, _stored=stored)
