"""The tables of the spec that `identify` makes, from a log in time or from frequency responses."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...codegen.emit.options import check_name
from ...designer.errors import InputError
from ...designer.identification.frequency_fit import Points, ResponseModel
from ...designer.identification.model_selection import GAIN_RANGES, IdentifiedModel
from ...designer.identification.output_error import Dynamics, Vector
from ..files.text import printable
from ..logs.column_roles import unit_of
from ..logs.experiment import ExperimentLog

Tables = dict[str, Any]
_MOST_POINTS = 1_000  # of each measured response


def _significant(value: float, digits: int = 5) -> float:
    return float(f"{value:.{digits}g}")


def _round_up(value: float) -> float:
    """Round up to two significant digits, so that an upper bound remains one."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1) if value > 0 else 1
    return _significant(math.ceil(value / unit) * unit)


def _to_scale(value: float, span: float) -> float:
    """Round `value` at the fifth significant digit of `span`."""
    return round(float(value), 4 - math.floor(math.log10(span))) + 0.0


def _identifier(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return "_".join(re.findall(r"[a-z0-9]+", letters.lower()))


def _name(path: Path) -> str:
    name = _identifier(path.stem)[:40]
    try:
        return check_name(name)
    except InputError:
        return f"plant_{name}".rstrip("_")


def _one_two_five(seconds: float) -> float:
    """The longest time of 1, 2 or 5 times a power of ten that is not above `seconds`."""
    decade = 10.0 ** math.floor(math.log10(seconds))
    return _significant(max((m for m in (2, 5) if m * decade <= seconds), default=1) * decade)


def _ringing(form: Dynamics) -> float:
    return float(min((1 / abs(p) for p in form.poles if p.imag), default=math.inf))


def _sample_time(model: IdentifiedModel, log: ExperimentLog) -> float:
    """The log's period, rounded; or a longer one if the log is heavily oversampled."""
    form = model.dynamics
    response = form.slowest + form.delay + form.integrators * log.time[-1] / 20
    enough = min(max(response / 100, form.delay / 25, model.delay_range), _ringing(form) / 4)
    if enough > 3 * log.period:
        return _one_two_five(enough)
    jitter = float(np.std(np.diff(log.time))) / log.period
    near = (_significant(log.period, digits) for digits in range(1, 10))
    return next(h for h in near if abs(h / log.period - 1) <= min(0.02, jitter + 1e-6))


def plant_table(num: Vector, form: Dynamics, least_delay: float) -> Tables:
    digits = 5 if form.order <= 3 else 9
    return {
        "variable": "s",
        "num": [_significant(value, digits) for value in num],
        "den": [_significant(value, digits) for value in form.den],
        "delay": _significant(form.delay, 4) if form.delay > least_delay else 0.0,
    }


def _polynomial(p: Vector) -> str:
    return " + ".join(
        f"{x:.9g}" + ("", "*s", f"*s^{i}")[min(i, 2)] for i, x in enumerate(p[::-1]) if x
    ).replace("+ -", "- ")


def _feedforward(log: ExperimentLog, model: IdentifiedModel) -> Iterator[Tables]:
    roles, taken = [role for role in log.others if role.startswith("feedforward")], set[str]()
    for i, (role, num) in enumerate(zip(roles, model.feeds, strict=True)):
        x, name = log.others[role], _identifier(re.sub(r"[(\[].*", "", log.labels[role]))[:20]
        name = name if name[:1].isalpha() and name not in {*taken, "r", "y", "u"} else f"x{i + 1}"
        den = _polynomial(model.dynamics.feed(i).den)
        taken.add(name)
        yield {
            "name": name,
            "tf": f"({_polynomial(num) or 0})/({den})",
            "range": [_to_scale(end, np.ptp(x)) for end in (x.min(), x.max())],
            "rest": _to_scale(x[0], np.ptp(x)),
        }


def _largest_move(log: ExperimentLog, model: IdentifiedModel, signals: Tables) -> Iterator[Tables]:
    """Go to where the log's largest rise or fall began and repeat it, as far as u can hold y."""
    form, y, rest = model.dynamics, model.predicted, signals["y_rest"]
    ends = np.array([y[i] for i in sorted([np.argmin(y), np.argmax(y)])])
    rooms = np.array(signals["u_range"]) - model.u_rest
    if not rooms[0] < 0 < rooms[1]:
        return
    reach = 0.85 * model.gain * rooms
    wait = 4 * (form.slowest + form.delay)
    if form.integrators:
        wait += 2 * np.ptp(y) / np.abs(reach).min()
    else:
        ends = ends.clip(rest + reach.min(), rest + reach.max())
    if abs(ends[1] - ends[0]) > signals["step"] and wait < 5_000 * _sample_time(model, log):
        first, second = (_to_scale(x, 10 * np.ptp(y)) for x in ends)
        wait = _significant(max(wait, 20 * _sample_time(model, log)), 2)
        yield {"name": "largest move", "setpoint": [[0.0, first], [wait, second]]}


def of_log(path: Path, log: ExperimentLog, model: IdentifiedModel) -> Tables:
    """The spec, as `Spec.from_dict` takes it."""
    form, y, h = model.dynamics, log.y[np.isfinite(log.y)], _sample_time(model, log)
    u = np.append(log.u, log.u[0] if log.before is None else log.before)
    u_span, y_span = float(np.ptp(u)), float(np.ptp(y))
    u_low, u_high = min(u.min(), model.u_rest), max(u.max(), model.u_rest)
    y_rest = (y.min() + y.max()) / 2 if form.integrators else model.y_rest
    y_low, y_high = min(y.min(), y_rest) - y_span / 4, max(y.max(), y_rest) + y_span / 4
    reach = y_span if form.integrators else min(y_span, abs(model.gain) * u_span)
    disturbance = _round_up(max(model.disturbance, u_span / 1000))
    signals: Tables = {
        "y_range": [_to_scale(y_low, y_span / 0.01), _to_scale(y_high, y_span / 0.01)],
        "u_range": [_to_scale(u_low, u_span), _to_scale(u_high, u_span)],
        "y_rest": _to_scale(y_rest, y_span),
        "u_rest": _to_scale(model.u_rest, u_span),
        "step": _significant(reach / 20, 1),
        "disturbance": disturbance,
        "disturbance_rate": _round_up(max(model.disturbance_rate, 4 * disturbance / log.time[-1])),
        "noise": _round_up(model.noise),
    }
    for key, role in (("y_unit", "output"), ("u_unit", "input")):
        if 0 < len(unit := printable(unit_of(log.labels[role]))) <= 16:
            signals[key] = unit
    plant = plant_table(model.num, form, log.period / 100)
    uncertainty: Tables = {"gain": _round_up(model.gain_range)}
    if model.delay_range > h / 4:
        uncertainty["delay"] = _round_up(model.delay_range)
    tables = {
        "name": _name(path),
        "sample_time": h,
        "plant": plant,
        "uncertainty": uncertainty,
        "signals": signals,
        "feedforward": list(_feedforward(log, model)),
        "scenarios": list(_largest_move(log, model, signals)),
    }
    return {key: table for key, table in tables.items() if table}


def _measured(name: str, points: Points) -> Tables:
    points = points.part(points.clear).at_most(_MOST_POINTS)
    return {
        "name": printable(name)[-80:],
        "hz": [_significant(x, 6) for x in points.omega / (2 * np.pi)],
        "db": (20 * np.log10(np.abs(points.values))).round(3).tolist(),
        "degrees": np.degrees(np.unwrap(np.angle(points.values))).round(2).tolist(),
    }


def of_responses(
    path: Path,
    responses: dict[str, Points],
    models: Sequence[ResponseModel],
    misfit: float,
    sample_time: float | None,
) -> Tables:
    """The spec for frequency responses. The first is [plant], whose gain sizes the signals."""
    top = min(x.omega[x.clear][-1] for x in responses.values())
    first, form = next(iter(responses.values())), models[0].dynamics
    enough = min(
        max(form.slowest / 20, form.delay / 25), *(_ringing(x.dynamics) / 4 for x in models)
    )
    # Half the sample rate stays near the band, since nothing is known above it.
    h = sample_time or _one_two_five(max(1.5 * np.pi / top, enough))
    plant, *others = (plant_table(x.num, x.dynamics, h / 1000) for x in models)
    slow = np.array([max(first.omega[0], 0.005 / h)])
    reach = abs(models[0].response(slow)[0] if form.integrators else models[0].gain)
    return {
        "name": _name(path),
        "sample_time": h,
        "plant": plant,
        "uncertainty": {"gain": _round_up(float(np.clip(misfit, *GAIN_RANGES)))}
        | ({"plants": others} if others else {}),
        "signals": {
            "y_range": [-_round_up(reach), _round_up(reach)],
            "u_range": [-1.0, 1.0],
            "step": _significant(reach / 100, 1),
        },
        "measured": [_measured(name, points) for name, points in responses.items()],
    }
