"""The plants that one controller must handle, as a family with named parameters.

Proofs take `enclose`, which is rigorous over a box of parameters. Design and tests take `samples`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from typing import Any, NamedTuple, Protocol

from flint import fmpq

from ..blocks.block import ACTUATOR, Block
from ..blocks.perturbations import Ball, DelayChord, GainRange
from ..polynomials.rationals import rational
from .matrix_plant import MatrixPlant
from .plant import Plant
from .uncertainty import Uncertainty, name_member

_MOST_GAINS = 2  # that get corners of their own; more would take too many, and become blocks


class Parameter(NamedTuple):
    """A constant that is only known to lie in a range."""

    name: str
    low: fmpq
    high: fmpq


Box = tuple[Parameter, ...]


class Enclosure(NamedTuple):
    """Every plant of a box is a multi-affine mean of some corners, with the blocks of `rest`.

    The corners are the `vertices`, with each actuator's gain at either end of its range.
    """

    vertices: tuple[Plant | MatrixPlant, ...]  # bit i of one's number is set at a side's upper end
    gains: tuple[tuple[fmpq, fmpq], ...]
    sides: tuple[int, ...]  # the numbers of the parameters that the corners span, gains first
    rest: tuple[Block, ...]

    @property
    def corners(self) -> list[MatrixPlant]:
        """Bit i of a corner's number is set if it lies at the upper end of side i."""
        ends = [dict.fromkeys(pair) for pair in reversed(self.gains)]
        every = product(map(MatrixPlant.of, self.vertices), *ends)
        return [plant.with_gains(gains[::-1]) for plant, *gains in every]


class PlantFamily(Protocol):
    @property
    def pieces(self) -> Sequence[Box]:
        """Boxes that together hold every member. `enclose` takes these, and any part of one."""

    def at(self, point: Mapping[str, fmpq]) -> Plant | MatrixPlant:
        """The member with these values of the parameters, and nominal ones for the others."""

    def samples(self, gains: int = 2, delays: int | None = None) -> Sequence[Any]:
        """The nominal plant, then others of its type on a grid with so many values of each."""

    def enclose(self, box: Box) -> Enclosure: ...

    def name(self, member: Plant | MatrixPlant) -> str:
        """A plant from `at` or `samples`, in the words of the spec."""

    def describe(self, box: Box | None = None) -> str:
        """The whole family in words, or else the centre of a box."""


def _sizes(plant: Plant | MatrixPlant) -> list[fmpq]:
    """The ℓ1 norm of each actuator's numerators, which is proportional to its gain."""
    columns = [[plant.b]] if isinstance(plant, Plant) else zip(*plant.B.rows, strict=True)
    return [sum((p.l1() for p in column), fmpq()) for column in columns]


@dataclass(frozen=True)
class GainAndDelay:
    """Listed plants, each over ranges of gain and dead time, and with an ℓ1 ball about each.

    The parameters are the "gain 0", "gain 1" … of each actuator, the "delay" in samples, and the
    number of the "plant" in the list.
    """

    nominal: Plant | MatrixPlant
    uncertainty: Uncertainty

    @cached_property
    def _spreads(self) -> list[fmpq]:
        return self.uncertainty.spreads(MatrixPlant.of(self.nominal).shape[1])

    @cached_property
    def pieces(self) -> list[Box]:
        """One for each sample interval of dead time; in z or q, for each whole sample."""
        gains = [Parameter(f"gain {j}", 1 - x, 1 + x) for j, x in enumerate(self._spreads)]
        found = []
        for i, plant in enumerate((self.nominal, *self.uncertainty.plants)):
            times = self.uncertainty.delays(plant) if isinstance(plant, Plant) else [fmpq()]
            between = len(times) > 1 and isinstance(plant, Plant) and plant.continuous
            for ends in pairwise(times) if between else zip(times, times, strict=True):
                listed = Parameter("plant", fmpq(i), fmpq(i))
                found.append((*gains, Parameter("delay", *ends), listed))
        return found

    def at(self, point: Mapping[str, fmpq]) -> Plant | MatrixPlant:
        plant = (self.nominal, *self.uncertainty.plants)[int(point.get("plant", 0))]
        gains = [point.get(f"gain {j}", fmpq(1)) for j in range(len(self._spreads))]
        if isinstance(plant, MatrixPlant):
            return plant.with_gains(gains)
        if (delay := point.get("delay", plant.delay)) != plant.delay:
            plant = plant.with_delay(delay)
        return plant if gains == [1] else plant.with_gain(gains[0])

    def samples(self, gains: int = 2, delays: int | None = None) -> Sequence[Any]:
        """With several actuators, the gains are all low, all high, or alternate between the two."""
        if isinstance(self.nominal, Plant):
            return self.uncertainty.members(self.nominal, gains, delays)
        patterns = (
            tuple(1 + signs[j % 2] * spread for j, spread in enumerate(self._spreads))
            for signs in ((0, 0), *product((-1, 1), repeat=2))
        )
        return [self.nominal.with_gains(each) for each in dict.fromkeys(patterns)]

    def enclose(self, box: Box) -> Enclosure:
        *ranges, delay, listed = box
        times = dict.fromkeys((delay.low, delay.high))
        vertices = tuple(self.at({"plant": listed.low, "delay": x}) for x in times)
        gains, whole = [(x.low, x.high) for x in ranges], MatrixPlant.of(vertices[0])
        error = max(MatrixPlant.of(x).error for x in vertices) * max(
            fmpq(1), *(x.high for x in ranges)
        )
        num, den = rational(self.uncertainty.num_l1), rational(self.uncertainty.den_l1)
        # A single loop's further readings come from its states, which have their own radius.
        shape = whole.shape[0] if vertices[0] is whole else 1, len(gains)
        rest: list[Block] = [Ball(num, den, error, shape, whole.adds_to)] * any((error, num, den))
        if len(vertices) > 1 and isinstance(long := vertices[1], Plant):
            errors = tuple(x * gains[0][1] for x in long.chord_errors(delay.low, delay.high))
            window = int(delay.high.ceil()) + long.a.degree + 2
            rest += [DelayChord(errors, window, whole.adds_to)] * any(errors)
        if len(sides := [j for j, (a, b) in enumerate(gains) if a != b]) > _MOST_GAINS:
            for j, (low, high) in ((j, gains[j]) for j in sides):
                rest.append(GainRange(ACTUATOR.at(j), (high - low) / (high + low), whole.adds_to))
            gains, sides = [((a + b) / 2,) * 2 for a, b in gains], []
        sides += [len(gains)] * (len(vertices) > 1)
        return Enclosure(vertices, tuple(gains), tuple(sides), tuple(rest))

    def name(self, member: Plant | MatrixPlant) -> str:
        delay, sizes = member.delay if isinstance(member, Plant) else None, _sizes(member)
        for index, listed in enumerate((self.nominal, *self.uncertainty.plants)):
            point, seconds = {"plant": fmpq(index)}, None
            if isinstance(listed, Plant) and delay is not None and delay != listed.delay:
                times = self.uncertainty.delays(listed)
                if not times[0] <= delay <= times[-1]:
                    continue
                point["delay"], seconds = delay, float(delay) * listed.sample_time
            pairs = zip(sizes, _sizes(self.at(point)), strict=True)
            gains = [size / stated if stated else fmpq(1) for size, stated in pairs]
            point |= {f"gain {j}": gain for j, gain in enumerate(gains)}
            inside = all(abs(x - 1) <= most for x, most in zip(gains, self._spreads, strict=True))
            if inside and self.at(point) == member:
                return name_member(index, list(map(float, gains)), seconds)
        return "a plant of [uncertainty]"

    def describe(self, box: Box | None = None) -> str:
        """For the whole family, these are the very words that manifests hold."""
        if box is not None:
            *gains, delay, listed = (float(x.low + x.high) / 2 for x in box)
            return name_member(int(listed), gains, delay * self.nominal.sample_time or None)
        more, count, text = self.uncertainty, len(self.uncertainty.plants) + 1, "the plant"
        if count > 1:
            text = f"each of the {count} listed plants (not those between them)"
        if any(self._spreads):
            spreads = [f"+/-{100 * float(x):g} %" for x in self._spreads]
            listed_spreads = ", ".join(spreads) if len(set(spreads)) > 1 else spreads[0]
            text += f", at every gain within {listed_spreads}"
            text += " on each actuator" * isinstance(self.nominal, MatrixPlant)
        if more.delay and isinstance(self.nominal, Plant):
            which = "every" if self.nominal.continuous else "every whole-sample"
            text += f", with {which} dead time within +/-{more.delay:g} s"
        if more.has_ball:
            text += (
                f", with any change of b up to {more.num_l1:g} and of a up to {more.den_l1:g} in "
                "the l1 norm"
            )
        return text
