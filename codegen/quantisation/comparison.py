"""Measure how much rounding changes the loop, and search nearby integers that change it less."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ...designer.analysis.frequency_response import closed_loop_maps, evaluate, grid
from ...designer.models.closed_loop import MatrixLoop
from ...designer.models.controller import MatrixController
from ...designer.models.limits import Band
from ...designer.polynomials.poly import Complexes, Floats
from ...designer.polynomials.rationals import two_to
from ..structure.implementation import FEEDBACK, Implementation, Operand, Program

TOLERANCE = 0.01  # the change of the loop's responses that counts as little
_SEARCHED = (Operand("error"), Operand("reference"), FEEDBACK)

# The four of `closed_loop_maps`, each with the axes (…, plant, frequency, row, column).
_Maps = Sequence[Complexes]
_OF_A_MAP = (-4, -3, -2, -1)


def _grain(channel: Implementation, stage: int) -> int:
    """The step between neighbours. In 64-bit sums, low bits that are all zero stay so."""
    common = math.gcd(*(int(channel.stored(stage, x)) for x in channel.terms))
    return max(common & -common, 1) if channel.accumulator_bits == 64 else 1


class Comparison:
    """The designed loops on a frequency grid, against which rounded coefficients are scored."""

    def __init__(self, loops: Sequence[MatrixLoop], bands: Sequence[Band]) -> None:
        self._loops, slowest = loops, max(len(loop.inverse) for loop in loops)
        self._omega = omega = grid(1 / slowest, max(loop.k.degree for loop in loops))
        # With an integrator, compare the response to a step in w, not to a pulse.
        self._step = 1 / np.expm1(-1j * omega) ** bool(loops[0].controller.integrators)
        # Further inputs have their own units. What feed-forward leaves of a load may be nothing.
        further = loops[0].controller.T.shape != loops[0].controller.S.shape
        self._loads, whole = 1 if further else None, (1, 2, 3)
        self._designed = self._maps(loops[0].controller)
        axes = whole, whole[: 3 - further], whole, whole
        self._peaks = [
            np.abs(x).max(over, keepdims=True) + 1e-300
            for x, over in zip(self._designed, axes, strict=True)
        ]
        self._bands = []
        for band in bands:
            low, high = band.radians(loops[0].plant.sample_time)
            inside = (low <= omega) & (omega <= high)
            self._bands.append((int(band.of == "noise_gain"), inside, band.sensor[0], band.max))
        self.crosses_limit = bool(self._scores(self._designed) > 0)

    def _maps(self, law: MatrixController) -> _Maps:
        each = (closed_loop_maps(loop.plant, law, self._omega) for loop in self._loops)
        sensitivity, noise, load, setpoint = map(np.array, zip(*each, strict=True))
        return sensitivity, noise, load[..., : self._loads] * self._step[:, None, None], setpoint

    def _scores(self, maps: _Maps) -> Floats:
        """The largest relative change of a response; more, where that crosses a limit."""
        with np.errstate(all="ignore"):
            triples = zip(maps, self._designed, self._peaks, strict=True)
            change = np.max([(np.abs(x - y) / top).max(_OF_A_MAP) for x, y, top in triples], axis=0)
            for which, inside, sensor, limit in self._bands:
                peak = np.abs(maps[which][..., inside, :, sensor : sensor + 1]).max(
                    _OF_A_MAP, initial=0.0
                )
                change += np.where(peak > limit * (1 - 1e-4), TOLERANCE + 3 * (peak / limit - 1), 0)
        return np.asarray(np.nan_to_num(change, nan=np.inf))

    def score(self, program: Program) -> float:
        return float(self._scores(self._maps(program.law)))

    def improved(self, program: Program) -> Program:
        """Walk to neighbouring integers while that lowers the score. Zeros stay zero.

        Only a plain single loop is searched: there the maps of many neighbours are one array
        operation.
        """
        (channel, *_), scaling, omega = program.channels, program.scaling, self._omega
        if (
            scaling.arrays
            or scaling.further
            or scaling.outputs[0].phase
            or scaling.format.is_float
            or channel.order > 8
        ):
            return program
        if not TOLERANCE / 4 < (score := self.score(program)) < 20 * TOLERANCE:
            return program
        plants = (loop.plant for loop in self._loops)
        a, b, c = np.array(
            [[evaluate(M[0, 0], omega) for M in (plant.A, plant.B, plant.C)] for plant in plants]
        ).swapaxes(0, 1)

        def scores(values: Complexes) -> Floats:
            T, gap, R = (values[..., i, None, :] for i in range(3))
            with np.errstate(all="ignore"):
                maps = np.array([a * R, a * T, c * self._step * R, b * (T + gap)]) / (a * R + b * T)
            return self._scores(list(maps[..., None, None]))

        # T, S − T and R on the grid, and the change of each per unit of each coefficient.
        ratio = float(channel.actuator.lsb / scaling.outputs[0].lsb)
        basis = np.array([evaluate(p, omega) for p in channel.basis])
        slopes = np.array([ratio, ratio, 1.0])[:, None, None] * basis
        columns = np.array([list(map(float, channel.column(each))) for each in _SEARCHED])
        values = np.einsum("ti,tiw->tw", columns, slopes)
        free = [(t, i) for t, i in np.argwhere(columns).tolist() if i or _SEARCHED[t] != FEEDBACK]
        grains = [_grain(channel, i) for i in range(channel.order + 1)]
        effects = np.zeros((len(free), *values.shape), dtype=complex)
        for effect, (t, i) in zip(effects, free, strict=True):
            effect[t] = slopes[t, i] * grains[i] * 2.0 ** -channel.fraction(i, _SEARCHED[t])
        single = np.eye(len(free), dtype=int)
        moves = np.array([*single, *(first - second for first, second in pairwise(single))])
        moves = np.concatenate([moves, -moves])
        changes = np.tensordot(moves, effects, axes=1)
        taken = np.zeros(len(free), dtype=int)
        for _ in range(24):
            tried = scores(values + changes)
            best = int(np.argmin(tried))
            if tried[best] > 0.98 * score:
                break
            values, score, taken = values + changes[best], tried[best], taken + moves[best]
        counts = {
            (i, _SEARCHED[t]): n * grains[i] for (t, i), n in zip(free, taken.tolist(), strict=True)
        }
        return channel.with_coefficients(
            lambda *at: channel.weight(*at) + counts.get(at, 0) * two_to(-channel.fraction(*at))
        ).program
