"""Output-error fitting: simulate a continuous plant on the logged input and match the output.

Time is in samples. The poles and the dead time are found by nonlinear least squares. The numerator,
offset and initial state enter linearly and are solved for at each step (variable projection).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares
from scipy.signal import lfilter

from ..plants.plant import MAX_DELAY_SAMPLES

Vector = NDArray[np.float64]
Roots = NDArray[np.complex128]
Mask = NDArray[np.bool_]
# Before the log the plant was in steady state at the first input, or at zero input, or was moving.
Start = Literal["steady", "off", "moving"]


@dataclass(frozen=True)
class Record:
    """An evenly sampled log. u is held between samples, and y is valid only where `known`."""

    u: Vector
    y: Vector
    known: Mask

    @property
    def longest_delay(self) -> int:
        return min(len(self.u) // 2, MAX_DELAY_SAMPLES)

    @property
    def spread(self) -> float:
        """‖y − mean y‖₂, which normalises the fit error."""
        seen = self.y[self.known]
        return float(np.linalg.norm(seen - seen.mean())) or 1.0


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

    @property
    def order(self) -> int:
        return self.integrators + len(self.lags) + 2 * len(self.pairs)

    @property
    def size(self) -> int:
        """The number of fitted parameters, besides the gain, the dead time and the offset."""
        state = self.order if self.start == "moving" else 0
        return self.order - self.integrators + self.zeros + state

    @property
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

    @property
    def den(self) -> Vector:
        """Descending in s."""
        den = np.array([1.0] + [0.0] * self.integrators)
        for factor in [[t, 1] for t in self.lags] + [[t * t, 2 * z * t, 1] for t, z in self.pairs]:
            den = np.convolve(den, factor)
        return den

    def stretched(self, factor: float) -> Dynamics:
        """The same plant in a unit of time that is `factor` times shorter."""
        return replace(
            self,
            lags=tuple(tau * factor for tau in self.lags),
            pairs=tuple((tau * factor, zeta) for tau, zeta in self.pairs),
            delay=self.delay * factor,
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

    def initial_input(self, u: Vector) -> float:
        """The input before the log began."""
        return 0.0 if self.start == "off" else float(u[0])

    def forced(self, u: Vector) -> Vector:
        """Regressors: row j is the response of s^j/den to u, starting from steady state."""
        skipped = min(int(self.delay), len(u) - 1)
        moves = u[: len(u) - skipped] - self.initial_input(u)
        rows = np.zeros((self.zeros + 1, len(u)))
        for p, residue, taps in self.modes():
            if p.imag:
                state = lfilter(np.array(taps), np.array([1, -np.exp(p)]), moves.astype(complex))
            else:
                state = lfilter(np.real(taps), np.array([1, -np.exp(p.real)]), moves)
            for j, row in enumerate(rows):
                row[skipped:] += (residue * p**j * state).real
        return rows

    def unforced(self, count: int) -> Vector:
        """Regressors for the offset and, after a moving start, the drift and the free response."""
        rows, time = [np.ones(count)], np.arange(count, dtype=float)
        if self.start == "moving":
            rows += [time] * self.integrators
            for p in self.poles:
                alive = int(min(count, 1 - 40 / p.real))
                motion = np.exp(p * time[:alive])
                rows.append(np.zeros(count))
                rows[-1][:alive] = motion.imag if p.imag < 0 else motion.real
        return np.array(rows)


@dataclass(frozen=True)
class OutputErrorFit:
    """A fitted model. `weights` multiply the rows of `forced`, then those of `unforced`."""

    dynamics: Dynamics
    weights: Vector
    predicted: Vector
    error: float  # ‖y − ŷ‖/‖y − mean y‖

    @property
    def gain(self) -> float:
        return float(self.weights[0])


def solve(dynamics: Dynamics, record: Record) -> OutputErrorFit:
    """Fit the numerator, offset and initial state by least squares, with `dynamics` fixed."""
    rows = np.vstack([dynamics.forced(record.u), dynamics.unforced(len(record.u))])
    seen = rows if record.known.all() else rows * record.known
    gram = seen @ seen.T
    sizes = np.sqrt(np.diag(gram)) + 1e-100
    # Regularisation keeps nearly collinear rows from cancelling with huge weights.
    gram = gram / np.outer(sizes, sizes) + 1e-12 * np.eye(len(rows))
    weights = np.linalg.solve(gram, seen @ record.y / sizes) / sizes
    predicted = weights @ rows
    error = np.linalg.norm((record.y - predicted) * record.known) / record.spread
    return OutputErrorFit(dynamics, weights, predicted, float(error))


def refine(dynamics: Dynamics, record: Record, steps: int = 30) -> OutputErrorFit:
    """Optimise the poles and the dead time locally, starting from `dynamics`."""
    lags, spread = len(dynamics.lags), record.spread
    unit = max(1.0, min([*dynamics.lags, *(tau for tau, _ in dynamics.pairs)], default=1.0) / 3)

    def unpack(x: Vector) -> Dynamics:
        values = np.exp(x[1:]).tolist()
        pairs = tuple(zip(values[lags::2], values[lags + 1 :: 2], strict=True))
        return replace(
            dynamics, delay=float(x[0] - 1) * unit, lags=tuple(values[:lags]), pairs=pairs
        )

    def residual(x: Vector) -> Vector:
        return (solve(unpack(x), record).predicted - record.y) * record.known / spread

    taus, zetas = np.log([0.1, 10 * len(record.u)]), np.log([0.005, 100])
    # The delay is offset by 1, since the solver sizes its first step by the starting values.
    limits = [[1, 1 + record.longest_delay / unit], *[taus] * lags]
    low, high = np.array(limits + [taus, zetas] * len(dynamics.pairs)).T
    start = np.array(
        [1 + dynamics.delay / unit, *np.log([*dynamics.lags, *np.ravel(dynamics.pairs)])]
    )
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


def cover_residual(fit: OutputErrorFit, record: Record) -> tuple[float, float]:
    """Return the peaks of an input disturbance w and of sensor noise that explain the residual.

    w is the residual through a regularised inverse of the plant, and the noise is what remains. Of
    four such splits, the one with the least weighted sum, relative to the spans of u and y, is
    taken.
    """
    from scipy.fft import irfft, next_fast_len, rfft

    time, seen = np.arange(len(record.u)), record.y[record.known]
    residual = np.interp(time, time[record.known], seen - fit.predicted[record.known])
    half = np.pad(residual, (0, next_fast_len(len(time), real=True) - len(time)), "reflect")
    spectrum = rfft(np.concatenate([half, half[::-1]]))  # Mirrored, so that its ends meet.
    q = np.exp(-1j * np.pi * np.maximum(np.arange(len(spectrum)), 1e-6) / len(half))
    num = fit.weights[fit.dynamics.zeros :: -1]
    plant = sum(
        np.polyval(num, p) * residue * (taps[1] + taps[2] * q) * q / (1 - np.exp(p) * q)
        for p, residue, taps in fit.dynamics.modes()
    )
    u_span, y_span = float(np.ptp(record.u)), float(np.ptp(seen))
    splits = []
    for level in (0.03, 0.1, 0.3, 1.0):
        w = spectrum * np.conj(plant) / (np.abs(plant) ** 2 + (level * y_span / u_span) ** 2)
        rest = residual - irfft(w * plant)[: len(time)]
        splits.append((float(abs(irfft(w)).max()), float(abs(rest).max())))
    # Noise weighs more, because feedback amplifies it on its way to u.
    return min(splits, key=lambda split: split[0] / u_span + 3 * split[1] / y_span)
