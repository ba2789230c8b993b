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
from ...codegen.structure.implementation import Program
from ...designer.errors import InputError
from ...designer.models.limits import first_sample
from ...designer.models.loop_model import LoopModel
from ...designer.models.scenario import Scenario
from ...designer.plants.plant import Plant
from ...designer.polynomials.poly import Floats
from ...firmware_sim.calls import Answers, Call, Calls
from ...firmware_sim.checks.result import Check
from ...firmware_sim.checks.scenario_runs import scenario_runner, settled_length
from ...firmware_sim.host.closed_loop import Runner
from ...firmware_sim.plants.c_plant import CPlant
from ...firmware_sim.plants.experiment import Progress, RunRecord, ScenarioExperiment
from ...firmware_sim.plants.fmu_plant import from_fmu
from ...firmware_sim.plants.guarded_plant import GuardedPlant, PlantMaker, contained
from ...firmware_sim.plants.python_plants import ControlPlant, from_source
from ...firmware_sim.reference import Reference
from ..files.read import read_text
from ..results.measured_runs import Measured
from ..results.result import Result

PlantLike = Any  # a path; a class; or a system of python-control, alone or as (system, state)
Simulate = Callable[[ScenarioExperiment, Progress], list[RunRecord]]  # one run for each plant
_MOST_SAMPLES = 50_000_000  # of one run, which then takes gigabytes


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

    def experiment(self, model: LoopModel, scenario: Scenario, samples: int) -> ScenarioExperiment:
        """`samples` is its length unless a duration is given."""
        h, events = model.plant.sample_time, len(model.known(scenario).r)
        count = samples if self.duration is None else first_sample(self.duration, h)
        if not events < count <= _MOST_SAMPLES:
            cause = f"must go past the last event, and be at most {_MOST_SAMPLES * h:g} s"
            raise InputError(cause, "duration")
        return ScenarioExperiment(model, scenario, count, self.seed, self.power_up, self.timeout)


def loop_of(result: Result) -> tuple[LoopModel, Program]:
    """The loop and the rounded controller of a result, which need have no proof."""
    assert result.code is not None
    return result.spec.model, result.code.program


class _Modelled(Runner):
    """The reference model in place of the C, where there may be no compiler."""

    def __init__(self, program: Program) -> None:
        self.program, self._reference = program, Reference(program)

    def run(self, calls: Calls) -> Answers:
        return Answers(self._shaped(np.array([self.call(x[0], x[1:]) for x in calls.tolist()])))

    def call(self, what: int, values: list[Any]) -> Sequence[Any]:
        return self._reference.call(what, values)


def default_length(runner: Runner, model: LoopModel, scenario: Scenario) -> int:
    """Samples in which a scenario comes to rest, also on a plant more sluggish than the spec's."""
    events = len(model.known(scenario).r)
    plants = (x for x in model.extremes() if isinstance(x, Plant))
    after = max(settled_length(runner, model, scenario, plant) for plant in plants) - events
    due = first_sample(scenario.settling_time or 0.0, model.plant.sample_time)
    return events + max(after + after // 2, 2 * due)


def sensor_noise(experiment: ScenarioExperiment) -> Floats:
    """Uniform within each reading's `noise`, with a row for each sample."""
    sizes = [x.noise for x in experiment.model.readings]
    random = np.random.default_rng(experiment.seed)
    return random.uniform(-1, 1, (experiment.count, len(sizes))) * sizes


class Opened(NamedTuple):
    """A user's plant that is ready to run."""

    label: str
    make: PlantMaker
    in_c: Simulate | None = None  # for a plant in C, the runs with the whole loop in C


@contextlib.contextmanager
def opened(
    plant: PlantLike,
    result: Result,
    files: Mapping[str, str | bytes],
    seed: int,
    power_up: bool = False,
) -> Iterator[Opened]:
    """The user's plant, for the loop of `result`, whose C is in `files`."""
    model, program = loop_of(result)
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
                yield Opened(str(path), partial(compiled.stepped, seed), compiled.run)
        elif kind == ".fmu":
            with from_fmu(path, model, power_up) as make:
                yield Opened(str(path), make)
        else:
            raise InputError(f"{path}: must end in .py, .c or .fmu", "plant")


def on_own_plant(
    plant: Opened, program: Program, call: Call, experiment: ScenarioExperiment, progress: Progress
) -> list[RunRecord]:
    """The run on a user's plant, with the loop closed in Python."""
    return [GuardedPlant(experiment, plant.label, plant.make).run(program, call, progress)]


def on_the_model(
    runner: Runner, experiment: ScenarioExperiment, progress: Progress, corners: bool = True
) -> list[RunRecord]:
    """The runs on the spec's nominal plant and at its corners, with noise."""
    if experiment.power_up:
        raise InputError("needs a plant of your own, since the spec's begins at rest", "power_up")
    model, noise, found = experiment.model, sensor_noise(experiment), []
    plants = model.extremes()[: None if corners else 1]
    for i, plant in enumerate(plants):
        assert isinstance(plant, Plant)
        run = scenario_runner(runner, model, experiment.scenario, plant, experiment.count)(0, noise)
        further = run.trace.further_outputs + np.array([x.rest for x in model.further])
        found.append(RunRecord(model.family.name(plant), np.column_stack([run.y, further]), run.u))
        progress((i + 1) / len(plants))
    return found


def measure(
    result: Result,
    settings: Settings,
    run: Simulate,
    own_plant: bool,
    progress: Progress,
    envelopes: Sequence[Envelope] = (),
    host: Runner | None = None,
) -> list[Measured]:
    """Each chosen scenario of a result's spec, as `run` makes it.

    The runs are held against the result's own envelopes if it has a proof, and else `envelopes`.
    `host` is the compiled C, which finds the length of a run sooner than the reference model does.
    """
    (model, program), found = loop_of(result), list[Measured]()
    known = {x.scenario.name: x for x in (result.proof.envelopes if result.proof else envelopes)}
    scenarios, host = settings.chosen(model), host or _Modelled(program)
    for scenario in scenarios:
        envelope = known.get(scenario.name)
        samples = 0 if settings.duration else default_length(host, model, scenario)
        experiment = settings.experiment(model, scenario, samples)
        records = run(experiment, lambda part: progress((len(found) + part) / len(scenarios)))
        proved = None if settings.power_up else envelope
        found.append(Measured(experiment, records, proved, own_plant))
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
