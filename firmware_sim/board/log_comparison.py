"""Compare a log with the reference where that cannot be exact: its start or its digits are lost.

The reference is fed the logged u. Any difference of state then fades through the stable 1/A,
where it would otherwise stay in the integrator for ever.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from flint import fmpq

from ...codegen.proof.kernel.overflow import output_error, ranges
from ...codegen.structure.formats import Scaling
from ...codegen.structure.implementation import WINDUP, Implementation, Program, Sizes
from ...designer.errors import InputError
from ...designer.polynomials.poly import Floats
from ...designer.polynomials.rationals import binary
from ...designer.polynomials.response_bounds import invert
from ..calls import RANGE, STEP, Answers, Calls, arguments, floats, rows
from ..checks.agreement import Mismatch, wrong_output
from ..reference import Reference

_FLOOR = 1e-9  # of u's size: the warm-up is worked out in doubles


@dataclass(frozen=True)
class Followed:
    mismatch: Mismatch | None
    allowed: float  # counts, for the u that is allowed most
    warm_up: int  # steps that were not compared


def follow(
    program: Program, calls: Calls, answers: Answers, mid_run: bool, extra: Floats
) -> Followed:
    """Allow the proved rounding error plus `extra` counts. With `mid_run`, the state is unknown."""
    scaling, reference, sizes = program.scaling, Reference(program), _sizes(program.scaling, calls)
    allowed, warm_up = extra + [_rounding(channel, sizes) for channel in program.channels], 0
    if mid_run:
        late = (_unknown_start(c, sizes) > allowed[c.index] / 4 for c in program.channels)
        # The rate limit needs one output to start from.
        warm_up = max(int(np.flatnonzero(each).max(initial=0)) for each in late) + 1
        warm_up += bool(scaling.outputs[0].phase)  # The first move is from an unknown angle.
        allowed *= 1.25
    outputs, made = rows(answers.outputs), 0
    low, high = floats(scaling.inputs, "low") - extra, floats(scaling.inputs, "high") + extra
    inside = np.asarray(((low <= outputs) & (outputs <= high)).all(axis=1))
    for t, ((what, *values), found) in enumerate(
        zip(calls.tolist(), outputs.tolist(), strict=True)
    ):
        faults, expected = reference.faults, reference.call(what, values, found)
        if what == STEP:
            wrong = wrong_output(scaling, found, expected, allowed.tolist()) * (made >= warm_up)
            if not inside[t]:
                wrong = f"u is {', '.join(map(repr, found))}, outside its range"
            if wrong:
                return Followed(Mismatch(t, wrong), allowed.max(), warm_up)
            made += reference.faults == faults  # An ignored call does not move the state.
    if mid_run and made <= warm_up:
        raise InputError(
            f"has {made} usable steps, and the unknown state at its start takes {warm_up} to fade; "
            "record a longer log, or start it at _init"
        )
    return Followed(None, allowed.max(), warm_up)


def _sizes(scaling: Scaling, calls: Calls) -> Sizes:
    sizes = Sizes.any_input(scaling)
    if not scaling.format.is_float:
        return sizes
    limits, rest = (floats(scaling.readings, key) for key in ("limit", "rest"))
    p, made = len(scaling.outputs), calls[calls[:, 0] != RANGE].astype(float)
    r, y = (
        np.where(np.abs(x) < limits[: x.shape[1]], x, rest[: x.shape[1]])
        for x in arguments(made, scaling)[:2]
    )
    y = np.vstack([y, rest])
    errors, references, further = (
        tuple(map(binary, np.abs(x).max(axis=0)))
        for x in (r - y[:-1, :p], np.vstack([r, y[:, :p]]), y[:, p:])
    )
    if scaling.outputs[0].phase:
        return replace(sizes, further=further)
    return Sizes(errors, references, sizes.input, further)


def _rounding(channel: Implementation, sizes: Sizes) -> float:
    """How far two runs that are fed the same r, y and u can differ, each rounding in its way."""
    error = output_error(channel, sizes) + channel.actuator.size * channel.format.roundoff
    if channel.feedback_bits:  # Rounding w to v moves u, and the state through the cut.
        error += (1 + invert(channel.observer).impulse(channel.polynomial(WINDUP)).l1) * fmpq(1, 2)
    return max(float(2 * error), _FLOOR * float(channel.actuator.size))


def _unknown_start(channel: Implementation, sizes: Sizes) -> Floats:
    """At each step, the most that any two reachable starting states can differ in their outputs."""
    if channel.format.is_float:  # A float's input limit is far beyond any real signal.
        everyday = [y.limit / 2**16 for y in channel.scaling.readings]
        errors = tuple(max(e, 2 * x) for e, x in zip(sizes.error, everyday, strict=False))
        further = tuple(map(max, sizes.further, everyday[len(errors) :]))
        sizes = Sizes(errors, tuple(map(max, sizes.reference, everyday)), sizes.input, further)
    states, inverse = ranges(channel, sizes).states, invert(channel.observer)
    responses = [inverse.impulse(basis.shifted(-1)) for basis in channel.basis[1:]]
    length = max(len(response.values) for response in responses)
    effects = np.abs([response.samples(length) for response in responses])
    return np.asarray(2 * np.array([float(size) for size in states[1:]]) @ effects)
