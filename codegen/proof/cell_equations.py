"""The loop's equations for narrow boxes of plants, called cells, as matrices of doubles."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from ...designer.plants.plant import Plant
from ...designer.polynomials.delta_basis import chain, natural_basis
from ...designer.polynomials.poly import DIFFERENCE, ONE, Floats, Poly
from ...designer.polynomials.rationals import binary
from ...designer.polynomials.response_bounds import invert
from .clamped_loop import ClampedLoop, above, chord_window, plant_of
from .plant_boxes import PlantBox
from .zonotopes import FIRST, Merger, gramian


class Row:
    """The numbers of the signals. After `CHAINS` come the controller's stages, then the plant's,
    and then a ring of the plant's inputs on their way through the dead time.
    """

    # Set afresh in each sample from a number or one symbol. The last two are changes of the plant.
    ROUNDINGS = range(3)
    R, LOAD, CHANGE, CHORD = range(3, 7)
    # INPUT is the plant's, with its gain and dead time. LATE is that times the dead time's symbol.
    Y, READING, V, U, INPUT, LATE = range(7, 13)
    W, LAST, CHAINS = range(13, 16)  # The states begin with a slow w and the last u.


@lru_cache(maxsize=256)
def _chain(den: Poly, inputs: tuple[tuple[int, Poly], ...], order: int) -> tuple[Floats, Floats]:
    """`chain` for polynomials by row, with zeros for the other rows and up to `order` stages."""
    rows, polynomials = zip(*inputs, strict=True)
    own = chain(polynomials, *natural_basis(den, max(1, *(p.degree for p in polynomials))))
    stages, operands, count = (
        np.zeros((order + 1, order)),
        np.zeros((order + 1, Row.CHAINS)),
        len(own[0]),
    )
    stages[:count, : count - 1], operands[:count, rows] = own
    return operands, stages


def _plant_inputs(box: PlantBox) -> tuple[int, tuple[tuple[int, Poly], ...]]:
    """The samples that the plant's input waits, and the polynomial of each row in its equation."""
    plant, short = plant_of(box), box.short
    assert isinstance(short, Plant)
    lag = min(short.b.delay, plant.b.delay) - 1
    inputs = {Row.Y: -plant.a, Row.CHANGE: ONE, Row.CHORD: DIFFERENCE}
    inputs |= {Row.INPUT: (plant.b + short.b).shifted(-lag) / 2}
    inputs |= {Row.LATE: (plant.b - short.b).shifted(-lag) / 2}
    if not plant.input_disturbance:
        inputs |= dict.fromkeys((Row.W, Row.LOAD), plant.c)
    return lag, tuple(inputs.items())


class Cells:
    """Arrays have an entry for each cell. A merge leaves about `keep` symbols; 0 merges none."""

    def __init__(self, loop: ClampedLoop, cells: Sequence[PlantBox], keep: int) -> None:
        self.loop, self._cells, self.each = loop, cells, np.arange(len(cells))
        self.gain = np.array([float(sum(cell.gains[0]) / 2) for cell in cells])
        self.spread = np.array([float((b - a) / 2) for cell in cells for a, b in cell.gains])
        self.on_input = np.array([float(plant_of(cell).input_disturbance) for cell in cells])
        self.chord = np.array([above(cell.chord_error) for cell in cells])
        self.sampling_error = np.array([above(cell.sampling_error) for cell in cells])
        self.window = max(map(chord_window, cells)) if self.chord.any() else 0
        self.keeps_w = loop.drift < loop.disturbance or not self.on_input.all()
        self.has_late = any(cell.short is not cell.long for cell in cells)
        # Rounding errors reach v through the stable 1/A, so one symbol on v covers them all. That
        # loses their factors 1 − q, so those that matter get their own.
        effects = [
            (invert(loop.A).impulse(p).l1 * binary(size), p, size) for p, size in loop.roundings
        ]
        effects.sort(key=lambda effect: -effect[0])
        least = binary(1e-5 * (loop.limits[1] - loop.limits[0]))
        own = [each for each in effects[: len(Row.ROUNDINGS)] if each[0] > least]
        self.roundings = [size for _, _, size in own]
        self.v_error = above(sum((effect for effect, _, _ in effects[len(own) :]), binary(0)))
        inputs = {Row.V: -loop.A, Row.R: loop.S, Row.READING: -loop.T, Row.U: loop.W}
        inputs |= {row: p for row, (_, p, _) in zip(Row.ROUNDINGS, own, strict=False)}
        lags, self._plants = zip(*map(_plant_inputs, cells), strict=True)
        self._controller, self.lags = tuple(inputs.items()), np.array(lags)
        self._middle = Row.CHAINS + max(1, *(p.degree for p in inputs.values()))
        self.ring = self._middle + max(p.degree for rows in self._plants for _, p in rows)
        self.slots = max(lags) + 1
        states = self.ring + self.slots - Row.W
        self.keep = keep and keep + states // 2
        self.columns = FIRST + self.keep + 3 * states + 96
        # An operation errs by 2^−53 of the sizes, and a sample's longest chain has fewer than this.
        self.roundoff = 4 * (self.ring + 8) * 2.0**-53

    def cost(self, columns: int) -> float:
        """The work for one sample, in about microseconds."""
        states = self.ring + self.slots - Row.W
        stepping = (self.ring * (self.ring - Row.CHAINS + 16) + 6 * states) / 12_000
        merging = (states + 200) * columns / (2 * states + 96) / 6000 if self.keep else 0
        return float(400 + len(self._cells) * columns * (stepping + merging))

    @cached_property
    def weights(self) -> dict[int, tuple[Floats, Floats]]:
        """From the rows before the ring to y, to v and to the next stages; and their sizes."""
        first, second = self._middle - Row.CHAINS, self.ring - self._middle
        weights = np.zeros((len(self._cells), first + second + 2, self.ring))
        for cell, rows, into in zip(self._cells, self._plants, weights, strict=True):
            places = np.r_[0, 2 : first + 2]
            into[places, : Row.CHAINS], into[places, Row.CHAINS : self._middle] = _chain(
                self.loop.A, self._controller, first
            )
            places = np.r_[1, -second:0]
            into[places, : Row.CHAINS], into[places, self._middle :] = _chain(
                plant_of(cell).a, rows, second
            )
        parts = {Row.V: weights[:, :1], Row.Y: weights[:, 1:2], Row.CHAINS: weights[:, 2:]}
        return {row: (np.ascontiguousarray(part), np.abs(part)) for row, part in parts.items()}

    def of_state(self, row: int) -> Floats:
        """The part of y or v that the stages give, as a row over the states."""
        y, v = (self.weights[each][0] for each in (Row.Y, Row.V))
        found = np.zeros((len(y), 1, self.ring + self.slots))
        found[..., : self.ring] = y if row == Row.Y else v + v[..., [Row.READING]] * y
        found[..., : Row.CHAINS] = 0
        return found[..., Row.W :]

    @cached_property
    def merger(self) -> Merger:
        """It measures a state by how much that will show in y and v if nothing clamps."""
        ring, rows, advance = self.ring, self.ring + self.slots, self.weights[Row.CHAINS][0]
        x = np.tile(np.eye(rows)[:, Row.W :], (len(self._cells), 1, 1))
        x[:, Row.W] *= self.keeps_w * max(1 - self.loop.drift / (self.loop.disturbance or 1), 0)
        x[:, Row.READING] = x[:, Row.Y] = (self.weights[Row.Y][0] @ x[:, :ring])[:, 0]
        x[:, Row.U] = x[:, Row.V] = (self.weights[Row.V][0] @ x[:, :ring])[:, 0]
        x[:, ring] = self.gain[:, None] * (x[:, Row.U] + x[:, Row.W] * self.on_input[:, None])
        x[:, Row.INPUT] = x[self.each, ring + -self.lags % self.slots]
        outputs, push = (x[:, [Row.Y]], x[:, [Row.V, Row.LAST]]), np.zeros((len(x), rows, 1))
        x[:, Row.CHAINS : ring], x[:, Row.LAST] = advance @ x[:, :ring], 0
        x[:, ring:], x[:, Row.W] = np.roll(x[:, ring:], -1, axis=1), x[:, Row.W] * (1 - 1e-4)
        push[:, Row.CHAINS : ring, 0], push = advance[..., Row.INPUT], push[:, Row.W :]
        with np.errstate(all="ignore"):  # y and v count equally after a pulse at the plant's input.
            energies = [gramian(x[:, Row.W :], output) for output in outputs]
            return Merger(np.nan_to_num(sum(Q / (push.mT @ Q @ push + 1e-200) for Q in energies)))
