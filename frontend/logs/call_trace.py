"""Calls to a controller as CSV: those that `verify` saves, and logs from a board."""

from __future__ import annotations

import csv
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...codegen.structure.formats import Format, Scaling
from ...designer.errors import InputError
from ...firmware_sim.calls import INIT, NAMES, STEP, Answers, Calls, arguments, rows
from ..files.read import read_text
from .table_reader import read_table

_CODES = {name: code for code, name in NAMES.items()}


def _names(scaling: Scaling) -> list[str]:
    """The columns of the arguments: r, y and u, numbered for a matrix controller."""
    counts = len(scaling.outputs), len(scaling.outputs), len(scaling.inputs)
    return [
        x + str(i) * scaling.arrays for x, n in zip("ryu", counts, strict=True) for i in range(n)
    ]


def dumps(calls: Calls, answers: Answers, scaling: Scaling) -> str:
    """Column u is the output of a step, and the argument of a preset."""
    r, y, u = arguments(calls, scaling)
    values = np.hstack([r, y, np.where(calls[:, :1] == STEP, rows(answers.outputs), u)]).tolist()
    lines = (
        [NAMES[int(what)], *map(repr, row)] for what, row in zip(calls[:, 0], values, strict=True)
    )
    return "".join(",".join(cells) + "\n" for cells in (["call", *_names(scaling)], *lines))


def load_calls(path: Path, scaling: Scaling) -> Calls:
    """The calls of a file that `dumps` wrote."""
    kind, header, rows = scaling.format, ["call", *_names(scaling)], []
    for line, text in enumerate(read_text(path, 256 << 20).split("\n"), 1):
        try:  # Line by line, so that a stray quote cannot swallow the rest of the file.
            rows += [(line, row) for row in csv.reader([text], strict=True) if row]
        except csv.Error as error:
            raise InputError(
                f"{path}: line {line} has a stray quote or an overlong cell ({error})"
            ) from None
    if not rows or [cell.strip().lower() for cell in rows[0][1]] != header:
        raise InputError(f"{path}: must start with {','.join(header)}, as verify writes it")
    calls: list[list[float]] = [[INIT, *(0 for _ in header[1:])]]
    number = float if kind.is_float else int
    for line, (what, *cells) in rows[1:]:
        try:
            pairs = zip(cells, header[1:], strict=True)
            calls.append([_CODES[what.strip().lower()], *(number(x) for x, _ in pairs)])
        except (KeyError, ValueError):
            raise InputError(
                f"{path}: line {line} is not a call with {len(header) - 1} {kind.name} values"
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
    kind, names, scales = scaling.format, _names(scaling), (*scaling.outputs * 2, *scaling.inputs)
    rows, lines = [], []
    for line, cells in _read_table(path, required=names, optional=["call"]):
        what = _CODES.get(cells.get("call", "step").lower())
        if what is None:
            raise InputError(f"{path}: line {line}: call must be one of {', '.join(_CODES)}")
        row: list[float] = [what]
        for name, x in zip(names, scales, strict=True):
            lsb = float(x.lsb) if physical else None
            try:
                row.append(_count(cells[name], kind, lsb, float(x.offset) * physical))
            except ValueError as error:
                raise InputError(f"{path}: line {line}: {name} = {cells[name]!r} {error}") from None
        rows.append(row)
        lines.append(line)
    if not any(row[0] == STEP for row in rows):
        raise InputError(f"{path}: holds no steps to check")
    with np.errstate(over="ignore"):
        calls = np.array(rows, kind.name)
    stepping, u = calls[:, :1] == STEP, arguments(calls, scaling)[2]
    outputs, u[:] = np.where(stepping, u, 0), np.where(stepping, 0, u)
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
