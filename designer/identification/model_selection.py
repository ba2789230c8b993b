"""From one evenly sampled log to a model of the plant, with how far it can be trusted."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from . import feedback, residual, structure_search
from .output_error import Dynamics, EvenLog, OutputErrorFit, Vector
from .ranges import FitSpread, frequencies, ranges
from .static_curve import is_static
from .structure_search import StructureFits
from .weighted_fit import WeightedFit, best_weighted, two_stage

MIN_SAMPLES = 20
POOR_FIT = 70.0  # percent
GAIN_RANGES = LEAST_GAIN_RANGE, MOST_GAIN_RANGE = 0.05, 0.5  # what [uncertainty] may be given
_DOUBTFUL = 0.4  # a relative error of the gain that is warned of
_ALL_ROWS = 20_000  # up to which the chosen structure is fitted again without averaging

_EXPERIMENT = "hold the input until y settles, step it, and hold it again"
_ONLY_FEEDBACK = (
    "the log was taken under feedback, and nothing else moves the input enough, so a fit would "
    "find the old controller and not the plant. Step the setpoint up and down and log it too; or "
    f"open the loop, {_EXPERIMENT}"
)


@dataclass(frozen=True)
class IdentifiedModel:
    """y − y_rest = num/den · e^(−delay·s) (u − u_rest), descending in s, with time in seconds."""

    dynamics: Dynamics
    num: Vector
    feeds: list[Vector]  # the numerator of each further input, over that of `dynamics.feed`
    u_rest: float  # with the further inputs at their first values
    y_rest: float
    predicted: Vector
    validated_fit: float  # percent, by cross-validation
    gain_range: float  # relative
    delay_range: float
    noise: float  # these are peaks
    disturbance: float
    disturbance_rate: float
    loop: feedback.LoopEvidence | None
    warnings: list[str]

    @property
    def gain(self) -> float:
        """The static gain; with an integrator, the slope of y per unit of u."""
        return float(self.num[-1])


def _refuse_empty(u: Vector, y: Vector, before: float | None) -> None:
    known = np.isfinite(y)
    if known.sum() < MIN_SAMPLES:
        raise InputError(f"has {known.sum()} usable samples; at least {MIN_SAMPLES} are needed")
    inputs = u if before is None else np.append(before, u)
    if not np.ptp(inputs):
        raise InputError(
            f"the input never moves from {u[0]:g}, so the log cannot show what it does. If the log "
            "starts just after a step, give the earlier value with --input-before; otherwise "
            + _EXPERIMENT
        )
    if not np.ptp(inputs[: np.flatnonzero(known)[-1] - 2]):
        raise InputError("the input moves only at the very end; go on logging until y has settled")
    if not np.ptp(y[known]):
        raise InputError(f"the output never moves from {y[known][0]:g}; check the sensor")


def _weighted_fit(
    log: EvenLog, progress: Callable[[float], None]
) -> tuple[StructureFits, WeightedFit]:
    """The best structure, and the search whose samples it is fitted to."""
    search = structure_search.search(log)
    record, fits = search.record, search.fits
    if not search.lead and is_static(record, min(fit.error for fit in fits)):
        raise InputError(
            "y follows a static curve of the input, and the log shows no dynamics. Log at least "
            f"ten times faster than y responds, with the loop open; {_EXPERIMENT}"
        )
    progress(0.4)
    if record.setpoint is not None:
        fits = [*structure_search.simple_fits(two_stage(record, record.setpoint), "steady"), *fits]
    weighted = best_weighted(fits, record, grow=True)
    progress(0.7)
    if search.lead or search.factor == 1 or len(log.u) > _ALL_ROWS:
        return search, weighted
    fits = [search.at_full_rate(weighted.fit, log)]
    return StructureFits(log, fits, 1, 0, True), best_weighted(fits, log, grow=False)


def _operating_point(fit: OutputErrorFit, log: EvenLog) -> tuple[float, float]:
    """u in the middle of its range and y there; for an integrator, the u that holds y, and 0."""
    form, (offset, *motions) = fit.dynamics, fit.weights[fit.dynamics.zeros + 1 :]
    first = form.initial_input(log)
    if form.integrators:
        return first - (motions[0] if form.start == "moving" else 0.0) / fit.gain, 0.0
    inputs = np.append(log.u, log.u[0] if log.before is None else first)
    middle = (inputs.min() + inputs.max()) / 2
    return middle, offset + fit.gain * (middle - first)


def identify_model(
    u: Vector,
    y: Vector,
    sample_time: float,
    progress: Callable[[float], None] = lambda fraction: None,
    *,
    before: float | None = None,
    setpoint: Vector | None = None,
    further: Sequence[Vector] = (),
) -> IdentifiedModel:
    """Return the simplest model that the log supports. Raises `InputError` if it supports none.

    Args:
        u: the input, held between samples.
        y: the output; NaN marks a missing sample.
        sample_time: in seconds.
        progress: called with the fraction of the work done.
        before: the input before the log, if the log starts after a step.
        setpoint: the setpoint of the controller that was running, if it was logged.
        further: measured disturbances.
    """
    _refuse_empty(u, y, before)
    known, time = np.isfinite(y), np.arange(len(y))
    loop = feedback.detect(u, np.interp(time, time[known], y[known]), setpoint)
    if loop and not (loop.excited or before is not None):
        raise InputError(_ONLY_FEEDBACK)
    u_span = float(np.ptp(u if before is None else np.append(before, u)))
    y_span, y_mean = float(np.ptp(y[known])), float(y[known].mean())
    log = EvenLog(
        u / u_span,
        np.where(known, y - y_mean, 0) / y_span,
        known,
        None if before is None else before / u_span,
        tuple(further),
        setpoint if loop and loop.instrument else None,
    )
    search, weighted = _weighted_fit(log, progress)
    nominal, fit = weighted.fit, search.at_full_rate(weighted.fit, log)
    noise = residual.noise_peak(fit, log)
    omega = frequencies(nominal, noise, search.lead / search.factor)
    if not loop:
        nominal = weighted.blended(omega)
        fit = search.at_full_rate(nominal, log)
    if abs(fit.gain) < 1e-30:
        raise InputError("the output does not respond to the input; check the choice of columns")
    spread = ranges(nominal, weighted, omega)
    poor = 100 * (1 - fit.error) < POOR_FIT
    if loop and not loop.instrument and (poor or not spread.crossover < MOST_GAIN_RANGE):
        raise InputError(_ONLY_FEEDBACK)
    if not (poor or spread.crossover < 1):  # A poor fit is returned, so that it can be plotted.
        raise InputError(
            "under its noise and drift the log does not even show the sign of the gain; use more "
            "steps, larger ones, and hold each until y settles"
        )
    held_out, between_folds = structure_search.validate(nominal, search.record)
    spread = spread._replace(levels=max(spread.levels, 0 if loop else between_folds))
    if not np.ptp(u):  # The step may have come a little before the first row.
        spread = spread._replace(static=max(spread.static, 0.15))
    load, load_change = residual.disturbance(fit, log, noise)
    form, (u_rest, y_rest) = fit.dynamics, _operating_point(fit, log)

    def in_seconds(ascending: Vector) -> Vector:
        powers = np.arange(len(ascending)) - form.integrators
        return np.asarray(ascending * float(sample_time) ** powers * y_span)[::-1]

    feeds = fit.weights[len(fit.weights) - 2 * len(further) :].reshape(-1, 2)
    return IdentifiedModel(
        form.stretched(sample_time),
        in_seconds(fit.num[::-1]) / u_span,
        list(map(in_seconds, feeds)),
        float(u_rest * u_span),
        float(y_rest * y_span + y_mean),
        fit.predicted * y_span + y_mean,
        100 * (1 - held_out),
        min(max(LEAST_GAIN_RANGE, *spread[:3]), MOST_GAIN_RANGE),
        spread.delay * search.factor * sample_time,
        noise * y_span,
        load * u_span,
        load_change * u_span / sample_time,
        loop,
        list(_doubts(fit, log, weighted, spread, 100 * (1 - held_out))),
    )


def _doubts(
    fit: OutputErrorFit, log: EvenLog, weighted: WeightedFit, spread: FitSpread, validated: float
) -> Iterator[str]:
    """Why the model may be wrong by more than its ranges."""
    form, percent, most = fit.dynamics, 100 * (1 - fit.error), f"{100 * MOST_GAIN_RANGE:.0f} %"
    if min(percent, validated) < POOR_FIT:
        where = "" if percent < POOR_FIT else " on the stretches that were left out"
        yield (
            f"poor fit{where}: {percent if percent < POOR_FIT else validated:.0f} % is below "
            f"{POOR_FIT:.0f} %. Check the columns and look at the plot; the plant may be nonlinear "
            "or disturbed, or the input's moves too small"
        )
    if form.slowest > len(log.u) / 2:
        yield "the log ends long before y settles, so the static gain is a guess; log for longer"
    elif form.integrators and weighted.might_be_a_lag():
        yield "the log is too short to tell this integrator from a slow lag; log for longer"
    elif not max(spread.static, spread.crossover) < _DOUBTFUL:
        yield (
            f"noise and drift leave the gain uncertain by {100 * _DOUBTFUL:.0f} % or more; use "
            "more steps, larger ones, and hold each until y settles"
        )
    elif spread.levels > MOST_GAIN_RANGE:
        yield f"parts of the log disagree on the gain by more than the {most} in [uncertainty]"
    if form.delay > 0.95 * log.longest_delay:
        yield "the dead time is at the limit of the search: half the log, or 20,000 rows"
