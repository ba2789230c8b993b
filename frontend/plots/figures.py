"""The figures of a report and of a sweep. Lines differ in style as well as in colour."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...codegen.proof.kernel.sets.tubes import Tube, held
from ...designer.analysis.frequency_response import closed_loop_maps, grid
from ...designer.analysis.loop import Loop
from ...designer.models.closed_loop import MatrixLoop
from ...designer.models.limits import Limits
from ...designer.models.loop_model import LoopModel
from ...designer.models.scenario import Scenario
from ...designer.polynomials.poly import Complexes, Floats
from ...firmware_sim.calls import rows
from ..results.measured_check import MeasuredSensitivity
from .report_runs import EXTREME, LISTED, NOMINAL, PlantResponse, ShownExperiment
from .style import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED, SKY, new_figure, styled

_SIZE = (4.6, 4.8)  # inches: narrow, so that the text is still legible on a phone
_WIDE = 8.0  # inches, for a response on a wide screen
_BUCKETS = 500  # of samples in a line: about one for each pixel across a panel
_LONGEST_UNIT = 16  # characters; a longer label would squeeze the panel
_LINES: dict[str, dict[str, Any]] = {
    NOMINAL: {"color": BLUE, "linewidth": 1.7, "zorder": 4},
    LISTED: {"color": PURPLE, "linewidth": 1.2, "linestyle": "-.", "zorder": 3},
    EXTREME: {"color": SKY, "linewidth": 0.8, "zorder": 2},
}
PROVED: dict[str, Any] = {"color": GREEN, "alpha": 0.2, "label": "proved envelope"}
STORED: dict[str, Any] = {"color": GREY, "alpha": 0.2, "label": "stored bounds, unchecked"}
_OTHER_CODE = STORED | {"label": "envelope, not of this C"}
_BREAKS = "#a80030"
LIMIT: dict[str, Any] = {"color": RED, "linestyle": "--", "linewidth": 1.2}


def label(quantity: str, unit: str, per: str = "") -> str:
    unit = unit if len(unit) <= _LONGEST_UNIT else unit[: _LONGEST_UNIT - 1] + "…"
    return f"{quantity}\n({unit}{per})" if unit else quantity


def thinned(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Fewer points that draw the same picture: each bucket keeps its lowest and its highest."""
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    if len(y) <= 2 * _BUCKETS:
        return x, y
    buckets = np.array_split(np.arange(len(y)), _BUCKETS)
    extremes = [b[pick(y[b])] for b in buckets for pick in (np.argmin, np.argmax)]
    kept = np.unique([0, *extremes, len(y) - 1])
    return x[kept], y[kept]


def legend(figure: Figure, columns: int = 2) -> None:
    entries = {
        text: handle
        for axes in figure.axes
        for handle, text in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns)


def shade(
    axes: Axes, time: Floats, tube: Tube, steps: bool = False, look: dict[str, Any] = PROVED
) -> None:
    """Draw an envelope from time 0, with each bucket of samples at its widest."""
    time = time[time >= 0]
    low, high = (held(x, len(time))[: len(time)] for x in (tube.low, tube.high))
    starts = np.arange(0, len(time), len(time) // (2 * _BUCKETS) + 1)
    low, high = np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)
    axes.fill_between(time[starts], low, high, step="post" if steps else None, linewidth=0, **look)


def requirements(
    panels: Sequence[Axes], model: LoopModel, scenario: Scenario, time: Floats
) -> None:
    """Draw a scenario's limits on y, on each further sensor, and in the last panel on u."""
    h = float(model.plant.sample_time)
    look: dict[str, Any] = LIMIT | {"label": "limits"}
    for axes, signal in zip(panels, (*model.outputs, *model.sensors), strict=False):
        for side in ("min", "max"):
            if (level := scenario.requirements.get(f"{signal.name}_{side}")) is not None:
                axes.axhline(level, **look)
    for start, end, target, size in scenario.moves(model.outputs[0].rest, h):
        until = time[-1] if end is None else end * h
        if scenario.overshoot is not None:
            panels[0].plot([start * h, until], [target + scenario.overshoot * size] * 2, **look)
        if (
            scenario.settling_time is not None
            and (due := start * h + scenario.settling_time) < until
        ):
            near = target - scenario.settling_band * size
            panels[0].plot([due, due, until], [near - size / 10, near, near], **look)
    shown = time[time >= 0][: scenario.judged(h)]
    for window, sign in product(scenario.within, (1, -1)):
        edge = held(model.followed(scenario), len(shown))[: len(shown)] + sign * window.band
        if len(shown[part := window.samples(h)]):
            panels[0].plot(*thinned(shown[part], edge[part]), **look)
    for limit in model.known(scenario).limits.T if scenario.u_range else ():
        later = time[time >= 0]
        panels[-1].step(
            *thinned(later, held(limit, len(later))[: len(later)]), where="post", **look
        )


def _tube(axes: Axes, experiment: ShownExperiment, tube: Tube, steps: bool = False) -> None:
    if experiment.envelope and experiment.envelope.metrics:
        shade(axes, experiment.time, tube, steps, PROVED if experiment.certificate else _OTHER_CODE)


def _lines(experiment: ShownExperiment) -> Iterator[tuple[PlantResponse, dict[str, Any]]]:
    """Each run with its style: those without disturbance, and then the worst of the search."""
    for run in experiment.runs:
        yield run, {"label": run.kind} | _LINES[run.kind]
    for worst, dashes in zip(experiment.worst, ("-", (0, (4, 1.5))), strict=False):
        look = {"color": _BREAKS, "zorder": 5} if worst.broken else {"color": ORANGE, "zorder": 3}
        yield worst.response, look | {"label": worst.label, "linewidth": 1.1, "linestyle": dashes}


def _envelope(axes: Axes, experiment: ShownExperiment, output: int) -> None:
    certificate, time, r = experiment.certificate, experiment.time, rows(experiment.r)[:, output]
    if experiment.envelope:
        _tube(axes, experiment, experiment.envelope.y)
    if experiment.envelope or certificate is None:
        return
    bound, covered = certificate.each("tracking_error")[output], experiment.covered
    look: dict[str, Any] = PROVED
    if certificate.condition:
        look = {"facecolor": "none", "edgecolor": ORANGE, "hatch": "///", "alpha": 0.6}
        look["label"] = "bound until a signal saturates"
    if covered:
        corners = np.unique([0, min(int(np.searchsorted(time, 0)), covered - 1), covered - 1])
        at, centre = time[corners], r[corners]
        axes.fill_between(at, centre - bound, centre + bound, step="post", linewidth=0, **look)
    if covered < len(time):
        axes.axvline(
            time[covered], color=ORANGE, linewidth=1.6, label="saturation possible from here"
        )
    elif not certificate.condition:
        # A limit as time grows holds at no finite time, so it stands beside the time axis.
        steady = certificate.each("steady_error")[output]
        axes.plot(
            [1.025, 1.025], [r[-1] - steady, r[-1] + steady], transform=axes.get_yaxis_transform(),
            color=GREEN, marker="_", markersize=7, markeredgewidth=1.4, clip_on=False,
            label="proved limit as t → ∞",
        )  # fmt: skip


@styled()
def response_figure(experiment: ShownExperiment, limits: Limits, wide: bool = False) -> Figure:
    """Each sensor inside what is proved of it, above each u and its rate against their limits."""
    model, time = experiment.model, experiment.time
    heights = (
        [3.0] * len(model.outputs)
        + [2.0] * len(model.sensors)
        + [x for u in model.inputs for x in (2, 1.5)[: 1 + bool(u.rate)]]
    )
    figure, panels = new_figure(len(heights))
    figure.set_size_inches(_WIDE if wide else _SIZE[0], _SIZE[1] + 0.6 * (sum(heights) - 5))
    panels[0].get_gridspec().set_height_ratios(heights)  # type: ignore[union-attr]
    below = iter(panels)
    for j, (y, axes) in enumerate(zip(model.outputs, below, strict=False)):
        for run, line in _lines(experiment):
            axes.plot(*thinned(time, rows(run.y)[:, j]), **line)
        r = rows(experiment.r)[:, j]
        jumps = [0, *np.flatnonzero(np.diff(r)) + 1, -1]
        look: dict[str, Any] = {"color": INK, "linestyle": ":", "drawstyle": "steps-post"}
        if experiment.shaped is not None:
            shaped = thinned(time, experiment.shaped)
            axes.plot(*shaped, ":", color=INK, zorder=6, label="r as the C shapes it")
            look |= {"color": GREY, "alpha": 0.7}
        axes.plot(time[jumps], r[jumps], linewidth=1.1, label="setpoint r", **look)
        _envelope(axes, experiment, j)
        axes.set(ylabel=label(f"output {y.name}", y.unit), xlim=(time[0], time[-1]))
    for j, (sensor, axes) in enumerate(zip(model.sensors, below, strict=False)):
        for run, line in _lines(experiment):
            axes.plot(*thinned(time, run.sensors[j]), **line)
        if experiment.envelope and experiment.envelope.metrics:
            _tube(axes, experiment, experiment.envelope.sensors[j])
        axes.set_ylabel(label(sensor.name, sensor.unit))
    for i, u in enumerate(model.inputs):
        effort, rate = next(below), next(below) if u.rate else None
        for run, line in _lines(experiment):
            values = rows(run.u)[:, i]
            effort.plot(*thinned(time, values), drawstyle="steps-post", **line)
            if rate:
                slopes = np.diff(values, prepend=u.rest) / (time[1] - time[0])
                rate.plot(*thinned(time, slopes), drawstyle="steps-post", **line)
        if experiment.envelope:
            _tube(effort, experiment, experiment.envelope.u, steps=True)
            limited = [*panels[: 1 + len(model.sensors)], effort]
            requirements(limited, model, experiment.envelope.scenario, time)
        effort.set_ylabel(label(f"control {u.name}", u.unit))
        for level, sign in zip(u.range, (-1, 1), strict=True):
            effort.axhline(level, label="limits", **LIMIT)
            if limits.control_peak is not None and experiment.name == "step":
                peak = u.rest + sign * limits.control_peak
                effort.axhline(peak, color=GREY, linestyle="-.", linewidth=1, label="control_peak")
            if rate:
                rate.axhline(sign * (u.rate or 0), **LIMIT)
                rate.set_ylabel(label(f"d{u.name}/dt", u.unit, "/s"))
    figure.axes[-1].set_xlabel("time (s)")
    figure.axes[-1].xaxis.set_major_locator(MaxNLocator(8 if wide else 5, steps=[1, 2, 5, 10]))
    figure.align_ylabels()
    legend(figure, 4 if wide else 2)
    return figure


@styled()
def sensitivity_figure(
    loops: Sequence[tuple[str, MatrixLoop]],
    limits: Limits,
    unit: str,
    measured: Sequence[MeasuredSensitivity] = (),
) -> Figure:
    """|aR/k| and |aT/k| of stable loops; of matrices, the largest singular values.

    `unit` is the noise gain's.
    """
    figure, both = new_figure(2)
    figure.set_size_inches(*_SIZE)
    panels = dict(zip(("sensitivity", "noise_gain"), both, strict=True))
    to_hz = 1 / (2 * math.pi * loops[0][1].plant.sample_time)
    edges = [hz / to_hz / 2 for band in limits.bands for hz in band.hz if hz > 0]
    lowest = min(0.03, *(1 / len(loop.inverse) for _, loop in loops), *edges)
    for kind, loop in loops:
        omega = grid(lowest, loop.k.degree, per_decade=150)
        maps = closed_loop_maps(loop.plant, loop.controller, omega)
        for axes, values in zip(both, maps, strict=False):
            own = values[..., : loop.controller.S.shape[1]] if axes is both[1] else values
            gain = np.linalg.norm(np.nan_to_num(own), 2, axis=(1, 2))
            axes.plot(*thinned(omega * to_hz, gain), label=kind, **_LINES[kind])
    for _, hz, sizes in measured:
        both[0].plot(hz, sizes, ".", color=INK, markersize=3, zorder=5, label="measured points")
    span = lowest * to_hz, math.pi * to_hz
    for band in (band for band in limits.all_bands if not band.sensor[0]):
        panels[band.of].plot(np.clip(band.hz, *span), [band.max] * 2, label="limit", **LIMIT)
    panels["sensitivity"].set(ylabel="sensitivity", ylim=(0, None))
    panels["noise_gain"].set(ylabel=label("noise gain", unit))
    panels["noise_gain"].set(xscale="log", xlim=span, xlabel="frequency (Hz)", ylim=(0, None))
    figure.align_ylabels()
    legend(figure)
    return figure


@styled()
def bode_figure(loops: Sequence[tuple[str, Loop]]) -> Figure:
    """The loop gain bT/(aR) at the actuator, with the margins of the first loop."""
    figure, (size, phase) = new_figure(2)
    figure.set_size_inches(*_SIZE)
    nominal = loops[0][1]
    to_hz = 1 / (2 * math.pi * nominal.plant.sample_time)
    omega = grid(1e-9, nominal.k.degree, per_decade=100)[1:]

    def curves(loop: Loop) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            gain = np.nan_to_num(np.divide(*loop.gain(omega))) + 1e-300
        return 20 * np.log10(np.abs(gain)), np.degrees(np.unwrap(np.angle(gain)))

    crossings = np.flatnonzero(np.diff(curves(nominal)[0] > 0))
    omega = omega[omega > (omega[crossings[-1]] if len(crossings) else 0.1) / 100]
    crossings = np.flatnonzero(np.diff(curves(nominal)[0] > 0))
    at = int(crossings[-1]) if len(crossings) else 0
    for kind, loop in loops:
        decibels, degrees = curves(loop)
        degrees -= 360 * round((degrees[at] + 150) / 360)
        for axes, values in ((size, decibels), (phase, degrees)):
            axes.plot(omega * to_hz, values, label=kind, **_LINES[kind])
        if loop is nominal and loop.stable:
            _mark_margins(size, phase, omega * to_hz, decibels, degrees, loop)
    size.axhline(0, color=GREY, linewidth=1)
    phase.axhline(-180, color=GREY, linewidth=1)
    size.set(ylabel="loop gain (dB)", ylim=(max(size.get_ylim()[0], -60), None))
    phase.set(ylabel="phase (deg)", ylim=(max(phase.get_ylim()[0], -360), None), xscale="log")
    phase.set(xlabel="frequency (Hz)", xlim=(omega[0] * to_hz, math.pi * to_hz))
    figure.align_ylabels()
    legend(figure)
    return figure


def _mark_margins(
    size: Axes, phase: Axes, hz: Floats, decibels: Floats, degrees: Floats, loop: Loop
) -> None:
    margins = loop.margins
    look: dict[str, Any] = {"color": ORANGE, "linewidth": 2.5, "zorder": 5, "label": "margins"}
    away = (degrees % 360) - 180
    if len(found := np.flatnonzero(np.diff(decibels > 0))):
        i = found[np.argmin(np.abs(away[found]))]
        phase.vlines(hz[i], degrees[i] - away[i], degrees[i], **look)
    found = np.flatnonzero(np.diff((degrees + 180) // 360))
    for factor in (x for x in (margins.gain_up, margins.gain_down) if 0 < x < math.inf):
        level = -20 * math.log10(factor)
        candidates = np.append(found, len(hz) - 1)
        size.vlines(
            hz[candidates[np.argmin(np.abs(decibels[candidates] - level))]], level, 0, **look
        )


@styled()
def pole_figure(designed: Complexes | None, rounded: Complexes) -> Figure:
    figure, (axes,) = new_figure()
    figure.set_size_inches(*_SIZE)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 241))
    axes.plot(circle.real, circle.imag, color=GREY, linewidth=1, label="unit circle")
    if designed is not None:
        look: dict[str, Any] = {"color": ORANGE, "fillstyle": "none", "markersize": 9}
        axes.plot(designed.real, designed.imag, "o", label="before rounding", **look)
    axes.plot(rounded.real, rounded.imag, "x", color=BLUE, label="after rounding")
    axes.set(xlabel="Re z", ylabel="Im z")
    axes.locator_params(nbins=5)
    axes.set_aspect("equal", adjustable="datalim")
    legend(figure)
    return figure


@styled()
def sweep_figure(sweep: dict[str, Any]) -> Figure:
    """The objective and the peak sensitivity of each row of a sweep."""
    figure, (objective, peak) = new_figure(2)
    rows = sorted(sweep["rows"], key=lambda row: row["value"])
    values = np.array([row["value"] for row in rows], float)
    met = np.array([row["feasible"] for row in rows])
    for axes, name, column in (
        (objective, "objective", [row["objective"] for row in rows]),
        (peak, "peak sensitivity", [row["analysis"].get("sensitivity") for row in rows]),
    ):
        found = np.array(column, float)  # None becomes NaN, which leaves a gap.
        if met.any():
            axes.plot(values, np.where(met, found, np.nan), "o-", label="meets the limits")
        if (missed := ~met & np.isfinite(found)).any():
            axes.plot(values[missed], found[missed], "x", color=RED, label="misses a limit")
        for row in rows:
            if row["controller"] is None:
                axes.axvline(row["value"], color=GREY, linestyle=":", label="no controller found")
        axes.set_ylabel(name)
    objective.set_title(sweep["name"])
    peak.set_xlabel("order" if sweep["vary"] == "order" else f"limits.{sweep['vary']}")
    if sweep["vary"] == "order":
        peak.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.align_ylabels()
    legend(figure)
    return figure
