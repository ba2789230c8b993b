"""A controller tuned for a processor, written as multiply-accumulates on a table of coefficients.

A compiler that sees a constant factor builds the product from shifts and adds, which on these cores
takes more instructions than a load and a multiply. So the coefficients go in a table that it cannot
see through. Only the small `_mac` function differs between processors, and each version gives the
bits of the portable one; the statements are the same for all.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

from ..proof.kernel.narrow_sums import instructions, of_channel
from ..proof.kernel.overflow import Ranges
from ..structure.implementation import FEEDBACK, Program
from .expressions import Product
from .options import NARROW_TARGETS, Options
from .statements import PortableSource, Statement

# (target, format of the sums) → the part of target_tuning.c.j2 to use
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
_WIDE_PRODUCT = 24  # instructions of a 64-bit product, which narrow sums must beat
_LONGEST_TABLE = {"vmla": 28, "pairs": 256}  # the FPU's registers from s4 up; the reach of LDRD


@dataclass(frozen=True)
class TunedSource(PortableSource):
    tuning: str

    @property
    def factor(self) -> str:
        """The type of the table and of both factors of a product."""
        return self.signal if self.program.format.is_float else "int32_t"

    @cached_property
    def _places(self) -> dict[str, int]:
        return {each.constant: i for i, each in enumerate(self.used())}

    @property
    def table(self) -> list[str]:
        """The F are negated, so that every product is added."""
        table = ["-" * (each.operand == FEEDBACK) + each.constant for each in self.used()]
        for channel in self.program.channels if self._holds_limits else ():
            table += super().limits(channel.index)
        return table

    @property
    def _holds_limits(self) -> bool:
        return self.tuning == "vmla" and not self.program.scaling.variable

    def load_table(self, stages: slice) -> list[Statement]:
        if self.tuning == "vmla":
            array = Statement(f"float k[{len(self.table)}]")
            return [array, Statement(), Statement(f"{self.name}_load(k)")]
        pointer = Statement(f"const {self.factor} *const k =", [f"{self.name}_table()"])
        return [pointer] if self.used(stages) else []

    def limits(self, channel: int) -> list[str]:
        first = len(self._places) + 2 * channel
        return [f"k[{first}]", f"k[{first + 1}]"] if self._holds_limits else super().limits(channel)

    @property
    def first_register(self) -> int:
        """The table ends at s15 if it can: registers above that must be saved."""
        return max(16 - len(self.table), 4)

    def needs(self, helper: str) -> bool:
        """Whether to define a helper such as "mac": clang warns of an unused function."""
        lines = (*self.step(), *self.update(), *self.preset())
        called = any(f"{self.name}_{helper}(" in part for line in lines for part in line.parts)
        return called or (self.program.release.first_tuning and helper != "round")

    def rounded(self, total: str, shift: int) -> str:
        on_arm = self.options.target != "rv32imc" and not self.program.release.first_tuning
        if on_arm and self.accumulator == "int64_t" and shift < 32:
            return f"{self.name}_round({total}, {shift})"
        return super().rounded(total, shift)

    def _sum(self, bases: list[str], products: list[Product], negated: bool) -> list[str]:
        calls, rest = list[tuple[str, str]](), list(products)
        while rest:
            count = 2 if self.tuning == "pairs" and len(rest) > 1 else 1
            place = self._places[rest[0].constant]
            operands = ", ".join("-" * negated + self.factor_of(each) for each in rest[:count])
            calls.append(
                ("mac2", f"k, {place}, {operands})")
                if count == 2
                else ("mac", f"k[{place}], {operands})")
            )
            rest = rest[count:]
        start = " + ".join(bases) or ("0" if self.narrow else self.literal(0))
        if not bases and calls and self.program.format.is_float:
            start = f"{self.name}_mul({calls.pop(0)[1]}"
        opening = "".join(f"{self.name}_{function}(" for function, _ in reversed(calls))
        parts = [opening + start, *(arguments for _, arguments in calls)]
        return [f"{part}," for part in parts[:-1]] + parts[-1:]

    def accumulate(self, state: str, bases: list[str], products: list[Product]) -> Statement:
        if self.program.format.is_float:
            return super().accumulate(state, bases, products)
        # Integer sums are exact in any order, so the state itself can be the accumulator.
        return Statement(f"{state} =", self.total([state, *bases], products))


def _narrowed(plain: PortableSource) -> PortableSource:
    """With 32-bit sums of products, if they take fewer instructions than 64-bit products."""
    if plain.options.target not in NARROW_TARGETS or plain.program.release.first_tuning:
        return plain
    channels = list(filter(None, map(of_channel, plain.program.channels, plain.ranges)))
    cost = sum(instructions(stage) for channel in channels for stage in channel)
    gains = len(channels) == len(plain.ranges) and 0 < cost < _WIDE_PRODUCT * len(plain.used())
    return replace(plain, narrow=channels) if gains else plain


def source_for(
    name: str, program: Program, inside: tuple[Ranges, ...], options: Options
) -> PortableSource:
    """Tuned code where the target gains by it and every factor has 32 bits; else portable code."""
    plain = _narrowed(PortableSource(name, program, inside, options))
    tuning = _TUNINGS.get((options.target or "", plain.product_sum))
    weights = (
        channel.stored(i, each.operand)
        for channel, i in product(program.channels, range(program.order + 1))
        for each in plain.products(channel, i)
    )
    short = program.format.is_float or (
        plain.input_word == plain.output_word == "int32_t" and all(abs(x) < 2**31 for x in weights)
    )
    # A preset negates its operands, which the least int32_t does not allow.
    short &= program.format.is_float or all(x.limit < 2**31 for x in program.scaling.further)
    if not (tuning and short and plain.used()):
        return plain
    tuned = TunedSource(name, program, inside, options, tuning, narrow=plain.narrow)
    return plain if len(tuned.table) > _LONGEST_TABLE.get(tuning, math.inf) else tuned
