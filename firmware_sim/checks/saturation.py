"""Run a loop that may saturate at the spec's full size, and see whether it comes to rest.

No bound is claimed for such a run. It is evidence only: passing proves nothing about other inputs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ...designer.polynomials.poly import Floats

_SHORTEST, _LONG, _LONGEST = 256, 1 << 18, 1 << 22  # samples
_RUNAWAY = 1e6  # spans of y


@dataclass(frozen=True)
class FullSizeRun:
    """A constant setpoint and load. Arrays have an entry for each output."""

    name: str
    # For a number of samples: r − y, with a row for each, and whether a u ends at a limit.
    errors: Callable[[int], tuple[Floats, bool]]
    lifetime: int  # samples in which the linear loop settles
    stable_plant: bool
    spans: Floats  # of the outputs' ranges
    ripple: Floats  # the swing that rounding can keep up
    offset: Floats  # the error that the linear loop may keep


def first_failure(runs: Iterable[FullSizeRun]) -> tuple[bool, str]:
    """Whether no run diverges or keeps oscillating, and an account of it."""
    outcomes = []
    for run in runs:
        passed, text = _outcome(run)
        if not passed:
            return False, f"at full size, with the clamps acting, {run.name} {text}"
        outcomes.append(text and f"{run.name} {text}")
    remark = next(filter(None, outcomes), "")
    detail = f"none of {len(outcomes)} runs at full size diverges or keeps oscillating"
    return True, f"{detail}, but {remark}" if remark else detail


def _outcome(run: FullSizeRun) -> tuple[bool, str]:
    """Saturation slows a loop down, so the run is made longer until it is decided."""
    count = max(4 * run.lifetime, _SHORTEST)
    longest = min(max(16 * count, _LONG), _LONGEST)
    while True:
        errors, saturated = run.errors(count)
        if not (np.abs(errors) <= _RUNAWAY * run.spans + run.offset).all():
            return False, "diverges"
        early, late = errors[count // 4 : count // 2], errors[-(count // 4) :]
        swing, size = np.ptp(late, axis=0), np.abs(late).max(axis=0)
        moving = swing > np.minimum(run.ripple, run.spans / 20) + size.clip(max=run.spans) / 1000
        away = size > run.offset + run.ripple
        # At a limit, a plant that is not stable may drift too slowly to show in a short run.
        drifting = saturated and not run.stable_plant and swing.any()
        if not (moving.any() or away.any() or drifting):
            return True, ""
        if not moving.any() and run.stable_plant:
            return True, f"stays {size.max():.3g} off r, where the actuator cannot hold it"
        if count >= longest:
            break
        count = min(4 * count, longest)
    worst = int(np.argmax(np.where(moving | away | drifting, swing / run.spans, -1)))
    before, parts = early[:, worst], np.array_split(late[:, worst], 8)
    if max(map(np.ptp, parts)) <= swing[worst] / 2:  # A drift: no part holds a whole swing.
        if size[worst] > 1.1 * np.abs(before).max():
            return False, f"diverges: y drifts {size[worst]:.3g} from r in {count} samples"
    elif moving[worst] and swing[worst] > 0.7 * np.ptp(before):
        return False, (
            f"keeps oscillating, by {swing[worst]:.3g} from peak to peak; ask less of the loop "
            "or a smaller step, or allow the actuator more"
        )
    return True, f"is still {size[worst]:.3g} off r after {count} samples"
