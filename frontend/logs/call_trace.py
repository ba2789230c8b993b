"""Calls to a controller as CSV: those that `verify` saves, and logs from a board."""

from __future__ import annotations

import csv
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...codegen.structure.formats import Format, Scaling
from ...designer.errors import InputError
from ...firmware_sim.calls import INIT, NAMES, STEP, Answers, Calls
from ..files.read import read_text
from .table_reader import read_table

_CODES = {name: code for code, name in NAMES.items()}
_HEADER = ["call", "r", "y", "u"]


def dumps(calls: Calls, answers: Answers) -> str:
    """Column u is the output of a step, and the argument of a preset."""
    rows = zip(calls.tolist(), answers.outputs.tolist(), strict=True)
    lines = (
        f"{NAMES[int(what)]},{r!r},{y!r},{output if what == STEP else u!r}"
        for (what, r, y, u), output in rows
    )
    return "\n".join([",".join(_HEADER), *lines]) + "\n"


def load_calls(path: Path, kind: Format) -> Calls:
    """The calls of a file that `dumps` wrote."""
    rows = []
    for line, text in enumerate(read_text(path, 256 << 20).split("\n"), 1):
        try:  # Line by line, so that a stray quote cannot swallow the rest of the file.
            rows += [(line, row) for row in csv.reader([text], strict=True) if row]
        except csv.Error as error:
            raise InputError(
                f"{path}: line {line} has a stray quote or an overlong cell ({error})"
            ) from None
    if not rows or [cell.strip().lower() for cell in rows[0][1]] != _HEADER:
        raise InputError(f"{path}: must start with {','.join(_HEADER)}, as verify writes it")
    calls: list[list[float]] = [[INIT, 0, 0, 0]]
    for line, (what, *cells) in rows[1:]:
        try:
            r, y, u = map(float if kind.is_float else int, cells)
            calls.append([_CODES[what.strip().lower()], r, y, u])
        except (KeyError, ValueError):
            raise InputError(
                f"{path}: line {line} is not a call with three {kind.name} values"
            ) from None
    try:
        with np.errstate(over="ignore"):
            return np.array(calls[len(calls) > 1 and calls[1][0] == INIT :], kind.name)
    except OverflowError as error:
        raise InputError(f"{path}: {error}") from None


@dataclass(frozen=True)
class Log:
    """A recorded trace in counts, with the line of the file that each call came from."""

    calls: Calls
    answers: Answers
    lines: list[int]


def load_log(path: Path, scaling: Scaling, physical: bool = False) -> Log:
    """Columns r, y and u. Each row is a step, unless a column `call` says otherwise."""
    kind = scaling.format
    lsbs = [float(x) if physical else None for x in (scaling.y_lsb, scaling.y_lsb, scaling.u_lsb)]
    offsets = (scaling.y_offset, scaling.y_offset, scaling.u_offset)
    rows, lines = [], []
    for line, cells in _read_table(path, required=_HEADER[1:], optional=_HEADER[:1]):
        what = _CODES.get(cells.get("call", "step").lower())
        if what is None:
            raise InputError(f"{path}: line {line}: call must be one of {', '.join(_CODES)}")
        row: list[float] = [what]
        for name, lsb, offset in zip("ryu", lsbs, offsets, strict=True):
            try:
                row.append(_count(cells[name], kind, lsb, float(offset) * physical))
            except ValueError as error:
                raise InputError(f"{path}: line {line}: {name} = {cells[name]!r} {error}") from None
        rows.append(row)
        lines.append(line)
    if not any(row[0] == STEP for row in rows):
        raise InputError(f"{path}: holds no steps to check")
    with np.errstate(over="ignore"):
        calls = np.array(rows, kind.name)
    stepping = calls[:, 0] == STEP
    outputs = np.where(stepping, calls[:, 3], 0)
    calls[stepping, 3] = 0
    return Log(calls, Answers(outputs), lines)


def _count(text: str, kind: Format, lsb: float | None, offset: float) -> float:
    """A cell in counts. With `lsb` it is in physical units, and goes to the nearest count."""
    try:
        value = float(text)
    except ValueError:
        raise ValueError("is not a number") from None
    if kind.is_float:
        return value
    count = (value - offset) / (lsb or 1)
    if not (
        math.isfinite(count) and -(2 ** (kind.bits - 1)) <= round(count) < 2 ** (kind.bits - 1)
    ):
        hint = "; if the log is in counts, leave out --physical" if lsb else ""
        raise ValueError(f"does not fit {kind.name}{hint}")
    if lsb is None and not count.is_integer():
        raise ValueError("is not a whole count; if the log is in physical units, add --physical")
    return round(count)


def _read_table(
    path: Path, required: list[str], optional: list[str]
) -> list[tuple[int, dict[str, str]]]:
    """The line number and the wanted cells of each row. Column names may be in any case."""
    table = read_table(path)
    names, rows = [name.lower() for name in table.names], list(table.rows)
    for name in (*required, *optional):
        if names.count(name) > 1 or (name in required and name not in names):
            raise InputError(
                f"{path}: has {names.count(name) or 'no'} columns named {name}; its header "
                f"must name the columns {', '.join(required)} once each"
            )
    places = {name: names.index(name) for name in (*required, *optional) if name in names}
    for line, row in rows:
        if len(row) <= max(places.values()):
            raise InputError(f"{path}: line {line}: has {len(row)} of the {len(names)} columns")
    marks = str.maketrans({",": "."} if table.decimal == "," else {})
    return [
        (line, {name: row[i].strip().translate(marks) for name, i in places.items()})
        for line, row in rows
    ]
