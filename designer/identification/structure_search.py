"""Fit each structure of model to a log, and cross-validate one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from .output_error import Dynamics, EvenLog, OutputErrorFit, Start, Vector, closest, refine, solve

SEARCH_SAMPLES = 2_500  # Models are compared on this many; the best is then fitted to all.
_FOLDS = 4


@dataclass(frozen=True)
class StructureFits:
    """Fits to `record`, which averages blocks of `factor` samples, with y `lead` samples early."""

    record: EvenLog
    fits: list[OutputErrorFit]
    factor: int
    lead: int
    from_start: bool  # whether it begins where the log does

    def at_full_rate(self, fit: OutputErrorFit, log: EvenLog) -> OutputErrorFit:
        """The model on the whole log, with its offset and its initial state fitted again."""
        dynamics = fit.dynamics.stretched(self.factor)
        dynamics = replace(dynamics, delay=dynamics.delay + self.lead)
        num = fit.num * float(self.factor) ** (
            np.arange(dynamics.zeros, -1, -1) - dynamics.integrators
        )
        tried = [dynamics.start] if self.from_start else starts(log)
        return best_start([solve(replace(dynamics, start=x), log, num) for x in tried], "steady")


def best_start(fits: list[OutputErrorFit], usual: Start) -> OutputErrorFit:
    """Another start than the usual must bring a clear gain, since it can also mimic a drift."""
    return min(fits, key=lambda fit: fit.error + 0.012 * (fit.dynamics.start != usual))


def search(log: EvenLog) -> StructureFits:
    factor, lead = -(-len(log.u) // SEARCH_SAMPLES), 0
    while True:
        record, from_start = _decimated(log, factor, lead)
        fits = [fit for start in starts(record) for fit in simple_fits(record, start)]
        best = closest(fits).dynamics
        if factor == 1 or best.integrators or best.slowest > 8:
            break
        # The plant is too fast for this decimation: use less, with the known dead time removed.
        lead += max(0, int((best.delay - 8) * factor))
        factor = max(1, int(factor * max(best.slowest, 1.5) / 16))
    if not _is_white(closest(fits), record):
        richer = (refine(dynamics, record, 20) for dynamics in _richer_dynamics(fits))
        fits += [fit for fit in richer if not mimics_drift(fit.dynamics, record)]
    return StructureFits(record, fits, factor, lead, from_start)


def _decimated(record: EvenLog, factor: int, lead: int) -> tuple[EvenLog, bool]:
    """Average blocks of `factor` samples, with y advanced by `lead` samples.

    Returns the `SEARCH_SAMPLES` blocks in which u varies most, and whether they begin with the log.
    """
    count = (len(record.u) - lead) // factor

    def means(values: Vector, shift: int) -> Vector:
        padded = np.pad(values, (shift, 0), "edge")
        return np.asarray(padded[: count * factor].reshape(count, factor).mean(axis=1))

    # u is held from the start of its block, so y is averaged about that instant.
    fraction = means(record.known[lead:].astype(float), factor // 2)
    u, y = means(record.u, 0), means(record.y[lead:], factor // 2) / np.maximum(fraction, 1e-9)
    u[0], first = record.u[0], 0  # The first row may be the only one before a step.
    if count > SEARCH_SAMPLES:
        firsts = np.linspace(0, count - SEARCH_SAMPLES, 4 * count // SEARCH_SAMPLES, dtype=int)
        windows = (slice(i, i + SEARCH_SAMPLES) for i in firsts)
        scores = np.array([u[w].var() * fraction[w].mean() for w in windows])
        # The start is simpler to fit, and it may hold the only step.
        first = firsts[np.argmax(scores)] * (2 * scores[0] < scores.max())
    window = slice(first, first + SEARCH_SAMPLES)
    further = tuple(means(x[lead:], 0)[window] for x in record.further)
    r = None if record.setpoint is None else means(record.setpoint, 0)[window]
    known, before = fraction[window] > 0, None if first else record.before
    if first:  # What came before the window needs time to fade.
        known[: np.flatnonzero(known)[known.sum() // 10]] = False
    return EvenLog(u[window], y[window], known, before, further, r), not first


def starts(record: EvenLog) -> list[Start]:
    """The initial conditions worth trying for this log."""
    if record.before is not None:
        return ["off"]
    found: list[Start] = (
        ["steady", "off"] if record.u[0] and record.setpoint is None else ["steady"]
    )
    if not record.known[: len(record.u) // 20 + 1].any():
        return found
    # After a step at the very start, a fitted initial state would explain y without any gain.
    late = record.u[max(2, len(record.u) // 25) :]
    return [*found, "moving"] if np.ptp(late) > 0.1 * np.ptp(record.u) else found


def simple_fits(record: EvenLog, start: Start) -> Iterator[OutputErrorFit]:
    """First and second order, with and without an integrator, each from the best of a grid."""
    taus = np.geomspace(0.4, len(record.u) / 2, 24).tolist()
    for grid in (
        [Dynamics(lags=(tau,)) for tau in taus[::2]],
        [Dynamics(pairs=((tau, zeta),)) for tau in taus for zeta in (0.15, 1.1)],
        [Dynamics(integrators=1)],
        [Dynamics(lags=(tau,), integrators=1) for tau in taus[::3]],
    ):
        fed = (replace(x, feeds=(max(x.slowest / 2, 1.0),) * len(record.further)) for x in grid)
        scans = [_scan_delays(replace(dynamics, start=start), record) for dynamics in fed]
        seeds = dict.fromkeys(min(each, key=lambda s: s[0])[1] for each in zip(*scans, strict=True))
        fits = [refine(seed, record) for seed in seeds]
        fits.sort(key=lambda fit: fit.error**2 * _delay_penalty(fit.dynamics.delay, record))
        # Steps up and down also fit half a period later, with the other sign.
        yield from fits[: 1 + (fits[0].gain * fits[-1].gain < 0)]


def _delay_penalty(delay: float | Vector, record: EvenLog) -> float | Vector:
    """A cost factor that favours short dead times: a periodic input also fits a period later."""
    return 1 + 2 * delay / len(record.u)


def _scan_delays(dynamics: Dynamics, record: EvenLog) -> list[tuple[float, Dynamics]]:
    """The cost and dynamics at the best whole-sample dead time, and at the best short one."""
    (x, *others), count = dynamics.regressors(record), record.longest_delay + 1
    basis = np.linalg.qr((np.array(others) * record.known).T)[0].T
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


def _is_white(fit: OutputErrorFit, record: EvenLog) -> bool:
    """Whether the residual is nearly uncorrelated, so that a higher order would not help."""
    residual = (record.y - fit.predicted)[record.known]
    return bool(residual[1:] @ residual[:-1] < 0.05 * (residual @ residual))


def mimics_drift(dynamics: Dynamics, record: EvenLog) -> bool:
    """Whether a very slow pole, with zeros to cancel it, may only be fitting a drifting load."""
    slow = max(-1 / dynamics.poles.real, default=0) > len(record.u) / 4
    return bool(dynamics.zeros and slow)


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


def _folds(best: OutputErrorFit, record: EvenLog) -> Vector:
    """Each sample's cross-validation fold. Folds are contiguous, and shorter where y moves fast.

    Otherwise one fold would hold the whole transient of a step test. The first samples are in no
    fold (−1), since only they determine the initial state.
    """
    motion = np.abs(np.diff(best.predicted, prepend=best.predicted[0])) * record.known
    fraction = np.cumsum(motion / (motion.sum() or 1) + record.known / record.known.sum()) / 2
    return np.asarray(np.floor((fraction - 0.05) / 0.9501 * _FOLDS))


def validate(fit: OutputErrorFit, record: EvenLog) -> tuple[float, float]:
    """Refit without each fold in turn. Returns the error on held-out data and the gain spread."""
    fit = solve(fit.dynamics, record)
    predicted, spread, folds = fit.predicted.copy(), 0.0, _folds(fit, record)
    for i in range(_FOLDS):
        trial = refine(fit.dynamics, replace(record, known=record.known & (folds != i)), 10)
        predicted[folds == i] = trial.predicted[folds == i]
        spread = max(spread, abs(trial.gain - fit.gain) / (abs(fit.gain) + 1e-100))
    return float(np.linalg.norm((record.y - predicted)[record.known])) / record.spread, spread
