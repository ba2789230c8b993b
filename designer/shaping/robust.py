"""The largest coprime-factor stability margin, at free or fixed order."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..analysis.coprime_margin import coprime_norm, frequencies, widest_margin
from ..analysis.frequency_response import evaluate
from ..errors import InfeasibleError, InputError, SolverError
from ..methods.fixed_poles import COEFFICIENT_BITS, least_orders
from ..methods.ratio_program import refuse_blocked_model
from ..models.controller import MAX_ORDER, Controller
from ..models.problem import Problem
from ..models.structure import Design, Structure
from ..plants.plant import Plant
from ..polynomials.delta_basis import combine, delta_basis
from ..polynomials.poly import ONE, ZERO, Complexes, Floats, Poly, from_poles
from ..polynomials.response_bounds import is_stable
from ..solvers.linear_program import LinearProgram
from .linearisation import TINY
from .method import shaped

_NOTICEABLE = 1e-4  # a γ this fraction above the optimum gets a note
_CENTRES, _STEPS, _HALVINGS = 6, 25, 6  # the most tries to stabilise; steps; halvings of a step
_SETTLED = 1e-5  # the descent ends at a step that gains less than this fraction
_TRUSTED = 0.3  # the least Re k/k₀ within one step, which keeps k stable
_Pair = tuple[Poly, Poly]  # F and T, where R = model · F


def robust(plant: Plant, structure: Structure | None = None) -> Design:
    """Minimise γ = ‖[F; T]/k‖∞, where R = model · F: the internal model counts as part of a.

    The loop stays stable for all stable perturbations with ‖[model·Δa  Δb]‖∞ < 1/γ.

    Args:
        plant: the nominal plant.
        structure: by default, `least_orders` and one integrator. From those orders up the result is
            the optimum; below, it is the best that a local search finds.

    >>> round(robust(Plant.from_z([1], [1, -1]), Structure(0, 0, integrators=0)).objective, 6)
    1.414214
    """
    model = (structure or Structure(1, 0)).model
    enough = least_orders(plant, model)
    if max(enough) > MAX_ORDER:
        raise InputError(
            f"the optimum, from which every order starts, has order {max(enough)}, above the limit "
            f'of {MAX_ORDER}; sample more slowly or use method = "shaped"',
            "method",
        )
    structure = structure or Structure(*enough)
    refuse_blocked_model([plant], structure)
    a, b = plant.a * model, plant.b
    F, T = widest_margin(a, b)
    notes: tuple[str, ...] = ()
    if F.degree + model.degree > structure.r_order or T.degree > structure.t_order:
        least = coprime_norm(a, b, F, T)
        F, T = _at_fixed_order(plant, structure, a * F + b * T)
        if coprime_norm(a, b, F, T) > least * (1 + _NOTICEABLE):
            hint = f"order = {max(enough)} gives {least:.6g}"
            notes = (f"this is the best found at this order; {hint}",)
    F, T = F.rounded(COEFFICIENT_BITS), T.rounded(COEFFICIENT_BITS)
    R = model * F
    controller = Controller(R, T, structure.plain_prefilter(plant, R, T))
    if not is_stable(controller.characteristic(plant)):
        raise SolverError(
            "the loop with the largest margin has a pole too near the unit circle to prove it "
            'stable; sample more slowly or use method = "shaped"'
        )
    return Design("robust", controller, coprime_norm(a, b, F, T), notes=notes)


def _at_fixed_order(plant: Plant, structure: Structure, ideal: Poly) -> _Pair:
    """Raise the order a degree at a time and keep the best, so that a higher one is never worse."""
    model = structure.model
    a, b = plant.a * model, plant.b
    top_r, top_t = map(min, (structure.r_order, structure.t_order), least_orders(plant, model))
    best: list[_Pair] = []
    for order in range(model.degree, max(top_r, top_t) + 1):
        search = _MarginSearch(a, b, min(order, top_r) - model.degree, min(order, top_t))
        starts = best + [pair for centre in (ideal, ONE) if (pair := search.stabilise(centre))]
        best = sorted(map(search.descend, starts), key=search.norm)[:1]
    if not best:
        with suppress(InfeasibleError):
            start = shaped(Problem(plant), replace(structure, dof=1)).controller
            best = [search.descend((start.R // model, start.T))]
    if not best:
        raise InfeasibleError(
            f"no stabilising controller was found with r_order = {structure.r_order} and t_order "
            f"= {structure.t_order}; order = {max(least_orders(plant, model))} would do"
        )
    return best[0]


@dataclass(frozen=True)
class _MarginSearch:
    """F and T of fixed degrees, with F(0) = 1. If k₀ is stable and Re k/k₀ > 0, k is stable."""

    a: Poly
    b: Poly
    f_order: int
    t_order: int

    def norm(self, pair: _Pair) -> float:
        return coprime_norm(self.a, self.b, *pair)

    def _k(self, pair: _Pair) -> Poly:
        return self.a * pair[0] + self.b * pair[1]

    def _changes(self) -> list[_Pair]:
        # Limit the powers of 1 − q: more would be ill conditioned at high frequency.
        of_f, of_t = (delta_basis(n, min(n, self.a.degree)) for n in (self.f_order, self.t_order))
        return [(p, ZERO) for p in of_f[1:]] + [(ZERO, p) for p in of_t]

    def _moved(self, pair: _Pair, x: Floats) -> _Pair:
        of_f, of_t = zip(*self._changes(), strict=True)
        return pair[0] + combine(x, of_f), pair[1] + combine(x, of_t)

    def _responses(self, pair: _Pair, centre: Poly) -> tuple[Complexes, Complexes, Complexes]:
        """F, T and k, divided by `centre`. Column 0 is for `pair`, the others for `_changes`."""
        omega = frequencies(centre, max(self.a.degree + self.f_order, self.b.degree + self.t_order))
        below = evaluate(centre, omega)[:, None]
        members = [(*member, self._k(member)) for member in (pair, *self._changes())]
        F, T, k = (np.column_stack([evaluate(m[i], omega) for m in members]) for i in range(3))
        return F / below, T / below, k / below

    def stabilise(self, centre: Poly) -> _Pair | None:
        """Return a stabilising pair, or None, by maximising the least Re k/centre over frequency.

        If k is still unstable, its poles are reflected into the circle to give the next centre.
        """
        pair = delta_basis(self.f_order, min(self.f_order, self.a.degree))[0], ZERO
        for _ in range(_CENTRES):
            k = self._responses(pair, centre)[2].real
            orthonormal, triangle = np.linalg.qr(k[:, 1:])
            nearest = orthonormal.T @ (1 - k[:, 0])
            lp = LinearProgram()
            x, least = lp.unknowns(len(nearest)), lp.unknowns(1, upper=1.0)
            lp.require(-(orthonormal @ x + (k[:, 0] + orthonormal @ nearest)) <= -least)
            try:
                step = nearest + lp.minimize(-least, scale=False)[x]
                pair = self._moved(pair, np.linalg.solve(triangle, step))
            except (InfeasibleError, np.linalg.LinAlgError):
                return None
            if math.isfinite(self.norm(pair)):
                return pair
            poles = self._k(pair).poles()
            radius = np.abs(poles)
            inside = np.where(radius < 1, radius, 1 / np.maximum(radius, 1)) ** 1.5
            centre = from_poles(poles / np.maximum(radius, TINY) * np.minimum(inside, 1 - 1e-6))
        return None

    def descend(self, pair: _Pair) -> _Pair:
        value = self.norm(pair)
        for _ in range(_STEPS):
            step = self._step(pair, value)
            trials = (self._moved(pair, step * 0.5**i) for i in range(_HALVINGS))
            better = next(((v, p) for p in trials if (v := self.norm(p)) < value), None)
            if better is None:
                break
            previous, (value, pair) = value, better
            if value > previous * (1 - _SETTLED):
                break
        return pair

    def _step(self, pair: _Pair, value: float) -> Floats:
        """Maximise the margin m with |k| ≥ m·|[F; T]| on a grid, keeping Re k/k₀ well above 0."""
        from scipy.optimize import minimize

        F, T, k = self._responses(pair, self._k(pair))
        F, T = F / value, T / value
        stacked = np.vstack([F, T, k])[:, 1:] / math.sqrt(len(k))
        change = np.linalg.inv(np.linalg.qr(np.vstack([stacked.real, stacked.imag]), mode="r"))
        start = np.array([F[:, 0], T[:, 0], k[:, 0]])
        slopes = np.array([F[:, 1:], T[:, 1:], k[:, 1:]]) @ change

        def slack(x: Floats) -> Floats:
            f, t, loop = start + slopes @ x[1:]
            return np.append(abs(loop) - x[0] * np.hypot(abs(f), abs(t)), loop.real - _TRUSTED)

        def jacobian(x: Floats) -> Floats:
            now = start + slopes @ x[1:]
            f, t, loop = (now.conj()[:, :, None] * slopes).real
            size = np.hypot(abs(now[0]), abs(now[1]))[:, None] + TINY
            margin = loop / (abs(now[2])[:, None] + TINY) - x[0] * (f + t) / size
            return np.block([[-size, margin], [np.zeros_like(size), slopes[2].real]])

        def cost(x: Floats) -> tuple[float, Floats]:
            return -float(x[0]), -unit

        unit: Floats = np.eye(1, len(change) + 1).ravel()
        constraint: Any = {"type": "ineq", "fun": slack, "jac": jacobian}
        options: Any = {"maxiter": 40, "ftol": 1e-9}
        found = minimize(
            cost, unit, method="SLSQP", jac=True, constraints=constraint, options=options
        )
        return np.asarray(np.nan_to_num(change @ found.x[1:], posinf=0, neginf=0))
