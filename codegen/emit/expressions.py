"""The types, constants and sums of products in which a controller's C is written."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
from flint import fmpq

from ...designer.polynomials.rationals import two_to
from ..proof.kernel.narrow_sums import LOW_BITS, NarrowSum
from ..proof.kernel.overflow import Ranges
from ..structure.formats import Scale
from ..structure.implementation import FEEDBACK, WINDUP, Implementation, Operand, Sizes
from ..structure.phase import Phase
from ..structure.profile import ScaledProfile
from .interface import Interface
from .options import Options

_LETTERS = {
    "error": "E",
    "reference": "P",
    "further": "X",
    "input": "U",
    "feedback": "F",
    "windup": "W",
}
_VARIABLES = {"error": "e", "reference": "ref", "further": "x", "input": "u"}


class Constant(NamedTuple):
    name: str
    literal: str
    comment: str


class Product(NamedTuple):
    constant: str
    variable: str
    operand: Operand
    piece: WeightPart


class WeightPart(NamedTuple):
    """A weight, or with narrow sums a part of it."""

    suffix: str  # of its name
    stored: fmpq
    sum: int = 0  # which of the stage's narrow sums it is in
    shift: int = 0  # of that sum
    part: str = ""  # of the operand


@dataclass(frozen=True)
class Expressions(Interface):
    """One controller's types, names and sums. A method that takes `stages` looks only at those."""

    ranges: tuple[Ranges, ...]
    options: Options
    # By channel and stage, if the products of 64-bit sums are first added up in 32 bits.
    narrow: Sequence[list[list[NarrowSum]]] = field(default=(), kw_only=True)
    low_bits = LOW_BITS

    # Types, names and constants.

    @cached_property
    def _words(self) -> tuple[str, str]:
        """The type of r and e, and the type of w, v, u and cut."""
        if self.program.format.is_float or (self.arrays and self.program.release.first_tuning):
            return self.accumulator, self.accumulator
        sizes = Sizes.any_input(self.program.scaling)
        reading = max(*sizes.error, *sizes.reference, *(x - 1 for x in sizes.further))
        output = max(
            max(found.cut * two_to(c.feedback_bits), c.actuator.size + (c.actuator.rate or 0))
            for c, found in zip(self.program.channels, self.ranges, strict=True)
        )
        if self.arrays or self.further:  # One clamp serves them all.
            reading = output = max(reading, output)
        return f"int{32 if reading < 2**31 else 64}_t", f"int{32 if output < 2**31 else 64}_t"

    @property
    def input_word(self) -> str:
        return self._words[0]

    @property
    def output_word(self) -> str:
        return self._words[1]

    @property
    def product_sum(self) -> str:
        """The type in which products are added up."""
        return "int32_t" if self.narrow else self.accumulator

    def word(self, operand: Operand) -> str:
        return self.input_word if operand.kind in ("error", "reference") else self.output_word

    def cast(self, to: str, of: str, text: str) -> str:
        return text if to == of else f"({to}){text}"

    def bits(self, value: fmpq | str) -> str:
        """The bits of a float or of "inf", shifted left past the sign."""
        kind = self.program.format
        pattern = int(np.array(float(value), kind.name).view(f"u{kind.bits // 8}"))
        return f"{2 * pattern:#x}{'u' if kind.bits == 32 else 'uLL'}"

    @property
    def keeps_u(self) -> bool:
        """Whether the state holds the last output."""
        return self.program.format.is_float or any(u.rate for u in self.program.scaling.inputs)

    @property
    def reads_through_clamp(self) -> bool:
        """Whether a single loop needs NAME_input."""
        scaling, kinds = self.program.scaling, {each.operand.kind for each in self.used()}
        reads = bool(kinds & {"error", "reference"} or self._profile)
        return reads and not self.arrays and scaling.clamps(scaling.outputs[0])

    @property
    def _profile(self) -> ScaledProfile | None:
        return self.program.scaling.outputs[0].profile

    @property
    def _phase(self) -> Phase | None:
        return self.program.scaling.outputs[0].phase

    @property
    def keeps_phase(self) -> bool:
        """Whether the state holds the last y and e of an angle, for the setpoint's move."""
        return bool(self._phase) and any(self.program.channels[0].column("reference"))

    def resting(self, scales: Iterable[Scale]) -> str:
        """The signals' counts at the operating point, as a list in C."""
        plain = not (self.arrays or self.program.format.is_float)
        return ", ".join(
            map(str if plain else self.literal, map(self.program.scaling.resting, scales))
        )

    @property
    def waiting(self) -> str:
        """The field that is zero while a float controller waits for its first good y, if any.

        In a single loop it is the limit on the inputs, so that the step needs no further test.
        """
        if not (self.program.format.is_float and self.program.has_start):
            return ""
        return "started" if self.arrays else "limit"

    def constant(self, channel: Implementation, operand: Operand, stage: int) -> str:
        if operand.kind == "further":
            return f"{self.macro}_X{operand.signal}_{stage}"
        if not self.arrays:
            return f"{self.macro}_{_LETTERS[operand.kind]}{stage}"
        letters = (
            self._drive(operand).upper() if operand in channel.drives else _LETTERS[operand.kind]
        )
        return f"{self.macro}_{channel.index}_{letters}_{stage}"

    def _pieces(self, channel: Implementation, operand: Operand, stage: int) -> list[WeightPart]:
        if not (channel.weight(stage, operand) and (stage or operand != FEEDBACK)):
            return []
        if not self.narrow:
            return [WeightPart("", channel.stored(stage, operand))]
        pieces: list[WeightPart] = []
        for number, (shift, weights) in enumerate(self.narrow[channel.index][stage]):
            for (_, part), weight in (x for x in weights.items() if x[0].operand == operand):
                rest = sum(piece.part == part for piece in pieces)
                suffix = f"_{part.upper()}" * bool(part) + f"_REST{rest}" * bool(rest)
                pieces.append(WeightPart(suffix, fmpq(weight), number, shift, part))
        return pieces

    def splits(self) -> bool:
        """Whether a product takes a part of its operand."""
        return any(each.piece.part for each in self.used())

    def factor_of(self, each: Product) -> str:
        return (
            f"{self.name}_{each.piece.part}({each.variable})" if each.piece.part else each.variable
        )

    def constants(self, channel: Implementation) -> Iterator[Constant]:
        operands = channel.terms
        if self.arrays:
            operands = FEEDBACK, WINDUP, *channel.drives
        for i, operand in product(range(channel.order + 1), operands):
            for suffix, stored, _, shift, part in self._pieces(channel, operand, i):
                fraction = channel.fraction(i, operand) - shift + LOW_BITS * (part == "high")
                comment = f"{float(stored * two_to(-fraction)):.9g} * 2^{fraction}"
                name = self.constant(channel, operand, i) + suffix
                yield Constant(
                    name, self.literal(stored), "" if channel.format.is_float else comment
                )

    def _drive(self, operand: Operand) -> str:
        if operand.kind == "reference" and self._phase:
            return "move"
        number = str(operand.signal) if operand.kind == "further" else self.number(operand.signal)
        return _VARIABLES[operand.kind] + number

    def products(self, channel: Implementation, stage: int, held: str = "") -> list[Product]:
        """The stage's products with a weight other than zero. In a preset, u is `held`."""
        n = self.number(channel.index)
        variables = {drive: self._drive(drive) for drive in channel.drives}
        variables[FEEDBACK] = f"w{n}" if channel.feedback_bits else held or f"v{n}"
        if not held:
            variables[WINDUP] = f"cut{n}"
        found = [
            Product(self.constant(channel, operand, stage) + piece.suffix, variable, operand, piece)
            for operand, variable in variables.items()
            for piece in self._pieces(channel, operand, stage)
        ]
        return sorted(found, key=lambda each: each.piece.sum)

    def used(self, stages: slice = slice(None)) -> list[Product]:
        every = product(self.program.channels, range(self.program.order + 1)[stages])
        return [each for channel, stage in every for each in self.products(channel, stage)]

    @property
    def kept(self) -> dict[str, str]:
        """The variables that the second half of a split step needs, with their types."""
        kinds = list(_LETTERS)
        needed = sorted(self.used(slice(1, None)), key=lambda each: kinds.index(each.operand.kind))
        return {each.variable: self.word(each.operand) for each in needed}

    # What tuned code does differently.

    @property
    def table(self) -> list[str]:
        """Portable code has its coefficients in the statements, and no table."""
        return []

    def limits(self, channel: int) -> list[str]:
        if self.program.scaling.variable:
            return [self.cast(self.output_word, self.signal, f"s->{x}") for x in ("low", "high")]
        return [self.defined("U", channel, end) for end in ("MIN", "MAX")]

    def rounded(self, total: str, shift: int) -> str:
        """A sum without its lowest bits, to the nearest, as an `output_word`."""
        value = f"({total} + {self.literal(2 ** (shift - 1))}) >> {shift}"
        return value if self.output_word == self.accumulator else f"({self.output_word})({value})"

    def total(self, bases: list[str], products: list[Product], negated: bool = False) -> list[str]:
        """The parts of the expression Σ bases + Σ products; with `negated`, − Σ products."""
        if not (self.narrow and products):
            return self._sum(bases, products, negated)
        parts = [" + ".join(bases) or self.literal(0)]
        for (_, shift), group in groupby(products, lambda x: (x.piece.sum, x.piece.shift)):
            inner = self._sum([], list(group), negated)
            parts = [f"{self.name}_add({parts[0]}", *parts[1:]]
            parts[-1] += f", {shift},"
            parts += [*inner[:-1], f"{inner[-1]})"]
        return parts

    def _sum(self, bases: list[str], products: list[Product], negated: bool) -> list[str]:
        parts = [f"+ {base}" for base in bases]
        for each in products:
            sign = "-" if (each.operand == FEEDBACK) != negated else "+"
            widened = self.cast(self.product_sum, self.word(each.operand), self.factor_of(each))
            parts.append(f"{sign} ({each.constant} * {widened})")
        first, *rest = parts or [f"+ {self.literal(0)}"]
        return [first[2:] if first[0] == "+" else f"-{first[2:]}", *rest]
