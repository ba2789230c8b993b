"""What `identify` has found in a log or in frequency responses, as a spec's tables and in words."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...designer.errors import InputError
from ...designer.identification.frequency_fit import Points, ResponseModel, fit_response, misfit
from ...designer.identification.model_selection import POOR_FIT, IdentifiedModel, identify_model
from ...designer.identification.output_error import Dynamics, Vector
from ...designer.workers import each
from ..logs.experiment import ExperimentLog
from ..spec.load import in_file
from .spec_text import LOG_REMARKS, RESPONSE_REMARKS
from .tables import Tables, of_log, of_responses

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STARTS = {
    "steady": "in steady state",
    "off": "in steady state with the input at {:g}",
    "moving": "during a transient",
}
_POOR_RESPONSE = 0.4  # a relative error


@dataclass(frozen=True)
class Identified:
    source: str  # the data, in words
    facts: dict[str, Any]  # the fields of `identify --json` that are not a spec's
    tables: Tables
    remarks: Mapping[str, str]  # on the keys of the tables
    notes: list[str]
    warnings: list[str]
    figure: Callable[[], Figure]


def _describe(num: Vector, form: Dynamics) -> str:
    parts = [[], ["an integrator"], ["two integrators"]][form.integrators]
    if lags := sorted((-1 / p.real for p in form.poles if not p.imag), reverse=True):
        listed = " and ".join(f"{lag:.4g} s" for lag in lags)
        parts.append(f"time constant{'s' * (len(lags) > 1)} {listed}")
    parts += [
        f"a resonance at {1 / (2 * np.pi * tau):.4g} Hz with damping {zeta:.2g}"
        for tau, zeta in sorted(form.pairs, reverse=True)
        if zeta < 1
    ]
    if zeros := len(num) - 1:
        unstable = int((np.roots(num).real > 0).sum())
        parts.append({1: "one zero", 2: "two zeros"}.get(zeros, f"{zeros} zeros"))
        parts[-1] += f" ({unstable} in the right half-plane)" * bool(unstable)
    return ", ".join(parts)


def _facts(num: Vector, form: Dynamics, fit: float) -> dict[str, Any]:
    facts = {"fit": fit, "gain": float(num[-1]), "order": form.order}
    return facts | {"integrating": bool(form.integrators), "model": _describe(num, form)}


def _log_remarks(
    data: ExperimentLog, model: IdentifiedModel, tables: Tables
) -> tuple[list[str], list[str]]:
    """The notes and the warnings on a model that was fitted to a log."""
    notes, warnings, form = list(data.notes), [*data.warnings, *model.warnings], model.dynamics
    if tables["sample_time"] > 1.1 * data.period:
        notes.append(
            f"the log's period of {data.period:.4g} s is shorter than this plant needs, so "
            f"sample_time is {tables['sample_time']:g} s"
        )
    if model.loop and model.loop.instrument:
        notes.append(
            f"the log was taken under feedback; {data.labels['setpoint']} is the instrument"
        )
    elif model.loop:
        warnings.append(
            "the log was taken under feedback, and has no moving setpoint to use as the "
            "instrument, so a disturbance can bias the model. Step the setpoint, and name its "
            "column with --setpoint"
        )
    if form.start == "off" and data.before is None:
        notes.append("the input is taken as 0 before the log; --input-before overrides that")
    if form.start == "off" and not np.ptp(data.u):
        warnings.append(
            "the step is taken to come at the first row. If it came earlier, the dead time is "
            "longer and the gain higher; log some rows from before it"
        )
    signals = tables["signals"]
    if signals["disturbance"] >= min(abs(end - signals["u_rest"]) for end in signals["u_range"]):
        warnings.append(
            "u_range leaves no room for the disturbance; widen it to the actuator's real limits"
        )
    return notes, warnings


def from_log(path: Path, data: ExperimentLog, progress: Callable[[float], None]) -> Identified:
    (grid, u, y), route = data.on_grid(), f"{data.labels['input']} → {data.labels['output']}"
    further = {role: data.held_on_grid(x) for role, x in data.others.items()}
    setpoint = further.pop("setpoint", None)
    feeds = list(further.values())
    if still := [data.labels[role] for role, x in further.items() if not np.ptp(x)]:
        raise InputError(
            f"{path}: --feedforward: {still[0]} never moves, so the log cannot show what it does"
        )
    try:
        model = identify_model(
            u, y, data.period, progress, before=data.before, setpoint=setpoint, further=feeds
        )
    except InputError as error:
        raise InputError(f"{path}: {route}: {error}") from None
    predicted = np.interp(data.time, grid, model.predicted)
    left = np.nansum((data.y - predicted) ** 2) / np.nansum((data.y - np.nanmean(data.y)) ** 2)
    fit, tables = float(100 * (1 - np.sqrt(left))), of_log(path, data, model)
    facts = _facts(model.num, model.dynamics, fit)
    facts["model"] += f"; the log starts {_STARTS[model.dynamics.start].format(data.before or 0)}"
    facts |= {"validated_fit": model.validated_fit, "closed_loop": model.loop is not None}
    facts |= {"columns": data.labels, "rows": len(data.time), "period": data.period}

    def figure() -> Figure:
        from ..plots.fit_figures import log_figure

        return log_figure(data, predicted, fit)

    source = f"{path.name}: {route}, {len(data.time)} rows"
    return Identified(
        source, facts, tables, LOG_REMARKS, *_log_remarks(data, model, tables), figure
    )


def _fitted(name: str, points: Points) -> ResponseModel:
    with in_file(name):
        return fit_response(points)


def _response_warnings(
    points: Points, model: ResponseModel, typical: float, worst: float
) -> Iterator[str]:
    if 100 * (1 - typical) < POOR_FIT or worst > _POOR_RESPONSE:
        yield (
            f"poor fit: the model is off by up to {100 * worst:.0f} %. Look at the plot, and check "
            "the units and that a lag is a negative phase; an unstable plant cannot be fitted"
        )
    if model.dynamics.slowest * points.omega[points.clear][0] > 1.5:
        yield "the sweep starts above the slowest pole, so the static gain is a guess; start lower"


def from_responses(
    path: Path,
    responses: dict[str, Points],
    labels: dict[str, str],
    notes: list[str],
    sample_time: float | None,
) -> Identified:
    """Fit each response; the first is the nominal plant. `path` names the spec."""
    models = list(each(_fitted, responses.items()))
    errors, warnings = list(map(misfit, models, responses.values())), list[str]()
    tables = of_responses(path, responses, models, max(x for _, x in errors), sample_time)
    notes, h = list(dict.fromkeys(notes)), tables["sample_time"]
    for (name, points), model, error in zip(responses.items(), models, errors, strict=True):
        which, top = f"{name}: " * (len(models) > 1), points.omega[points.clear][-1]
        warnings += [which + text for text in _response_warnings(points, model, *error)]
        if noisy := int((~points.clear).sum()):
            notes.append(f"{which}{noisy} points are mostly noise, and were left out")
        if top * h < 1:
            warnings.append(
                f"{which}the sweep ends at {top / (2 * np.pi):.3g} Hz, far below half the sample "
                "rate; keep the loop slower than that with limits.noise_gain, or sweep higher"
            )
    if len({np.sign(model.gain) for model in models}) > 1:
        raise InputError("the responses differ in sign, so no one controller can serve them all")
    notes.append(
        f"a frequency response does not show {'' if sample_time else 'sample_time or '}[signals]; "
        "replace the placeholders"
    )
    rows = len(next(iter(responses.values())).omega)
    facts = _facts(models[0].num, models[0].dynamics, 100 * (1 - errors[0][0]))
    facts |= {"validated_fit": None, "closed_loop": False}
    facts |= {"columns": labels, "rows": rows, "period": None}

    def figure() -> Figure:
        from ..plots.fit_figures import response_figure

        return response_figure(responses, models)

    source = f"{', '.join(responses)}: a frequency response, {rows} points"
    return Identified(source, facts, tables, RESPONSE_REMARKS, notes, warnings, figure)
