"""The commands for a controller that runs on a board."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from ... import frontend
from .common import Folder, Json, Junit, Name, PlantFile, Seed, Strict, finish, reporting
from .progress import progress


def hil(
    directory: Folder,
    port: Annotated[
        str, typer.Option("--port", metavar="PORT", help="Such as /dev/ttyACM0 or COM3.")
    ],
    steps: Annotated[int, typer.Option(help="Samples to run in closed loop.")] = 10_000,
    baud: Annotated[int, typer.Option(help="Bits per second, as set on the board.")] = 115_200,
    timeout: Annotated[
        float, typer.Option(help="Seconds to keep trying for any one reply, the first included.")
    ] = 10.0,
    plant: PlantFile = None,
    scenarios: Annotated[
        bool, typer.Option("--scenarios", help="Also run the scenarios, as --plant does.")
    ] = False,
    seed: Seed = 0,
    name: Name = None,
    strict: Strict = False,
    junit: Junit = None,
    as_json: Json = False,
) -> None:
    """Run the controller on a board, against the plant on this computer."""
    with reporting(as_json, junit):
        with progress("in the loop") as report:
            result = frontend.hil(
                directory,
                port,
                name,
                steps=steps,
                baud=baud,
                timeout=timeout,
                progress=report,
                plant=plant,
                scenarios=scenarios,
                seed=seed,
            )
        finish([result], as_json, designed=False, strict=strict, junit=junit)


def replay(
    directory: Folder,
    log: Annotated[Path, typer.Argument(metavar="LOG", help="CSV with columns r, y and u.")],
    physical: Annotated[
        bool, typer.Option("--physical", help="The log is in physical units, not counts.")
    ] = False,
    mid_run: Annotated[
        bool, typer.Option("--mid-run", help="The log does not start right after _init.")
    ] = False,
    tolerance: Annotated[
        float, typer.Option(help="Extra error to allow in u, in the log's units.")
    ] = 0.0,
    name: Name = None,
    strict: Strict = False,
    junit: Junit = None,
    as_json: Json = False,
) -> None:
    """Check a recorded trace of r, y and u against the reference model."""
    with reporting(as_json, junit):
        result = frontend.replay(
            directory, log, name, physical=physical, mid_run=mid_run, tolerance=tolerance
        )
        finish([result], as_json, designed=False, strict=strict, junit=junit)
