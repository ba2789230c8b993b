"""The structure of every generated controller: a chain of stages, called a channel, per actuator.

A channel multiplies its operands by constant weights. With all in counts, and stages i = 1 … n:

    w    = x_1 + Σ weight_0·drive                              rounded to `feedback_bits`
    v    = w rounded to a count;  u = v clamped;  cut = u − v
    x_i ← [x_i] + x_(i+1) + Σ weight_i·drive − feedback_i·w + windup_i·cut

The drives are each error e = r − y, each setpoint r, each further input, and the other actuators
after their clamps. Only the last `accumulating` stages keep their own x_i. With B_i from
`delta_basis`, the polynomial Σ weight_i B_i is T for an error, S − T for a setpoint, −T for a
further input, −R for another actuator, and R for w. So

    R w = S r − T y + W cut,    with W = Σ windup_i B_i  and  feedback_0 = 1.

No accumulating stage gives the transposed direct form, one a separate integrator, all the delta
form. If the last stage accumulates, its weights are T(1), S(1) − T(1) and R(1), so rounding cannot
disturb a zero there. Rounding w enters through B_0, which has the factor 1 − q: it cannot drift or
stall the integrator.

For an angle, e is taken the short way round, and the setpoint's place is taken by its move: the
change of e plus that of y. Its polynomial is (S − T)/(1 − q). No operand then grows with the turns.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence, Sized
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from flint import fmpq

from ...designer.errors import InputError
from ...designer.models.controller import Controller, Law, MatrixController
from ...designer.polynomials.delta_basis import combine, delta_basis, expand
from ...designer.polynomials.matrix import PolyMatrix
from ...designer.polynomials.poly import DIFFERENCE, Poly
from ...designer.polynomials.rationals import two_to
from .formats import Format, InputScale, Scale, Scaling
from .releases import FORMAT_VERSION, RELEASES, Release


class Operand(NamedTuple):
    """A weight's factor: "error", "reference", "further", "input", "feedback" or "windup"."""

    kind: str
    signal: int = 0  # which one, for the first four

    @staticmethod
    def of(term: Term) -> Operand:
        return Operand(term) if isinstance(term, str) else term


FEEDBACK, WINDUP = Operand("feedback"), Operand("windup")
Term = Operand | str  # In a single loop the kind alone will do.


@dataclass(frozen=True)
class Sizes:
    """Bounds in counts on each |e|, |r| (or move), |u| and further input."""

    error: tuple[fmpq, ...]
    reference: tuple[fmpq, ...]
    input: tuple[fmpq, ...]
    further: tuple[fmpq, ...] = ()

    @classmethod
    def any_input(cls, scaling: Scaling) -> Sizes:
        """The largest that the clamps and types allow."""
        limits = tuple(y.limit for y in scaling.outputs)
        errors, inputs = tuple(2 * x for x in limits), tuple(u.size for u in scaling.inputs)
        if phase := scaling.outputs[0].phase:
            errors, limits = (fmpq(phase.period, 2),), (fmpq(3 * phase.period, 2),)
        return cls(errors, limits, inputs, tuple(x.limit for x in scaling.further))

    def __getitem__(self, drive: Operand) -> fmpq:
        size: fmpq = getattr(self, drive.kind)[drive.signal]
        return size


@dataclass(frozen=True)
class Stage:
    weights: tuple[fmpq, ...]  # exact, in the order of `Implementation.terms`
    fraction: int = 0  # bits of an integer x_i below the point

    # The four weights of a single loop.
    error = property(lambda self: self.weights[0])
    reference = property(lambda self: self.weights[1])
    feedback = property(lambda self: self.weights[-2])
    windup = property(lambda self: self.weights[-1])


@dataclass(frozen=True)
class Implementation:
    """One channel with its rounded coefficients; for a single loop, the whole controller."""

    scaling: Scaling
    stages: tuple[Stage, ...]  # 0 … n; stage 0 forms the output and has no state
    accumulating: int
    accumulator_bits: int = 0  # 32 or 64; 0 for floats
    feedback_bits: int = 0  # bits of w below the point
    carry: bool = False  # floats: the last stage carries its rounding remainder
    others: tuple[Operand, ...] = ()  # the drives besides the errors and setpoints
    version: int = FORMAT_VERSION  # the format in which the C is written
    index: int = 0  # of the actuator that it drives

    @classmethod
    def blank(cls, scaling: Scaling, index: int, stages: int, accumulating: int) -> Implementation:
        """The channel of one actuator, with no weights yet."""
        others = tuple(Operand("input", j) for j in range(len(scaling.inputs)) if j != index)
        others += tuple(Operand("further", j) for j in range(len(scaling.further)))
        return cls(scaling, (Stage(()),) * stages, accumulating, others=others, index=index)

    @classmethod
    def unrounded(
        cls, controller: Law, windup: Poly, scaling: Scaling, accumulating: int, index: int = 0
    ) -> Implementation:
        """The channel of actuator `index` with exact weights, and `windup` as its W."""
        law = MatrixController.of(controller)
        blank = cls.blank(scaling, index, max(law.order, 1) + 1, accumulating)
        polynomials = {FEEDBACK: law.R[index, index], WINDUP: windup}
        matrices = {"error": law.T, "reference": law.gap, "input": -law.R}
        if scaling.further:
            matrices["further"] = -law.T.part(columns=slice(1, None))
        if scaling.outputs[0].phase:
            if law.gap[0, 0](1):
                cause = "needs a controller with S(1) = T(1), or u would jump at each turn"
                raise InputError(f"{cause}; give it an integrator", "signals.y_wrap")
            matrices["reference"] = law.gap.map(lambda p: p // DIFFERENCE)
        for drive in blank.drives:
            polynomials[drive] = matrices[drive.kind][index, drive.signal] * blank.ratio(drive)
        weights = {operand: expand(p, blank.basis) for operand, p in polynomials.items()}
        return blank.with_coefficients(lambda stage, operand: weights[operand][stage])

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """Kept, since hashing a rational is slow and the prover's caches do it often."""
        return hash(self.stages)

    @property
    def program(self) -> Program:
        """The controller that consists of this one channel."""
        return Program((self,))

    @property
    def controller(self) -> Controller:
        """What the C of a single loop computes, in physical units."""
        law = self.program.law
        return Controller(law.R[0, 0], law.T[0, 0], law.S[0, 0], law.T.rows[0][1:])

    @property
    def format(self) -> Format:
        return self.scaling.format

    @property
    def actuator(self) -> InputScale:
        return self.scaling.inputs[self.index]

    def ratio(self, drive: Operand) -> fmpq:
        """A drive's unit over the actuator's, which turns a physical gain into a weight."""
        scales: Sequence[Scale] = {
            "input": self.scaling.inputs,
            "further": self.scaling.further,
        }.get(drive.kind, self.scaling.outputs)
        return scales[drive.signal].unit / self.actuator.lsb

    @property
    def order(self) -> int:
        return len(self.stages) - 1

    @cached_property
    def drives(self) -> tuple[Operand, ...]:
        """The operands that come from outside the channel."""
        outputs = range(len(self.scaling.outputs))
        return *(Operand(kind, j) for kind in ("error", "reference") for j in outputs), *self.others

    @cached_property
    def terms(self) -> tuple[Operand, ...]:
        """Every operand."""
        return *self.drives, FEEDBACK, WINDUP

    @cached_property
    def basis(self) -> list[Poly]:
        return delta_basis(self.order, self.accumulating)

    def accumulates(self, stage: int) -> bool:
        return stage > self.order - self.accumulating

    def shift(self, stage: int) -> int:
        """Bits dropped from x_(stage + 1) on its way into the stage."""
        if not 0 < stage < self.order:
            return 0
        return self.stages[stage + 1].fraction - self.stages[stage].fraction

    def fraction(self, stage: int, term: Term) -> int:
        """Bits below the point in an integer weight."""
        return self.stages[stage].fraction - self.feedback_bits * (Operand.of(term) == FEEDBACK)

    def weight(self, stage: int, term: Term) -> fmpq:
        return self.stages[stage].weights[self.terms.index(Operand.of(term))]

    def stored(self, stage: int, term: Term) -> fmpq:
        """A weight as the C holds it."""
        return self.weight(stage, term) * two_to(self.fraction(stage, term))

    def column(self, term: Term) -> list[fmpq]:
        """An operand's weight in each stage."""
        return [self.weight(i, term) for i in range(len(self.stages))]

    def polynomial(self, term: Term) -> Poly:
        return self._polynomials[Operand.of(term)]

    @cached_property
    def _polynomials(self) -> dict[Operand, Poly]:
        return {term: combine(self.column(term), self.basis) for term in self.terms}

    def with_coefficients(self, value: Callable[[int, Operand], fmpq]) -> Implementation:
        """A channel of this structure with `value(stage, operand)` as its weights."""
        stages = (
            Stage(tuple(value(i, operand) for operand in self.terms), stage.fraction)
            for i, stage in enumerate(self.stages)
        )
        return replace(self, stages=tuple(stages))

    @cached_property
    def observer(self) -> Poly:
        """A = R + W: the channel's own poles while its output is clamped."""
        return self.polynomial(FEEDBACK) + self.polynomial(WINDUP)

    @property
    def form(self) -> str:
        if self.accumulating == 0:
            return "transposed direct form"
        if self.accumulating == 1:
            return "transposed form with a separate accumulator"
        if self.accumulating == self.order:
            return "delta form"
        return f"delta form in the last {self.accumulating} stages"

    def defect(self) -> str:
        """Why the C could not compute exactly what these fields say; empty if it can."""
        kind, order = self.format, self.order
        if order < 1 or not 0 <= self.accumulating <= order:
            return "the number of stages is wrong"
        if any(len(stage.weights) != len(self.terms) for stage in self.stages):
            return "the number of coefficients is wrong"
        late = [WINDUP, *(each for each in self.others if each.kind == "input")]
        if self.weight(0, FEEDBACK) != 1 or any(self.weight(0, each) for each in late):
            return "stage 0 must have no feedback"
        fractions = [stage.fraction for stage in self.stages]
        if kind.is_float:
            if any(fractions) or self.accumulator_bits or self.feedback_bits:
                return "a float has no binary point"
            top = two_to(kind.max_exponent - 1)
        else:
            bits = self.accumulator_bits
            if bits not in (32, 64) or not 0 <= self.feedback_bits < fractions[0] < bits - 1:
                return "the accumulator does not hold its binary point"
            shifts = (self.shift(i) for i in range(order))
            if fractions[0] != fractions[1] or not all(0 <= shift < bits - 1 for shift in shifts):
                return "a shift between stages is out of range"
            top = two_to(bits - 1)
        if self.carry and not (kind.is_float and self.accumulating):
            return "only an accumulating float stage carries a remainder"
        stored = (self.stored(i, each) for i in range(order + 1) for each in self.terms)
        if not all(abs(value) < top and kind.nearest(value) == value for value in stored):
            return f"a coefficient is not a value of {kind.name} arithmetic"
        return ""


@dataclass(frozen=True)
class Program:
    """A whole controller: a channel for each actuator, all of one order, format and width."""

    channels: tuple[Implementation, ...]

    @property
    def program(self) -> Program:
        """Itself, so that a function can take an `Implementation` or a `Program` alike."""
        return self

    @property
    def code(self) -> Code:
        """What users are given: itself, or for a single loop its one channel."""
        return self if self.scaling.arrays else self.channels[0]

    @property
    def controller(self) -> Law:
        """`law` as users see it: a `Controller` for a single loop."""
        return self.law if self.scaling.arrays else self.channels[0].controller

    @property
    def scaling(self) -> Scaling:
        return self.channels[0].scaling

    @property
    def format(self) -> Format:
        return self.scaling.format

    @property
    def order(self) -> int:
        return self.channels[0].order

    @property
    def release(self) -> Release:
        return RELEASES[self.channels[0].version]

    @property
    def has_start(self) -> bool:
        return self.release.has_start

    @cached_property
    def law(self) -> MatrixController:
        """What the C computes, in physical units."""

        def matrix(kind: str, scales: Sized) -> PolyMatrix:
            return PolyMatrix(
                [
                    -channel.polynomial(FEEDBACK)
                    if (kind, j) == ("input", channel.index)
                    else channel.polynomial(Operand(kind, j)) / channel.ratio(Operand(kind, j))
                    for j in range(len(scales))
                ]
                for channel in self.channels
            )

        T, gap = (matrix(kind, self.scaling.outputs) for kind in ("error", "reference"))
        S = T + (gap * DIFFERENCE if self.scaling.outputs[0].phase else gap)
        if self.scaling.further:
            T = T.beside(-matrix("further", self.scaling.further))
        return MatrixController(-matrix("input", self.scaling.inputs), T, S)

    def defect(self) -> str:
        """Why the C could not compute exactly what the channels say; empty if it can."""
        if [channel.index for channel in self.channels] != list(range(len(self.scaling.inputs))):
            return "there must be one channel for each input"
        shapes = {
            (c.scaling, c.order, c.accumulating, c.accumulator_bits, c.carry, c.version)
            for c in self.channels
        }
        if len(shapes) > 1:
            return "the channels differ in their structure"
        return next(filter(None, (channel.defect() for channel in self.channels)), "")


Code = Implementation | Program
