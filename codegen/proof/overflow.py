"""Bounds on every value inside the controller, whatever the plant does.

u is bounded by its clamp, so the controller is the stable filter A w = S r − T y + W u driven by
bounded signals, and ℓ1 norms bound its states. `_preset` sets the state that a constant past would
have left, had a constant input to the last stage held u still; that is one more bounded signal.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

from flint import fmpq

from ...designer.errors import UnstableError
from ...designer.polynomials.delta_basis import combine
from ...designer.polynomials.poly import DIFFERENCE
from ...designer.polynomials.rationals import two_to
from ...designer.polynomials.response_bounds import invert, upward
from ..structure.implementation import Implementation


@dataclass(frozen=True)
class Sizes:
    """Bounds on |e|, |r| and |u| in counts, and on an implementation's other operands by name."""

    e: fmpq
    r: fmpq
    u: fmpq
    others: tuple[tuple[str, fmpq], ...] = ()

    @classmethod
    def any_input(cls, implementation: Implementation) -> Sizes:
        scaling = implementation.scaling
        return cls(
            2 * scaling.input_limit, scaling.input_limit, scaling.u_size, implementation.others
        )


@dataclass(frozen=True)
class Ranges:
    """Bounds in counts, by stage. Entry 0 of `states` is w."""

    states: tuple[fmpq, ...]
    sums: tuple[fmpq, ...]  # every product and partial sum of the stage, `_preset` included
    errors: tuple[fmpq, ...]  # the rounding error that the stage adds in one step
    cut: fmpq


@lru_cache(maxsize=2048)
def _gains(implementation: Implementation, source: str | int) -> tuple[fmpq, ...]:
    """ℓ1 gains to w, x_1 … x_n from a term's operand, or from an input to one stage."""
    stages, A = implementation.stages, implementation.observer
    if isinstance(source, str):
        weights = implementation.column(source)
    else:
        weights = [fmpq(i == source) for i in range(len(stages))]
    w = combine(weights, implementation.basis)
    numerators = [w, w - A * weights[0]]
    for i, stage in enumerate(stages[1:-1], start=1):
        ahead = numerators[-1] * DIFFERENCE if implementation.accumulates(i) else numerators[-1]
        numerators.append(ahead.shifted(-1) - A * weights[i] + w * (stage.feedback + stage.windup))
    inverse = invert(A)
    return tuple(inverse.impulse(n).l1 for n in numerators)


def _respond(implementation: Implementation, inputs: list[tuple[str | int, fmpq]]) -> list[fmpq]:
    totals = [fmpq()] * len(implementation.stages)
    for source, size in inputs:
        if size:
            gains = _gains(implementation, source)
            totals = [total + gain * size for total, gain in zip(totals, gains, strict=True)]
    return totals


def preset_input(implementation: Implementation, sizes: Sizes, errors: tuple[fmpq, ...]) -> fmpq:
    """The size of the input to the last stage that makes a preset state stationary."""
    terms = [("error", sizes.e), ("reference", sizes.r), ("feedback", sizes.u), *sizes.others]
    total = sum((abs(implementation.polynomial(t)(1)) * size for t, size in terms), fmpq())
    if implementation.format.is_float:
        total += sum((b(1) * x for b, x in zip(implementation.basis, errors, strict=True)), fmpq())
    return total


def ranges(implementation: Implementation, sizes: Sizes) -> Ranges:
    """Raises `UnstableError` if A is not stable, or if rounding errors could feed on themselves."""
    kind, order = implementation.format, implementation.order
    no_errors = (fmpq(),) * (order + 1)

    def states(errors: tuple[fmpq, ...]) -> list[fmpq]:
        inputs: list[tuple[str | int, fmpq]] = [
            ("error", sizes.e),
            ("reference", sizes.r),
            *sizes.others,
            ("windup", sizes.u + (fmpq(1, 2) if implementation.feedback_bits else 0)),
            (order, preset_input(implementation, sizes, errors)),
            *enumerate(errors),
        ]
        return [upward(total) for total in _respond(implementation, inputs)]

    if not kind.is_float:
        dropped = [two_to(-implementation.feedback_bits - 1)]
        for i, stage in enumerate(implementation.stages[1:], start=1):
            dropped.append(two_to(-stage.fraction) if implementation.shift(i) else fmpq())
        return _bounded(implementation, sizes, states(tuple(dropped)), tuple(dropped))
    # Float errors grow with the states. If errors sized for a guess keep the states within that
    # guess, it holds at every step, by induction.
    found = states(no_errors)
    for _ in range(6):
        guess = [size * fmpq(5, 4) + max(found) * kind.roundoff**2 for size in found]
        errors = _float_errors(implementation, sizes, guess)
        found = states(errors)
        if all(size <= bound for size, bound in zip(found, guess, strict=True)):
            return _bounded(implementation, sizes, guess, errors)
    raise UnstableError(f"rounding errors in {kind.name} could grow without bound")


def output_error(implementation: Implementation, sizes: Sizes) -> fmpq:
    """How far a float's v can be from that of exact arithmetic fed the same r, y and u."""
    errors = ranges(implementation, sizes).errors
    start = preset_input(implementation, Sizes(fmpq(), fmpq(), fmpq()), errors)
    return _respond(implementation, [(implementation.order, start), *enumerate(errors)])[0]


def _cut(implementation: Implementation, sizes: Sizes, states: list[fmpq]) -> fmpq:
    return sizes.u + states[0] + (0 if implementation.format.is_float else 1)


def _addends(
    implementation: Implementation, sizes: Sizes, states: list[fmpq], i: int
) -> list[fmpq]:
    """Bounds on what stage i adds up, apart from its own state."""
    stage = implementation.stages[i]
    addends = [abs(stage.error) * sizes.e, abs(stage.reference) * sizes.r]
    addends += [abs(x) * size for x, (_, size) in zip(stage.others, sizes.others, strict=True)]
    if i < implementation.order:
        addends.append(states[i + 1])
    if i > 0:
        addends.append(abs(stage.feedback) * max(states[0], sizes.u))
        addends.append(abs(stage.windup) * _cut(implementation, sizes, states))
    return [addend for addend in addends if addend]


def _bounded(
    implementation: Implementation, sizes: Sizes, states: list[fmpq], errors: tuple[fmpq, ...]
) -> Ranges:
    sums = []
    for i, stage in enumerate(implementation.stages):
        total = sum(_addends(implementation, sizes, states, i), errors[i])
        own = states[i] if i else sizes.u
        ahead = states[i + 1] if i < implementation.order else fmpq()
        # Where the step adds x_(i+1) and not x_i, `_preset` starts from x_i (or u) instead.
        total += own if i and implementation.accumulates(i) else max(own - ahead, fmpq())
        sums.append(
            upward(total + (0 if implementation.format.is_float else two_to(-stage.fraction)))
        )
    return Ranges(tuple(states), tuple(sums), errors, _cut(implementation, sizes, states))


def _float_errors(
    implementation: Implementation, sizes: Sizes, states: list[fmpq]
) -> tuple[fmpq, ...]:
    """One round-off per operation on each addend, in any order, fused or not."""
    kind, order = implementation.format, implementation.order
    errors: list[fmpq] = []
    for i in range(order + 1):
        addends = _addends(implementation, sizes, states, i)
        total = sum(addends, fmpq())
        own = states[i] if i else sizes.u
        operations = len(addends) + 3
        if i == order and implementation.carry:
            remainder = 4 * kind.roundoff * (own + total)
            errors[-1] += remainder  # The stage before sees x_n without it.
            error = (operations + 2) * (total + remainder)
        elif i and implementation.accumulates(i):
            error = operations * total + own
        else:
            error = operations * (total + own)
        # An operand or a result that is flushed to zero loses at most the least normal number.
        weights = sum((abs(implementation.column(t)[i]) for t in implementation.terms), fmpq())
        errors.append(error * kind.roundoff + (16 + 4 * weights) * kind.tiny)
    return tuple(map(upward, errors))


def overflows(implementation: Implementation, found: Ranges) -> list[int]:
    """The stages in which some value may not fit its type."""
    kind = implementation.format
    top = two_to(kind.max_exponent - 1 if kind.is_float else implementation.accumulator_bits - 1)
    sizes = Sizes.any_input(implementation)
    feedback = found.cut * two_to(implementation.feedback_bits)
    operands = max(sizes.e, feedback, *(size for _, size in sizes.others))
    rate = implementation.scaling.u_rate or 0
    return [
        i
        for i, stage in enumerate(implementation.stages)
        if max(found.sums[i], found.states[i] if i else 0) * two_to(stage.fraction) >= top
        or (i == 0 and max(operands, sizes.u + rate) >= top)
    ]
