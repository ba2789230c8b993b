"""What a folder holds, for the commands that run its C and do not prove it again."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ...codegen.emit.files import render
from ...codegen.proof.kernel.certificate import Certificate
from ...codegen.proof.kernel.envelopes.envelope import (
    Attempt,
    Envelope,
    ScenarioProof,
)
from ...codegen.proof.kernel.envelopes.known_inputs import roundings
from ...codegen.proof.kernel.overflow import ranges
from ...codegen.proof.kernel.plant_boxes import PlantBox
from ...codegen.proof.kernel.sets.tubes import LostError, Tube
from ...codegen.proof.kernel.whole_loop import envelope_by
from ...codegen.proof.strategy.choices import read_entry, read_paths
from ...codegen.proof.strategy.prover import certify_linear
from ...designer.errors import UnstableError
from ...designer.models.closed_loop import MatrixLoop
from ...designer.models.limits import first_sample
from ...designer.models.loop_model import LoopModel
from ...designer.models.scenario import Metrics, Scenario, extremes
from ...firmware_sim.checks.result import Check
from ...firmware_sim.checks.run_length import LONGEST
from ..results.manifest import stored_checks
from ..results.manifest_reader import Stored
from ..results.measured_runs import StoredEnvelope
from ..results.result import Result
from ..results.stored_claims import wanted_metrics
from .verify import source_check

# In the prover's units of work, of which a million take about a quarter of a second.
QUICK_REPLAY, FULL_REPLAY = 3e6, 400e6
_PER_BOX, _PER_SAMPLE = 1e5, 5  # for one box of plants, and for each sample of its responses
_PER_PILOT = 7e5  # about what an attempt through saturation takes, to give up before starting


def as_stored(stored: Stored) -> Result:
    """The spec, the code and the manifest of a folder, with no proof and no checks."""
    program, folder = stored.program, stored.path.parent
    return Result(
        stored.spec, stored.manifest, program.controller, [], program.code, directory=folder
    )


def source_of(stored: Stored, files: Mapping[str, bytes]) -> Check:
    """The check "source" of `verify`: whether the C has the tokens that its coefficients give."""
    spec, program = stored.spec, stored.program
    try:
        inside = tuple(map(ranges, program.channels))
    except UnstableError as error:
        return Check("source", False, f"the stored coefficients give no C: {error}")
    blank = Certificate("", inside, "it is not checked")  # Only comments depend on the rest.
    return source_check(render(spec.name, spec.model, program, blank, (), spec.options), files)


def stored_failures(stored: Stored) -> dict[str, str]:
    """The detail of each check that the manifest lists as failed, by its name."""
    entries = stored_checks(stored.manifest)
    return {str(x.get("name")): str(x.get("detail")) for x in entries if not x.get("passed")}


def envelopes(stored: Stored, chosen: Sequence[Scenario], work: float) -> list[Envelope]:
    """For each scenario, its envelope if so much `work` proves it, and else the stored bounds."""
    proved = {each.scenario.name: each for each in _replayed(stored, chosen, work)}
    return [proved.get(each.name) or _stored_envelope(stored, each) for each in chosen]


def _replayed(stored: Stored, chosen: Sequence[Scenario], work: float) -> list[Envelope]:
    """The envelopes that the manifest's `choices` prove within so much `work`, with no search."""
    model, program = stored.spec.model, stored.program
    choices = x if isinstance(x := stored.manifest.get("choices"), dict) else {}
    plans = {x.name: each for x, each in _attempts(stored, choices) if x in chosen and all(each)}
    paths = read_paths(choices.get("boxes"))
    if not (plans and paths and (loop := MatrixLoop.of(model.plant, program.law)).stable):
        return []
    samples = len(loop.inverse) + max(len(model.known(x).r) for x in chosen)
    count = len(paths) + sum(len(attempts) for each in plans.values() for attempts in each)
    work -= count * (_PER_BOX + _PER_SAMPLE * samples)
    piloted = sum(bool(x.pilot) for each in plans.values() for attempts in each for x in attempts)
    if work < piloted * _PER_PILOT:
        return []
    boxes = [PlantBox(model.family, program.law, path) for path in paths]
    if (bounds := certify_linear(model, program, boxes).working) is None:
        return []

    def replay(proof: ScenarioProof) -> list[Attempt]:
        nonlocal work
        attempts = plans[proof.scenario.name].pop(0)
        for attempt in attempts:
            work -= sum(x.spent for x in proof.tried([attempt], work)) if work > 0 else 0
            if work <= 0:
                raise LostError("it takes too much work")
        return attempts

    found = (envelope_by(bounds, each, replay) for each in chosen if each.name in plans)
    return [each for each in found if each.metrics]


def _attempts(
    stored: Stored, choices: Mapping[str, Any]
) -> Iterator[tuple[Scenario, list[list[Attempt]]]]:
    """Each scenario, with the attempts for each of its `roundings` up to one that has none."""
    model, listed = stored.spec.model, choices.get("envelopes")
    entries = iter(listed if isinstance(listed, list) else ())
    for scenario in model.scenarios or model.steps:
        found = list[list[Attempt]]()
        for _ in roundings(model, stored.program, scenario):
            if all(found):
                found.append(read_entry(next(entries, None)))
        yield scenario, found


def _stored_envelope(stored: Stored, scenario: Scenario) -> Envelope:
    """The widest tubes that have the figures which the manifest states. Nothing is checked."""
    model = stored.spec.model
    said = wanted_metrics(stored.manifest, claims_step=True).get(scenario.name, {})
    said = {"settling_time": math.inf} | {x: v for x, v in said.items() if abs(v) < 1e300}
    names = [*Metrics._fields[:-1], *extremes({x.name: x.range for x in model.sensors})]
    # Past a duration, the stored figures say nothing.
    if scenario.duration or not said.keys() >= {*names, "u_min", "u_max"}:
        return Envelope(scenario, "the manifest stores no bounds")
    y, u, *sensors = (
        Tube(np.array([said[f"{x}_min"]], float), np.array([said[f"{x}_max"]], float))
        for x in ("y", "u", *(sensor.name for sensor in model.sensors))
    )
    metrics = Metrics.of({name: said[name] for name in names})
    y = _narrowed(y, model, scenario, metrics)
    return StoredEnvelope(scenario, y=y, u=u, metrics=metrics, sensors=tuple(sensors))


def _narrowed(y: Tube, model: LoopModel, scenario: Scenario, metrics: Metrics) -> Tube:
    """A tube of y, cut to the overshoot and the settling time after each move of r."""
    h, seconds = model.plant.sample_time, metrics.settling_time
    settles = first_sample(seconds, h) if 0 <= seconds < LONGEST * h else None
    y = y.padded(len(model.known(scenario).r) + (settles or 0) + 1)
    low, high = y.low.copy(), y.high.copy()
    for start, end, target, size in scenario.moves(model.outputs[0].rest, h):
        side, beyond = (high if size > 0 else low)[start:end], target + metrics.overshoot * size
        (np.minimum if size > 0 else np.maximum)(side, beyond, out=side)
        if settles is not None:
            window, band = slice(start + settles, end), scenario.settling_band * abs(size)
            low[window] = np.maximum(low[window], target - band)
            high[window] = np.minimum(high[window], target + band)
    return Tube(low, high)
