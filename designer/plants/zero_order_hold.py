"""Zero-order-hold sampling with exact dead time, in ball arithmetic."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache

import numpy as np
from flint import arb, arb_mat, arb_poly, ctx, fmpq, fmpq_mat

from ..polynomials.matrix import PolyMatrix
from ..polynomials.poly import DIFFERENCE, ONE, Floats, Poly
from ..polynomials.rationals import magnitude, significant, two_to

_DEPTH = 44
FINEST = 2.0**-_DEPTH  # the shortest interval that a `Flow` resolves


def _exact(value: arb) -> fmpq:
    mantissa, exponent = value.man_exp()
    return mantissa * two_to(int(exponent))


def _centre(balls: Sequence[arb], bits: int) -> tuple[Poly, fmpq]:
    """A polynomial near the balls, and a bound on its ℓ1 distance from any one inside them."""
    middles = [_exact(ball.mid()) for ball in balls]
    # Stiff poles leave terms like e^-1000, which would only lengthen every later product.
    floor = max(map(abs, middles), default=fmpq()) * two_to(-bits)
    centre = Poly(
        0 if ball.contains(0) or abs(middle) < floor else significant(middle, bits)
        for ball, middle in zip(balls, middles, strict=True)
    )
    radii = sum((ball.rad() for ball in balls), arb())
    return centre, _upper(radii + (Poly(middles) - centre).l1())


def _upper(value: arb) -> fmpq:
    return _exact(abs(value).upper())


class Hold:
    """Samples num(s)/den(s), for any numerator and dead time, behind a zero-order hold.

    Polynomials ascend in s. `a` is the sampled denominator; it keeps poles at s = 0 as exact
    factors 1 − q and is within `a_error` of the true one in the ℓ1 norm.
    """

    def __init__(self, den: Poly, sample_time: fmpq) -> None:
        self._order = order = den.degree
        self._sample_time = sample_time
        self._lead = den[order] / sample_time**order
        self._den = self._per_sample(den)
        self._bits = 192 + 16 * order
        size = max(int(value.floor()) for value in map(abs, self._den.coefficients))
        self._precision = 2 * self._bits + 4 * size.bit_length()
        with self._precise():
            self._generator = self._companion(self._den, held_input=True)
            self._transition = self._generator.exp()
            integrators = den.delay
            rest = self._companion(self._den.shifted(-integrators), held_input=False)
            balls = rest.exp().charpoly().coeffs()[::-1] if rest.nrows() else [arb(1)]
            self._a = arb_poly(balls) * arb_poly([1, -1]) ** integrators
            tail, error = _centre(balls[1:], self._bits)
        self.a = (ONE + tail.shifted(1)) * DIFFERENCE**integrators
        self.a_error = error * 2**integrators

    def numerator(self, num: Poly, delay: fmpq) -> tuple[Poly, fmpq]:
        """The numerator over `a` for a dead time in samples, and a bound on its ℓ1 error."""
        whole = int(delay.ceil())
        with self._precise():
            state = (self._generator * arb(whole - delay)).exp() * self._unit_input()
            step = self._outputs(num, state, self._order + 1)
            centre, error = _centre(self._from_step(step), self._bits)
        if num[0] == 0 and centre:
            # A zero at s = 0 is exactly a zero at q = 1.
            error += abs(centre(1))
            centre -= Poly([centre(1)]).shifted(centre.degree)
        return centre.shifted(whole), error

    def basis(self, num: Poly) -> tuple[Poly, ...]:
        """The b_j for which the numerator at a dead time of n − t samples is q^n Σ x_j(t) b_j.

        x(t), for 0 ≤ t < 1, is the state that `Flow` follows. Its last entry is the held input, 1.
        """
        with self._precise():
            rows = [self._output_row(num)]
            for _ in range(self._order):
                rows.append(rows[-1] * self._transition)
            steps = ([row[0, j] for row in rows] for j in range(self._order + 1))
            return tuple(_centre(self._from_step(step), self._bits)[0] for step in steps)

    def state_space(
        self, numerators: Sequence[Poly], delay: fmpq
    ) -> tuple[PolyMatrix, PolyMatrix, PolyMatrix, fmpq]:
        """`hold_state_space` in the states of `Flow`, with the rows H of y = H x in third place.

        The numerators must be of a lower degree than the denominator.
        """
        order = self._order
        rows = [[int(j == i + 1) for j in range(order)] for i in range(order - 1)]
        A = fmpq_mat([*rows, [-self._den[j] for j in range(order)]])
        B = fmpq_mat([[int(i == order - 1)] for i in range(order)])
        transition, driven, error = hold_state_space(A, B, fmpq(1), delay)
        H = PolyMatrix([[p[j]] for j in range(order)] for p in map(self._per_sample, numerators))
        return transition, driven, H, error

    def chord_error(self, num: Poly, short: fmpq, long: fmpq) -> fmpq:
        """Bound the error of interpolating the numerator linearly between two dead times.

        For dead times within one sample interval, the numerator is a point on the chord plus (1 −
        q)β(q). Returns a bound on ‖β‖₁. The plant must be strictly proper.
        """
        size, total = self._order + 1, arb()
        with self._precise():
            for j, stray in enumerate(self.strays(short, long)):
                unit = arb_mat(size, 1, [int(i == j) for i in range(size)])
                series = self._a * arb_poly(self._outputs(num, unit, self._order))
                total += arb(stray) * sum(map(abs, series.coeffs()[: self._order]), arb())
            return _upper(total)

    def strays(self, short: fmpq, long: fmpq) -> list[fmpq]:
        """`chord_error` for the Γ(q) of each state. The held input does not stray."""
        size = self._order + 1
        with self._precise():
            width = arb(long - short)
            reach = sum((abs(x) for x in self._generator.entries()), arb()) * width
            halvings = int(_upper(reach).ceil()).bit_length() + 10
            span = width / 2**halvings
            start = (self._generator * arb(long.ceil() - long)).exp() * self._unit_input()
            # Enclose e^(Gt) minus its chord on [0, span], then double the span. On the second
            # half it is the first half's error carried forward, plus the kink between chords.
            small = reach / 2**halvings
            stray = arb_mat(size, size, [arb(0, _upper(small * small))] * size**2)
            flow = (self._generator * span).exp()
            identity = arb_mat([[int(i == j) for j in range(size)] for i in range(size)])
            for _ in range(halvings):
                doubled = flow * flow
                pairs = zip(stray.entries(), (flow * stray).entries(), strict=True)
                kink = (flow - (identity + doubled) / 2) * arb(0.5, 0.5)
                stray = arb_mat(size, size, [x.union(y) for x, y in pairs]) + kink
                flow = doubled
            offset = stray * start
            return [_upper(offset[j, 0]) for j in range(self._order)]

    def _precise(self) -> AbstractContextManager[object]:
        return ctx.workprec(self._precision)

    def _per_sample(self, p: Poly) -> Poly:
        """A polynomial in s with time counted in samples, over the leading coefficient."""
        return Poly(x / self._sample_time**i for i, x in enumerate(p.coefficients)) / self._lead

    @staticmethod
    def _companion(den: Poly, held_input: bool) -> arb_mat:
        order = den.degree
        size = order + held_input
        matrix = arb_mat(size, size)
        for i in range(size - 1):
            matrix[i, i + 1] = arb(1)
        for j in range(order):
            matrix[order - 1, j] = arb(-den[j])
        return matrix

    def _unit_input(self) -> arb_mat:
        return arb_mat(self._order + 1, 1, [0] * self._order + [1])

    def _output_row(self, num: Poly) -> arb_mat:
        scaled = self._per_sample(num)
        direct = scaled[self._order]
        strict = scaled - self._den * direct
        return arb_mat([[*(arb(strict[i]) for i in range(self._order)), arb(direct)]])

    def _outputs(self, num: Poly, state: arb_mat, count: int) -> list[arb]:
        row, outputs = self._output_row(num), []
        for _ in range(count):
            outputs.append((row * state)[0, 0])
            state = self._transition * state
        return outputs

    def _from_step(self, step: list[arb]) -> list[arb]:
        """(1 − q) a(q) times the sampled step response is a polynomial of degree n."""
        return (self._a * arb_poly([1, -1]) * arb_poly(step)).coeffs()[: self._order + 1]


def _sizes(matrix: arb_mat) -> Floats:
    """Upper bounds on the sizes of the entries."""
    sizes = np.array([float(x.abs_upper()) for x in matrix.entries()])
    return np.asarray(sizes.reshape(matrix.nrows(), -1) * (1 + 2.0**-40) + 1e-300)


class Flow:
    """The state x(t) = e^(Gt) x(0) of a plant after a unit step, from `start` to `end` samples.

    λ runs from 0 to 1 over that time. Its intervals are those that halving gives.
    """

    def __init__(self, sampler: Hold, start: fmpq, end: fmpq) -> None:
        order, den, self._precision = sampler._order, sampler._den, sampler._bits
        # Halve until the fastest pole, whose size this estimates, hardly moves in an interval.
        fastest = max([0, *(magnitude(den[j]) // (order - j) for j in range(order) if den[j])])
        self._halvings = fastest + 12
        with sampler._precise():
            self._states = {0.0: (sampler._generator * arb(start)).exp() * sampler._unit_input()}
            self._generator = sampler._generator * arb(end - start)
        self._flow: Callable[[int], arb_mat] = cache(self._flow_over)
        self._interval = cache(self._over)
        # `_hulls[d]` bounds the entries of e^(Gt) for all t up to 2^-d of the time. On the shortest
        # interval e^(|G|t) does; the second half of a longer one is the first carried forward.
        with ctx.workprec(self._precision):
            sizes = arb_mat(order + 1, order + 1, list(map(abs, self._generator.entries())))
            hull = _sizes((sizes / 2**self._halvings).exp())
        self._hulls = [hull]
        for depth in range(self._halvings, 0, -1):
            hull = np.maximum(hull, _sizes(self._flow(depth)) @ hull)
            self._hulls.insert(0, hull)

    def weights(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """x at both ends of intervals of λ, and a bound on its distance from the chord between."""
        # No two such intervals have the same middle.
        _, first, where = np.unique(low + high, return_index=True, return_inverse=True)
        table = np.array([self._interval(float(low[i]), float(high[i])) for i in first])[where].T
        return table[:, :2], table[:, 2]

    def _flow_over(self, depth: int) -> arb_mat:
        with ctx.workprec(self._precision):
            if depth < self._halvings:
                half = self._flow(depth + 1)
                return half * half
            flow: arb_mat = (self._generator / 2**depth).exp()
            return flow

    def _state(self, at: float) -> arb_mat:
        if at not in self._states:
            parts = at.as_integer_ratio()[1]
            self._states[at] = self._flow(parts.bit_length() - 1) * self._state(at - 1 / parts)
        return self._states[at]

    def _over(self, low: float, high: float) -> Floats:
        width = high - low
        hull = self._hulls[min(round(-math.log2(width)), self._halvings)]
        with ctx.workprec(self._precision):
            x, last = self._state(low), self._state(high)
            slope = self._generator * x
            size, speed, bend = (
                hull @ _sizes(v)[:, 0] for v in (x, slope, self._generator * slope)
            )
            ends = [[float(entry) for entry in v.entries()] for v in (x, last)]
            radii = [
                float(p.rad() + q.rad()) for p, q in zip(x.entries(), last.entries(), strict=True)
            ]
        # The first two bounds are the better ones while a stiff pole's mode is dying out.
        stray = np.min([2 * size, width / 2 * speed, width**2 / 8 * bend], axis=0)
        return np.array([*ends, (stray + radii) * (1 + 2.0**-40)])


def hold_state_space(
    A: fmpq_mat, B: fmpq_mat, sample_time: fmpq, delay: fmpq
) -> tuple[PolyMatrix, PolyMatrix, fmpq]:
    """Φ and Γ(q) of x = Φ q x + Γ(q) u, and a bound on the ℓ1 error of any entry.

    `delay` is in samples. With a fraction of one, two successive values of u act in each interval.
    """
    count, size, whole = A.nrows(), A.nrows() + B.ncols(), int(delay.floor())
    rows = [a + b for a, b in zip(A.tolist(), B.tolist(), strict=True)] + [[0] * size] * B.ncols()
    largest = max(int(abs(x * sample_time).ceil()) for row in rows for x in row)
    bits = 192 + 4 * count
    with ctx.workprec(2 * bits + 4 * largest.bit_length()):
        generator = arb_mat(fmpq_mat(rows) * sample_time)
        full, late = generator.exp(), (generator * arb(1 + whole - delay)).exp()
        entries = [
            [
                _centre([late[i, j], full[i, j] - late[i, j]] if j >= count else [full[i, j]], bits)
                for j in range(size)
            ]
            for i in range(count)
        ]
    both = PolyMatrix([p for p, _ in row] for row in entries)
    driven = both.part(columns=slice(count, None)).map(lambda p: p.shifted(whole + 1))
    return (
        both.part(columns=slice(count)),
        driven,
        max(error for row in entries for _, error in row),
    )
