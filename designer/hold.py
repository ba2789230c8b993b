"""Zero-order-hold sampling with exact dead time, in ball arithmetic."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager

from flint import arb, arb_mat, arb_poly, ctx, fmpq

from .poly import DIFFERENCE, ONE, Poly, significant, two_to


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
            centre, error = _centre(self._from_step(num, state), self._bits)
        if num[0] == 0 and centre:
            # A zero at s = 0 is exactly a zero at q = 1.
            error += abs(centre(1))
            centre -= Poly([centre(1)]).shifted(centre.degree)
        return centre.shifted(whole), error

    def chord_error(self, num: Poly, short: fmpq, long: fmpq) -> fmpq:
        """How far the numerator strays from a straight line between two dead times.

        For dead times within one sample interval, the numerator is a point on the chord plus
        (1 − q)β(q). This bounds ‖β‖₁. The plant must be strictly proper.
        """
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
            total = arb()
            for j in range(self._order):  # The held input, the last state, does not stray.
                unit = arb_mat(size, 1, [int(i == j) for i in range(size)])
                series = self._a * arb_poly(self._outputs(num, unit, self._order))
                total += abs(offset[j, 0]) * sum(map(abs, series.coeffs()[: self._order]), arb())
            return _upper(total)

    def _precise(self) -> AbstractContextManager[object]:
        return ctx.workprec(self._precision)

    def _per_sample(self, p: Poly) -> Poly:
        """The same polynomial with time counted in samples, over the leading coefficient."""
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

    def _outputs(self, num: Poly, state: arb_mat, count: int) -> list[arb]:
        scaled = self._per_sample(num)
        direct = scaled[self._order]
        strict = scaled - self._den * direct
        row = arb_mat([[*(arb(strict[i]) for i in range(self._order)), arb(direct)]])
        outputs = []
        for _ in range(count):
            outputs.append((row * state)[0, 0])
            state = self._transition * state
        return outputs

    def _from_step(self, num: Poly, state: arb_mat) -> list[arb]:
        """(1 − q) a(q) times the sampled step response is a polynomial of degree n."""
        step = arb_poly(self._outputs(num, state, self._order + 1))
        return (self._a * arb_poly([1, -1]) * step).coeffs()[: self._order + 1]
