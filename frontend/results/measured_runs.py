"""Measure a scenario's runs against its requirements and its proved envelope."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from ...codegen.proof.kernel.envelopes.envelope import Envelope
from ...codegen.proof.kernel.sets.tubes import held
from ...designer.models.scenario import Metrics, is_lower, within_name
from ...designer.polynomials.poly import Floats
from ...firmware_sim.checks.bound_test import PLANT_ROUNDOFF
from ...firmware_sim.checks.result import Check
from ...firmware_sim.checks.scenario_runs import first_outside
from ...firmware_sim.plants.experiment import RunRecord, ScenarioExperiment
from ..files.text import csv_text
from .scenario_checks import shown

CSV_START = "scenario,plant,time,r,y,"
BASES: dict[str | None, str] = {
    "proved": "the proved envelope",
    "stored": "the manifest's unchecked bounds",
}
_CLEAR = 8  # standard deviations of the averaged noise that fit in a settling band
_RUNAWAY = 0.1  # of y_range: y may end this far outside it


class Departure(NamedTuple):
    """Where a run first leaves the envelope."""

    time: float
    text: str


class StoredEnvelope(Envelope):
    """Tubes that follow from the figures in a manifest, and that nothing has checked."""


@dataclass(frozen=True)
class Measured:
    """The runs of one scenario. With `noisy`, their readings include the sensors' own errors.

    `overrides` are metrics that were found in another way, such as from a run without noise.
    """

    experiment: ScenarioExperiment
    records: Sequence[RunRecord]
    envelope: Envelope | None = None
    noisy: bool = False
    overrides: Mapping[str, float] = field(default_factory=dict)

    @property
    def time(self) -> Floats:
        h = float(self.experiment.model.plant.sample_time)
        return np.arange(self.experiment.count, dtype=np.float64) * h

    @property
    def r(self) -> Floats:
        return held(self.experiment.inputs[:, 0], self.experiment.count)

    def sensors(self, record: RunRecord) -> list[Floats]:
        """y, with an angle unwrapped, and each further sensor; all within ±1e300."""
        model, (y, *others) = self.experiment.model, record.readings.T.clip(-1e300, 1e300)
        if turn := model.outputs[0].wrap:
            y = np.unwrap(np.append(model.outputs[0].rest, y), period=turn)[1:]
        return [y, *others[: len(model.sensors)]]

    @cached_property
    def metrics(self) -> Metrics:
        """The worst of the runs."""
        model, scenario = self.experiment.model, self.experiment.scenario
        if self.experiment.power_up and scenario.jumps:  # The first is from where the plant was.
            y, start = model.outputs[0], float(self.sensors(self.records[0])[0][0])
            model = replace(model, outputs=(replace(y, rest=start, range=(-math.inf, math.inf)),))
            scenario = replace(
                scenario,
                setpoint=((0.0, float(self.r[0])), *(x for x in scenario.setpoint if x[0])),
            )
        finite = (np.nan_to_num(self.sensors(x), nan=1e300) for x in self.records)
        worst = reduce(
            Metrics.worst, (model.measured(scenario, [(x, x) for x in each]) for each in finite)
        )
        return Metrics.of(worst.figures | dict(self.overrides))

    def settling_under_noise(self) -> tuple[float, float]:
        """The first run's settling time with its noise averaged out, and the longest average.

        Both are in seconds. Each move of r gets the shortest moving average under which the noise
        stays well inside its band, so readings without noise are judged as they are.
        """
        model, scenario = self.experiment.model, self.experiment.scenario
        y, h, longest = self.sensors(self.records[0])[0].copy(), model.plant.sample_time, 1
        for start, end, _, size in scenario.moves(model.outputs[0].rest, h):
            part, band = y[start:end], scenario.settling_band * abs(size)
            ratio = min(_CLEAR * _deviation(part[len(part) // 2 :]) / band, len(part))
            if (count := min(math.ceil(ratio**2), len(part) // 4)) > 1:
                sums = np.append(0.0, np.cumsum(part))
                means = (sums[count:] - sums[:-count]) / count
                part[:] = np.pad(means, (count // 2, (count - 1) // 2), "edge")
                longest = max(longest, count)
        found = scenario.measure(y, y, model.outputs[0].rest, h).settling_time
        return found, longest * h * (longest > 1)

    @property
    def basis(self) -> str | None:
        """What the runs were held against: a "proved" envelope, "stored" bounds, or nothing."""
        if not (self.envelope and self.envelope.metrics):
            return None
        return "stored" if isinstance(self.envelope, StoredEnvelope) else "proved"

    @cached_property
    def departure(self) -> Departure | None:
        model, envelope, found = self.experiment.model, self.envelope, []
        if not (envelope and envelope.metrics):
            return None
        signals, tubes = (*model.outputs, *model.sensors), (envelope.y, *envelope.sensors)
        for record in self.records:
            for x, tube, values in zip(signals, tubes, self.sensors(record), strict=True):
                room = PLANT_ROUNDOFF * (abs(x.rest) + x.span)
                room += self.noisy * (x.noise + (x.lsb or 0) / 2)
                if outside := first_outside(tube, values, room):
                    t, low, high = outside
                    text = (
                        f"{record.plant} leaves {BASES[self.basis]} at t = {self.time[t]:.6g} s, "
                        f"where {x.name} is {values[t]:.6g} and not from {low:.6g} to {high:.6g}"
                    )
                    found.append(Departure(float(f"{self.time[t]:.12g}"), text))
        return min(found, default=None)

    @property
    def in_range(self) -> bool:
        """Whether each run ends with y inside y_range, or near it."""
        (y,) = self.experiment.model.outputs
        low, high = y.range[0] - _RUNAWAY * y.span, y.range[1] + _RUNAWAY * y.span
        return bool(y.wrap) or all(low <= x.readings[-1, 0] <= high for x in self.records)

    @cached_property
    def check(self) -> Check:
        scenario, (y,) = self.experiment.scenario, self.experiment.model.outputs
        missed, parts = list(scenario.missed(self.metrics)), []
        idle = () if scenario.moves(y.rest, self.time[1]) else ("overshoot", "settling_time")
        for name, value in (x for x in self.metrics.figures.items() if x[0] not in idle):
            parts.append(f"{name} {shown(name, value)}")
            if (limit := scenario.requirements.get(name)) is not None:
                side = "MISSED: " * (name in missed) + ("at least" if is_lower(name) else "at most")
                parts[-1] += f" ({side} {shown(name, limit, outward=False)})"
        if lost := not self.in_range:
            parts.append("y ends outside y_range")
        return Check(f"scenarios.{scenario.name}", not (missed or lost), ", ".join(parts))

    @property
    def fields(self) -> dict[str, Any]:
        """The scenario's entry in the JSON of `simulate`, `compare` and `hil`."""
        figures = {
            x: float(f"{v:.10g}") if math.isfinite(v) else None
            for x, v in self.metrics.figures.items()
        }
        scenario, sensors = self.experiment.scenario, self.experiment.model.sensors
        return {
            "name": scenario.name,
            "passed": self.check.passed,
            **{name: figures[name] for name in Metrics._fields[:-1]},
            "sensors": {
                x.name: [figures[f"{x.name}_min"], figures[f"{x.name}_max"]] for x in sensors
            },
            "within": [figures[within_name(i)] for i in range(len(scenario.within))],
            "missed": list(scenario.missed(self.metrics)),
            "leaves_envelope": self.departure and self.departure.time,
        }

    def rows(self) -> Iterator[list[object]]:
        for record in self.records:
            readings = self.sensors(record)[0], record.readings[:, 1:]
            table = np.column_stack([self.time.round(12), self.r, *readings, record.u])
            names = csv_text(self.experiment.scenario.name), csv_text(record.plant)
            yield from ([*names, *row] for row in table.tolist())


def _deviation(values: Floats) -> float:
    """The standard deviation of white noise on a smooth signal, from its third differences.

    Those have 20 times the variance. The median ignores jumps; it is 0.6745 of a normal deviation.
    """
    return (
        float(np.median(np.abs(np.diff(values, 3)))) / (0.6745 * 20**0.5)
        if len(values) > 3
        else 0.0
    )


def as_csv(scenarios: Sequence[Measured]) -> str:
    further, text = scenarios[0].experiment.model.further, io.StringIO()
    ours = CSV_START.split(",")
    names = (f"{x.table}.{x.name}" if x.name.lower() in ours else x.name for x in further)
    text.write(f"{CSV_START}{','.join([*names, 'u'])}\n")
    csv.writer(text, lineterminator="\n").writerows(
        row for each in scenarios for row in each.rows()
    )
    return text.getvalue()
