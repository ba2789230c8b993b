"""Run the C that is in a folder: through its scenarios, or one call at a time."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ...firmware_sim.firmware import Firmware
from ...firmware_sim.host.in_process import LoadedController
from ...firmware_sim.host.simulator import Simulator
from ...firmware_sim.plants.stepped_loop import Progress
from ..files.read import read_bytes
from ..files.write import require_replaceable, write_one
from ..results.manifest import check_list
from ..results.manifest_reader import Stored, only_manifest
from ..results.measured_runs import CSV_START, Measured, as_csv
from ..results.result import Folder, Result
from . import plant_runs
from .plant_runs import PlantLike, Settings, no_progress
from .verify import recheck


@dataclass(frozen=True)
class Simulation(Result):
    """A `Result` whose checks are the scenarios', and whose manifest `simulate --json` prints.

    Args:
        scenarios: for each, its `time`, `r`, `metrics` and `records` of the readings and u.
    """

    scenarios: Sequence[Measured] = field(default=())


def files_on_disk(stored: Stored) -> dict[str, bytes]:
    paths = (stored.path.with_suffix(suffix) for suffix in (".h", ".c"))
    return {path.name: read_bytes(path, 16 << 20) for path in paths}


def load_firmware(directory: Folder, name: str | None = None) -> Firmware:
    """Compile the C in a folder, and return its functions in physical units.

    Args:
        directory: the folder that `build` or `generate` wrote.
        name: picks one controller where the folder holds several.
    """
    stored = only_manifest(directory, name)
    loaded = LoadedController(stored.spec.name, files_on_disk(stored), stored.program)
    return Firmware(stored.program.code, loaded.call)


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
    settings, stored = (
        Settings(scenarios, duration, seed, power_up, timeout),
        only_manifest(directory, name),
    )
    settings.chosen(stored.spec.model)
    if csv:
        require_replaceable(
            Path(csv), "a simulation", lambda data: data.startswith(CSV_START.encode())
        )
    if plot:
        from ..plots import scenario_figure, style

        style.figure_format(Path(plot))
    files, result = files_on_disk(stored), recheck(stored)[0]
    name, program, label = stored.spec.name, stored.program, "the spec's model"
    with contextlib.ExitStack() as stack:
        if plant is None:
            run = plant_runs.on_the_model(stack.enter_context(Simulator(name, files, program)))
        else:
            label, _, compiled = own = stack.enter_context(
                plant_runs.opened(plant, result, files, seed, power_up)
            )
            if compiled:
                run = lambda experiment, progress: [compiled.run(experiment, progress)]  # noqa: E731
            else:
                run = plant_runs.stepped(
                    own, Firmware(program, LoadedController(name, files, program).call)
                )
        measured = plant_runs.measure(result, settings, run, plant is not None, progress)
    checks, warnings = plant_runs.findings(measured)
    warnings += [
        f"verify would fail the check {x.name}: {x.detail}" for x in result.checks if not x.passed
    ]
    if csv:
        write_one(Path(csv), as_csv(measured))
    if plot:
        style.save_figure(
            scenario_figure.scenario_figure([[each] for each in measured], bool(duration)),
            Path(plot),
        )
    manifest = {"name": name, "plant": label, "passed": all(check.passed for check in checks)}
    manifest |= {
        "scenarios": [each.fields for each in measured],
        "checks": check_list(checks),
        "warnings": warnings,
    }
    return Simulation(
        stored.spec,
        manifest,
        result.law,
        checks,
        result.code,
        result.proof,
        directory=result.directory,
        scenarios=measured,
    )
