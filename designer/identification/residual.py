"""Split what a model leaves unexplained into sensor noise and a disturbance at the input."""

from __future__ import annotations

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from .output_error import EvenLog, OutputErrorFit, Vector

_PEAK = 3.5  # standard deviations


def _deviation(error: Vector) -> float:
    """The standard deviation of the fast part, from all but the largest 2 % of its bends."""
    bends = np.sort(np.diff(error, 2) ** 2)
    return float(np.sqrt(bends[: len(bends) * 49 // 50 + 1].mean() / (6 * 0.87)))


def noise_peak(fit: OutputErrorFit, record: EvenLog) -> float:
    """The peak noise, from the fast part of the residual; at least half the sensor's step."""
    seen, form = record.y[record.known], fit.dynamics
    error = seen - fit.predicted[record.known]
    # A sensor's filter hides its noise from rows that are much closer than a controller's samples.
    stride = int(min(form.slowest + form.delay, len(error)) // 100) or 1
    sigma = max(_deviation(error), _deviation(error[::stride]))
    return float(max(_PEAK * sigma, np.diff(np.unique(seen)).min() / 2, 1e-4))


def disturbance(fit: OutputErrorFit, record: EvenLog, noise: float) -> tuple[float, float]:
    """The peaks of w and of its change in a sample, for the smoothest w that leaves only noise."""
    time, form = np.arange(len(record.u)), fit.dynamics
    residual = record.bridged(record.y - fit.predicted)
    half = np.pad(residual, (0, next_fast_len(len(time), real=True) - len(time)), "reflect")
    spectrum = rfft(np.concatenate([half, half[::-1]]))  # Mirrored, so that its ends meet.
    omega = np.pi * np.maximum(np.arange(len(spectrum)), 1e-6) / len(half)
    plant, corner = fit.response(omega), 4 / len(time)
    while True:  # Each round lets w be twice as fast.
        weight = abs(fit.response(np.array([corner]))[0]) * omega / corner
        w = spectrum * np.conj(plant) / (np.abs(plant) ** 2 + weight**2)
        rest = residual - irfft(w * plant)[: len(time)]
        if rest.std() < 1.1 * noise / _PEAK or corner * (form.slowest / 8 + form.delay / 2 + 2) > 1:
            break
        corner *= 2
    load = irfft(w)[: len(time)]
    size = float(np.abs(load).max())
    if not form.integrators:
        size = max(size, (np.abs(residual).max() - noise) / abs(fit.gain))
    return size, float(np.abs(np.diff(load)).max())
