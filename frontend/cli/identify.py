"""The `identify` command."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from .common import Json, print_json, reporting
from .progress import progress


def _column(what: str) -> Any:
    return typer.Option(metavar="COLUMN", help=f"The {what}: a name, or a number from 1.")


def identify(
    log: Annotated[
        list[Path],
        typer.Argument(metavar="LOG...", help="Logs or frequency responses: text, .xlsx or .mat."),
    ],
    spec: Annotated[
        Path | None, typer.Option("--spec", "-o", metavar="SPEC", help="The spec file to write.")
    ] = None,
    input: Annotated[str | None, _column("actuator's column")] = None,
    output: Annotated[str | None, _column("sensor's column")] = None,
    time: Annotated[str | None, _column("column of time")] = None,
    setpoint: Annotated[str | None, _column("setpoint's column, if the loop was closed")] = None,
    feedforward: Annotated[list[str] | None, _column("column of a measured disturbance")] = None,
    input_before: Annotated[
        float | None, typer.Option(metavar="VALUE", help="The input before the first row.")
    ] = None,
    bode: Annotated[
        str | None, typer.Option(metavar="COLUMNS", help="Frequency, gain and phase, as in 1,2,3.")
    ] = None,
    units: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="Theirs: hz,db,deg or rad/s,ratio,rad or hz,complex."),
    ] = None,
    sample_time: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", help="For a log with no column of time, or a frequency response."
        ),
    ] = None,
    time_unit: Annotated[
        str | None, typer.Option(metavar="UNIT", help="Unit of time: ns, us, ms, s, min, h or d.")
    ] = None,
    decimal: Annotated[
        str | None, typer.Option(metavar="MARK", help="comma or point, if 1,234 is ambiguous.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The sheet to read.")] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw log and model: .png, .svg or .pdf.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace SPEC even if edited.")] = False,
    as_json: Json = False,
) -> None:
    """Fit a plant to a logged experiment or a frequency response, and write a spec for it."""
    with reporting(as_json):
        from ..commands import identify as identify_command

        with progress("identifying") as report:
            found = identify_command.identify(
                log,
                spec,
                input=input,
                output=output,
                time=time,
                sample_time=sample_time,
                time_unit=time_unit,
                decimal=decimal,
                sheet=sheet,
                plot=plot,
                force=force,
                progress=report,
                setpoint=setpoint,
                feedforward=feedforward or (),
                input_before=input_before,
                bode=bode,
                units=units,
            )
        if as_json:
            print_json(found.summary)
        else:
            _show(found.summary, [path for path in (spec, plot) if path], spec is not None)


def _show(found: dict[str, Any], written: list[Path], saved: bool) -> None:
    from rich.table import Table
    from rich.text import Text

    from ..commands.identify import CAVEAT
    from .terminal import emit

    signals, ranges, timed = found["signals"], found["uncertainty"], found["period"] is not None
    gain = f"{found['gain']:.4g}{' per second' * found['integrating']}"
    late = f" ± {ranges['delay']:g}" if "delay" in ranges else ""
    rows = [
        ("columns", ", ".join(f"{role} = {name}" for role, name in found["columns"].items())),
        (
            "log",
            f"{found['rows']} "
            + (f"rows, {found['period']:.4g} s apart" if timed else "frequencies"),
        ),
        ("model", found["model"]),
        ("gain", f"{gain} ± {100 * ranges['gain']:.0f} %"),
        ("dead time", f"{found['plant']['delay']:g}{late} s"),
        (
            "fit",
            f"{found['fit']:.1f} %"
            + (f"; {found['validated_fit']:.1f} % in cross-validation" if timed else ""),
        ),
        *(
            [("residual", f"disturbance = {signals['disturbance']}, noise = {signals['noise']}")]
            if timed
            else []
        ),
        *(
            [("plants", f"{len(ranges['plants'])} more in [uncertainty]")]
            if "plants" in ranges
            else []
        ),
        *(("note", note) for note in found["notes"]),
        *(("warning", warning) for warning in found["warnings"]),
        *(("wrote", str(path)) for path in written),
        *([] if saved else [("next", "add -o SPEC to write the spec")]),
    ]
    table = Table.grid(padding=(0, 2))
    table.add_column(style="dim", no_wrap=True)
    table.add_column(overflow="fold")
    for label, text in rows:
        table.add_row(Text(label, "yellow" if label == "warning" else ""), Text(text))
    emit(Text(found["name"], "bold"), table)
    emit(Text(CAVEAT))
