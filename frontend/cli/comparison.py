"""Print the table of `compare`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from rich.table import Column, Table
from rich.text import Text

from ..results.scenario_checks import shown
from .terminal import add_warnings, emit, summary_table

_COMPARED = {
    "load_error": "load error (integral of |y|)",
    "sensitivity": "peak sensitivity",
    "phase_margin": "phase margin (deg)",
    "gain_margin": "gain margin",
    "delay_margin": "delay margin (s)",
    "noise_gain": "noise gain",
}


def show_comparison(found: dict[str, Any]) -> None:
    each, notes = found["controllers"], summary_table()
    table = Table("", *(Column(Text(x["name"])) for x in each), box=None, pad_edge=False)

    def add(label: str, cells: Iterable[object]) -> None:
        table.add_row(Text(label, "dim"), *(Text(str(cell)) for cell in cells))

    for key, label in _COMPARED.items():
        add(
            label,
            (
                "unstable" if not x["stable"] else "infinite" if x[key] is None else f"{x[key]:.3g}"
                for x in each
            ),
        )
    for runs in zip(*(x["scenarios"] for x in each), strict=True):
        moves = any(run["overshoot"] or run["settling_time"] != 0 for run in runs)
        for key in ("overshoot", "settling_time") if moves else ("y_min", "y_max"):
            add(f"{runs[0]['name']}: {key}", (shown(key, run[key]) for run in runs))
        add(
            f"{runs[0]['name']}: requirements",
            ("met" if run["passed"] else "MISSED" for run in runs),
        )
    add("verdict, on its own spec", (x["verdict"] for x in each))
    add("code", (f"{x['format']}, order {x['order']}, {x['products']} products" for x in each))
    if any(x["instructions"] for x in each):
        add("instructions per step", (x["instructions"] for x in each))
    add_warnings(notes, (f"{x['name']}: {warning}" for x in each for warning in x["warnings"]))
    add_warnings(
        notes, (f"{x['name']}: fails {', '.join(x['failed'])}" for x in each if x["failed"])
    )
    emit(Text(f"On the nominal plant and the scenarios of {found['plant']}", "bold"), table, notes)
