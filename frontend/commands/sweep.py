"""Design the same spec at several orders, or at several values of one limit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...designer.errors import InfeasibleError, InputError
from ...designer.workers import cores, each, processes
from ..spec.load import Spec, SpecLike, load_spec
from ..spec.schema import LimitsTable
from .build import design

_MAX_POINTS = 1_000


def parse_values(text: str) -> list[float]:
    try:
        if ":" not in text:
            return [float(part) for part in text.replace(",", " ").split()]
        first, last, *rest = map(float, text.split(":"))
        (count,) = rest or [abs(last - first) + 1]
        if count == int(count) and 1 <= count <= _MAX_POINTS:
            return [float(f"{x:.12g}") for x in np.linspace(first, last, int(count))]
    except (ValueError, OverflowError):
        pass
    raise InputError(
        f"{text!r} is not a list such as 1.2,1.4,2 or a range such as 1:6 or 1.2:2:5", "--values"
    )


def _default_values(spec: Spec, vary: str) -> list[float]:
    table = spec.tables.design
    if vary == "order":
        least = max(table.integrators + 2 * len(table.sinusoids_hz), 1)
        return list(range(least, max(least + 5, table.order or 0) + 1))
    if vary == "sensitivity":
        return [1.2, 1.4, 1.6, 1.8, 2.0]
    if not (centre := getattr(spec.tables.limits, vary)):
        raise InputError(f"are needed, since the spec does not set limits.{vary}", "--values")
    return [centre * factor for factor in (0.25, 0.5, 1, 2, 4)]


def _varied(spec: Spec, vary: str, value: float) -> dict[str, Any]:
    data = spec.to_dict()
    table = data.setdefault("design" if vary == "order" else "limits", {})
    for key in ("r_order", "t_order") if vary == "order" else ():
        table.pop(key, None)
    table[vary] = value
    Spec.from_dict(data, spec.origin)  # A wrong value is reported before any work starts.
    return data


def _row(data: dict[str, Any], value: float) -> dict[str, Any]:
    row: dict[str, Any] = {"value": value, "feasible": False, "objective": None}
    try:
        result = design(Spec.from_dict(data))
    except (InfeasibleError, InputError) as error:
        lines = str(error).splitlines()
        problem = lines[min(len(lines) - 1, 1)].strip()
        return row | {"controller": None, "pid": None, "analysis": {}, "problem": problem}
    row |= {key: result.manifest.get(key) for key in ("objective", "controller", "pid", "analysis")}
    missed = "; ".join(check.detail for check in result.checks if not check.passed)
    return row | {"feasible": result.passed, "problem": f"missed: {missed}" if missed else None}


def sweep(
    spec: SpecLike,
    vary: str = "order",
    values: Sequence[float] | None = None,
    *,
    jobs: int | None = None,
    progress: Callable[[float], None] = lambda fraction: None,
) -> dict[str, Any]:
    """Design once for each value, and return what `sweep --json` prints: a row per value.

    Args:
        spec: the path of a spec file, or a `Spec`.
        vary: "order", or a key of [limits] other than "bands".
        values: the values to try, in the order of the rows; by default a few typical ones.
        jobs: the number of processes; by default one for each core.
        progress: called with the fraction that is done.
    """
    spec, vary = load_spec(spec), vary.lower().removeprefix("limits.")
    keys = ["order", *(key for key in LimitsTable.model_fields if key != "bands")]
    if vary not in keys:
        raise InputError(f"{vary!r} is not one of {', '.join(keys)}", "--vary")
    values = _default_values(spec, vary) if values is None else values
    if not values:
        raise InputError("is empty", "--values")
    tasks = [(_varied(spec, vary, value), value) for value in values]
    rows = []
    with processes(min(jobs or cores(), len(tasks))):
        for row in each(_row, tasks):
            rows.append(row)
            progress(len(rows) / len(tasks))
    return {"name": spec.name, "vary": vary, "rows": rows}
