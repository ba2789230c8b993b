"""Run a loop that may saturate at the spec's full size, and see whether it comes to rest.

No bound is claimed for such a run. It is evidence only: passing proves nothing about other inputs.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

from ...codegen.proof.kernel.certificate import Certificate
from ...designer.models.closed_loop import MatrixLoop
from ...designer.models.loop_model import LoopModel
from ...designer.plants.matrix_plant import MatrixPlant
from ...designer.plants.plant import Plant
from ...designer.polynomials.poly import Floats
from ..calls import floats, rows
from ..host.closed_loop import Runner, Trace
from .bound_test import PLANT_ROUNDOFF, loop_options
from .result import Check
from .run_length import lifetime

# Samples: the fewest in a run, and the least and most to which an undecided run grows.
_SHORTEST, _LONG, _LONGEST = 256, 1 << 18, 1 << 22
_RUNAWAY = 1e6  # spans of y
_GROWING = 1.1  # times the error of the run's second quarter; a steady drift doubles it
_UNDAMPED = 0.7  # of the second quarter's swing; an oscillation that keeps this much is a cycle


def at_full_size(runner: Runner, model: LoopModel, certificate: Certificate) -> Check:
    """The check "saturation": no step, under a constant load, diverges or keeps oscillating."""
    steps = [tuple(y.steps[end] for y in model.outputs) for end in (0, -1)]
    if not model.claims_step:  # Then only the first move of each scenario is known to be asked for.
        rest = model.outputs[0].rest
        steps = [(x.setpoint[0][1] - rest if x.setpoint else 0.0,) for x in model.scenarios]
    loads = [
        tuple(0.0 if w.ends else sign * w.size + 0.0 for w in model.disturbances)
        for sign in (0, 1, -1)
    ]
    remarks = []
    for i, plant in enumerate(model.extremes()):
        runs, where = _Runs(runner, model, certificate, plant), model.family.name(plant)
        for w, r in dict.fromkeys(product(loads[bool(i) :], steps)):
            sizes = [", ".join(f"{x:g}" for x in each) for each in (r, w)]
            name = f"a step of {sizes[0]}{f' under a load of {sizes[1]}' * any(w)} on {where}"
            passed, text = runs.outcome(np.array(r), np.array(w))
            if not passed:
                return Check(
                    "saturation", False, f"at full size, with the clamps acting, {name} {text}"
                )
            remarks.append(text and f", but {name} {text}")
    detail = f"none of {len(remarks)} runs at full size diverges or keeps oscillating"
    return Check("saturation", True, detail + next(filter(None, remarks), ""))


class _Runs:
    """Constant setpoints and loads on one plant."""

    def __init__(
        self, runner: Runner, model: LoopModel, certificate: Certificate, plant: Plant | MatrixPlant
    ) -> None:
        loop, p = MatrixLoop.of(plant, runner.program.law), len(model.outputs)
        self._run: Callable[..., Trace] = partial(runner.loop, plant, **loop_options(model))
        self._inputs = runner.program.scaling.inputs
        self._count = max(
            4 * lifetime(loop.steps[:p], loop.loads[:p], loop.disturbance[:p]), _SHORTEST
        )
        self._stable_plant = bool((np.abs(loop.plant.poles()) < 1 - 1e-12).all())
        self._turn = model.outputs[0].wrap
        self._spans = np.array([y.span for y in model.outputs])
        self._offset = certificate.each("steady_error")  # the error that the linear loop may keep
        rounding = "sensor_quantisation", "actuator_quantisation", "arithmetic"
        self._ripple = (
            2 * certificate.each("steady_error", *rounding) + PLANT_ROUNDOFF * self._spans
        )
        self._ripple += [y.step / 1000 for y in model.outputs]

    def outcome(self, r: Floats, w: Floats) -> tuple[bool, str]:
        """Whether the run passes, and what is notable. It is made longer until that is decided."""
        count, spans, ripple = self._count, self._spans, self._ripple
        longest = min(max(16 * count, _LONG), _LONGEST)
        ends = np.array([floats(self._inputs, end) for end in ("low", "high")])
        while True:
            trace = self._run(np.tile(r, (count, 1)), w[None])
            errors = r - rows(trace.output)
            if self._turn and np.isfinite(errors[-1]).all():  # It may end a few turns away.
                errors -= self._turn * np.round(errors[-1] / self._turn)
            if not (np.abs(errors) <= _RUNAWAY * spans + self._offset).all():
                return False, "diverges"
            early, late = errors[count // 4 : count // 2], errors[-(count // 4) :]
            swing, size = np.ptp(late, axis=0), np.abs(late).max(axis=0)
            moving = swing > np.minimum(ripple, spans / 20) + size.clip(max=spans) / 1000
            away = size > self._offset + ripple
            # At a limit, a plant that is not stable may drift too slowly to show in a short run.
            drifting = not self._stable_plant and (trace.u[-1] == ends).any() and swing.any()
            if not (moving.any() or away.any() or drifting):
                return True, ""
            if not moving.any() and self._stable_plant:
                return True, f"stays {size.max():.3g} off r, where the actuator cannot hold it"
            if count >= longest:
                break
            count = min(4 * count, longest)
        worst = int(np.argmax(np.where(moving | away | drifting, swing / spans, -1)))
        before, parts = early[:, worst], np.array_split(late[:, worst], 8)
        if max(map(np.ptp, parts)) <= swing[worst] / 2:  # A drift: no part holds a whole swing.
            if size[worst] > _GROWING * np.abs(before).max():
                return False, f"diverges: y drifts {size[worst]:.3g} from r in {count} samples"
        elif moving[worst] and swing[worst] > _UNDAMPED * np.ptp(before):
            return False, (
                f"keeps oscillating, by {swing[worst]:.3g} from peak to peak; ask less of the loop "
                "or a smaller step, or allow the actuator more"
            )
        return True, f"is still {size[worst]:.3g} off r after {count} samples"
