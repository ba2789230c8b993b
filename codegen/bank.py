"""A matrix controller as one channel per input u_i, each with the scalar structure.

Channel i holds R_ii as its own feedback. It reads every e_j and r_j, and every other clamped u_j,
as further bounded operands, so its overflow proof and anti-windup are those of a scalar controller.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from flint import fmpq

from ..designer.models.controller import Controller, MatrixController
from ..designer.models.loop_model import MatrixProblem
from ..designer.polynomials.delta_basis import delta_basis, expand
from ..designer.polynomials.matrix import PolyMatrix
from ..designer.polynomials.poly import ZERO, Poly
from .quantisation.anti_windup import windup_polynomial
from .quantisation.comparison import Widths, rounded_floats, rounded_integers
from .structure.formats import Format, Scaling, scale
from .structure.implementation import Implementation


@dataclass(frozen=True)
class Scalings:
    """Only the y fields of `outputs`, and the u fields of `inputs`, mean anything."""

    outputs: tuple[Scaling, ...]
    inputs: tuple[Scaling, ...]

    @classmethod
    def of(cls, problem: MatrixProblem, format_name: str) -> Scalings:
        h, y, u = problem.plant.sample_time, problem.outputs, problem.inputs
        return cls(
            tuple(scale(problem.signals(each, u[0]), h, format_name) for each in y),
            tuple(scale(problem.signals(y[0], each), h, format_name) for each in u),
        )

    def operands(self, channel: int) -> tuple[tuple[str, fmpq], ...]:
        """What a channel reads, with the largest size of each in counts."""
        limits = [y.input_limit for y in self.outputs]
        return (
            *((f"e{j}", 2 * limit) for j, limit in enumerate(limits)),
            *((f"ref{j}", limit) for j, limit in enumerate(limits)),
            *((f"u{j}", u.u_size) for j, u in enumerate(self.inputs) if j != channel),
        )


@dataclass(frozen=True)
class Bank:
    scalings: Scalings
    channels: tuple[Implementation, ...]

    @property
    def format(self) -> Format:
        return self.channels[0].format

    @property
    def order(self) -> int:
        return self.channels[0].order

    def defect(self) -> str:
        if len(self.channels) != len(self.scalings.inputs):
            return "there must be one channel for each input"
        for i, channel in enumerate(self.channels):
            if any(len(stage.others) != len(channel.others) for stage in channel.stages):
                return f"channel {i} has the wrong number of coefficients"
            unused = any(channel.column("error") + channel.column("reference"))
            early = any(channel.column(name)[0] for name, _ in channel.others if name[0] == "u")
            plain = not (channel.feedback_bits or channel.carry) and channel.accumulator_bits != 32
            if unused or early or not plain or channel.order != self.order:
                return f"channel {i} does not have the structure of a matrix controller"
        return next(filter(None, (channel.defect() for channel in self.channels)), "")

    @cached_property
    def controller(self) -> MatrixController:
        """What the C computes, in physical units."""
        outputs, inputs = self.scalings.outputs, self.scalings.inputs

        def matrix(prefix: str) -> PolyMatrix:
            return PolyMatrix(
                [c.polynomial(f"{prefix}{j}") * (u.u_lsb / y.y_lsb) for j, y in enumerate(outputs)]
                for c, u in zip(self.channels, inputs, strict=True)
            )

        R = PolyMatrix(
            [
                c.polynomial("feedback")
                if i == j
                else c.polynomial(f"u{j}") * (-inputs[i].u_lsb / u.u_lsb)
                for j, u in enumerate(inputs)
            ]
            for i, c in enumerate(self.channels)
        )
        return MatrixController(R, matrix("e"), matrix("e") + matrix("ref"))


def _unrounded(
    law: MatrixController, scalings: Scalings, i: int, accumulating: int
) -> Implementation:
    basis, own = delta_basis(max(law.order, 1), accumulating), scalings.inputs[i]
    ratios = [y.y_lsb / own.u_lsb for y in scalings.outputs]
    T, gap = (
        [p * x for p, x in zip(M.rows[i], ratios, strict=True)] for M in (law.T, law.S - law.T)
    )
    crossed = [
        law.R[i, j] * (-u.u_lsb / own.u_lsb) for j, u in enumerate(scalings.inputs) if j != i
    ]
    # The entry with the most integral action sets how fast a clamped excess is bled off.
    strongest = max(range(len(T)), key=lambda j: abs(T[j](1)))
    windup = windup_polynomial(
        Controller(law.R[i, i], law.T[i, strongest], law.S[i, strongest]), basis
    )
    columns: list[Poly] = [ZERO, ZERO, law.R[i, i], windup, *T, *gap, *crossed]
    blank = Implementation.unrounded(Controller(basis[-1] + 1, ZERO), ZERO, own, accumulating)
    blank = replace(blank, others=scalings.operands(i))
    weights = dict(zip(blank.terms, (expand(p, basis) for p in columns), strict=True))
    return blank.with_coefficients(lambda stage, term: weights[term][stage])


def candidates(law: MatrixController, scalings: Scalings) -> Iterator[Bank]:
    """From the cheapest to the most exact. Integer sums always have 64 bits."""
    for accumulating in sorted({law.integrators, max(min(law.order, 12), law.integrators)}):
        exact = [_unrounded(law, scalings, i, accumulating) for i in range(len(scalings.inputs))]
        if exact[0].format.is_float:
            yield Bank(scalings, tuple(rounded_floats(c, carry=False) for c in exact))
            continue
        for bits, graded in ((32, False), (64, True)):
            found = [rounded_integers(c, Widths(64, bits, False), graded, spare=1) for c in exact]
            if all(found):
                yield Bank(scalings, tuple(filter(None, found)))
