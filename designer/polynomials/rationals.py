"""Exact rational numbers, and their rounding to binary digits."""

from __future__ import annotations

import math
from typing import TypeAlias

from flint import fmpq, fmpz

from ..errors import InputError

Number: TypeAlias = int | float | fmpq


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
