"""The set of plants that one controller must handle."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from flint import fmpq

from ..errors import InputError
from ..polynomials.rationals import rational
from .plant import Plant

MAX_DELAY_SPAN = 1_000  # samples


@dataclass(frozen=True)
class Uncertainty:
    """How the real plant may differ from the nominal one. Each range applies to every plant.

    Args:
        num_l1, den_l1: bounds on ‖δb‖₁ and ‖δa‖₁, with δb(0) = δa(0) = 0: the "ℓ1 ball".
        gain: the relative range of the gain; 0.2 means ±20 %.
        delay: the range of the dead time, ± seconds.
        plants: further plants that the controller must handle.
        input_gains: in place of `gain`, one range for each actuator.
    """

    num_l1: float = 0.0
    den_l1: float = 0.0
    gain: float = 0.0
    delay: float = 0.0
    plants: tuple[Plant, ...] = ()
    input_gains: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        for key in ("num_l1", "den_l1", "delay"):
            if not getattr(self, key) >= 0:
                raise InputError("must not be negative", f"uncertainty.{key}")
        if not all(0 <= gain < 1 for gain in (self.gain, *self.input_gains)):
            raise InputError("must be at least 0 and below 1; 0.2 means ±20 %", "uncertainty.gain")

    @property
    def has_ball(self) -> bool:
        return self.num_l1 > 0 or self.den_l1 > 0

    @property
    def ranges(self) -> str:
        """Which of gain and dead time have a range, in words; empty if neither has."""
        names = (("gain", self.gain or any(self.input_gains)), ("dead time", self.delay))
        return " and ".join(name for name, spread in names if spread)

    def spreads(self, inputs: int) -> list[fmpq]:
        """The relative range of each actuator's gain. They vary independently."""
        return list(map(rational, self.input_gains or [self.gain] * inputs))

    def gains(self, count: int = 2) -> list[fmpq]:
        """`count` evenly spaced gains from the lowest to the highest."""
        spread = rational(self.gain)
        if not spread:
            return [fmpq(1)]
        return [1 + spread * fmpq(2 * i - count + 1, count - 1) for i in range(count)]

    def delays(self, plant: Plant) -> list[fmpq]:
        """The ends of the dead-time range and every whole sample between them, in samples."""
        spread = rational(self.delay) / rational(plant.sample_time)
        if not spread:
            return [plant.delay]
        if 2 * spread > MAX_DELAY_SPAN:
            raise InputError(f"spans more than {MAX_DELAY_SPAN} samples", "uncertainty.delay")
        if plant.continuous is None:
            if spread.q != 1:
                raise InputError("must be whole samples for a plant in z or q", "uncertainty.delay")
            low = plant.delay - min(spread, fmpq(plant.lag - 1))
        elif plant.continuous[0].degree == plant.continuous[1].degree:
            raise InputError(
                "needs a plant whose num is of lower degree than its den", "uncertainty.delay"
            )
        else:
            low = max(plant.delay - spread, fmpq())
        high = plant.delay + spread
        return sorted({low, high, *map(fmpq, range(int(low.ceil()), int(high.ceil())))})

    def members(self, nominal: Plant, gains: int = 2, delays: int | None = None) -> list[Plant]:
        """The nominal plant, then each listed plant on a grid of gains and dead times.

        With the defaults these are the vertices. `delays` thins the dead times to that many.
        """
        found = [nominal]
        for plant in (nominal, *self.plants):
            times = self.delays(plant)
            if delays is not None and len(times) > delays:
                times = [times[i * (len(times) - 1) // (delays - 1)] for i in range(delays)]
            for samples in times:
                delayed = plant if samples == plant.delay else plant.with_delay(samples)
                found += [delayed.with_gain(gain) for gain in self.gains(gains)]
        return list({(p.a, p.numerators, p.c): p for p in found}.values())


CERTAIN = Uncertainty()


def nearby_delays(plant: Plant) -> list[Plant]:
    """The plant with up to half a sample less dead time, and with half a sample more.

    Only a strictly proper plant in s has a model between whole samples that does not jump.
    """
    if plant.continuous is None or plant.continuous[0].degree == plant.continuous[1].degree:
        return []
    delays = max(plant.delay - fmpq(1, 2), fmpq()), plant.delay + fmpq(1, 2)
    return [plant.with_delay(delay) for delay in delays if delay != plant.delay]


def name_member(index: int, gains: Sequence[float], delay: float | None) -> str:
    """Name a plant as its spec would, such as "uncertainty.plants[1] at gain -14 %".

    Args:
        index: 0 for [plant], and from 1 for the listed plants.
        gains: of each actuator, relative to the stated one.
        delay: the dead time in seconds; None leaves it out.
    """
    percents = (f"{100 * (gain - 1):+.4g} %" if gain != 1 else "0 %" for gain in gains)
    changes = f" at gain{'s' * (len(gains) > 1)} {', '.join(percents)}" * (set(gains) != {1})
    changes += "" if delay is None else f" with a dead time of {delay:.4g} s"
    if index:
        return f"uncertainty.plants[{index - 1}]{changes}"
    return f"the plant{changes}" if changes else "the nominal plant"
