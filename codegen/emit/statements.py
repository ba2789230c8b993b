"""Turn an implementation into the names, constants and statements that the C templates lay out."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from flint import fmpq

from ...designer.polynomials.rationals import two_to
from ..proof.overflow import Ranges, Sizes
from ..structure.formats import Format
from ..structure.implementation import TERMS, Implementation

_LETTERS = dict(zip(TERMS, "EPFW", strict=True))


@dataclass(frozen=True)
class Constant:
    name: str
    literal: str
    comment: str


@dataclass(frozen=True)
class Statement:
    """`start`, then an expression in parts that may go on lines of their own."""

    start: str
    parts: list[str]
    comment: str = ""


class Product(NamedTuple):
    term: str
    stage: int
    operand: str


def literal(kind: Format, value: fmpq) -> str:
    """A C constant of exactly this value; integers are 32 bits wide unless they need 64."""
    if kind.is_float:
        size = float(abs(value))
        text = f"{np.float32(size)!s}f" if kind.bits == 32 else repr(size)
    elif value == -(2**31):
        return "(-INT32_C(2147483647) - 1)"
    else:
        text = f"INT{32 if abs(value) < 2**31 else 64}_C({abs(value)})"
    return f"(-{text})" if value < 0 else text


@dataclass(frozen=True)
class Source:
    name: str
    implementation: Implementation
    ranges: Ranges

    all_stages: ClassVar = slice(None)
    output_stage: ClassVar = slice(1)
    update_stages: ClassVar = slice(1, None)
    preset_stages: ClassVar = slice(-1)
    inner_stages: ClassVar = slice(1, -1)

    @property
    def table(self) -> list[str]:
        """Portable code has its coefficients in the statements, and no table."""
        return []

    @property
    def limits(self) -> list[str]:
        return [f"{self.macro}_U_MIN", f"{self.macro}_U_MAX"]

    @property
    def state(self) -> str:
        return "s->x"

    @property
    def held(self) -> dict[str, str]:
        """The operands of `_preset` by term, and under "u" the clamped output."""
        feedback = "w" if self.implementation.feedback_bits else "held"
        return {"error": "e", "reference": "ref", "feedback": feedback, "u": "held"}

    @property
    def macro(self) -> str:
        return self.name.upper()

    @property
    def signal(self) -> str:
        return self.implementation.format.c_type

    @property
    def accumulator(self) -> str:
        bits = self.implementation.accumulator_bits
        return f"int{bits}_t" if bits else self.signal

    def _word(self, size: fmpq) -> str:
        if self.implementation.format.is_float:
            return self.signal
        return "int32_t" if size < 2**31 else "int64_t"

    @cached_property
    def input_word(self) -> str:
        """The type of r and e."""
        return self._word(Sizes.any_input(self.implementation).e)

    @cached_property
    def output_word(self) -> str:
        """The type of w, v, u and cut."""
        scaling = self.implementation.scaling
        feedback = self.ranges.cut * two_to(self.implementation.feedback_bits)
        return self._word(max(feedback, scaling.u_size + (scaling.u_rate or 0)))

    def literal(self, value: fmpq | int) -> str:
        return literal(self.implementation.format, fmpq(value))

    @property
    def rest(self) -> list[str]:
        """r, y and u at rest."""
        scaling = self.implementation.scaling
        values = (scaling.y_rest, scaling.y_rest, scaling.u_rest)
        return [self.literal(x) if scaling.format.is_float else str(x) for x in values]

    def uses(self, term: str, stages: slice = slice(None)) -> bool:
        return any(self.implementation.column(term)[stages])

    def constant(self, term: str, stage: int) -> str:
        return f"{self.macro}_{_LETTERS[term]}{stage}"

    @property
    def constants(self) -> list[Constant]:
        found = []
        for i in range(self.implementation.order + 1):
            for term in self.implementation.terms:
                if (value := self.implementation.column(term)[i]) and (i or term != "feedback"):
                    scale = f" * 2^{self.implementation.fraction(i, term)}"
                    comment = "" if self.implementation.format.is_float else f"{float(value):.9g}"
                    text = self.literal(self.implementation.stored(i, term))
                    found.append(
                        Constant(self.constant(term, i), text, comment and comment + scale)
                    )
        return found

    def cast(self, to: str, of: str, text: str) -> str:
        return text if to == of else f"({to}){text}"

    def products(self, stage: int, operands: dict[str, str]) -> list[Product]:
        """The stage's products with a coefficient other than zero."""
        return [
            Product(term, stage, operand)
            for term, operand in operands.items()
            if self.implementation.column(term)[stage] and (stage or term != "feedback")
        ]

    def ahead(self, stage: int) -> list[str]:
        """x_(stage + 1), at the stage's binary point."""
        if stage == self.implementation.order:
            return []
        shift = self.implementation.shift(stage)
        return [f"({self.state}[{stage}] >> {shift})" if shift else f"{self.state}[{stage}]"]

    def total(self, bases: list[str], products: list[Product], negated: bool = False) -> list[str]:
        """The parts of the expression Σ bases + Σ products; with `negated`, − Σ products."""
        parts = [f"+ {base}" for base in bases]
        for term, stage, operand in products:
            word = self.input_word if term in TERMS[:2] else self.output_word
            sign = "-" if (term == "feedback") != negated else "+"
            widened = self.cast(self.accumulator, word, operand)
            parts.append(f"{sign} ({self.constant(term, stage)} * {widened})")
        first, *rest = parts or [f"+ {self.literal(0)}"]
        return [first[2:] if first[0] == "+" else f"-{first[2:]}", *rest]

    def range_note(self, stage: int) -> str:
        implementation, size = self.implementation, self.ranges.sums[stage]
        if implementation.format.is_float:
            return f"every partial sum is within +/-{float(size) * 1.01:.3g}"
        fraction = implementation.stages[stage].fraction
        share = size * two_to(fraction - implementation.accumulator_bits + 1)
        return (
            f"counts * 2^{fraction}; every partial sum is within "
            f"{(100 * share).ceil()} % of the range of {self.accumulator}"
        )

    @property
    def operands(self) -> dict[str, str]:
        feedback = "w" if self.implementation.feedback_bits else "v"
        return dict(zip(TERMS, ("e", "ref", feedback, "cut"), strict=True))

    @property
    def output(self) -> Statement:
        return self.output_as("v" if self.implementation.format.is_float else "sum")

    def output_as(self, name: str) -> Statement:
        parts = self.total(self.ahead(0), self.products(0, self.operands))
        return Statement(f"const {self.accumulator} {name} =", parts, self.range_note(0))

    @property
    def kept(self) -> dict[str, str]:
        """The variables that the updates need, with their types."""
        words = (self.input_word, self.input_word, self.output_word, self.output_word)
        return {
            variable: word
            for (term, variable), word in zip(self.operands.items(), words, strict=True)
            if self.uses(term, self.update_stages)
        }

    @property
    def roundings(self) -> list[tuple[str, str]]:
        """The variables between the integer sum and v, with their values."""
        implementation, word = self.implementation, self.output_word
        below = implementation.feedback_bits
        shift = implementation.stages[0].fraction - below
        value = f"(sum + {self.literal(2 ** (shift - 1))}) >> {shift}"
        value = value if word == self.accumulator else f"({word})({value})"
        if not below:
            return [("v", value)]
        return [("w", value), ("v", f"(w + {self.literal(2 ** (below - 1))}) >> {below}")]

    def update(self, stage: int) -> list[Statement]:
        state, note = f"{self.state}[{stage - 1}]", self.range_note(stage)
        bases, products = self.ahead(stage), self.products(stage, self.operands)
        if stage == self.implementation.order and self.implementation.carry:
            return [
                Statement(f"const {self.signal} add =", self.total(["s->carry"], products), note),
                Statement(f"const {self.signal} total =", [f"{state} + add"]),
                Statement("s->carry =", [f"add - (total - {state})"], "what that sum lost"),
                Statement(f"{state} =", ["total"]),
            ]
        operator = "+=" if self.implementation.accumulates(stage) else "="
        return [Statement(f"{state} {operator}", self.total(bases, products), note)]

    @property
    def updates(self) -> list[Statement]:
        return [line for i in range(self.implementation.order) for line in self.update(i + 1)]

    @property
    def presets(self) -> list[Statement]:
        """Each stage's equation at a standstill, solved for the next state."""
        implementation = self.implementation
        operands = dict(self.held)
        held = self.cast(self.accumulator, self.output_word, operands.pop("u"))
        if not implementation.format.is_float:
            held = f"({held} * {self.literal(2 ** implementation.stages[0].fraction)})"
        found = []
        for i in range(implementation.order):
            bases = (
                [] if implementation.accumulates(i) else [f"{self.state}[{i - 1}]" if i else held]
            )
            parts = self.total(bases, self.products(i, operands), negated=True)
            if shift := implementation.shift(i):
                parts[0] = f"({parts[0]}"
                parts[-1] += f") * {self.literal(2**shift)}"
            found.append(Statement(f"{self.state}[{i}] =", parts))
        return found

    def bits(self, value: float) -> str:
        """The bits of a float, shifted left past the sign."""
        kind = self.implementation.format
        pattern = int(np.array(value, kind.name).view(f"u{kind.bits // 8}"))
        return f"{2 * pattern:#x}{'u' if kind.bits == 32 else 'uLL'}"

    @property
    def fault_threshold(self) -> tuple[str, str]:
        """Those of the input limit, and of infinity."""
        return self.bits(float(self.implementation.scaling.input_limit)), self.bits(np.inf)
