"""The same controller, written as multiply-accumulates on a table of coefficients.

A compiler that sees a constant factor builds the product from shifts and adds, which on these cores
takes more instructions than a load and a multiply. So the coefficients go in a table that it cannot
see through. Only the small `_mac` function differs between processors, and each version gives the
bits of the portable one; the statements are the same for all.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from ..proof.overflow import Ranges
from ..structure.implementation import TERMS, Implementation
from .statements import Product, Source, Statement

# (target, format of the sums) → the part of tuned.c.j2 to use
_TUNINGS = {
    ("cortex-m0plus", "int32_t"): "table",
    ("cortex-m0plus", "int64_t"): "halves",
    ("cortex-m0plus", "float"): "soft float",
    ("cortex-m4f", "int32_t"): "pairs",
    ("cortex-m4f", "int64_t"): "pairs",
    ("cortex-m4f", "float"): "vmla",
    ("rv32imc", "int32_t"): "table",
    ("rv32imc", "int64_t"): "table",
    ("rv32imc", "float"): "soft float",
}
_LONGEST_TABLE = {"vmla": 28, "pairs": 256}  # the FPU's registers from s4 up; the reach of LDRD


@dataclass(frozen=True)
class Tuned(Source):
    tuning: str

    @property
    def word(self) -> str:
        """The type of the table and of both factors of a product."""
        return self.signal if self.implementation.format.is_float else "int32_t"

    @cached_property
    def _places(self) -> dict[tuple[str, int], int]:
        stages = range(self.implementation.order + 1)
        products = (product for i in stages for product in self.products(i, self.operands))
        return {(term, stage): i for i, (term, stage, _) in enumerate(products)}

    @property
    def table(self) -> list[str]:
        """The F are negated, so that every product is added."""
        table = ["-" * (term == "feedback") + self.constant(term, i) for term, i in self._places]
        return table + super().limits if self.tuning == "vmla" else table

    @property
    def limits(self) -> list[str]:
        count = len(self._places)
        return [f"k[{count}]", f"k[{count + 1}]"] if self.tuning == "vmla" else super().limits

    @property
    def first_register(self) -> int:
        """The table ends at s15 if it can: registers above that must be saved."""
        return max(16 - len(self.table), 4)

    def needs(self, helper: str) -> bool:
        """Whether the C calls "mul", "mac" or "mac2": clang warns of an unused function."""
        statements = (self.output, *self.updates, *self.presets)
        called = any(f"{self.name}_{helper}(" in line.parts[0] for line in statements)
        return called or self.implementation.version == 1

    def multiplies(self, stages: slice) -> bool:
        wanted = range(self.implementation.order + 1)[stages]
        return self.tuning == "vmla" or any(stage in wanted for _, stage in self._places)

    def total(self, bases: list[str], products: list[Product], negated: bool = False) -> list[str]:
        calls, rest = list[tuple[str, str]](), list(products)
        while rest:
            count = 2 if self.tuning == "pairs" and len(rest) > 1 else 1
            place = self._places[rest[0].term, rest[0].stage]
            operands = ", ".join("-" * negated + product.operand for product in rest[:count])
            calls.append(
                ("mac2", f"k, {place}, {operands})")
                if count == 2
                else ("mac", f"k[{place}], {operands})")
            )
            rest = rest[count:]
        start = " + ".join(bases) or self.literal(0)
        if not bases and calls and self.implementation.format.is_float:
            start = f"{self.name}_mul({calls.pop(0)[1]}"
        opening = "".join(f"{self.name}_{function}(" for function, _ in reversed(calls))
        parts = [opening + start, *(arguments for _, arguments in calls)]
        return [f"{part}," for part in parts[:-1]] + parts[-1:]

    def update(self, stage: int) -> list[Statement]:
        implementation = self.implementation
        if implementation.format.is_float or not implementation.accumulates(stage):
            return super().update(stage)
        # Integer sums are exact in any order, so the state itself can be the accumulator.
        state = f"s->x[{stage - 1}]"
        parts = self.total([state, *self.ahead(stage)], self.products(stage, self.operands))
        return [Statement(f"{state} =", parts, self.range_note(stage))]


def source_for(
    target: str | None, name: str, implementation: Implementation, ranges: Ranges
) -> Source:
    """Tuned code where the target gains by it and every factor has 32 bits; else portable code."""
    plain = Source(name, implementation, ranges)
    tuning = _TUNINGS.get((target or "", plain.accumulator))
    stored = (
        implementation.stored(i, t) for i in range(1, implementation.order + 1) for t in TERMS
    )
    first = (implementation.stored(0, term) for term in TERMS[:2])
    narrow = implementation.format.is_float or (
        plain.input_word == plain.output_word == "int32_t"
        and all(abs(value) < 2**31 for value in (*first, *stored))
    )
    if not (tuning and narrow and plain.constants):
        return plain
    tuned = Tuned(name, implementation, ranges, tuning)
    return plain if len(tuned.table) > _LONGEST_TABLE.get(tuning, math.inf) else tuned
