"""Enclose a loop's states over a window of samples in one set, to begin again from there.

While the clamps do the same in every run, and r and the load are constant, the loop is linear and
does not change with time. Take a run at sample τ, and delay all its bounded inputs since some t₀ by
end − τ. That gives another run, and

    x(τ) = (that run's x at `end`) + quiet(τ) − quiet(end),

where quiet is the run with no bounded inputs after t₀.

To leave a limit, u is held there up to `end`. σ is the part of v that the state gives, and τ the
first sample at which σ may let u go. So σ(τ) lies in a thin slab, and x = (x − κσ) + κσ for any
vector κ. With κ along the motion, the first part hardly depends on τ.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import count
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ...designer.polynomials.poly import Floats
from .affine_run import U_ENDS, AffineRun
from .cell_equations import Row
from .clamped_loop import LostError
from .tubes import ROUNDOFF
from .zonotopes import CENTRE, FIRST, Forms

Samples: TypeAlias = NDArray[np.int64]  # one for each cell
Step = Callable[[AffineRun], Floats]  # advances a run under the constant inputs, giving its record


class Window(NamedTuple):
    """Samples `first` to `last` of each cell, and the cell's state at its last."""

    first: Samples
    last: Samples
    state: Forms

    @classmethod
    def blank(cls, run: AffineRun, first: Samples, last: Samples) -> Window:
        error = 0 * run.state().error
        return cls(first, last, Forms(np.zeros((*error.shape, run.cells.columns)), error))

    def take(self, state: Forms, time: int) -> None:
        """Keep the state of the cells for which this sample is the last."""
        cells, (values, error) = self.last == time, self.state
        values[cells, :, : state.values.shape[2]] = state.values[cells]
        error[cells] = state.error[cells]


class Crossing(NamedTuple):
    """Every run leaves its limit at a sample of the window, with σ in the slab."""

    window: Window
    slab: Floats  # two rows
    sigma: Floats  # for each cell, the row that gives σ
    kappa: Floats  # and the column κ
    records: Floats  # from the start, with u held
    highest: Floats  # σ in each of those samples

    def state(self, level: Forms) -> Forms:
        """The state on leaving, given x − κσ."""
        along = np.zeros((len(self.kappa), 1, FIRST + 1))
        along[:, 0, CENTRE] = self.slab.mean(axis=0)
        along[:, 0, FIRST] = np.ptp(self.slab, axis=0) / 2 + ROUNDOFF * np.abs(self.slab).max(
            axis=0
        )
        return level.plus(Forms(along, 0 * along[..., 0]).times(self.kappa), FIRST)

    def waiting(self, y: Floats, y_row: Floats) -> tuple[Floats, Floats]:
        """At each sample of the window, the ends of y in the runs that have not left yet.

        They lie on the same lines as those that leave, whose ends are `y`, but with σ above the
        slab.
        """
        slope = Forms(self.kappa, 0 * self.kappa[..., 0]).times(y_row).ends[..., 0]
        beyond = np.maximum(self.highest - self.slab[1], 0)
        down, up = np.minimum(slope[0], 0) * beyond, np.maximum(slope[1], 0) * beyond
        slack = ROUNDOFF * (np.abs(y).max(axis=0) + up - down)
        return y[0] + down - slack, y[1] + up + slack


def crossing(run: AffineRun, side: Floats, step: Step, deadline: Samples) -> Crossing:
    """Hold u at the limit on this side (±1) until σ is below a threshold in every run.

    Raises `LostError` if a cell does not get there before its `deadline`.
    """
    (bottom, top), start, signs = run.cells.loop.limits, run.time, side[:, None, None]
    run.forced = np.where(side > 0, top, bottom)
    sigma, level, span = run.cells.of_state(Row.V) * signs, side * run.forced, top - bottom
    window = Window.blank(run, *np.full((2, len(side)), -1))
    threshold, drop, kappa = np.full(len(side), -np.inf), 0 * side, 0 * sigma.mT
    records, highest = list[Floats](), list[Floats]()
    for elapsed in count():
        run.tidy()
        before = (state := run.state()).times(sigma)
        low, high = before.ends[..., 0]
        window.first[(window.first < 0) & (low < threshold)] = run.time
        window.last[(window.last < 0) & (high < threshold)] = run.time
        window.take(state, run.time)
        if not (live := window.last < 0).any():
            break
        highest.append(high)
        records.append(step(run))
        rest = run.demand().times(signs).minus(before).ends[0, :, 0]  # the least v − σ
        if not elapsed:
            threshold = level - rest + 1e-3 * span + 1e-6 * np.abs(rest)
        # Unless σ is below the threshold, v must be beyond the limit; and at first it is not below.
        sound = threshold + rest - level > ROUNDOFF * (np.abs(threshold) + span)
        sound &= (run.time < deadline) & ((low >= threshold) | bool(elapsed))
        # A cell that cannot reach r comes no nearer to the threshold.
        nearing = high - threshold <= 8 * (highest[elapsed // 2] - high)
        if not (sound & (nearing | (elapsed < max(start, 64))))[live].all():
            raise LostError
        fall = before.minus((after := run.state()).times(sigma))
        drop = np.where(live, np.maximum(drop * (window.first >= 0), fall.ends[1, :, 0]), drop)
        speed = fall.values[:, 0, CENTRE]
        ahead = live & (before.values[:, 0, CENTRE] >= threshold) & (speed > 0)
        motion = state.values[ahead, :, :1] - after.values[ahead, :, :1]
        kappa[ahead] = motion / speed[ahead, None, None]
    kappa[:, : Row.CHAINS - Row.W] = 0
    slab = np.array([threshold - drop - ROUNDOFF * (drop + np.abs(threshold)), threshold])
    return Crossing(window, slab, sigma, kappa, np.array(records), np.array(highest))


def gathered(
    window: Window, quiet: AffineRun, step: Step, sigma: Floats, kappa: Floats
) -> tuple[Forms, Floats]:
    """x − κσ at every sample of the window, and the ends of u in `quiet`, which begins at t₀."""
    into, back = quiet.cells.merger.into.mT, quiet.cells.merger.back
    identity, shape = np.eye(into.shape[1]), (*window.state.error.shape, FIRST + 1)
    measure, sizes, records = into @ (identity - kappa @ sigma), 0 * window.state.error, []
    least, most, final = np.full(shape, np.inf), np.full(shape, -np.inf), np.zeros(shape)
    while True:
        if (inside := (window.first <= quiet.time) & (quiet.time <= window.last)).any():
            values, error = (state := quiet.state()).times(measure)
            # The shared columns, and then a radius for all the others.
            radius = (np.abs(values[..., FIRST:]).sum(axis=2) + error) * (1 + 2.0**-36)
            row = np.dstack([values[..., :FIRST], radius])
            least[inside], most[inside] = (
                np.minimum(least, row)[inside],
                np.maximum(most, row)[inside],
            )
            sizes[inside] = np.maximum(sizes, state.sizes)[inside]
            final[quiet.time == window.last] = row[quiet.time == window.last]
        if quiet.time == window.last.max():
            break
        records.append(step(quiet)[U_ENDS])
    radius = (most - least)[..., :FIRST].sum(axis=2) / 2 + most[..., FIRST] + final[..., FIRST]
    radius += 4 * ROUNDOFF * (np.abs(least) + np.abs(most)).sum(axis=2)
    middle = ((least + most) / 2 - final)[..., :FIRST]
    change = Forms(np.dstack([middle, radius[..., None] * identity]), 0 * radius).times(back)
    # `back` undoes `into` only nearly.
    terms = np.abs(back) @ np.abs(measure) + np.abs(kappa) @ np.abs(sigma) + identity
    missed = np.abs(identity - kappa @ sigma - back @ measure) + len(identity) * ROUNDOFF * terms
    change = Forms(change.values, change.error + 2.01 * (missed @ sizes[..., None])[..., 0])
    level = window.state.minus(window.state.times(sigma).times(kappa))
    return level.plus(change, FIRST), np.array(records)
