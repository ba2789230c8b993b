"""Recognise a log in which y only follows a curve of u, and shows no dynamics."""

from __future__ import annotations

import numpy as np
from scipy.signal import lfilter

from .output_error import EvenLog


def is_static(record: EvenLog, dynamic_error: float) -> bool:
    """Whether a curve of the present or the last u fits well, and no dynamic model better."""
    u, levels = record.u, np.unique(record.u)
    knots = levels if len(levels) <= 16 else np.linspace(levels[0], levels[-1], 16)
    hats = np.array([np.interp(u, knots, row) for row in np.eye(len(knots))])

    def error(delay: int, lag: float = 0.0) -> float:
        rows = np.pad(hats, ((0, 0), (delay, 0)), "edge")[:, : len(u)]
        if lag:
            pole, first = np.exp(-1 / lag), rows[:, :1]
            rows = first + lfilter([1 - pole], [1, -pole], rows - first)
        seen = record.weighted(rows).T
        left = record.target - seen @ np.linalg.lstsq(seen, record.target, rcond=None)[0]
        return float(np.linalg.norm(left)) / record.spread

    static = min(error(0), error(1))
    lagging = min(error(1, lag) for lag in (0.5, 1, 2, 4, 8, 16))
    return static < 0.3 and static <= 1.05 * min(lagging, dynamic_error) + 1e-9
