"""Fit a rational model with dead time to a measured frequency response.

For each order, vector fitting gives a start at each of some dead times. Least squares on the
logarithm of the response, which weighs gain and phase alike, then refines the best. Poles are
stable; zeros may be on either side.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import least_squares

from ..errors import InputError
from .output_error import Dynamics, Mask, Roots, Vector, factors

_Reals = tuple[float, ...]
_Pairs = tuple[tuple[float, float], ...]

MAX_ORDER = 10
MIN_POINTS = 8
_EXACT = 0.004  # a relative error that is not worth a further pole
_NOISY = 0.3  # the relative scatter above which a point shows only the analyser's noise
_MOST_POINTS = 1_200


@dataclass(frozen=True)
class Points:
    """A response at rising frequencies, in radians per second."""

    omega: Vector
    values: Roots

    @cached_property
    def scatter(self) -> Vector:
        """About each point's relative error, from how it differs from its neighbours."""
        steps = np.log(self.values[1:] / self.values[:-1])
        bends = np.abs(np.diff(steps.real, 2) + 1j * np.angle(np.exp(1j * np.diff(steps.imag, 2))))
        around = median_filter(np.pad(bends, (1, 2), "reflect"), 15, mode="reflect")
        return np.asarray(np.hypot(around / 3.7, _EXACT))

    @cached_property
    def clear(self) -> Mask:
        return self.scatter < max(_NOISY, 1.5 * self.scatter.min())

    def part(self, rows: Mask | slice) -> Points:
        return Points(self.omega[rows], self.values[rows])

    def at_most(self, count: int) -> Points:
        return self.part(slice(None, None, -(-len(self.omega) // count)))


@dataclass(frozen=True)
class ResponseModel:
    """gain/den · e^(−delay·s) times each τs + 1 of `zeros` and τ²s² + 2ζτs + 1 of `zero_pairs`."""

    gain: float
    dynamics: Dynamics
    zeros: _Reals = ()
    zero_pairs: _Pairs = ()

    @cached_property
    def num(self) -> Vector:
        """Descending in s."""
        return factors(np.array([self.gain]), self.zeros, self.zero_pairs)

    @property
    def size(self) -> int:
        form = self.dynamics
        return form.order - form.integrators + len(self.num) + bool(form.delay)

    def response(self, omega: Vector) -> Roots:
        return self.dynamics.response(self.num, omega)

    def errors(self, points: Points) -> Roots:
        """The logarithm of the measured response over the model's."""
        return np.asarray(np.log(points.values / self.response(points.omega)))


def _time_constants(roots: Roots) -> tuple[_Reals, _Pairs]:
    reals = tuple(-1 / x.real for x in roots.tolist() if not x.imag)
    return reals, tuple((1 / abs(x), -x.real / abs(x)) for x in roots.tolist() if x.imag > 0)


def _vector_fit(points: Points, weights: Vector, form: Dynamics) -> ResponseModel:
    """Fit by moving the poles of `form`, and keeping its integrators and dead time."""
    middle = np.sqrt(points.omega[0] * points.omega[-1])
    s, unit = 1j * points.omega / middle, 1j * points.omega
    values = points.values * np.exp(unit * form.delay) * unit**form.integrators
    s, values = np.append(s, s.conj())[:, None], np.append(values, values.conj())
    scale = np.tile(weights, 2) / np.abs(values)
    poles, count = form.poles / middle, len(form.poles)
    direct = np.ones((len(s), int(form.integrators > 0)))

    def solved(columns: Roots) -> Roots:
        columns = columns * scale[:, None]
        sizes = np.linalg.norm(columns, axis=0)
        return np.asarray(np.linalg.lstsq(columns / sizes, values * scale, rcond=None)[0] / sizes)

    for _ in range(5 * bool(count)):
        basis = 1 / (s - poles)
        shifts = solved(np.hstack([basis, direct, -values[:, None] * basis]))[-count:]
        poles = np.roots(np.poly(np.diag(poles) - shifts).real).astype(complex)
        poles = -np.maximum(np.abs(poles.real), 1e-4 * np.abs(poles)) + 1j * poles.imag
    residues = solved(np.hstack([1 / (s - poles), direct]))
    parts = (np.atleast_1d(np.poly(np.delete(poles, slice(i, i + 1)))) for i in range(count + 1))
    num = reduce(np.polyadd, map(np.multiply, residues, parts)).real
    lags, pole_pairs = _time_constants(poles * middle)
    dynamics = replace(form, lags=lags, pairs=pole_pairs)
    gain = num[-1] / np.prod(-poles).real
    return ResponseModel(
        float(gain), dynamics, *_time_constants(np.roots(num).astype(complex) * middle)
    )


def _refined(model: ResponseModel, points: Points, weights: Vector) -> ResponseModel:
    top, form, reals = points.omega[-1], model.dynamics, len(model.zeros)
    count, sizes = len(form.parameters), np.maximum(np.abs(model.zeros), 1 / top)
    periods, zetas = np.reshape(model.zero_pairs, (-1, 2)).T

    def unpack(x: Vector) -> ResponseModel:
        poles, (gain,), zeros, pairs = np.split(x, [count, count + 1, count + 1 + reals])
        delay = poles[0] / top * bool(form.delay)
        pairs = pairs.reshape(2, -1)
        return ResponseModel(
            model.gain * float(np.exp(gain)),
            form.with_parameters(np.append(delay, poles[1:])),
            tuple((zeros * sizes).tolist()),
            tuple(zip(np.exp(pairs[0]).tolist(), pairs[1].tolist(), strict=True)),
        )

    start = np.array(
        [form.delay * top, *form.parameters[1:], 0, *model.zeros / sizes, *np.log(periods), *zetas]
    )
    low, high = start - 30, start + 30
    low[0] = -1e-9
    taus = [*range(1, 1 + len(form.lags)), *range(1 + len(form.lags), count, 2)]
    start[taus] = np.maximum(start[taus], np.log(0.011 / top))  # A faster pole makes no difference.
    low[taus], high[taus] = np.log(0.01 / top), start[taus] + 30

    def residual(x: Vector) -> Vector:
        return np.asarray(unpack(start + x - 1).errors(points) * weights).view(float)

    # Steps are sized by the starting values, so those are moved to 1.
    found = least_squares(
        residual,
        np.ones(len(start)),
        bounds=(low - start + 1, high - start + 1),
        loss="soft_l1",
        f_scale=3.0,
        ftol=1e-4,
        max_nfev=25,
    )
    best = unpack(start + found.x - 1)
    return replace(best, dynamics=replace(best.dynamics, delay=max(best.dynamics.delay, 0.0)))


def _fewer(reals: _Reals, pairs: _Pairs) -> Iterator[tuple[float, _Reals, _Pairs]]:
    """Yield the lag lost and the roots left, when the fastest is dropped or a pair becomes one."""
    if reals:
        fastest, *others = sorted(reals, key=abs)
        yield fastest, tuple(others), pairs
    if pairs:
        (tau, zeta), *slower = sorted(pairs)
        yield 2 * zeta * tau, reals, tuple(slower)
        yield 0.0, (*reals, 2 * zeta * tau), tuple(slower)


def _simpler(model: ResponseModel) -> Iterator[ResponseModel]:
    """Yield the model with fewer zeros, with fewer poles, or without dead time."""
    form = model.dynamics
    for lead, zeros, pairs in _fewer(model.zeros, model.zero_pairs):
        yield ResponseModel(
            model.gain, replace(form, delay=max(form.delay - lead, 0.0)), zeros, pairs
        )
    for lag, lags, pairs in _fewer(form.lags, form.pairs):
        if (fewer := replace(form, lags=lags, pairs=pairs)).order >= len(model.num):
            yield replace(model, dynamics=replace(fewer, delay=form.delay + lag))
    if form.delay:
        yield replace(model, dynamics=replace(form, delay=0.0))


def _phase_lost(points: Points) -> float:
    """The phase lost over the sweep. The slope so far says how many turns a step may hide."""
    steps, widths = np.angle(points.values[1:] / points.values[:-1]), np.diff(points.omega)
    for i in range(5, len(steps)):
        expected = min(np.median(steps[i - 5 : i] / widths[i - 5 : i]) * widths[i], 0.0)
        if expected < -1 and widths[i] < 2 * widths[i - 1]:
            steps[i] += 2 * np.pi * round((expected - steps[i]) / (2 * np.pi))
    return float(-steps.sum())


def fit_response(measured: Points, most: int = MAX_ORDER) -> ResponseModel:
    """The model of order up to `most` with the least Bayesian information criterion."""
    if len(measured.omega) < MIN_POINTS or measured.clear.sum() < MIN_POINTS:
        raise InputError(f"has fewer than {MIN_POINTS} frequencies with a usable response")
    clear = measured.part(measured.clear)
    points, few = clear.at_most(_MOST_POINTS), clear.at_most(300)
    weights, rough = (
        1 / np.interp(x.omega, measured.omega, measured.scatter) for x in (points, few)
    )
    count = len(points.omega)

    def level(model: ResponseModel) -> float:
        """The mean square of the error over the scatter, in which outliers count less."""
        squares = np.abs(model.errors(points) * weights) ** 2
        mean = np.mean(18 * (np.sqrt(1 + squares / 9) - 1) + (_EXACT * weights) ** 2)
        return float(mean) if np.isfinite(mean) else np.inf

    def cost(model: ResponseModel) -> float:
        return float(2 * count * np.log(level(model)) + model.size * price)

    def pruned(model: ResponseModel) -> ResponseModel:
        trials = (_refined(x, points, weights) for x in _simpler(model) if cost(x) < np.inf)
        better = next((x for x in trials if cost(x) < cost(model)), None)
        return pruned(better) if better else model

    price = max(2 * np.log(2 * count), count / 15)  # of a parameter
    lost, start = _phase_lost(few), slice(count // 8 + 3)
    slope = np.polyfit(np.log(points.omega[start]), np.log(np.abs(points.values[start])), 1)[0]
    found = list[ResponseModel]()
    with np.errstate(all="ignore"):
        for integrators in {0, int(np.clip(round(-slope), 0, 2))}:
            own: list[ResponseModel] = []
            for poles in range(not integrators, min(most - integrators, count // 3) + 1):
                fits = []
                for form in _starts(few, lost, integrators, poles, own[-2:-1]):
                    with suppress(np.linalg.LinAlgError, ZeroDivisionError):
                        fits.append(_vector_fit(few, rough, form))
                best = min(fits, key=cost, default=None)
                if best and cost(best) < np.inf:
                    own.append(_refined(best, points, weights))
                best = min(own[:-2], key=cost, default=None)
                if best and level(best) < 3 and cost(best) < min(map(cost, own[-2:])):
                    break
            found += map(pruned, sorted(own, key=cost)[:2])
        if not found:
            raise InputError("no model could be fitted; check the columns and their units")
        return min(found, key=cost)


def _starts(
    points: Points, lost: float, integrators: int, count: int, smaller: list[ResponseModel]
) -> Iterator[Dynamics]:
    """Poles spread over the band at each likely dead time; and a resonance where `smaller` errs."""
    low, top = points.omega[[0, -1]]
    pairs = tuple((1 / x, 0.05) for x in np.geomspace(low, top, count // 2 + 2)[1:-1])
    lags = ((low * top) ** -0.5,) * (count % 2)
    phases = lost - np.pi / 3 * np.arange(-1, 3 * min(count, 4) + 1)
    for phase in (*phases[phases > 0], 1e-3):
        yield Dynamics(lags, pairs, phase / top, integrators)
    for model in (x for x in smaller if len(x.dynamics.poles) == count - 2):
        form, errors = model.dynamics, model.errors(points).real
        for worst in points.omega[[np.argmax(errors), np.argmin(errors)]]:
            yield replace(form, pairs=(*form.pairs, (1 / worst, 0.03)))


def misfit(model: ResponseModel, measured: Points) -> tuple[float, float]:
    """The rms of the relative error, and its peak beyond the points' scatter."""
    errors = model.errors(measured.part(measured.clear))
    smooth = np.hypot(*(median_filter(x, 5, mode="mirror") for x in (errors.real, errors.imag)))
    beyond = smooth - measured.scatter[measured.clear]
    return float(np.sqrt(np.mean(np.abs(errors) ** 2))), float(beyond.max())
