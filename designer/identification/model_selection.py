"""Choose and fit a model of a plant from one evenly sampled log."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from ..errors import InputError
from .output_error import (
    Dynamics,
    OutputErrorFit,
    Record,
    Start,
    Vector,
    cover_residual,
    refine,
    solve,
)

MIN_SAMPLES = 20
SEARCH_SAMPLES = 2_500  # Models are compared on this many; the best is then fitted to all.
_FOLDS = 4

Progress = Callable[[float], None]


@dataclass(frozen=True)
class IdentifiedModel:
    """y − y_rest = num/den · e^(−delay·s) (u − u_rest), descending in s, with time in seconds."""

    dynamics: Dynamics
    num: Vector
    u_rest: float
    y_rest: float
    predicted: Vector
    validated_fit: float  # percent, by cross-validation
    gain_spread: float  # the largest relative change of the gain between cross-validation folds
    disturbance: float  # the peaks of a w, added to u, and of sensor noise
    noise: float  # that together account for the residual

    @property
    def gain(self) -> float:
        """The static gain; with an integrator, the slope of y per unit of u."""
        return float(self.num[-1])


def identify_model(
    u: Vector, y: Vector, sample_time: float, progress: Progress = lambda fraction: None
) -> IdentifiedModel:
    """Return the simplest model that cross-validates about as well as any other.

    Args:
        u: the input, held between samples.
        y: the output; NaN marks a missing sample.
        sample_time: in seconds.
        progress: called with the fraction of the work done.
    """
    known = np.isfinite(y)
    if known.sum() < MIN_SAMPLES:
        raise InputError(f"has {known.sum()} usable samples; at least {MIN_SAMPLES} are needed")
    if not np.ptp(u):
        raise InputError(
            f"the input never moves from {u[0]:g}, so the log cannot show what it does; log a "
            "step of the input, with some rows from before the step"
        )
    if not np.ptp(u[: np.flatnonzero(known)[-1] - 2]):
        raise InputError("the input moves only at the very end; go on logging until y has settled")
    if not np.ptp(y[known]):
        raise InputError(f"the output never moves from {y[known][0]:g}; check the sensor")
    u_span, y_span, y_mean = float(np.ptp(u)), float(np.ptp(y[known])), float(y[known].mean())
    record = Record(u / u_span, np.where(known, y - y_mean, 0) / y_span, known)
    fit, validated, gain_spread = _search(record, progress)
    if abs(fit.gain) < 1e-30:
        raise InputError("the output does not respond to the input; check the choice of columns")
    disturbance, noise = cover_residual(fit, record)
    dynamics, (offset, *motions) = fit.dynamics, fit.weights[fit.dynamics.zeros + 1 :]
    if dynamics.integrators:
        drift = motions[0] if dynamics.start == "moving" else 0.0
        u_rest, y_rest = dynamics.initial_input(record.u) - drift / fit.gain, 0.0
    else:
        u_rest = (record.u.min() + record.u.max()) / 2
        y_rest = offset + fit.gain * (u_rest - dynamics.initial_input(record.u))
    powers = np.arange(dynamics.zeros + 1) - dynamics.integrators
    num = fit.weights[: dynamics.zeros + 1] * float(sample_time) ** powers * y_span / u_span
    progress(1.0)
    return IdentifiedModel(
        dynamics.stretched(sample_time),
        num[::-1],
        float(u_rest * u_span),
        float(y_rest * y_span + y_mean),
        fit.predicted * y_span + y_mean,
        100 * (1 - validated),
        gain_spread,
        disturbance * u_span,
        noise * y_span,
    )


def _search(record: Record, progress: Progress) -> tuple[OutputErrorFit, float, float]:
    """Return the chosen fit, its cross-validated error, and the relative spread of its gain."""
    factor, lead = -(-len(record.u) // SEARCH_SAMPLES), 0
    while True:
        decimated, whole = _decimated(record, factor, lead)
        fits = [
            fit for start in _starts(decimated, whole) for fit in _simple_fits(decimated, start)
        ]
        best = min(fits, key=lambda fit: fit.error).dynamics
        if factor == 1 or best.integrators or best.slowest > 8:
            break
        # The plant is too fast for this decimation: use less, with the known dead time removed.
        lead += max(0, int((best.delay - 8) * factor))
        factor = max(1, int(factor * max(best.slowest, 1.5) / 16))
    progress(0.3)
    if not _is_white(min(fits, key=lambda fit: fit.error), decimated):
        richer = (refine(dynamics, decimated, 20) for dynamics in _richer_dynamics(fits))
        fits += [fit for fit in richer if not _mimics_drift(fit.dynamics, decimated)]
    progress(0.5)
    chosen, validated, gain_spread = _choose(fits, decimated)
    progress(0.7)
    if factor > 1 or not whole:
        dynamics = chosen.dynamics.stretched(factor)
        dynamics = replace(dynamics, delay=dynamics.delay + lead)
        if not whole:
            trials = [
                solve(replace(dynamics, start=start), record) for start in _starts(record, True)
            ]
            dynamics = min(
                trials, key=lambda trial: trial.error + _complexity_penalty(trial.dynamics)
            ).dynamics
        chosen = refine(dynamics, record, 10)
    return chosen, validated, gain_spread


def _decimated(record: Record, factor: int, lead: int) -> tuple[Record, bool]:
    """Average blocks of `factor` samples, with y advanced by `lead` samples.

    Returns the `SEARCH_SAMPLES` blocks in which u varies most, and whether they are the whole log.
    """
    count = (len(record.u) - lead) // factor

    def means(values: Vector, shift: int) -> Vector:
        padded = np.pad(values, (shift, 0), "edge")
        return np.asarray(padded[: count * factor].reshape(count, factor).mean(axis=1))

    # u is held from the start of its block, so y is averaged about that instant.
    fraction = means(record.known[lead:].astype(float), factor // 2)
    u, y = means(record.u, 0), means(record.y[lead:], factor // 2) / np.maximum(fraction, 1e-9)
    first = 0
    if count > SEARCH_SAMPLES:
        firsts = np.linspace(0, count - SEARCH_SAMPLES, 4 * count // SEARCH_SAMPLES, dtype=int)
        windows = (slice(i, i + SEARCH_SAMPLES) for i in firsts)
        first = firsts[np.argmax([u[w].var() * fraction[w].mean() for w in windows])]
    window = slice(first, first + SEARCH_SAMPLES)
    return Record(u[window], y[window], fraction[window] > 0), count <= SEARCH_SAMPLES and not lead


def _starts(record: Record, whole: bool) -> list[Start]:
    """The initial conditions worth trying for this log."""
    starts: list[Start] = ["steady", "off"] if whole and record.u[0] else ["steady"]
    # After a step at the very start, a fitted initial state would explain y without any gain.
    late = record.u[max(2, len(record.u) // 25) :]
    return [*starts, "moving"] if np.ptp(late) > 0.1 * np.ptp(record.u) else starts


def _simple_fits(record: Record, start: Start) -> Iterator[OutputErrorFit]:
    """First and second order, with and without an integrator, each from the best of a grid."""
    taus = np.geomspace(0.4, len(record.u) / 2, 24).tolist()
    for grid in (
        [Dynamics(lags=(tau,)) for tau in taus[::2]],
        [Dynamics(pairs=((tau, zeta),)) for tau in taus for zeta in (0.15, 1.1)],
        [Dynamics(integrators=1)],
        [Dynamics(lags=(tau,), integrators=1) for tau in taus[::3]],
    ):
        scans = [_scan_delays(replace(dynamics, start=start), record) for dynamics in grid]
        seeds = dict.fromkeys(min(each, key=lambda s: s[0])[1] for each in zip(*scans, strict=True))
        fits = [refine(seed, record) for seed in seeds]
        yield min(fits, key=lambda fit: fit.error**2 * _delay_penalty(fit.dynamics.delay, record))


def _delay_penalty(delay: float | Vector, record: Record) -> float | Vector:
    """A cost factor that favours short dead times: a periodic input also fits a period later."""
    return 1 + 2 * delay / len(record.u)


def _scan_delays(dynamics: Dynamics, record: Record) -> list[tuple[float, Dynamics]]:
    """The cost and dynamics at the best whole-sample dead time, and at the best short one."""
    x, count = dynamics.forced(record.u)[0], record.longest_delay + 1
    basis = np.linalg.qr((dynamics.unforced(len(x)) * record.known).T)[0].T
    y = record.y * record.known
    y = y - basis @ y @ basis
    length = next_fast_len(len(x) + count, real=True)

    def correlate(rows: Vector, signal: Vector) -> Vector:
        return np.asarray(irfft(rfft(rows, length) * rfft(signal, length).conj())[..., :count])

    products = correlate(np.vstack([y, basis]), x)
    energy = correlate(record.known.astype(float), x * x) - (products[1:] ** 2).sum(axis=0)
    cost = y @ y - products[0] ** 2 / np.maximum(energy, 1e-9 * (x @ x) + 1e-100)
    cost = np.maximum(cost, 0) * _delay_penalty(np.arange(count, dtype=float), record)
    delays = (int(np.argmin(cost)), int(np.argmin(cost[: 2 + count // 50])))
    return [(float(cost[delay]), replace(dynamics, delay=float(delay))) for delay in delays]


def _is_white(fit: OutputErrorFit, record: Record) -> bool:
    """Whether the residual is nearly uncorrelated, so that a higher order would not help."""
    residual = (record.y - fit.predicted)[record.known]
    return bool(residual[1:] @ residual[:-1] < 0.05 * (residual @ residual))


def _mimics_drift(dynamics: Dynamics, record: Record) -> bool:
    """Whether a very slow pole, with zeros to cancel it, may only be fitting a drifting load."""
    slow = max(-1 / dynamics.poles.real) > len(record.u) / 4
    return bool((dynamics.start == "moving" or dynamics.order > 2) and dynamics.zeros and slow)


def _richer_dynamics(fits: list[OutputErrorFit]) -> Iterator[Dynamics]:
    """Starting points with a zero or further poles, grown from the best simple fits."""
    ranked = [fit.dynamics for fit in sorted(fits, key=lambda fit: fit.error)]
    seconds = [dynamics for dynamics in ranked if dynamics.pairs]
    rested = next(dynamics for dynamics in seconds if dynamics.start != "moving")
    for dynamics in dict.fromkeys([seconds[0], rested]):
        tau, half = dynamics.pairs[0][0], dynamics.delay / 2
        yield replace(dynamics, zeros=1)
        yield replace(dynamics, zeros=1, delay=0.0, pairs=((tau + half, 1.2),))
        yield replace(dynamics, lags=(max(half, tau / 10),), delay=half)
        yield replace(dynamics, lags=(5 * tau,), zeros=1)
        for other in (tau / 3, 3 * tau):
            yield replace(dynamics, pairs=(*dynamics.pairs, (other, 0.3)), zeros=2)
    dynamics = next(dynamics for dynamics in ranked if dynamics.integrators and dynamics.lags)
    yield replace(dynamics, zeros=1)
    yield replace(dynamics, lags=(), pairs=((max(dynamics.lags[0], dynamics.delay) / 2, 0.5),))


def _complexity_penalty(dynamics: Dynamics) -> float:
    """The fall in relative error that its parameters must bring; more beyond the second."""
    return 0.003 * dynamics.size + 0.0045 * max(0, dynamics.size - 2)


def _choose(fits: list[OutputErrorFit], record: Record) -> tuple[OutputErrorFit, float, float]:
    """Minimise validated error + gain spread + penalty. Returns that fit, error and spread.

    A model that has fitted a disturbance can still predict well, but its gain then varies between
    folds. No model is taken that fits clearly worse than a simple one started in steady state.
    """
    plain = min(f.error for f in fits if f.dynamics.size <= 2 and f.dynamics.start != "moving")
    folds = _folds(min(fits, key=lambda fit: fit.error), record)
    least, chosen = np.inf, (fits[0], 1.0, 1.0)
    for fit in sorted(fits, key=lambda fit: fit.error + _complexity_penalty(fit.dynamics)):
        # Validated error is no lower than fitted error, so most models need no validation.
        if fit.error <= plain + 0.012 and fit.error + _complexity_penalty(fit.dynamics) < least:
            error, spread = _validate(fit, record, folds)
            if (score := error + spread + _complexity_penalty(fit.dynamics)) < least:
                least, chosen = score, (fit, error, spread)
    return chosen


def _folds(best: OutputErrorFit, record: Record) -> Vector:
    """Each sample's cross-validation fold. Folds are contiguous, and shorter where y moves fast.

    Otherwise one fold would hold the whole transient of a step test. The first samples are in no
    fold (−1), since only they determine the initial state.
    """
    motion = np.abs(np.diff(best.predicted, prepend=best.predicted[0])) * record.known
    fraction = np.cumsum(motion / (motion.sum() or 1) + record.known / record.known.sum()) / 2
    return np.asarray(np.floor((fraction - 0.05) / 0.9501 * _FOLDS))


def _validate(fit: OutputErrorFit, record: Record, folds: Vector) -> tuple[float, float]:
    """Refit without each fold in turn. Returns the error on held-out data and the gain spread."""
    predicted, spread = fit.predicted.copy(), 0.0
    for i in range(_FOLDS):
        trial = refine(fit.dynamics, replace(record, known=record.known & (folds != i)), 10)
        predicted[folds == i] = trial.predicted[folds == i]
        spread = max(spread, abs(trial.gain - fit.gain) / (abs(fit.gain) + 1e-100))
    return float(np.linalg.norm((record.y - predicted)[record.known])) / record.spread, spread
