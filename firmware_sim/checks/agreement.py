"""Compare a controller's answers with those of the Python reference."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from flint import fmpq

from ...codegen.proof.kernel.overflow import output_error
from ...codegen.structure.formats import Format, Scaling
from ...codegen.structure.implementation import Code, Program, Sizes
from ...designer.polynomials.poly import Floats
from ...designer.polynomials.rationals import binary, magnitude, two_to
from ..calls import INIT, RANGE, START, STEP, Answers, Calls, Values, arguments, floats, rows
from ..reference import Reference
from .result import Check


def tolerances(program: Program, calls: Calls, outputs: Values) -> Floats:
    """For each call and u, the proved rounding error at the sizes seen since the last preset."""
    scaling, safe = program.scaling, floats(program.scaling.inputs, "safe")
    what, (r, y, u) = calls[:, 0], arguments(calls.astype(float), scaling)
    limits, sizes = floats(scaling.readings, "limit"), floats(scaling.inputs, "size")
    p, rest = r.shape[1], floats(scaling.readings, "rest")
    r[what == INIT], y[what == INIT] = rest[:p], rest
    u[what == INIT] = floats(scaling.inputs, "rest")
    good_y = np.asarray((np.abs(y) < limits).all(axis=1) & (what != RANGE))
    used: Values = good_y & (np.abs(r) < limits[:p]).all(axis=1) & np.isfinite(u).all(axis=1)
    presets, waiting = used & (what != STEP), False
    for t in range(len(calls)):  # `_start` presets to (y, y, u_safe), or leaves that to a step.
        if what[t] == START or (waiting and what[t] == STEP):
            r[t], u[t], waiting = y[t, :p], safe, not good_y[t]
            used[t] = presets[t] = good_y[t]
        waiting &= not presets[t]
    r[~used] = y[~used] = u[~used] = 0
    moved = np.maximum(np.abs(u), np.abs(np.nan_to_num(rows(outputs).astype(float))))

    @cache
    def allowed(at: Sizes) -> list[float]:
        # Doubled, since the reference rounds too; the rate limit adds one rounding of u.
        slack = (size * program.format.roundoff for size in at.input)
        return [
            float(2 * (output_error(c, at) + x))
            for c, x in zip(program.channels, slack, strict=True)
        ]

    def peaks(values: Floats) -> tuple[fmpq, ...]:
        return tuple(
            two_to(magnitude(binary(x))) if x else fmpq() for x in np.abs(values).max(axis=0)
        )

    found = np.zeros_like(u)
    for block in np.split(np.arange(len(calls)), np.flatnonzero(presets[1:]) + 1):
        e, u_block = r[block] - y[block, :p], moved[block].clip(max=sizes)
        if scaling.outputs[0].profile:  # The shaped setpoint may be near any r so far.
            e = np.abs(r[block]).max() + np.abs(y[block, :p])
        seen = Sizes(peaks(e), peaks(r[block]), peaks(u_block), peaks(y[block, p:]))
        if scaling.outputs[0].phase:
            seen = replace(Sizes.any_input(scaling), input=seen.input, further=seen.further)
        found[block] = allowed(seen)
    return found


@dataclass(frozen=True)
class Mismatch:
    call: int
    detail: str


def wrong_output(
    scaling: Scaling, found: Sequence[float], expected: Sequence[float], allowed: Sequence[float]
) -> str:
    """The first u that is further from the reference's than allowed, in words; empty if none."""
    for i, (x, y, most) in enumerate(zip(found, expected, allowed, strict=True)):
        if not abs(x - y) <= most:
            within = f" ± {most:.2g}" if most else ""
            return f"u{f'[{i}]' * scaling.arrays} is {x!r} where the reference has {y!r}{within}"
    return ""


def first_mismatch(implementation: Code, calls: Calls, answers: Answers) -> Mismatch | None:
    """Compare answers with the reference: exactly for integers, states included if given."""
    program, outputs = implementation.program, rows(answers.outputs)
    reference, scaling, is_float = Reference(program), program.scaling, program.format.is_float
    allowed = (tolerances(program, calls, outputs) if is_float else 0 * outputs).tolist()
    faults = None if answers.faults is None else answers.faults.tolist()
    states = None if answers.states is None or is_float else answers.states.tolist()
    for t, (call, found) in enumerate(zip(calls.tolist(), outputs.tolist(), strict=True)):
        expected = reference.call(call[0], call[1:], found if is_float else None)
        if call[0] == STEP and found != expected:  # The reference's own u is inside its range.
            if wrong := wrong_output(scaling, found, expected, allowed[t]):
                return Mismatch(t, wrong)
            if any(c.clamp(u) != u for c, u in zip(reference.channels, found, strict=True)):
                return Mismatch(t, "u is outside its range")
        if faults and faults[t] != reference.faults:
            return Mismatch(t, f"{faults[t]} faults where the reference has {reference.faults}")
        if states and states[t] != reference.state:
            detail = f"the state is {states[t]} where the reference has {reference.state}"
            return Mismatch(t, detail)
    return None


def agreement(name: str, implementation: Code, calls: Calls, answers: Answers) -> Check:
    """`first_mismatch` as a check, which keeps the calls that lead to a failure."""
    if mismatch := first_mismatch(implementation, calls, answers):
        end = mismatch.call + 1
        failing = calls[:end], Answers(answers.outputs[:end])
        return Check(name, False, f"call {mismatch.call}: {mismatch.detail}", failing)
    return Check(name, True, agreed(len(calls), implementation.format))


def agreed(count: int, kind: Format) -> str:
    """The detail of a check in which this many calls agree."""
    how = "within the proved rounding error" if kind.is_float else "bit for bit"
    return f"{count} calls agree with the reference, {how}"
