"""How strongly each source of error reaches each signal, at each corner of the set of plants.

A `Vector` of gains has an entry for each y, each u, each further input, each u's change in one
sample, y's change if it is an angle, and last for the sum of the states of a plant in state space.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from flint import fmpq, fmpq_mat
from numpy.typing import NDArray

from ....designer.errors import UnstableError
from ....designer.models.loop_model import LoopModel
from ....designer.polynomials.matrix import PolyMatrix
from ....designer.polynomials.poly import DIFFERENCE, ZERO, Poly
from ....designer.polynomials.rationals import rational, upward
from ....designer.workers import each
from ...structure.implementation import FEEDBACK, Program
from .plant_boxes import PlantBox
from .slow_signals import disturbance_gains, slow_gain, static_gains

_log = logging.getLogger(__name__)
Vector: TypeAlias = NDArray[Any]  # of exact rationals


class Source(NamedTuple):
    """Where a bounded signal enters the loop.

    `kind` is "disturbance", "noise" (added to a reading), "load" (added to a u at the plant),
    "output" (added to a u inside the controller) or "stage" (added to one stage of a channel).
    """

    kind: str
    signal: int
    stage: int = 0


@dataclass(frozen=True)
class Perturbation:
    """A change of the plant, as a signal p with |p| ≤ Σ radius × size over the signals and w."""

    gains: Vector  # from p
    radii: Vector  # on the signals
    disturbance_radii: Vector


class PlantChanges(NamedTuple):
    """All the perturbations of a box. Their sizes obey p ≤ f + K p with K ≥ 0.

    If (I − K)⁻¹ has no negative entry, the spectral radius of K is below 1, the perturbed loop is
    stable, and p ≤ (I − K)⁻¹f.
    """

    inverse: Vector  # (I − K)⁻¹
    radii: Vector  # f is these times the signals' sizes, plus `from_disturbances`
    from_disturbances: Vector
    gains: Vector

    @classmethod
    def of(cls, changes: Sequence[Perturbation], model: LoopModel) -> PlantChanges | None:
        """None without any. Raises `UnstableError` unless the loop is shown to be stable."""
        if not changes:
            return None
        radii, gains = np.array([x.radii for x in changes]), np.array([x.gains for x in changes])
        K = radii @ gains.T
        kept = fmpq_mat((np.eye(len(K), dtype=object) - K).tolist())
        if kept.det() == 0 or min((inverse := kept.inv()).entries()) < 0:
            figure = np.abs(np.linalg.eigvals(K.astype(float))).max()
            what = "l1 ball of plants" if len(model.inputs) == 1 else "range of gains"
            raise UnstableError(
                f"the {what} is not shown to be stable: its small-gain figure is {figure:.4g}, "
                "and must be below 1"
            )
        w = vector(w.size for w in model.disturbances)
        loads = np.array([x.disturbance_radii for x in changes]) @ w
        return cls(np.array([list(map(upward, x)) for x in inverse.tolist()]), radii, loads, gains)

    def added(self, sizes: Vector) -> Vector:
        """What they add to each bound, given the sizes of the signals that drive them."""
        f = self.radii @ sizes + self.from_disturbances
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

    gains: dict[Source, Vector]  # ℓ1 norms
    step_errors: list[Vector]  # peaks, with that of r − y in the place of y
    step_signals: list[Vector]  # peaks
    final_errors: list[Vector]
    changes: PlantChanges | None
    setpoint: SetpointGains
    # Two rows: how far below and above rest the bounds overstate lopsided measured disturbances.
    unused: Vector


def vector(values: Iterable[fmpq | float]) -> Vector:
    return np.array([rational(value) for value in values], object)


@dataclass(frozen=True)
class _BoxGains:
    model: LoopModel
    program: Program
    box: PlantBox

    @cached_property
    def _into(self) -> dict[bool, list[PolyMatrix]]:
        """At each corner, the numerators from the plant's rows (True) and the controller's."""
        return {
            side: [loop.numerators(side, states=True) for loop in self.box.corners]
            for side in (True, False)
        }

    @cached_property
    def _disturbed(self) -> list[PolyMatrix]:
        return [loop.disturbed(states=True) for loop in self.box.corners]

    @property
    def _signals(self) -> int:
        """The rows of a numerator, before those of the states."""
        return len(self.model.readings) + len(self.model.inputs)

    def _numerators(self, source: Source) -> list[PolyMatrix]:
        """A column at each corner."""
        column, law = slice(source.signal, source.signal + 1), self.program.law
        if source.kind == "disturbance":
            return [N.part(columns=column) for N in self._disturbed]
        if source.kind == "load":
            pairs = zip(self._into[True], self.box.corners, strict=True)
            return [N @ loop.plant.B.part(columns=column) for N, loop in pairs]
        if source.kind in ("noise", "step"):
            M = (law.T if source.kind == "noise" else law.S).part(columns=column)
            return [N @ M for N in self._into[False]]
        channel = self.program.channels[source.signal]
        p = channel.basis[source.stage] if source.kind == "stage" else channel.polynomial(FEEDBACK)
        return [N.part(columns=column) * p for N in self._into[False]]

    def _crude(self, columns: list[PolyMatrix], rows: slice) -> fmpq:
        """‖1/k‖₁‖n‖₁, summed over some rows. It will do where only sampling errors multiply it."""
        sums = (sum((p.l1() for row in N.rows[rows] for p in row), fmpq()) for N in columns)
        return upward(self.box.size * max(sums))

    def _rows(self, columns: list[PolyMatrix]) -> list[list[Poly]]:
        """The numerators at each corner, for each entry of a `Vector` but the last."""
        rows = [[N[i, 0] for N in columns] for i in range(self._signals)]
        for u, row in zip(
            self.program.scaling.inputs, rows[len(self.model.outputs) :], strict=False
        ):
            rows.append([ZERO if u.rate is None else n * DIFFERENCE for n in row])
        return rows + [[n * DIFFERENCE for n in rows[0]] for y in self.model.outputs if y.wrap]

    def _table(self, columns: list[PolyMatrix], step: bool = False) -> Vector:
        """The `Vector` of each corner."""
        sizes = [
            [bound.size for bound in self.box.bounds(row, step)] for row in self._rows(columns)
        ]
        states = self._crude(columns, slice(self._signals, None))
        return np.array([*sizes, [states] * len(columns)]).T

    def _gains(self, source: Source) -> Vector:
        """`_table`, with the smaller gains of a disturbance that changes slowly, or is lopsided."""
        table = self._table(columns := self._numerators(source))
        w = self.model.disturbances[source.signal] if source.kind == "disturbance" else None
        if w and w.rate:
            change = rational(w.rate) * rational(self.model.plant.sample_time)
            for i, row in enumerate(self._rows(columns)):
                table[:, i] = disturbance_gains(self.box, row, rational(w.size), change)
        if w and w.ends and w.size:
            radius = (rational(w.ends[1]) - rational(w.ends[0])) / 2
            table[:, :-1] *= radius / rational(w.size)
            table[:, :-1] += np.abs(self._centres(source.signal)).max(axis=0) / rational(w.size)
        return table

    def _centres(self, disturbance: int) -> Vector:
        """At each corner, the steady state under a w in the middle of its `ends`.

        Those hold 0, so each signal stays within ‖h‖₁ times their radius of that, also at the
        start.
        """
        ends = self.model.disturbances[disturbance].ends or ()
        rows = self._rows(self._numerators(Source("disturbance", disturbance)))
        centre = sum(map(rational, ends), fmpq()) / 2
        return np.array([[x * centre for x in static_gains(self.box, row)] for row in rows]).T

    def _unused(self) -> Vector:
        found = np.zeros((2, self._signals), object)
        for j in (j for j, w in enumerate(self.model.disturbances) if w.ends):
            centres = self._centres(j)[:, : self._signals]
            found += np.abs(centres).max(axis=0) + np.array(
                [centres.min(axis=0), -centres.max(axis=0)]
            )
        return found

    def _setpoint(self) -> SetpointGains:
        """Without a [setpoint], only the static gains are worked out."""
        rows, scale = (
            self._rows(columns := self._numerators(Source("step", 0))),
            self.program.scaling,
        )
        static = np.array([static_gains(self.box, row) for row in rows]).T
        y, slow = self.model.outputs[0], [(fmpq(), fmpq())] * len(rows)
        if y.setpoint:
            lsb, profile = scale.outputs[0].unit, scale.outputs[0].profile
            changes = [x * lsb for x in profile.changes] if profile else []
            size = rational(max(abs(end - y.rest) for end in self.model.setpoints))
            error = profile.error * lsb if profile else fmpq()
            slow = [slow_gain(self.box, row, size, changes, error) for row in rows]
        per_size, fixed = np.array(slow).T
        return SetpointGains(
            static, per_size, fixed, self._crude(columns, slice(self._signals, None))
        )

    def _perturbations(self) -> Iterator[Perturbation]:
        """Their gains multiply other gains, so each is the largest over the box."""
        box, uncertainty, plant = self.box, self.model.uncertainty, self.box.corners[0].plant
        outputs, inputs, into_plant = len(self.model.outputs), plant.shape[1], self._into[True]
        angles = sum(bool(y.wrap) for y in self.model.outputs)

        def radii(y: fmpq | int, u: Iterable[fmpq | int], states: fmpq | int = 0) -> Vector:
            return vector([*[y] * outputs, *u, *[0] * (self._signals - outputs + angles), states])

        # δb·u − δa·y + δc·w is added to each row of the plant.
        error = box.sampling_error
        if error or uncertainty.has_ball:
            num, den = rational(uncertainty.num_l1), rational(uncertainty.den_l1)
            crude = [self._crude(into_plant, slice(i, i + 1)) for i in range(self._signals)]
            states = self._crude(into_plant, slice(self._signals, None))
            changes = (2 * x for x in (*crude[outputs : outputs + inputs], *crude[:angles]))
            gains = vector([*crude, *changes, states])
            yield Perturbation(
                self._table(into_plant).max(axis=0) if uncertainty.has_ball else gains,
                radii(den + error, [num + error] * inputs, error),
                vector(error + (0 if j is None else num) for j in plant.adds_to),
            )
        if chord := box.chord_error:  # (1 − q)β·(u + w) is added there.
            columns = (
                [N.part(columns=slice(i, i + 1)) * DIFFERENCE for N in into_plant]
                for i in range(len(box.chord_errors))
            )
            gains = vector(box.chord_errors) @ [self._table(x).max(axis=0) for x in columns] / chord
            loads = vector(chord * int(j is not None) for j in plant.adds_to)
            yield Perturbation(gains, radii(0, [chord]), loads)
        for j, radius in box.gain_radii.items():  # δ·(u_j + w) is added to u_j.
            yield Perturbation(
                self._table(self._numerators(Source("load", j)))[0],
                radii(0, (radius * int(i == j) for i in range(inputs))),
                vector(radius * int(i == j) for i in plant.adds_to),
            )

    def corners(self, sources: Iterable[Source]) -> Iterator[Corner]:
        gains = {source: self._gains(source) for source in sources}
        errors, signals, finals, outputs = [], [], [], len(self.model.outputs)
        for j in range(outputs):
            columns = self._numerators(Source("step", j))
            signals.append(self._table(columns, step=True))
            errors.append(signals[-1].copy())
            finals.append(signals[-1] * 0)
            for i in range(outputs):
                pairs = zip(columns, self.box.corners, strict=True)
                row = [N[i, 0] - loop.k * int(i == j) for N, loop in pairs]
                errors[-1][:, i], finals[-1][:, i] = zip(*self.box.bounds(row, True), strict=True)
        changes = PlantChanges.of(list(self._perturbations()), self.model)
        shared = changes, self._setpoint(), self._unused()
        for i in range(len(self.box.corners)):
            error, signal, final = ([x[i] for x in rows] for rows in (errors, signals, finals))
            yield Corner({x: table[i] for x, table in gains.items()}, error, signal, final, *shared)


def _of_box(gains: _BoxGains, sources: Sequence[Source]) -> tuple[PlantBox, list[Corner]]:
    return gains.box, list(gains.corners(sources))


def corners(
    model: LoopModel, program: Program, boxes: Sequence[PlantBox], sources: Sequence[Source]
) -> tuple[list[PlantBox], list[Corner]]:
    """The boxes, with what they have worked out, and the gains from `sources` at each corner."""
    kept, found = list[PlantBox](), list[Corner]()
    for box, own in each(_of_box, [(_BoxGains(model, program, x), sources) for x in boxes]):
        _log.info("proving the linear bounds on part %d of %d", len(kept) + 1, len(boxes))
        kept.append(box)
        found += own
    return kept, found
