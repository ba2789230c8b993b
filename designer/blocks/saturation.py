"""Blocks that do nothing while a signal stays in a range, and so only end the linear theorem."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from flint import fmpq

from ..polynomials.poly import Floats
from ..polynomials.rationals import FEW_ROUNDOFFS, above, binary
from .block import CHANGE, DEMAND, LIMITS, Block, Ends, Gain, Port, SignalBounds, Within


def clamp_excess(low: Floats, high: Floats, limits: Ends, slope: float) -> Ends:
    """The least and the greatest clamp(v) − slope·v for v from `low` to `high`.

    That is linear between the limits, so its extremes are at those or at the ends.
    """
    bottom, top = limits
    points = np.array([low, high, *(np.minimum(np.maximum(x, low), high) for x in limits)])
    values = np.minimum(np.maximum(points, bottom), top) - slope * points
    # The limits are the nearest doubles. Strictly inside them, a slope of 1 leaves nothing.
    exact = (low > bottom) & (high < top) & (slope == 1)
    error = FEW_ROUNDOFFS * (np.maximum(-low, high) + abs(bottom) + abs(top)) * ~exact
    return values.min(axis=0) - error, values.max(axis=0) + error


@dataclass(frozen=True)
class Clamp(Block):
    """The actuator's range. A scenario may narrow it, so runs and envelopes read `LIMITS`."""

    within: Within
    name, reads, writes = "u_range", (DEMAND, LIMITS), DEMAND

    def gain(self) -> Gain:
        return Gain(within=(self.within,))

    def bound(self, signals: SignalBounds, slope: float) -> Ends:
        return clamp_excess(*signals.ends(DEMAND), signals.ends(LIMITS), slope)

    def simulate(self, value: Floats, signals: Mapping[Port, Floats]) -> Floats:
        return np.asarray(np.minimum(np.maximum(value, signals[LIMITS][0]), signals[LIMITS][1]))


@dataclass(frozen=True)
class Slew(Block):
    """A limit on the change of u in one sample. Rounding may move it by up to `slack`."""

    condition: str
    actuator: int
    rate: fmpq
    slack: fmpq
    name, reads, writes = "u_rate", (CHANGE,), DEMAND

    def gain(self) -> Gain:
        most = self.rate - self.slack
        return Gain(within=(Within(self.condition, CHANGE.at(self.actuator), -most, most),))

    @cached_property
    def in_doubles(self) -> tuple[float, float]:
        """The least change at which it can act, and how much more it may then allow."""
        slack = self.slack + binary(FEW_ROUNDOFFS) * self.rate
        return -above(slack - self.rate), above(3 * slack)

    def bound(self, signals: SignalBounds, slope: float) -> Ends:
        (low, high), (rate, slack) = signals.ends(CHANGE), self.in_doubles
        least, most = clamp_excess(low, high, (np.array(-rate), np.array(rate)), slope)
        more = slack * (np.maximum(-low, high) >= rate)
        return least - more, most + more

    def simulate(self, value: Floats, signals: Mapping[Port, Floats]) -> Floats:
        last, rate = signals[DEMAND], float(self.rate)
        return np.minimum(np.maximum(value, last - rate), last + rate)


@dataclass(frozen=True)
class Clip(Block):
    """A sensor that may misread a signal beyond any of these ranges.

    It then gives anything from that end to the true value, so it may clip or not. An angle that
    is taken the wrong way round is misread too, but for that there is no `bound`.
    """

    name: str
    writes: Port
    within: tuple[Within, ...]

    @property
    def reads(self) -> tuple[Port, ...]:  # type: ignore[override]
        return tuple(dict.fromkeys(x.port for x in self.within))

    def gain(self) -> Gain:
        return Gain(within=self.within)

    @cached_property
    def readable(self) -> tuple[float, float]:
        """Two doubles between which every value is read as it is."""
        return above(max(x.low for x in self.within)), -above(-min(x.high for x in self.within))

    def bound(self, signals: SignalBounds, slope: float) -> Ends:
        (low, high), (bottom, top) = signals.ends(self.within[0].port), self.readable
        over, under = np.maximum(high - top, 0), np.maximum(bottom - low, 0)
        return -over * (1 + FEW_ROUNDOFFS), under * (1 + FEW_ROUNDOFFS)

    def simulate(self, value: Floats, signals: Mapping[Port, Floats]) -> Floats:
        return value
