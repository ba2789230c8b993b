"""Calls to a controller as CSV: those that `verify` saves, and logs from a board."""

from __future__ import annotations

import csv
import math
from dataclasses import dataclass
from itertools import chain, repeat
from pathlib import Path

import numpy as np

from ...codegen.structure.formats import Format, Scale, Scaling
from ...designer.errors import InputError
from ...firmware_sim.calls import (
    INIT,
    NAMES,
    RANGE,
    STEP,
    Answers,
    Calls,
    arguments,
    rows,
    with_ranges,
)
from ..files.read import read_text
from .table_reader import read_table


def _names(scaling: Scaling) -> list[str]:
    """The columns of the arguments: r, y, any further inputs and u; numbered for a matrix plant."""
    counts = len(scaling.outputs), len(scaling.outputs), len(scaling.inputs)
    names = [
        x + str(i) * scaling.arrays for x, n in zip("ryu", counts, strict=True) for i in range(n)
    ]
    return [*names[:2], *(x.name.lower() for x in scaling.further), *names[2:]]


def _codes(scaling: Scaling) -> dict[str, int]:
    return {name: code for code, name in NAMES.items() if code != RANGE or scaling.variable}


def dumps(calls: Calls, answers: Answers, scaling: Scaling) -> str:
    """The calls as CSV. Column u is the output of a step, and the argument of a preset.

    A call to set_range has its limits under r and y.
    """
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
            calls.append([_codes(scaling)[what.strip().lower()], *(number(x) for x, _ in pairs)])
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
    """Columns r, y, u and one for each further input. Each row is a step, unless a column `call`
    says otherwise. Columns u_min and u_max are the limits that hold for their row.
    """
    kind, names, codes = scaling.format, _names(scaling), _codes(scaling)
    scales: list[Scale] = [*scaling.outputs, *scaling.readings, *scaling.inputs]
    rows, lines, limits = [], [], ["u_min", "u_max"] * scaling.variable
    for line, cells in _read_table(path, required=names, optional=["call", *limits]):
        what = codes.get(cells.get("call", "step").lower())
        if what is None:
            raise InputError(f"{path}: line {line}: call must be one of {', '.join(codes)}")
        row: list[float] = [what]
        if len(given := [name for name in limits if name in cells]) == 1:
            raise InputError(f"{path}: has a column {given[0]}; give both u_min and u_max")
        own = chain(scales * (what != RANGE), repeat(scales[-1]))
        for name, scale in zip(names + given, own, strict=False):
            try:
                row.append(_count(cells[name], kind, scale, physical))
            except ValueError as error:
                raise InputError(f"{path}: line {line}: {name} = {cells[name]!r} {error}") from None
        rows.append(row)
        lines.append(line)
    if not any(row[0] == STEP for row in rows):
        raise InputError(f"{path}: holds no steps to check")
    with np.errstate(over="ignore"):
        calls, ends = np.split(np.array(rows, kind.name), [1 + len(names)], axis=1)
    if ends.size:
        calls, changed = with_ranges(calls, ends)
        lines = np.insert(lines, changed, np.take(lines, changed)).tolist()
    stepping, u = calls[:, :1] == STEP, arguments(calls, scaling)[2]
    outputs, u[:] = np.where(stepping, u, 0), np.where(stepping, 0, u)
    return Log(calls, Answers(outputs), lines)


def _count(text: str, kind: Format, scale: Scale, physical: bool) -> float:
    """A cell in counts. One in physical units goes to the nearest count."""
    try:
        value = float(text)
    except ValueError:
        raise ValueError("is not a number") from None
    if kind.is_float:
        return value
    count = (value - float(scale.offset)) / float(scale.lsb) if physical else value
    turn, half = int(getattr(scale, "turn", 0) or 0), 2 ** (kind.bits - 1)
    if turn and math.isfinite(count) and abs(count) >= half - 1:
        count -= turn * math.floor((count + 0.5) / turn + 0.5)  # An angle from an unsigned counter.
    if not (math.isfinite(count) and -half <= round(count) < half):
        hint = "; if the log is in counts, leave out --physical" if physical else ""
        raise ValueError(f"does not fit {kind.name}{hint}")
    if not (physical or count.is_integer()):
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
