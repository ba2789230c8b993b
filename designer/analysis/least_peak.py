"""The least peak that any stabilising controller can give a closed-loop response.

M. E. Halpern, "Minimum magnitude response to a fixed input", Proc. 39th IEEE Conference on Decision
and Control, 2000. Programs, theorems and equations are numbered as there.

The primal programs P1 and P2 give responses that meet the constraints, and so upper bounds. Any
dual sequence gives a lower bound. Primal and dual are "aligned" when the two bounds meet.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from ..errors import InfeasibleError, InputError, SolverError
from ..polynomials.poly import Floats
from ..solvers.highs import SparseProgram, solve
from ..solvers.linear_program import LinearProgram
from .interpolation import Constraints, Interpolation

MAX_HEAD = 1 << 15
_ALIGNED = 1e-9  # relative gap between a primal and its dual that counts as none
_MAX_PERIOD = 64


@dataclass(frozen=True)
class HeadAndTail:
    """φ = Σ head_k q^k + q^m Σ cycle_k q^k/(1 − pole·q^period), with m = len(head)."""

    head: Floats
    cycle: Floats
    pole: float

    @property
    def m(self) -> int:
        return len(self.head)

    @property
    def period(self) -> int:
        return len(self.cycle)

    @property
    def peak(self) -> float:
        return float(np.abs(np.r_[self.head, self.cycle]).max())

    def samples(self, count: int) -> Floats:
        rounds, place = np.divmod(np.arange(max(count - self.m, 0)), self.period)
        return np.concatenate([self.head, self.cycle[place] * self.pole**rounds])[:count]


@dataclass(frozen=True)
class LeastPeak:
    """lower ≤ ν ≤ upper. `nu` is the peak of `response`, and is ν to nine digits if `aligned`."""

    nu: float
    lower: float
    upper: float
    aligned: bool
    response: HeadAndTail


def _columns(rows: Floats, m: int, pole: float, period: int) -> Floats:
    """The constraint matrix of P1 or P2: a column for each head sample and each cycle sample."""
    rows = np.pad(rows, ((0, 0), (0, max(m + period - rows.shape[1], 0))))
    cycle = (rows[:, m + k :: period] for k in range(period))
    return np.column_stack([rows[:, :m], *(x @ pole ** np.arange(x.shape[1]) for x in cycle)])


def _maximise_scale(columns: Floats, values: Floats) -> tuple[Floats, float]:
    """The largest t with columns @ x = t·values and |x| ≤ 1: a program with few rows."""
    size = float(np.linalg.norm(values))
    matrix = np.column_stack([columns, -values / size])
    count, unknowns = matrix.shape
    model = SparseProgram(
        cost=np.r_[np.zeros(unknowns - 1), -1.0],
        lower=np.r_[-np.ones(unknowns - 1), 0.0],
        upper=np.r_[np.ones(unknowns - 1), np.inf],
        row_lower=np.zeros(count),
        row_upper=np.zeros(count),
        starts=np.arange(unknowns) * count,
        rows=np.tile(np.arange(count), unknowns),
        values=matrix.T.ravel(),
    )
    x = solve(model)
    if x[-1] < 1e-7:
        raise InfeasibleError("no response of this form meets the constraints; raise m")
    return x[:-1], float(x[-1] / size)


def _primal(constraints: Constraints, m: int, pole: float, period: int) -> HeadAndTail:
    x, scale = _maximise_scale(_columns(constraints.rows, m, pole, period), constraints.values)
    return HeadAndTail(x[:m] / scale, x[m:] / scale, pole)


def _dual(constraints: Constraints, candidate: HeadAndTail) -> Floats:
    """Weights whose sequence is aligned with the candidate's unknowns, as in (15) to (17)."""
    columns = _columns(constraints.rows, candidate.m, candidate.pole, candidate.period).T
    x = np.r_[candidate.head, candidate.cycle] / candidate.peak
    sizes = np.linalg.norm(columns, axis=1)
    felt = sizes > 1e-8 * sizes.max()  # The solver sets the other unknowns at random.
    columns, x = columns[felt], x[felt]
    inside, direction = np.abs(x) < 1 - 1e-9, constraints.values / candidate.peak
    system = np.vstack([direction, columns[inside] / np.c_[sizes[felt][inside]]])
    weights, _, rank, _ = np.linalg.lstsq(system, np.eye(len(system), 1)[:, 0], rcond=1e-10)
    if rank == len(direction):  # Condition C1: the dual is unique.
        return np.asarray(weights, dtype=float)
    lp = LinearProgram()
    alpha, miss = lp.unknowns(len(direction)), lp.unknowns(1, lower=0.0)
    signed = np.vstack([columns[inside], -columns[inside], -columns[~inside] * np.c_[x[~inside]]])
    lp.require((direction[None] @ alpha).equals(1.0), signed @ alpha <= miss)
    return lp.minimize(miss, scale=False)[alpha]


def _dual_value(constraints: Constraints, weights: Floats) -> float:
    """ν_c/(1 + δ) of (19): the dual's value once its whole sequence is scaled to ℓ1 norm one."""
    size = np.abs(weights @ constraints.rows).sum()
    return float(abs(weights @ constraints.values) / size) if size else 0.0


def _tails(problem: Interpolation) -> list[tuple[float, int]]:
    """The pole and period of each tail that theorem 2 allows."""
    periods = []
    for part in problem.parts:
        turn = float(np.angle(part.z)) / (2 * math.pi)
        near = Fraction(turn).limit_denominator(_MAX_PERIOD)
        if abs(near - turn) < 1e-9:
            periods.append(near.denominator)
    longer = {p for p in (*periods, math.lcm(*periods)) if 2 < p <= 4 * _MAX_PERIOD}
    return [(1.0, 1), (-1.0, 1), *((1.0, p) for p in sorted(longer | ({2} & set(periods))))]


def _with_fixed(problem: Interpolation, candidate: HeadAndTail) -> HeadAndTail:
    fixed = [float(problem.fixed[t]) for t in range(problem.delay)]
    return replace(candidate, head=np.r_[fixed, candidate.head])


def program(problem: Interpolation, m: int, pole: float, period: int = 1) -> HeadAndTail:
    """Return the response with the least peak after the delay, by P1, or P2 if `period` > 1.

    Args:
        problem: the constraints on the response.
        m: the sample at which the tail starts.
        pole: the factor by which the tail is multiplied in each period.
        period: the tail's period, in samples.

    >>> data = Interpolation.from_points([(0, 1), (0.5, 2), (0.1, 0)])
    >>> round(program(data, m=2, pole=0.999).peak, 4)
    13.515
    """
    if m < problem.delay or period < 1 or not abs(pole) <= 1:
        raise InputError(f"needs m ≥ {problem.delay}, period ≥ 1 and |pole| ≤ 1", "program")
    free = HeadAndTail(np.zeros(m - problem.delay), np.zeros(period), pole)
    if problem.target:
        free = _primal(Constraints(problem), m - problem.delay, pole, period)
    return _with_fixed(problem, free)


def least_peak(
    problem: Interpolation, *, skip_delay: bool = False, max_head: int = MAX_HEAD
) -> LeastPeak:
    """Return ν, the least ‖φ‖∞, with bounds on it and the best response found.

    Args:
        problem: the constraints on the response φ.
        skip_delay: leave out the first samples, which no controller can change.
        max_head: the most free samples to try before the periodic tail.

    >>> round(least_peak(Interpolation.tracking([1, -10.5, 5], [0, 5, -10], dof=1)).nu, 6)
    13.5
    """
    free = LeastPeak(0.0, 0.0, 0.0, True, HeadAndTail(np.zeros(0), np.zeros(1), 1.0))
    if problem.target:
        free = _search(Constraints(problem), _tails(problem), max_head)
    exact = problem.fixed.linf() * (not skip_delay)
    low = high = float(exact)
    if exact.q.bit_length() > 50 or exact.p.bit_length() > 50 or exact.q & (exact.q - 1):
        low, high = math.nextafter(low, 0), math.nextafter(high, math.inf)
    lower = max(free.lower, low)
    return LeastPeak(
        max(float(exact), lower) if free.nu <= low * (1 + 2 * _ALIGNED) else free.nu,
        lower,
        max(free.upper, high),
        free.aligned or free.upper <= low,
        _with_fixed(problem, free.response),
    )


def _search(constraints: Constraints, tails: list[tuple[float, int]], max_head: int) -> LeastPeak:
    """Double m until a candidate is aligned with a dual, then find the least such m."""
    best: HeadAndTail | None = None
    duals, m = [constraints.values, *constraints.single_modes], 0
    while True:
        for pole, period in tails:
            with contextlib.suppress(InfeasibleError):
                candidate = _primal(constraints, m, pole, period)
                if best is None or candidate.peak < best.peak * (1 - _ALIGNED / 10):
                    best = candidate
                duals.append(_dual(constraints, candidate))
        duals = [max(duals, key=lambda weights: _dual_value(constraints, weights))]
        level = _dual_value(constraints, duals[0]) * (1 + _ALIGNED)
        if (best and best.peak <= level) or m >= min(max_head, constraints.rows.shape[1]):
            break
        m = min(max(2 * m, 1), max_head)
    if best is None:
        raise SolverError(f"no response with up to {m} free samples meets the constraints")
    aligned, short = best.peak <= level, best.m // 2
    while aligned and best.m - short > 1:
        middle, candidate = (short + best.m) // 2, best
        with contextlib.suppress(InfeasibleError):
            candidate = _primal(constraints, middle, best.pole, best.period)
        if candidate.m == middle and candidate.peak <= level:
            best = candidate
        else:
            short = middle
    # The rows are orthonormal, so a response no larger than the residual makes up for it.
    residual = constraints.values - constraints.rows @ best.samples(constraints.rows.shape[1])
    upper = best.peak * (1 + 2 * constraints.error + 1e-12) + 2 * float(np.linalg.norm(residual))
    lower = constraints.lower_bound(duals[0])
    return LeastPeak(max(best.peak, lower), lower, upper, aligned, best)


def least_l1(problem: Interpolation) -> float:
    """The least ‖φ‖₁, where no root lies on the unit circle. It is reached by a polynomial."""
    if problem.marginal:
        raise SolverError("the l1 optimum is not computed with a zero on the unit circle")
    if not problem.target:
        return float(problem.fixed.l1())
    constraints = Constraints(problem)
    direction = constraints.values / np.linalg.norm(constraints.values)
    # The dual bounds every sample by one, but few of them bind: add those that are violated.
    count = constraints.rows.shape[1]
    spread = np.geomspace(1, count, 40).astype(int) - 1
    kept = np.union1d(np.arange(min(count, 2 * problem.size + 20)), spread)
    for _ in range(30):
        lp = LinearProgram()
        alpha = lp.unknowns(problem.size)
        sequence = constraints.rows.T[kept] @ alpha
        lp.require(sequence <= 1.0, -sequence <= 1.0)
        weights = lp.minimize(-direction[None] @ alpha, scale=False)[alpha]
        sizes = np.abs(weights @ constraints.rows)
        if sizes.max() <= 1 + 1e-8:
            return float(problem.fixed.l1()) + float(weights @ constraints.values / sizes.max())
        kept = np.union1d(kept, np.argsort(sizes)[-1:-100:-10])
    raise SolverError("the l1 optimum was not reached")
