"""Enclose a loop's states over a window of samples in one set, to begin again from there.

Suppose that the known inputs are constant since some t₀, and fix the clamps' slopes. What the
clamps add is then one more input in a fixed interval, to a linear loop that does not change with
time. So

    x(τ) = quiet(τ) + noisy(τ),

where quiet starts from x(t₀) with every input at its centre, and noisy starts from zero with the
rest. Delaying those inputs shows that every value of noisy(τ) is one of noisy at the window's end.

To leave a limit, u is held there throughout. σ is the part of v that the state gives, and τ the
first sample at which σ may let u go. So σ(τ) lies in a thin slab, and x = (x − κσ) + κσ for any
vector κ. With κ along the motion, the first part hardly depends on τ.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .....designer.polynomials.poly import Floats
from .....designer.polynomials.rationals import FEW_ROUNDOFFS
from ..sets.interval_matrices import UPWARD, IntervalMatrix
from ..sets.linear_system import Intervals, Responses, SignalRanges, with_inputs
from ..sets.tubes import LostError
from ..sets.zonotopes import Zonotope
from .affine_run import AffineRun, Pinned, Segment
from .cell_equations import Cell

NEVER = 2**62  # samples
_CHUNK = 32  # samples that are swept at once
_LOOSER = 1.5  # A restart that widens y by more than this factor is dropped.


def segments_until(run: AffineRun, values: Floats, end: int) -> Iterator[Segment]:
    """Follow a run under constant known inputs, from as long a first segment as can be had."""
    run = replace(run, stride=NEVER)
    while run.time < end:
        yield (segment := run.segment(values[None], end - run.time))
        run = segment.end


def joined_ranges(segments: Sequence[Segment]) -> SignalRanges:
    return SignalRanges(*map(np.concatenate, zip(*(x.ranges for x in segments), strict=True)))


def pinned(segments: Sequence[Segment]) -> Pinned:
    """Slopes and inputs that hold throughout these segments, whose known inputs are the same."""
    run, hull = segments[-1].end, joined_ranges(segments).hull()
    slopes = run.guide.slopes(run, hull, segments[-1].values)
    return Pinned(slopes, run.added(hull, slopes, segments[-1].values).hull())


def _run_until(run: AffineRun, end: int) -> AffineRun:
    assert run.pinned
    values = run.pinned.inputs.least[: run.cell.loop.known]
    for segment in segments_until(run, values, end):
        run = segment.end
    return run


def _swept(quiet: AffineRun, count: int, level: IntervalMatrix) -> tuple[Zonotope, Floats]:
    """`level`·x to first order, now and for `count` more samples; and the inputs that this omits.

    The rest of x is the loop's response to inputs within those radii.
    """
    assert quiet.pinned
    cell, (slopes, inputs) = quiet.cell, quiet.pinned
    own, size = cell.responses(slopes), cell.size
    start = with_inputs(quiet.merged(quiet.state, roughly=True).state, inputs.centre)

    def after(samples: int) -> Zonotope:
        return start.times(own.system.power(samples)) if samples else start

    # The box that covers the motion has its axes along it.
    moved = [level.mid[0] @ after(count * i // 3).values[:, :size] for i in range(4)]
    moves = np.hstack([*np.concatenate(moved - np.mean(moved, axis=0))])
    into, back = (IntervalMatrix.constant(x, 1) for x in quiet.guide.axes(moves))
    # Each x is `back`·z for a z within mismatch·‖`into`·x‖∞ of `into`·x.
    residual = IntervalMatrix.constant(np.eye(size), 1) - into @ back
    if not (mismatch := 2 * residual.size[0].sum(axis=1).max()) < 0.5:
        raise LostError("the loop's equations are too badly conditioned")
    rows = IntervalMatrix.joined([_without_inputs(into @ level, cell), own.signals], 1)
    chunk = min(count + 1, _CHUNK)
    table, parts = Responses(own.system, rows).first(chunk), []
    for time in range(0, count + 1, chunk):
        values, error = after(time).times(table[:, : (count + 1 - time) * (size + own.count)])
        cell.meter(500 + values.size * (size + 100) / 3000)
        values = values.reshape(cell.terms, -1, size + own.count, values.shape[2])
        error = error.reshape(values.shape[1:3])
        sizes = np.abs(values[:, :, size:]).sum(axis=3) + error[:, size:]
        ends = values[:, :, :size].min(axis=1), values[:, :, :size].max(axis=1)
        parts.append((*ends, error[:, :size].max(axis=0), sizes.max(axis=1)))
    least, most, errors, signals = zip(*parts, strict=True)
    hull, sizes = Intervals(np.min(least, axis=0), np.max(most, axis=0)), np.max(signals, axis=0)
    radius = hull.radius.sum(axis=(0, 2)) + np.max(errors, axis=0)
    radius = (radius + mismatch * (np.abs(hull.centre).sum(axis=(0, 2)) + radius).max()) * UPWARD
    whole, varying = (x.sum(axis=0)[None] * UPWARD for x in (sizes, sizes[1:]))
    swept = Zonotope(hull.centre, radius).without_error().times(back)
    return swept, quiet.second_order(SignalRanges(-whole, whole, varying))[0]


def gathered(
    segments: Sequence[Segment], first: int, last: int, level: IntervalMatrix, more: Zonotope
) -> AffineRun:
    """A run from `level`·x + `more`, for x at any sample of the window. `segments` begin at t₀."""
    start, cell, (slopes, inputs) = segments[0].start, segments[0].start.cell, pinned(segments)
    quiet = replace(start, pinned=Pinned(slopes, Intervals(inputs.centre, inputs.centre)))
    swept, omitted = _swept(_run_until(quiet, first), last - first, level)
    radius = (inputs.radius + omitted) * UPWARD
    noisy = replace(
        start,
        state=Zonotope.zero(cell.terms, cell.size),
        recent=0 * start.recent,
        pinned=Pinned(slopes, Intervals(-radius, radius)),
    )
    state = _run_until(noisy, last).state.times(level).plus(more).plus(swept)
    near = [x for x in segments if x.end.time >= first]
    recent = max(x.recent.max(initial=0) for segment in near for x in (segment.start, segment.end))
    if cell.window:
        recent = max(recent, joined_ranges(near).sizes(cell.signals["h"]).max())
    return replace(
        segments[-1].end.merged(state),
        recent=np.full(cell.window, recent),
        time=0,
        stride=1,
        restarted=True,
        held=None,
    )


def _without_inputs(rows: IntervalMatrix, cell: Cell) -> IntervalMatrix:
    return rows.rearranged(lambda x: np.pad(x, ((0, 0), (0, 0), (0, cell.count))))


class Crossing(NamedTuple):
    """Every run leaves its limit at a sample from `first` to `last`, and goes on as in `run`."""

    first: int
    last: int
    run: AffineRun
    records: Floats  # from the start of the stretch, of the runs that have not left yet


def crossing(stretch: Sequence[Segment], side: int, deadline: int) -> Crossing:
    """Hold u at the limit on this side (±1) until σ is below a threshold in every run.

    The segments of `stretch` must cover the run with u held there, as it is in their first sample.
    Raises `LostError` if that is not over before the `deadline`, or gains nothing.
    """
    cell, start, values = stretch[0].start.cell, stretch[0].start.time, stretch[0].values
    loop, size, limit = cell.loop, cell.size, cell.loop.limits_of(values)[side > 0]
    free = cell.responses(cell.linear).signals.mid[0, 1:2, :size]
    sigma = IntervalMatrix.constant(side * free, cell.terms)
    row = _without_inputs(sigma, cell)
    segments, watched, threshold = list[Segment](), list[SignalRanges](), np.nan
    tables: dict[object, Responses] = {}
    for segment in _held_segments(stretch, limit, values):
        if segment.slopes not in tables:
            own = cell.responses(segment.slopes)  # With another leak, v depends otherwise on w.
            system, demand = own.system, own.signals[:, 1:2] if side > 0 else -own.signals[:, 1:2]
            rows = [row, demand - row, row - row @ system.power(1)]  # σ, v − σ and σ's fall
            tables[segment.slopes] = Responses(system, IntervalMatrix.joined(rows, 1))
        segments.append(segment)
        watched.append(segment.outlook(tables[segment.slopes]).ranges(segment.inputs, len(segment)))
        if len(segments) < len(stretch):
            continue
        low, high, _ = map(np.concatenate, zip(*watched, strict=True))
        if len(segments) == len(stretch):
            rest = low[:, 1].min()
            threshold = side * limit - rest + 1e-3 * np.ptp(loop.limits) + 1e-6 * abs(rest)
        if len(gone := np.flatnonzero(high[:, 0] < threshold)):
            break
        # A cell that cannot reach r comes no nearer to the threshold.
        waited, above = segment.end.time - stretch[-1].end.time, high[:, 0] - threshold
        nearing = above[-1] <= 8 * (above[-1 - waited // 2] - above[-1])
        if segment.end.time >= deadline or not (nearing or waited < max(len(low) - waited, 64)):
            raise LostError
    first, last = int(np.argmax(low[:, 0] < threshold)), int(gone[0])
    # Unless σ is below the threshold, v must be beyond the limit; and at first it is not below.
    room = threshold + low[:last, 1].min(initial=np.inf) - side * limit
    if not (
        first and start + last < deadline and room > FEW_ROUNDOFFS * (abs(threshold) + abs(limit))
    ):
        raise LostError
    drop = high[first - 1 : last, 2].max()
    slab = Intervals(
        threshold - drop - FEW_ROUNDOFFS * (drop + abs(threshold)), np.array(threshold)
    )
    middle = start + int(np.argmax((low + high)[:, 0] < 2 * threshold))
    nearest = min(segments, key=lambda x: abs(x.start.time - middle))
    direction = nearest.start.guide.direction(nearest, sigma.mid[0, 0])
    kappa = IntervalMatrix.constant(direction[:, None], cell.terms)
    along = Zonotope(slab.centre * np.eye(cell.terms, 1)[..., None], slab.radius[None])
    along = along.without_error().times(kappa)
    level = IntervalMatrix.constant(np.eye(size), cell.terms) - kappa @ sigma
    run = gathered(segments, start + first, start + last, level, along)
    records = np.concatenate([x.record for x in segments])[:last]
    (y,) = (leaving := run.segment(values[None], 1)).y
    # Where σ does not fall steadily, the restart is looser than the run that it replaces.
    if not np.ptp(y) <= _LOOSER * np.ptp(records[-1, :2]):
        raise LostError
    # The runs that wait lie on the same lines as those that leave, but with σ above the slab.
    signals = cell.responses(leaving.slopes).signals
    slope, beyond = signals[:, :1, :size] @ kappa, np.maximum(high[first:last, 0] - threshold, 0)
    radius = slope.radius.sum() + np.abs(slope.mid[1:]).sum()
    down, up = (slope.mid[0, 0, 0] + sign * radius for sign in (-1, 1))
    down, up = min(down, 0) * beyond, max(up, 0) * beyond
    slack = 4 * FEW_ROUNDOFFS * (np.abs(y).max() + up - down)
    records[first:, 0] = np.maximum(records[first:, 0], y[0] + down - slack)
    records[first:, 1] = np.minimum(records[first:, 1], y[1] + up + slack)
    bottom, top = max(loop.readable[0], loop.reach[0]), min(loop.readable[1], loop.reach[1])
    if not bottom <= records[:, 0].min() <= records[:, 1].max() <= top:
        raise LostError
    records[:, 2:4] = limit
    return Crossing(start + first, start + last, run, records)


def _held_segments(stretch: Sequence[Segment], limit: float, values: Floats) -> Iterator[Segment]:
    """The stretch, and then short segments with u held."""
    yield from stretch
    run = replace(stretch[-1].end, held=limit, stride=4)
    while True:
        waited = run.time - stretch[-1].end.time
        yield (
            segment := run.segment(values[None], max(waited // 2, sum(map(len, stretch)) // 32, 2))
        )
        run = segment.end
