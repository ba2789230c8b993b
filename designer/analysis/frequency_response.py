"""Frequency responses that stay accurate under fast sampling, and bounds on their peaks."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from ..models.controller import MatrixController
from ..plants.matrix_plant import MatrixPlant
from ..plants.plant import Plant
from ..polynomials.delta_basis import delta_basis, expand
from ..polynomials.matrix import PolyMatrix
from ..polynomials.poly import Complexes, Floats, Poly
from ..polynomials.response import Response

_MAX_DELTA_ORDER = 64
_MAX_FFT = 1 << 23
NEAR_ZERO = 1e-13  # stands in for ω = 0; the imaginary part there gives the slope exactly
_TURN = 0.3  # radians; an interval is split where log k changes by more than twice this
_MAX_POINTS = 200_000


@lru_cache(maxsize=256)
def _expansions(p: Poly) -> tuple[int, Floats, Floats | None]:
    core = p.shifted(-p.delay)
    if not 0 < core.degree <= _MAX_DELTA_ORDER:
        return p.delay, np.asarray(core), None
    weights = expand(core, delta_basis(core.degree, core.degree))
    return p.delay, np.asarray(core), np.array([float(x) for x in weights])


def evaluate(p: Poly, omega: Floats, growth: float = 0.0) -> Complexes:
    """p at z = e^(growth + jω), from whichever expansion loses fewer digits at each point."""
    return evaluator(omega, growth)(p)


def evaluator(omega: Floats, growth: float = 0.0) -> Callable[[Poly], Complexes]:
    """`evaluate` for many polynomials at the same points, which share the exponentials."""
    exponent = -growth - 1j * omega
    q, ratio = np.exp(exponent), np.expm1(-exponent)  # The second is (1 − q)/q.
    distance = np.abs(ratio)

    def at(p: Poly) -> Complexes:
        delay, powers, deltas = _expansions(p)
        value = np.polyval(powers[::-1], q)
        if deltas is not None:
            size = np.abs(powers[::-1]) @ math.exp(growth) ** np.arange(len(powers))
            near = np.polyval(np.abs(deltas), distance) < size
            value[near] = np.polyval(deltas, ratio[near]) * q[near] ** (len(deltas) - 1)
        return np.asarray(value * np.exp(delay * exponent) if delay else value, dtype=complex)

    return at


def grid(lowest: float, delay: int, per_decade: int = 60) -> Floats:
    """Frequencies in (0, π]: logarithmic from `lowest`, but never too coarse for the dead time."""
    spacing = math.pi / (8 * delay + 48)
    ratio = math.log(10) / per_decade
    corner = min(spacing / ratio, math.pi)
    below = np.exp(np.arange(math.log(min(lowest, corner / 2)), math.log(corner), ratio))
    above = np.linspace(corner, math.pi, math.ceil((math.pi - corner) / spacing) + 1)
    return np.concatenate([below, above])


def log_changes(values: Complexes) -> Complexes:
    """The change of log(value) from each frequency to the next."""
    return np.log(values[..., 1:] / values[..., :-1])


def first_grid(plants: Sequence[Plant], lowest: float, edges: Sequence[float] = ()) -> Floats:
    """The initial frequencies from 0 to π, including band edges and lightly damped resonances."""
    points = [np.array([NEAR_ZERO, *edges]), grid(lowest, max(p.b.degree for p in plants), 30)]
    for a in {plant.a for plant in plants if plant.a.degree <= 64}:
        for s in np.log(a.poles()):
            if 0 < abs(s.real) < s.imag / 5:
                points.append(s.imag + s.real * np.array([-3, -1.5, -0.7, 0, 0.7, 1.5, 3]))
    omega = np.unique(np.concatenate(points).clip(NEAR_ZERO, math.pi))
    return np.asarray(omega[np.append(np.diff(omega) > 1e-9 * omega[1:], True)])


def missing_points(omega: Floats, values: Complexes) -> Floats:
    """Points to add so that no pole near the circle can hide between two frequencies."""
    turn = np.abs(log_changes(values)).max(axis=0)
    coarse = np.flatnonzero((turn > 2 * _TURN) & (np.diff(omega) > 1e-9 * omega[1:]))
    if len(omega) > _MAX_POINTS:
        return np.zeros(0)
    fractions = np.array([[0.25], [0.5], [0.75]])
    return np.asarray(omega[coarse] + fractions * np.diff(omega)[coarse]).ravel()


def peak_gain(response: Response, low: float = 0.0, high: float = math.pi) -> float:
    """An upper bound on |H(ω)| for all low ≤ ω ≤ high, within about 0.002 % of the peak.

    Between two points Δ apart, H is within Δ²/8 · Σ (t − t₀)²|h_t| of its chord, for any delay t₀.
    """
    size = np.abs(response.values)
    total = float(size.sum())
    if total == 0:
        return float(response.error)
    tails = np.cumsum(size[::-1])[::-1]
    count = int(np.count_nonzero(tails > 1e-9 * total))
    h, t = response.values[:count], np.arange(count)
    centre = (t @ size[:count]) / total
    curvature = float((t - centre) ** 2 @ size[:count])
    ends = float(np.abs(np.exp(-1j * np.outer([low, high], t)) @ h).max())
    # The last term covers the dropped tail and the transform's round-off.
    error = float(response.error) + 2e-9 * total
    length = max(64, 1 << count.bit_length())
    while True:
        spacing = 2 * math.pi / length
        inside = np.fft.rfft(h, length)[math.ceil(low / spacing) : math.floor(high / spacing) + 1]
        peak = max(ends, float(np.abs(inside).max(initial=0.0)))
        slack = curvature * spacing**2 / 8
        wanted = max(2e-5 * peak, error)
        if slack <= wanted or length >= _MAX_FFT:
            return peak + slack + error
        length = min(length << math.ceil(math.log2(slack / wanted) / 2), _MAX_FFT)


def closed_loop_maps(plant: MatrixPlant, law: MatrixController, omega: Floats) -> list[Complexes]:
    """The sensitivity at the actuators, and the gains from noise to u, w to y and r to y.

    For a single loop these are aR/k, aT/k, cR/k and bS/k. Each has a matrix for each frequency.
    """
    count = plant.A.shape[0]
    matrices = plant.A, plant.B, plant.C, plant.H or PolyMatrix.identity(count), law.R, law.T, law.S

    def values(M: PolyMatrix) -> Complexes:
        return np.array([[evaluate(p, omega) for p in row] for row in M.rows]).transpose(2, 0, 1)

    A, B, C, H, R, T, S = map(values, matrices)
    whole = np.block([[A, -B], [T @ H, R]])
    if whole.shape[1] == 2:  # The adjugate keeps its digits where a and R nearly vanish.
        with np.errstate(all="ignore"):
            inverse = np.block([[R, B], [-T @ H, A]]) / (A @ R + B @ T @ H)
    else:
        inverse = np.linalg.inv(whole)
    to_y, to_u = H[:, : S.shape[2]] @ inverse[:, :count], inverse[:, count:, count:]
    loads = to_y[..., :count] @ C
    if plant.D:
        loads = loads - to_y[..., count:] @ T @ values(plant.D)
    return [to_u @ R, to_u @ T, loads, to_y[..., count:] @ S]


def hold_response(omega: Floats) -> Complexes:
    """The response of a zero-order hold, at these radians per sample."""
    return np.asarray(np.exp(-0.5j * omega) * np.sinc(omega / (2 * np.pi)))
