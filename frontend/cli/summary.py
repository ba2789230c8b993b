"""Print a result for a person: the verdict, each requirement, and what to do about a failure."""

from __future__ import annotations

from collections.abc import Iterator

from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from ...designer.polynomials.rationals import rounded
from ...firmware_sim.checks.result import BROKEN, PROVED, TESTED, UNPROVED
from ..results.advice import advice, failures
from ..results.requirements import Row, requirements
from ..results.result import Result
from .terminal import add_warnings, emit, numbers, show_details, summary_table

_COLOURS = {PROVED: "green", TESTED: "cyan", "passed": "green", BROKEN: "red", "failed": "red"}
_LABEL = len("verdict")  # the width of the first column, which the tables share
# The kind of signal and the ends of a condition's key; then what may happen, and the remedy.
_CONDITIONS = (
    ("u", ("rest", "range"), "the actuator may saturate", "widen the actuator's range"),
    ("u", ("rate",), "the actuator may hit its rate limit", "raise the rate limit"),
    (
        "y",
        ("range", "code_range"),
        "the setpoint or measurement may go out of range",
        "widen the sensor's range",
    ),
    ("y", ("wrap",), "the loop may take the other way round", "give [setpoint] a rate"),
)


def _marked(status: str) -> Text:
    return Text(status, f"bold {_COLOURS.get(status, 'yellow')}")


def _condition(result: Result) -> str:
    """What may happen under a conditional verdict, with its stored words, and the remedies."""
    model, _, certificate = result.certified
    inputs = [u.name for u in model.inputs]
    keys = [key.rpartition(".")[::2] for key in certificate.conditions]
    found = [
        row[2:]
        for row in _CONDITIONS
        if any(end in row[1] and (name in inputs) == (row[0] == "u") for name, end in keys)
    ]
    risks, remedies = (" and ".join(row[i] for row in found) for i in (0, 1))
    start = f"{risks} ({certificate.condition}), and the bounds hold only until then."
    if step := certificate.largest_step:
        return (
            f"{start} The largest proved step is {numbers(step)}. Reduce the step to that, or "
            f"{remedies}."
        )
    return (
        f"{start} Even a constant setpoint is not proved safe from this. Reduce the disturbance or "
        f"noise, move the operating point, or {remedies}."
    )


def _meaning(result: Result, rows: list[Row]) -> str:
    """The verdict in a sentence."""
    certificate, name = result.certified[2], result.spec.name
    if result.verdict == "proved":
        return f"{name} cannot overflow, is stable, and keeps the bounds below"
    if result.verdict == "tested":
        return (
            f"{name} is proved stable while nothing saturates, and free of overflow. The rest is "
            "not all proved, but no run of the C breaks it"
        )
    if result.verdict == "conditional":
        parts = [certificate.about_unproved]
        parts += [_condition(result)] if certificate.conditions else []
        parts += ["build or verify can test it"] * result.spec.accepts_tests
        return "; ".join(filter(None, parts))
    worst = failures(result)[0]
    first, *more = [x.name for x in rows if x.status == worst.status] or [worst.name]
    named = first + f" and {len(more)} more" * bool(more)
    if worst.status == BROKEN:
        return f"a run of {name} breaks {named}"
    if worst.status in (TESTED, UNPROVED):
        return f"the proof falls short of {named}"
    return f"{name} does not pass {', '.join(check.name for check in failures(result))}"


def _requirements(rows: list[Row]) -> Table:
    table = summary_table()
    for _ in range(3):
        table.add_column(no_wrap=True)
    table.add_row(" " * _LABEL, *(Text(x, "dim") for x in ("requirement", *Row._fields[2:])))
    for status, *cells in rows:
        table.add_row(_marked(status), *map(Text, cells))
    return table


def _notes(result: Result) -> Iterator[tuple[str, str]]:
    model, _, certificate = result.certified
    if found := advice(result):
        yield "cause", found.cause
        yield from [("try", found.change)] * bool(found.change)
        others = (x for x in failures(result)[1:] if not x.requirements)
        yield from (("failed", f"{x.name}: {x.detail}") for x in others)
    elif certificate.bounds:
        for j, y in enumerate(model.outputs):
            peak, steady = (
                f"{rounded(certificate.each(x)[j], 4):.10g} {y.unit}".rstrip()
                for x in ("tracking_error", "steady_error")
            )
            text = (
                f"|r{y.at} - {y.name}| <= {peak} at every sample, and <= {steady} in the long run"
            )
            if any(x.duration for x in model.scenarios) and not model.claims_step:
                text = text.partition(",")[0]  # The long run comes after the scenario has ended.
            yield "bounds", text + ", until a signal saturates" * bool(certificate.conditions)
    if result.verdict == "tested" and not result.spec.tables.proof.effort:
        yield "next", "build without --quick to prove the rest"


def show(result: Result, designed: bool = True, verbose: bool = True) -> None:
    """Print a result. `designed` is false where the design was only read, and not checked."""
    if result.verdict:
        found, rows, head, notes = (
            result.manifest,
            requirements(result),
            summary_table(),
            summary_table(),
        )
        verdict = Text.assemble(_marked(result.verdict), f": {_meaning(result, rows)}")
        head.add_row("verdict", verdict)
        for label, text in _notes(result):
            notes.add_row(label.ljust(_LABEL), Text(text))
        own = [*found["doubts"], *found.get("hil", {}).get("warnings", ())]
        add_warnings(notes, found["warnings"] if designed else own)
        if result.directory and designed:
            notes.add_row(
                "wrote".ljust(_LABEL), Text(f"{result.directory / found['name']}.h, .c and .json")
            )
        parts: list[RenderableType] = [head, _requirements(rows)] if rows else [head]
        emit(*parts, notes)
    if verbose or not result.verdict:
        print(end="\n" * bool(result.verdict))
        show_details(result, designed)
