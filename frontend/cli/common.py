"""What the commands share: options, error reporting and the printing of results."""

from __future__ import annotations

import contextlib
import json
import sys
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperGroup

if TYPE_CHECKING:
    from ..results.result import Result

DESIGNER, PROVER = "designer.shaping.method", "codegen.proof.strategy.prover"
SpecPath = Annotated[Path, typer.Argument(metavar="SPEC", help="The spec file.")]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder that build wrote.")]
Output = Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="Where to write.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Strict = Annotated[bool, typer.Option("--strict", help='Accept only the verdict "proved".')]
Quick = Annotated[
    bool,
    typer.Option("--quick", help="Prove no envelopes; test the requirements on the C instead."),
]
Verbose = Annotated[
    bool, typer.Option("--verbose", "-v", help="Also print the controller and every check.")
]
Junit = Annotated[Path | None, typer.Option(metavar="FILE", help="Write the checks as JUnit XML.")]
PlantFile = Annotated[
    Path | None, typer.Option("--plant", metavar="FILE", help="Your own plant: .py, .c or .fmu.")
]
Seed = Annotated[int, typer.Option(help="Of the noise, and of the plant's random numbers.")]
Name = Annotated[str | None, typer.Option(help="Which controller, if DIR holds several.")]


class JunitClearingGroup(TyperGroup):
    """Deletes an old JUnit file before parsing, so that a usage error leaves no stale result."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        paths = [value for flag, value in pairwise(args) if flag == "--junit"]
        paths += [word.partition("=")[2] for word in args if word.startswith("--junit=")]
        if paths and "--help" not in args:
            from ...designer.errors import InputError
            from ..commands.ci_gate import clear_junit

            with contextlib.suppress(InputError):  # The command reports it.
                clear_junit(Path(paths[-1]))
        return super().parse_args(ctx, args)


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


@contextlib.contextmanager
def reporting(
    as_json: bool, junit: Path | None = None, needs: Sequence[str] = ()
) -> Iterator[None]:
    """Run a command on several cores, and turn our errors into a message and an exit status.

    An old `junit` file is deleted first. If the command `needs` modules, the workers start at
    once and import them.
    """
    from ...designer.errors import MachineError, SuperstableError
    from ...designer.workers import cores, prepare, processes

    try:
        if junit:
            from ..commands.ci_gate import clear_junit

            clear_junit(junit)
        with processes(cores(most=4)):  # More would only take memory.
            if needs:
                prepare(*needs)
            yield
    except (SuperstableError, MemoryError) as caught:
        from ..files.text import printable

        error = caught if isinstance(caught, SuperstableError) else MachineError("out of memory")
        print(f"error: {printable(str(error), lines=True)}", file=sys.stderr)
        if as_json:
            print_json({"error": str(error), "exit_status": error.exit_status})
        raise typer.Exit(error.exit_status) from None


def finish(
    results: list[Result],
    as_json: bool,
    *,
    designed: bool = True,
    verbose: bool = True,
    strict: bool = False,
    junit: Path | None = None,
    show: Callable[[Result], None] | None = None,
) -> None:
    """Print the results, save JUnit and failing inputs, and exit with 1 if a check failed."""
    from ...designer.errors import InputError
    from ..commands import ci_gate
    from ..results.manifest import VERDICTS

    results = [ci_gate.with_strict_check(result) if strict else result for result in results]
    if junit:
        ci_gate.save_junit(results, junit)
    for result in results:
        try:
            if path := ci_gate.save_failing_input(result):
                print(f"The failing input is in {path}; verify --replay takes it.", file=sys.stderr)
        except InputError as error:  # A read-only folder must not hide the verdict.
            print(f"The failing input was not saved: {error}", file=sys.stderr)
    if not as_json:
        from . import summary

        for result in results:
            show(result) if show else summary.show(result, designed, verbose)
    elif len(results) == 1:
        print_json(results[0].manifest)
    else:
        verdicts = [str(result.verdict) for result in results]
        worst = max(verdicts, key=VERDICTS.index)
        print_json({"verdict": worst, "controllers": [result.manifest for result in results]})
    if not all(result.passed for result in results):
        raise typer.Exit(1)
