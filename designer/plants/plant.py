"""The plant a(q) y = b(q) u + c(q) w, from a transfer function in s, z or q."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from flint import fmpq

from ..errors import InputError
from ..polynomials.poly import ZERO, Poly, PolyLike
from ..polynomials.rationals import Number, nearest, rational
from .hidden_modes import refuse_bad_sampling, refuse_shared_factor
from .zero_order_hold import Hold

MAX_ORDER = 60
MAX_DISCRETE_ORDER = 2_000
MAX_DELAY_SAMPLES = 20_000
MAX_STATES = 24  # of a plant in state space, or with several sensors

hold = lru_cache(maxsize=16)(Hold)
_numerator = lru_cache(maxsize=256)(Hold.numerator)


class Feed(NamedTuple):
    """A measured disturbance f. `gain`·f enters through `numerator` over a, or else adds to u."""

    numerator: Poly | None
    gain: fmpq
    follows_gain: bool = False  # whether a change of the plant's gain scales the numerator too

    def with_gain(self, gain: fmpq) -> Feed:
        scaled = self.numerator and self.follows_gain
        return self._replace(numerator=(self.numerator or ZERO) * gain) if scaled else self


@dataclass(frozen=True)
class Plant:
    """a(q) y = b(q) u + c(q) w in the delay q. Build one with `from_s`, `from_z` or `from_q`.

    Args:
        a, b, c: ascending in q, with a(0) = 1 and b(0) = 0.
        sample_time: in seconds.
        input_disturbance: whether w adds to u, so that c follows every change of b.
        error: a bound on the ℓ1 distance of each polynomial from the exactly sampled one.
        delay: the stated dead time in samples; b includes it.
        continuous: num and den, ascending in s, if the plant was sampled.
        shared_pole: whether equal unstable poles were merged to give this model.
        sensors: further measured outputs, over the same a. Then every disturbance adds to u.
        feeds: measured disturbances.
        continuous_c: the numerator of w over that den, if it was sampled and w has its own path.

    >>> list(Plant.from_z([1], [1, -0.5]).b)
    [0.0, 1.0]
    """

    a: Poly
    b: Poly
    c: Poly
    sample_time: float = 1.0
    input_disturbance: bool = True
    error: fmpq = field(default_factory=fmpq)
    delay: fmpq = field(default_factory=fmpq)
    continuous: tuple[Poly, Poly] | None = None
    shared_pole: bool = False
    sensors: tuple[Plant, ...] = ()
    feeds: tuple[Feed, ...] = ()
    continuous_c: Poly | None = None

    @property
    def numerators(self) -> tuple[Poly, ...]:
        """From u to y, and to each further sensor."""
        return self.b, *(sensor.b for sensor in self.sensors)

    @property
    def lag(self) -> int:
        """The samples that u takes to reach any sensor."""
        return min(b.delay for b in self.numerators)

    @classmethod
    def from_q(
        cls,
        num: PolyLike,
        den: PolyLike,
        sample_time: float = 1.0,
        *,
        delay: float = 0.0,
        disturbance: PolyLike | None = None,
    ) -> Plant:
        """Coefficients ascend in the delay q. `delay` is in seconds: whole samples only."""
        b, a = _nonzero(num, "num"), _nonzero(den, "den")
        c = None if disturbance is None else _nonzero(disturbance, "disturbance")
        if a[0] == 0:
            raise InputError(
                "the first coefficient is zero; in q, powers ascend and den starts with a(0) ≠ 0",
                "den",
            )
        if max(a.degree, b.degree - b.delay) > MAX_DISCRETE_ORDER:
            raise InputError(f"the order is above the limit of {MAX_DISCRETE_ORDER}", "den")
        samples = delay_in_samples(delay, sample_time)
        if samples.q != 1:
            raise InputError(
                f"{delay:g} s is {float(samples):.4g} samples; a plant in z or q takes whole "
                'samples only, so round it or use variable = "s"',
                "delay",
            )
        b = b.shifted(int(samples))
        c_or_b = b if c is None else c
        plant = cls(a / a[0], b / a[0], c_or_b / a[0], sample_time, c is None, delay=samples)
        refuse_shared_factor(a, b, "q")
        return plant._checked()

    @classmethod
    def from_z(
        cls,
        num: PolyLike,
        den: PolyLike,
        sample_time: float = 1.0,
        *,
        delay: float = 0.0,
        disturbance: PolyLike | None = None,
    ) -> Plant:
        """Coefficients descend in z. `delay` is in seconds: whole samples only."""
        b, a, c = _proper(num, den, disturbance)
        c_in_q = None if c is None else c.mirrored(a.degree)
        return cls.from_q(
            b.mirrored(a.degree), a.mirrored(a.degree), sample_time, delay=delay, disturbance=c_in_q
        )

    @classmethod
    def from_s(
        cls,
        num: PolyLike,
        den: PolyLike,
        sample_time: float,
        *,
        delay: float = 0.0,
        disturbance: PolyLike | None = None,
    ) -> Plant:
        """Coefficients descend in s; u and w are held between samples. `delay` is in seconds."""
        num_s, den_s, disturbance_s = _proper(num, den, disturbance)
        if den_s.degree > MAX_ORDER:
            raise InputError(f"the order is above the limit of {MAX_ORDER}", "den")
        samples = delay_in_samples(delay, sample_time)
        refuse_shared_factor(den_s, num_s, "s")
        common = num_s.gcd(den_s).gcd(disturbance_s or num_s)
        num_s, den_s = num_s // common, den_s // common
        refuse_bad_sampling(den_s, sample_time)
        sampler = hold(den_s, rational(sample_time))
        b, b_error = sampler.numerator(num_s, samples)
        c, c_error = b, b_error
        if disturbance_s is not None:
            disturbance_s //= common
            c, c_error = sampler.numerator(disturbance_s, fmpq())
        error = max(sampler.a_error, b_error, c_error)
        plant = cls(
            sampler.a, b, c, sample_time, disturbance_s is None, error, samples, (num_s, den_s)
        )
        return replace(plant._checked(), continuous_c=disturbance_s)

    def with_gain(self, gain: Number) -> Plant:
        """The plant with its response to u multiplied by `gain`."""
        gain = rational(gain)
        continuous = self.continuous and (self.continuous[0] * gain, self.continuous[1])
        error = self.error * max(abs(gain), fmpq(1))
        sensors = tuple(sensor.with_gain(gain) for sensor in self.sensors)
        feeds, scaled = tuple(x.with_gain(gain) for x in self.feeds), self._with_b(self.b * gain)
        return replace(scaled, error=error, continuous=continuous, sensors=sensors, feeds=feeds)

    def with_delay(self, samples: fmpq) -> Plant:
        """The plant with another dead time, in samples."""
        if self.continuous is None:
            b, error = self.b.shifted(int(samples - self.delay)), fmpq()
        else:
            num, den = self.continuous
            b, error = _numerator(hold(den, rational(self.sample_time)), num, samples)
        sensors = tuple(sensor.with_delay(samples) for sensor in self.sensors)
        return replace(
            self._with_b(b), delay=samples, error=max(error, self.error), sensors=sensors
        )

    @property
    def dead_time(self) -> fmpq:
        """In samples. A plant in z or q has one less than its lag, however it was written."""
        return self.delay if self.continuous else fmpq(self.lag - 1)

    def chord_error(self, short: fmpq, long: fmpq) -> fmpq:
        """See `Hold.chord_error`. A discrete plant has no dead times between whole samples."""
        if self.continuous is None or short == long:
            return fmpq()
        num, den = self.continuous
        return hold(den, rational(self.sample_time)).chord_error(num, short, long)

    def chord_errors(self, short: fmpq, long: fmpq) -> list[fmpq]:
        """`chord_error` for each row of `MatrixPlant.of`, which with sensors are the states."""
        if self.sensors and self.continuous:
            return hold(self.continuous[1], rational(self.sample_time)).strays(short, long)
        return [self.chord_error(short, long)]

    def _with_b(self, b: Poly) -> Plant:
        return replace(self, b=b, c=b if self.input_disturbance else self.c)

    def _checked(self) -> Plant:
        if not self.b:
            raise InputError("u has no effect on y at this sample time", "num")
        if self.b[0] != 0:
            raise InputError(
                "the plant passes u to y with no delay; add "
                f"delay = {self.sample_time!r} or check the coefficient order",
                "num",
            )
        for key, p in (("num", self.b), ("den", self.a), ("disturbance", self.c)):
            refuse_extreme_gain(p, key)
        return self


def refuse_extreme_gain(p: Poly, key: str) -> None:
    """Refuse coefficients beyond 1e±100, whose products could leave the range of a double."""
    if not fmpq(1, 10**100) < p.linf() < 10**100:
        raise InputError("the gain is beyond 1e±100; choose other units", key)


def _nonzero(coefficients: PolyLike, key: str) -> Poly:
    try:
        p = Poly(coefficients)
    except InputError as error:
        raise InputError(error.cause, key) from None
    if not p:
        raise InputError("the polynomial is empty or zero; give a coefficient other than 0", key)
    return p


def _descending(coefficients: PolyLike, key: str) -> Poly:
    values = coefficients.coefficients if isinstance(coefficients, Poly) else list(coefficients)
    return _nonzero(values[::-1], key)


def _proper(
    num: PolyLike, den: PolyLike, disturbance: PolyLike | None
) -> tuple[Poly, Poly, Poly | None]:
    b, a = _descending(num, "num"), _descending(den, "den")
    c = None if disturbance is None else _descending(disturbance, "disturbance")
    for key, p in (("num", b), ("disturbance", c)):
        if p and p.degree > a.degree:
            raise InputError(
                f"the plant is improper: degree {p.degree} over degree {a.degree}; check that "
                "powers descend and that num and den are not swapped",
                key,
            )
    return b, a, c


def delay_in_samples(delay: float, sample_time: float) -> fmpq:
    if not 0 < sample_time < np.inf:
        raise InputError("must be a positive number of seconds", "sample_time")
    if not 0 <= delay <= MAX_DELAY_SAMPLES * sample_time:
        raise InputError(f"must be between 0 and {MAX_DELAY_SAMPLES} samples", "delay")
    samples = rational(delay) / rational(sample_time)
    whole = fmpq(nearest(samples))
    # 0.1 + 0.2 seconds at 0.1 s means three samples.
    return whole if abs(samples - whole) <= whole * fmpq(1, 10**13) else samples
