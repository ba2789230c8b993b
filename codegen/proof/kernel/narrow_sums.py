"""Write a stage's 64-bit sum of products as a few 32-bit sums, none of which can overflow.

A small core multiplies 32 bits by 32 in one instruction, but needs dozens for a 64-bit product.
Each 32-bit sum takes the leading bits of every weight that the operands' ranges leave room for,
and the next takes what is left. Shifted and added, they are exactly the 64-bit sum. An operand
that leaves room for few bits may be split in two instead.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ....designer.polynomials.rationals import magnitude, nearest, two_to
from ...structure.implementation import FEEDBACK, WINDUP, Implementation, Operand, Sizes
from .overflow import Ranges

LARGEST_OPERAND = 2**30  # Beyond it, a sum might have no room for even one bit of each weight.
LOW_BITS = 14  # of an operand that is split


class Factor(NamedTuple):
    """An operand x, or with x = high·2^`LOW_BITS` + low, one of those two parts."""

    operand: Operand
    part: str = ""


class NarrowSum(NamedTuple):
    """2^`shift` × Σ weight × factor. No weight is zero."""

    shift: int
    weights: dict[Factor, int]


def operand_sizes(channel: Implementation, found: Ranges) -> dict[Operand, int]:
    """Bounds on the integers that the weights multiply, in the step and in a preset."""
    given = Sizes.any_input(channel.scaling)
    fed_back = (max(found.states[0], given.input[channel.index]) + 1) * 2**channel.feedback_bits
    sizes = {drive: given[drive] for drive in channel.drives}
    # Rounded up to three bits, so that the last digits of a proof do not change the C.
    for operand, size in ((FEEDBACK, fed_back), (WINDUP, found.cut)):
        unit = two_to(magnitude(size) - 3)
        sizes[operand] = (size / unit).ceil() * unit
    return {operand: int(size.ceil()) for operand, size in sizes.items()}


def narrow_sums(channel: Implementation, stage: int, sizes: dict[Operand, int]) -> list[NarrowSum]:
    """The cheapest that are found. The `sizes` must add up to less than `LARGEST_OPERAND`."""
    choices = (), (FEEDBACK,), (WINDUP,), (FEEDBACK, WINDUP)
    return min((list(leading_bits(channel, stage, sizes, x)) for x in choices), key=instructions)


def of_channel(channel: Implementation, found: Ranges) -> list[list[NarrowSum]] | None:
    """The 32-bit sums of each stage; None unless every partial total is sure to fit in 64 bits."""
    sizes = operand_sizes(channel, found)
    if channel.accumulator_bits != 64 or sum(sizes.values()) >= LARGEST_OPERAND:
        return None
    stages = [narrow_sums(channel, i, sizes) for i in range(channel.order + 1)]
    for stage, total, sums in zip(channel.stages, found.sums, stages, strict=True):
        if total * two_to(stage.fraction) + sum(2 ** (31 + x.shift) for x in sums) >= 2**63:
            return None
    return stages


def instructions(sums: Sequence[NarrowSum]) -> int:
    """About what they take on a Cortex-M0+."""
    return sum(4 + sum(3 + bool(x.part) for x in each.weights) for each in sums)


def leading_bits(
    channel: Implementation, stage: int, sizes: dict[Operand, int], split: Sequence[Operand] = ()
) -> Iterator[NarrowSum]:
    """The largest first, with these operands split."""
    left, waiting, size = dict[Factor, int](), dict[Factor, int](), dict[Factor, int]()
    for x in channel.terms:
        weight = nearest(channel.stored(stage, x)) * bool(stage or x != FEEDBACK)
        if x in split:
            high, low = Factor(x, "high"), Factor(x, "low")
            left[high], size[high] = weight << LOW_BITS, (sizes[x] >> LOW_BITS) + 1
            waiting[low], size[low] = weight, 1 << LOW_BITS
        else:
            left[Factor(x)], size[Factor(x)] = weight, sizes[x]
    while left := {x: weight for x, weight in left.items() if weight}:
        shift = min((weight & -weight).bit_length() for weight in left.values()) - 1
        while True:
            leading = {x: (2 * weight + (1 << shift)) >> (shift + 1) for x, weight in left.items()}
            if sum(abs(weight) * size[x] for x, weight in leading.items()) < 2**31:
                break
            shift += 1
        yield NarrowSum(shift, {x: weight for x, weight in leading.items() if weight})
        left = {x: weight - (leading[x] << shift) for x, weight in left.items()} | waiting
        waiting = {}
