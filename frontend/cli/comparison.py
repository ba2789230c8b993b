"""Print the table of `compare`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from rich.table import Column, Table
from rich.text import Text

from ...designer.models.scenario import by_window, extremes, is_lower
from ..results.scenario_checks import shown
from .terminal import add_warnings, emit, summary_table

_COMPARED = {
    "load_error": "integral of |y| after a unit load",
    "sensitivity": "peak sensitivity",
    "phase_margin": "phase margin (deg)",
    "gain_margin": "gain margin",
    "delay_margin": "delay margin (s)",
    "noise_gain": "peak noise gain",
}
_Fields = dict[str, Any]
_Row = tuple[str, list[str]]  # a label and a cell for each controller; without cells, a heading


def show_comparison(found: _Fields) -> None:
    each, notes = found["controllers"], summary_table()
    names = (Column(Text(x["name"]), overflow="fold") for x in each)
    table = Table(Column(overflow="fold"), *names, box=None, pad_edge=False)
    for label, cells in _rows(found):
        table.add_row(
            Text(f"  {label}", "dim") if cells else Text(label, "bold"), *map(Text, cells)
        )
    for note in _notes(found):
        notes.add_row("note", Text(note))
    add_warnings(notes, (f"{x['name']}: {warning}" for x in each for warning in x["warnings"]))
    add_warnings(
        notes,
        (f"{x['name']}: fails {', '.join(x['failed'])}{_origin(x)}" for x in each if x["failed"]),
    )
    inputs = "scenarios" if found["has_scenarios"] else "step"
    title = f"On the nominal plant and in the {inputs} of {found['plant']}"
    if found["own_plant"]:
        title = f"On {found['own_plant']}, in the {inputs} of {found['plant']}"
    emit(Text(title, "bold"), table, notes)


def _rows(found: _Fields) -> Iterator[_Row]:
    each = found["controllers"]
    yield "Linear loop" + " (the spec's plant)" * bool(found["own_plant"]), []
    for key, label in _COMPARED.items():
        values = ("infinite" if x[key] is None else f"{x[key]:.3g}" for x in each)
        yield (
            label,
            [text if x["stable"] else "unstable" for x, text in zip(each, values, strict=True)],
        )
    for runs in zip(*(x["scenarios"] for x in each), strict=True):
        yield f"Scenario: {runs[0]['name']}" if found["has_scenarios"] else "Step", []
        yield from _scenario_rows(runs)
    yield "As built, for its own spec", []
    yield "verdict", [x["verdict"] + _origin(x) for x in each]
    yield "code", [f"{x['format']}, order {x['order']}" for x in each]
    yield "multiplications per step", [str(x["products"]) for x in each]
    if found["target"]:
        yield (
            f"instructions on {found['target']}",
            [str(x["instructions"] or "not run") for x in each],
        )


def _scenario_rows(runs: Sequence[_Fields]) -> Iterator[_Row]:
    first, asked = runs[0], runs[0]["requirements"]
    usual = ("overshoot", "settling_time") if first["moves"] else ("y_min", "y_max")
    for name in dict.fromkeys([*usual, *asked]):
        label = name + f" to {100 * first['settling_band']:g} %" * (name == "settling_time")
        if name in asked:
            label += f" ({'>=' if is_lower(name) else '<='} {shown(name, asked[name], False)})"
        values = ((run | extremes(run["sensors"]) | by_window(run["within"]))[name] for run in runs)
        cells = ("not settled" if x is None else shown(name, x) for x in values)
        yield (
            label,
            [x + " MISSED" * (name in run["missed"]) for x, run in zip(cells, runs, strict=True)],
        )
    if asked:
        yield "requirements", ["MISSED" if run["missed"] else "met" for run in runs]
    if not all(run["in_range"] for run in runs):
        yield (
            "y at the end",
            ["in y_range" if run["in_range"] else "OUTSIDE y_range" for run in runs],
        )


def _origin(controller: _Fields) -> str:
    """What a verdict rests on, where that is less than a build."""
    if controller["verdict_from"] == "manifest":
        return " (stored)"
    undecided = controller["verdict_from"] == "quick" and controller["verdict"] == "conditional"
    return " (quick)" if undecided else ""


def _notes(found: _Fields) -> Iterator[str]:
    runs = [run for x in found["controllers"] for run in x["scenarios"]]
    if not found["own_plant"] and any(run["moves"] for run in runs):
        yield "overshoot and settling_time are of a run without sensor noise"
    if longest := max(run["averaged"] for run in runs):
        yield f"the readings are noisy; settling_time is of their mean over up to {longest:.3g} s"
    origins = set(map(_origin, found["controllers"]))
    if " (stored)" in origins:
        yield "a stored verdict is read from the manifest; superstable verify checks it"
    if " (quick)" in origins:
        yield "a quick verdict has no envelopes or tests behind it; superstable build decides"
