"""Follow a scenario sample by sample through the clamps, in affine arithmetic.

Each signal is a centre plus a combination of symbols that lie in [−1, 1]. Two symbols place the
gain and the dead time in a narrow box of plants. Each bounded input adds a new one at each sample.
Linear operations are exact. A clamp that may act is replaced by its chord, and a product of two
symbols by nothing; a new symbol covers the gap. Old symbols are merged, so a sample's cost is fixed.

Round-off: the same operations on absolute values give a `size` for each signal, and the computed
coefficients differ from the exact ones by at most (operations so far)·2^−53·size. That is added to
every bound, and becomes new symbols whenever the old ones are merged.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from ...designer.plants.plant import Plant
from ...designer.polynomials.delta_basis import chain, natural_basis
from ...designer.polynomials.poly import DIFFERENCE, ONE, Floats, Poly
from ...designer.polynomials.rationals import binary
from ...designer.polynomials.response_bounds import invert
from .clamped_loop import (
    ClampedLoop,
    History,
    LostError,
    above,
    chord_window,
    clamp_excess,
    plant_of,
)
from .plant_boxes import PlantBox
from .tubes import ROUNDOFF, Tube
from .zonotopes import Merger, gramian

_CENTRE, _GAIN, _DELAY, _FIRST = range(4)  # columns; the symbols from `_FIRST` on may be merged
_NEW = 8  # the most symbols that one sample adds
_GROWTH = 1e5  # of a size over its signal, at which the round-off is turned into symbols
_CHUNK = 1024  # samples that are recorded for each cell before they are joined by box

# The first rows are operands. Those up to `_SPARSE` are set afresh from one symbol or a number.
_R, _ROUNDING, _LOAD, _CHANGE, _CHORD = range(_SPARSE := 5)
_Y, _READING, _V, _U, _INPUT, _LATE = range(_SPARSE, 11)
# Then come the states: these two, the controller's chain, the plant's, and the inputs on their way.
_W, _LAST, _CHAINS = range(11, 14)


@lru_cache(maxsize=256)
def _chain(den: Poly, inputs: tuple[tuple[int, Poly], ...], order: int) -> tuple[Floats, Floats]:
    """`chain` for polynomials by row, with zeros for the other rows and up to `order` stages."""
    rows, polynomials = zip(*inputs, strict=True)
    own = chain(polynomials, *natural_basis(den, max(1, *(p.degree for p in polynomials))))
    stages, operands, count = (
        np.zeros((order + 1, order)),
        np.zeros((order + 1, _CHAINS)),
        len(own[0]),
    )
    stages[:count, : count - 1], operands[:count, rows] = own
    return operands, stages


def _plant_inputs(box: PlantBox) -> tuple[int, tuple[tuple[int, Poly], ...]]:
    """The samples that the plant's input waits, and the polynomial of each row in its equation."""
    plant, short = plant_of(box), box.short
    assert isinstance(short, Plant)
    lag = min(short.b.delay, plant.b.delay) - 1
    inputs = {_Y: -plant.a, _CHANGE: ONE, _CHORD: DIFFERENCE}
    inputs |= {_INPUT: (plant.b + short.b).shifted(-lag) / 2}
    inputs |= {_LATE: (plant.b - short.b).shifted(-lag) / 2}
    if not plant.input_disturbance:
        inputs |= dict.fromkeys((_W, _LOAD), plant.c)
    return lag, tuple(inputs.items())


class AffineRun:
    """One scenario on narrow boxes of plants, called cells, which advance together.

    Args:
        loop: the controller, its clamps and the sizes of the bounded inputs.
        cells: for each box of the certificate, the cells into which it is cut.
        r, load: at each sample; the last holds for ever.
        slow: whether to keep using that w changes slowly once it may have reached its bound.
        keep: about how many symbols a merge leaves.
    """

    def __init__(
        self,
        loop: ClampedLoop,
        cells: Sequence[Sequence[PlantBox]],
        r: Floats,
        load: Floats,
        slow: bool,
        keep: int,
    ) -> None:
        self._loop, self._r, self._load, self._slow = loop, r, load, slow
        self._cells = flat = [cell for group in cells for cell in group]
        self._starts = np.cumsum([0, *map(len, cells)])[:-1]
        self._each = np.arange(len(flat))
        self._gain = np.array([float(sum(cell.gains[0]) / 2) for cell in flat])
        self._spread = np.array([float((b - a) / 2) for cell in flat for a, b in cell.gains])
        self._on_input = np.array([float(plant_of(cell).input_disturbance) for cell in flat])
        self._chord = np.array([above(cell.chord_error) for cell in flat])
        self._window = max(map(chord_window, flat)) if self._chord.any() else 0
        self._keeps_w = loop.drift < loop.disturbance or not self._on_input.all()
        self._late = any(cell.short is not cell.long for cell in flat)
        self._set_weights()
        self._rows = self._ring + int(self._lags.max()) + 1
        states = self._rows - _W
        self._keep = keep + states // 2
        self._columns = _FIRST + self._keep + 2 * states + 128
        # An operation errs by 2^−53 of the sizes, and a sample's longest chain has fewer than this.
        self._roundoff = 4 * (self._ring + 8) * 2.0**-53
        self.time = 0

    @property
    def cost(self) -> float:
        """The work for one sample, in about microseconds."""
        states = self._rows - _W
        stepping = self._ring * (self._ring - _CHAINS + 16) / 12_000
        merging = (states + 200) * self._columns / (states + 128) / 6000
        return 400 + len(self._cells) * self._columns * (stepping + merging)

    def _set_weights(self) -> None:
        loop, plants = self._loop, list(map(_plant_inputs, self._cells))
        own = next((each for each in loop.roundings if each.of_u), None)
        inputs = {_V: -loop.A, _R: loop.S, _READING: -loop.T, _U: loop.W}
        inputs |= {_ROUNDING: own.polynomial} if own else {}
        self._rounding = own.size if own else 0.0
        # The other rounding errors reach v through the stable 1/A, so one symbol covers them all.
        others = (each for each in loop.roundings if each is not own)
        gains = (invert(loop.A).impulse(each.polynomial).l1 * binary(each.size) for each in others)
        self._error = above(sum(gains, binary(0)))
        first = max(1, *(p.degree for p in inputs.values()))
        second = max(p.degree for _, rows in plants for _, p in rows)
        self._ring, self._lags = _CHAINS + first + second, np.array([lag for lag, _ in plants])
        self._inputs = tuple(inputs.items()), plants, first, second

    def _start(self) -> None:
        controller, plants, first, second = self._inputs
        count, middle = len(self._cells), _CHAINS + first
        weights = np.zeros((count, first + second + 2, self._ring))
        for cell, (_, rows), into in zip(self._cells, plants, weights, strict=True):
            for den, inputs, order, places, stages in (
                (self._loop.A, controller, first, np.r_[0, 2 : first + 2], slice(_CHAINS, middle)),
                (plant_of(cell).a, rows, second, np.r_[1, -second:0], slice(middle, None)),
            ):
                into[places, :_CHAINS], into[places, stages] = _chain(den, inputs, order)
        parts = {_V: weights[:, :1], _Y: weights[:, 1:2], _CHAINS: weights[:, 2:]}
        self._weights: Mapping[int, tuple[Floats, Floats]] = {
            row: (np.ascontiguousarray(part), np.abs(part)) for row, part in parts.items()
        }
        self._merger = Merger(self._metric())
        self._x = np.zeros((count, self._rows, self._columns))
        self._size = np.zeros((count, self._rows))
        self._used, self._age = _FIRST, 0
        self._peaks = np.zeros((2, count))  # of y and u so far
        self._recent = np.zeros((2, self._window + 1, count))  # |change of centre| and radius
        self._centre = np.zeros(count)
        self._record: list[Floats] = []
        # The error of sampling is far below the round-off, so it is counted with that.
        loop, w = self._loop, self._loop.disturbance + float(np.abs(self._load).max())
        sizes = loop.reach[1] - loop.reach[0] + loop.limits[1] - loop.limits[0] + loop.load + 2 * w
        errors = np.array([above(cell.sampling_error) for cell in self._cells])
        self._sampling, self._largest_w = 2 * errors * sizes / self._roundoff, w

    def _metric(self) -> Floats:
        """How much each state, as `_merge` leaves them, will show in y and v if nothing clamps."""
        count, ring, states = len(self._cells), self._ring, self._rows - _W
        x = np.tile(np.eye(self._rows)[:, _W:], (count, 1, 1))
        x[:, _W] *= self._keeps_w * max(1 - self._loop.drift / (self._loop.disturbance or 1), 0)
        x[:, _READING] = x[:, _Y] = (self._weights[_Y][0] @ x[:, :ring])[:, 0]
        x[:, _U] = x[:, _V] = (self._weights[_V][0] @ x[:, :ring])[:, 0]
        x[:, ring] = self._gain[:, None] * (x[:, _U] + x[:, _W] * self._on_input[:, None])
        x[:, _INPUT] = x[self._each, ring + -self._lags % (self._rows - ring)]
        y, v, push = x[:, [_Y]], x[:, [_V, _LAST]], np.zeros((count, states, 1))
        x[:, _CHAINS:ring], x[:, _LAST] = self._weights[_CHAINS][0] @ x[:, :ring], 0
        x[:, ring:], x[:, _W] = np.roll(x[:, ring:], -1, axis=1), x[:, _W] * (1 - 1e-4)
        push[:, _CHAINS - _W : ring - _W, 0] = self._weights[_CHAINS][0][..., _INPUT]
        with np.errstate(all="ignore"):  # y and v count equally after a pulse at the plant's input.
            energies = [gramian(x[:, _W:], output) for output in (y, v)]
            return np.asarray(
                np.nan_to_num(sum(Q / (push.mT @ Q @ push + 1e-200) for Q in energies))
            )

    def history(self, box: int) -> History:
        record = np.concatenate([chunk[:, :, box] for chunk in self._record]).T
        y, v, u = (Tube(-record[i], record[i + 1]) for i in (0, 2, 4))
        return History(y, v, u, record[6])

    def advance(self, until: int) -> None:
        """Raises `LostError` if y may leave the range for which the loop is described."""
        if not self.time:
            self._start()
        while self.time < until:
            chunk = np.zeros((min(until - self.time, _CHUNK), 7, len(self._cells)))
            for record in chunk:
                self._sample(record)
            chunk[:, [0, 2, 4]] *= -1
            self._record.append(np.maximum.reduceat(chunk, self._starts, axis=2))

    # The operations on rows. Each keeps the sizes up to date.

    def _add(self, row: int, centre: Floats | float, radius: Floats | float) -> None:
        """Add a number, and a new symbol."""
        self._x[:, row, _CENTRE] += centre
        self._x[:, row, self._used] = radius
        self._size[:, row] += abs(centre) + radius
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
        weights, sizes = self._weights[row]
        rows, used = slice(row, row + weights.shape[1]), self._used
        self._x[:, rows, :used] = weights @ self._x[:, : self._ring, :used]
        self._size[:, rows] = (sizes @ self._size[:, : self._ring, None])[..., 0]

    def _radius(self, row: int) -> Floats:
        error = self._roundoff * (self._age + 1) + self._columns * 2.0**-52
        spread = np.abs(self._x[:, row, 1 : self._used]).sum(axis=1)
        return np.asarray(spread + (self._size[:, row] * error + 1e-290))

    def _range(self, row: int) -> tuple[Floats, Floats]:
        centre, radius = self._x[:, row, _CENTRE], self._radius(row)
        return centre - radius, centre + radius

    def _clamp(
        self, low: Floats, high: Floats, limits: tuple[float, float], slack: float = 0.0
    ) -> Floats:
        """Clamp u, which lies in this range. Returns 1 for each cell where that may change it."""
        acts = np.asarray((low <= limits[0]) | (high >= limits[1]), float)
        if acts.any():
            inside = np.minimum(high, limits[1]) - np.maximum(low, limits[0])
            slope = np.maximum(inside, 0) / np.maximum(high - low, 1e-290)
            least, most = clamp_excess(low, high, limits, slope)
            self._scale(_U, slope)
            self._add(_U, (least + most) / 2, (most - least) / 2 + slack * acts)
        return acts

    def _times_symbol(self, row: int, source: int, column: int, factor: Floats | float) -> Floats:
        """Add factor·symbol·source to the row, except for a rest, whose radius is returned."""
        rest, part = self._radius(source) * factor, self._x[:, source, _CENTRE] * factor
        self._x[:, row, column] += part
        self._size[:, row] += np.abs(part)
        return rest * (1 + ROUNDOFF)

    # One sample.

    def _sample(self, record: Floats) -> None:
        loop, t = self._loop, self.time
        if self._used + _NEW > self._columns:
            self._merge()
        self._set_inputs(self._r[min(t, len(self._r) - 1)], self._load[min(t, len(self._load) - 1)])
        self._apply(_Y)
        low, high = record[:2] = self._range(_Y)
        lowest, highest = low.min(), high.max()
        if not loop.reach[0] <= lowest <= highest <= loop.reach[1]:
            raise LostError("the bounds on y grow without limit")
        self._copy(_READING, _Y)
        if lowest < loop.readable[0] or highest > loop.readable[1]:
            least, most = loop.misreading(low, high)
            self._add(_READING, (least + most) / 2, loop.noise + (most - least) * (0.5 + ROUNDOFF))
        else:
            self._add(_READING, 0.0, loop.noise)
        self._apply(_V)
        self._actuate(record)
        if loop.num_l1 or loop.den_l1:
            self._peaks = np.maximum(self._peaks, np.abs(record[[[0, 1], [4, 5]]]).max(axis=1))
        self._drive_plant(self._load[min(t, len(self._load) - 1)])
        self._apply(_CHAINS)
        self.time, self._age = t + 1, self._age + 1
        if not self._age % 4:
            y, v = np.abs(record[:4]).reshape(2, -1).max(axis=1)
            scales = y + 1e-3 * (loop.reach[1] - loop.reach[0]), v + loop.limits[1] - loop.limits[0]
            if (self._size[:, [_Y, _V]].max(axis=0) > _GROWTH * np.array(scales)).any():
                self._merge()

    def _set_inputs(self, r: float, load: float) -> None:
        loop, x, size = self._loop, self._x, self._size
        x[:, :_SPARSE], size[:, :_SPARSE] = 0, 0
        x[:, _R, _CENTRE], size[:, _R], size[:, _CHANGE] = r, abs(r), self._sampling
        x[:, _LOAD, _CENTRE], size[:, _LOAD] = load, abs(load)
        if self._rounding:
            self._add(_ROUNDING, 0.0, self._rounding)
        if self._keeps_w:  # For any 0 ≤ leak ≤ 1, w is within this of (1 − leak)·(the last w).
            leak = 0.0 if (self.time + 1) * loop.drift <= loop.disturbance else 1.0
            leak *= min(loop.drift / (loop.disturbance or 1), 1) if self._slow else 1
            change = loop.disturbance if leak == 1 else loop.drift + leak * loop.disturbance
            self._scale(_W, np.full(len(x), 1 - leak))
            self._add(_W, 0.0, change * (1 + ROUNDOFF))
        change = 0.0
        if loop.num_l1 or loop.den_l1:  # δa and δb act on earlier samples only.
            u = self._peaks[1] + loop.load + self._largest_w * self._on_input
            change = (loop.den_l1 * self._peaks[0] + loop.num_l1 * u) * (1 + 4 * ROUNDOFF)
        if self._window:  # (1 − q)β z is β·(the centre's change) + (1 − q)β·(z less its centre).
            moved, radius = self._recent.max(axis=1) * self._chord * (1 + 4 * ROUNDOFF)
            change += moved
            self._add(_CHORD, 0.0, radius)
        if self._window or loop.num_l1 or loop.den_l1:
            self._add(_CHANGE, 0.0, change)

    def _actuate(self, record: Floats) -> None:
        """From v to u."""
        loop = self._loop
        self._copy(_U, _V)
        if self._error:
            self._add(_U, 0.0, self._error)
        low, high = record[2:4] = self._range(_U)
        if loop.rate < np.inf:
            ones = np.ones(len(low))
            self._mix(_U, _LAST, -ones)
            record[6] = self._clamp(*self._range(_U), (-loop.rate, loop.rate), loop.rate_slack)
            self._mix(_U, _LAST, ones)
            low, high = self._range(_U)
        self._clamp(low, high, loop.limits)
        record[4:6] = low, high
        record[4:6] = np.minimum(np.maximum(record[4:6], loop.limits[0]), loop.limits[1])
        if loop.rate < np.inf:
            self._copy(_LAST, _U)

    def _drive_plant(self, load: float) -> None:
        """Add the loads to u, multiply by the gain, and delay it."""
        loop, x, size, t = self._loop, self._x, self._size, self.time
        slots = self._rows - self._ring
        newest, oldest = (self._ring + x % slots for x in (self._age, self._age - self._lags))
        self._copy(_INPUT, _U)
        if self._keeps_w:
            self._mix(_INPUT, _W, self._on_input)
        unknown = (loop.load + loop.disturbance * (not self._keeps_w)) * (1 + ROUNDOFF)
        x[:, _INPUT, _CENTRE] += load * self._on_input
        size[:, _INPUT] += abs(load)
        if self._window:
            centre = x[:, _INPUT, _CENTRE].copy()
            entry = np.abs(centre - self._centre), self._radius(_INPUT) + unknown
            self._recent[:, t % (self._window + 1)], self._centre = entry, centre
        self._copy(newest, _INPUT)
        self._scale(newest, self._gain)
        rest = self._times_symbol(newest, _INPUT, _GAIN, self._spread)
        self._add(newest, 0.0, (self._gain + self._spread) * unknown * (1 + ROUNDOFF) + rest)
        x[:, _INPUT], size[:, _INPUT] = x[self._each, oldest], size[self._each, oldest]
        if self._late:
            x[:, _LATE], size[:, _LATE] = 0, 0
            self._add(_LATE, 0.0, self._times_symbol(_LATE, _INPUT, _DELAY, 1.0))

    def _merge(self) -> None:
        """Between two samples, enclose the state and its round-off in fewer symbols."""
        x, slots = self._x[:, _W:], self._rows - self._ring
        for ring in (self._x[:, self._ring :], self._size[:, self._ring :]):
            ring[:] = np.roll(ring, -self._age, axis=1)  # The newest is then the last.
            ring[np.arange(slots)[::-1] >= self._lags[:, None]] = 0  # These have been used.
        errors = self._size[:, _W:] * (self._roundoff * (self._age + 1)) + 1e-280 * (
            self._size[:, _W:] > 0
        )
        boxed = errors[..., None] * np.eye(x.shape[1])
        generators, errors = (
            np.concatenate([x[..., _FIRST : self._used], boxed], axis=2),
            0 * errors,
        )
        if generators.shape[2] > self._keep + x.shape[1]:
            generators, errors = self._merger.reduced(generators, self._keep)
        self._x[:, :_W], x[..., _FIRST:] = 0, 0
        self._used, self._age = _FIRST + generators.shape[2], 0
        x[..., _FIRST : self._used] = generators
        self._size[:, _W:] = np.abs(x).sum(axis=2) + errors / self._roundoff
