"""The command line. Each command imports what it needs, so that start-up stays quick."""

from __future__ import annotations

import atexit
import gc
import os
from pathlib import Path
from typing import Annotated

import typer

from ... import frontend
from . import board, export, identify, init, limit, simulate
from . import report as report_command
from .common import (
    DESIGNER,
    PROVER,
    Folder,
    Json,
    Junit,
    JunitClearingGroup,
    Name,
    Output,
    Quick,
    SpecPath,
    Strict,
    Verbose,
    finish,
    print_json,
    reporting,
)
from .process import guarded
from .progress import progress

_COLLECT_AFTER = (
    50_000  # new objects; at Python's 700, imports spend a tenth of their time collecting
)

app = typer.Typer(
    cls=JunitClearingGroup,
    help="Design a feedback controller, generate C for it, and prove a bound on its error.",
    epilog="Exit status: 0 success, 1 a check failed, 2 bad input, 3 nothing meets the spec, "
    "4 a tool is missing or the machine failed.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.command()
def build(
    spec: SpecPath,
    output: Output,
    report: Annotated[
        bool, typer.Option("--report", help="Also write DIR/report/NAME.html.")
    ] = False,
    quick: Quick = False,
    strict: Strict = False,
    junit: Junit = None,
    verbose: Verbose = False,
    as_json: Json = False,
) -> None:
    """Design, generate C, compile it and verify it."""
    with reporting(as_json, junit, needs=[DESIGNER, PROVER]):
        from ..commands.report import report_build

        with progress("building"):
            result = frontend.build(spec, output, quick=quick)
            pages = [report_build(result)] if report else []
        with report_command.announcing(pages, as_json):
            finish([result], as_json, verbose=verbose, strict=strict, junit=junit)


@app.command()
def design(spec: SpecPath, as_json: Json = False) -> None:
    """Design a controller; write nothing."""
    with reporting(as_json):
        with progress("designing"):
            result = frontend.design(spec)
        finish([result], as_json)


@app.command()
def generate(
    spec: SpecPath,
    output: Output,
    check: Annotated[
        bool, typer.Option("--check", help="Write nothing; fail if DIR is stale.")
    ] = False,
    quick: Quick = False,
    strict: Strict = False,
    verbose: Verbose = False,
    as_json: Json = False,
) -> None:
    """Design and write C; needs no compiler."""
    with reporting(as_json, needs=[DESIGNER, PROVER]):
        from ..commands import ci_gate

        step = ci_gate.check_current if check else frontend.generate
        with progress("generating"):
            result = step(spec, output, quick=quick)
        finish([result], as_json, verbose=verbose, strict=strict)


@app.command()
def verify(
    directory: Folder,
    name: Name = None,
    target: report_command.Target = None,
    replay: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also run a saved failing input.")
    ] = None,
    strict: Strict = False,
    junit: Junit = None,
    verbose: Verbose = False,
    as_json: Json = False,
) -> None:
    """Check the C that is in DIR now, without designing again."""
    with reporting(as_json, junit, needs=[PROVER]):
        from ..results import manifest_reader

        names = (
            [name] if replay else [p.stem for p in manifest_reader.find_manifests(directory, name)]
        )
        with progress("verifying"):
            results = [frontend.verify(directory, x, replay=replay, target=target) for x in names]
        finish(results, as_json, designed=False, verbose=verbose, strict=strict, junit=junit)


@app.command()
def sweep(
    spec: SpecPath,
    vary: Annotated[str, typer.Option(help='"order", or a key of [limits].')] = "order",
    values: Annotated[
        str | None, typer.Option(help="Such as 1.2,1.4,2, or FIRST:LAST, or FIRST:LAST:COUNT.")
    ] = None,
    jobs: Annotated[int | None, typer.Option(min=1, help="Processes; default: all cores.")] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also draw it, as .png, .svg or .pdf.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Tabulate performance against the order or against one limit."""
    with reporting(as_json):
        from ..commands import sweep as sweep_command
        from . import terminal

        if plot:
            from ..plots import figures, style

            style.figure_format(plot)  # A wrong name is reported before any work starts.
        with progress("designing") as report:
            points = None if values is None else sweep_command.parse_values(values)
            table = sweep_command.sweep(spec, vary, points, jobs=jobs, progress=report)
        if plot:
            style.save_figure(figures.sweep_figure(table), plot)
        if as_json:
            print_json(table)
        else:
            terminal.show_sweep(table)
        if not any(row["feasible"] for row in table["rows"]):
            raise typer.Exit(3)


for command in (
    identify.identify,
    limit.limit,
    simulate.simulate,
    simulate.compare,
    report_command.report,
    export.export,
    board.hil,
    board.replay,
):
    app.command()(command)


app.callback()(init.options)
app.command()(init.init)
app.command()(init.schema)


def main() -> None:
    # Our matrices are small: threads only cost time, and make sums depend on the core count.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(_COLLECT_AFTER)
    atexit.register(gc.freeze)  # What is left needs no last search for garbage.
    with guarded():
        app()
