"""The `limit` command."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, Any

import typer

from ... import frontend
from .common import Json, SpecPath, print_json, reporting
from .progress import progress

SkipDelay = Annotated[
    bool, typer.Option("--skip-delay", help="Ignore the samples before u can affect y.")
]


def limit(spec: SpecPath, skip_delay: SkipDelay = False, as_json: Json = False) -> None:
    """Find the least peak tracking error of any controller, and its causes."""
    with reporting(as_json):
        with progress("finding the least peak"):
            found = frontend.limit(spec, skip_delay=skip_delay)
        if as_json:
            print_json(found)
        else:
            print(found["name"])
            for label, text in describe(found):
                print(f"{label:15}{text}")


def _named(root: dict[str, Any]) -> str:
    x, y = root["z"]
    return f"{root['kind']} at z = {x:.7g}" + (f" +/- {abs(y):.7g}j" if y else "")


def describe(found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """The (label, text) rows that `superstable limit` prints."""
    delay = found["delay"]
    yield "least peak", f'nu = {found["nu"]:.7g} after "{found["command"]}", dof = {found["dof"]}'
    if found["aligned"]:
        yield "", "exact: no stabilising linear controller does better"
    else:
        yield "", f"not decided exactly: it lies from {found['lower']:.9g} to {found['upper']:.9g}"
    role = "which sets nu" if found["set_by"] == "delay" else "which is below nu"
    yield (
        "delay",
        f"fixes the error up to sample {delay['samples'] - 1}, with a peak of "
        f"{delay['peak']:.7g}, {role if delay['counted'] else 'which is left out'}",
    )
    for root in found["causes"]:
        yield "unstable", _named(root)
    if not found["causes"]:
        yield "unstable", "no zero" + (" or pole" if found["dof"] == 1 else "") + " restricts it"
    for root in found["on_unit_circle"]:
        yield "on the circle", f"{_named(root)}: leaves nu as it is, but slows the approach to it"
    if any(root["kind"] == "pole" for root in found["causes"]):
        yield "hint", "with dof = 2, unstable poles do not restrict the error"
