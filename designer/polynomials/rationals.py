"""Exact rational numbers, and their rounding to binary digits."""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import TypeAlias

from flint import fmpq, fmpz

from ..errors import InputError

Number: TypeAlias = int | float | fmpq

FEW_ROUNDOFFS = 2.0**-50  # of the operands' sizes: covers a few operations in doubles


def binary(value: float) -> fmpq:
    """The exact value of a double."""
    return fmpq(*float(value).as_integer_ratio())


def rational(value: Number) -> fmpq:
    """A number as it was written: 0.1 is one tenth, not the nearest double."""
    if isinstance(value, fmpq | fmpz | int):
        return fmpq(value)
    if not math.isfinite(value):
        raise InputError(f"{value} is not a finite number")
    digits, _, exponent = repr(float(value)).partition("e")
    whole, _, places = digits.partition(".")
    return int(whole + places) * fmpq(10) ** (int(exponent or 0) - len(places))


def two_to(exponent: int) -> fmpq:
    return fmpq(2) ** exponent


def magnitude(value: fmpq) -> int:
    """The least e with |value| < 2^e, for a value other than zero."""
    guess = int(value.p.bit_length() - value.q.bit_length())
    return guess if abs(value) < two_to(guess) else guess + 1


def nearest(value: fmpq) -> int:
    """The nearest integer; halves go up."""
    return int((value + fmpq(1, 2)).floor())


def significant(value: fmpq, bits: int) -> fmpq:
    """Round to `bits` significant binary digits."""
    if value == 0:
        return value
    unit = two_to(magnitude(value) - bits)
    return nearest(value / unit) * unit


def upward(value: fmpq) -> fmpq:
    """An upper bound of about 128 bits on a value ≥ 0, which keeps exact fractions short."""
    return significant(value, 64) * (1 + fmpq(1, 2**62))


def above(value: fmpq) -> float:
    """A double that is not below the value, and is zero if that is."""
    return math.nextafter(float(value), math.inf) if value else 0.0


def short(value: fmpq, up: bool = True, digits: int = 7) -> float:
    """A few digits, rounded up or down; the nudge covers the change to binary."""
    value += abs(value) * fmpq(1 if up else -1, 2**50)
    context = Context(prec=digits, rounding=ROUND_CEILING if up else ROUND_FLOOR)
    return float(context.divide(int(value.p), int(value.q)))


def rounded(value: float, digits: int, up: bool = True) -> float:
    """Round up or down to `digits` significant digits, ignoring a double's last bits."""
    context = Context(digits, ROUND_CEILING if up else ROUND_FLOOR)
    return float(context.create_decimal(f"{value:.14g}"))
