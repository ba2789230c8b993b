"""How strongly each source of error reaches each signal, at each corner of the set of plants."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from flint import fmpq, fmpq_mat
from numpy.typing import NDArray

from ....designer.blocks.block import (
    ACTUATOR,
    CHANGE,
    DISTURBANCE,
    OUTPUT,
    PLANT,
    SETPOINT,
    STATES,
    TURN,
    Block,
    BlockError,
    Port,
)
from ....designer.blocks.perturbations import Ball, DelayChord
from ....designer.errors import UnstableError
from ....designer.models.loop_model import LoopModel
from ....designer.polynomials.poly import DIFFERENCE, ZERO, Poly
from ....designer.polynomials.rationals import rational, upward
from ....designer.workers import each
from ...structure.formats import Scaling
from .plant_boxes import PlantBox
from .slow_signals import disturbance_gains, slow_gain, static_gains

_log = logging.getLogger(__name__)
Vector: TypeAlias = NDArray[Any]  # of exact rationals; gains have an entry for each of `signals`


def vector(values: Iterable[fmpq | float]) -> Vector:
    return np.array([rational(value) for value in values], object)


def signals(model: LoopModel) -> list[Port]:
    """Each y, each u, each further input, each u's change, an angle's change, and the states."""
    readings = [OUTPUT.at(j) for j in range(len(model.readings))]
    inputs, outputs = range(len(model.inputs)), len(model.outputs)
    turns = [TURN for y in model.outputs if y.wrap]
    own = [*readings[:outputs], *map(ACTUATOR.at, inputs), *readings[outputs:]]
    return [*own, *map(CHANGE.at, inputs), *turns, STATES]


class Perturbations(NamedTuple):
    """The blocks that add a signal to the linear loop. Their sizes obey p ≤ f + K p with K ≥ 0.

    If (I − K)⁻¹ has no negative entry, the spectral radius of K is below 1, the perturbed loop is
    stable, and p ≤ (I − K)⁻¹f.
    """

    inverse: Vector  # (I − K)⁻¹
    radii: Vector  # f is these times the signals' sizes, plus `offsets`
    offsets: Vector
    gains: Vector  # from each p
    is_linear: bool  # as in `Gain`, for all that depend on a signal

    @classmethod
    def of(cls, blocks: Sequence[Block], gains: Vector, model: LoopModel) -> Perturbations:
        """Raises `UnstableError` unless the loop is shown to be stable."""
        ports, bounds = signals(model), [block.gain() for block in blocks]
        sizes = {DISTURBANCE.at(i): rational(w.size) for i, w in enumerate(model.disturbances)}
        readable = {x for x in (*ports, *sizes) if x.kind not in (CHANGE.kind, TURN.kind)}
        for block, gain in zip(blocks, bounds, strict=True):
            if not gain.radii.keys() <= readable or min([gain.offset, *gain.radii.values()]) < 0:
                raise BlockError(block, "has a gain that the small-gain theorem cannot take")
        radii = np.array([vector(x.radii.get(port, 0) for port in ports) for x in bounds])
        offsets = (sum((x.radii.get(w, 0) * sizes[w] for w in sizes), x.offset) for x in bounds)
        K = radii @ gains.T
        for j, i in combinations(range(len(K)), 2):
            K[i, j] += bounds[i].radii.get(blocks[j].writes, 0)  # It reads what j has just added.
        kept = fmpq_mat((np.eye(len(K), dtype=object) - K).tolist())
        if kept.det() == 0 or min((inverse := kept.inv()).entries()) < 0:
            figure = np.abs(np.linalg.eigvals(K.astype(float))).max()
            raise UnstableError(
                f"the {blocks[int(np.argmax(np.diag(K)))].name} is not shown to be stable: its "
                f"small-gain figure is {figure:.4g}, and must be below 1"
            )
        rows = np.array([list(map(upward, x)) for x in inverse.tolist()])
        linear = all(x.is_linear or not x.radii for x in bounds)
        return cls(rows, radii, vector(offsets), gains, linear)

    def added(self, sizes: Vector) -> Vector:
        """What they add to each bound, given the sizes of the signals that drive them."""
        f = self.radii @ sizes + self.offsets
        return np.asarray(vector(map(upward, self.inverse @ f)) @ self.gains)


@dataclass(frozen=True)
class SetpointGains:
    """How a single loop's r reaches y, u and u's change, over a box, however it moves."""

    static: Vector  # with a row for each corner
    per_size: Vector  # these two as in `SlowGain`
    fixed: Vector
    states: fmpq  # per unit of r's size


@dataclass(frozen=True)
class Corner:
    """The gains at one corner of a box. The lists have an entry for each setpoint's unit step."""

    gains: dict[Port, Vector]  # ℓ1 norms
    step_errors: list[Vector]  # peaks, with that of r − y in the place of y
    step_signals: list[Vector]  # peaks
    final_errors: list[Vector]
    perturbations: Perturbations | None
    setpoint: SetpointGains
    # Two rows: how far below and above rest the bounds overstate lopsided measured disturbances.
    unused: Vector


@dataclass(frozen=True)
class _BoxGains:
    model: LoopModel
    scaling: Scaling
    box: PlantBox

    @cached_property
    def _own(self) -> int:
        """The number of readings and actuators, which come first among the `signals`."""
        return len(self.model.readings) + len(self.model.inputs)

    def _rows(self, port: Port) -> list[Sequence[Poly]]:
        """For each of the `signals` but the states, the numerator from a port at each corner."""
        rows: list[Sequence[Poly]] = [*self.box.numerators(port)[: self._own]]
        for u, row in zip(self.scaling.inputs, rows[len(self.model.outputs) :], strict=False):
            unread = u.rate is None and not self.model.added  # No condition needs u's change.
            rows.append([ZERO if unread else n * DIFFERENCE for n in row])
        return rows + [[n * DIFFERENCE for n in rows[0]] for y in self.model.outputs if y.wrap]

    def _crude(self, rows: Sequence[Sequence[Poly]]) -> fmpq:
        """‖1/k‖₁‖n‖₁, summed over some rows. It will do where only sampling errors multiply it."""
        sums = (sum((n.l1() for n in corner), fmpq()) for corner in zip(*rows, strict=True))
        return upward(self.box.size * max(sums, default=0))

    def _of_states(self, port: Port) -> fmpq:
        return self._crude(self.box.numerators(port)[self._own :])

    def _table(self, port: Port, step: bool = False) -> Vector:
        """At each corner, the ℓ1 gain or the step's peak from a port to each signal."""
        sizes = [[bound.size for bound in self.box.bounds(row, step)] for row in self._rows(port)]
        return np.array([*sizes, [self._of_states(port)] * len(self.box.corners)]).T

    def _gains(self, port: Port) -> Vector:
        """`_table`, with the smaller gains of a disturbance that changes slowly, or is lopsided."""
        table = self._table(port)
        w = self.model.disturbances[port.signal] if port.kind == DISTURBANCE.kind else None
        if w and w.rate:
            change = rational(w.rate) * rational(self.model.plant.sample_time)
            for i, row in enumerate(self._rows(port)):
                table[:, i] = disturbance_gains(self.box, row, rational(w.size), change)
        if w and w.ends and w.size:
            radius = (rational(w.ends[1]) - rational(w.ends[0])) / 2
            table[:, :-1] *= radius / rational(w.size)
            table[:, :-1] += np.abs(self._centres(port.signal)).max(axis=0) / rational(w.size)
        return table

    def _centres(self, disturbance: int) -> Vector:
        """At each corner, the steady state under a w in the middle of its `ends`.

        The ends hold 0, so from the start each signal is within ‖h‖₁ times their radius of that.
        """
        centre = sum(map(rational, self.model.disturbances[disturbance].ends or ()), fmpq()) / 2
        rows = self._rows(DISTURBANCE.at(disturbance))
        return np.array([[x * centre for x in static_gains(self.box, row)] for row in rows]).T

    def _unused(self) -> Vector:
        found = np.zeros((2, self._own), object)
        for j in (j for j, w in enumerate(self.model.disturbances) if w.ends):
            centres = self._centres(j)[:, : self._own]
            sides = np.array([centres.min(axis=0), -centres.max(axis=0)])
            found += np.abs(centres).max(axis=0) + sides
        return found

    def _setpoint(self) -> SetpointGains:
        """Without a [setpoint], only the static gains are worked out."""
        rows, y, counts = self._rows(SETPOINT), self.model.outputs[0], self.scaling.outputs[0]
        static = np.array([static_gains(self.box, row) for row in rows]).T
        slow = [(fmpq(), fmpq())] * len(rows)
        if y.setpoint:
            changes = [x * counts.unit for x in counts.profile.changes] if counts.profile else []
            size = rational(max(abs(end - y.rest) for end in self.model.setpoints))
            error = counts.profile.error * counts.unit if counts.profile else fmpq()
            slow = [slow_gain(self.box, row, size, changes, error) for row in rows]
        per_size, fixed = np.array(slow).T
        return SetpointGains(static, per_size, fixed, self._of_states(SETPOINT))

    def _from_block(self, block: Block) -> Vector:
        """The gains from a block's p. They multiply other gains, so each is the box's largest."""
        port, rows = block.writes, range(self.box.corners[0].plant.A.shape[0])
        if port.kind != PLANT.kind:
            return np.asarray(self._table(port).max(axis=0))
        ports = [port.at(i, port.through) for i in rows]
        if isinstance(block, Ball) and block.is_tiny:
            crude = (
                [*(self._crude([x]) for x in self._rows(p)), self._of_states(p)] for p in ports
            )
            return np.asarray(sum(map(vector, crude)))
        shares = vector(block.errors if isinstance(block, DelayChord) else [1] * len(rows))
        return np.asarray(shares @ [self._table(x).max(axis=0) for x in ports] / shares.max())

    def corners(self, ports: Iterable[Port]) -> Iterator[Corner]:
        gains = {port: self._gains(port) for port in ports}
        errors, peaks, finals, outputs = [], [], [], len(self.model.outputs)
        for j in range(outputs):
            peaks.append(self._table(SETPOINT.at(j), step=True))
            errors.append(peaks[-1].copy())
            finals.append(peaks[-1] * 0)
            for i, numerators in enumerate(self.box.numerators(SETPOINT.at(j))[:outputs]):
                pairs = zip(numerators, self.box.corners, strict=True)
                row = [n - loop.k * int(i == j) for n, loop in pairs]
                errors[-1][:, i], finals[-1][:, i] = zip(*self.box.bounds(row, True), strict=True)
        every = *self.model.blocks, *self.box.enclosure.rest
        acting = [x for x in every if x.gain().offset or x.gain().radii]
        table = np.array(list(map(self._from_block, acting)))
        perturbations = Perturbations.of(acting, table, self.model) if acting else None
        shared = perturbations, self._setpoint(), self._unused()
        for i in range(len(self.box.corners)):
            error, peak, final = ([x[i] for x in rows] for rows in (errors, peaks, finals))
            yield Corner({x: table[i] for x, table in gains.items()}, error, peak, final, *shared)


def _of_box(gains: _BoxGains, ports: Sequence[Port]) -> tuple[PlantBox, list[Corner]]:
    return gains.box, list(gains.corners(ports))


def corners(
    model: LoopModel, scaling: Scaling, boxes: Sequence[PlantBox], ports: Sequence[Port]
) -> tuple[list[PlantBox], list[Corner]]:
    """The boxes, with what they have worked out, and the gains from `ports` at each corner."""
    kept, found = list[PlantBox](), list[Corner]()
    for box, own in each(_of_box, [(_BoxGains(model, scaling, x), ports) for x in boxes]):
        _log.info("proving the linear bounds on part %d of %d", len(kept) + 1, len(boxes))
        kept.append(box)
        found += own
    return kept, found
