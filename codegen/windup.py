"""Choose the anti-windup polynomial W.

While u is clamped the controller runs as A w = S r − T y + W u with A = R + W. A must be stable,
or the state grows without bound. If it is too fast, noise pulls u off its limit; if too slow,
recovery drags. For a PID the choice below is back-calculation.
"""

from __future__ import annotations

import math

import numpy as np

from ..designer.controller import Controller
from ..designer.poly import ZERO, Complexes, Poly, from_poles
from ..designer.series import invert, is_stable

_SLOWEST_RATE = 1e-5


def tracking_rate(controller: Controller) -> float:
    """The share of the clamped excess that is bled off in each sample.

    The zeros of T carry the controller's time scales: 1/Ti for a PI, and for a PID their geometric
    mean is 1/√(Ti·Td), the usual rule. Half as fast again trades little noise for less overshoot.
    """
    T = controller.T
    speeds = sorted(speed for speed in np.abs(1 - T.poles()) if speed > 0) if T else []
    if not speeds:
        return 1.0
    rate = speeds[0]
    if len(speeds) > 1 and speeds[1] < 1:
        rate = math.sqrt(speeds[0] * speeds[1])
    rate *= 1.5
    if controller.integrators and controller.S[0]:
        # A step of r across y releases the clamp at once if the excess is below its kick.
        stable_part = controller.R // Poly([1, -1]) ** controller.integrators
        prompt = abs(float(T(1) / stable_part(1) / controller.S[0]))
        rate = max(rate, min(prompt, 4 * rate))
    return float(min(max(rate, _SLOWEST_RATE), 1.0))


def _gap(poles: Complexes) -> float:
    return float(1 - np.abs(poles).max(initial=0.0))


def windup_polynomial(controller: Controller) -> Poly:
    R, order = controller.R, max(controller.order, 1)
    rate = tracking_rate(controller)
    poles = R.poles()
    radii = np.abs(poles)
    slow = radii > 1 - min(rate, 0.1) / 4
    if not slow.any():
        return ZERO
    poles[slow] *= np.minimum(1 / radii[slow], 1 - rate) / radii[slow]
    ideal = from_poles(poles)
    # Correcting only the last stage takes one product instead of n, and often does as well.
    cheap = R + Poly([ideal(1) - R(1)]).shifted(order)
    if _gap(cheap.poles()) > 0.7 * _gap(poles) and is_stable(cheap):
        gains = [invert(A).impulse(controller.T).l1 for A in (cheap, ideal)]
        if 4 * gains[0] <= 5 * gains[1]:
            return cheap - R
    return ideal - R
