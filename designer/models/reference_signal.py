"""A reference signal (setpoint) with a rational transform, such as a step, ramp or sine."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..polynomials.poly import DIFFERENCE, ONE, Floats, Poly, PolyLike, Q, sinusoid
from ..polynomials.root_split import BITS


@dataclass(frozen=True, init=False)
class Command:
    """The reference signal r whose samples are the power series of num/den.

    Args:
        num, den: ascending in the delay q.

    >>> Command.ramp().samples(4).tolist()
    [0.0, 1.0, 2.0, 3.0]
    """

    num: Poly
    den: Poly

    def __init__(self, num: PolyLike, den: PolyLike = ONE) -> None:
        top, bottom = Poly(num), Poly(den)
        if not top or not bottom:
            raise InputError("neither its numerator nor its denominator may be zero", "command")
        common = top.gcd(bottom)
        top, bottom = top // common, bottom // common
        if bottom[0] == 0:
            raise InputError("starts before time zero; in z, it must be proper", "command")
        object.__setattr__(self, "num", top / bottom[0])
        object.__setattr__(self, "den", bottom / bottom[0])

    @classmethod
    def ramp(cls, slope: float = 1.0) -> Command:
        """From zero, rising by `slope` per sample."""
        return cls(Q * slope, DIFFERENCE**2)

    @classmethod
    def sine(cls, frequency: float) -> Command:
        """From zero, with amplitude one; `frequency` is in cycles per sample."""
        if not 0 < frequency < 0.5:
            raise InputError("the frequency must lie between 0 and half the sample rate", "command")
        return cls(Q * math.sin(2 * math.pi * frequency), sinusoid(frequency))

    def samples(self, count: int) -> Floats:
        """The first `count` samples of r; infinite from where they overflow."""
        bits = 2 * BITS  # Fixed point: in doubles, repeated poles on the circle would drift.
        taps = [(i, int(x * 2**bits)) for i, x in enumerate(self.den.coefficients) if i and x]
        unit, terms = self.num.linf(), list[int]()
        for t in range(count):
            total = int(self.num[t] / unit * 4**bits) if t <= self.num.degree else 0
            total -= sum(weight * terms[t - i] for i, weight in taps if i <= t)
            if total.bit_length() > 2 * bits + 400:
                break
            terms.append(total >> bits)
        values = np.full(count, math.inf)
        values[: len(terms)] = [x / 2**bits for x in terms]
        return np.asarray(values * float(unit))


STEP = Command(ONE, DIFFERENCE)
