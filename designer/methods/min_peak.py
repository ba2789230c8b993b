"""A stabilising controller whose peak error is within a tolerance of the least possible.

M. E. Halpern, "Minimum magnitude response to a fixed input", Proc. 39th IEEE Conference on Decision
and Control, 2000. The optimal error never decays. As in section 6, the poles of its tail are moved
inside the unit circle; the peak is then minimised over all controllers with those poles.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..analysis.interpolation import Interpolation
from ..analysis.least_peak import HeadAndTail, least_peak
from ..analysis.loop import Loop
from ..analysis.reference_error import command_error
from ..errors import InfeasibleError, InputError, SolverError, UnstableError
from ..models.controller import MAX_ORDER, Controller
from ..models.reference_signal import STEP, Command
from ..models.structure import Design, Structure
from ..plants.plant import Plant
from ..polynomials.diophantine import diophantine
from ..polynomials.poly import ONE, Poly
from ..polynomials.rationals import binary, rational
from ..polynomials.response_bounds import invert
from ..polynomials.root_split import irreducible, lcm, product, sections
from ..solvers.linear_program import least_norm
from .fixed_poles import COEFFICIENT_BITS
from .ratio_program import refuse_blocked_model

TOLERANCE = 0.01
_TERMS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 180)  # of the free polynomial
_RADII = ((0.0, 0.9, 0.99, 0.999), (0.9999,))  # the slowest tail is a last resort
_CANCELLED = 0.9999  # stable roots beyond this radius would make the loop too slow to prove


def min_peak(
    plant: Plant, structure: Structure, tolerance: float = TOLERANCE, command: Command = STEP
) -> Design:
    """Raise the order until the peak error is at most (1 + tolerance) ν, and return that design.

    Args:
        plant: the nominal plant.
        structure: only `dof` and the internal model are used.
        tolerance: the allowed excess over the least possible peak ν, as a fraction.
        command: the reference signal; by default a unit step.

    >>> plant = Plant.from_q([0, 5, -10], [1, -10.5, 5])
    >>> round(min_peak(plant, Structure(1, 1, dof=1), 0.002).objective, 3)
    13.515
    """
    if not 0 < tolerance < math.inf:
        raise InputError(
            "must be positive; at the least peak itself the error never dies out", "tolerance"
        )
    refuse_blocked_model([plant], structure)
    least = least_peak(Interpolation.tracking(plant.a, plant.b, command, structure.dof))
    goal, reached = least.lower * (1 + tolerance), math.inf
    for family, terms in _families(_LoopEquation.of(plant, structure, command), least.response):
        with contextlib.suppress(SolverError, UnstableError):
            X, peak = family.best(terms, goal)
            if peak <= goal:
                controller = family.controller(X)
                error = command_error(Loop(plant, controller), command)
                peak = error.peak if error else math.inf
                if peak <= goal:
                    return Design("min-peak", controller, peak)
            reached = min(reached, peak)
    advice = "sample more slowly"
    if reached < math.inf:
        advice = f"raise tolerance to {(reached / least.lower - 1) * 1.1:.2g}, or {advice}"
    raise InfeasibleError(
        f"no controller up to order {MAX_ORDER} was found with a peak error within "
        f"{tolerance:g} of the least, {least.nu:.6g}; {advice}"
    )


def _stable(p: Poly) -> Poly:
    return product([part for part in sections(p) if abs(part.z) <= _CANCELLED])


@dataclass(frozen=True)
class _LoopEquation:
    """Loops with A·F + b·S = k, whose error is `gain`·F/k. With one degree of freedom S is T."""

    plant: Plant
    dof: int
    model: Poly  # the factor of R
    A: Poly
    gain: Poly

    @classmethod
    def of(cls, plant: Plant, structure: Structure, command: Command) -> _LoopEquation:
        needed = command.den // command.den.gcd(plant.a)
        needed /= needed[0]
        if structure.dof == 2:  # The prefilter alone can deal with a mode that dies out.
            persistent = (f for f in irreducible(needed) if any(x.side >= 0 for x in sections(f)))
            needed = math.prod(persistent, start=ONE)
        model = lcm(structure.model, needed)
        A = plant.a * model if structure.dof == 1 else lcm(structure.followed, command.den)
        return cls(plant, structure.dof, model, A, command.num * (A // command.den))


class _Family:
    """The loops with one k: F = F₀ − bX and S = S₀ + AX."""

    def __init__(self, loops: _LoopEquation, radius: float, pole: float, period: int) -> None:
        self.loops, b, rho = loops, loops.plant.b, rational(radius)
        effect = loops.gain * b
        # A zero on the circle makes the error swing back; a pole beside it spreads that over time.
        marginal = product(sections(loops.gain, 0) + sections(b, 0))
        self.k = _stable(loops.gain) * _stable(b)
        self.k *= Poly(x * rho**i for i, x in enumerate(marginal.coefficients))
        self.k *= ONE - ONE.shifted(period) * (rho * rational(pole))
        common = loops.A.gcd(b)
        self.k = lcm(self.k, common / common[0])
        self.F, self.S = diophantine(loops.A, b, self.k)
        inverse = invert(self.k)
        start, change = inverse.impulse(loops.gain * self.F), inverse.impulse(effect)
        self._start, self._change = start.values, change.values[effect.delay :]
        self._fixed = effect.delay

    def best(self, terms: int, goal: float) -> tuple[Poly, float]:
        """The X with `terms` coefficients that minimises the peak after the delay, and its peak."""
        count = max(len(self._start), len(self._change) + self._fixed) + terms + 1
        start = np.pad(self._start, (0, count - len(self._start)))
        fixed, v = float(np.abs(start[: self._fixed]).max()), start[self._fixed :]
        if not terms:
            return Poly(), float(np.abs(start).max())
        change = np.pad(self._change, (terms - 1, len(v) - len(self._change)))
        shifts = np.lib.stride_tricks.sliding_window_view(change, terms)[:, ::-1]
        # A long tail is smooth: constrain a few of its samples, then add any that are violated.
        spread = np.geomspace(1, len(v), 60).astype(int) - 1
        rows = np.union1d(np.arange(min(len(v), terms + self.k.degree + 20)), spread)
        for _ in range(20):
            x = least_norm(v[rows], shifts[rows], "linf")
            error = np.abs(v - np.convolve(change, x, "valid"))
            level = error[rows].max()
            if level > goal or error.max() <= level * (1 + 1e-7):
                break
            rows = np.union1d(rows, np.argsort(error)[-1:-200:-10])
        return Poly(map(binary, x)), max(float(error.max()), fixed)

    def controller(self, X: Poly) -> Controller:
        loops, plant = self.loops, self.loops.plant
        F, S = self.F - plant.b * X, self.S + loops.A * X
        if loops.dof == 1:
            R, T = loops.model * _short(F), _short(S)
            S = T
        else:
            # Leaving the plant's stable poles where they are takes the least feedback.
            kept = _stable(plant.a)
            F, T = diophantine(plant.a * loops.model, plant.b, self.k * kept)
            R, T, S = loops.model * _short(F), _short(T), _short(S * kept)
            # Rounding must not spoil k − bS = 0 at the command's poles.
            A = loops.A // loops.A.gcd(plant.b)
            S += diophantine(A, plant.b, plant.a * R + plant.b * (T - S))[1]
        if max(R.degree, T.degree, S.degree) > MAX_ORDER:
            raise SolverError(f"the order is above the limit of {MAX_ORDER}")
        return Controller(R, T, S)


def _short(p: Poly) -> Poly:
    """Rounded, and without the top terms that only the rounding of a root left there."""
    floor, values = p.linf() / 2**COEFFICIENT_BITS, p.rounded(COEFFICIENT_BITS).coefficients
    while values and abs(values[-1]) < floor:
        values.pop()
    return Poly(values)


def _families(loops: _LoopEquation, optimum: HeadAndTail) -> Iterator[tuple[_Family, int]]:
    tails = list(dict.fromkeys([(1.0, 1), (optimum.pole, optimum.period)]))
    made: dict[tuple[float, float, int], _Family | None] = {}
    for radii in _RADII:
        for terms in _TERMS:
            for key in [(radius, *tail) for radius in radii for tail in tails[: 1 + bool(radius)]]:
                if key not in made:
                    made[key] = None
                    with contextlib.suppress(UnstableError):
                        made[key] = _Family(loops, *key)
                if family := made[key]:
                    yield family, terms
