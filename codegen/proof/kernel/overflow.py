"""Bounds on every value inside a channel, whatever the plant does.

u is bounded by its clamp, so the channel is the stable filter A w = S r − T y + W u driven by
bounded signals, and ℓ1 norms bound its states. `_preset` sets the state that a constant past would
have left, had a constant input to the last stage held u still; that is one more bounded signal.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from operator import ge

from flint import fmpq

from ....designer.errors import UnstableError
from ....designer.polynomials.delta_basis import combine
from ....designer.polynomials.poly import DIFFERENCE
from ....designer.polynomials.rationals import two_to, upward
from ....designer.polynomials.response_bounds import invert
from ...structure.implementation import FEEDBACK, WINDUP, Implementation, Operand, Sizes
from .induction import confirm

Errors = tuple[fmpq, ...]  # the rounding error that each stage adds in one step, in counts


@dataclass(frozen=True)
class Ranges:
    """Bounds in counts, by stage. Entry 0 of `states` is w."""

    states: tuple[fmpq, ...]
    sums: tuple[fmpq, ...]  # every product and partial sum of the stage, `_preset` included
    errors: Errors
    cut: fmpq


@lru_cache(maxsize=2048)
def _gains(channel: Implementation, source: Operand | int) -> tuple[fmpq, ...]:
    """ℓ1 gains to w, x_1 … x_n from an operand, or from an input to one stage."""
    A = channel.observer
    if isinstance(source, Operand):
        weights = channel.column(source)
    else:
        weights = [fmpq(i == source) for i in range(channel.order + 1)]
    w = combine(weights, channel.basis)
    numerators = [w, w - A * weights[0]]
    for i in range(1, channel.order):
        ahead = numerators[-1] * DIFFERENCE if channel.accumulates(i) else numerators[-1]
        fed_back = channel.weight(i, FEEDBACK) + channel.weight(i, WINDUP)
        numerators.append(ahead.shifted(-1) - A * weights[i] + w * fed_back)
    inverse = invert(A)
    return tuple(inverse.impulse(n).l1 for n in numerators)


def _respond(channel: Implementation, inputs: list[tuple[Operand | int, fmpq]]) -> list[fmpq]:
    totals = [fmpq()] * len(channel.stages)
    for source, size in inputs:
        if size:
            gains = _gains(channel, source)
            totals = [total + gain * size for total, gain in zip(totals, gains, strict=True)]
    return totals


def _static_error(channel: Implementation, errors: Errors) -> fmpq:
    """What the rounding in a float `_preset` adds to the input of the last stage."""
    pairs = zip(channel.basis, errors, strict=True)
    return sum((b(1) * x for b, x in pairs if channel.format.is_float), fmpq())


def preset_input(channel: Implementation, sizes: Sizes, errors: Errors) -> fmpq:
    """The size of the input to the last stage that makes a preset state stationary."""
    terms = [*((x, sizes[x]) for x in channel.drives), (FEEDBACK, sizes.input[channel.index])]
    static = (abs(channel.polynomial(operand)(1)) * size for operand, size in terms)
    return sum(static, _static_error(channel, errors))


def ranges(channel: Implementation, sizes: Sizes | None = None) -> Ranges:
    """The bounds for operands of these sizes, by default for any input.

    Raises `UnstableError` if A is not stable, or if rounding errors could feed on themselves.
    """
    kind, order, given = channel.format, channel.order, sizes or Sizes.any_input(channel.scaling)

    def states(errors: Errors) -> list[fmpq]:
        inputs: list[tuple[Operand | int, fmpq]] = [
            *((drive, given[drive]) for drive in channel.drives),
            (WINDUP, given.input[channel.index] + (fmpq(1, 2) if channel.feedback_bits else 0)),
            (order, preset_input(channel, given, errors)),
            *enumerate(errors),
        ]
        return [upward(total) for total in _respond(channel, inputs)]

    if not kind.is_float:
        dropped = [two_to(-channel.feedback_bits - 1)]
        for i, stage in enumerate(channel.stages[1:], start=1):
            dropped.append(two_to(-stage.fraction) if channel.shift(i) else fmpq())
        return _bounded(channel, given, states(tuple(dropped)), tuple(dropped))
    found = confirm(  # A float's errors grow with the states.
        states((fmpq(),) * (order + 1)),
        lambda sizes, _: [x * fmpq(5, 4) + max(sizes) * kind.roundoff**2 for x in sizes],
        lambda guess: states(_float_errors(channel, given, guess)),
        lambda guess, sizes: all(map(ge, guess, sizes)),
        tries=6,
    )
    if not found:
        raise UnstableError(f"rounding errors in {kind.name} could grow without bound")
    return _bounded(channel, given, found[0], _float_errors(channel, given, found[0]))


def output_error(channel: Implementation, sizes: Sizes) -> fmpq:
    """How far v can be from that of exact arithmetic fed the same r, y and u."""
    errors = ranges(channel, sizes).errors
    start = _static_error(channel, errors)
    return _respond(channel, [(channel.order, start), *enumerate(errors)])[0]


def _cut(channel: Implementation, sizes: Sizes, states: list[fmpq]) -> fmpq:
    return sizes.input[channel.index] + states[0] + (0 if channel.format.is_float else 1)


def _addends(channel: Implementation, sizes: Sizes, states: list[fmpq], i: int) -> list[fmpq]:
    """Bounds on what stage i adds up, apart from its own state."""
    addends = [abs(channel.weight(i, drive)) * sizes[drive] for drive in channel.drives]
    if i < channel.order:
        addends.append(states[i + 1])
    if i > 0:
        fed_back = max(states[0], sizes.input[channel.index])
        addends.append(abs(channel.weight(i, FEEDBACK)) * fed_back)
        addends.append(abs(channel.weight(i, WINDUP)) * _cut(channel, sizes, states))
    return [addend for addend in addends if addend]


def _bounded(channel: Implementation, sizes: Sizes, states: list[fmpq], errors: Errors) -> Ranges:
    sums = []
    for i, stage in enumerate(channel.stages):
        total = sum(_addends(channel, sizes, states, i), errors[i])
        own = states[i] if i else sizes.input[channel.index]
        ahead = states[i + 1] if i < channel.order else fmpq()
        # Where the step adds x_(i+1) and not x_i, `_preset` starts from x_i (or u) instead.
        total += own if i and channel.accumulates(i) else max(own - ahead, fmpq())
        sums.append(upward(total + (0 if channel.format.is_float else two_to(-stage.fraction))))
    return Ranges(tuple(states), tuple(sums), errors, _cut(channel, sizes, states))


def _float_errors(channel: Implementation, sizes: Sizes, states: list[fmpq]) -> Errors:
    """One round-off per operation on each addend, in any order, fused or not."""
    kind, errors = channel.format, list[fmpq]()
    for i, stage in enumerate(channel.stages):
        addends = _addends(channel, sizes, states, i)
        total = sum(addends, fmpq())
        own = states[i] if i else sizes.input[channel.index]
        operations = len(addends) + 3
        if i == channel.order and channel.carry:
            remainder = 4 * kind.roundoff * (own + total)
            errors[-1] += remainder  # The stage before sees x_n without it.
            error = (operations + 2) * (total + remainder)
        elif i and channel.accumulates(i):
            error = operations * total + own
        else:
            error = operations * (total + own)
        # An operand or a result that is flushed to zero loses at most the least normal number.
        weights = sum(map(abs, stage.weights), fmpq())
        errors.append(error * kind.roundoff + (max(16, 2 * operations) + 4 * weights) * kind.tiny)
    return tuple(map(upward, errors))


def overflows(channel: Implementation, found: Ranges) -> list[int]:
    """The stages in which some value may not fit its type."""
    kind, sizes, u = channel.format, Sizes.any_input(channel.scaling), channel.actuator
    top = two_to(kind.max_exponent - 1 if kind.is_float else channel.accumulator_bits - 1)
    feedback = found.cut * two_to(channel.feedback_bits)
    operands = max(feedback, u.size + (u.rate or 0), *(sizes[x] for x in channel.drives))
    return [
        i
        for i, stage in enumerate(channel.stages)
        if max(found.sums[i], found.states[i] if i else 0) * two_to(stage.fraction) >= top
        or (i == 0 and operands >= top)
    ]
