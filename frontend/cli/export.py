"""The `export` command."""

from __future__ import annotations

from typing import Annotated

import typer

from ... import frontend
from .common import Folder, Json, Name, print_json, reporting

Kinds = Annotated[
    list[str],
    typer.Argument(
        metavar="KIND...", help="cmake, arduino, zephyr, esp-idf, example, selftest, hil, or all."
    ),
]


def export(directory: Folder, kinds: Kinds, name: Name = None, as_json: Json = False) -> None:
    """Write build files, an example or a self-test for the C in DIR."""
    with reporting(as_json):
        written = frontend.export(directory, kinds, name)
        if as_json:
            files = {
                kind: [path.relative_to(directory).as_posix() for path in paths]
                for kind, paths in written.items()
            }
            print_json({"directory": str(directory), "files": files})
        else:
            for paths in written.values():
                print(*paths, sep="\n")
