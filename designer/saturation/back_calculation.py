"""A first choice of the anti-windup polynomial W, from the controller alone.

While u is clamped the controller runs as A w = S r − T y + W u with A = R + W. A must be stable,
or the state grows without bound. If it is too fast, noise pulls u off its limit; if too slow,
recovery drags. For a PID the choice below is back-calculation.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..analysis.frequency_response import evaluate, grid
from ..models.controller import Controller
from ..polynomials.delta_basis import combine
from ..polynomials.poly import ZERO, Complexes, Floats, Poly, from_poles
from ..polynomials.response_bounds import invert, is_stable

_SLOWEST_RATE = 1e-5
_SEARCHED_ORDER = 12
_QUICK = 0.08  # a time constant of a dozen samples is prompt for any loop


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


def observer_poles(R: Poly, rate: float) -> Complexes:
    """The poles of R, with the slow and unstable ones moved in to decay at this rate."""
    poles = R.poles()
    radii = np.abs(poles)
    slow = radii > 1 - min(rate, 0.1) / 4
    poles[slow] *= np.minimum(1 / radii[slow], 1 - rate) / radii[slow]
    return poles


def back_calculation(controller: Controller, basis: list[Poly]) -> Poly:
    """W, with few terms in the basis of the stages: each term costs a product in every step."""
    R = controller.R
    poles = observer_poles(R, tracking_rate(controller))
    if np.array_equal(poles, R.poles()):
        return ZERO
    ideal = from_poles(poles)
    enough = min(0.7 * _gap(poles), _QUICK)
    for W in sparse_fits(R, ideal, basis) if len(basis) <= _SEARCHED_ORDER + 1 else ():
        A = R + W
        # With much less, a step of r would no longer release the clamp at once.
        prompt = A(1) == ideal(1) or 2 * abs(A(1) * controller.S[0]) >= abs(controller.T(1))
        if prompt and _gap(A.poles()) > enough and is_stable(A):
            noise = [invert(p).impulse(controller.T).l1 for p in (A, ideal)]
            if 2 * noise[0] <= 3 * noise[1]:
                return W
    return ideal - R


def sparse_fits(R: Poly, ideal: Poly, basis: list[Poly]) -> Iterator[Poly]:
    """Fits to ideal − R with one term, then two, and so on, each also in weaker versions.

    The last stage is always used, since it sets A(1). Its correction arrives n samples late, so
    alone it suits only a slow A; terms in earlier stages make up for that.
    """
    omega = grid(_gap(ideal.poles()) / 10, len(basis), per_decade=10)
    weight = 1 / evaluate(ideal, omega)
    last = basis[-1] * (ideal(1) - R(1))
    target = (evaluate(ideal - R - last, omega) * weight).view(float)
    columns = np.array([(evaluate(member, omega) * weight).view(float) for member in basis])

    def fit(stages: list[int]) -> tuple[float, Floats]:
        weights = np.linalg.lstsq(columns[stages].T, target, rcond=None)[0]
        return float(np.linalg.norm(weights @ columns[stages] - target)), weights

    chosen: list[int] = []
    W = last
    for _ in range(max((len(basis) - 1) // 2, 1)):
        yield from (W * share for share in (1, 0.75, 0.56, 0.42, 0.3))
        if others := [i for i in range(1, len(basis) - 1) if i not in chosen]:
            chosen.append(min(others, key=lambda i: fit([*chosen, i])[0]))
            W = last + combine(fit(chosen)[1], [basis[i] for i in chosen])
