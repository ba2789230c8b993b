"""The strategy's choices as a manifest stores them. The kernel checks whatever is read back.

    "boxes": "0.0 0.1"                    the path of each box of the linear bounds
    "envelopes": [ENTRY, …]               for each scenario, and each way to round its ties

An entry is the reason why there is no envelope, or it has `margin`, `leak` and `attempts`. Each of
those is a path and a method: "linear", "timed", or "legs" or "whole" with a fineness, followed by
"rough" if any bound would do.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from ..kernel.envelopes.envelope import Attempt
from ..kernel.plant_boxes import Path
from .pilot import PilotSettings

Entry = str | Mapping[str, Any]
_PATH = r"\d{1,6}(?:\.\d{1,2}){0,40}"
_ATTEMPT = re.compile(rf"({_PATH}):(linear|timed|(legs|whole)(\d{{1,2}})(rough)?)", re.ASCII)


def written_paths(paths: Sequence[Path]) -> str:
    return " ".join(".".join(map(str, path)) for path in paths)


def read_paths(text: object) -> list[Path]:
    words = (x for x in str(text).split() if re.fullmatch(_PATH, x, re.ASCII))
    return [tuple(map(int, word.split("."))) for word in dict.fromkeys(words)]


def written_entry(attempts: Sequence[Attempt]) -> Entry:
    def method(attempt: Attempt) -> str:
        if not isinstance(pilot := attempt.pilot, PilotSettings):
            return "timed" if attempt.timed else "linear"
        return f"{'legs' if pilot.restarts else 'whole'}{pilot.fineness}{'rough' * pilot.rough}"

    listed = " ".join(f"{written_paths([x.path])}:{method(x)}" for x in attempts)
    return {"margin": attempts[0].margin, "leak": min(x.leak for x in attempts), "attempts": listed}


def read_entry(entry: object) -> list[Attempt]:
    """The attempts of an entry, without any that are damaged."""
    if not isinstance(entry, Mapping):
        return []
    margin, leak, found = entry.get("margin"), entry.get("leak"), []
    if not (isinstance(margin, float) and isinstance(leak, float)):
        return []
    for match in filter(None, map(_ATTEMPT.fullmatch, str(entry.get("attempts")).split())):
        attempt = Attempt(read_paths(match[1])[0], margin, timed=match[2] == "timed")
        if match[3]:
            pilot = PilotSettings(int(match[4]), match[3] == "legs", bool(match[5]))
            attempt = attempt._replace(pilot=pilot, leak=leak)
        found.append(attempt)
    return list(dict.fromkeys(found))
