"""The commands `simulate` and `compare`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from ... import frontend
from .common import Folder, Json, Junit, Name, PlantFile, Seed, finish, print_json, reporting
from .progress import progress

Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Draw the runs: .png, .svg or .pdf.")
]
Duration = Annotated[float | None, typer.Option(help="Seconds to run each scenario for.")]


def simulate(
    directory: Folder,
    plant: PlantFile = None,
    scenario: Annotated[
        list[str] | None, typer.Option(help="Run only this one; may be repeated.")
    ] = None,
    duration: Duration = None,
    power_up: Annotated[
        bool, typer.Option("--power-up", help="Begin with _start, from wherever the plant is.")
    ] = False,
    seed: Seed = 0,
    timeout: Annotated[float, typer.Option(help="Seconds until the plant counts as hung.")] = 10.0,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write every sample.")] = None,
    plot: Plot = None,
    name: Name = None,
    junit: Junit = None,
    as_json: Json = False,
) -> None:
    """Run the C in DIR through the spec's scenarios, on its model or on a plant of your own."""
    with reporting(as_json, junit):
        from . import terminal

        with progress("simulating") as report:
            result = frontend.simulate(
                directory, plant, name, scenarios=scenario or (), duration=duration, seed=seed,
                power_up=power_up, timeout=timeout, csv=csv, plot=plot, progress=report,
            )  # fmt: skip
        finish([result], as_json, junit=junit, show=terminal.show_simulation)


def compare(
    sources: Annotated[list[Path], typer.Argument(metavar="SPEC_OR_DIR...", help="Two or more.")],
    plant: PlantFile = None,
    duration: Duration = None,
    seed: Seed = 0,
    target: Annotated[
        str | None, typer.Option(help="Count instructions on this processor.")
    ] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Put controllers side by side, on one plant and in the same scenarios."""
    with reporting(as_json):
        from . import comparison

        with progress("comparing") as report:
            found = frontend.compare(
                sources,
                plant,
                duration=duration,
                seed=seed,
                target=target and target.lower(),
                plot=plot,
                progress=report,
            )
        (print_json if as_json else comparison.show_comparison)(found)
