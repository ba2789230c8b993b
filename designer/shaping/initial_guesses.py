"""Stabilising controllers to start from."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from ..methods.fixed_poles import least_orders
from ..models.controller import Controller
from ..plants.plant import Plant
from ..polynomials.diophantine import diophantine
from ..polynomials.poly import ONE, Complexes, Floats, Poly, from_poles
from . import constraints
from .linearisation import TINY
from .parameters import all_poles_inside, pole_distance
from .responses import Candidate, SearchGrid
from .trust_region import Effort, Goal, Iterate, descend

# Corner frequencies as multiples of the crossover, or 0 for none: the zeros paired with the
# internal model (a PI zero), a lead zero, and a filter pole.
_SHAPES = (
    (0, 0, 0),
    (0.2, 0, 0),
    (0.8, 0, 0),
    (0, 0, 3),
    (0.3, 0, 4),
    (0.25, 0.6, 5),
    (0.12, 0.3, 4),
    (0.08, 0.25, 12),
    (1.0, 2.0, 12),
)
_FASTEST, _PER_E = 2.0, 2.2  # the scan's top crossover in rad/sample, and its points per factor e
_PENALTY = 6  # in the scan, 1 % above a peak limit costs as much as 6 % of load response
_BEHIND = 1.0  # the scan ends at a crossover whose score, a logarithm, is this far behind the best
_ON_CIRCLE = 1e-9  # the decay per sample below which a pole of the plant has to be moved
_PLACED, _FITTED = (0.3, 1, 3), (0.3, 0.6, 1.2, 3)  # speeds tried, relative to the unstable poles
_SHRINKS = (0.7, 0.3, 0.1, 0.0)  # fractions of the gap to the nearest pole, tried in this order
_ROUNDS, _PATIENCE = 200, 12  # of shrinking the circle; it gives up after so many gain under 2 %
_MARGINAL = 5000  # a pole this many times slower than the crossover is as good as unstable
_BANDWIDTH = 0.7  # the sensitivity at the crossover: −3 dB


def _shapes(grid: SearchGrid, crossover: float) -> Iterator[tuple[list[complex], list[complex]]]:
    """Zeros and poles, in z, of the PI- and PID-like controllers that the order allows."""
    structure = grid.space.structure
    for paired, zero, pole in _SHAPES:
        zeros: list[complex] = []
        if paired:
            zeros += [math.exp(-paired * crossover)] * structure.integrators
        elif structure.integrators > 1:
            zeros += [math.exp(-crossover / 8)] * (structure.integrators - 1)
        for frequency in structure.sinusoids:
            omega = 2 * math.pi * frequency
            z = np.exp(-(paired or 0.1) * min(crossover, omega) / 2 + 1j * omega)
            zeros += [z, z.conjugate()]
        zeros += [math.exp(-zero * crossover)] if zero else []
        poles: list[complex] = [math.exp(-pole * crossover)] if pole else []
        if len(poles) > structure.r_order - structure.model.degree:
            poles = []
        if len(zeros) <= structure.t_order:
            yield zeros, poles


def _factors(roots: list[complex], q: Complexes) -> Complexes:
    return np.asarray(np.prod(1 - np.outer(roots, q), axis=0), dtype=complex)


def scan(grid: SearchGrid, sensitivity: float, noise_gain: float, count: int) -> list[Floats]:
    """Return θ for the best `count` of a grid of PID-like controllers that stabilise every plant.

    They are ranked by the load response, with a penalty for exceeding the two peak limits.
    """
    at, space = grid.circle, grid.space
    q = np.exp(-1j * at.omega)
    model = Candidate(grid, space.theta(Controller(space.structure.model, ONE))).circle.R
    load = at.c[0] * (at.summing if space.structure.integrators else 1)
    found: list[tuple[float, float, list[complex], list[complex]]] = []
    lowest = at.omega[1] * 10
    speeds = np.geomspace(lowest, _FASTEST, math.ceil(_PER_E * math.log(_FASTEST / lowest)))
    for crossover in speeds[::-1]:
        before, within = len(found), False
        shapes = list(_shapes(grid, crossover))
        if not shapes:
            break
        R = np.array([model * _factors(poles, q) for _, poles in shapes])
        T = np.array([_factors(zeros, q) for zeros, _ in shapes])
        i = np.searchsorted(at.omega, crossover)
        sizes = np.abs(at.a[0, i] * R[:, i]) / (np.abs(at.b[0, i] * T[:, i]) + TINY)
        for sign, j in product((1, -1), range(len(shapes))):
            if np.any((at.a[:, 0] * R[j, 0] + sign * sizes[j] * at.b[:, 0] * T[j, 0]).real <= 0):
                continue  # k(1) must be positive.
            k = at.a * R[j] + (sign * sizes[j] * T[j]) * at.b
            turns = np.angle(k[:, 1:] * k[:, :-1].conj())
            if np.abs(turns).max() > 2.5 or np.abs(turns.sum(axis=1)).max() > 1:
                continue
            inverse = np.abs(at.a / k).max(axis=0)
            peaks = (inverse * np.abs(R[j])).max(), (inverse * np.abs(T[j])).max() * sizes[j]
            excess = np.log(np.maximum(np.divide(peaks, (sensitivity, noise_gain)), 1)).sum()
            score = math.log(np.abs(load * R[j] / k[0]).max()) + _PENALTY * excess
            found.append((score, sign * sizes[j], *shapes[j]))
            within |= not excess
        least = min((entry[0] for entry in found[before:]), default=math.inf)
        found.sort(key=lambda entry: entry[0])
        # Once the limits are met, a slower loop only rejects the load less well.
        if within and least > found[:count][-1][0] + _BEHIND:
            break
    return [
        space.theta(Controller(space.structure.model * from_poles(p), from_poles(z) * float(gain)))
        for _, gain, z, p in found[:count]
    ]


def needs_unstable_controller(plant: Plant, model: Poly) -> bool:
    """Whether the parity test shows that every stabilising controller has an unstable F.

    A stable k is positive on −1 ≤ q ≤ 1. At a zero of b it equals a·model·F, so F must change sign
    if a·model is negative there. A further sensor seldom shares that zero.
    """
    if plant.sensors:
        return False
    zeros = [1 / z.real for z in plant.b.poles() if z.imag == 0 and abs(z) >= 1]
    return any((plant.a * model)(float(q)) < 0 for q in zeros)


def placed(grid: SearchGrid) -> Iterator[Floats]:
    """Yield θ of pole-placement designs at three speeds, if the order is high enough.

    The plant's stable poles stay where they are, and the others move inside the unit circle.
    """
    plant, structure = grid.space.plants[0], grid.space.structure
    if plant.sensors:
        yield from _fitted(grid)
        return
    r_order, t_order = least_orders(plant, structure.model)
    a = plant.a * structure.model
    if r_order > structure.r_order or t_order > structure.t_order or a.gcd(plant.b).degree:
        return
    own = np.log(plant.a.poles())
    base = max(np.abs(own[own.real > -_ON_CIRCLE]).max(initial=0.0), 100 * grid.omega[1])
    for speed in base * np.array(_PLACED):
        # A slow pole beside a zero takes a huge gain to move, so stable ones stay.
        decays = np.where(own.real < -_ON_CIRCLE, own.real, -np.maximum(own.real, speed))
        poles = np.exp(decays + 1j * own.imag)
        rest = Poly([1, -math.exp(-speed)]) ** structure.model.degree
        rest *= Poly([1, -math.exp(-3 * speed)]) ** max(t_order - structure.model.degree, 0)
        negative = np.abs(poles.imag) < 1e-12 * np.abs(poles)
        F, T = diophantine(a, plant.b, from_poles(np.where(negative, poles.real, poles)) * rest)
        if F.degree <= structure.r_order - structure.model.degree:
            yield grid.space.theta(Controller(structure.model * F, T))


def _fitted(grid: SearchGrid) -> Iterator[Floats]:
    """Yield θ that place the poles with several sensors: k is fitted by least squares."""
    space, at, structure = grid.space, grid.circle, grid.space.structure
    own, q = np.log(space.plants[0].a.poles()), np.exp(-1j * at.omega)
    sizes = np.abs(own[(own.real > -_ON_CIRCLE) & (np.abs(own) > _ON_CIRCLE)])
    base = sizes.max() if len(sizes) else max(np.median(np.abs(own)), 100 * grid.omega[1])
    columns = (at.a[0] * at.R + at.forward(0))[: space.feedback]
    for speed in base * np.array(_FITTED):
        poles = [*np.exp(-np.maximum(np.abs(own.real), speed) + 1j * own.imag)]
        poles += [math.exp(-speed)] * structure.model.degree
        poles += [math.exp(-8 * speed)] * (structure.r_order - structure.model.degree)
        rows = np.ascontiguousarray(columns / _factors(poles, q))
        sizes = np.abs(rows[1:]).max(axis=1)
        scaled, target = (rows[1:] / sizes[:, None]).view(float), (1 - rows[0]).view(float)
        weights = np.linalg.lstsq(scaled.T, target, rcond=1e-11)[0] / sizes
        yield np.concatenate([[1.0], weights, np.zeros(space.size - space.feedback)])


def stabilise(grid: SearchGrid, stable_controller: bool) -> Floats | None:
    """Return θ of a controller that stabilises every plant, or None if none is found.

    Start with no feedback and a circle large enough to contain every pole. Then alternately push
    the poles inwards and shrink the circle, until it is the unit circle.
    """
    space = grid.space
    growth = max(map(_instability, space.plants))
    growth = 1.5 * growth + 1 / (2 * max(p.b.degree for p in space.plants) + 4) / 8
    theta = space.theta(Controller(space.structure.model, Poly()))
    nearness = constraints.pole_proximity(["k", "F"] if stable_controller else ["k"])
    objectives = (constraints.Criterion("nearness", nearness),)
    goal = Goal(objectives, (), stable_controller, stabilising=True)
    iterate = _on_circle(Iterate(goal, Candidate(grid, theta)), growth, grid.omega)
    history = [growth]
    for _ in range(_ROUNDS):
        iterate = descend(iterate, Effort(steps=3, tolerance=1e-3, radius=0.2))
        room = pole_distance(iterate.must_be_stable(), iterate.candidate.grid.omega)
        for fraction in _SHRINKS:
            growth = max(history[-1] - fraction * room, 0.0)
            closer = _on_circle(iterate, growth, grid.omega)
            if all_poles_inside(closer.must_be_stable()):
                break
        iterate = closer
        if growth == 0:
            candidate = descend(iterate, Effort(steps=4, tolerance=1e-3)).candidate
            # Where the order is too low, the poles can creep just inside and no further.
            nearest = pole_distance(candidate.circle.k, candidate.grid.omega)
            return None if nearest < crossover(candidate) / _MARGINAL else candidate.theta
        history.append(growth)
        if len(history) > _PATIENCE and growth > 0.98 * history[-_PATIENCE]:
            break
    return None


def _on_circle(iterate: Iterate, growth: float, omega: Floats) -> Iterate:
    grid = iterate.candidate.grid
    moved = replace(grid, omega=omega, growth=growth, decay=grid.decay or 1e-5 * growth)
    return iterate.on(moved).resolved()


def crossover(candidate: Candidate) -> float:
    """The bandwidth in rad/sample: where |aR/k| first crosses 0.7, or a faster unstable pole."""
    values, grid = candidate.circle, candidate.grid
    sensitivity = np.abs(grid.circle.a[0] * values.R / values.k[0])
    passes = np.flatnonzero(np.diff(sensitivity > _BANDWIDTH))
    own = grid.omega[passes[0] + 1] if len(passes) else pole_distance(values.k, grid.omega)
    return float(max(own, min(_instability(grid.space.plants[0]), 1.0)))


def _instability(plant: Plant) -> float:
    """The growth rate per sample of the most unstable pole; 0 if there is none."""
    return math.log(np.abs(plant.a.poles()).max(initial=1.0))
