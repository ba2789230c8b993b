"""Read a spec's [[scenarios]]."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ...designer.errors import InputError
from ...designer.models import curves
from ...designer.models.scenario import Curve, Scenario, Window
from .schema import ScenarioTable, SpecFile


def read_scenarios(tables: SpecFile, rest: float) -> Iterator[Scenario]:
    """`rest` is the r from which each begins."""
    for i, table in enumerate(tables.scenarios):
        given: dict[str, Any] = {
            "name": f"scenario {i + 1}",
            "settling_band": tables.limits.settling_band,
        }
        given |= table.model_dump(exclude_none=True, exclude={"ramp"})
        given |= {key: _frozen(getattr(table, key)) for key in ("setpoint", "load", "u_range")}
        given["feedforward"] = tuple((name, _frozen(x)) for name, x in table.feedforward.items())
        given["sensors"] = tuple((name, *ends) for name, ends in table.sensors.items())
        given["within"] = tuple(Window(*map(float, row)) for row in table.within)
        try:
            given["curves"] = tuple(_curves(table, rest, tables.sample_time))
        except InputError as error:
            raise InputError(error.cause, f"scenarios[{i}].{error.key}") from None
        yield Scenario(**given)


def _frozen(events: list[list[float]] | str) -> tuple[tuple[float, ...], ...]:
    return () if isinstance(events, str) else tuple(map(tuple, events))


def _curves(table: ScenarioTable, rest: float, sample_time: float) -> Iterator[Curve]:
    if table.ramp:
        if table.setpoint:
            raise InputError("takes the place of setpoint; give only one of them", "ramp")
        points = [f"{value:.10g} at {time:.10g} s" for time, value in table.ramp]
        points[8:] = ["and so on"] * (len(points) > 8)
        values = curves.ramp(table.ramp, rest, sample_time)
        yield Curve("setpoint", values, f"straight lines through {', '.join(points)}", is_ramp=True)
    signals = {"setpoint": table.setpoint, "load": table.load}
    signals |= {f"feedforward.{name}": x for name, x in table.feedforward.items()}
    for key, text in signals.items():
        if isinstance(text, str):
            values = curves.sampled(text, table.duration, sample_time, key)
            yield Curve(key, values, " ".join(text.split()))
