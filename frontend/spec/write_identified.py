"""The commented spec that `identify` writes for a model."""

from __future__ import annotations

import hashlib
import json
import math
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ...codegen.emit.options import check_name
from ...designer.errors import InputError
from ...designer.identification.model_selection import IdentifiedModel
from ..files.read import read_text
from ..logs.column_roles import unit_of
from ..logs.experiment import ExperimentLog

_CHECKSUM_LINE = "# Written by superstable identify; checksum "


def _significant(value: float, digits: int = 5) -> float:
    return float(f"{value:.{digits}g}")


def _round_up(value: float) -> float:
    """Round up to two significant digits, so that an upper bound remains one."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1) if value > 0 else 1
    return _significant(math.ceil(value / unit) * unit)


def _to_scale(value: float, span: float) -> float:
    """Round `value` at the fifth significant digit of `span`."""
    return round(float(value), 4 - math.floor(math.log10(span))) + 0.0


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _name(path: Path) -> str:
    letters = unicodedata.normalize("NFKD", path.stem).encode("ascii", "ignore").decode()
    name = "_".join(re.findall(r"[a-z0-9]+", letters.lower()))[:40]
    try:
        return check_name(name)
    except InputError:
        return f"plant_{name}".rstrip("_")


def _sample_time(model: IdentifiedModel, log: ExperimentLog) -> float:
    """The log's period, rounded; or a longer one if the log is heavily oversampled."""
    form = model.dynamics
    response = form.slowest + form.delay + form.integrators * log.time[-1] / 20
    ringing = min((1 / abs(p) for p in form.poles if p.imag), default=math.inf)
    enough = min(max(response / 100, form.delay / 25), ringing / 4)
    if enough > 3 * log.period:
        decade = 10.0 ** math.floor(math.log10(enough))
        return _significant(max((m for m in (2, 5) if m * decade <= enough), default=1) * decade)
    jitter = float(np.std(np.diff(log.time))) / log.period
    near = (_significant(log.period, digits) for digits in range(1, 10))
    return next(h for h in near if abs(h / log.period - 1) <= min(0.02, jitter + 1e-6))


def tables(path: Path, log: ExperimentLog, model: IdentifiedModel, fit: float) -> dict[str, Any]:
    """The spec, as `Spec.from_dict` takes it."""
    form, y = model.dynamics, log.y[np.isfinite(log.y)]
    u_span, y_span = float(np.ptp(log.u)), float(np.ptp(y))
    u_low, u_high = min(log.u.min(), model.u_rest), max(log.u.max(), model.u_rest)
    y_rest = (y.min() + y.max()) / 2 if form.integrators else model.y_rest
    y_low, y_high = min(y.min(), y_rest) - y_span / 4, max(y.max(), y_rest) + y_span / 4
    reach = y_span if form.integrators else min(y_span, abs(model.gain) * u_span)
    # The noise bound must also cover peaks that resampling smoothed away.
    grid, _, even = log.on_grid()
    rows = np.nanmax(abs(log.y - np.interp(log.time, grid, model.predicted)))
    noise = model.noise + max(0, rows - np.nanmax(abs(even - model.predicted)))
    signals: dict[str, Any] = {
        "y_range": [_to_scale(y_low, y_span / 0.01), _to_scale(y_high, y_span / 0.01)],
        "u_range": [_to_scale(u_low, u_span), _to_scale(u_high, u_span)],
        "y_rest": _to_scale(y_rest, y_span),
        "u_rest": _to_scale(model.u_rest, u_span),
        "step": _significant(reach / 20, 1),
        "disturbance": _round_up(max(model.disturbance, u_span / 1000)),
        "noise": _round_up(max(noise, y_span / 10_000)),
    }
    for key, role in (("y_unit", "output"), ("u_unit", "input")):
        if 0 < len(unit := _printable(unit_of(log.labels[role]))) <= 16:
            signals[key] = unit
    return {
        "name": _name(path),
        "sample_time": _sample_time(model, log),
        "plant": {
            "variable": "s",
            "num": [_significant(value) for value in model.num],
            "den": [_significant(value) for value in form.den],
            "delay": _significant(form.delay, 4) if form.delay > log.period / 100 else 0.0,
        },
        "uncertainty": {"gain": _round_up(min(0.5, max(0.05, model.gain_spread, 1 - fit / 100)))},
        "signals": signals,
    }


_COMMENTS = {
    "sample_time": "seconds",
    "delay": "dead time in seconds",
    "gain": "the larger of the fit error and the gain's spread in cross-validation",
    "y_range": "what the log covers, and a quarter more on each side",
    "u_range": "what the log covers; put the actuator's real limits here",
    "u_rest": "holds y at y_rest",
    "step": "the largest setpoint step to prove; a twentieth of what the log covers",
    "disturbance": "in units of u; with the noise, it covers the residual of the fit",
    "noise": "in units of y",
}


def dumps(spec: dict[str, Any], comments: Iterable[str]) -> str:
    def entries(table: dict[str, Any]) -> list[str]:
        return [
            f"{key} = {json.dumps(value, ensure_ascii=False)}"
            + (f"  # {_COMMENTS[key]}" if key in _COMMENTS else "")
            for key, value in table.items()
            if not isinstance(value, dict)
        ]

    lines = [*(f"# {_printable(comment)}" for comment in comments), "", *entries(spec)]
    for name, table in spec.items():
        if isinstance(table, dict):
            lines += ["", f"[{name}]", *entries(table)]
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
