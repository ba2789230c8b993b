"""From a logged experiment to a spec."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ...designer.errors import InputError
from ...designer.identification.model_selection import IdentifiedModel, identify_model
from ...designer.plants.plant import MAX_DELAY_SAMPLES
from ..files.write import write_one
from ..logs.column_roles import ColumnKey
from ..logs.experiment import ExperimentLog, read_experiment
from ..logs.numbers_and_times import Vector
from ..spec import write_identified
from ..spec.load import Spec

POOR_FIT = 70.0
CAVEAT = "These are estimates from one log. What build proves holds only if the plant matches them."

_STARTS = {
    "steady": "in steady state",
    "off": "in steady state with the input at zero",
    "moving": "during a transient",
}


@dataclass(frozen=True)
class Identification:
    """What `identify` returns.

    Args:
        spec: can go straight to `build`.
        text: the same spec as a commented TOML file.
        fit: 100·(1 − ‖y − ŷ‖/‖y − mean y‖) over all rows, with ŷ simulated from u alone.
        gain: the static gain; for an integrating plant, the slope of y per unit of u.
        summary: what `identify --json` prints.
    """

    spec: Spec
    text: str
    fit: float
    gain: float
    summary: dict[str, Any]


def identify(
    log: str | PathLike[str],
    spec: str | PathLike[str] | None = None,
    *,
    input: ColumnKey = None,
    output: ColumnKey = None,
    time: ColumnKey = None,
    sample_time: float | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    plot: str | PathLike[str] | None = None,
    force: bool = False,
    progress: Callable[[float], None] = lambda fraction: None,
) -> Identification:
    """Fit a plant to a logged experiment, and return a spec for it with the quality of the fit.

    Args:
        log: a text table or an .xlsx file.
        spec: where to write the spec; by default nowhere.
        input: the actuator's column, by name or by number from 1; by default guessed.
        output: the sensor's column, likewise.
        time: the column of time, likewise.
        sample_time: seconds per row, in place of a column of time.
        time_unit: "ns", "us", "ms", "s", "min", "h" or "d"; overrides the header's unit.
        decimal: "comma" or "point", if numbers such as 1,234 are ambiguous.
        sheet: the sheet to read, if a workbook has several with data.
        plot: a .png, .svg or .pdf file in which to draw the log and the model.
        force: replace `spec` even if it was edited, or not written by `identify`.
        progress: called with the fraction that is done.
    """
    path = Path(log)
    _check_destinations(path, spec, plot, force)
    data = read_experiment(
        path,
        input=input,
        output=output,
        time=time,
        sample_time=sample_time,
        time_unit=time_unit,
        decimal=decimal,
        sheet=sheet,
        progress=lambda fraction: progress(0.3 * fraction),
    )
    grid, u, y = data.on_grid()
    route = f"{data.labels['input']} → {data.labels['output']}"
    try:
        model = identify_model(u, y, data.period, lambda fraction: progress(0.3 + 0.7 * fraction))
        predicted = np.interp(data.time, grid, model.predicted)
        misfit = np.nansum((data.y - predicted) ** 2) / np.nansum(
            (data.y - np.nanmean(data.y)) ** 2
        )
        fit = float(100 * (1 - np.sqrt(misfit)))
        tables = write_identified.tables(path, data, model, fit)
        checked = Spec.from_dict(tables)
    except InputError as error:
        raise InputError(f"{path}: {route}: {error}") from None
    notes = list(data.notes)
    if tables["sample_time"] > 1.1 * data.period:
        notes.append(
            f"the log's period of {data.period:.4g} s is shorter than this plant needs, so "
            f"sample_time is {tables['sample_time']:g} s"
        )
    summary = {
        "fit": fit,
        "validated_fit": model.validated_fit,
        "gain": model.gain,
        "order": model.dynamics.order,
        "integrating": bool(model.dynamics.integrators),
        "model": _describe(model),
        "columns": data.labels,
        "rows": len(data.time),
        "period": data.period,
        **tables,
        "notes": notes,
        "warnings": [*data.warnings, *_fit_warnings(data, model, fit, checked)],
    }
    comments = [
        f"From {path.name}: {route}, {len(data.time)} rows, fit {fit:.1f} %.",
        f"Model: {summary['model']}.",
        CAVEAT,
        *(f"Note: {note}." for note in notes),
        *(f"Warning: {warning}." for warning in summary["warnings"]),
    ]
    text = write_identified.dumps(tables, comments)
    if plot is not None:
        _plot(data, predicted, fit, Path(plot))
    if spec is not None:
        write_one(Path(spec), text)
    return Identification(checked, text, fit, model.gain, summary)


def _check_destinations(
    log: Path, spec: str | PathLike[str] | None, plot: str | PathLike[str] | None, force: bool
) -> None:
    """Refuse unusable output paths before the fit starts, including the path of the log."""
    taken = {log.resolve()}
    for path in (Path(each) for each in (spec, plot) if each is not None):
        if path.is_dir():
            raise InputError(f"{path}: is a folder; give a file's name")
        if path.resolve() in taken:
            raise InputError(f"{path}: the log, the spec and the plot must be different files")
        taken.add(path.resolve())
    if spec is not None and not force:
        write_identified.check_replaceable(Path(spec))
    if plot is not None:
        from ..plots.style import figure_format

        figure_format(Path(plot))


def _describe(model: IdentifiedModel) -> str:
    form = model.dynamics
    parts = ["an integrator"] * form.integrators
    if lags := sorted((-1 / p.real for p in form.poles if not p.imag), reverse=True):
        listed = " and ".join(f"{lag:.4g} s" for lag in lags)
        parts.append(f"time constant{'s' * (len(lags) > 1)} {listed}")
    parts += [
        f"a resonance at {1 / (2 * np.pi * tau):.4g} Hz with damping {zeta:.2g}"
        for tau, zeta in form.pairs
        if zeta < 1
    ]
    parts += [[], ["one zero"], ["two zeros"]][form.zeros]
    return f"{', '.join(parts)}; the log starts {_STARTS[form.start]}"


def _fit_warnings(
    data: ExperimentLog, model: IdentifiedModel, fit: float, spec: Spec
) -> Iterator[str]:
    if fit < POOR_FIT:
        yield (
            f"poor fit: {fit:.0f} % is below {POOR_FIT:.0f} %. Check the columns and look at the "
            "plot; the plant may be nonlinear or disturbed, or the input's moves too small"
        )
    elif model.gain_spread > 0.5:
        yield "parts of the log disagree on the gain by more than the 50 % in [uncertainty]"
    if model.dynamics.slowest > data.time[-1] / 2:
        yield "the log ends long before y settles, so the static gain is a guess; log for longer"
    if model.dynamics.delay > 0.95 * data.period * min(len(data.time) // 2, MAX_DELAY_SAMPLES):
        yield "the dead time is at the limit of the search: half the log, or 20,000 rows"
    signals = spec.problem.signals
    if signals and signals.disturbance >= signals.headroom:
        yield "u_range leaves no room for the disturbance; widen it to the actuator's real limits"


def _plot(data: ExperimentLog, predicted: Vector, fit: float, path: Path) -> None:
    from ..plots.style import BLUE, GREY, ORANGE, new_figure, save_figure

    def thinned(values: Vector) -> tuple[Vector, Vector]:
        """Time and values, reduced to the minimum and maximum of each block of rows."""
        if len(values) <= 10_000:
            return data.time, values
        firsts = np.arange(0, len(values), len(values) // 2_500)
        extremes = [np.fmin.reduceat(values, firsts), np.fmax.reduceat(values, firsts)]
        return np.repeat(data.time[firsts], 2), np.ravel(extremes, "F")

    figure, (top, middle, bottom) = new_figure(3)
    top.plot(*thinned(data.y), color=GREY, label="log")
    top.plot(*thinned(predicted), color=ORANGE, label=f"model, fit {fit:.1f} %")
    top.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    top.set_ylabel(data.labels["output"])
    middle.plot(*thinned(data.y - predicted), color=GREY)
    middle.set_ylabel("log − model")
    bottom.plot(*thinned(data.u), color=BLUE, drawstyle="steps-post")
    bottom.set(xlabel="time (s)", ylabel=data.labels["input"])
    save_figure(figure, path)
