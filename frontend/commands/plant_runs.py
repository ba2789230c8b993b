"""Run a spec's scenarios on the plant that the user names, for `simulate`, `hil` and `compare`."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...codegen.proof.kernel.envelopes.envelope import Envelope
from ...designer.errors import InputError
from ...designer.models.closed_loop import MatrixLoop
from ...designer.models.limits import first_sample
from ...designer.models.loop_model import LoopModel
from ...designer.models.scenario import Scenario
from ...designer.plants.plant import Plant
from ...designer.polynomials.poly import Floats
from ...firmware_sim.checks.result import Check
from ...firmware_sim.checks.scenario_runs import duration, run_scenario
from ...firmware_sim.checks.worst_cases import plant_name
from ...firmware_sim.firmware import Firmware
from ...firmware_sim.host.closed_loop import Runner
from ...firmware_sim.plants.c_plant import CPlant
from ...firmware_sim.plants.fmu_plant import from_fmu
from ...firmware_sim.plants.python_plants import ControlPlant, from_source
from ...firmware_sim.plants.stepped_loop import (
    Experiment,
    PlantMaker,
    Progress,
    Record,
    SteppedLoop,
    contained,
)
from ..files.read import read_text
from ..results.measured_runs import Measured
from ..results.result import Result

PlantLike = Any  # a path; a class; or a system of python-control, alone or as (system, state)
_MOST_SAMPLES = 50_000_000


def no_progress(fraction: float) -> None:
    """For a caller that shows none."""


@dataclass(frozen=True)
class Settings:
    """The arguments of `simulate` of the same names."""

    scenarios: Sequence[str] = ()
    duration: float | None = None
    seed: int = 0
    power_up: bool = False
    timeout: float = 10.0

    def __post_init__(self) -> None:
        for key in ("duration", "timeout"):
            if (value := getattr(self, key)) is not None and not 0 < value < math.inf:
                raise InputError(f"must be a positive number of seconds, not {value:g}", key)
        if not 0 <= self.seed < 2**32:
            raise InputError("must be from 0 to 4294967295", "seed")

    def chosen(self, model: LoopModel) -> list[Scenario]:
        if model.arrays:
            raise InputError(
                "scenarios need a single loop; drive a matrix controller with load_firmware"
            )
        every = {scenario.name: scenario for scenario in model.scenarios or model.steps}
        if unknown := [name for name in self.scenarios if name not in every]:
            raise InputError(f'"{unknown[0]}" is none of {", ".join(every)}', "scenario")
        return [every[name] for name in dict.fromkeys(self.scenarios) or every]

    def experiment(self, model: LoopModel, scenario: Scenario, samples: int) -> Experiment:
        """`samples` is its length unless a duration is given."""
        h, events = model.plant.sample_time, len(model.known(scenario).r)
        count = samples if self.duration is None else first_sample(self.duration, h)
        if not events < count <= _MOST_SAMPLES:
            cause = f"must go past the last event, and be at most {_MOST_SAMPLES * h:g} s"
            raise InputError(cause, "duration")
        return Experiment(model, scenario, count, self.seed, self.power_up, self.timeout)


def envelope_of(result: Result, scenario: Scenario) -> Envelope:
    """What is proved of a scenario; nothing, unless it is one of the result's own."""
    own = (each for each in result.certified[2].envelopes if each.scenario == scenario)
    return next(own, Envelope(scenario, "the loop is not proved stable"))


def length(model: LoopModel, envelope: Envelope, loop: MatrixLoop) -> int:
    """Samples in which a loop comes to rest, with room for a plant slower than its model."""
    events, h = len(model.known(envelope.scenario).r), model.plant.sample_time
    needed = duration(model, envelope, loop) if loop.stable else events + 1000
    return max(
        needed + (needed - events) // 2,
        events + 2 * first_sample(envelope.scenario.settling_time or 0, h),
    )


def sensor_noise(experiment: Experiment) -> Floats:
    """Uniform within each reading's `noise`, with a row for each sample."""
    sizes = [x.noise for x in experiment.model.readings]
    return (
        np.random.default_rng(experiment.seed).uniform(-1, 1, (experiment.count, len(sizes)))
        * sizes
    )


class Opened(NamedTuple):
    label: str
    make: PlantMaker
    compiled: CPlant | None = None


@contextlib.contextmanager
def opened(
    plant: PlantLike,
    result: Result,
    files: Mapping[str, str | bytes],
    seed: int,
    power_up: bool = False,
) -> Iterator[Opened]:
    """The user's plant, for the loop of `result`, whose C is in `files`."""
    model, program, _ = result.certified
    system, state = plant if isinstance(plant, tuple) and len(plant) == 2 else (plant, 0.0)
    with contained():
        if hasattr(system, "dynamics") and hasattr(system, "output_labels"):
            yield Opened(str(system.name), partial(ControlPlant, system, state, model, power_up))
        elif not isinstance(plant, str | PathLike):
            if not callable(plant) or hasattr(plant, "output_labels"):
                raise InputError(
                    "must be a file, a class, or a system of python-control in state space", "plant"
                )
            yield Opened(getattr(plant, "__name__", "the plant"), plant)
        elif (kind := (path := Path(plant)).suffix.lower()) == ".py":
            with from_source(read_text(path), path) as make:
                yield Opened(str(path), make)
        elif kind == ".c":
            with CPlant(path, read_text(path), result.spec.name, files, program, model) as compiled:
                yield Opened(str(path), partial(compiled.stepped, seed), compiled)
        elif kind == ".fmu":
            with from_fmu(path, model, power_up) as make:
                yield Opened(str(path), make)
        else:
            raise InputError(f"{path}: must end in .py, .c or .fmu", "plant")


def stepped(plant: Opened, firmware: Firmware) -> Callable[[Experiment, Progress], list[Record]]:
    return lambda experiment, progress: [
        SteppedLoop(experiment, firmware, plant.label).run(plant.make, progress)
    ]


def on_the_model(
    runner: Runner, corners: bool = True
) -> Callable[[Experiment, Progress], list[Record]]:
    """Runs on the spec's nominal plant and at its corners, with noise."""

    def records(experiment: Experiment, progress: Progress) -> list[Record]:
        if experiment.power_up:
            raise InputError(
                "needs a plant of your own, since the spec's begins at rest", "power_up"
            )
        model, noise, found = experiment.model, sensor_noise(experiment), []
        plants = model.extremes()[: None if corners else 1]
        for i, plant in enumerate(plants):
            assert isinstance(plant, Plant)
            run = run_scenario(
                runner, model, experiment.scenario, plant, experiment.count, 0.0, noise
            )
            further = run.trace.further_outputs + np.array([x.rest for x in model.further])
            found.append(Record(plant_name(i), np.column_stack([run.y, further]), run.u))
            progress((i + 1) / len(plants))
        return found

    return records


def measure(
    result: Result,
    settings: Settings,
    run: Callable[[Experiment, Progress], list[Record]],
    own_plant: bool,
    progress: Progress,
) -> list[Measured]:
    """Each chosen scenario of a result's spec, as `run` makes it."""
    (model, program, _), found = result.certified, list[Measured]()
    scenarios = settings.chosen(model)
    for scenario in scenarios:
        envelope = envelope_of(result, scenario)
        samples = length(model, envelope, MatrixLoop.of(model.plant, program.law))
        experiment = settings.experiment(model, scenario, samples)
        records = run(experiment, lambda part: progress((len(found) + part) / len(scenarios)))
        found.append(
            Measured(experiment, records, None if settings.power_up else envelope, own_plant)
        )
    return found


def findings(scenarios: Sequence[Measured]) -> tuple[list[Check], list[str]]:
    """The checks and the warnings. Only the spec's own model must stay inside the envelope."""
    checks, warnings = [each.check for each in scenarios], []
    for each in scenarios:
        if departure := each.departure:
            text = f'in "{each.experiment.scenario.name}", {departure.text}'
            cause = (
                "the spec does not cover this plant"
                if departure.time
                else "it does not begin at the spec's operating point; see --power-up"
            )
            warnings += [f"{text}: {cause}"] * each.noisy
            checks += [Check("envelopes", False, text)] * (not each.noisy)
    return checks, warnings
