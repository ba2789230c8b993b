"""Find a loop that is stable but never still: it hunts between counts, or its u chatters."""

from __future__ import annotations

import numpy as np

from ...designer.models.loop_model import LoopModel
from ...designer.plants.plant import Plant
from ..host.closed_loop import Runner
from .scenario_runs import scenario_runner, settled_length
from .worst_cases import slowed

_WATCHED = 2000  # samples, after the loop should have come to rest
_CHANGES = 4  # of the reading within those; fewer may be the end of a transient
# Swings of u, as fractions of its range. At the default noise gain, noise gives about 0.1.
_HUNTING, _CHATTER = 0.01, 0.25
_LOAD = 0.37  # of the disturbance; no round fraction, which a count of u might cancel exactly


def restlessness(runner: Runner, model: LoopModel) -> list[str]:
    """At most one warning, from runs on the nominal plant at the end of each scenario."""
    if not isinstance(plant := model.plant, Plant):
        return []
    (y,), (u,), w = model.outputs, model.inputs, model.disturbances[0]
    sizes, found = np.array([x.noise for x in model.readings]), list[tuple[float, str]]()
    for scenario in model.scenarios or model.steps[:1]:
        count = settled_length(runner, model, scenario, plant) + _WATCHED
        run = scenario_runner(runner, model, scenario, plant, count)
        load = slowed(np.full(count, _LOAD * w.size), w, plant.sample_time)
        noise = np.random.default_rng(0).uniform(-1, 1, (count, len(sizes))) * sizes
        where = f'at the end of "{scenario.name}"'
        if y.lsb and (swing := float(np.ptp((still := run(load)).u[-_WATCHED:])) / u.span):
            counts = np.round((still.y[-_WATCHED:] - y.offset) / y.lsb)
            if swing > _HUNTING and np.count_nonzero(np.diff(counts)) >= _CHANGES:
                text = (
                    f"{where}, the loop keeps hunting between counts of y even without noise, and "
                    f"u swings over {100 * swing:.2g} % of u_range; use a finer sensor, or lower "
                    "limits.noise_gain"
                )
                found.append((swing, text))
        if sizes.any() and (swing := np.ptp(run(load, noise).u[-_WATCHED:]) / u.span) > _CHATTER:
            text = (
                f"{where}, sensor noise makes u chatter over {100 * swing:.0f} % of u_range; lower "
                "limits.noise_gain, or filter the derivative"
            )
            found.append((float(swing), text))
    return [max(found)[1]] if found else []
