"""Ranges of gain and dead time around a model, which hold the other models that the log allows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .output_error import OutputErrorFit, Vector
from .weighted_fit import WeightedFit

_SIGMAS = 2.0


class FitSpread(NamedTuple):
    """Relative changes of the gain, and a change of the dead time in samples."""

    static: float  # from the fit's standard error, and from the weighted fit's own value
    crossover: float  # likewise, where a loop would cross over
    levels: float  # between low and high levels of u or y
    delay: float


def frequencies(fit: OutputErrorFit, noise: float, lead: float) -> Vector:
    """Zero, and a band about the highest crossover that the dead time and the noise allow.

    `lead` is a part of the dead time that the fit leaves out.
    """
    omega = np.geomspace(1e-4, 1, 200) * 0.6 / (fit.dynamics.delay + lead + 1)
    reached = omega[np.abs(fit.response(omega)) > 20 * noise]  # The default limit on noise gain.
    crossover = max(reached.max(initial=0.0), 2 / len(fit.predicted))
    return np.asarray(crossover * np.array([1e-7, 0.4, 0.7, 1, 1.6]))


def _between_levels(weighted: WeightedFit) -> float:
    """Fit a curvature in u, and one in y. Returns the change of gain a third from either end."""
    fit, record, found = weighted.fit, weighted.record, [(3.0, 0.0)]
    signals = [(record.u, fit.dynamics.initial_input(record))]
    if not fit.dynamics.integrators:  # A loss that grows with y acts as an input.
        signals.append((fit.predicted / fit.gain, fit.predicted[0] / fit.gain))
    for x, first in signals:
        middle = (x.min() + x.max()) / 2
        curvature, error = weighted.coefficient((x - middle) ** 2 - (first - middle) ** 2)
        found.append((abs(curvature) / error, abs(curvature) * float(np.ptp(x)) * 2 / 3))
    return max(found)[1]


def ranges(nominal: OutputErrorFit, weighted: WeightedFit, omega: Vector) -> FitSpread:
    """The ranges around `nominal` that the weighted fit allows, at the `frequencies` omega."""
    shift, errors = weighted.errors(omega)
    change = np.log(weighted.fit.response(omega) / nominal.response(omega)) + shift
    static, *gains = np.hypot(change.real, _SIGMAS * errors.real)
    phase = np.hypot(change.imag[-1], _SIGMAS * errors.imag[-1])
    delay = min(phase, 1) / omega[-1] * (phase > 0.05)
    return FitSpread(float(static), float(max(gains[:-1])), _between_levels(weighted), float(delay))
