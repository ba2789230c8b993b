"""Print the details of a result, and the tables of other commands."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from itertools import repeat
from typing import Any

from rich.console import Console, Group, RenderableType
from rich.segment import Segment, Segments
from rich.table import Table
from rich.text import Text

from ...codegen.proof.kernel.error_bounds import SOURCES
from ...codegen.proof.text.claims import of_following, of_recovery
from ...designer.models.controller import EQUATION, MatrixController
from ...designer.polynomials.rationals import rounded
from ..files.text import printable
from ..results.result import Result
from ..results.scenario_checks import of_metrics
from ..results.warnings import out_of_reach

_METRICS = (
    ("sensitivity", "peak sensitivity {:.4g}"),
    ("noise_gain", "noise gain {:.4g}"),
    ("phase_margin", "phase margin {:.4g} deg"),
    ("gain_margin", "gain margin {:.4g}"),
)


def emit(*parts: RenderableType) -> None:
    """Print, without control characters or the padding that a table leaves after its lines."""
    console = Console(width=None if sys.stdout.isatty() else 100)
    plain = [Segment(printable(x.text, lines=True), x.style) for x in console.render(Group(*parts))]
    with console.capture() as capture:
        console.print(Segments(plain))
    print("\n".join(line.rstrip() for line in capture.get().splitlines()))


def numbers(values: float | Iterable[float], digits: int = 7) -> str:
    """Format a number, or a list of them."""
    if isinstance(values, Iterable):
        return "[" + ", ".join(numbers(value, digits) for value in values) + "]"
    return f"{values:.{digits}g}"


def _pairs(values: dict[str, Any], digits: int = 5) -> str:
    return ", ".join(f"{name} = {numbers(value, digits)}" for name, value in values.items())


def _design_rows(result: Result) -> Iterator[tuple[str, str]]:
    found, law = result.manifest, MatrixController.of(result.law)
    further = [x.name for x in (*result.spec.tables.sensors, *result.spec.tables.feedforward)]
    yield (
        "controller",
        f"{EQUATION}{''.join(f' - T_{x}(q) {x}' for x in further)}, order {law.order}",
    )
    for name in "RST":
        for i, row in enumerate(getattr(law, name).rows):
            shown = ", ".join(map(numbers, row[: 1 if further else None]))
            yield "", f"{name}{f'[{i}]' * (law is result.law)} = {shown}"
    for name, T in zip(further, law.T.rows[0][1:], strict=False):
        yield "", f"T_{name} = {numbers(T)}"
    if found.get("pid"):
        yield "as a PID", _pairs(found["pid"])
    if found.get("defaults"):
        yield "defaults", _pairs(found["defaults"])
    if found["objective"] is not None:
        yield "objective", f"{found['objective']:.6g}"
    if (best := found.get("optimum")) and best["ratio"]:
        what, least = ("peak error", best["nu"]) if "nu" in best else ("l1 norm", best["l1"])
        yield "optimum", f"{best['ratio']:.5g} times the least possible {what}, {least:.6g}"
    metrics = found["analysis"]
    if listed := [
        text.format(rounded(metrics[key], 4, up="margin" not in key))
        for key, text in _METRICS
        if metrics.get(key)
    ]:
        yield "loop", ", ".join(listed)


def _code_rows(result: Result) -> Iterator[tuple[str, str]]:
    code, (model, _, certificate) = result.manifest["code"], result.certified
    sums = f", {code['accumulator_bits']}-bit sums" if code["accumulator_bits"] else ""
    yield "code", f"{code['format']}{sums}, {code['structure']}"
    if sums:
        yield (
            "",
            _pairs(
                {key: code[key] for key in ("y_lsb", "u_lsb")}
                | {f"lsb of {x['name']}": x["lsb"] for x in code["inputs"]},
                10,
            ),
        )
    if cost := result.manifest.get("target"):
        cycles = f"{cost['cycles']} cycles" if cost["cycles"] else "not cycles"
        sizes = ", ".join(f"{cost[f'{x.lower()}_bytes']} {x}" for x in ("flash", "RAM", "stack"))
        yield cost["name"], f"{cost['instructions']} instructions per step ({cycles})"
        yield "", f"bytes: {sizes}; compiled by {cost['compiler']}"
    if certificate.bounds:
        condition = model.claims_step and certificate.condition
        yield (
            "bounds",
            _pairs(certificate.bounds, 7) + ", until a signal saturates" * bool(condition),
        )
        if cause := next(out_of_reach(model), None) if certificate.for_step else None:
            yield "steady error", f"from saturation: {cause}"
            return
        certificate = certificate.linear
        for j, total in enumerate(certificate.each("steady_error")):
            parts = sorted((-certificate.each("steady_error", x)[j], x) for x in SOURCES)
            listed = (
                f"{x.replace('_', ' ')} {-100 * size / total:.0f} %"
                for size, x in parts
                if -size > total / 200
            )
            part = "" if model.claims_step else f"{total:.3g} while nothing saturates, "
            yield f"steady error{model.outputs[j].at}", f"{part}from " + ", ".join(listed)


def _large_signal_rows(result: Result) -> Iterator[tuple[str, str]]:
    model, _, certificate = result.certified
    runs = result.manifest.get("scenario_runs") or repeat({})
    for claim, envelope, worst in zip(
        certificate.scenarios, certificate.envelopes, runs, strict=False
    ):
        found = f"no envelope: {envelope.failure}" if envelope.failure else of_metrics(claim)
        yield (
            "proved" if claim.proved else "envelope" if envelope.metrics else "not proved",
            f"{claim.name}: {found}",
        )
        if worst:
            yield "reached", f"{claim.name}: {of_metrics(claim, worst)}"
    if certificate.following:
        why = certificate.following.condition and f" Then {certificate.following.condition}."
        yield "setpoints", of_following(model, certificate.following.for_people()) + why
    if certificate.recovery:
        yield "recovery", of_recovery(certificate.recovery.for_people())


def _add_check_rows(table: Table, checks: Iterable[dict[str, Any]]) -> None:
    for check in checks:
        mark = Text("ok", "green") if check["passed"] else Text("FAILED", "bold red")
        named = check["name"].startswith("limits.")
        table.add_row(
            mark, Text(check["detail"] if named else f"{check['name']}: {check['detail']}")
        )


def summary_table() -> Table:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="dim", no_wrap=True)
    table.add_column(overflow="fold")
    return table


def add_warnings(table: Table, warnings: Iterable[str]) -> None:
    for warning in warnings:
        table.add_row(Text("warning", "yellow"), Text(warning))


def show_details(result: Result, designed: bool) -> None:
    """Print the controller, what is proved of it, and every check.

    If `designed` is false, omit the design's rows, which were not rechecked.
    """
    found, table = result.manifest, summary_table()
    rows = [
        *(_design_rows(result) if designed else ()),
        *((*_code_rows(result), *_large_signal_rows(result)) if result.verdict else ()),
    ]
    for label, text in rows:
        table.add_row(Text(label), Text(text))
    _add_check_rows(table, found["checks"])
    if not result.verdict:  # Otherwise the summary has them.
        add_warnings(table, found["warnings"])
    emit(Text(f"{found['name']} ({found.get('method')})", "bold"), table)


def show_simulation(result: Result) -> None:
    found, table = result.manifest, summary_table()
    _add_check_rows(table, found["checks"])
    add_warnings(table, found["warnings"])
    emit(Text(f"{found['name']} on {found['plant']}", "bold"), table)


def show_sweep(sweep: dict[str, Any]) -> None:
    metrics = ("sensitivity", "noise_gain", "overshoot", "control_peak")
    table = Table(f"{sweep['vary']} =", "objective", *metrics, "note", box=None)
    for row in sweep["rows"]:
        values = [row["objective"], *(row["analysis"].get(name) for name in metrics)]
        note = row["problem"] or (_pairs(row["pid"], 4) if row["pid"] else "")
        cells = ("" if value is None else f"{value:.5g}" for value in values)
        table.add_row(f"{row['value']:g}", *cells, Text(note))
    emit(table)
