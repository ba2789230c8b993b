"""Where the setpoint may be held, and the profile that shapes its moves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np
from flint import fmpq

from ..errors import InputError
from ..polynomials.poly import Floats
from ..polynomials.rationals import binary, rational


@dataclass(frozen=True)
class Setpoint:
    """The keys of a spec's [setpoint].

    Args:
        range: where r may be held, as (low, high). By default, the setpoints that the spec names.
        rate: the C shapes r to change by at most this per second.
        acceleration: and that change by at most this per second.
    """

    range: tuple[float, float] | None = None
    rate: float | None = None
    acceleration: float | None = None

    def __post_init__(self) -> None:
        if self.range and not self.range[0] <= self.range[1]:
            raise InputError("must be [low, high] with low <= high", "setpoint.range")
        if self.acceleration and not self.rate:
            raise InputError("is needed with an acceleration; give the top speed", "setpoint.rate")

    def profile(self, sample_time: float, unit: fmpq, span: int) -> Profile | None:
        """The profile in whole multiples of `unit`, never faster than asked; None without a rate.

        No move is longer than `span` units.
        """
        if not self.rate:
            return None
        h = rational(sample_time)
        rate = min(rational(self.rate) * h / unit, fmpq(span))
        if not self.acceleration:
            return Profile(int(rate.floor()))
        levels = int((rate / (rational(self.acceleration) * h * h / unit)).ceil())
        acceleration = int((rate / levels).floor())
        return Profile(levels * acceleration, acceleration)

    def shaped(self, r: Floats, sample_time: float, span: float, more: int) -> Floats:
        """About what the C makes of these setpoints, which start from 0 and lie within ±`span`."""
        unit = span / 2**50
        profile = self.profile(sample_time, binary(unit), 2**51)
        if not (profile and profile.rate):
            return r
        return _path(profile, tuple(map(int, r / unit)), more) * unit


@lru_cache(maxsize=32)
def _path(profile: Profile, targets: tuple[int, ...], more: int) -> Floats:
    return np.array(list(profile.path(0, list(targets), more)), float)


def short_way(distance: int, period: int) -> int:
    """An angle, moved to within half a period of 0; exactly half counts as negative."""
    return (distance + period // 2) % period - period // 2


class Motion(NamedTuple):
    position: int
    speed: int = 0  # the last change of position
    braking: int = 0  # how much further it goes if it slows down from the next sample on


@dataclass(frozen=True)
class Profile:
    """Limits per sample on the speed and, unless it is 0, the acceleration of a shaped setpoint.

    The speed is a multiple of the acceleration, the highest from which it can still stop at the
    target. A last, shorter step arrives exactly. So it passes a target only if that was set inside
    its braking distance, and never leaves the span of the targets so far.

    >>> Profile(6, 2).path(0, [25], 100)
    [2, 6, 12, 18, 22, 24, 25, 25]
    """

    rate: int
    acceleration: int = 0
    period: int = 0  # if not 0, it takes the short way to a target that is an angle

    def _distance(self, position: int, target: int) -> int:
        return short_way(target - position, self.period) if self.period else target - position

    def advance(self, motion: Motion, target: int) -> Motion:
        (position, last, braking), change = motion, self.acceleration
        distance = self._distance(position, target)
        if not change:
            return Motion(position + min(max(distance, -self.rate), self.rate))
        sign = 1 if (last or distance) > 0 else -1
        ahead, level = sign * distance, abs(last) * (abs(last) >= change)
        if level < self.rate and ahead - braking >= 2 * level + change:
            speed, braking = level + change, braking + level
        elif level and ahead - braking >= level:
            speed = level
        elif level > change:
            speed, braking = level - change, braking - (level - change)
        else:
            speed = max(ahead, 0)
        return Motion(position + sign * speed, sign * speed, braking)

    def path(self, start: int, targets: list[int], more: int = 0) -> list[int]:
        """The position after each target, from rest at `start`.

        The last target is then held until it rests there, for at most `more` samples.
        """
        motion, positions = Motion(start), list[int]()
        for t, target in enumerate(chain(targets, repeat(targets[-1], more))):
            if t >= len(targets) and not any(
                (self._distance(motion.position, target), *motion[1:])
            ):
                break
            motion = self.advance(motion, target)
            positions.append(motion.position)
        return positions

    def duration(self, distance: int) -> int:
        """A bound on the samples that it takes to rest at a target, at any speed to begin with."""
        ramp = self.rate // self.acceleration if self.acceleration else 0
        if ramp * self.rate > distance:  # It never reaches its top speed.
            ramp = int((distance / self.acceleration) ** 0.5) + 1
        return distance // self.rate + 4 * ramp + 4
