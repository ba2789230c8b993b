"""Turn a controller into the statements that the C templates lay out."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ...designer.polynomials.rationals import two_to
from ..structure.implementation import FEEDBACK, WINDUP, Implementation, Operand
from .expressions import Expressions, Product


class Statement(NamedTuple):
    """`start`, then an expression in parts that may go on lines of their own. Blank by default."""

    start: str = ""
    parts: Sequence[str] = ()
    comment: str = ""


@dataclass(frozen=True)
class PortableSource(Expressions):
    """The bodies of the functions, in portable C."""

    def load_table(self, stages: slice) -> list[Statement]:
        return []

    def accumulate(self, state: str, bases: list[str], products: list[Product]) -> Statement:
        if self.narrow:
            return Statement(f"{state} =", self.total([state, *bases], products))
        return Statement(f"{state} +=", self.total(bases, products))

    def _let(self, variable: str, value: str) -> Statement:
        return Statement(f"const {self.output_word} {variable} =", [value])

    def _clamped(self, value: str, limits: Iterable[str]) -> str:
        return f"{self.name}_clamp({', '.join([value, *limits])})"

    def _state(self, channel: Implementation, stage: int) -> str:
        """x_stage."""
        return f"s->x{self.at(channel.index)}[{stage - 1}]"

    def _ahead(self, channel: Implementation, stage: int) -> list[str]:
        """x_(stage + 1), at the stage's binary point."""
        if stage == channel.order:
            return []
        state, shift = self._state(channel, stage + 1), channel.shift(stage)
        return [f"({state} >> {shift})" if shift else state]

    def _range_note(self, channel: Implementation, stage: int) -> str:
        size = self.ranges[channel.index].sums[stage]
        if channel.format.is_float:
            return f"every partial sum is within +/-{float(size) * 1.01:.3g}"
        fraction = channel.stages[stage].fraction
        percent = (100 * size * two_to(fraction - channel.accumulator_bits + 1)).ceil()
        return (
            f"counts * 2^{fraction}; {'the total' if self.narrow else 'every partial sum'} is "
            f"within {percent} % of the range of {self.accumulator}"
        )

    def _reading(self, argument: str, j: int) -> str:
        y = self.program.scaling.readings[j]
        if y.phase:
            return f"{self.name}_phase({argument})"
        if not self.program.scaling.clamps(y):
            return (
                argument + self.at(j)
                if self.arrays
                else self.cast(self.input_word, self.signal, argument)
            )
        if self.arrays or y.name:
            return self._clamped(argument + self.at(j), map(self.literal, (-y.limit, y.limit - 1)))
        return f"{self.name}_input({argument})"

    def _readings(self, stages: slice, r: str, moving: bool = False) -> Iterator[Statement]:
        """The drives from the arguments. A single loop leaves out what it does not use."""
        used, start = {each.operand for each in self.used(stages)}, f"const {self.input_word}"
        kinds = {operand.kind for operand in used} | ({"error"} if self.arrays else set())
        for j, argument in enumerate(self.further):
            read = Statement(f"{start} x{j} =", [self._reading(argument, j + 1)])
            yield read if Operand("further", j) in used else Statement(f"(void){argument}")
        for j in range(len(self.program.scaling.outputs)):
            n, value, shaped = self.number(j), self._reading(r, j), moving and self._profile
            value = f"{self.name}_shape(s, {value})" if shaped else value
            if self._phase:
                yield from self._angles(kinds, value, moving)
                return
            setpoint = Statement(f"{start} ref{n} =", [value])
            error = Statement(f"{start} e{n} =", [f"ref{n} - {self._reading('y', j)}"])
            unused = Statement(f"(void){value if shaped else 'r'}")
            yield setpoint if kinds & {"error", "reference"} else unused
            yield error if "error" in kinds else Statement("(void)y")

    def _angles(self, kinds: set[str], setpoint: str, moving: bool) -> Iterator[Statement]:
        assert self._phase
        word = f"int{self._phase.bits}_t"
        start = f"const {self.input_word}"
        wrap = f"{self.name}_wrap"
        yield Statement(f"const {word} y_phase =", [self._reading("y", 0)])
        yield Statement(f"const {word} e_phase =", [f"{wrap}({setpoint} - y_phase)"])
        error = Statement(f"{start} e =", [self.cast(self.input_word, word, "e_phase")])
        yield error if "error" in kinds else Statement("(void)e_phase")
        if "reference" in kinds:
            move = "(e_phase - s->e_phase)", f"+ {wrap}(y_phase - s->y_phase)"
            yield from [Statement(f"const {word} moved =", move)] * moving
            value = self.cast(self.input_word, word, "moved") if moving else self.literal(0)
            yield Statement(f"{start} move =", [value])

    def _pause(self) -> Iterator[Statement]:
        """What stands between the declarations and the assignments."""
        yield Statement()
        if self.keeps_phase:
            yield from (Statement(f"s->{x} =", [x]) for x in ("y_phase", "e_phase"))
        if self.arrays:
            unused = "; ".join(f"(void)e{j}" for j in range(len(self.program.scaling.outputs)))
            yield Statement(unused, comment="All the coefficients of an error may be zero.")

    def _store(
        self, channel: Implementation, variable: str, output: bool = False
    ) -> Iterator[Statement]:
        at, value = self.at(channel.index), self.cast(self.signal, self.output_word, variable)
        if self.keeps_u:
            yield Statement(f"s->u{at} =", [value])
        if output and self.arrays and not channel.format.is_float:
            yield Statement(f"u{at} =", [value])

    def _output(self, channel: Implementation) -> Iterator[Statement]:
        """From the first state to u and the part of v that the clamps cut off."""
        n, is_float = self.number(channel.index), channel.format.is_float
        parts = self.total(self._ahead(channel, 0), self.products(channel, 0))
        start = f"const {self.accumulator} {'v' if is_float else 'sum'}{n} ="
        yield Statement(start, parts, self._range_note(channel, 0))
        if not is_float:
            below = channel.feedback_bits
            value = self.rounded(f"sum{n}", channel.stages[0].fraction - below)
            if below:
                yield self._let(f"w{n}", value)
                value = f"(w{n} + {self.literal(2 ** (below - 1))}) >> {below}"
            yield self._let(f"v{n}", value)
        wanted = f"v{n}"
        if channel.actuator.rate:
            last = self.cast(self.output_word, self.signal, f"s->u{self.at(channel.index)}")
            ends = (f"last{n} {sign} {self.defined('U', channel.index, 'RATE')}" for sign in "-+")
            yield self._let(f"last{n}", last)
            yield self._let(wanted := f"slewed{n}", self._clamped(f"v{n}", ends))
        yield self._let(f"u{n}", self._clamped(wanted, self.limits(channel.index)))
        if any(channel.column(WINDUP)):
            yield self._let(f"cut{n}", f"u{n} - v{n}")

    def _updates(self, channel: Implementation) -> Iterator[Statement]:
        for stage in range(1, channel.order + 1):
            state, note = self._state(channel, stage), self._range_note(channel, stage)
            bases, products = self._ahead(channel, stage), self.products(channel, stage)
            if stage == channel.order and channel.carry:
                n, carry = self.number(channel.index), f"s->carry{self.at(channel.index)}"
                yield Statement(
                    f"const {self.signal} add{n} =", self.total([carry], products), note
                )
                yield self._let(f"total{n}", f"{state} + add{n}")
                yield Statement(
                    f"{carry} =", [f"add{n} - (total{n} - {state})"], "what that sum lost"
                )
                yield Statement(f"{state} =", [f"total{n}"])
            elif channel.accumulates(stage):
                yield self.accumulate(state, bases, products)._replace(comment=note)
            else:
                yield Statement(f"{state} =", self.total(bases, products), note)

    def step(self) -> Iterator[Statement]:
        """One sample; with a split step, its first half."""
        split = self.options.split
        yield from self.load_table(slice(1 if split else None))
        yield from self._readings(slice(None), "r", moving=True)
        for channel in self.program.channels:
            yield from self._output(channel)
        yield from self._pause()
        if split:
            yield from (Statement(f"s->{variable} =", [variable]) for variable in self.kept)
            yield Statement("s->pending = 1u")
        for channel in self.program.channels:
            yield from () if split else self._updates(channel)
            yield from self._store(channel, f"u{self.number(channel.index)}", output=True)

    def update(self) -> Iterator[Statement]:
        """The second half of a split step."""
        yield from self.load_table(slice(1, None)) if self.used(slice(1, None)) else ()
        yield from (Statement(f"const {word} {x} =", [f"s->{x}"]) for x, word in self.kept.items())
        yield Statement()
        for channel in self.program.channels:
            yield from self._updates(channel)
        yield Statement("s->pending = 0u")

    def preset(self, safe: bool = False) -> Iterator[Statement]:
        """Each stage's equation at a standstill, solved for the next state.

        With `safe`, r is taken to be y, and u its safe value.
        """
        yield from self.load_table(slice(-1))
        yield from self._readings(slice(-1), "y" if safe else "r")
        names = [f"u{c.index}" if self.arrays else "held" for c in self.program.channels]
        for channel, held in zip(self.program.channels, names, strict=True):
            i = channel.index
            u = self.defined("U", i, "SAFE") if safe else f"u{self.at(i)}"
            u = u if self.arrays else self.cast(self.output_word, self.signal, u)
            yield self._let(held, self._clamped(u, self.limits(i)))
            if channel.feedback_bits and any(channel.column(FEEDBACK)[1:-1]):
                yield self._let(
                    f"w{self.number(i)}", f"{held} * {self.literal(2**channel.feedback_bits)}"
                )
        yield from self._pause()
        for channel, held in zip(self.program.channels, names, strict=True):
            first = self.cast(self.accumulator, self.output_word, held)
            if not channel.format.is_float:
                first = f"({first} * {self.literal(2 ** channel.stages[0].fraction)})"
            for i in range(channel.order):
                bases = [] if channel.accumulates(i) else [self._state(channel, i) if i else first]
                parts = self.total(bases, self.products(channel, i, held), negated=True)
                if shift := channel.shift(i):
                    parts[0] = f"({parts[0]}"
                    parts[-1] += f") * {self.literal(2**shift)}"
                yield Statement(f"{self._state(channel, i + 1)} =", parts)
            if channel.carry:
                yield Statement(f"s->carry{self.at(channel.index)} =", [self.literal(0)])
            yield from self._store(channel, held)
        if self._profile:
            reading = self._reading("y" if safe else "r", 0)
            yield Statement("s->position =", [f"{self.name}_target({reading})"])
            if self._profile.steps.acceleration:
                yield from (Statement(f"s->{field} = 0") for field in ("speed", "braking"))
        if self.options.split:
            yield Statement("s->pending = 0u")
        if self.waiting:
            yield Statement(
                f"s->{self.waiting} =", ["1u" if self.arrays else f"{self.macro}_INPUT_LIMIT"]
            )
