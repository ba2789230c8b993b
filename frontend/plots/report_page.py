"""Turn a checked result into one HTML page that needs no other file."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...codegen.emit.environment import templates
from ...codegen.proof.certificate import BOUNDS, SOURCES, require_signals
from ...designer.analysis.loop import Loop
from ...designer.models.controller import Controller
from ...firmware_sim.host.compiler import FirmwareError
from ..commands.build import Result
from ..results import checks
from . import figures, report_runs
from .report_runs import Experiment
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


def _panel(title: str, caption: str, figure: Figure, alt: str) -> Panel:
    return Panel(title, caption, base64.b64encode(figure_bytes(figure, "svg")).decode(), alt)


def quantity(value: float, unit: str = "", digits: int = 7) -> str:
    """Bounds have seven digits and are rounded up, so fewer could understate them."""
    return f"{value:.{digits}g} {unit}".rstrip()


def _about_envelope(experiment: Experiment) -> str:
    certificate = experiment.certificate
    if certificate is None:
        return "No envelope is drawn, because verification failed."
    bound, steady = (quantity(certificate.bounds[b], experiment.signals.y_unit) for b in BOUNDS[:2])
    scope = {"smaller step": "For steps up to this size, ", "disturbance": "With r at rest, "}
    claim = f"{scope.get(experiment.name, '')}|r − y| ≤ {bound}"
    if not certificate.condition:
        return (
            f"{claim} is proved at every sample. The bar on the right is the upper limit as time "
            f"grows, {steady}; it applies to no particular sample."
        )
    claim += " holds only until a clamp acts"
    if experiment.covered == len(experiment.time):
        return f"{claim}. None does in these runs, but other allowed inputs may make one."
    start = experiment.time[experiment.covered]
    when = f"t = {start:.4g} s" if start >= 0 else "the start"
    return f"{claim}. Here one may from {when}, and nothing is claimed from then on."


def _response(experiment: Experiment, result: Result) -> Panel:
    signals, runs = experiment.signals, experiment.runs
    cause = f"r steps by {quantity(experiment.size, signals.y_unit)}"
    if experiment.name == "disturbance":
        cause = f"w steps by {quantity(experiment.size)}"
    caption = f"{cause}. {_about_envelope(experiment)}"
    if any(np.isnan(run.y).any() for run in runs):
        caption += " A line ends where y runs away."
    ranges = [
        f"{name} ranges from {values.min():.4g} to {quantity(values.max(), unit, 4)}"
        for name, unit in (("y", signals.y_unit), ("u", signals.u_unit))
        for every in [np.concatenate([getattr(run, name) for run in runs])]
        if len(values := every[np.isfinite(every)])
    ]
    alt = f"Output and control against time after {cause}: {'; '.join(ranges)}."
    figure = figures.response_figure(experiment, result.spec.problem.limits)
    return _panel(_TITLES[experiment.name], caption, figure, alt)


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
    if not require_signals(result.spec.problem).disturbance:
        panels.append(Panel(_TITLES["disturbance"], "None: signals.disturbance is 0."))
    return panels


def _sensitivity(result: Result, loops: list[tuple[str, Loop]]) -> Panel:
    title, problem = "Sensitivity and noise gain", result.spec.problem
    stable = [(kind, loop) for kind, loop in loops if loop.stable]
    if not stable:
        return Panel(title, "Not drawn: it means nothing for a loop not shown to be stable.")
    caption = "The linear loop with the rounded coefficients."
    if len(stable) < len(loops):
        left = len(loops) - len(stable)
        caption += f" Left out as not shown to be stable: {left} of {len(loops)} plants."
    if not problem.limits.all_bands:
        caption += " The spec sets no limit on either."
    signals = require_signals(problem)
    unit = f"{signals.u_unit} per {signals.y_unit}" if signals.u_unit and signals.y_unit else ""
    figure = figures.sensitivity_figure(stable, problem.limits, unit)
    return _panel(title, caption, figure, f"{title} against frequency, with their limits.")


def _poles(nominal: Loop, designed: Controller | None) -> Panel:
    title = "Poles before and after rounding"
    k = None if designed is None else designed.characteristic(nominal.plant)
    if (degree := max(nominal.k.degree, k.degree if k else 0)) > _MAX_POLES:
        return Panel(title, f"Not drawn: there are {degree}, and the limit is {_MAX_POLES}.")
    # Poles that are exactly at z = 0 lower the degree of k, and are put back.
    plant, controller = nominal.plant, nominal.controller
    count = max(degree, plant.a.degree + controller.R.degree, plant.b.degree + controller.T.degree)
    after = np.pad(nominal.k.poles(), (0, count - nominal.k.degree))
    before = None if k is None else np.pad(k.poles(), (0, count - k.degree))
    radius = f"The largest |z| is {np.abs(after).max(initial=0.0):.9g} after rounding"
    if before is None:
        radius += ". The manifest's designed controller cannot be read."
    else:
        radius += f" and {np.abs(before).max(initial=0.0):.9g} before."
    caption = f"The roots of k = aR + bT for the nominal plant. {radius}"
    figure = figures.pole_figure(before, after)
    return _panel(title, caption, figure, f"Closed-loop poles and the unit circle. {radius}")


def _budget(result: Result) -> list[tuple[str, list[tuple[float, float]]]]:
    """Per source, its size and its percentage in each bound."""
    assert result.certificate is not None
    budgets = [result.certificate.budget[name] for name in BOUNDS if result.certificate.budget]
    return [
        (
            source.replace("_", " "),
            [(b[source], 100 * b[source] / (sum(b.values()) or 1)) for b in budgets],
        )
        for source in SOURCES
        if any(b[source] > _NEGLIGIBLE * sum(b.values()) for b in budgets)
    ]


def _warnings(result: Result, controller: Controller) -> list[str]:
    """Found again for the rounded controller, since the stored ones are unchecked."""
    assert result.certificate is not None
    problem = result.spec.problem
    of_design = checks.design_warnings(problem, controller, checks.analysis(problem, controller))
    return [*of_design, *checks.proof_warnings(problem, controller, result.certificate)]


def page(result: Result, files: Mapping[str, bytes], designed: Controller | None) -> str:
    """`result` is from `build` or `verify`, and `files` is the C that it checked."""
    problem, loops = result.spec.problem, report_runs.loops(result)
    nominal = loops[0][1]
    context: dict[str, Any] = {
        "name": result.spec.name,
        "verdict": result.verdict,
        "checks": result.checks,
        "certificate": result.certificate,
        "signals": require_signals(problem),
        "sample_time": float(problem.plant.sample_time),
        "has_ball": problem.uncertainty.has_ball,
        "assumptions": problem.assumptions,
        "plants": len(loops),
        "warnings": _warnings(result, nominal.controller),
        "responses": _responses(result, files),
        "linear": [_sensitivity(result, loops), _poles(nominal, designed)],
        "budget": _budget(result),
        "controller": nominal.controller,
        "code": result.manifest["code"],
        "reached": result.manifest.get("reached") or {},
        "cost": result.manifest.get("target"),
        "allowed": {n: getattr(result.spec.tables.code, f"max_{n}") for n in checks.BUDGETS},
        "hashes": {name: hashlib.sha256(text).hexdigest() for name, text in files.items()},
        "quantity": quantity,
    }
    return templates().get_template("report/report.html.j2").render(context)
