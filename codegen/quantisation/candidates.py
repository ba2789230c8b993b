"""The ways to round a designed controller for one format, the cheapest to run first."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

from flint import fmpq

from ...designer.errors import UnstableError
from ...designer.methods.structure import Design
from ...designer.models.controller import Controller, MatrixController
from ...designer.models.loop_model import LoopModel
from ...designer.multivariable.design import MatrixDesign
from ...designer.polynomials.delta_basis import delta_basis
from ...designer.polynomials.poly import Poly
from ...designer.polynomials.rationals import magnitude, nearest, two_to
from ...designer.polynomials.response_bounds import invert
from ...designer.saturation.anti_windup import windups
from ...designer.saturation.back_calculation import back_calculation
from ..proof.overflow import overflows, ranges
from ..structure.formats import Scaling
from ..structure.implementation import FEEDBACK, WINDUP, Implementation, Program

_FEEDBACK_BITS = 8
_OBSERVER_TOLERANCE = 0.03  # where the anti-windup was tuned to a scenario's requirements


class Widths(NamedTuple):
    accumulator: int
    coefficient: int
    fine_feedback: bool  # feed back fractions of a count, where whole counts would stir up noise


_WIDTHS = (Widths(32, 32, False), Widths(64, 32, False), Widths(64, 32, True), Widths(64, 64, True))


def candidates(
    model: LoopModel, design: Design | MatrixDesign, scaling: Scaling, widest: int
) -> Iterator[Program]:
    """Each structure and word width with sums of at most `widest` bits, with rounded weights."""
    law = MatrixController.of(design.controller)
    order, least = max(law.order, 1), law.integrators
    counts = sorted({least, min(least + 1, order), max(min(order, 12), least)})
    chosen = _windups(model, law, counts, design.observer if isinstance(design, Design) else None)
    forms = [
        [Implementation.unrounded(law, W, scaling, n, i) for i, W in enumerate(each)]
        for n, each in zip(counts, chosen, strict=True)
    ]
    if scaling.format.is_float:
        for carry, form in product((False, True), forms):
            if form[0].accumulating or not carry:
                yield Program(tuple(_rounded_floats(channel, carry) for channel in form))
        return
    asked, coarse = any(scenario.requirements for scenario in model.scenarios), list[Program]()
    for widths, form, graded in product(_WIDTHS, forms, (False, True)):
        if widths.accumulator <= widest and (not graded or (form[0].accumulating and order > 1)):
            channels = [_fitted(channel, widths, graded) for channel in form]
            if not all(channels):
                continue
            program = Program(tuple(filter(None, channels)))
            if asked and _observer_change(form[0], program.channels[0]) > _OBSERVER_TOLERANCE:
                coarse.append(program)
            else:
                yield program
    yield from coarse


def _observer_change(exact: Implementation, rounded: Implementation) -> float:
    """How much rounding changes the response while u is clamped, as a fraction."""
    return float(invert(exact.observer).impulse(rounded.observer - exact.observer).l1)


def fits(channel: Implementation) -> bool:
    """Whether no value in the channel can overflow."""
    try:
        return not overflows(channel, ranges(channel))
    except UnstableError:
        return False


def _windups(
    model: LoopModel, law: MatrixController, counts: list[int], observer: Poly | None
) -> list[list[Poly]]:
    """For each number of accumulating stages, the W of each actuator."""
    bases, loops = [delta_basis(max(law.order, 1), count) for count in counts], []
    for i in range(len(model.inputs)):
        # The entry with the most integral action sets how fast a clamped excess is bled off.
        j = max(range(len(model.outputs)), key=lambda j: abs(law.T[i, j](1)))
        loops.append(
            Controller(
                law.R[i, i], law.T[i, j], law.S[i, j], law.T.rows[i][1:] if model.further else ()
            )
        )
    if not model.arrays and (chosen := windups(model, loops[0], observer, counts)):
        return [[W] for W in chosen]
    return [[back_calculation(loop, basis) for loop in loops] for basis in bases]


def _rounded_floats(exact: Implementation, carry: bool) -> Implementation:
    near = exact.with_coefficients(
        lambda i, operand: exact.format.nearest(exact.weight(i, operand))
    )
    return replace(near, carry=carry)


def _fitted(exact: Implementation, widths: Widths, graded: bool) -> Implementation | None:
    """Rounded to integers, giving up a bit or two where the rounding itself causes overflow."""
    for spare in range(3):
        found = _rounded_integers(exact, widths, graded, spare)
        if found is None or fits(found):
            break
    return found


def _rounded_integers(
    exact: Implementation, widths: Widths, graded: bool, spare: int
) -> Implementation | None:
    """Use every bit that the proved ranges leave, less `spare`; None if they leave none.

    With `graded` each accumulating stage has its own binary point, at the cost of a shift.
    """
    accumulator, coefficient, fine_feedback = widths
    found = ranges(exact)
    growth = fmpq(33, 32) * 2**spare  # Rounding the coefficients moves the ranges a little.
    feedback_bits = 0
    if fine_feedback:  # Where it can, keep w within 32 bits.
        room = 31 - magnitude(found.cut * growth)
        feedback_bits = min(room, _FEEDBACK_BITS) if room > 1 else _FEEDBACK_BITS
    caps = []
    for i in range(exact.order + 1):
        size = max(found.sums[i] - 1, found.states[i], fmpq(1, 2**100)) * growth
        weights = [exact.weight(i, operand) for operand in (*exact.drives, WINDUP)]
        weights.append(exact.weight(i, FEEDBACK) * two_to(-feedback_bits) if i else fmpq())
        limits = (coefficient - 1 - magnitude(x * growth) for x in weights if x)
        caps.append(min([accumulator - 1 - magnitude(size), *limits]))
    fractions = [min(caps[i:]) for i in range(len(caps))]
    for i in range(1, len(caps)):
        own = graded and i > 1 and exact.accumulates(i)
        fractions[i] = min(fractions[i], fractions[i - 1] + (accumulator - 2 if own else 0))
    if fractions[0] < feedback_bits + 1:
        return None
    stages = tuple(replace(s, fraction=f) for s, f in zip(exact.stages, fractions, strict=True))
    scaled = replace(
        exact, stages=stages, accumulator_bits=accumulator, feedback_bits=feedback_bits
    )
    return scaled.with_coefficients(
        lambda i, operand: nearest(scaled.stored(i, operand)) * two_to(-scaled.fraction(i, operand))
    )
