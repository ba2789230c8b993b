"""Test vectors that a board can check by itself, and the C that checks them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...codegen.emit.environment import templates
from ...codegen.structure.formats import Format
from ...codegen.structure.implementation import Implementation
from ...designer.polynomials.response_bounds import invert
from ..calls import INIT, PRESET, START, STEP, Answers, Calls
from ..reference import Reference, tolerances
from .open_loop import open_loop_calls


@dataclass(frozen=True)
class Vector:
    """A call, and for a step the least and greatest right answer. A preset has its u in both."""

    what: int
    r: float
    y: float
    low: float
    high: float
    faults: int


@dataclass(frozen=True)
class _Call:
    """What the reference did in one call."""

    before: float
    unclamped: float
    output: float
    faults: int
    ignored: bool  # for a faulty input
    restarted: bool  # the state was set afresh


def vectors(implementation: Implementation) -> list[Vector]:
    """The stretches of `open_loop_calls`, just long enough for the last stage to reach u."""
    kind = implementation.format
    calls = open_loop_calls(implementation, length=max(16, implementation.order + 8))
    trace = _trace(implementation, calls)
    widths = _widths(implementation, calls, trace) if kind.is_float else [0.0] * len(trace)
    found = []
    for (what, r, y, u), call, width in zip(calls.tolist(), trace, widths, strict=True):
        low = high = call.output if what == STEP else u
        if what == STEP and width:
            low = max(_outward(kind, low - width, -math.inf), float(implementation.scaling.u_min))
            high = min(_outward(kind, high + width, math.inf), float(implementation.scaling.u_max))
        found.append(Vector(int(what), r, y, low, high, call.faults))
    return found


def _trace(implementation: Implementation, calls: Calls) -> list[_Call]:
    reference, trace = Reference(implementation), []
    for what, r, y, u in calls.tolist():
        before, faults, waiting = reference.output, reference.faults, reference.waiting
        reference.call(what, r, y, u)
        ignored = reference.faults > faults
        restarted = what == START or ((what != STEP or waiting) and not ignored)
        found = reference.unclamped, reference.output, reference.faults
        trace.append(_Call(before, *found, ignored, restarted))
    return trace


def _widths(implementation: Implementation, calls: Calls, trace: list[_Call]) -> list[float]:
    """How far a right float u can be from a reference that never sees it.

    Since the last preset, δv = ε + (W/A) δu, with |ε| within `tolerances`. Where neither side can
    be clamped δu = δv, and where both must be δu = 0. δu is kept as a weighted sum of one unknown
    in [−1, 1] per sample: a bound on its size alone would grow by ‖W/A‖₁ with every step.
    """
    scaling = implementation.scaling
    low, high = float(scaling.u_min), float(scaling.u_max)
    rate = math.inf if scaling.u_rate is None else float(scaling.u_rate)
    outputs = np.where(calls[:, 0] == STEP, [call.output for call in trace], 0.0)
    errors = tolerances(implementation, calls, Answers(outputs))
    restarts = [call.restarted for call in trace]
    longest = int(np.diff([*np.flatnonzero(restarts), len(trace)]).max())
    windup = implementation.polynomial("windup")
    echo = invert(implementation.observer).impulse(windup).samples(longest + 1)
    weights = np.zeros((longest, longest))  # row t is δu at step t
    t, width, widths = 0, 0.0, []
    for call, error, restart in zip(trace, errors, restarts, strict=True):
        if restart:
            t, width = 0, 0.0
        elif not call.ignored:
            moved = echo[t:0:-1] @ weights[:t]
            moved[t] = error
            v, spread = call.unclamped, float(np.abs(moved).sum())
            slewed = min(max(v, call.before - rate), call.before + rate)
            free = abs(v - call.before) + spread + width + error < rate
            width = spread if free else max(spread, width + error)
            weights[t] = 0
            if free and low <= v - spread and v + spread <= high:
                weights[t] = moved
            elif low < slewed + width and slewed - width < high:
                weights[t, t] = width  # A clamp may act, but none widens a difference.
            else:
                width = 0.0
            t += 1
        widths.append(width)
    return widths


def _outward(kind: Format, value: float, direction: float) -> float:
    number = np.dtype(kind.name).type
    return float(np.nextafter(number(value), number(direction)))


def _word(kind: Format, value: float) -> str:
    """A float goes by its bits, since C has no constant for NaN without <math.h>."""
    if kind.is_float:
        bits = int(np.array(value, kind.name).view(f"uint{kind.bits}"))
        return f"0x{bits:0{kind.bits // 4}x}u"
    return f"INT{kind.bits}_MIN" if value == -(2 ** (kind.bits - 1)) else str(value)


def _row(kind: Format, vector: Vector) -> str:
    letter = {STEP: "s", PRESET: "p", INIT: "i", START: "t"}[vector.what]
    values = [vector.r, vector.y, vector.low, vector.high][: 4 if kind.is_float else 3]
    fields = [*(_word(kind, value) for value in values), f"'{letter}'"]
    if not kind.is_float:
        return "{" + ", ".join(fields) + "},"
    middle = vector.low / 2 + vector.high / 2
    shown = ", ".join(f"{value:.6g}" for value in (vector.r, vector.y, middle))
    return "{" + ", ".join(fields) + f", {vector.faults % 256}}}, /* {shown} */"


def selftest_files(name: str, implementation: Implementation) -> dict[str, str]:
    """The text of NAME_selftest.h and NAME_selftest.c."""
    kind = implementation.format
    rows = [_row(kind, vector) for vector in vectors(implementation)]
    context = {"name": name, "M": name.upper(), "kind": kind, "rows": rows}
    context["has_start"] = implementation.has_start
    return {
        f"{name}_selftest.{suffix}": templates()
        .get_template(f"export/selftest.{suffix}.j2")
        .render(context)
        for suffix in "hc"
    }
