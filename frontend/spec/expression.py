"""Parse a transfer function such as "0.5*exp(-10*s)/(120*s+1)". Nothing is evaluated as code."""

from __future__ import annotations

import re
import sys
from dataclasses import dataclass, field

from flint import fmpq

from ...designer.errors import InputError
from ...designer.plants.hidden_modes import has_unstable_root
from ...designer.plants.plant import MAX_DISCRETE_ORDER, MAX_ORDER
from ...designer.plants.transfer import Transfer
from ...designer.polynomials.poly import ONE, Poly, Q
from ...designer.polynomials.rationals import magnitude, rational
from ...designer.polynomials.roots import square_free

_TOKEN = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|exp|\*\*|\S)", re.ASCII)
_TYPESET = str.maketrans(
    {"−": "-", "–": "-", "·": "*", "×": "*", "²": "^2", "³": "^3", "\xa0": " "}
)
_MAX_LENGTH, _MAX_DEPTH, _MAX_BITS = 20_000, 50, 20_000
_LARGEST = fmpq(10) ** 150  # as for the numbers in a table


@dataclass(frozen=True)
class _Ratio:
    """num/den · exp(−delay·s), the value of a subexpression."""

    num: Poly
    den: Poly = ONE
    delay: fmpq = field(default_factory=fmpq)
    merged: frozenset[Poly] = frozenset()  # the factors that two denominators had in common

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
        merged = self.merged | other.merged | {common}
        return _Ratio(self.num * left + other.num * right, self.den * left, self.delay, merged)

    def times(self, other: _Ratio) -> _Ratio:
        num, den = self.num * other.num, self.den * other.den
        return _Ratio(num, den, self.delay + other.delay, self.merged | other.merged)

    def over(self, other: _Ratio) -> _Ratio:
        # Only the two denominators cancel. A pole-zero pair is kept: it may be a hidden mode.
        common = self.den.gcd(other.den)
        num, den = self.num * (other.den // common), other.num * (self.den // common)
        return _Ratio(num, den, self.delay - other.delay, self.merged | other.merged | {common})

    def power(self, exponent: _Ratio) -> _Ratio:
        count = exponent.num[0] / exponent.den[0] if exponent.den.degree == 0 else fmpq(1, 2)
        if exponent.num.degree > 0 or exponent.delay or count.q != 1:
            raise InputError("has an exponent that is not a whole number")
        if abs(count) > _MAX_BITS:
            raise InputError("grows beyond any real plant; check the exponents")
        result = _Ratio(ONE)
        for bit in bin(abs(int(count)))[2:]:
            result = result.times(result).times(self if bit == "1" else _Ratio(ONE))
        return result if count >= 0 else _Ratio(ONE).over(result)


_MINUS_ONE = _Ratio(-ONE)


class _Parser:
    def __init__(self, text: str) -> None:
        self._tokens = [*_TOKEN.findall(text.translate(_TYPESET).lower()), ""][::-1]
        self._depth = 0
        self.variables: set[str] = set()
        self.divisions = 0  # outside any dead time; a negative power counts as two

    def _take(self, *wanted: str) -> str:
        return self._tokens.pop() if self._tokens[-1] in wanted else ""

    def _unexpected(self, wanted: str) -> InputError:
        found = repr(self._tokens[-1]) if self._tokens[-1] else "the end"
        hint = "; write decimals with a point" if found == "','" else ""
        return InputError(f"has {found} where {wanted} belongs{hint}")

    def whole(self) -> _Ratio:
        value = self._sum()
        if self._tokens[-1]:
            raise self._unexpected("an operator")
        return value

    def _sum(self) -> _Ratio:
        value = self._product()
        while self._tokens[-1] in ("+", "-"):
            value = value.plus(self._product())
        return value

    def _product(self) -> _Ratio:
        value, divided = self._signed(), False
        while True:
            if operator := self._take("*", "/"):
                divided = operator == "/"
                self.divisions += divided
                value = value.over(self._signed()) if divided else value.times(self._signed())
            elif self._tokens[-1] not in ("(", "s", "z", "q", "exp", "e"):
                return value
            elif divided:
                raise InputError("is ambiguous after '/': put the whole denominator in brackets")
            else:
                value = value.times(self._signed())

    def _signed(self) -> _Ratio:
        self._depth += 1
        if self._depth > _MAX_DEPTH:
            raise InputError("is nested too deeply")
        if sign := self._take("+", "-"):
            value = self._signed().times(_MINUS_ONE if sign == "-" else _Ratio(ONE))
        else:
            value = self._atom()
            if self._take("^", "**"):
                exponent = self._signed()
                self.divisions += 2 * (exponent.num[0] * exponent.den[0] < 0)
                value = value.power(exponent)
        self._depth -= 1
        return value

    def _bracketed(self) -> _Ratio:
        if not self._take("("):
            raise self._unexpected("'('")
        value = self._sum()
        if not self._take(")"):
            raise self._unexpected("')'")
        return value

    def _atom(self) -> _Ratio:
        if self._tokens[-1] == "(":
            return self._bracketed()
        if variable := self._take("s", "z", "q"):
            self.variables.add(variable)
            return _Ratio(Q)
        if self._take("exp") or (self._take("e") and self._take("^", "**")):
            divisions, power = self.divisions, self._bracketed()
            self.divisions = divisions
            if power.num.degree > 1 or power.num[0] or power.den.degree or power.delay:
                raise InputError("may hold exp only as a dead time, such as exp(-10*s)")
            return _Ratio(ONE, ONE, -power.num[1] / power.den[0])
        if not re.match(r"\.?\d", self._tokens[-1], re.ASCII):
            raise self._unexpected("a number, s, z, q, exp or '('")
        return _Ratio(Poly([_number(self._tokens.pop())]))


def _number(text: str) -> fmpq:
    is_zero = not text.partition("e")[0].strip("0.")
    if not (is_zero or sys.float_info.min <= float(text) <= sys.float_info.max):
        raise InputError(f"holds {text[:30]}, which is beyond 1e±308; choose other units")
    return rational(float(text))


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
    parser = _Parser(text)
    value = parser.whole()
    shifted = "s" not in parser.variables and value.num.delay and value.den.delay
    return parser.divisions <= 1 and not shifted


def parse(text: str, variable: str | None = None) -> Transfer:
    """The transfer function in `text`. `variable` is needed only if it has no s, z or q."""
    try:
        if len(text) > _MAX_LENGTH:
            raise InputError(f"is longer than {_MAX_LENGTH} characters")
        parser = _Parser(text)
        value = parser.whole()
        _refuse_extremes(value, min(parser.variables, default="q"))
        variables = parser.variables | ({variable} if variable else set())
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
