"""The runs of `simulate` and `compare`: a column for each scenario, and a row for each signal."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...designer.polynomials.poly import Floats
from ..results.measured_runs import Measured
from .figures import LIMIT, PROVED, STORED, label, legend, requirements, shade, thinned
from .report_runs import last_movement
from .style import COLOURS, INK, SKY, new_figure, styled

_COLUMNS = 3
_OTHERS = "other plants of [uncertainty]"


@styled()
def scenario_figure(
    scenarios: Sequence[Sequence[Measured]], whole: bool, title: str = ""
) -> Figure:
    """Each scenario has one `Measured` for each controller. Unless `whole`, a still end is cut."""
    model, columns = scenarios[0][0].experiment.model, min(len(scenarios), _COLUMNS)
    signals, blocks = (*model.outputs, *model.sensors, *model.inputs), -(-len(scenarios) // columns)
    figure, _ = new_figure(0)
    figure.set_size_inches(3 + 4 * columns, 1 + 2.1 * len(signals) * blocks)
    grid = figure.add_gridspec(
        len(signals) * blocks, columns, height_ratios=[1.6, *[1] * (len(signals) - 1)] * blocks
    )
    for i, controllers in enumerate(scenarios):
        panels = [
            figure.add_subplot(grid[i // columns * len(signals) + j, i % columns])
            for j in range(len(signals))
        ]
        end = controllers[0].time[-1] if whole else max(map(_last_of_interest, controllers))
        _column(panels, controllers, end)
        for axes, signal in zip(panels, signals, strict=True):
            axes.set(ylabel=label(signal.name, signal.unit), xlim=(0, end))
            axes.tick_params(labelbottom=axes is panels[-1])
        panels[0].set_title(controllers[0].experiment.scenario.name)
        panels[-1].set_xlabel("time (s)")
    figure.suptitle(title)
    figure.align_ylabels()
    legend(figure, columns=3)
    return figure


def _last_of_interest(runs: Measured) -> float:
    moving = (last_movement(runs.sensors(record)[0]) for record in runs.records)
    time, due = runs.time, runs.experiment.scenario.settling_time or 0.0
    last = time[len(runs.experiment.inputs) - 1]
    return float(min(max(2 * time[max(moving)], 1.3 * (last + due), time[-1] / 20), time[-1]))


def _column(panels: list[Axes], controllers: Sequence[Measured], end: float) -> None:
    def visible(time: Floats, values: Floats) -> tuple[Floats, Floats]:
        count = int(np.searchsorted(time, end)) + 1
        return thinned(time[:count], values[:count])

    first = controllers[0]
    model, scenario, time = first.experiment.model, first.experiment.scenario, first.time
    looks = zip(controllers, cycle(COLOURS), cycle(["-", "--", "-.", ":"]))
    for each, colour, dashes in looks:
        for i, record in enumerate(each.records):
            look: dict[str, Any] = {"color": SKY if i else colour, "linewidth": 0.8}
            for axes, values in zip(panels, each.sensors(record), strict=False):
                # matplotlib leaves out of the legend a label that begins with an underscore.
                name = _OTHERS if i else " " * record.plant.startswith("_") + record.plant
                bold: dict[str, Any] = (
                    {} if i else {"linewidth": 1.6, "linestyle": dashes, "zorder": 3}
                )
                axes.plot(*visible(each.time, values), label=name, **look | bold)
            # A u that chatters would hide the others, so the quietest goes on top.
            depth = 3 - bool(i) - np.std(np.diff(record.u)) / model.inputs[0].span
            panels[-1].plot(
                *visible(each.time, record.u), zorder=depth, drawstyle="steps-post", **look
            )
    panels[0].plot(
        *visible(time, first.r), color=INK, linestyle=":", linewidth=1.1, label="setpoint r"
    )
    if first.envelope and first.envelope.metrics:
        for axes, tube in zip(
            panels, (first.envelope.y, *first.envelope.sensors, first.envelope.u), strict=True
        ):
            shade(axes, time, tube, look=STORED if first.basis == "stored" else PROVED)
    requirements(panels, model, scenario, time)
    for level in model.inputs[0].range:
        panels[-1].axhline(level, label="limits", **LIMIT)
