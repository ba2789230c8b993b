"""The `report` command."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated

import typer

from ... import frontend
from .common import Folder, Json, Name, finish, reporting
from .progress import progress

Page = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="FILE", help="Default: DIR/report/NAME.html."),
]
Target = Annotated[
    str | None, typer.Option(help="Also run on cortex-m0plus, cortex-m4f, rv32imc or avr.")
]


@contextlib.contextmanager
def announcing(pages: Iterable[object], as_json: bool) -> Iterator[None]:
    """Print the pages' paths after the summary, even if a failed check ends the command."""
    try:
        yield
    finally:
        for page in () if as_json else pages:
            print(f"The report is in {page}")


def report(
    directory: Folder,
    output: Page = None,
    name: Name = None,
    target: Target = None,
    as_json: Json = False,
) -> None:
    """Verify the C in DIR, and write the findings as one HTML page."""
    with reporting(as_json):
        from ..results.manifest_reader import find_manifests

        names = [name] if output else [path.stem for path in find_manifests(directory, name)]
        with progress("reporting"):
            results = [
                frontend.report(directory, each, output=output, target=target) for each in names
            ]
        with announcing([result.manifest["report"] for result in results], as_json):
            finish(results, as_json, designed=False)
