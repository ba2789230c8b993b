"""Read frequency responses from a table, in whichever units it has them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ...designer.errors import InputError
from ...designer.identification.frequency_fit import MIN_POINTS, Points, fit_response, misfit
from . import column_roles
from .log_table import LogTable
from .numbers_and_times import CellError, Vector, is_value, numbers

_FREQUENCIES = {"hz": 2 * np.pi, "khz": 2e3 * np.pi, "mhz": 2e6 * np.pi, "rad/s": 1.0}
_UNITS = {
    "frequency": tuple(_FREQUENCIES),
    "gain": ("db", "ratio", "complex"),
    "phase": ("deg", "rad"),
}
_NAMES = {
    "phase": r"phase|^(pha?|phi|φ|arg|angle|fase|deg(rees?)?)$",
    "frequency": r"^fre[qck]|^(f|w|omega|ω|k?hz)$",
    "real": r"^re(al)?$",
    "imaginary": r"^im(ag(inary)?)?$",
    "gain": r"^(gain|mag(nitude)?|amp(l(itude)?)?|db|abs|ratio|betrag)$",
}
_MOST_SWEEPS = 16


class Sweeps(NamedTuple):
    points: list[Points]  # more than one if the frequency starts again
    labels: dict[str, str]
    notes: list[str]


def _role(name: str) -> str:
    words = column_roles.words(name)
    return next((x for x, key in _NAMES.items() if any(re.search(key, w) for w in words)), "")


def _trace(name: str) -> list[str]:
    """What a name shares with the other column of its trace."""
    return [x for x in re.findall(r"[^\W_]+", name.lower()) if not _role(x)]


def _is_logarithmic(table: LogTable, column: int) -> bool:
    try:
        values = numbers(column_roles.cells(table, column), table.decimal or ".")
    except CellError:
        return False
    if len(values) < MIN_POINTS or not values.min() > 0 or values.max() < 9 * values.min():
        return False
    steps = np.diff(np.log(values))
    return bool(np.mean(np.abs(steps - np.median(steps)) < 0.6 * abs(np.median(steps))) > 0.85)


def bode_columns(table: LogTable, given: str | None) -> list[int] | None:
    """The columns of the frequency and the two parts of the response; None for a log in time."""
    if given is not None:
        if len(keys := given.split(",")) != 3:
            raise InputError("must name three columns, such as 1,2,3", "--bode")
        return [column_roles.find(table, "bode", key) for key in keys]
    filled, names = column_roles.filled(table), table.names
    roles = {role: [i for i in filled if names and _role(names[i]) == role] for role in _NAMES}
    if any(map(column_roles.is_time, names)):
        return None
    in_db = [i for i in roles["gain"] if "db" in column_roles.words(names[i])]
    pairs = list(product(in_db or roles["gain"], roles["phase"]))
    pairs = pairs or list(product(roles["real"], roles["imaginary"]))
    if not (pairs and roles["frequency"]):
        return filled if len(filled) == 3 and _is_logarithmic(table, filled[0]) else None
    pairs = [(a, b) for a, b in pairs if _trace(names[a]) == _trace(names[b])] or pairs
    if len(pairs) > 1:
        raise column_roles.column_error(
            table, "has several traces; choose the frequency, gain and phase with --bode"
        )
    return [roles["frequency"][0], *pairs[0]]


def _stated_units(names: Sequence[str], units: str | None) -> dict[str, str]:
    words = [set(column_roles.words(name)) for name in names]
    found = {"frequency": next((x for x in _FREQUENCIES if x in words[0]), "")}
    if words[0] & {"rad", "w", "omega", "ω"} and "hz" not in words[0]:
        found["frequency"] = "rad/s"
    ratio = words[1] & {"ratio", "abs", "linear", "lin"} or "/" in column_roles.unit_of(names[1])
    found["gain"] = "db" if "db" in words[1] else "ratio" if ratio else ""
    found["gain"] = "complex" if _role(names[1]) == "real" else found["gain"]
    degrees = "°" in names[2] or any(word.startswith(("deg", "grad")) for word in words[2])
    found["phase"] = "deg" if degrees else "rad" if words[2] & {"rad", "radians"} else ""
    for unit in (units or "").lower().replace(",", " ").split():
        if not (role := next((role for role, own in _UNITS.items() if unit in own), "")):
            listed = ", ".join(unit for own in _UNITS.values() for unit in own)
            raise InputError(f"{unit!r} is not one of {listed}", "--units")
        found[role] = unit
    return found


def _readings(
    first: Vector, second: Vector, gain: str, phase: str, named: bool
) -> Iterator[tuple[str, str]]:
    """The units that the two columns may be in."""
    reach = np.abs(second).max()
    possible = ["db"] * bool(np.abs(first).max() < 300) + ["ratio"] * bool(first.min() > 0)
    gains = [gain] if gain else possible
    phases = [phase] if phase else ["deg"] * bool(reach > 3.2) + ["rad"] * bool(reach < 100)
    yield from product((x for x in gains if x != "complex"), phases)
    if gain == "complex" or not (gain or phase or named):
        yield "complex", ""


def _sweeps(omega: Vector, first: Vector, second: Vector, gain: str, phase: str) -> list[Points]:
    with np.errstate(all="ignore"):
        size = 10 ** (first / 20) if gain == "db" else first
        turned = size * np.exp(1j * (np.radians(second) if phase == "deg" else second))
    values = np.asarray(first + 1j * second if gain == "complex" else turned, complex)
    usable = (omega > 0) & (np.abs(values) > 1e-100) & (np.abs(values) < 1e100)
    omega, values = omega[usable], values[usable]
    steps = np.diff(np.log(omega))
    again = np.flatnonzero(
        steps * np.sign(np.sign(steps).sum()) < -0.5 * np.abs(steps).max(initial=0)
    )
    if not 0 < len(again) < _MOST_SWEEPS or np.diff([-1, *again, len(steps)]).min() < MIN_POINTS:
        again = again[:0]
    parts = (
        x[np.unique(omega[x], return_index=True)[1]]
        for x in np.split(np.arange(len(omega)), again + 1)
    )
    return [Points(omega[rows], values[rows]) for rows in parts]


def _unexplained(points: Points) -> float:
    """The fraction of a response's variation that a simple model misses."""
    try:
        error = misfit(fit_response(points.at_most(100), 4), points)[0]
    except InputError:
        return np.inf
    logs = np.log(np.abs(points.values)) + 1j * np.unwrap(np.angle(points.values))
    return error / (float(logs.std()) + 1e-100) + 1e-3


def read_sweeps(table: LogTable, columns: list[int], units: str | None) -> Sweeps:
    """Read the responses. Units that are not stated are those in which a plant fits best."""
    rows = [x for x in table.rows if len(x[1]) > max(columns) and is_value(x[1][columns[0]])]
    names = [column_roles.label(table, i) for i in columns]
    try:
        values = np.array([numbers([x[i] for _, x in rows], table.decimal) for i in columns])
    except CellError as error:
        raise InputError(f"{table.path}: line {rows[error.index][0]}: a cell {error}") from None
    frequency, first, second = values[:, np.isfinite(values).all(axis=0)]
    if len(frequency) < MIN_POINTS:
        raise InputError(f"{table.path}: has fewer than {MIN_POINTS} frequencies")
    stated = _stated_units(names, units)
    omega = frequency * _FREQUENCIES[stated["frequency"] or "hz"]
    readings = _readings(first, second, stated["gain"], stated["phase"], _role(names[2]) == "phase")
    options = {x: _sweeps(omega, first, second, *x) for x in readings}
    errors = {x: _unexplained(options[x][0]) if len(options) > 1 else 0.0 for x in options}
    ranked = sorted(errors, key=errors.__getitem__)
    if not ranked or (ranked[1:] and not 2 * errors[ranked[0]] < errors[ranked[1]]):
        raise InputError(
            f"{table.path}: looks like a frequency response, but its units are not clear; give "
            "them as in --units hz,db,deg or --units rad/s,ratio,rad or --units hz,complex"
        )
    used = dict(zip(_UNITS, (stated["frequency"] or "hz", *ranked[0]), strict=True))
    notes = []
    if any(unit and not stated[role] for role, unit in used.items()):
        notes.append(
            f"the units are taken as {', '.join(filter(None, used.values()))}; --units overrides "
            "that"
        )
    roles = ("frequency", "real", "imaginary") if used["gain"] == "complex" else _UNITS
    return Sweeps(options[ranked[0]], dict(zip(roles, names, strict=True)), notes)
