"""The ways to round a designed controller for one format, the cheapest to run first."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

from flint import fmpq

from ...designer.errors import UnstableError
from ...designer.models.controller import Controller, MatrixController
from ...designer.models.loop_model import LoopModel
from ...designer.models.structure import Design
from ...designer.multivariable.design import MatrixDesign
from ...designer.polynomials.delta_basis import delta_basis
from ...designer.polynomials.poly import Poly
from ...designer.polynomials.rationals import magnitude, nearest, two_to
from ...designer.polynomials.response_bounds import invert
from ...designer.saturation.anti_windup import windups
from ...designer.saturation.back_calculation import back_calculation
from ..proof.kernel.narrow_sums import (
    LARGEST_OPERAND,
    Factor,
    instructions,
    leading_bits,
    of_channel,
    operand_sizes,
)
from ..proof.kernel.overflow import overflows, ranges
from ..structure.formats import Scaling
from ..structure.implementation import FEEDBACK, WINDUP, Implementation, Operand, Program

_FEEDBACK_BITS = 8
_OBSERVER_TOLERANCE = 0.03  # where the anti-windup was tuned to a scenario's requirements


class Widths(NamedTuple):
    accumulator: int
    coefficient: int
    fine_feedback: bool  # feed back fractions of a count, where whole counts would stir up noise
    precision: int = 0  # if not 0, weights keep only so many bits, or what one 32-bit sum holds


_WIDTHS = (Widths(32, 32, False), Widths(64, 32, False), Widths(64, 32, True), Widths(64, 64, True))
_NARROW = tuple(Widths(64, 32, False, bits) for bits in (3, 6, 8, 10, 12, 14))


def candidates(
    model: LoopModel,
    design: Design | MatrixDesign,
    scaling: Scaling,
    widest: int,
    narrow: bool = False,
) -> Iterator[Program]:
    """Each structure and word width with sums of at most `widest` bits, with rounded weights.

    `narrow` is for a core that has no 64-bit product, and adds weights that need none.
    """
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
    for size in (_WIDTHS[:1], _NARROW * narrow, _WIDTHS[1:]):
        found = _integers([x for x in size if x.accumulator <= widest], forms)
        for form, program in sorted(found, key=_narrow_cost) if size == _NARROW else found:
            if asked and _observer_change(form[0], program.channels[0]) > _OBSERVER_TOLERANCE:
                coarse.append(program)
            else:
                yield program
    yield from coarse


def _integers(
    choices: list[Widths], forms: list[list[Implementation]]
) -> Iterator[tuple[list[Implementation], Program]]:
    """Each form with its rounding to each of the widths, where that fits."""
    for widths, form, graded in product(choices, forms, (False, True)):
        if not graded or (form[0].accumulating and form[0].order > 1 and not widths.precision):
            channels = [_fitted(channel, widths, graded) for channel in form]
            if all(channels):
                yield form, Program(tuple(filter(None, channels)))


def _narrow_cost(entry: tuple[object, Program]) -> float:
    each = [of_channel(channel, ranges(channel)) for channel in entry[1].channels]
    return sum(sum(map(instructions, stages)) if stages else math.inf for stages in each)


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
    return _shortened(found, widths.precision) if found and widths.precision else found


def _shortened(channel: Implementation, precision: int) -> Implementation | None:
    """With only the leading bits of each weight: as few `narrow_sums` as give the precision."""
    if not fits(channel):
        return None
    # Dropping bits moves the ranges a little.
    sizes = {x: size * 9 // 8 for x, size in operand_sizes(channel, ranges(channel)).items()}
    if sum(sizes.values()) >= LARGEST_OPERAND:
        return None
    kept = [list(leading_bits(channel, i, sizes)) for i in range(channel.order + 1)]

    def weight(i: int, operand: Operand) -> fmpq:
        whole, stored = channel.stored(i, operand), 0
        for each in kept[i]:
            if abs(whole - stored) * 2**precision > abs(whole):
                stored += each.weights.get(Factor(operand), 0) << each.shift
        return (
            stored * two_to(-channel.fraction(i, operand)) if i or operand != FEEDBACK else fmpq(1)
        )

    return short if fits(short := channel.with_coefficients(weight)) else None


def _rounded_integers(
    exact: Implementation, widths: Widths, graded: bool, spare: int
) -> Implementation | None:
    """Use every bit that the proved ranges leave, less `spare`; None if they leave none.

    With `graded` each accumulating stage has its own binary point, at the cost of a shift.
    """
    accumulator, coefficient, fine_feedback, _ = widths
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
