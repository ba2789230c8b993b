"""Measure a scenario's runs against its requirements and its proved envelope."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from ...codegen.proof.kernel.envelopes.envelope import Envelope
from ...codegen.proof.kernel.sets.tubes import held
from ...designer.models.scenario import Metrics, is_lower
from ...designer.polynomials.poly import Floats
from ...firmware_sim.checks.bound_test import PLANT_ROUNDOFF
from ...firmware_sim.checks.result import Check
from ...firmware_sim.checks.scenario_runs import first_outside
from ...firmware_sim.plants.experiment import RunRecord, ScenarioExperiment
from ..files.text import csv_text
from .scenario_checks import shown

CSV_START = "scenario,plant,time,r,y,"
_RUNAWAY = 0.1  # of y_range: y may end this far outside it


class Departure(NamedTuple):
    """Where a run first leaves the envelope."""

    time: float
    text: str


@dataclass(frozen=True)
class Measured:
    """The runs of one scenario. With `noisy`, their readings include the sensors' own errors."""

    experiment: ScenarioExperiment
    records: Sequence[RunRecord]
    envelope: Envelope | None = None
    noisy: bool = False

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
        if self.experiment.power_up:  # The first move is then from wherever the plant was.
            y, start = model.outputs[0], float(self.sensors(self.records[0])[0][0])
            model = replace(model, outputs=(replace(y, rest=start, range=(-math.inf, math.inf)),))
            scenario = replace(
                scenario,
                setpoint=((0.0, float(self.r[0])), *(x for x in scenario.setpoint if x[0])),
            )
        finite = (np.nan_to_num(self.sensors(x), nan=1e300) for x in self.records)
        return reduce(
            Metrics.worst, (model.measured(scenario, [(x, x) for x in each]) for each in finite)
        )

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
                        f"{record.plant} leaves the proved envelope at t = {self.time[t]:.6g} s, "
                        f"where {x.name} is {values[t]:.6g} and not from {low:.6g} to {high:.6g}"
                    )
                    found.append(Departure(float(f"{self.time[t]:.12g}"), text))
        return min(found, default=None)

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
        low, high = y.range[0] - _RUNAWAY * y.span, y.range[1] + _RUNAWAY * y.span
        if lost := not (y.wrap or all(low <= x.readings[-1, 0] <= high for x in self.records)):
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
            "missed": list(scenario.missed(self.metrics)),
            "leaves_envelope": self.departure and self.departure.time,
        }

    def rows(self) -> Iterator[list[object]]:
        for record in self.records:
            readings = self.sensors(record)[0], record.readings[:, 1:]
            table = np.column_stack([self.time.round(12), self.r, *readings, record.u])
            names = csv_text(self.experiment.scenario.name), csv_text(record.plant)
            yield from ([*names, *row] for row in table.tolist())


def as_csv(scenarios: Sequence[Measured]) -> str:
    further, text = scenarios[0].experiment.model.further, io.StringIO()
    ours = CSV_START.split(",")
    names = (f"{x.table}.{x.name}" if x.name.lower() in ours else x.name for x in further)
    text.write(f"{CSV_START}{','.join([*names, 'u'])}\n")
    csv.writer(text, lineterminator="\n").writerows(
        row for each in scenarios for row in each.rows()
    )
    return text.getvalue()
