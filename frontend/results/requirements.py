"""Each requirement in the user's units: what was asked, what was reached, and what is proved."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...designer.models.loop_model import LoopModel
from ...designer.models.scenario import meets
from ...designer.polynomials.rationals import rounded
from ...firmware_sim.checks.result import PROVED, Requirement
from .result import Result

_IN_Y = ("y_min", "y_max", "tracking_error", "steady_error")
_SECONDS = ((1.0, "s"), (1e-3, "ms"), (1e-6, "us"))
NONE = "-"


class Row(NamedTuple):
    """A `Requirement` in words. `proved` is a bound, and `reached` is none."""

    status: str
    name: str
    asked: str
    reached: str
    proved: str


def _unit(model: LoopModel, row: Requirement) -> tuple[float, str]:
    """The size and name of the unit in which to show a requirement."""
    if row.name == "overshoot":
        return 0.01, "%"
    if row.name.endswith("_time") or row.name == "delay_margin":
        return next((unit for unit in _SECONDS if row.asked >= unit[0]), _SECONDS[-1])
    units = {f"{x.name}_{end}": x.unit for x in model.sensors for end in ("min", "max")}
    if not model.arrays:
        units |= dict.fromkeys(_IN_Y, model.outputs[0].unit)
        units["control_peak"] = model.inputs[0].unit
    return 1.0, units.get("y_max" if row.name.startswith("within[") else row.name, "")


def in_units(model: LoopModel, row: Requirement, value: float | None, digits: int = 4) -> str:
    """A value of this requirement, rounded to its worse side but never across what is asked."""
    if value is None:
        return NONE
    if math.isinf(value):
        return "never" if row.name.endswith("_time") else "infinite"
    (size, unit), side = _unit(model, row), "_min" if row.at_least else row.name
    value = round(value, 7) if row.name == "overshoot" else value  # It has a round-off of 1e-9.
    for count in range(digits, 10):
        shown = rounded(float(f"{value / size:.12g}"), count, up=not row.at_least)
        if meets(side, shown, row.asked / size) == meets(side, value, row.asked):
            break
    return f"{shown:.10g} {unit}".rstrip()


def label(row: Requirement) -> str:
    return f"{row.scenario}: {row.name}" if row.scenario else row.name


def requirements(result: Result) -> list[Row]:
    """A row for each requirement of the spec, those of the scenarios first."""
    model, found = result.spec.model, []
    rows = [row for check in result.checks for row in check.requirements]
    for row in sorted(rows, key=lambda row: not row.scenario):
        asked = f"{'>=' if row.at_least else '<='} {in_units(model, row, row.asked, 9)}"
        bound = row.proved
        if bound is None and row.scenario and row.status != PROVED and _has_envelope(result, row):
            bound = math.inf
        values = (in_units(model, row, x) for x in (row.reached, bound))
        found.append(Row(row.status, label(row), asked, *values))
    return found


def _has_envelope(result: Result, row: Requirement) -> bool:
    return any(x.metrics and x.scenario.name == row.scenario for x in result.certified[2].envelopes)
