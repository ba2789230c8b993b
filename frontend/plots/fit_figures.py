"""The figures of `identify`: a model beside what was measured."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...designer.identification.frequency_fit import Points, ResponseModel
from ..logs.experiment import ExperimentLog
from ..logs.numbers_and_times import Vector
from .figures import legend, thinned
from .style import BLUE, COLOURS, GREY, INK, ORANGE, new_figure, styled


@styled()
def log_figure(data: ExperimentLog, predicted: Vector, fit: float) -> Figure:
    figure, (top, middle, bottom) = new_figure(3)
    top.plot(*thinned(data.time, data.y), color=GREY, label="log")
    top.plot(*thinned(data.time, predicted), color=ORANGE, label=f"model, fit {fit:.1f} %")
    top.set_ylabel(data.labels["output"])
    middle.plot(*thinned(data.time, data.y - predicted), color=GREY)
    middle.set_ylabel("log − model")
    bottom.plot(*thinned(data.time, data.u), color=BLUE, drawstyle="steps-post")
    bottom.set(xlabel="time (s)", ylabel=data.labels["input"])
    legend(figure)
    return figure


@styled()
def response_figure(responses: Mapping[str, Points], models: Sequence[ResponseModel]) -> Figure:
    figure, (size, phase) = new_figure(2)
    for (name, points), model, colour in zip(responses.items(), models, cycle(COLOURS)):
        omega = np.union1d(np.geomspace(points.omega[0], points.omega[-1], 2000), points.omega)
        values, errors = model.response(omega), model.errors(points)
        turned = np.unwrap(np.angle(values * np.exp(1j * omega * model.dynamics.delay)))
        logs = np.log(np.abs(values)) + 1j * (turned - omega * model.dynamics.delay)
        seen = logs[np.searchsorted(omega, points.omega)] + errors  # in the model's turn
        for axes, factor in ((size, 20 / np.log(10)), (phase, -180j / np.pi)):
            look: dict[str, Any] = {
                "color": colour,
                "markersize": 4,
                "label": name.lstrip("_")[-30:],
            }
            axes.plot(points.omega / (2 * np.pi), (factor * seen).real, ".", **look)
            axes.plot(
                omega / (2 * np.pi), (factor * logs).real, color=INK, linewidth=0.9, label="model"
            )
    size.set(ylabel="gain (dB)")
    phase.set(ylabel="phase (deg)", xlabel="frequency (Hz)", xscale="log")
    legend(figure, 3)
    return figure
