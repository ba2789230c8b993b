"""The frequencies at which the loop gain meets the unit circle or the real axis, with none missed.

An interval is dropped only when an enclosure shows that it holds no crossing. So two crossings
between neighbouring points of a grid are found, and so is a curve that only touches.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..polynomials.poly import DIFFERENCE, Floats, Poly
from ..polynomials.polynomial_enclosure import Spectrum, conjugate, product

_PARTS = np.linspace(0, 1, 9)[:, None]
_MAX_INTERVALS = 1 << 18
_ORIGIN = 1e-11  # radians per sample; round-off does not tell a zero below this from one at 0

# Maps intervals to a function's end values, its distance from their chord, and its round-off.
_Gap = Callable[[Floats, Floats], tuple[Floats, Floats, Floats]]


def _zeros(gap: _Gap, grid: Floats) -> Floats:
    """Points beside every zero of the function, other than one at 0 or π."""
    low, high = np.concatenate([[0.0], grid[:-1]]), grid
    found = []
    while len(low):
        ends, bend, noise = gap(low, high)
        possible = (ends.min(axis=0) <= bend + noise) & (ends.max(axis=0) >= -bend - noise)
        narrow = high - low <= 1e-13 * np.maximum(high, grid[0])
        final = narrow | (np.abs(ends).max(axis=0) + bend <= 2 * noise)
        final |= np.count_nonzero(possible) > _MAX_INTERVALS  # The function is zero throughout.
        found.append(((low + high) / 2)[possible & final & (low > _ORIGIN) & (high < math.pi)])
        low, high = low[possible & ~final], high[possible & ~final]
        points = low * (1 - _PARTS) + high * _PARTS
        low, high = points[:-1].ravel(), points[1:].ravel()
    return np.concatenate(found)


def _scaled(forward: Poly, back: Poly) -> Spectrum:
    """Both polynomials without the dead time, scaled so that their products cannot overflow."""
    size = forward.linf() + back.linf()
    return Spectrum([forward.shifted(-forward.delay) / size, back / size])


def gain_crossovers(forward: Poly, back: Poly, grid: Floats) -> Floats:
    """The frequencies where |forward/back| = 1. `grid` ascends to π and only seeds the search."""
    spectrum = _scaled(forward, back)

    def gap(low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
        x, y = (product(p, conjugate(p)) for p in zip(*spectrum.chords(low, high), strict=True))
        return (x[0] - y[0]).real, x[1] + y[1], x[2] + y[2]

    ends = [omega for omega, q in ((0.0, 1), (math.pi, -1)) if abs(forward(q)) == abs(back(q))]
    return np.concatenate([ends, _zeros(gap, grid)])


def phase_crossovers(forward: Poly, back: Poly, grid: Floats) -> Floats:
    """The frequencies where forward/back is real, 0 and π included."""
    if not forward:
        return np.array([0.0, math.pi])
    # 1 − q = 2 sin(ω/2)·j·e^(−jω/2). Its size is left out, which would flatten the gap at ω = 0.
    zeros, poles = forward.integrators(), back.integrators()
    spectrum = _scaled(forward // DIFFERENCE**zeros, back // DIFFERENCE**poles)
    delay, quarter_turns = forward.delay + (zeros - poles) / 2, (zeros - poles) % 4

    def gap(low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
        x, y = zip(*spectrum.chords(low, high), strict=True)
        turn = 1j**quarter_turns * np.exp(-1j * delay * np.array([low, high]))
        rotation = turn, (delay * (high - low)) ** 2 / 8, abs(delay) * high * 2.0**-51
        ends, bend, noise = product(product(x, conjugate(y)), rotation)
        return ends.imag, bend, noise

    return np.concatenate([[0.0, math.pi], _zeros(gap, grid)])
