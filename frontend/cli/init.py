"""The commands for getting started: init, schema and --version."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from .common import Json, print_json, reporting

STARTERS = ("motor", "heater", "converter", "servo", "current", "robot")


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"superstable {version('superstable')}")
        raise typer.Exit


def options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Design a feedback controller, generate C for it, and prove a bound on its error."""


def init(
    kind: Annotated[
        str,
        typer.Argument(
            help="motor, heater, converter, servo, current (of a motor) or robot (balancing)."
        ),
    ] = "motor",
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="SPEC", help="Default: KIND.toml.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Write a commented starter spec."""
    with reporting(as_json):
        from ...codegen.emit.environment import templates
        from ...designer.errors import InputError
        from ..files.write import write_one

        kind = kind.lower()
        if kind not in STARTERS:
            raise InputError(f"{kind!r} is not one of {', '.join(STARTERS)}")
        path = output or Path(f"{kind}.toml")
        if path.exists():
            raise InputError(f"{path}: already exists; move it, or name another file with -o")
        write_one(path, templates().get_template(f"starters/{kind}.toml.j2").render())
        if as_json:
            print_json({"spec": str(path)})
        else:
            print(f"Wrote {path}. Put in your plant, then run: superstable build {path} -o out")


def schema(as_json: Json = False) -> None:
    """Print the JSON Schema of a spec file, for editors."""
    from ..spec.schema import SpecFile

    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    print_json(dialect | SpecFile.model_json_schema())
