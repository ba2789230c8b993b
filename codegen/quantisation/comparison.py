"""Round an implementation's coefficients so that the loop changes as little as possible."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from flint import fmpq

from ...designer.analysis.frequency_response import evaluate, grid
from ...designer.analysis.loop import Loop
from ...designer.models.limits import Band
from ...designer.polynomials.poly import Complexes, Floats
from ...designer.polynomials.rationals import magnitude, nearest, two_to
from ..proof.overflow import Sizes, ranges
from ..structure.implementation import TERMS, Implementation

TOLERANCE = 0.01  # the change of the loop's responses that counts as little
_FEEDBACK_BITS = 8
_SEARCHED = TERMS[:3]


def rounded_floats(exact: Implementation, carry: bool) -> Implementation:
    near = exact.with_coefficients(lambda i, term: exact.format.nearest(exact.column(term)[i]))
    return replace(near, carry=carry)


class Widths(NamedTuple):
    accumulator: int
    coefficient: int
    fine_feedback: bool  # feed back fractions of a count, where whole counts would stir up noise


def rounded_integers(
    exact: Implementation, widths: Widths, graded: bool, spare: int = 0
) -> Implementation | None:
    """Use every bit that the proved ranges leave, less `spare`; None if they leave none.

    With `graded` each accumulating stage has its own binary point, at the cost of a shift.
    """
    accumulator, coefficient, fine_feedback = widths
    found = ranges(exact, Sizes.any_input(exact))
    growth = fmpq(33, 32) * 2**spare  # Rounding the coefficients moves the ranges a little.
    feedback_bits = 0
    if fine_feedback:  # Where it can, keep w within 32 bits.
        room = 31 - magnitude(found.cut * growth)
        feedback_bits = min(room, _FEEDBACK_BITS) if room > 1 else _FEEDBACK_BITS
    caps = []
    for i, stage in enumerate(exact.stages):
        size = max(found.sums[i] - 1, found.states[i], fmpq(1, 2**100)) * growth
        weights = [stage.error, stage.reference, stage.windup, *stage.others]
        weights.append(stage.feedback * two_to(-feedback_bits) if i else fmpq())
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
        lambda i, term: nearest(scaled.stored(i, term)) * two_to(-scaled.fraction(i, term))
    )


class Comparison:
    """The designed loops on a frequency grid, against which rounded coefficients are scored."""

    def __init__(self, loops: Sequence[Loop], bands: Sequence[Band]) -> None:
        slowest = max(len(loop.inverse) for loop in loops)
        self._omega = omega = grid(1 / slowest, max(loop.k.degree for loop in loops))
        self._a, self._b, self._c = (
            np.array([evaluate(getattr(loop.plant, name), omega) for loop in loops])
            for name in "abc"
        )
        controller = loops[0].controller
        if controller.integrators:  # Compare the response to a step in w, not to a pulse.
            self._c = self._c / np.expm1(-1j * omega)
        polynomials = (controller.T, controller.S - controller.T, controller.R)
        values = np.array([evaluate(p, omega) for p in polynomials])
        self._designed = self._maps(values)
        self._peaks = np.abs(self._designed).max(axis=-1, keepdims=True) + 1e-300
        self._bands = []
        for band in bands:
            low, high = band.radians(loops[0].plant.sample_time)
            self._bands.append(
                (band.of == "noise_gain", (low <= omega) & (omega <= high), band.max)
            )
        self.crosses_limit = bool(self._scores(values) > 0)

    def _maps(self, values: Complexes) -> Complexes:
        T, gap, R = (values[..., i, None, :] for i in range(3))
        a, b, c = self._a, self._b, self._c
        maps = np.stack([a * R, a * T, c * R, b * (T + gap)], axis=-3)
        return np.asarray(maps / (a * R + b * T)[..., None, :, :])

    def _scores(self, values: Complexes) -> Floats:
        """The largest relative change of a response; more, where that crosses a limit."""
        with np.errstate(all="ignore"):
            maps = self._maps(values)
            change = (np.abs(maps - self._designed) / self._peaks).max(axis=(-3, -2, -1))
            for which, inside, limit in self._bands:
                peak = np.abs(maps[..., int(which), :, :][..., inside]).max((-2, -1), initial=0.0)
                change += np.where(peak > limit * (1 - 1e-4), TOLERANCE + 3 * (peak / limit - 1), 0)
        return np.asarray(np.nan_to_num(change, nan=np.inf))

    def _linear(self, implementation: Implementation) -> tuple[Complexes, Complexes]:
        """T, S − T and R on the grid, and the change of each per unit of each coefficient."""
        ratio = float(implementation.scaling.u_lsb / implementation.scaling.y_lsb)
        basis = np.array([evaluate(p, self._omega) for p in implementation.basis])
        slopes = np.array([ratio, ratio, 1.0])[:, None, None] * basis
        columns = np.array([list(map(float, implementation.column(t))) for t in _SEARCHED])
        return np.einsum("ti,tiw->tw", columns, slopes), slopes

    def score(self, implementation: Implementation) -> float:
        return float(self._scores(self._linear(implementation)[0]))

    def improved(self, implementation: Implementation) -> Implementation:
        """Walk to neighbouring integers while that lowers the score. Zeros stay zero."""
        values, slopes = self._linear(implementation)
        score = float(self._scores(values))
        if not TOLERANCE / 4 < score < 20 * TOLERANCE or implementation.order > 8:
            return implementation
        free = [
            (t, i)
            for t, term in enumerate(_SEARCHED)
            for i, value in enumerate(implementation.column(term))
            if value and (i or term != "feedback")
        ]
        units = [two_to(-implementation.fraction(i, _SEARCHED[t])) for t, i in free]
        effects = np.zeros((len(free), *values.shape), dtype=complex)
        for effect, (t, i), unit in zip(effects, free, units, strict=True):
            effect[t] = slopes[t, i] * float(unit)
        single = np.eye(len(free), dtype=int)
        moves = np.array([*single, *(first - second for first, second in pairwise(single))])
        moves = np.concatenate([moves, -moves])
        changes = np.tensordot(moves, effects, axes=1)
        taken = np.zeros(len(free), dtype=int)
        for _ in range(24):
            scores = self._scores(values + changes)
            best = int(np.argmin(scores))
            if scores[best] > 0.98 * score:
                break
            values, score, taken = values + changes[best], scores[best], taken + moves[best]
        stages = list(implementation.stages)
        for (t, i), unit, count in zip(free, units, taken.tolist(), strict=True):
            value = getattr(stages[i], _SEARCHED[t]) + count * unit
            stages[i] = replace(stages[i], **{_SEARCHED[t]: value})
        return replace(implementation, stages=tuple(stages))
