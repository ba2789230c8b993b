"""An angle as the C holds it: an integer phase, which wraps exactly and so cannot drift."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from flint import fmpq

from ...designer.errors import InputError
from ...designer.models.setpoint import short_way
from ...designer.models.signals import Output
from ...designer.polynomials.rationals import magnitude, nearest, rational, two_to

_FLOAT_BITS = {"float32": 23, "float64": 40}  # of a turn; the float holds 1.5 turns exactly
_LEAST = 16  # counts in a turn


@dataclass(frozen=True)
class Phase:
    """`period` steps make a turn. An integer's step is its count; a float is scaled and cut off."""

    period: int
    unit: fmpq  # a step, in physical units
    float_type: str = ""

    @classmethod
    def of_float(cls, y: Output, float_type: str) -> Phase:
        period = 2 ** _FLOAT_BITS[float_type]
        return cls(period, rational(y.wrap or 0) / period, float_type)

    @classmethod
    def of_counts(cls, y: Output, bits: int) -> Phase:
        """By default, the finest power of two for which y_range fits in this many bits."""
        turn = rational(y.wrap or 0)
        if y.lsb is None:
            size = max(abs(rational(end) - rational(y.offset)) for end in y.range)
            period = int(two_to(max(bits - 1 - magnitude(max(size / turn, fmpq(1, 4))), 4)))
            return cls(period, turn / period)
        counts = turn / rational(y.lsb)
        period = max(nearest(counts), 1)
        binary = int(two_to(magnitude(counts * fmpq(3, 4))))
        # A rounded y_lsb of an encoder with 2^n counts must not pass for one with a few more.
        near = period != binary and abs(counts - binary) < fmpq(binary, 200)
        if abs(counts - period) > fmpq(1, 1000 if near else 4):
            meant = binary if near else period
            raise InputError(
                f"makes {float(counts):.9g} counts in y_wrap, which must be a whole number; for "
                f"{meant} counts, write {float(turn / meant)!r}",
                "signals.y_lsb",
            )
        if period < _LEAST:
            raise InputError(f"makes fewer than {_LEAST} counts in y_wrap", "signals.y_lsb")
        return cls(period, turn / period)

    @property
    def bits(self) -> int:
        """Of an integer that holds two turns."""
        return 32 if self.period <= 2**29 else 64

    @property
    def factor(self) -> Any:
        """The float by which a reading is multiplied."""
        return np.dtype(self.float_type).type(float(1 / self.unit))

    @property
    def limit(self) -> fmpq:
        """A power of two, below which a float's product fits the integer."""
        return two_to(magnitude(self.unit) + self.bits - 3)

    def steps(self, reading: Any) -> int:
        """A count or a float as a phase, before it is wrapped."""
        return int(type(self.factor)(reading) * self.factor) if self.float_type else int(reading)

    def wrapped(self, steps: int) -> int:
        return short_way(steps, self.period)
