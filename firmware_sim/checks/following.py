"""Test the bounds that hold for any history of setpoints."""

from __future__ import annotations

import numpy as np

from ...codegen.proof.kernel.certificate import Following
from ...codegen.proof.kernel.envelopes.known_inputs import shaped_setpoint
from ...codegen.proof.kernel.sets.tubes import held
from ...designer.models.closed_loop import MatrixLoop
from ...designer.models.loop_model import LoopModel
from ...designer.models.scenario import Scenario
from ..host.closed_loop import Runner
from .bound_test import PLANT_ROUNDOFF
from .result import Check
from .run_length import lifetime
from .scenario_runs import scenario_runner, searched_plants
from .worst_cases import slowed, within_ends

# Random setpoints: how many, the most samples to hold one, and the samples to hold other inputs.
_SETPOINTS, _LONGEST_HOLD, _INPUT_HOLD = 24, 8000, 16


def following_check(runner: Runner, model: LoopModel, following: Following) -> Check:
    """The check "following": random setpoints, held for short and long times, keep the bounds."""
    program, random, (y,) = runner.program, np.random.default_rng(0), model.outputs
    (low, high) = y.range if model.turns else model.setpoints
    counts = program.scaling.outputs[0]
    reached = 0.0
    assert following.error is not None
    assert following.control is not None
    for plant in searched_plants(model, many=False):
        loop, h = MatrixLoop.of(plant, program.law), plant.sample_time
        longest = lifetime(loop.steps[:1])
        longest += (
            counts.profile.duration((high - low) / float(counts.unit)) if counts.profile else 0
        )
        holds = min(longest, _LONGEST_HOLD) ** random.uniform(0.3, 1, _SETPOINTS - 1)
        starts = np.cumsum([0, *np.ceil(holds)])
        # Drawn from twice the range, so that half of them lie at its ends.
        values = random.uniform(1.5 * low - high / 2, 1.5 * high - low / 2, _SETPOINTS)
        events = zip((starts * h).tolist(), values.clip(low, high).tolist(), strict=True)
        scenario, count = Scenario("", tuple(events)), int(starts[-1]) + 1
        sizes = [*(w.size for w in model.disturbances), *(x.noise for x in model.readings)]
        signs = random.choice([-1.0, 1.0], (len(sizes), count))
        inputs = sizes * signs[:, np.arange(count) // _INPUT_HOLD].T
        w, noise = np.split(inputs, [len(model.disturbances)], axis=1)
        w[:, 0] = slowed(w[:, 0], model.disturbances[0], h)
        run = scenario_runner(runner, model, scenario, plant, count)(within_ends(w, model), noise)
        r = shaped_setpoint(model, program, held(model.known(scenario).r, count)[:count])
        error = np.abs(r + float(counts.value(counts.rest)) - run.y).max()
        reached, peak = max(reached, error / following.error), np.abs(run.u).max()
        if not max(reached, peak / following.control) <= 1 + PLANT_ROUNDOFF:
            detail = (
                f"{model.family.name(plant)} reaches an error of {error:.7g} and |u| = {peak:.7g}"
            )
            return Check("following", False, detail, (run.trace.calls, run.trace.answers))
    return Check(
        "following", True, f"random setpoints reach {100 * reached:.0f} % of following_error"
    )
