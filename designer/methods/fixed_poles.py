"""Least response to disturbances with the closed-loop poles fixed."""

from __future__ import annotations

import numpy as np

from ..analysis.loop import contraction, norm
from ..errors import InfeasibleError, InputError, SolverError
from ..models.controller import Controller
from ..models.structure import Design, Structure
from ..plants.plant import Plant
from ..polynomials.delta_basis import combine, delta_basis
from ..polynomials.diophantine import diophantine
from ..polynomials.poly import ONE, Floats, Poly, PolyLike
from ..polynomials.response_bounds import invert, is_stable
from ..solvers.linear_program import least_norm
from ..solvers.reweighted_least_squares import Banded, Columns, Dense, least_l1, least_linf
from .ratio_program import refuse_blocked_model

COEFFICIENT_BITS = 160  # kept of each exact coefficient; far more than any implementation holds


def least_orders(plant: Plant, model: Poly, k: Poly = ONE) -> tuple[int, int]:
    """The least r_order and t_order that place the poles of k."""
    t_order = max(plant.a.degree + model.degree - 1, 0)
    return max(plant.b.degree - 1 + model.degree, k.degree - plant.a.degree), t_order


def checked_characteristic(characteristic: PolyLike) -> Poly:
    """The wanted closed-loop polynomial with k(0) = 1. Raises `InputError` unless it is stable."""
    k = Poly(characteristic)
    if not k or not is_stable(k):
        raise InputError("every closed-loop pole must lie inside the unit circle", "characteristic")
    return k / k[0]


def fixed_poles(
    plant: Plant,
    structure: Structure,
    characteristic: PolyLike = ONE,
    kind: str = "l1",
    solver: str = "highs",
) -> Design:
    """Return the design with the least norm of cR/k among the controllers with aR + bT = k.

    Args:
        plant: the nominal plant.
        structure: the controller's orders and internal model.
        characteristic: k, ascending in q; the default is deadbeat. See `from_poles`.
        kind: the norm: "l1", "linf" or "h2".
        solver: "highs" or "iterative"; either raises `SolverError` if it does not reach the
            optimum. "h2" uses neither.
    """
    if solver not in ("highs", "iterative"):
        raise InputError(f'must be "highs" or "iterative", not {solver!r}', "solver")
    k, model = checked_characteristic(characteristic), structure.model
    refuse_blocked_model([plant], structure)
    a, b = plant.a * model, plant.b
    f_order = structure.r_order - model.degree
    F, T = diophantine(a, b, k)
    if F.degree > f_order:
        T, F = diophantine(b, a, k)
    if F.degree > f_order or T.degree > structure.t_order:
        r_order, t_order = least_orders(plant, model, k)
        raise InfeasibleError(
            f"placing these poles takes r_order = {r_order} and t_order = {t_order}; "
            f"order = {max(r_order, t_order)} would do"
        )
    common = a.gcd(b)
    a, b = a // common, b // common
    free = min(f_order - b.degree, structure.t_order - a.degree)
    if free >= 0:
        v, u = plant.c * model * F, plant.c * model * b
        X = _best_free_polynomial(v, u, k, free, kind, solver == "iterative" and kind != "h2")
        F, T = F - b * X, T + a * X
    R, T = model * F.rounded(COEFFICIENT_BITS), T.rounded(COEFFICIENT_BITS)
    controller = Controller(R, T, structure.plain_prefilter(plant, R, T))
    objective = norm(plant.c * controller.R, controller.characteristic(plant), kind)
    return Design("fixed-poles", controller, objective, super_stable=contraction(k) < 1)


def _best_free_polynomial(v: Poly, u: Poly, k: Poly, degree: int, kind: str, iterate: bool) -> Poly:
    """The X that minimises the norm of (v − uX)/k."""
    if iterate and k.degree == 0:
        return _banded_fit(v.shifted(-u.delay), u.shifted(-u.delay), degree, kind)
    inverse = invert(k)
    # Under slow poles, successive delays of one response are almost parallel; differences are not.
    basis = delta_basis(degree, min(degree, k.degree) if len(inverse) > 50 * len(k) else 0)
    responses = [inverse.impulse(p) for p in (v, *(u * member for member in basis))]
    samples = np.column_stack([r.samples(max(len(r.values) for r in responses)) for r in responses])
    sizes = np.abs(samples).max(axis=0)
    # Samples before u can act are fixed. Drop them, so that ℓ∞ still minimises the others.
    samples = samples[u.delay :] / sizes
    samples = samples[: np.flatnonzero(np.abs(samples).max(axis=1) > 1e-10)[-1] + 1]
    target, U = samples[:, 0], samples[:, 1:]
    x = _iterate(target, Dense(U), kind) if iterate else least_norm(target, U, kind)
    return combine(x * sizes[0] / sizes[1:], basis)


def _banded_fit(v: Poly, u: Poly, degree: int, kind: str) -> Poly:
    """The X that minimises the norm of the polynomial v − uX."""
    rows = max(len(v), len(u) + degree)
    U = Banded(np.pad(np.asarray(u), (0, rows - degree - len(u))), degree + 1)
    return Poly(_iterate(np.pad(np.asarray(v), (0, rows - len(v))), U, kind))


def _iterate(v: Floats, U: Columns, kind: str) -> Floats:
    fit = (least_l1 if kind == "l1" else least_linf)(v, U)
    if not fit.converged:
        raise SolverError(
            f"the iterative solver has not converged after {fit.steps} steps, so its answer is not "
            'known to be optimal; use solver = "highs" or a lower order'
        )
    return fit.x
