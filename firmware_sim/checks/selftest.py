"""Test vectors that a board can check by itself, and the C that checks them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...codegen.structure.formats import Format
from ...codegen.structure.implementation import WINDUP, Code, Operand, Program
from ...designer.polynomials.poly import Floats
from ...designer.polynomials.response_bounds import invert
from ..calls import RANGE, START, STEP, Calls, Values, arguments, floats, harness
from ..open_loop import open_loop_calls
from ..reference import Reference
from .agreement import tolerances


class _ReferenceCall(NamedTuple):
    """What the reference did in one call. Arrays have an entry for each u."""

    before: Floats
    unclamped: Floats
    output: Floats
    limits: Floats  # the lowest and the highest u, as two rows
    faults: int
    ignored: bool  # the state did not move
    restarted: bool  # the state was set afresh


def selftest_files(name: str, implementation: Code) -> dict[str, str]:
    """The text of NAME_selftest.h and NAME_selftest.c.

    The calls are stretches of `open_loop_calls`, just long enough for the last stage to reach u.
    """
    program, kind = implementation.program, implementation.format
    calls = open_loop_calls(program, length=max(16, program.order + 8))
    trace, (r, y, u) = list(_trace(program, calls)), arguments(calls, program.scaling)
    stepping = calls[:, :1] == STEP
    # A step must give a u between `low` and `high`. A preset has its argument in both.
    low = high = np.where(stepping, [call.output for call in trace], u)
    if kind.is_float:
        widths = _widths(program, calls, trace) * stepping
        ends = np.swapaxes([call.limits for call in trace], 0, 1)
        moved = {x: (low + x * widths).clip(*ends).astype(kind.name) for x in (-1, 1)}
        outward = (np.nextafter(end, x * np.inf) for x, end in moved.items())
        low, high = (np.where(widths > 0, x.clip(*ends), low) for x in outward)
    lines = []
    for t, call in enumerate(trace):
        fields = [_words(kind, x[t]) for x in (r, y, low, high)[: 3 + kind.is_float]]
        fields += [str(int(calls[t, 0])), *([str(call.faults % 256)] if kind.is_float else [])]
        shown = ", ".join(f"{x:.6g}" for x in (*r[t], *y[t], *(low[t] / 2 + high[t] / 2)))
        lines.append("{" + ", ".join(fields) + "}," + f" /* {shown} */" * kind.is_float)
    return {
        f"{name}_selftest.{x}": harness(f"export/selftest.{x}", name, program, rows=lines)
        for x in "hc"
    }


def _trace(program: Program, calls: Calls) -> Iterator[_ReferenceCall]:
    reference = Reference(program)
    for what, *values in calls.tolist():
        before, faults, waiting = np.ravel(reference.output), reference.faults, reference.waiting
        output = np.array(reference.call(what, values))
        ignored = reference.faults > faults or what == RANGE
        limits = np.transpose([channel.limits for channel in reference.channels])
        restarted = what == START or ((what != STEP or waiting) and not ignored)
        v = np.ravel(reference.unclamped)
        yield _ReferenceCall(before, v, output, limits, reference.faults, ignored, restarted)


def _widths(program: Program, calls: Calls, trace: list[_ReferenceCall]) -> Floats:
    """How far each right float u can be from a reference that never sees it.

    Since the last preset, δv = ε + (W/A) δu, and likewise from the other actuators, with |ε| within
    `tolerances`. Where neither side can be clamped δu = δv, and where both must be δu = 0. δu is
    kept as a weighted sum of one unknown in [−1, 1] per sample and actuator: a bound on its size
    alone would grow by ‖W/A‖₁ with every step.
    """
    rate = floats(program.scaling.inputs, "rate")
    errors = tolerances(
        program, calls, np.where(calls[:, :1] == STEP, [x.output for x in trace], 0)
    )
    longest = int(np.diff([*np.flatnonzero([x.restarted for x in trace]), len(trace)]).max())
    m = len(rate)
    paths = (
        (c, WINDUP if j == c.index else Operand("input", j))
        for c in program.channels
        for j in range(m)
    )
    echo = np.reshape(
        [invert(c.observer).impulse(c.polynomial(x)).samples(longest + 1) for c, x in paths],
        (m, m, -1),
    )
    weights = np.zeros((longest, m, longest * m))  # entry t is each δu at step t
    t, width, widths = 0, np.zeros(m), []
    for call, error in zip(trace, errors, strict=True):
        if call.restarted:
            t, width = 0, np.zeros(m)
        elif not call.ignored:
            own = np.eye(m, longest * m, t * m)
            moved = np.einsum("ijt,tjk->ik", echo[..., t:0:-1], weights[:t]) + own * error[:, None]
            (low, high), v, spread = call.limits, call.unclamped, np.abs(moved).sum(axis=1)
            slewed = v.clip(call.before - rate, call.before + rate)
            free = np.abs(v - call.before) + spread + width + error < rate
            width = np.where(free, spread, np.maximum(spread, width + error))
            linear = free & (low <= v - spread) & (v + spread <= high)
            # Otherwise a clamp may act, but none widens a difference.
            width = width * (linear | ((low < slewed + width) & (slewed - width < high)))
            weights[t] = np.where(linear[:, None], moved, own * width[:, None])
            t += 1
        widths.append(width)
    return np.array(widths)


def _words(kind: Format, values: Values) -> str:
    """A float goes by its bits, since C has no constant for NaN without <math.h>."""
    if kind.is_float:
        bits = values.astype(kind.name).view(f"uint{kind.bits}").tolist()
        words = [f"0x{x:0{kind.bits // 4}x}u" for x in bits]
    else:
        least = -(2 ** (kind.bits - 1))
        words = [f"INT{kind.bits}_MIN" if x == least else str(x) for x in values.tolist()]
    return "{" + ", ".join(words) + "}"
