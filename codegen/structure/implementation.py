"""The one structure that every generated controller has.

With e = r − y, all in counts, and the stages i = 1 … n:

    w    = x_1 + error_0·e + reference_0·r                     rounded to `feedback_bits`
    v    = w rounded to a count;  u = v clamped;  cut = u − v
    x_i ← [x_i] + x_(i+1) + error_i·e + reference_i·r − feedback_i·w + windup_i·cut

Only the last `accumulating` stages keep their own x_i. With B_i from `delta_basis`:

    T = Σ error_i B_i     S − T = Σ reference_i B_i     R = Σ feedback_i B_i   (feedback_0 = 1)

and R w = S r − T y + W cut, with W = Σ windup_i B_i. No accumulating stage gives the transposed
direct form, one a separate integrator, all the delta form. If the last stage accumulates, its
coefficients are T(1), S(1) − T(1) and R(1), so rounding cannot disturb a zero there. Rounding w
enters through B_0, which has the factor 1 − q: it cannot drift or stall the integrator.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from flint import fmpq

from ...designer.models.controller import Controller
from ...designer.polynomials.delta_basis import combine, delta_basis, expand
from ...designer.polynomials.poly import Poly
from ...designer.polynomials.rationals import two_to
from .formats import Format, Scaling

FORMAT_VERSION = 2  # of the C and its manifest; format 1 has no `_start`
TERMS = ("error", "reference", "feedback", "windup")


@dataclass(frozen=True)
class Stage:
    """Exact coefficients, in counts. An integer x_i has `fraction` bits below the point."""

    error: fmpq
    reference: fmpq
    feedback: fmpq
    windup: fmpq
    fraction: int = 0
    others: tuple[fmpq, ...] = ()  # for the operands in `Implementation.others`


@dataclass(frozen=True)
class Implementation:
    scaling: Scaling
    stages: tuple[Stage, ...]  # 0 … n; stage 0 forms the output and has no state
    accumulating: int
    accumulator_bits: int = 0  # 32 or 64; 0 for floats
    feedback_bits: int = 0  # bits of w below the point
    carry: bool = False  # floats: the last stage carries its rounding remainder
    # Further operands with their largest sizes: what one channel of a matrix controller reads.
    others: tuple[tuple[str, fmpq], ...] = ()
    version: int = FORMAT_VERSION  # the format in which the C is written

    @classmethod
    def unrounded(
        cls, controller: Controller, windup: Poly, scaling: Scaling, accumulating: int
    ) -> Implementation:
        basis = delta_basis(max(controller.order, 1), accumulating)
        ratio = scaling.y_lsb / scaling.u_lsb
        polynomials = (controller.T * ratio, (controller.S - controller.T) * ratio, controller.R)
        columns = [expand(p, basis) for p in (*polynomials, windup)]
        return cls(scaling, tuple(Stage(*row) for row in zip(*columns, strict=True)), accumulating)

    def defect(self) -> str:
        """Why the C could not compute exactly what these fields say; empty if it can."""
        kind, order = self.format, self.order
        if order < 1 or not 0 <= self.accumulating <= order:
            return "the number of stages is wrong"
        if self.stages[0].feedback != 1 or self.stages[0].windup:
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
        stored = (self.stored(i, term) for i in range(order + 1) for term in self.terms)
        if not all(abs(value) < top and kind.nearest(value) == value for value in stored):
            return f"a coefficient is not a value of {kind.name} arithmetic"
        return ""

    @property
    def format(self) -> Format:
        return self.scaling.format

    @property
    def order(self) -> int:
        return len(self.stages) - 1

    @property
    def has_start(self) -> bool:
        return self.version >= 2

    def accumulates(self, stage: int) -> bool:
        return stage > self.order - self.accumulating

    def shift(self, stage: int) -> int:
        """Bits dropped from x_(stage + 1) on its way into the stage."""
        if not 0 < stage < self.order:
            return 0
        return self.stages[stage + 1].fraction - self.stages[stage].fraction

    def fraction(self, stage: int, term: str) -> int:
        """Bits below the point in an integer coefficient."""
        return self.stages[stage].fraction - (self.feedback_bits if term == "feedback" else 0)

    def stored(self, stage: int, term: str) -> fmpq:
        """A coefficient as the C holds it."""
        return self.column(term)[stage] * two_to(self.fraction(stage, term))

    @cached_property
    def terms(self) -> tuple[str, ...]:
        return (*TERMS, *(name for name, _ in self.others))

    def with_coefficients(self, value: Callable[[int, str], fmpq]) -> Implementation:
        """The same structure with `value(stage, term)` as its coefficients."""
        stages = []
        for i, stage in enumerate(self.stages):
            e, r, f, w, *others = (value(i, term) for term in self.terms)
            stages.append(Stage(e, r, f, w, stage.fraction, tuple(others)))
        return replace(self, stages=tuple(stages))

    @cached_property
    def basis(self) -> list[Poly]:
        return delta_basis(self.order, self.accumulating)

    def column(self, term: str) -> list[fmpq]:
        if term in TERMS:
            return [getattr(stage, term) for stage in self.stages]
        return [stage.others[self.terms.index(term) - len(TERMS)] for stage in self.stages]

    def polynomial(self, term: str) -> Poly:
        return combine(self.column(term), self.basis)

    @cached_property
    def controller(self) -> Controller:
        """What the C computes, in physical units."""
        ratio = self.scaling.u_lsb / self.scaling.y_lsb
        T = self.polynomial("error") * ratio
        return Controller(self.polynomial("feedback"), T, T + self.polynomial("reference") * ratio)

    @cached_property
    def observer(self) -> Poly:
        """A = R + W: the controller's own poles while its output is clamped."""
        return self.polynomial("feedback") + self.polynomial("windup")

    @property
    def form(self) -> str:
        if self.accumulating == 0:
            return "transposed direct form"
        if self.accumulating == 1:
            return "transposed form with a separate accumulator"
        if self.accumulating == self.order:
            return "delta form"
        return f"delta form in the last {self.accumulating} stages"
