"""Fit the filter through which each measured disturbance f reaches u.

With R u = … − F f, the loop leaves y = (c R − b F)/k · f, where c is the plant's numerator for f.
That is linear in F, so an LP finds the least ℓ1 norm over the plants. F has every factor of R that
is not stable, so the filter −F/R is stable. Its poles are the controller's own, and at most one
more.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..analysis.loop import Loop
from ..models.controller import MAX_ORDER, Controller
from ..models.loop_model import LoopModel
from ..models.structure import Design
from ..plants.plant import Plant
from ..polynomials.delta_basis import combine, delta_basis
from ..polynomials.poly import ONE, ZERO, Floats, Poly
from ..polynomials.rationals import binary
from ..polynomials.root_split import product, sections
from ..solvers.linear_program import LinearProgram, l1

_EFFORT = 0.05  # the weight of u's norm beside y's, each relative to that without feed-forward
_WORTH_A_POLE = 0.7  # A further pole costs a stage, so it must lower the cost to this fraction.
_LONGEST = 1 << 16  # samples
_MOST_TERMS = 6


class _Fit(NamedTuple):
    cost: float
    F: Poly
    pole: Poly  # the factor that every polynomial of the controller gets


def with_feedforward(model: LoopModel, design: Design) -> Design:
    """The design with a polynomial for each measured disturbance that has none yet."""
    plant = model.plant
    assert isinstance(plant, Plant)
    for index, feed in enumerate(plant.feeds):
        old, place = design.controller, len(plant.sensors) + index
        further = [*old.further, *[ZERO] * (len(model.further) - len(old.further))]
        if further[place]:
            continue
        fit = _Fit(0.0, old.R * feed.gain, ONE)  # What adds to u is simply taken off again.
        if feed.numerator is not None:
            fixed = design.super_stable or old.order == MAX_ORDER
            fit = _best_fit(model, old, index, may_add_pole=not fixed)
        further = [p * fit.pole for p in further]
        further[place] = fit.F
        controller = Controller(old.R * fit.pole, old.T * fit.pole, old.S * fit.pole, further)
        observer = design.observer and design.observer * fit.pole
        design = replace(design, controller=controller, observer=observer)
    return design


def _best_fit(model: LoopModel, controller: Controller, index: int, may_add_pole: bool) -> _Fit:
    assert isinstance(model.plant, Plant)
    loops = [Loop(x, controller) for x in model.family.samples(delays=2)[:12]]
    if not all(loop.stable for loop in loops):
        return _Fit(0.0, ZERO, ONE)
    factor = product([part for part in sections(controller.R) if part.side >= 0])
    degree = min(max(controller.order, 1) - factor.degree, _MOST_TERMS - 1)
    # F/pole is a sum of these, and with a pole also of the first one through that pole.
    basis = [factor * p for p in delta_basis(degree, degree)]
    responses = []
    for loop in loops:
        plant, feed = loop.plant, loop.plant.feeds[index]
        c = (feed.numerator or ZERO) * feed.gain
        pairs = (c * controller.R, -plant.b), (c * controller.T, plant.a)
        responses.append(
            [[loop.inverse.impulse(p) for p in (own, *(x * p for p in basis))] for own, x in pairs]
        )
    life = responses[0][0][0].lifetime(0.01) + 7
    count = min(4 * life, _LONGEST)
    series = np.array([[[x.samples(count) for x in row] for row in each] for each in responses])
    cost, weights = _least(series)
    best = _Fit(cost, combine(map(binary, weights), basis), ONE)
    least = _WORTH_A_POLE * cost
    for lag in np.geomspace(0.5, life / 3, 9) if may_add_pole else ():
        pole = math.exp(-1 / lag)
        spectrum = np.fft.rfft(pole ** np.arange(count), 2 * count)
        more = np.fft.irfft(np.fft.rfft(series[:, :, -1:], 2 * count) * spectrum)[..., :count]
        cost, weights = _least(np.concatenate([series, more], axis=2))
        if cost < least:
            below = Poly([1, -binary(pole)])
            F = combine(map(binary, weights), [*(p * below for p in basis), basis[-1]])
            least, best = cost, _Fit(cost, F, below)
    return best


def _least(series: Floats) -> tuple[float, Floats]:
    """The least cost of the first series plus multiples of the others, and those multiples.

    The axes are (plant, y or u, series, sample). Later samples are summed in ever longer blocks.
    """
    count = series.shape[3]
    starts = np.unique(np.append(np.geomspace(1, count, 200).astype(int) - 1, 0))
    sums = np.add.reduceat(series, starts, axis=3)
    sums /= np.abs(sums[:, :, :1]).sum(axis=3, keepdims=True).max(axis=0) + 1e-300
    scales = np.abs(sums[:, :, 1:]).sum(axis=3).max(axis=(0, 1)) + 1e-300
    lp = LinearProgram()
    weights, worst = lp.unknowns(len(scales)), lp.unknowns(1)
    costs = []
    for y, u in sums:
        y_norm, u_norm = (l1((x[1:].T / scales) @ weights + x[0]) for x in (y, u))
        costs.append(y_norm + u_norm * _EFFORT)
        lp.require(costs[-1] <= worst)
    # The nominal plant decides among fits that are alike on the worst.
    solution = lp.minimize(worst + costs[0], scale=False)
    return float(solution[worst][0]), solution[weights] / scales
