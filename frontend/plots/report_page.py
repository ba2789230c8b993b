"""Turn a checked result into one HTML page that needs no other file."""

from __future__ import annotations

import base64
import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...codegen.emit.environment import fill
from ...codegen.emit.interface import Interface
from ...codegen.proof.kernel.certificate import BOUNDS, Certificate
from ...codegen.proof.kernel.error_bounds import SOURCES
from ...codegen.proof.text.claims import assumed, of_following, of_recovery
from ...designer.analysis.loop import Loop
from ...designer.models.closed_loop import MatrixLoop
from ...designer.models.controller import Law
from ...designer.models.loop_model import LoopModel
from ...designer.models.scenario import is_lower
from ...designer.models.signals import Signal
from ...designer.plants.plant import Plant
from ...designer.polynomials.rationals import rounded
from ...firmware_sim.calls import rows
from ...firmware_sim.checks.result import PROVED, UNPROVED, Requirement
from ...firmware_sim.host.compiler import FirmwareError
from ..results.advice import advice
from ..results.assumptions import of_proof, of_spec
from ..results.checks import BUDGETS, analysis
from ..results.measured_check import measured_sensitivities
from ..results.requirements import NONE, Row, in_units, label, requirements
from ..results.result import Result
from ..results.warnings import design_warnings, proof_warnings
from . import figures, report_runs
from .report_runs import ShownExperiment, WorstRun
from .style import figure_bytes

_MAX_POLES = 600  # Finding them takes cubic time.
_NEGLIGIBLE = 1e-12  # of a bound
_TITLES = {
    "step": "Step response",
    "smaller step": "The largest proved step",
    "disturbance": "Disturbance response",
}


@dataclass(frozen=True)
class Panel:
    """A figure with its caption. Without `image`, the caption says why there is none."""

    title: str
    caption: str
    image: str = ""  # SVG in base64: inside <img> it can run nothing and share no ids
    alt: str = ""
    wide: str = ""  # the image for a wide screen, if it has another
    table: Sequence[tuple[Row, str]] = ()  # a scenario's metrics, each with its worst run's name
    drawn: Sequence[WorstRun] = ()


def _image(figure: Figure) -> str:
    return base64.b64encode(figure_bytes(figure, "svg")).decode()


def _panel(title: str, caption: str, figure: Figure, alt: str) -> Panel:
    return Panel(title, caption, _image(figure), alt)


def quantity(value: float, unit: str = "", digits: int = 7) -> str:
    return f"{value:.{digits}g} {unit}".rstrip()


def _bound(value: float, unit: str = "", up: bool = True) -> str:
    """Three digits, rounded to the safe side."""
    return quantity(rounded(value, 3, up), unit)


def _quantities(values: Any, signals: Sequence[Signal] = (), up: bool | None = None) -> str:
    """One figure for each signal, with its unit. With `up`, they are bounds."""
    pairs = zip_longest(np.ravel(values).tolist(), (each.unit for each in signals), fillvalue="")
    text = quantity if up is None else partial(_bound, up=up)
    return ", ".join(text(float(value), unit) for value, unit in pairs)


def _about_envelope(experiment: ShownExperiment) -> str:
    certificate = experiment.certificate
    if envelope := experiment.envelope:
        if not envelope.metrics:
            return f"No envelope is proved: {envelope.failure}."
        if certificate is None:
            return (
                "The envelope is that of the manifest's coefficients, and is not claimed of this C."
            )
        return (
            "The envelope holds through saturation and for all time, under the worst disturbance "
            "and noise."
        )
    if certificate is None:
        return "No bound is drawn, because none is proved of this C."
    bound, steady = (
        _quantities(certificate.bounds[b], experiment.model.outputs, True) for b in BOUNDS[:2]
    )
    scope = {"smaller step": "For steps up to this size, ", "disturbance": "With r at rest, "}
    claim = f"{scope.get(experiment.name, '')}|r − y| ≤ {bound}"
    if not certificate.condition:
        return (
            f"{claim} is proved at every sample. The bar on the right is the upper limit as time "
            f"grows, {steady}; it applies to no particular sample."
        )
    claim += " holds only until a signal saturates"
    if experiment.covered == len(experiment.time):
        return f"{claim}. None does in these runs, but other allowed inputs may cause it."
    start = experiment.time[experiment.covered]
    when = f"t = {start:.4g} s" if start >= 0 else "the start"
    return f"{claim}. Here one may from {when}, and nothing is claimed from then on."


def _response(experiment: ShownExperiment, result: Result) -> Panel:
    model, runs = experiment.model, experiment.runs
    up = False if experiment.name == "smaller step" else None
    cause = f"r steps by {_quantities(experiment.size, model.outputs, up)}"
    if experiment.name == "disturbance":
        names = "".join(f", {f.name}" for f in model.feedforward)
        sizes = np.ravel(experiment.size) / [1, *(f.factor for f in model.feedforward)]
        cause = f"w{names} step{'s' * (not names)} by {_quantities(sizes)}"
    title = _TITLES.get(experiment.name, "")
    if experiment.name == "scenario" and experiment.envelope:
        title = f"Scenario: {experiment.envelope.scenario.name}"
        cause = "The scenario begins at rest"
    caption = f"{cause}. {_about_envelope(experiment)}"
    if any(np.isnan(run.y).any() for run in runs):
        caption += " A line ends where y runs away."
    ranges = [
        f"{x.name} ranges from {values.min():.4g} to {quantity(values.max(), x.unit, 4)}"
        for x in (*model.outputs, *model.inputs)
        for every in [
            np.concatenate([rows(getattr(run, x.letter))[:, x.index or 0] for run in runs])
        ]
        if len(values := every[np.isfinite(every)])
    ]
    alt = f"Output and control against time after {cause}: {'; '.join(ranges)}."
    narrow, wide = (
        _image(figures.response_figure(experiment, model.limits, x)) for x in (False, True)
    )
    table = list(_metrics(experiment, result)) if experiment.envelope else []
    return Panel(title, caption, narrow, alt, wide, table, experiment.worst)


def _metrics(experiment: ShownExperiment, result: Result) -> Iterator[tuple[Row, str]]:
    """Each metric of a scenario, required or not, with the name of the run that is worst for it."""
    assert experiment.envelope
    model, scenario, search = experiment.model, experiment.envelope.scenario, experiment.search
    claim = next((x for x in result.certified[2].scenarios if x.name == scenario.name), None)
    if not (claim and search and search.metrics):
        return
    asked = {row.name: row for row in _requirements(result)}
    idle = (
        ()
        if scenario.moves(model.outputs[0].rest, model.plant.sample_time)
        else ("overshoot", "settling_time")
    )
    for name in (x for x in search.metrics.figures if x not in idle):
        (value, run), bound = search.extreme[name], claim.figures[name]
        bound = math.inf if bound is None else bound
        bound = bound if experiment.certificate and experiment.envelope.metrics else None
        free = Requirement(
            scenario.name,
            name,
            -math.inf if is_lower(name) else math.inf,
            "",
            at_least=is_lower(name),
        )
        row = Row("", name, "", in_units(model, free, value), in_units(model, free, bound))
        yield asked.get(label(free), row)._replace(name=name), run.name


def _requirements(result: Result) -> list[Row]:
    """The table of requirements, with no bound in it unless the proof is about this C."""
    found = [
        row._replace(asked=row.asked.replace("<=", "≤").replace(">=", "≥"))
        for row in requirements(result)
    ]
    if report_runs.is_the_proved_code(result):
        return found
    return [
        x._replace(status=UNPROVED if x.status == PROVED else x.status, proved=NONE) for x in found
    ]


def _responses(result: Result, files: Mapping[str, bytes]) -> list[Panel]:
    runs = next((check for check in result.checks if check.name == "runs"), None)
    if runs is None or not runs.passed:
        cause = runs.detail if runs else "the C was not run, since an earlier check failed"
        return [Panel("No responses", f"There are none to show: {cause}.")]
    try:
        experiments = report_runs.simulate(result, files)
    except FirmwareError as error:
        return [Panel("No responses", f"There are none to show: {error}.")]
    panels = [_response(experiment, result) for experiment in experiments]
    if not any(w.size for w in result.spec.model.disturbances):
        panels.append(Panel(_TITLES["disturbance"], "None: the spec has no disturbance."))
    return panels


def _sensitivity(result: Result, loops: list[tuple[str, MatrixLoop]]) -> Panel:
    title, model = "Sensitivity and noise gain", result.spec.model
    stable = [(kind, loop) for kind, loop in loops if loop.stable]
    if not stable:
        return Panel(title, "Not drawn: it means nothing for a loop not shown to be stable.")
    caption = "The linear loop with the rounded coefficients."
    if model.arrays:
        caption += " Each is the largest singular value, with the loop broken at the actuators."
    if len(stable) < len(loops):
        left = len(loops) - len(stable)
        caption += f" Left out as not shown to be stable: {left} of {len(loops)} plants."
    if not model.limits.all_bands:
        caption += " The spec sets no limit on either."
    units = model.inputs[0].unit, model.outputs[0].unit
    unit = " per ".join(units) if all(units) and not model.arrays else ""
    if measured := measured_sensitivities(result.spec, result.certified[1].controller):
        caption += " The points are from the measured response, and not from a model."
    figure = figures.sensitivity_figure(stable, model.limits, unit, measured)
    return _panel(title, caption, figure, f"{title} against frequency, with their limits.")


def _bode(result: Result) -> Iterator[Panel]:
    model, program, _ = result.certified
    controller = program.channels[0].controller
    loops = [
        (kind, Loop(x, controller)) for kind, x in report_runs.plants(model) if isinstance(x, Plant)
    ]
    if not loops:
        return
    caption = "The loop is broken at the actuator. "
    if loops[0][1].stable:
        margins = loops[0][1].margins
        gains = (
            [f"rise by a factor of {_bound(margins.gain_up, up=False)}"]
            if margins.gain_up < math.inf
            else []
        )
        gains += [f"fall to {_bound(margins.gain_down)} of its value"] if margins.gain_down else []
        caption += f"With the nominal plant, the gain may {' or '.join(gains) or 'take any value'}."
        for name, value, unit in (("phase", margins.phase, "deg"), ("delay", margins.delay, "s")):
            text = _bound(value, unit, up=False) if value < math.inf else "infinite"
            caption += f" The {name} margin is {text}."
    else:
        caption += "It is not shown to be stable, so it has no margins."
    yield _panel(
        "Open-loop Bode plot",
        caption,
        figures.bode_figure(loops),
        f"Loop gain and phase against frequency. {caption}",
    )


def _poles(nominal: MatrixLoop, designed: Law | None) -> Panel:
    title = "Poles before and after rounding"
    k = None if designed is None else MatrixLoop.of(nominal.plant, designed).k
    if (degree := max(nominal.k.degree, k.degree if k else 0)) > _MAX_POLES:
        return Panel(title, f"Not drawn: there are {degree}, and the limit is {_MAX_POLES}.")
    # Poles that are exactly at z = 0 lower the degree of k, and are put back.
    plant, controller = nominal.plant, nominal.controller
    count = max(degree, plant.A.degree + controller.R.degree, plant.B.degree + controller.T.degree)
    after = np.pad(nominal.k.poles(), (0, count - nominal.k.degree))
    before = None if k is None else np.pad(k.poles(), (0, count - k.degree))
    radius = f"The largest |z| is {np.abs(after).max(initial=0.0):.9g} after rounding"
    if before is None:
        radius += ". The manifest's designed controller cannot be read."
    else:
        radius += f" and {np.abs(before).max(initial=0.0):.9g} before."
    caption = f"The closed-loop poles with the nominal plant. {radius}"
    figure = figures.pole_figure(before, after)
    return _panel(title, caption, figure, f"Closed-loop poles and the unit circle. {radius}")


def _bounds(model: LoopModel) -> list[tuple[str, int, Signal]]:
    """Each proved bound's name, with the number of its signal and that signal."""
    groups = zip(BOUNDS, (model.outputs, model.outputs, model.inputs), strict=True)
    return [(name, i, signal) for name, signals in groups for i, signal in enumerate(signals)]


def _budgets(model: LoopModel, certificate: Certificate) -> Iterator[dict[str, Any]]:
    """For each number of a signal, a table of each source's size and percentage in each bound."""
    for number in range(max(len(model.outputs), len(model.inputs)) if certificate.budget else 0):
        columns = [each for each in _bounds(model) if each[1] == number]
        sizes = np.array(
            [[certificate.each(name, x)[i] for name, i, _ in columns] for x in SOURCES]
        )
        parts = sizes / (sizes.sum(axis=0) + 1e-300)
        lines = [
            (source.replace("_", " "), list(zip(row, 100 * part, strict=True)))
            for source, row, part in zip(SOURCES, sizes, parts, strict=True)
            if part.max() > _NEGLIGIBLE
        ]
        yield {"columns": columns, "lines": lines}


def page(result: Result, files: Mapping[str, bytes], designed: Law | None) -> str:
    """`result` is from `build` or `verify`, and `files` is the C that it checked."""
    (model, program, certificate), loops = result.certified, report_runs.loops(result)
    # Found again for the rounded controller, since the stored ones are unchecked.
    described, controller = result.spec.described, program.controller
    of_design = design_warnings(described, controller, analysis(described, controller))
    notices = [*of_spec(result.spec), *of_proof(model, program, certificate)]
    context = Interface(result.spec.name, program).context | {
        "verdict": result.verdict,
        "checks": result.checks,
        "requirements": _requirements(result),
        "advice": advice(result),
        "proved_code": report_runs.is_the_proved_code(result),
        "certificate": certificate,
        "model": model,
        "assumed": assumed(result.spec.name, model, program),
        "sample_time": float(model.plant.sample_time),
        "plants": len(loops),
        "warnings": [
            *of_design,
            *proof_warnings(model, program, certificate),
            *(x.text for x in notices),
        ],
        "responses": _responses(result, files),
        "linear": [*_bode(result), _sensitivity(result, loops), _poles(loops[0][1], designed)],
        "bounds": _bounds(model) if certificate.bounds else [],
        "following": certificate.following
        and of_following(model, certificate.following.for_people()),
        "recovery": certificate.recovery and of_recovery(certificate.recovery.for_people()),
        "pid": None
        if model.arrays or model.sensors
        else program.channels[0].controller.pid(model.plant.sample_time),
        "bound": _bound,
        "budgets": list(_budgets(model, certificate.linear)),
        "reached": result.manifest.get("reached") or {},
        "cost": result.manifest.get("target"),
        "allowed": {n: getattr(result.spec.tables.code, f"max_{n}") for n in BUDGETS},
        "hashes": {name: hashlib.sha256(text).hexdigest() for name, text in files.items()},
        "quantity": quantity,
        "quantities": _quantities,
    }
    return fill("report/report.html", context)
