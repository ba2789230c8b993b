"""The commented text of the spec that `identify` writes."""

from __future__ import annotations

import hashlib
import json
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from ...designer.errors import InputError
from ..files.read import read_text
from ..files.text import printable
from .tables import Tables

_CHECKSUM_LINE = "# Written by superstable identify; checksum "
_LONGEST_LIST = 11  # on one line: the coefficients of order 10

LOG_REMARKS = {
    "sample_time": "seconds",
    "plant.delay": "dead time in seconds",
    "uncertainty.gain": "from the fit's standard error, and from fits to parts of the log",
    "uncertainty.delay": "seconds; from the standard error of the phase",
    "signals.y_range": "what the log covers, and a quarter more on each side",
    "signals.u_range": "what the log covers; put the actuator's real limits here",
    "signals.u_rest": "holds y at y_rest",
    "signals.step": "the largest setpoint step to prove; a twentieth of what the log covers",
    "signals.disturbance": "in units of u; it accounts for the slow part of the residual",
    "signals.disturbance_rate": "per second; remove it if loads can change faster than in the log",
    "signals.noise": "in units of y; from the fast part of the residual",
    "scenarios.setpoint": "the log's largest move, as far as u_range can hold it",
}
RESPONSE_REMARKS = {
    "sample_time": "seconds; put the controller's own here",
    "plant.delay": "seconds; add any computing time, and give that as delay in [[measured]] too",
    "uncertainty.gain": "how far the measured points lie from the model",
    "signals.y_range": "a placeholder; put the sensor's range here",
    "signals.u_range": "a placeholder; put the actuator's limits here, and u_rest between them",
    "signals.step": "a placeholder: the largest setpoint step to prove",
    "measured.name": "the sensitivity is checked on these points too",
}


def _lines(table: Tables, place: str, remarks: Mapping[str, str]) -> Iterator[str]:
    inner = {}
    for key, value in table.items():
        if isinstance(value, dict) or (isinstance(value, list) and isinstance(value[0], dict)):
            inner[place + key] = value
            continue
        text = json.dumps(value, ensure_ascii=False)
        if isinstance(value, list) and len(value) > _LONGEST_LIST:
            rows = textwrap.wrap(text[1:-1], 96, break_on_hyphens=False)
            text = "\n    ".join(["[", *rows]) + "\n]"
        yield f"{key} = {text}" + (f"  # {remarks[place + key]}" if place + key in remarks else "")
    for name, value in inner.items():
        for each in [value] if isinstance(value, dict) else value:
            yield from ("", f"[{name}]" if each is value else f"[[{name}]]")
            yield from _lines(each, f"{name}.", remarks)


def dumps(spec: Tables, comments: Iterable[str], remarks: Mapping[str, str]) -> str:
    """`comments` go at the top, and `remarks` beside the keys that they name."""
    lines = [*(f"# {printable(comment)}" for comment in comments), "", *_lines(spec, "", remarks)]
    lines += ["", "# [limits]", "# sensitivity = 1.6", "# overshoot = 0.05"]
    lines += ["", "# [code]", '# format = "int16"  # or "int32", "float32" (default), "float64"']
    return _with_checksum("\n".join(lines) + "\n")


def _with_checksum(body: str) -> str:
    return f"{_CHECKSUM_LINE}{hashlib.sha256(body.encode()).hexdigest()[:12]}\n{body}"


def check_replaceable(path: Path) -> None:
    """Refuse a file that `dumps` did not write, or that has been edited since."""
    if not path.is_file():
        return
    try:
        text = read_text(path)
    except InputError:
        text = ""
    if text != _with_checksum(text.partition("\n")[2]):
        cause = "has been edited since it was" if _CHECKSUM_LINE in text else "was not"
        raise InputError(
            f"{path}: {cause} written by identify; choose another name, or add --force"
        )
