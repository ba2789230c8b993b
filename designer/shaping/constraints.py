"""Objectives and limits as figures of a point.

A limit's figures are at most zero when it is met, and are scaled so that 0.01 is a miss of 1 %.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..analysis.frequency_response import evaluate
from ..plants.plant import Plant
from ..polynomials.poly import Complexes, Floats
from .linearisation import Figure, Indices, Peak, Sum, summits
from .parameters import Values, changes
from .responses import Point

Figures = Callable[[Point], Sequence[Figure]]
_TIME_SCALE = 0.2  # of the step: the error that counts as a miss of 100 %


@dataclass(frozen=True)
class Demand:
    name: str
    figures: Figures
    weight: float = 1.0
    shift: float = 0.0  # added to each figure, to stay a little inside


def _plants(point: Point) -> range:
    return range(len(point.frame.space.plants))


def _k_slopes(values: Values, plant: int, rows: Indices, gain: Floats | float = 1.0) -> Complexes:
    at = values.at
    return np.asarray(at.a[plant, rows] * at.R[:, rows] + gain * at.b[plant, rows] * at.T[:, rows])


def _log_size(values: Complexes) -> Floats:
    return np.log(values.real**2 + values.imag**2 + 1e-300) / 2


def band(of: str, low: float, high: float, limit: float, spreads: dict[int, float]) -> Figures:
    """A peak in frequency, for some of the plants, each at its worst gain within ± its spread."""

    def figure(point: Point, plant: int, spread: float) -> Figure:
        values, at = point.circle, point.frame.circle
        start, stop = np.searchsorted(at.omega, [low * (1 - 1e-12), high * (1 + 1e-12) + 1e-12])
        part = slice(start, stop)
        own, columns = (values.R, at.R) if of == "sensitivity" else (values.T, at.T)
        k, gain = values.k[plant, part], np.ones(stop - start)
        if spread:  # k is a straight line in the gain; take its point nearest to zero.
            forward = at.b[plant, part] * values.T[part]
            nearest = -(k * forward.conj()).real / (np.abs(forward) ** 2 + 1e-300)
            gain += nearest.clip(-spread, spread)
            k = k + (gain - 1) * forward

        def slopes(rows: Indices) -> Floats:
            where = rows + start
            change = (
                columns[:, where] / own[where]
                - _k_slopes(values, plant, where, gain[rows]) / k[rows]
            )
            return np.asarray(change.real.T)

        return Figure(Peak(_log_size(at.a[plant, part] * own[part] / (k * limit)), slopes))

    return lambda point: [figure(point, *entry) for entry in spreads.items()]


def _peak_in_time(
    point: Point, name: str, plant: int, scale: float, start: int = 0, side: int = 0
) -> Peak:
    """Of |response|/scale from a sample on; with `side` = ±1, of that sign only."""
    series = point.series(name, plant)[start:]
    signs = np.full(len(series), side) if side else np.sign(series)

    def slopes(rows: Indices) -> Floats:
        return np.asarray((point.slopes(name, plant)[:, rows + start] * signs[rows] / scale).T)

    return Peak(series * signs / scale, slopes)


def _shifted(peak: Peak, offset: float) -> Figure:
    return Figure(Peak(peak.values + offset, peak.slopes))


def envelope(name: str, limit: float, start: int = 0, sides: Sequence[int] = (1, -1)) -> Figures:
    """A response stays within a limit from a sample on, on every plant."""
    scale = max(limit, _TIME_SCALE) if name == "error" else limit
    return lambda point: [
        _shifted(_peak_in_time(point, name, plant, scale, start, side), -limit / scale)
        for plant in _plants(point)
        for side in sides
    ]


def rejection(share: float, start: int) -> Figures:
    def figures(point: Point) -> Iterator[Figure]:
        for plant in _plants(point):
            series = point.series("load", plant)
            top = int(np.argmax(np.abs(series)))
            relative = series[start:] / series[top]
            for side in (1, -1):

                def slopes(
                    rows: Indices, plant: int = plant, top: int = top, side: int = side
                ) -> Floats:
                    y, change = point.series("load", plant), point.slopes("load", plant)
                    rows = rows + start
                    ratio = change[:, rows] - change[:, [top]] * y[rows] / y[top]
                    return np.asarray(side * ratio.T / (y[top] * _TIME_SCALE))

                yield Figure(Peak((side * relative - share) / _TIME_SCALE, slopes))

    return lambda point: list(figures(point))


def _weighted(point: Point, plant: int, weights: dict[str, float], step: float) -> Figure:
    sums = tuple(
        Sum(point.series(name, plant), lambda name=name: point.slopes(name, plant), weight)  # type: ignore[misc]
        for name, weight in weights.items()
        if weight
    )
    return Figure(_peak_in_time(point, "error", plant, 1 / step) if step else None, sums)


def norms(weights: dict[str, float], limit: float, step: float = 0.0) -> Figures:
    """A weighted sum of ℓ1 norms, plus `step` times the peak error, on every plant."""

    def figures(point: Point) -> list[Figure]:
        scaled = {name: weight / limit for name, weight in weights.items()}
        found = (_weighted(point, plant, scaled, step / limit) for plant in _plants(point))
        return [Figure(figure.peak, figure.sums, -1.0) for figure in found]

    return figures


def objective(name: str) -> Figures:
    """The ℓ1 norm of a nominal response, or "peak": that of the error."""
    if name == "peak":
        return lambda point: [_weighted(point, 0, {}, 1.0)]
    return lambda point: [_weighted(point, 0, {name: 1.0}, 0.0)]


def decay(of: str) -> Figures:
    """The poles of k, or of F, keep away from the circle: p(just inside)/p(on it) stays above ½.

    A search would otherwise trade them towards it for vanishing gains.
    """

    def figure(point: Point, plant: int | None) -> Figure:
        both = point.inner, point.circle
        inner, outer = (v.F if plant is None else v.k[plant] for v in both)

        def slopes(rows: Indices) -> Floats:
            first, second = (
                v.at.F[:, rows] if plant is None else _k_slopes(v, plant, rows) for v in both
            )
            return np.asarray(
                -2 * ((first - second * inner[rows] / outer[rows]) / outer[rows]).real.T
            )

        return Figure(Peak(1 - 2 * (inner / outer).real, slopes))

    return lambda point: [figure(point, i) for i in (_plants(point) if of == "k" else [None])]


def nearness(of: Sequence[str]) -> Figures:
    """About one over the distance of the nearest pole from the circle, and smooth in θ."""

    def figures(point: Point) -> list[Figure]:
        peaks = [figure.peak for name in of for figure in decay(name)(point) if figure.peak]
        scale = 0.5 / point.frame.decay
        return [
            Figure(Peak((p.values + 1) * scale, lambda rows, p=p: p.slopes(rows) * scale))  # type: ignore[misc]
            for p in peaks
        ]

    return figures


def delay_margin(samples: float, delayed: Sequence[tuple[Plant, float]] = ()) -> Figures:
    """At each crossover the phase leaves room for the delay, or else the gain stays below one.

    Sampling folds frequencies together, so a fraction of a sample changes the gain as well as the
    phase. The `delayed` plants show that; the phase of their further dead time is taken off again.
    """

    def figure(point: Point, a: Complexes, b: Complexes) -> Figure:
        values, at = point.circle, point.frame.circle
        gain = b * values.T / (a * values.R + 1e-300) + 1e-300
        size, turn, omega = _log_size(gain), changes(gain), at.omega
        lag = np.angle(-gain) % (2 * math.pi)
        crossings = np.flatnonzero(np.diff(size > 0))
        humps = np.split(np.arange(len(size)), crossings + 1)
        found: list[tuple[float, list[int], list[complex]]] = []  # value; rows and their factors
        for n, i in enumerate(crossings):
            share, width = size[i] / (size[i] - size[i + 1]), omega[i + 1] - omega[i]
            rise = samples * width - turn[i].imag
            shortfall = samples * omega[i] - lag[i] + share * rise
            factor = 1j - rise / (size[i + 1] - size[i])  # The crossover moves with the gain.
            hump = humps[n + int(size[i + 1] > 0)]
            top = int(hump[np.argmax(size[hump])])
            by_phase = shortfall, [int(i), int(i) + 1], [factor * (1 - share), factor * share]
            found.append(
                by_phase if shortfall < size[top] + 0.01 else (size[top] + 0.01, [top], [1 + 0j])
            )
        for top in summits(size):
            if -1 < size[top] <= 0 and lag[top] < samples * omega[top] + 0.1:
                found.append((size[top] + 0.01, [top], [1 + 0j]))

        def slopes(chosen: Indices) -> Floats:
            return np.array([
                ((at.T[:, rows] / values.T[rows] - at.R[:, rows] / values.R[rows]) @ factors).real
                for _, rows, factors in (found[i] for i in chosen)
            ])  # fmt: skip

        return Figure(Peak(np.array([entry[0] for entry in found]), slopes))

    def figures(point: Point) -> list[Figure]:
        at = point.frame.circle
        plants = list(zip(at.a, at.b, strict=True))
        for plant, further in delayed:
            b = evaluate(plant.b, at.omega) * np.exp(1j * further * at.omega)
            plants.append((evaluate(plant.a, at.omega), b))
        return [figure(point, a, b) for a, b in plants]

    return figures
