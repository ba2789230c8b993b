"""Measure several controllers on one plant, in the same scenarios."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ...codegen.emit.options import check_target
from ...codegen.structure.implementation import FEEDBACK
from ...designer.errors import InputError
from ...designer.models.closed_loop import MatrixLoop
from ...designer.models.controller import Controller
from ...designer.models.scenario import Scenario
from ...designer.polynomials.poly import ZERO
from ...firmware_sim.checks.run_length import UNSTABLE, lifetime
from ...firmware_sim.host.simulator import Simulator, loaded
from ...firmware_sim.plants.experiment import Progress
from ...firmware_sim.plants.guarded_plant import GuardedPlant
from ...firmware_sim.plants.python_plants import ModelPlant
from ...firmware_sim.targets.costs import check_on_target
from ..results.checks import analysis
from ..results.compiled import read_c
from ..results.manifest_reader import only_manifest
from ..results.measured_runs import Measured
from ..results.result import Folder, Result
from ..results.warnings import design_warnings
from ..spec.load import Spec, SpecLike, in_file, load_spec
from . import plant_runs, stored_build
from .build import generate
from .plant_runs import Opened, PlantLike, Settings, loop_of, no_progress

_FIGURES = ("sensitivity", "noise_gain", "phase_margin", "gain_margin", "delay_margin")
_LONGEST = 400_000  # samples, unless a duration is given
_SLOWEST = 3  # times the first controller's run; a longer one would hide how the others differ


class _Entry(NamedTuple):
    label: str
    result: Result  # on its own spec
    files: Mapping[str, str | bytes]
    common: Spec  # the plant and scenarios of the comparison, at its sample time
    controller: Controller  # with a T for each further input of `common`
    verdict: str
    verdict_from: str  # "manifest", "source" if the C is edited, or "quick" for a spec
    failed: list[str]  # the names of checks


class _Run(NamedTuple):
    measured: Measured
    plant: str  # the label of the plant
    averaged: float  # seconds of readings that were averaged to find the settling time


def compare(
    sources: Sequence[SpecLike],
    plant: PlantLike = None,
    *,
    duration: float | None = None,
    seed: int = 0,
    target: str | None = None,
    plot: Folder | None = None,
    progress: Progress = no_progress,
) -> dict[str, Any]:
    """Run each controller's C on one plant and its scenarios; return what `compare --json` prints.

    The plant, signals and scenarios are those of the first source that has scenarios, else the
    first.

    Args:
        sources: two or more spec files, `Spec`s, or folders that `build` or `generate` wrote.
        plant: a plant of your own for the runs, as for `simulate`. The margins stay the model's.
        duration: seconds for each scenario; by default until every loop has come to rest.
        seed: of the sensor noise, which decides no settling time.
        target: a processor on which to count each step's instructions.
        plot: a file to draw the runs in.
        progress: called with the fraction that is done.
    """
    if isinstance(sources, str) or len(sources) < 2:
        raise InputError("give two or more specs or output folders")
    settings = Settings((), duration, seed)
    specs = list(map(_spec, sources))
    labels = _labels(sources)
    first = next((i for i, spec in enumerate(specs) if spec.tables.scenarios), 0)
    commons = [
        _common(specs[first], spec, label, target)
        for spec, label in zip(specs, labels, strict=True)
    ]
    if plot:
        from ..plots import scenario_figure, style

        style.figure_format(Path(plot))
    entries = []
    for source, label, common in zip(sources, labels, commons, strict=True):
        entries.append(_entry(source, label, common))
        progress(len(entries) / (len(sources) + 1))
    scenarios = settings.chosen(specs[first].model)
    scenarios = scenarios if specs[first].tables.scenarios else scenarios[:1]
    runs = [_measured(entries, entries[first], each, plant, settings) for each in scenarios]
    own_plant = None if plant is None else runs[0][0].plant
    if plot:
        title = f"On {own_plant or f'the nominal plant of {labels[first]}, with sensor noise'}"
        measured = [[run.measured for run in each] for each in runs]
        style.save_figure(
            scenario_figure.scenario_figure(measured, bool(duration), title), Path(plot)
        )
    rows = [_row(entry, [each[i] for each in runs], target) for i, entry in enumerate(entries)]
    return {
        "plant": labels[first],
        "own_plant": own_plant,
        "has_scenarios": bool(specs[first].tables.scenarios),
        "target": target,
        "controllers": rows,
    }


def _is_folder(source: SpecLike) -> bool:
    return not isinstance(source, Spec) and Path(source).is_dir()


def _spec(source: Any) -> Spec:
    return only_manifest(source, None).spec if _is_folder(source) else load_spec(source)


def _labels(sources: Sequence[SpecLike]) -> list[str]:
    """Each source's short name, numbered where two would otherwise share one."""
    paths = (x if isinstance(x, Spec) else Path(x).resolve() for x in sources)
    names = [x.stem if isinstance(x, Path) and not x.is_dir() else x.name for x in paths]
    numbered = [f"{name} ({i})" for i, name in enumerate(names, start=1)]
    counts = Counter(names + numbered)
    return [name if counts[name] == 1 else x for name, x in zip(names, numbered, strict=True)]


def _common(first: Spec, own: Spec, label: str, target: str | None) -> Spec:
    with in_file(own.origin or label):
        Settings().chosen(own.model)
        if target:
            check_target(target, own.tables.code.format)
        names = [x.name for x in first.model.further]
        if extra := [x.name for x in own.model.further if x.name not in names]:
            raise InputError(
                f'reads "{extra[0]}", which the common plant lacks; name this spec first'
            )
        if own.tables.sample_time == first.tables.sample_time:
            return first
        if not first.problem.plant.continuous:
            raise InputError(
                "differs from that of the comparison, whose plant is not in s", "sample_time"
            )
        return Spec.from_dict(first.to_dict() | {"sample_time": own.tables.sample_time})


def _entry(source: Any, label: str, common: Spec) -> _Entry:
    files: Mapping[str, str | bytes]
    if _is_folder(source):
        stored = only_manifest(source, None)
        result, files = stored_build.as_stored(stored), read_c(stored.path, required=True)
        verdict, failed = str(result.verdict), list(stored_build.stored_failures(stored))
        origin = "manifest"
        if not stored_build.source_of(stored, files).passed:
            verdict, origin, failed = "failed", "source", [*failed, "source"]
    else:
        files = (result := generate(source, quick=True)).files
        verdict, failed = str(result.verdict), [x.name for x in result.checks if not x.passed]
        origin = "quick"
    model, program = loop_of(result)
    own = program.channels[0].controller
    further = dict(zip((x.name for x in model.further), own.further, strict=True))
    controller = replace(
        own, further=tuple(further.get(x.name, ZERO) for x in common.model.further)
    )
    return _Entry(label, result, files, common, controller, verdict, origin, failed)


def _duration(entries: Sequence[_Entry], first: _Entry, scenario: Scenario) -> float:
    """The seconds that the scenario's own controller needs, and more if another loop is slower."""

    def transient(entry: _Entry) -> float:
        loop = MatrixLoop.of(entry.common.model.plant, entry.controller)
        samples = lifetime(loop.steps[:1], loop.loads[:1]) if loop.stable else UNSTABLE
        return float(min(samples, _LONGEST) * loop.plant.sample_time)

    model, program = loop_of(first.result)
    with Simulator(first.result.spec.name, first.files, program) as host:
        samples = plant_runs.default_length(host, model, scenario)
    own = min(samples, _LONGEST) * model.plant.sample_time
    return min(own + max(map(transient, entries)) - transient(first), _SLOWEST * own)


def _measured(
    entries: Sequence[_Entry],
    first: _Entry,
    scenario: Scenario,
    plant: PlantLike,
    settings: Settings,
) -> list[_Run]:
    """One scenario under each controller."""
    if settings.duration is None:
        settings = replace(settings, duration=_duration(entries, first, scenario))
    found = []
    for label, result, files, common, *_ in entries:
        (own, program), model = loop_of(result), common.model
        # A controller that was built for another operating point takes over at this one.
        pairs = zip(own.outputs + own.inputs, model.outputs + model.inputs, strict=True)
        elsewhere = any(a.rest != b.rest for a, b in pairs)
        experiment = replace(settings.experiment(model, scenario, 0), take_over=elsewhere)
        call = loaded(result.spec.name, files, program)
        noise = plant_runs.sensor_noise(experiment) if plant is None else None
        with (
            contextlib.nullcontext(Opened(label, partial(ModelPlant, model)))
            if plant is None
            else plant_runs.opened(plant, first.result, first.files, settings.seed)
        ) as chosen:
            guarded = partial(GuardedPlant, experiment, chosen.label, chosen.make)
            record = guarded().run(program, call, no_progress, noise)
            measured, averaged = Measured(experiment, [record._replace(plant=label)]), 0.0
            if noise is None:  # The user's plant brings its own, which cannot be turned off.
                settling, averaged = measured.settling_under_noise()
                overrides = {"settling_time": settling}
            else:
                quiet = guarded().run(program, call, no_progress) if noise.any() else record
                figures = Measured(experiment, [quiet]).metrics.figures
                overrides = {name: figures[name] for name in ("overshoot", "settling_time")}
        found.append(_Run(replace(measured, overrides=overrides), chosen.label, averaged))
    return found


def _scenario_fields(run: _Run) -> dict[str, Any]:
    model, scenario = run.measured.experiment.model, run.measured.experiment.scenario
    return run.measured.fields | {
        "requirements": scenario.requirements,
        "moves": bool(scenario.moves(model.outputs[0].rest, model.plant.sample_time)),
        "in_range": run.measured.in_range,
        "settling_band": scenario.settling_band,
        "averaged": float(f"{run.averaged:.12g}"),
    }


def _row(entry: _Entry, runs: Sequence[_Run], target: str | None) -> dict[str, Any]:
    (_, program), spec, problem = loop_of(entry.result), entry.result.spec, entry.common.problem
    figures, channel, costs = analysis(problem, entry.controller), program.channels[0], None
    if target:
        costs = check_on_target(target, spec.name, entry.files, program)[1]
    products = sum(bool(x) for stage in channel.stages for x in stage.weights)
    products -= bool(channel.weight(0, FEEDBACK))  # It is 1, and needs none.
    load_error = figures.get("load_error")
    return {
        "name": entry.label,
        "verdict": entry.verdict,
        "verdict_from": entry.verdict_from,
        "failed": entry.failed,
        "stable": figures["stable"],
        "load_error": load_error and float(f"{load_error * spec.tables.sample_time:.8g}"),
        **{name: figures.get(name) for name in _FIGURES},
        "scenarios": list(map(_scenario_fields, runs)),
        "order": program.order,
        "format": program.format.name,
        "products": products,
        "instructions": costs and costs.instructions,
        "warnings": list(design_warnings(problem, entry.controller, figures)),
    }
