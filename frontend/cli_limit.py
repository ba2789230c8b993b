"""The `limit` command."""

from __future__ import annotations

from typing import Annotated

import typer

from .cli_common import Json, SpecPath, print_json, reporting

SkipDelay = Annotated[
    bool, typer.Option("--skip-delay", help="Leave out the samples that the delay fixes.")
]


def limit(spec: SpecPath, skip_delay: SkipDelay = False, as_json: Json = False) -> None:
    """Find the least peak tracking error of any controller, and its causes."""
    with reporting(as_json):
        from . import limiting

        found = limiting.limit(spec, skip_delay=skip_delay)
        if as_json:
            print_json(found)
        else:
            print(found["name"])
            for label, text in limiting.describe(found):
                print(f"{label:15}{text}")
