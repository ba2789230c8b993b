"""Fits that drift and feedback do not mislead, and their standard errors.

A plain fit spends the model on whatever drifts. Here the error first passes through a filter that
makes it white, as in a Box–Jenkins model. Under feedback u depends on the disturbance, so only the
part of that error counts which the setpoint could have caused: the setpoint is the instrument.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from .output_error import (
    Dynamics,
    EvenLog,
    OutputErrorFit,
    Roots,
    Vector,
    closest,
    refine,
    solve,
)
from .structure_search import best_start, mimics_drift, starts

_BLENDS = (3.0, 0.15), (0.6, 0.2)  # the plain error's relative weight, and the change allowed
_LOAD = 0.15  # the expected size of a slow load, in spans of u
_STEP = 1e-5  # of a parameter, for its derivative


def _whitening(error: Vector) -> tuple[Vector, Vector]:
    """The (1 − q)(1 − φq)/((1 − θ₁q)(1 − θ₂q)) that leaves least of the error.

    It always allows for drift, since the fit that left this error has absorbed some.
    """
    rows = np.array([error / (error.std() + 1e-300), np.ones(len(error))])

    def polynomials(x: Vector) -> tuple[Vector, Vector]:
        zero, *poles = 1 - np.exp(x)
        return np.poly([1, zero]).astype(float), np.poly(poles).astype(float)

    def left(x: Vector) -> Vector:
        white, offset = lfilter(*polynomials(x), rows)
        return np.asarray(white - offset * (white @ offset) / (offset @ offset))

    low, high = np.log(min(6 / len(error), 0.1)), np.log(1.9)
    grid = np.linspace(low + 0.1, 0.0, 5)
    guesses = (np.array(x) for x in product(grid[::2], grid, grid) if x[1] <= x[2])
    start = min(guesses, key=lambda x: float(np.linalg.norm(left(x))))
    return polynomials(least_squares(left, start, bounds=(low, high), ftol=1e-3, max_nfev=12).x)


def _instruments(record: EvenLog, setpoint: Vector) -> Vector:
    """Orthonormal rows that span a linear loop's responses to the setpoint and to its start."""
    count = len(setpoint)
    moves, pulse = setpoint - setpoint[0], np.eye(1, count)[0]
    rows = [np.ones(count), *(np.append(np.zeros(i), moves[:-i]) for i in (1, 2, 3))]
    for pole in np.exp(-1 / np.geomspace(1.5, max(count / 4, 2), 8)):
        state = lfilter([0, 1 - pole], [1, -pole], moves)
        rows.append(lfilter([1], [1, -pole], pulse))
        for _ in range(4):  # Laguerre's functions
            rows.append(state)
            state = lfilter([-pole, 1], [1, -pole], state)
    seen = record.filtered(np.array([*rows, *record.further]))
    seen /= np.linalg.norm(seen, axis=1, keepdims=True) + 1e-300
    _, strengths, basis = np.linalg.svd(seen, full_matrices=False)
    return np.asarray(basis[strengths > 1e-4])


def two_stage(record: EvenLog, setpoint: Vector) -> EvenLog:
    """The parts of u and y that follow from the setpoint. A plain fit to those is unbiased."""
    whole = replace(record, known=np.ones(len(record.u), bool))
    basis = _instruments(whole, setpoint)
    u, y = np.array([record.u, record.bridged(record.y)]) @ basis.T @ basis
    return replace(whole, u=u, y=y)


def _reweighted(record: EvenLog, fit: OutputErrorFit) -> EvenLog:
    error = record.bridged(record.y - fit.predicted)
    white = replace(record, whitening=_whitening(error), instruments=None)
    if record.setpoint is None:
        return white
    return replace(white, instruments=_instruments(white, record.setpoint))


@dataclass(frozen=True)
class WeightedFit:
    """`fit` is the best under the weights that `record` has."""

    fit: OutputErrorFit
    record: EvenLog

    def refitted(self) -> WeightedFit:
        """Fit again, with the weights that this fit's error gives."""
        record = _reweighted(self.record, self.fit)
        return WeightedFit(_refined(self.fit, record, 8), record)

    @property
    def score(self) -> float:
        """A cost for comparing fits that each have their own weights."""
        return float(self.record.known.sum() * np.log(self.variance)) + self.cost(self.fit)

    @cached_property
    def variance(self) -> float:
        """The whitened error's variance, with a floor so that exact data asks for no more poles."""
        white = self.record.filtered(self.record.y - self.fit.predicted)
        return float(white @ white / max(len(white) - 8, 1)) + 1e-11

    def excess(self, other: OutputErrorFit) -> float:
        """How much greater another fit's χ² is."""
        return (other.error**2 - self.fit.error**2) * self.record.spread**2 / self.variance

    def cost(self, other: OutputErrorFit) -> float:
        """χ² plus a price per parameter.

        The price is low for two lags. It is high for what can mimic a drift or the other sign: an
        unsteady start, a slow inverse response, and a long dead time.
        """
        count, form = int(self.record.known.sum()), other.dynamics
        poles, price = form.order - form.integrators, max(1.3 * np.log(count), count / 40)
        dear = max(poles - 2, 0) + form.zeros + 3 * form.order * (form.start == "moving")
        dear += 2 * (form.start == "off")
        dear += 3 * bool((other.num[0] * other.gain < 0) and form.slowest > count / 12)
        late = max(form.delay - form.slowest, 0.0) / 3
        return self.excess(other) + 5 * min(poles, 2) + dear * price + late

    def blended(self, omega: Vector) -> OutputErrorFit:
        """Refit with the plain error counting too, as far as that changes little at `omega`.

        The plain error tells more of the slow response, unless drift has misled it.
        """
        plain, own = replace(self.record, whitening=None), self.fit.dynamics
        left = solve(own, plain, self.fit.num).error * plain.spread + 1e-300

        def change(fit: OutputErrorFit, other: OutputErrorFit) -> float:
            return float(np.abs(fit.response(omega) / other.response(omega) - 1).max())

        for share, most in _BLENDS:
            both = replace(self.record, plain=share * self.fit.error * self.record.spread / left)
            fits = [refine(own, both, 15)]
            if own.start != "moving" and "moving" in starts(plain):
                moving = refine(replace(own, start="moving"), both, 15)
                fits += [moving] * (change(moving, fits[0]) < 0.1)
            found = best_start([solve(x.dynamics, plain, x.num) for x in fits], own.start)
            if change(found, self.fit) < most:
                return found
        return self.fit

    def _moved(self, change: Vector) -> OutputErrorFit:
        """The fit with its nonlinear parameters, and then its weights, changed by this much."""
        fit, count = self.fit, len(self.fit.dynamics.parameters)
        dynamics = fit.dynamics.with_parameters(fit.dynamics.parameters + change[:count])
        weights = fit.weights + change[count:]
        return OutputErrorFit(dynamics, weights, weights @ dynamics.regressors(self.record), 0.0)

    @cached_property
    def _nearby(self) -> list[OutputErrorFit]:
        count = len(self.fit.dynamics.parameters) + len(self.fit.weights)
        return [self._moved(change) for change in _STEP * np.eye(count)]

    @cached_property
    def _slopes(self) -> Vector:
        changes = np.array([x.predicted - self.fit.predicted for x in self._nearby])
        return self.record.weighted(changes / _STEP)

    def _at_input(self, added: Vector) -> Vector:
        """The weighted response to a signal that is added to u."""
        return self.record.weighted(self.fit.num[::-1] @ self.fit.dynamics.forced(added))

    def errors(self, omega: Vector) -> tuple[Roots, Roots]:
        """The change in the log of the response if a load is allowed for, and its standard error.

        The load is a parabola, which is too smooth for the whitening to tell from a slow response.
        The imaginary parts are those of the phase.
        """
        record, time = self.record, np.linspace(0, 1, len(self.record.u))
        shapes = time, 2 * time * (1 - time)
        slopes = np.vstack([self._slopes, list(map(self._at_input, shapes))])
        prior = np.eye(len(slopes))[:, len(self._slopes) :] * self.variance**0.5 / _LOAD
        slopes = np.hstack([slopes, prior])
        sizes = np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-100
        axes, strengths, rows = np.linalg.svd(slopes / sizes, full_matrices=False)
        logs = np.log([x.response(omega) / self.fit.response(omega) for x in self._nearby]) / _STEP
        parts = (axes / sizes)[: len(logs)].T @ logs / np.maximum(strengths, 1e-7)[:, None]
        spread = np.linalg.norm(parts.real, axis=0) + 1j * np.linalg.norm(parts.imag, axis=0)
        shift = rows[:, : -len(shapes)] @ record.weighted(record.y - self.fit.predicted) @ parts
        return shift, spread * self.variance**0.5

    def coefficient(self, added: Vector) -> tuple[float, float]:
        """The fitted weight of a further signal at the plant's input, and its standard error."""
        column = self._at_input(added)
        basis = np.linalg.qr(self._slopes.T)[0]
        own = column - basis @ (column @ basis)
        size = float(np.linalg.norm(own))
        if not size > 1e-3 * np.linalg.norm(column):
            return 0.0, np.inf
        error = self.record.weighted(self.record.y - self.fit.predicted)
        return float(error @ own) / size**2, self.variance**0.5 / size

    def might_be_a_lag(self) -> bool:
        """Whether a lag three times as long as the log does as well as the integrator."""
        form = self.fit.dynamics
        lag = replace(form, integrators=0, lags=(*form.lags, 3.0 * len(self.record.u)))
        return self.excess(solve(lag, self.record)) < 9


def best_weighted(fits: Sequence[OutputErrorFit], record: EvenLog, grow: bool) -> WeightedFit:
    """Refine plain fits under the weights, and take the simplest that does about as well.

    With `grow`, a second lag is tried in place of a dead time.
    """
    first = closest([fit for fit in fits if not fit.dynamics.zeros] or fits)
    record = _reweighted(record, solve(first.dynamics, record, first.num))
    trials = [_refined(fit, record, 7) for fit in fits]
    trials += [refine(form, record, 12) for form in _with_lag_for_delay(trials) if grow]
    trials = _ranked([x for x in trials if _is_resolved(x.dynamics, record)] or trials, record)
    # The weights favour the fit that they came from, so the plain structures get another turn.
    plain = [x for x in trials if _is_plain(x.dynamics)]
    plain = [next((x for x in plain if x.dynamics.order == n), trials[0]) for n in (1, 2)]
    finalists = {fit.dynamics: fit for fit in (*trials[:2], *plain)}.values()
    if record.setpoint is None:
        own = (WeightedFit(fit, record).refitted().refitted() for fit in finalists)
        return min(own, key=lambda x: (not _is_resolved(x.fit.dynamics, record), x.score))
    record = _reweighted(record, trials[0])
    return WeightedFit(_ranked([_refined(x, record, 15) for x in finalists], record)[0], record)


def _ranked(fits: list[OutputErrorFit], record: EvenLog) -> list[OutputErrorFit]:
    return sorted(fits, key=WeightedFit(closest(fits), record).cost)


def _refined(fit: OutputErrorFit, record: EvenLog, steps: int) -> OutputErrorFit:
    """Refine from the best of a few dead times, since whitening gives each a local minimum."""
    form, changes = fit.dynamics, ((1, 0), (1, -1), (1, 1), (0.7, 0), (0.4, 0))
    delays = sorted({max(form.delay * x + y, 0.0) for x, y in changes})
    start = closest(solve(replace(form, delay=delay), record) for delay in delays)
    return refine(start.dynamics, record, steps)


def _is_plain(form: Dynamics) -> bool:
    return form.start == "steady" and not (form.zeros or form.integrators)


def _is_resolved(form: Dynamics, record: EvenLog) -> bool:
    """Whether the log can show each pole, and a guessed first step apart from a logged one."""
    moves = np.flatnonzero(np.diff(record.u))
    guessed = form.start == "off" and record.before is None
    if guessed and 0 < len(moves) < 3 and form.delay > moves[0] / 3:
        return False
    return not mimics_drift(form, record) and (form.order < 2 or np.abs(form.poles).max() < 5)


def _with_lag_for_delay(fits: Sequence[OutputErrorFit]) -> list[Dynamics]:
    """The best single lag, with half of its dead time as a second lag."""
    single = [x for x in fits if len(x.dynamics.lags) == x.dynamics.order == 1]
    if not single:
        return []
    form = closest(single).dynamics
    slow, fast = form.lags[0], max(form.delay / 2, 0.5)
    tau = (slow * fast) ** 0.5
    return [replace(form, lags=(), pairs=((tau, (slow + fast) / (2 * tau)),), delay=form.delay / 2)]
