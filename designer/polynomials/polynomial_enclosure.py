"""Enclose polynomials in q = e^(−jω) over intervals of frequency, round-off included.

On an interval of width Δ, p is within Δ²/8 · sup|p″| of the chord between its end values. p″ is
again a polynomial in q, so the same step bounds it by p⁗, and so on. The last derivative is bounded
by the sizes of its coefficients, in powers of q or, under fast sampling, of 1 − q.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from flint import acb, acb_poly, ctx, fmpq_poly

from .poly import DIFFERENCE, Complexes, Floats, Poly

ROUNDOFF = 2.0**-44  # relative; covers the few dozen operations that combine enclosures
_MAX_EXPANDED = 400  # degree; beyond it the coefficients in 1 − q overflow
_ACCURACY = 1e-7  # a value with a larger relative error is recomputed in ball arithmetic
_CHUNK = 1 << 20  # powers held in memory at once


class Chords(NamedTuple):
    """Each polynomial is within `bend` + `noise` of the line between its `ends`."""

    ends: Complexes  # [polynomial, end, interval]
    bend: Floats  # [polynomial, interval]; falls with the square of the width
    noise: Floats  # [polynomial, interval]; round-off, which no narrower interval removes


Chord = tuple[Complexes, Floats, Floats]  # one polynomial's part of `Chords`


def product(x: Chord, y: Chord) -> Chord:
    (x_ends, x_bend, x_noise), (y_ends, y_bend, y_noise) = x, y
    x_size, y_size = largest(x), largest(y)
    # A product of two lines is within a quarter of the product of their changes of its chord.
    bend = np.abs((x_ends[1] - x_ends[0]) * (y_ends[1] - y_ends[0])) / 4
    bend += x_bend * y_size + y_bend * x_size
    return x_ends * y_ends, bend, x_noise * y_size + y_noise * x_size + ROUNDOFF * x_size * y_size


def conjugate(x: Chord) -> Chord:
    return x[0].conj(), x[1], x[2]


def largest(x: Chord) -> Floats:
    """A bound on the size over each interval."""
    return np.asarray(np.abs(x[0]).max(axis=0) + x[1] + x[2])


def _second_derivative(p: fmpq_poly) -> fmpq_poly:
    """−d²p/dω², which multiplies the coefficient of q^i by i²."""
    return p.derivative().left_shift(1).derivative().left_shift(1)


def _table(rows: Sequence[fmpq_poly], length: int) -> Floats:
    table = np.zeros((len(rows), length))
    for line, row in zip(table, rows, strict=True):
        line[: max(row.length(), 1)] = list(Poly(row))
    return table


def _values(table: Floats, x: Complexes) -> tuple[Complexes, Floats]:
    """Each row's Σ c_i x^i and Σ|c_i x^i|."""
    values, sizes = [], []
    for part in np.array_split(x, len(x) * table.shape[1] // _CHUNK + 1):
        powers = np.ascontiguousarray(np.vander(part, table.shape[1], increasing=True).T)
        values.append((table @ powers.view(float)).view(complex))
        sizes.append(np.abs(table) @ np.abs(powers))
    return np.hstack(values), np.hstack(sizes)


class Spectrum:
    """Several polynomials, prepared for bounding their frequency responses together."""

    def __init__(self, polynomials: Sequence[Poly]) -> None:
        self._count = len(polynomials)
        length = max(map(len, polynomials))
        # The terms of a high order cancel more, so the crude last bound must count for less.
        self._levels = 4 + min(length // 8, 6)
        self._rows = rows = [p.exact for p in polynomials]
        for _ in range(self._levels - 1):
            rows += map(_second_derivative, rows[-self._count :])
        self._powers = _table(rows, length)
        self._differences = None
        if length <= _MAX_EXPANDED:
            self._differences = _table([row(DIFFERENCE.exact) for row in rows], length)
        # A power errs by a few round-offs for each factor, and a sum by one for each term.
        self._roundoff = 8 * (length + 2) * 2.0**-53
        self._precision = 128 + 4 * min(length, _MAX_EXPANDED)
        self._balls: dict[int, acb_poly] = {}

    def chords(self, low: Floats, high: Floats) -> Chords:
        """Enclose each polynomial on the intervals from `low` to `high`, within 0 ≤ ω ≤ π."""
        omega, where = np.unique(np.concatenate([low, high]), return_inverse=True)
        values, errors, sizes = self._at(omega)
        where = where.reshape(2, -1)
        shape = (self._levels, self._count, -1)
        at_ends = (np.abs(values) + errors)[:, where].max(axis=1).reshape(shape)
        # |1 − q| rises with ω, so the sizes at the upper end hold for the whole interval.
        crude = sizes[:, where[1]].reshape(shape)
        sag, most = (high - low) ** 2 / 8, crude[-1]
        for level in range(self._levels - 2, 0, -1):
            most = np.minimum(crude[level], at_ends[level] + sag * most)
        noise = errors[: self._count, where].max(axis=1)
        return Chords(values[: self._count, where], sag * most, noise)

    def _at(self, omega: Floats) -> tuple[Complexes, Floats, Floats]:
        """Every row's value, a bound on its error, and a bound on its size up to that frequency."""
        values, sizes = _values(self._powers, np.exp(-1j * omega))
        if self._differences is not None:
            near, smaller = _values(self._differences, -np.expm1(-1j * omega))
            better = smaller < sizes
            values, sizes = np.where(better, near, values), np.where(better, smaller, sizes)
        errors = self._roundoff * sizes
        doubtful = errors[: self._count] > _ACCURACY * np.abs(values[: self._count])
        for column in np.flatnonzero(doubtful.any(axis=0)):
            # The second derivative too: its error would otherwise set the width of an interval.
            rows = np.flatnonzero(np.tile(doubtful[:, column], 2))
            values[rows, column], errors[rows, column] = self._precisely(
                rows.tolist(), omega[column]
            )
        return values, errors + 1e-300, sizes * (1 + self._roundoff)

    def _precisely(self, rows: list[int], omega: float) -> tuple[Complexes, Floats]:
        with ctx.workprec(self._precision):
            for row in set(rows) - self._balls.keys():
                self._balls[row] = acb_poly(self._rows[row])
            # The double nearest π stands for π itself.
            q = acb(-1) if omega == np.pi else acb(0, -omega).exp()
            balls = [self._balls[row](q) for row in rows]
            values = np.array([complex(ball) for ball in balls])
            radii = np.array([float(ball.rad()) for ball in balls])
        return values, 2 * radii + self._roundoff * np.abs(values)
