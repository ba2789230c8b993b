"""Objectives and constraints, evaluated with their gradients at one candidate controller.

A constraint's metrics are at most zero when it is met, and 0.01 is a violation of about 1 %.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..analysis.frequency_response import evaluate, log_changes
from ..models.limits import Band
from ..plants.plant import Plant
from ..polynomials.poly import Complexes, Floats
from .linearisation import TINY, Indices, L1Term, Metric, PeakTerm, local_maxima
from .parameters import LoopValues, summed
from .responses import Candidate

Metrics = Callable[[Candidate], Iterable[Metric]]
TIME_SCALE = 0.2  # an excess error of this fraction of the step is a violation of 100 %
_GUARD = 0.3  # so a little dead time can raise the sensitivity 1/0.3 times at most
_BELOW_ONE = 0.01  # a resonance that avoids a crossover keeps its log gain this far below 0


@dataclass(frozen=True)
class Criterion:
    """One objective or constraint. Its value is the largest of its metrics."""

    name: str
    metrics: Metrics
    weight: float = 1.0
    shift: float = 0.0  # safety margin, added to each metric
    yields: bool = False  # a constraint that is only approached as far as the others allow


def _plants(candidate: Candidate) -> range:
    return range(len(candidate.grid.space.plants))


def _k_slopes(
    values: LoopValues, plant: int, rows: Indices, gain: Floats | float = 1.0
) -> Complexes:
    """∂k/∂θ at the frequencies `rows`, with one row per parameter."""
    at = values.at
    return np.asarray(at.a[plant, rows] * at.R[:, rows] + gain * at.forward(plant, rows))


def _log_size(values: Complexes) -> Floats:
    return np.log(values.real**2 + values.imag**2 + TINY) / 2


def band(given: Band, sample_time: float, spreads: dict[int, float]) -> Metrics:
    """Constrain the sensitivity or a noise gain between two frequencies.

    `spreads` maps a plant's index to its relative gain range; the worst gain in it is used.
    """
    (low, high), limit, sensor = given.radians(sample_time), given.max, given.sensor[0]

    def metric(candidate: Candidate, plant: int, spread: float) -> Metric:
        values, at = candidate.circle, candidate.grid.circle
        start, stop = np.searchsorted(at.omega, [low * (1 - 1e-12), high * (1 + 1e-12) + 1e-12])
        part = slice(start, stop)
        own, columns = values.feedbacks[sensor], at.feedbacks[sensor]
        if given.of == "sensitivity":
            own, columns = values.R, at.R
        k, gain = values.k[plant, part], np.ones(stop - start)
        if spread:  # k is a straight line in the gain; take its point nearest to zero.
            forward = values.forward(plant, part)
            nearest = -(k * forward.conj()).real / (np.abs(forward) ** 2 + TINY)
            gain += nearest.clip(-spread, spread)
            k = k + (gain - 1) * forward

        def slopes(rows: Indices) -> Floats:
            where = rows + start
            through_k = _k_slopes(values, plant, where, gain[rows]) / k[rows]
            return np.asarray((columns[:, where] / own[where] - through_k).real.T)

        return Metric(PeakTerm(_log_size(at.a[plant, part] * own[part] / (k * limit)), slopes))

    return lambda candidate: [metric(candidate, *entry) for entry in spreads.items()]


def _peak_in_time(
    candidate: Candidate, name: str, plant: int, scale: float, start: int = 0, side: int = 0
) -> PeakTerm:
    """The peak of |response|/scale from sample `start` on; with `side` = ±1, of ±response/scale."""
    series, changes = candidate.since(name, plant, start)
    signs = np.full(len(series), side) if side else np.sign(series)

    def slopes(rows: Indices) -> Floats:
        return np.asarray((changes(rows) * signs[rows] / scale).T)

    return PeakTerm(series * signs / scale, slopes)


def _shifted(peak: PeakTerm, offset: float) -> Metric:
    return Metric(PeakTerm(peak.values + offset, peak.slopes))


def envelope(name: str, limit: float, start: int = 0, sides: Sequence[int] = (1, -1)) -> Metrics:
    """Constrain a time response to ±`limit` from sample `start` on, for every plant."""
    scale = max(limit, TIME_SCALE) if name == "error" else limit
    return lambda candidate: [
        _shifted(_peak_in_time(candidate, name, plant, scale, start, side), -limit / scale)
        for plant in _plants(candidate)
        for side in sides
    ]


def rejection(fraction: float, start: int) -> Metrics:
    """Constrain the load response to a fraction of its own peak from sample `start` on."""

    def metric(candidate: Candidate, plant: int, side: int) -> Metric:
        y, (later, changes) = candidate.series("load", plant), candidate.since("load", plant, start)
        top = int(np.argmax(np.abs(y)))

        def slopes(rows: Indices) -> Floats:
            ratio = changes(rows) - candidate.slopes("load", plant)[:, [top]] * later[rows] / y[top]
            return np.asarray(side * ratio.T / (y[top] * TIME_SCALE))

        return Metric(PeakTerm((side * (later / y[top]) - fraction) / TIME_SCALE, slopes))

    return lambda x: [metric(x, plant, side) for plant in _plants(x) for side in (1, -1)]


def _sums(
    candidate: Candidate, plant: int, weights: dict[str, float], limit: float
) -> tuple[L1Term, ...]:
    return tuple(candidate.l1(name, plant, x / limit) for name, x in weights.items() if x)


def norms(weights: dict[str, float], limit: float, step: float = 0.0) -> Metrics:
    """Constrain a weighted sum of ℓ1 norms, plus `step` times the peak error, on every plant."""

    def metrics(candidate: Candidate) -> Iterator[Metric]:
        for plant in _plants(candidate):
            peak = _peak_in_time(candidate, "error", plant, 1 / (step / limit)) if step else None
            yield Metric(peak, _sums(candidate, plant, weights, limit), -1.0)

    return metrics


def within(weights: dict[str, float], limit: float, name: str, size: float, start: int) -> Metrics:
    """Constrain a weighted sum of ℓ1 norms, plus `size` times a step response from `start` on.

    Beside a step response the sum is taken as a constant, which keeps the LP small.
    """

    def metrics(candidate: Candidate) -> Iterator[Metric]:
        first, side = min(start, candidate.grid.length - 1), int(np.sign(size))
        for plant in _plants(candidate):
            total = sum(x * candidate.norm(key, plant) for key, x in weights.items() if x)
            peak = _peak_in_time(candidate, name, plant, limit / abs(size), first, side)
            yield _shifted(peak, total / limit - 1)

    return metrics if size else norms(weights, limit)


def _numerators(plant: Plant, omega: Floats) -> Complexes:
    return np.array([evaluate(b, omega) for b in plant.numerators])


def dead_time_guard(plants: Sequence[Plant]) -> Metrics:
    """Constrain Re k′/k to stay well above 0, where k′ is k at a slightly different dead time.

    Then k′ is stable too. The plants differ from the nominal one only in b.
    """
    omega, changes = np.zeros(0), list[Complexes]()  # of b, at the last frequencies used

    def metric(values: LoopValues, change: Complexes) -> Metric:
        factors = change / values.k[0]
        ratio = summed(list(factors), values.feedbacks)

        def slopes(rows: Indices) -> Floats:
            direct = summed(list(factors[:, rows]), [T[:, rows] for T in values.at.feedbacks])
            through_k = ratio[rows] * _k_slopes(values, 0, rows) / values.k[0, rows]
            return np.asarray((through_k - direct).real.T)

        return Metric(PeakTerm(_GUARD - 1 - ratio.real, slopes))

    def metrics(candidate: Candidate) -> list[Metric]:
        nonlocal omega, changes
        if omega is not (at := candidate.grid.circle).omega:
            omega, nominal = at.omega, np.array([b[0] for b in at.numerators])
            changes = [_numerators(plant, omega) - nominal for plant in plants]
        return [metric(candidate.circle, change) for change in changes]

    return metrics


def objective(name: str) -> Metrics:
    """The ℓ1 norm of a response of the nominal loop; for "peak", the peak of its step error."""
    if name == "peak":
        return lambda candidate: [Metric(_peak_in_time(candidate, "error", 0, 1.0))]
    return lambda candidate: [Metric(None, (candidate.l1(name, 0, 1.0),))]


def decay(of: str) -> Metrics:
    """Constrain the poles of p = k or F (`of`) to keep their distance from the unit circle.

    The test is Re p(inner circle)/p(unit circle) ≥ ½. Without it, the search would accept ever
    slower poles for negligible gains in the objective.
    """

    def metric(candidate: Candidate, plant: int | None) -> Metric:
        both = candidate.inner, candidate.circle
        inner, outer = (v.F if plant is None else v.k[plant] for v in both)

        def slopes(rows: Indices) -> Floats:
            first, second = (
                v.at.F[:, rows] if plant is None else _k_slopes(v, plant, rows) for v in both
            )
            change = (first - second * inner[rows] / outer[rows]) / outer[rows]
            return np.asarray(-2 * change.real.T)

        return Metric(PeakTerm(1 - 2 * (inner / outer).real, slopes))

    return lambda x: [metric(x, plant) for plant in (_plants(x) if of == "k" else [None])]


def pole_proximity(of: Sequence[str]) -> Metrics:
    """An objective that is about 1/(distance of the nearest pole from the circle)."""

    def metrics(candidate: Candidate) -> list[Metric]:
        peaks = [metric.peak for name in of for metric in decay(name)(candidate) if metric.peak]
        scale = 0.5 / candidate.grid.decay
        return [
            Metric(PeakTerm((p.values + 1) * scale, lambda rows, p=p: p.slopes(rows) * scale))  # type: ignore[misc]
            for p in peaks
        ]

    return metrics


def delay_margin(samples: float, delayed: Sequence[tuple[Plant, float]] = ()) -> Metrics:
    """Constrain the phase margin at each gain crossover to cover `samples` of extra dead time.

    A resonance may instead keep its loop gain below one. Through aliasing, a fraction of a sample
    changes the gain as well as the phase. The `delayed` plants include such a fraction; its phase
    lag is removed here so that it does not count twice.
    """

    def metric(candidate: Candidate, a: Complexes, b: Complexes) -> Metric:
        values, at = candidate.circle, candidate.grid.circle
        forward = summed(list(b), values.feedbacks)
        gain = forward / (a * values.R + TINY) + TINY
        size, turn, omega = _log_size(gain), log_changes(gain), at.omega
        lag = np.angle(-gain) % (2 * math.pi)
        crossings = np.flatnonzero(np.diff(size > 0))
        humps = np.split(np.arange(len(size)), crossings + 1)
        found: list[tuple[float, list[int], list[complex]]] = []  # value; rows and their factors
        for n, i in enumerate(crossings):
            fraction, width = size[i] / (size[i] - size[i + 1]), omega[i + 1] - omega[i]
            rise = samples * width - turn[i].imag
            shortfall = samples * omega[i] - lag[i] + fraction * rise
            factor = 1j - rise / (size[i + 1] - size[i])  # The crossover moves with the gain.
            hump = humps[n + int(size[i + 1] > 0)]
            top = int(hump[np.argmax(size[hump])])
            by_phase = shortfall, [int(i), int(i) + 1], [factor * (1 - fraction), factor * fraction]
            by_gain = size[top] + _BELOW_ONE, [top], [1 + 0j]
            found.append(by_phase if shortfall < by_gain[0] else by_gain)
        for top in local_maxima(size):
            if -1 < size[top] <= 0 and lag[top] < samples * omega[top] + 0.1:
                found.append((size[top] + _BELOW_ONE, [top], [1 + 0j]))

        def of_log_gain(rows: list[int]) -> Complexes:
            above = summed(list(b[:, rows]), [T[:, rows] for T in at.feedbacks]) / forward[rows]
            return np.asarray(above - at.R[:, rows] / values.R[rows])

        def slopes(chosen: Indices) -> Floats:
            return np.array([(of_log_gain(found[i][1]) @ found[i][2]).real for i in chosen])

        return Metric(PeakTerm(np.array([entry[0] for entry in found]), slopes))

    def metrics(candidate: Candidate) -> list[Metric]:
        at = candidate.grid.circle
        plants = list(zip(at.a, np.stack(at.numerators, axis=1), strict=True))
        for plant, further in delayed:
            b = _numerators(plant, at.omega) * np.exp(1j * further * at.omega)
            plants.append((evaluate(plant.a, at.omega), b))
        return [metric(candidate, a, b) for a, b in plants]

    return metrics
