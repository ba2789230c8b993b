"""Follow a scenario sample by sample through the clamps, in affine arithmetic.

Each signal is a centre plus a combination of symbols that lie in [−1, 1]. Two symbols place the
gain and the dead time in a cell. Each bounded input adds a new one at each sample. Linear
operations are exact. A clamp that may act is replaced by its chord, and a product of two symbols by
nothing; a new symbol covers the gap. Old symbols are merged, so a sample's cost is fixed.

Round-off: the same operations on absolute values give a `size` for each signal, and the computed
coefficients differ from the exact ones by at most (operations so far)·2^−53·size. That is added to
every bound, and becomes new symbols whenever the old ones are merged.
"""

from __future__ import annotations

import copy

import numpy as np

from ...designer.polynomials.poly import Floats
from .cell_equations import Cells, Row
from .clamped_loop import EscapedError, clamp_excess
from .tubes import ROUNDOFF
from .zonotopes import CENTRE, DELAY, FIRST, GAIN, Forms

_NEW = 12  # the most symbols that one sample adds
_GROWTH = 1e5  # of a size over its signal, at which the round-off is turned into symbols
_FURTHER = 1e6  # a run with u forced may go this far beyond the reach, as no real one does

# A sample's record has these rows, with an entry for each cell: the least and the greatest y, v and
# u; what `_clamp` says of the rate limit; and 1 if the sensor may clip or the model of w changes.
Y_ENDS, V_ENDS, U_ENDS, SLEWED, DISTURBED, RECORDED = slice(0, 2), slice(2, 4), slice(4, 6), 6, 7, 8


class AffineRun:
    """The cells of one scenario, which advance together.

    Args:
        cells: their equations.
        largest_load: of the scenario.
        slow: whether to keep using that w changes slowly once it may have reached its bound.
    """

    def __init__(self, cells: Cells, largest_load: float, slow: bool) -> None:
        loop, count = cells.loop, len(cells.each)
        self.cells, self.time = cells, 0
        self.forced: Floats | None = None  # if set, u has these values and the sensor does not clip
        self.quiet = False  # if set, every bounded input is zero
        self._x = np.zeros((count, cells.ring + cells.slots, cells.columns))
        self._size = np.zeros(self._x.shape[:2])
        self._used, self._age, self._grown = FIRST, 0, False
        self.peaks = np.zeros((2, count))  # of y and u so far
        # The plant's input in the last samples: its centre's change, and its radius.
        self._recent, self._centre = np.zeros((2, cells.window + 1, count)), np.zeros(count)
        # For any leak from 0 to 1, w is within drift + leak·|w| of (1 − leak) times the last w.
        self._last_leak = min(loop.drift / (loop.disturbance or 1), 1) if slow else 1.0
        self._leak = 0.0 if loop.drift < loop.disturbance else 1.0
        self._largest_w = loop.disturbance + largest_load
        # The error of sampling is far below the round-off, so it is counted with that.
        sizes = np.ptp(loop.reach) + np.ptp(loop.limits) + loop.load + 2 * self._largest_w
        self._sampling = _FURTHER * cells.sampling_error * sizes / cells.roundoff

    @property
    def cost(self) -> float:
        return self.cells.cost(self._x.shape[2])

    def copy(self) -> AffineRun:
        other = copy.copy(self)
        other._x, other._size, other._recent = (
            self._x.copy(),
            self._size.copy(),
            self._recent.copy(),
        )
        return other

    def _forms(self, rows: slice) -> Forms:
        error = self._size[:, rows] * (self.cells.roundoff * (self._age + 1))
        return Forms(self._x[:, rows, : self._used].copy(), error + 1e-280 * (error > 0))

    def state(self) -> Forms:
        """The states, with the newest entry of the ring last."""
        found, cells = self._forms(slice(Row.W, None)), self.cells
        for ring in (part[:, -cells.slots :] for part in found):
            ring[:] = np.roll(ring, -self._age, axis=1)
            ring[np.arange(cells.slots)[::-1] >= cells.lags[:, None]] = 0  # These have been used.
        return found

    def demand(self) -> Forms:
        """v of the last sample."""
        values, error = self._forms(slice(Row.V, Row.V + 1))
        return Forms(values, error + self.cells.v_error)

    def _set_state(self, state: Forms) -> None:
        (values, error), cells = state, self.cells
        generators = np.concatenate(
            [values[..., FIRST:], error[..., None] * np.eye(error.shape[1])], axis=2
        )
        error = 0 * error
        if cells.keep and generators.shape[2] > cells.keep + error.shape[1]:
            generators, error = cells.merger.reduced(generators, cells.keep)
        if not cells.keep:
            self._x = np.zeros((*self._x.shape[:2], 9 * generators.shape[2] // 8 + cells.columns))
        self._x[:], self._used, self._age, self._grown = 0, FIRST + generators.shape[2], 0, False
        self._x[:, Row.W :, :FIRST], self._x[:, Row.W :, FIRST : self._used] = (
            values[..., :FIRST],
            generators,
        )
        self._size = np.abs(self._x).sum(axis=2)
        self._size[:, Row.W :] += error / cells.roundoff

    def restart(self, state: Forms, u: Floats, load: float) -> None:
        """Begin again at time 0 from `state`, after many samples with u between its two rows."""
        cells, loop, width = self.cells, self.cells.loop, u[1] - u[0]
        self._set_state(state)
        self.time, self.forced = 0, None
        self._leak = max(self._leak, self._last_leak)
        # The state is the sum of three, whose own centres lay within that range.
        self._centre = u.mean(axis=0) + load * cells.on_input
        error = ROUNDOFF * np.abs(self._centre)
        self._recent[0] = 2 * width + 4 * error
        self._recent[1] = width / 2 + error + loop.load + loop.disturbance

    def tidy(self) -> None:
        """Merge symbols if the next sample would; they then keep their meaning through it."""
        if self._grown or self._used + _NEW > self._x.shape[2]:
            self._set_state(self.state())

    # The operations on rows. Each keeps the sizes up to date.

    def _add(self, row: int, centre: Floats | float, radius: Floats | float) -> None:
        """Add a number, and a new symbol."""
        self._x[:, row, CENTRE] += centre
        self._x[:, row, self._used] = radius
        self._size[:, row] += np.abs(centre) + radius
        self._used += 1

    def _copy(self, row: int, source: int) -> None:
        self._x[:, row], self._size[:, row] = self._x[:, source], self._size[:, source]

    def _scale(self, row: int, factor: Floats) -> None:
        self._x[:, row] *= factor[:, None]
        self._size[:, row] *= factor

    def _mix(self, row: int, source: int, factor: Floats) -> None:
        self._x[:, row] += self._x[:, source] * factor[:, None]
        self._size[:, row] += self._size[:, source] * np.abs(factor)

    def _apply(self, row: int) -> None:
        weights, sizes = self.cells.weights[row]
        rows, used = slice(row, row + weights.shape[1]), self._used
        self._x[:, rows, :used] = weights @ self._x[:, : self.cells.ring, :used]
        self._size[:, rows] = (sizes @ self._size[:, : self.cells.ring, None])[..., 0]

    def _radius(self, row: int) -> Floats:
        error = self.cells.roundoff * (self._age + 1) + (self._used + 4) * 2.0**-52
        spread = np.abs(self._x[:, row, 1 : self._used]).sum(axis=1)
        return np.asarray(spread + (self._size[:, row] * error + 1e-290))

    def _range(self, row: int) -> tuple[Floats, Floats]:
        centre, radius = self._x[:, row, CENTRE], self._radius(row)
        return centre - radius, centre + radius

    def _clamp(
        self, low: Floats, high: Floats, limits: tuple[float, float], slack: float = 0.0
    ) -> Floats:
        """Clamp u, which is in this range. Returns 1 where that may change it, 2 where it must."""
        acts = np.asarray((low <= limits[0]) | (high >= limits[1]), float)
        if acts.any():
            inside = np.minimum(high, limits[1]) - np.maximum(low, limits[0])
            slope = np.maximum(inside, 0) / np.maximum(high - low, 1e-290)
            least, most = clamp_excess(low, high, limits, slope)
            self._scale(Row.U, slope)
            self._add(Row.U, (least + most) / 2, (most - least) / 2 + slack * acts)
            acts += slope == 0
        return acts

    def _times_symbol(self, row: int, source: int, column: int, factor: Floats | float) -> Floats:
        """Add factor·symbol·source to the row, except for a rest, whose radius is returned."""
        rest, part = self._radius(source) * factor, self._x[:, source, CENTRE] * factor
        self._x[:, row, column] += part
        self._size[:, row] += np.abs(part)
        return rest * (1 + ROUNDOFF)

    # One sample.

    def sample(self, r: float, load: float) -> Floats:
        """Advance, and return the record. Raises `EscapedError` if y may leave the loop's reach."""
        loop, record = self.cells.loop, np.zeros((RECORDED, len(self._x)))
        self.tidy()
        self._set_inputs(r, load, record)
        self._apply(Row.Y)
        low, high = record[Y_ENDS] = self._range(Row.Y)
        lowest, highest = low.min(), high.max()
        bottom, top = (end * (1 if self.forced is None else _FURTHER) for end in loop.reach)
        if not bottom <= lowest <= highest <= top:
            raise EscapedError("the bounds on y grow without limit")
        self._copy(Row.READING, Row.Y)
        noise = loop.noise * (not self.quiet)
        if self.forced is None and (lowest < loop.readable[0] or highest > loop.readable[1]):
            least, most = loop.misreading(low, high)
            self._add(
                Row.READING, (least + most) / 2, (noise + (most - least) / 2) * (1 + ROUNDOFF)
            )
            record[DISTURBED] = 1
        elif noise:
            self._add(Row.READING, 0.0, noise)
        self._apply(Row.V)
        self._actuate(record)
        if loop.num_l1 or loop.den_l1:
            self.peaks = np.maximum(
                self.peaks, np.abs([record[Y_ENDS], record[U_ENDS]]).max(axis=1)
            )
        self._drive_plant(load)
        self._apply(Row.CHAINS)
        self.time, self._age = self.time + 1, self._age + 1
        if not self._age % 4:
            y, v = np.abs(record[:4]).reshape(2, -1).max(axis=1)
            scales = y + 1e-3 * (loop.reach[1] - loop.reach[0]), v + loop.limits[1] - loop.limits[0]
            self._grown = (
                self._size[:, [Row.Y, Row.V]].max(axis=0) > _GROWTH * np.array(scales)
            ).any()
        return record

    def _set_inputs(self, r: float, load: float, record: Floats) -> None:
        cells, loop, x, size = self.cells, self.cells.loop, self._x, self._size
        x[:, : Row.Y], size[:, : Row.Y] = 0, 0
        x[:, Row.R, CENTRE], size[:, Row.R], size[:, Row.CHANGE] = r, abs(r), self._sampling
        x[:, Row.LOAD, CENTRE], size[:, Row.LOAD] = load, abs(load)
        for row, rounding in zip(Row.ROUNDINGS, cells.roundings * (not self.quiet), strict=False):
            self._add(row, 0.0, rounding)
        if cells.keeps_w:
            free = self.forced is None and not self.quiet
            if free and not self._leak and (self.time + 1) * loop.drift > loop.disturbance:
                self._leak, record[DISTURBED] = self._last_leak, 1
            change = (
                loop.drift + self._leak * loop.disturbance if self._leak < 1 else loop.disturbance
            )
            self._scale(Row.W, np.full(len(x), 1 - self._leak))
            # 1 − leak is rounded, which is as if the leak were that much larger.
            self._add(
                Row.W, 0.0, (change + ROUNDOFF * (change + loop.disturbance)) * (not self.quiet)
            )
        change = 0.0
        if loop.num_l1 or loop.den_l1:  # δa and δb act on earlier samples only.
            u = self.peaks[1] + loop.load + self._largest_w * cells.on_input
            change = (loop.den_l1 * self.peaks[0] + loop.num_l1 * u) * (1 + 4 * ROUNDOFF)
        if cells.window:  # (1 − q)β z is β·(the centre's change) + (1 − q)β·(z less its centre).
            moved, radius = self._recent.max(axis=1) * cells.chord * (1 + 4 * ROUNDOFF)
            change += moved
            self._add(Row.CHORD, 0.0, radius)
        if cells.window or loop.num_l1 or loop.den_l1:
            self._add(Row.CHANGE, 0.0, change)

    def _actuate(self, record: Floats) -> None:
        """From v to u."""
        loop = self.cells.loop
        self._copy(Row.U, Row.V)
        if self.cells.v_error and not self.quiet:
            self._add(Row.U, 0.0, self.cells.v_error)
        low, high = record[V_ENDS] = self._range(Row.U)
        if self.forced is not None:
            self._x[:, Row.U], self._size[:, Row.U] = 0, np.abs(self.forced)
            low = high = self._x[:, Row.U, CENTRE] = self.forced
        else:
            if loop.rate < np.inf:
                ones, rates = np.ones(len(low)), (-loop.rate, loop.rate)
                self._mix(Row.U, Row.LAST, -ones)
                record[SLEWED] = self._clamp(*self._range(Row.U), rates, loop.rate_slack)
                self._mix(Row.U, Row.LAST, ones)
                low, high = self._range(Row.U)
            self._clamp(low, high, loop.limits)
        record[U_ENDS] = np.minimum(np.maximum((low, high), loop.limits[0]), loop.limits[1])
        if loop.rate < np.inf:
            self._copy(Row.LAST, Row.U)

    def _drive_plant(self, load: float) -> None:
        """Add the loads to u, multiply by the gain, and delay it."""
        cells, loop, x, size = self.cells, self.cells.loop, self._x, self._size
        newest, oldest = (cells.ring + i % cells.slots for i in (self._age, self._age - cells.lags))
        self._copy(Row.INPUT, Row.U)
        if cells.keeps_w:
            self._mix(Row.INPUT, Row.W, cells.on_input)
        unknown = (loop.load + loop.disturbance * (not cells.keeps_w)) * (not self.quiet)
        x[:, Row.INPUT, CENTRE] += load * cells.on_input
        size[:, Row.INPUT] += abs(load)
        if cells.window:
            centre = x[:, Row.INPUT, CENTRE].copy()
            entry = np.abs(centre - self._centre), self._radius(Row.INPUT) + unknown
            self._recent[:, self.time % (cells.window + 1)], self._centre = entry, centre
        self._copy(newest, Row.INPUT)
        self._scale(newest, cells.gain)
        rest = self._times_symbol(newest, Row.INPUT, GAIN, cells.spread)
        self._add(newest, 0.0, ((cells.gain + cells.spread) * unknown + rest) * (1 + ROUNDOFF))
        x[:, Row.INPUT], size[:, Row.INPUT] = x[cells.each, oldest], size[cells.each, oldest]
        if cells.has_late:
            x[:, Row.LATE], size[:, Row.LATE] = 0, 0
            self._add(Row.LATE, 0.0, self._times_symbol(Row.LATE, Row.INPUT, DELAY, 1.0))
