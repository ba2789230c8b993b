"""Output-error fitting: simulate a continuous plant on the logged input and match the output.

Time is in samples. The poles and the dead time are found by nonlinear least squares. The numerator,
offset and initial state enter linearly and are solved for at each step (variable projection).
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares
from scipy.signal import lfilter

from ..plants.plant import MAX_DELAY_SAMPLES

Vector = NDArray[np.float64]
Roots = NDArray[np.complex128]
Mask = NDArray[np.bool_]
# Before the log the plant was in steady state at the first input or at `before`, or was moving.
Start = Literal["steady", "off", "moving"]


@dataclass(frozen=True)
class EvenLog:
    """An evenly sampled log. u is held between samples, and y is valid only where `known`."""

    u: Vector
    y: Vector
    known: Mask
    before: float | None = None  # the input before the log, if it is given
    further: tuple[Vector, ...] = ()  # measured disturbances
    setpoint: Vector | None = None  # if it is to be the instrument
    # An error is passed through this filter, and then projected on these orthonormal rows.
    whitening: tuple[Vector, Vector] | None = None
    instruments: Vector | None = None
    plain: float = 0.0  # a weight with which the error as it is counts too

    @property
    def longest_delay(self) -> int:
        return min(len(self.u) // 2, MAX_DELAY_SAMPLES)

    def filtered(self, rows: Vector) -> Vector:
        """The known samples, whitened. A gap is bridged, so that drift makes no jump in it."""
        if self.known.all():
            return np.asarray(lfilter(*self.whitening, rows)) if self.whitening else rows
        if self.whitening:
            rows = lfilter(*self.whitening, np.apply_along_axis(self.bridged, -1, rows))
        return rows[..., self.known]

    def bridged(self, signal: Vector) -> Vector:
        """The signal with straight lines where y is not known."""
        time = np.arange(len(signal))
        return np.asarray(np.interp(time, time[self.known], signal[self.known]))

    def weighted(self, rows: Vector) -> Vector:
        """What counts of these signals in a fit."""
        seen = self.filtered(rows)
        if self.plain:
            return np.concatenate([seen, self.plain * rows[..., self.known]], axis=-1)
        return seen if self.instruments is None else seen @ self.instruments.T

    @cached_property
    def target(self) -> Vector:
        return self.weighted(self.y)

    @cached_property
    def spread(self) -> float:
        """The weighted ‖y − mean y‖₂, which normalises the fit error."""
        return float(np.linalg.norm(self.weighted(self.y - self.y[self.known].mean()))) or 1.0


def factors(first: Vector, reals: Iterable[float], pairs: Iterable[tuple[float, float]]) -> Vector:
    """`first` times each τs + 1 of `reals` and each τ²s² + 2ζτs + 1 of `pairs`, descending in s."""
    each = [[t, 1] for t in reals] + [[t * t, 2 * z * t, 1] for t, z in pairs]
    return reduce(np.convolve, each, first)


@dataclass(frozen=True)
class Dynamics:
    """A model without its linear parameters: poles, dead time, number of zeros and start.

    den is s^integrators times each τs + 1 of `lags` and each τ²s² + 2ζτs + 1 of `pairs`.
    """

    lags: tuple[float, ...] = ()
    pairs: tuple[tuple[float, float], ...] = ()  # τ and ζ; ζ > 1 gives two real poles
    delay: float = 0.0
    integrators: int = 0
    zeros: int = 0
    start: Start = "steady"
    feeds: tuple[float, ...] = ()  # a further input passes through one more lag, a zero and 1/den

    @property
    def order(self) -> int:
        return self.integrators + len(self.lags) + 2 * len(self.pairs)

    @cached_property
    def poles(self) -> Roots:
        """The poles other than s = 0. Repeated ones are nudged apart for the partial fractions."""
        poles = [complex(-1 / tau) for tau in self.lags]
        for tau, zeta in self.pairs:
            root = zeta + complex(zeta * zeta - 1) ** 0.5
            poles += [-root / tau, -1 / (root * tau)]
        for i in range(len(poles)):
            while any(abs(poles[i] - other) < 1e-4 * abs(other) for other in poles[:i]):
                poles[i] *= 1.0002
        return np.array(poles, complex)

    @property
    def slowest(self) -> float:
        """The longest time constant; an integrator does not count."""
        return float(np.max(1 / abs(self.poles), initial=0))

    @cached_property
    def den(self) -> Vector:
        """Descending in s."""
        return factors(np.array([1.0] + [0.0] * self.integrators), self.lags, self.pairs)

    def response(self, num: Vector, omega: Vector) -> Roots:
        """The frequency response with this numerator, without the hold."""
        s = 1j * omega
        return np.asarray(np.polyval(num, s) * np.exp(-s * self.delay) / np.polyval(self.den, s))

    def stretched(self, factor: float) -> Dynamics:
        """This plant in a unit of time that is `factor` times shorter."""
        return replace(
            self,
            lags=tuple(tau * factor for tau in self.lags),
            pairs=tuple((tau * factor, zeta) for tau, zeta in self.pairs),
            delay=self.delay * factor,
            feeds=tuple(tau * factor for tau in self.feeds),
        )

    def modes(self) -> list[tuple[complex, complex, list[complex]]]:
        """For each pole p: p, the residue of 1/den there, and the sampled numerator of 1/(s − p).

        The numerator includes the zero-order hold and the fractional part of the dead time.
        """
        poles, held = np.append(self.poles, [0] * self.integrators), 1 - self.delay % 1
        modes = []
        for i, p in enumerate(poles):
            early, whole = (np.expm1(p * held) / p, np.expm1(p) / p) if p else (held, 1)
            residue = 1 / (self.den[0] * np.prod(p - np.delete(poles, i)))
            modes.append((p, residue, [0, early, whole - early]))
        return modes

    def feed(self, index: int) -> Dynamics:
        """The dynamics from a further input to y."""
        return replace(self, lags=(*self.lags, self.feeds[index]), delay=0.0, zeros=1, feeds=())

    def initial_input(self, record: EvenLog) -> float:
        """The input before the log began."""
        return (record.before or 0.0) if self.start == "off" else float(record.u[0])

    def forced(self, u: Vector) -> Vector:
        """Regressors: row j is the response of s^j/den to u, from rest."""
        skipped = min(int(self.delay), len(u) - 1)
        moves = u[: len(u) - skipped]
        rows = np.zeros((self.zeros + 1, len(u)))
        for p, residue, taps in self.modes():
            if p.imag:
                state = lfilter(np.array(taps), np.array([1, -np.exp(p)]), moves.astype(complex))
            else:
                state = lfilter(np.real(taps), np.array([1, -np.exp(p.real)]), moves)
            for j, row in enumerate(rows):
                row[skipped:] += (residue * p**j * state).real
        return rows

    def unforced(self, record: EvenLog) -> Vector:
        """Regressors for the offset; the drift and free response, if moving; each further input."""
        count = len(record.u)
        rows, time = [np.ones(count)], np.arange(count, dtype=float)
        if self.start == "moving":
            rows += [time] * self.integrators
            for p in self.poles:
                alive = int(min(count, 1 - 40 / p.real))
                motion = np.exp(p * time[:alive])
                rows.append(np.zeros(count))
                rows[-1][:alive] = motion.imag if p.imag < 0 else motion.real
        for i, x in enumerate(record.further):
            rows += list(self.feed(i).forced(x - x[0]))
        return np.array(rows)

    def regressors(self, record: EvenLog) -> Vector:
        return np.vstack(
            [self.forced(record.u - self.initial_input(record)), self.unforced(record)]
        )

    @property
    def parameters(self) -> Vector:
        """The dead time, and the logarithm of each other."""
        return np.array([self.delay, *np.log([*self.lags, *self.feeds, *np.ravel(self.pairs)])])

    def with_parameters(self, x: Vector) -> Dynamics:
        values, lags = np.exp(x[1:]).tolist(), len(self.lags)
        first = lags + len(self.feeds)
        pairs = tuple(zip(values[first::2], values[first + 1 :: 2], strict=True))
        own, feeds = tuple(values[:lags]), tuple(values[lags:first])
        return replace(self, delay=float(x[0]), lags=own, feeds=feeds, pairs=pairs)


@dataclass(frozen=True)
class OutputErrorFit:
    """A fitted model. `weights` multiply the rows of `forced`, then those of `unforced`."""

    dynamics: Dynamics
    weights: Vector
    predicted: Vector
    error: float  # the weighted ‖y − ŷ‖/‖y − mean y‖

    @property
    def gain(self) -> float:
        return float(self.weights[0])

    @property
    def num(self) -> Vector:
        """Descending in s."""
        return self.weights[self.dynamics.zeros :: -1]

    def response(self, omega: Vector) -> Roots:
        """The frequency response at these radians per sample, without the hold."""
        return self.dynamics.response(self.num, omega)


def closest(fits: Iterable[OutputErrorFit]) -> OutputErrorFit:
    """The fit with the least error."""
    return min(fits, key=lambda fit: fit.error)


def solve(dynamics: Dynamics, record: EvenLog, num: Vector | None = None) -> OutputErrorFit:
    """Fit the offset, the initial state and, unless it is given, the numerator by least squares."""
    rows, given = dynamics.regressors(record), np.zeros(0) if num is None else num[::-1]
    fixed, seen = np.split(record.weighted(rows), [len(given)])
    target, gram = record.target - given @ fixed, seen @ seen.T
    sizes = np.sqrt(np.diag(gram)) + 1e-100
    # Regularisation keeps nearly collinear rows from cancelling with huge weights.
    gram = gram / np.outer(sizes, sizes) + 1e-12 * np.eye(len(seen))
    free = np.linalg.solve(gram, seen @ target / sizes) / sizes
    weights, error = np.append(given, free), np.linalg.norm(target - free @ seen) / record.spread
    return OutputErrorFit(dynamics, weights, weights @ rows, float(error))


def refine(dynamics: Dynamics, record: EvenLog, steps: int = 30) -> OutputErrorFit:
    """Optimise the poles and the dead time locally, starting from `dynamics`."""
    unit = max(1.0, min([*dynamics.lags, *(tau for tau, _ in dynamics.pairs)], default=1.0) / 3)

    # The delay is offset by 1, since the solver sizes its first step by the starting values.
    def unpack(x: Vector) -> Dynamics:
        return dynamics.with_parameters(np.append((x[0] - 1) * unit, x[1:]))

    def residual(x: Vector) -> Vector:
        return record.weighted(solve(unpack(x), record).predicted - record.y) / record.spread

    taus, zetas = np.log([0.1, 10 * len(record.u)]), np.log([0.005, 100])
    limits = [[1, 1 + record.longest_delay / unit], *[taus] * len(dynamics.lags + dynamics.feeds)]
    low, high = np.array(limits + [taus, zetas] * len(dynamics.pairs)).T
    start = np.append(1 + dynamics.delay / unit, dynamics.parameters[1:])
    found = least_squares(
        residual,
        np.clip(start, low + 1e-3, high - 1e-3),
        bounds=(low, high),
        diff_step=[1e-6] * len(start),
        ftol=1e-4,
        gtol=1e-12,
        max_nfev=steps,
    )
    return solve(unpack(found.x), record)
