"""The setpoint profile as the C computes it: in integers, whatever the signal type."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import chain, repeat
from typing import Any

import numpy as np
from flint import fmpq

from ...designer.errors import InfeasibleError
from ...designer.models.setpoint import Profile, Setpoint
from ...designer.polynomials.rationals import magnitude, two_to

_RESOLUTION = 256  # units in the least step, so that the profile is at most 0.4 % slow
# Position, target and stopping point lie within ±limit, and the speed within twice that. So no sum
# of the C exceeds six times the limit, which these bits hold.
_SPARE_BITS = 4
_EXACT_BITS = 52  # a position that a double holds exactly


@dataclass(frozen=True)
class ScaledProfile:
    """A profile whose position is r·2^`fraction`, in an integer of `bits` bits.

    For an angle, r is its phase, in every format.
    """

    steps: Profile
    fraction: int
    bits: int
    limit: fmpq  # a float r is clamped to ± this; an integer is already inside it
    float_type: str  # empty for an integer signal

    @classmethod
    def of(
        cls,
        setpoint: Setpoint,
        sample_time: float,
        lsb: fmpq,
        limit: fmpq,
        float_type: str,
        period: int = 0,
    ) -> ScaledProfile | None:
        """The narrower word that resolves the profile; None if the setpoint has no rate."""
        for bits in (32, 64):
            top = min(bits - _SPARE_BITS, _EXACT_BITS if float_type else bits)
            fraction = min(top - magnitude(limit) + 1, 120)
            span = int(((fmpq(period, 4) or 2 * limit) * two_to(fraction)).ceil())
            if (steps := setpoint.profile(sample_time, lsb * two_to(-fraction), span)) is None:
                return None
            least = steps.acceleration if setpoint.acceleration else steps.rate
            if least >= _RESOLUTION and (fraction > 0 or float_type):
                steps = replace(steps, period=period and period << fraction)
                return cls(steps, fraction, bits, limit, float_type)
        key = "acceleration" if setpoint.acceleration else "rate"
        raise InfeasibleError(
            f"setpoint.{key}: is too small a part of y_range per sample for 64-bit integers; "
            "check its unit, which is that of y and seconds"
        )

    def _clamped(self, r: Any) -> Any:
        return min(max(r, -float(self.limit)), float(self.limit)) if self.float_type else int(r)

    def target(self, r: Any) -> int:
        """The position that stands for r, which is in counts."""
        return int(self._clamped(r) * 2**self.fraction)

    def value(self, position: int, r: Any) -> Any:
        """The shaped setpoint, in counts."""
        if not self.float_type:
            return (position + (1 << self.fraction >> 1)) >> self.fraction
        if position == self.target(r):
            return self._clamped(r)
        return float(np.dtype(self.float_type).type(position)) * 2.0**-self.fraction

    def shaped(self, start: Any, setpoints: list[Any], more: int = 0) -> list[Any]:
        """The shaped setpoint from rest at `start`; see `Profile.path`."""
        positions = self.steps.path(self.target(start), list(map(self.target, setpoints)), more)
        return list(map(self.value, positions, chain(setpoints, repeat(setpoints[-1]))))

    def duration(self, distance: float) -> int:
        """A bound on the samples until it rests, for setpoints within this many counts."""
        return self.steps.duration(int(distance * 2.0**self.fraction) + 2)

    @property
    def error(self) -> fmpq:
        """How far the shaped setpoint can be from the position, in counts."""
        if not self.float_type:
            return fmpq(1, 2)
        return two_to(-self.fraction) + self.limit * two_to(-np.finfo(self.float_type).nmant)

    @property
    def changes(self) -> list[fmpq]:
        """Bounds on the position's first difference and, if limited, its second, in counts."""
        return [x * two_to(-self.fraction) for x in (self.steps.rate, self.steps.acceleration) if x]
