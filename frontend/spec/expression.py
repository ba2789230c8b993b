"""Evaluate an expression such as "0.5*exp(-10*s)/(120*s+1)" to a transfer function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from flint import fmpq

from ...designer.errors import InputError
from ...designer.expressions.grammar import parse_tree
from ...designer.expressions.tree import fold
from ...designer.plants.hidden_modes import has_unstable_root
from ...designer.plants.plant import MAX_DISCRETE_ORDER, MAX_ORDER
from ...designer.plants.transfer import Transfer
from ...designer.polynomials.poly import ONE, Poly, Q
from ...designer.polynomials.rationals import magnitude, rational
from ...designer.polynomials.roots import square_free

_MAX_BITS = 20_000  # of a coefficient; keeps a tower of powers from filling the memory
_LARGEST = fmpq(10) ** 150  # as for the numbers in a table


@dataclass(frozen=True)
class _Ratio:
    """num/den · exp(−delay·s), the value of a subexpression."""

    num: Poly
    den: Poly = ONE
    delay: fmpq = field(default_factory=fmpq)
    merged: frozenset[Poly] = frozenset()  # the factors that two denominators had in common
    divisions: int = 0  # as written, outside any dead time; a negative power counts as two

    def __post_init__(self) -> None:
        if not self.den:
            raise InputError("divides by zero")
        for p in (self.num, self.den, Poly([self.delay])):
            bits = p.exact.numer().height_bits() + p.exact.denom().bit_length()
            if p.degree > MAX_DISCRETE_ORDER or bits > _MAX_BITS:
                raise InputError("grows beyond any real plant; check the exponents")

    def plus(self, other: _Ratio) -> _Ratio:
        if self.delay != other.delay:
            raise InputError(
                "adds terms with different dead times; only one, as a factor, is allowed"
            )
        common = self.den.gcd(other.den)
        left, right = other.den // common, self.den // common
        num = self.num * left + other.num * right
        return self._with(other, num, self.den * left, self.delay, common)

    def times(self, other: _Ratio) -> _Ratio:
        num, den = self.num * other.num, self.den * other.den
        return self._with(other, num, den, self.delay + other.delay)

    def over(self, other: _Ratio) -> _Ratio:
        # Only the two denominators cancel. A pole-zero pair is kept: it may be a hidden mode.
        common = self.den.gcd(other.den)
        num, den = self.num * (other.den // common), other.num * (self.den // common)
        quotient = self._with(other, num, den, self.delay - other.delay, common)
        return replace(quotient, divisions=quotient.divisions + 1)

    def _with(self, other: _Ratio, num: Poly, den: Poly, delay: fmpq, *common: Poly) -> _Ratio:
        """The result of an operation on two values, with what both record of their text."""
        merged = self.merged.union(other.merged, common)
        return _Ratio(num, den, delay, merged, self.divisions + other.divisions)

    def negated(self) -> _Ratio:
        return replace(self, num=-self.num)

    def power(self, exponent: _Ratio) -> _Ratio:
        count = exponent.num[0] / exponent.den[0] if exponent.den.degree == 0 else fmpq(1, 2)
        if exponent.num.degree > 0 or exponent.delay or count.q != 1:
            raise InputError("has an exponent that is not a whole number")
        if abs(count) > _MAX_BITS:
            raise InputError("grows beyond any real plant; check the exponents")
        result = _Ratio(ONE)
        for bit in bin(abs(int(count)))[2:]:
            result = result.times(result).times(self if bit == "1" else _Ratio(ONE))
        result = result if count >= 0 else _Ratio(ONE).over(result)
        return replace(result, divisions=self.divisions + exponent.divisions + 2 * (count < 0))

    def exp(self) -> _Ratio:
        if self.num.degree > 1 or self.num[0] or self.den.degree or self.delay:
            raise InputError("may hold exp only as a dead time, such as exp(-10*s)")
        return _Ratio(ONE, ONE, -self.num[1] / self.den[0])


_OPERATIONS: dict[str, Callable[..., _Ratio]] = {
    "+": _Ratio.plus,
    "-": lambda x, y: x.plus(y.negated()),
    "*": _Ratio.times,
    "/": _Ratio.over,
    "^": _Ratio.power,
    "negate": _Ratio.negated,
    "exp": _Ratio.exp,
}


def _evaluate(text: str) -> tuple[_Ratio, set[str]]:
    """The value of an expression in either letter case, and which of s, z and q it holds."""
    variables = set()

    def number(value: fmpq) -> _Ratio:
        """Rounded to a double's digits, so that it equals the same number in a table."""
        return _Ratio(Poly([rational(int(value.p) / int(value.q))]))

    def variable(name: str) -> _Ratio:
        variables.add(name)
        return _Ratio(Q)

    tree = parse_tree(text.lower(), {"exp": 1}, letters="szq")
    return fold(tree, number, variable, _OPERATIONS), variables


def _refuse_extremes(value: _Ratio, variable: str) -> None:
    """Refuse magnitudes that exact arithmetic can hold but the design's doubles cannot."""
    if value.delay and not 1 / _LARGEST < value.delay < _LARGEST:
        raise InputError("has a dead time beyond 1e±150 s; check the exponents")
    num, den = value.num, value.den
    if variable == "s":
        # To within a factor 2n, the largest root is the largest |c_i/c_n|^(1/(n − i)).
        cores = [p.shifted(-p.delay) for p in (num, den, *value.merged) if p]
        for p in (*cores, *(core.mirrored(core.degree) for core in cores)):
            ratios = (magnitude(x / p[0]) / i for i, x in enumerate(p.coefficients) if i and x)
            if max(ratios, default=0) > magnitude(_LARGEST):
                raise InputError("has a pole or zero beyond 1e±150; check the exponents")
        return
    lead = abs(den[den.degree if variable == "z" else den.delay])
    if any(p and not 1 / _LARGEST < p.linf() / lead < _LARGEST for p in (num, den)):
        raise InputError("has a gain or a coefficient beyond 1e±150; choose other units")


def _merges_unstable_pole(value: _Ratio, variable: str) -> bool:
    factors = [square_free(common) for common in value.merged]
    if variable == "s" and any(factor.degree > MAX_ORDER for factor in factors):
        raise InputError(f"has a term whose order is above the limit of {MAX_ORDER}")
    return any(has_unstable_root(factor, variable) for factor in factors)


def has_plain_denominator(text: str) -> bool:
    """Whether the denominator that `parse` returns is the one that stands written in `text`."""
    value, variables = _evaluate(text)
    shifted = "s" not in variables and value.num.delay and value.den.delay
    return value.divisions <= 1 and not shifted


def parse(text: str, variable: str | None = None) -> Transfer:
    """The transfer function in `text`. `variable` is needed only if it has no s, z or q."""
    try:
        value, variables = _evaluate(text)
        _refuse_extremes(value, min(variables, default="q"))
        variables |= {variable} if variable else set()
        if len(variables) != 1:
            raise InputError("must use one of s, z and q, and the one that `variable` names")
        (variable,) = variables
        if value.delay < 0 or (value.delay and variable != "s"):
            raise InputError("may hold exp only as a dead time in s, such as exp(-10*s)")
        shared_pole = _merges_unstable_pole(value, variable)
    except InputError as error:
        raise InputError(f"the expression {error.cause}", "tf") from None
    shift = 0 if variable == "s" or not value.num else min(value.num.delay, value.den.delay)
    num, den = value.num.shifted(-shift), value.den.shifted(-shift)
    return Transfer(variable, num, den, float(value.delay), shared_pole)
