"""Whether a log was taken under feedback, and whether anything but that feedback moved the input.

A loop that only regulates has u = −C y, so a fit from u to y finds −1/C and not the plant.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .output_error import Vector

_LAGS = 3
_MOST_ROWS = 20_000


class LoopEvidence(NamedTuple):
    excited: bool  # by a move of the setpoint, a start far from it, or a test signal
    instrument: bool  # whether the logged setpoint moves


def _residuals(rows: Vector, target: Vector) -> tuple[Vector, NDArray[np.intp]]:
    """The residuals of a fit that leaves out the worst 3 %, and the indices of the others."""
    kept = np.flatnonzero(np.abs(target) <= np.quantile(np.abs(target), 0.97))
    for _ in range(3):
        left = target - np.linalg.lstsq(rows[:, kept].T, target[kept], rcond=None)[0] @ rows
        kept = np.argsort(np.abs(left), kind="stable")[: len(left) * 97 // 100]
    return left, kept


def _own_moves(u: Vector, y: Vector, free: Vector) -> Vector | None:
    """What a linear controller fed by y leaves unexplained of u's changes; None if there is none.

    It is one if y's changes predict u's much better than u's own past does.
    """
    du, dy, count = np.diff(u), np.diff(y), len(u) - 1 - _LAGS
    if count < 30:
        return None
    rows = [x[_LAGS - i :][:count] for x in (du, dy) for i in range(_LAGS + 1)]
    usable = np.flatnonzero(np.convolve(1 - free, np.ones(_LAGS + 2), "valid") == 0)[:_MOST_ROWS]
    if len(usable) < 30:
        return None
    target, past = rows[0][usable], np.array(rows[1:])[:, usable]
    left, kept = _residuals(past, target)
    alone = np.linalg.lstsq(past[:_LAGS, kept].T, target[kept], rcond=None)[0] @ past[:_LAGS]
    with_y, without = (np.sum(x[kept] ** 2) for x in (left, target - alone))
    return left if with_y < without * min(0.7, 1 - 30 / len(kept)) else None


def _jump(changes: Vector, least: float) -> float:
    """The size above which a change of u stands out from the others."""
    return max(12 * float(np.quantile(changes, 0.9)), least)


def detect(u: Vector, y: Vector, setpoint: Vector | None) -> LoopEvidence | None:
    """What a log without gaps shows of a running controller; None for an open loop."""
    span, changes = np.ptp(u), np.flatnonzero(np.diff(u)) + 1
    free = ((u > u.min() + 1e-3 * span) & (u < u.max() - 1e-3 * span)).astype(float)
    updates = changes[free[changes] > 0]
    if len(updates) < 30:  # A few steps, or a relay.
        return None
    # A controller that is slower than the log holds u for some rows.
    rows = updates if np.quantile(np.diff(updates), 0.1) > 1 else slice(None)
    own = _own_moves(u[rows], y[rows], free[rows])
    moves = setpoint is not None and np.ptp(setpoint) > 0.05 * np.ptp(y)
    tracks = setpoint is not None and np.median(np.abs(setpoint - y)) < 0.35 * np.ptp(y)
    if own is None and not tracks:
        return None
    jumps = own is not None and np.abs(own).max() > _jump(np.abs(own), span / 20)
    # A setpoint that is not logged may also saturate u at once, which hides the jump.
    steps = np.abs(np.diff(u))
    jumps |= steps[(free[1:] == 0) & (free[:-1] > 0)].max(initial=0) > _jump(steps, span / 10)
    late = y[len(y) // 2 :]
    arrives = abs(y[0] - np.median(late)) > max(0.6 * np.ptp(y), 5 * np.ptp(late))
    return LoopEvidence(bool(moves or jumps or arrives), bool(moves))
