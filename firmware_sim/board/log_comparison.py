"""Compare a log with the reference where that cannot be exact: its start or its digits are lost.

The reference is fed the logged u. Any difference of state then fades through the stable 1/A,
where it would otherwise stay in the integrator for ever.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from flint import fmpq

from ...codegen.proof.overflow import Sizes, output_error, ranges
from ...codegen.structure.implementation import Implementation
from ...designer.errors import InputError
from ...designer.polynomials.poly import Floats
from ...designer.polynomials.rationals import binary
from ...designer.polynomials.response_bounds import invert
from ..calls import STEP, Answers, Calls
from ..reference import Mismatch, Reference

_FLOOR = 1e-9  # of u's size: the warm-up is worked out in doubles


@dataclass(frozen=True)
class Followed:
    mismatch: Mismatch | None
    allowed: float  # counts of u
    warm_up: int  # steps that were not compared


def follow(
    implementation: Implementation, calls: Calls, answers: Answers, mid_run: bool, extra: float
) -> Followed:
    """Allow the proved rounding error plus `extra` counts. `mid_run`: the state is unknown."""
    scaling, reference = implementation.scaling, Reference(implementation)
    sizes = _sizes(implementation, calls)
    allowed = _rounding(implementation, sizes) + extra
    warm_up = 0
    if mid_run:
        fading = _unknown_start(implementation, sizes)
        # The rate limit needs one output to start from.
        warm_up = int(np.flatnonzero(fading > allowed / 4).max(initial=0)) + 1
        allowed *= 1.25
    low, high, made = float(scaling.u_min) - extra, float(scaling.u_max) + extra, 0
    rows = zip(calls.tolist(), answers.outputs.tolist(), strict=True)
    for t, ((what, r, y, u), output) in enumerate(rows):
        faults, expected = reference.faults, reference.call(what, r, y, u, output)
        if what == STEP:
            if not low <= output <= high:
                return Followed(
                    Mismatch(t, f"u is {output!r}, outside its range"), allowed, warm_up
                )
            if made >= warm_up and not abs(output - expected) <= allowed:
                detail = f"u is {output!r} where the reference has {expected!r} ± {allowed:.2g}"
                return Followed(Mismatch(t, detail), allowed, warm_up)
            made += reference.faults == faults  # An ignored call does not move the state.
    if mid_run and made <= warm_up:
        raise InputError(
            f"has {made} usable steps, and the unknown state at its start takes {warm_up} to fade; "
            "record a longer log, or start it at _init"
        )
    return Followed(None, allowed, warm_up)


def _sizes(implementation: Implementation, calls: Calls) -> Sizes:
    if not implementation.format.is_float:
        return Sizes.any_input(implementation)
    scaling = implementation.scaling
    inputs = calls[:, 1:3].astype(float)
    inputs = np.vstack([inputs, inputs[:, [1, 1]]])  # `_start` takes y for r too.
    used = inputs[(np.abs(inputs) < float(scaling.input_limit)).all(axis=1)]
    r, y = np.vstack([used, [float(scaling.y_rest)] * 2]).T
    return Sizes(binary(np.abs(r - y).max()), binary(np.abs(r).max()), scaling.u_size)


def _rounding(implementation: Implementation, sizes: Sizes) -> float:
    """How far two runs that are fed the same r, y and u can differ, each rounding in its way."""
    error = output_error(implementation, sizes) + sizes.u * implementation.format.roundoff
    if implementation.feedback_bits:  # Rounding w to v moves u, and the state through the cut.
        windup = invert(implementation.observer).impulse(implementation.polynomial("windup"))
        error += (1 + windup.l1) * fmpq(1, 2)
    return max(float(2 * error), _FLOOR * float(sizes.u))


def _unknown_start(implementation: Implementation, sizes: Sizes) -> Floats:
    """At each step, the most that any two reachable starting states can differ in their outputs."""
    if implementation.format.is_float:  # A float's input limit is far beyond any real signal.
        everyday = implementation.scaling.input_limit / 2**16
        sizes = Sizes(max(sizes.e, 2 * everyday), max(sizes.r, everyday), sizes.u)
    states, inverse = ranges(implementation, sizes).states, invert(implementation.observer)
    responses = [inverse.impulse(basis.shifted(-1)) for basis in implementation.basis[1:]]
    length = max(len(response.values) for response in responses)
    effects = np.abs([response.samples(length) for response in responses])
    return np.asarray(2 * np.array([float(size) for size in states[1:]]) @ effects)
