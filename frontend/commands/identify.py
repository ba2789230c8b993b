"""From logged experiments or measured frequency responses to a spec."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from ...designer.errors import InputError
from ...designer.identification.frequency_fit import Points
from ...designer.interop import response_from
from ..files.write import write_one
from ..identification import spec_text
from ..identification.result import Identified, from_log, from_responses
from ..logs import bode_table, column_roles, events, experiment
from ..logs.column_roles import ColumnKey
from ..logs.log_table import LogTable
from ..logs.table_reader import read_table
from ..spec.load import Spec, in_file

CAVEAT = "These are estimates from one log. What build proves holds only if the plant matches them."
_MOST_PLANTS = 16


@dataclass(frozen=True)
class Identification:
    """What `identify` returns.

    Args:
        spec: can go straight to `build`.
        text: the same spec as a commented TOML file.
        fit: 100·(1 − ‖y − ŷ‖/‖y − mean y‖) over all rows, with ŷ simulated from u alone. For a
            frequency response, 100·(1 − the rms of the relative error).
        gain: the static gain; for an integrating plant, the slope of y per unit of u.
        summary: what `identify --json` prints.
    """

    spec: Spec
    text: str
    fit: float
    gain: float
    summary: dict[str, Any]


def identify(
    log: Any,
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
    setpoint: ColumnKey = None,
    feedforward: Sequence[str | int] = (),
    input_before: float | None = None,
    bode: str | None = None,
    units: str | None = None,
) -> Identification:
    """Fit a plant to a log or a frequency response, and return a spec with the quality of the fit.

    Args:
        log: a file, or python-control's `FrequencyResponseData`. Of a list of them, the later
            ones become [[uncertainty.plants]], unless each file holds one channel of a log.
        spec: where to write the spec; by default nowhere.
        input: the actuator's column, by name or by number from 1; by default guessed.
        output: the sensor's column, likewise.
        time: the column of time, likewise.
        sample_time: seconds per row, in place of a column of time. For a frequency response,
            the controller's sample time.
        time_unit: "ns", "us", "ms", "s", "min", "h" or "d"; overrides the header's unit.
        decimal: "comma" or "point", if numbers such as 1,234 are ambiguous.
        sheet: the sheet to read, if a workbook has several with data.
        plot: a .png, .svg or .pdf file in which to draw the log and the model.
        force: replace `spec` even if it was edited, or not written by `identify`.
        progress: called with the fraction that is done.
        setpoint: the column of the setpoint, for a log taken under feedback; by default guessed.
        feedforward: columns of measured disturbances, which become [[feedforward]].
        input_before: the input before the first row, if the log starts after a step.
        bode: the three columns of a frequency response, such as "1,2,3"; by default guessed.
        units: theirs, such as "hz,db,deg", "rad/s,ratio,rad" or "hz,complex".
    """
    sources = list(log) if isinstance(log, list | tuple) else [log]
    paths = [Path(x) for x in sources if isinstance(x, str | PathLike)]
    if not 0 < len(sources) <= _MOST_PLANTS or 0 < len(paths) < len(sources):
        raise InputError(f"give 1 to {_MOST_PLANTS} files, or as many frequency responses", "log")
    _check_destinations(paths, spec, plot, force)
    experiment.check_options(sample_time, time, time_unit, input_before)
    tables = [read_table(path, sheet, decimal) for path in paths]
    columns = [None if time else bode_table.bode_columns(table, bode) for table in tables]
    if any(columns) and (input or output or setpoint or feedforward or input_before is not None):
        raise InputError(
            f"{paths[0]}: holds a frequency response, which has no input and output columns; leave "
            "those options out. If it is a log in time, name that column with --time"
        )
    if not paths:
        found = _from_objects(sources, sample_time)
    elif any(columns):
        found = _from_sweeps(tables, columns, units, sample_time)
    elif units:
        raise InputError("is for a frequency response; name its columns with --bode", "--units")
    else:
        if tables[1:] and all(len(column_roles.signal_columns(x)) == 1 for x in tables):
            tables = [events.merged(tables)]
        further = [feedforward] if isinstance(feedforward, str | int) else feedforward
        read = partial(
            experiment.read_experiment,
            input=input,
            output=output,
            time=time,
            setpoint=setpoint,
            feedforward=further,
            input_before=input_before,
            sample_time=sample_time,
            time_unit=time_unit,
        )
        found = _from_logs(tables, read, progress)
    with in_file(str(paths[0]) if paths else ""):
        checked = Spec.from_dict(found.tables)
    summary = found.facts | found.tables | {"notes": found.notes, "warnings": found.warnings}
    comments = [
        f"From {found.source}, fit {summary['fit']:.1f} %.",
        f"Model: {summary['model']}.",
        CAVEAT,
        *(f"Note: {note}." for note in found.notes),
        *(f"Warning: {warning}." for warning in found.warnings),
    ]
    text = spec_text.dumps(found.tables, comments, found.remarks)
    if plot is not None:
        from ..plots.style import save_figure

        save_figure(found.figure(), Path(plot))
    if spec is not None:
        write_one(Path(spec), text)
    return Identification(checked, text, found.facts["fit"], found.facts["gain"], summary)


def _from_logs(
    tables: list[LogTable],
    read: Callable[..., experiment.ExperimentLog],
    progress: Callable[[float], None],
) -> Identified:
    """Fit each log. The first gives the spec, and each other one a further plant."""
    found = list[Identified]()

    def part(start: float, share: float) -> Callable[[float], None]:
        return lambda fraction: progress((len(found) + start + share * fraction) / len(tables))

    for table in tables:
        data = read(table, progress=part(0.0, 0.3))
        found.append(from_log(table.path, data, part(0.3, 0.7)))
    first, *others = found
    if not others:
        return first
    if len({x.facts["gain"] > 0 for x in found}) > 1:
        raise InputError("the logs differ in the sign of the gain; check their columns")
    own = [x.tables["uncertainty"] for x in found]
    ranges = {key: max(x.get(key, 0) for x in own) for key in ("gain", "delay")}
    ranges["plants"] = [x.tables["plant"] for x in others]
    ranges = {key: value for key, value in ranges.items() if value}
    warnings = [
        f"{table.path.name}: {text}"
        for table, x in zip(tables, found, strict=True)
        for text in x.warnings
    ]
    return replace(first, tables=first.tables | {"uncertainty": ranges}, warnings=warnings)


def _from_sweeps(
    tables: list[LogTable],
    columns: list[list[int] | None],
    units: str | None,
    sample_time: float | None,
) -> Identified:
    responses, notes, labels = dict[str, Points](), list[str](), dict[str, str]()
    for table, places in zip(tables, columns, strict=True):
        if places is None:
            raise InputError(f"{table.path}: is not a frequency response, as the other files are")
        sweeps = bode_table.read_sweeps(table, places, units)
        notes, labels = notes + sweeps.notes, labels or sweeps.labels
        for i, points in enumerate(sweeps.points, 1):
            name = table.path.name + f", sweep {i}" * (len(sweeps.points) > 1)
            responses[f"{name} ({len(responses) + 1})" if name in responses else name] = points
    if len(responses) > _MOST_PLANTS:
        raise InputError(f"holds {len(responses)} sweeps, and the limit is {_MOST_PLANTS}", "log")
    return from_responses(tables[0].path, responses, labels, notes, sample_time)


def _from_objects(systems: list[Any], sample_time: float | None) -> Identified:
    responses = {}
    for i, system in enumerate(systems, 1):
        omega, values, own = response_from(system)
        responses[f"response {i}"], sample_time = Points(omega, values), sample_time or own
    return from_responses(Path("plant"), responses, {}, [], sample_time)


def _check_destinations(
    logs: list[Path],
    spec: str | PathLike[str] | None,
    plot: str | PathLike[str] | None,
    force: bool,
) -> None:
    """Refuse unusable output paths before the fit starts, including the path of the log."""
    taken = {log.resolve() for log in logs}
    for path in (Path(each) for each in (spec, plot) if each is not None):
        if path.is_dir():
            raise InputError(f"{path}: is a folder; give a file's name")
        if path.resolve() in taken:
            raise InputError(f"{path}: the log, the spec and the plot must be different files")
        taken.add(path.resolve())
    if spec is not None and not force:
        spec_text.check_replaceable(Path(spec))
    if plot is not None:
        from ..plots.style import figure_format

        figure_format(Path(plot))
