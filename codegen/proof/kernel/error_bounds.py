"""Add up what every source of error can do to each signal, while the loop stays linear.

Each bound is the step's peak plus the sum of ℓ1 gain × size over the bounded sources. What changes
of the plant add to that follows from the small-gain theorem. Sizes are in physical units, as
deviations from the operating point.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from flint import fmpq

from ....designer.blocks.block import (
    ACTUATOR,
    CHANGE,
    CONTROLLER,
    DEMAND,
    DISTURBANCE,
    ERROR,
    OUTPUT,
    READING,
    TURN,
    Port,
    Within,
)
from ....designer.blocks.perturbations import Bounded
from ....designer.errors import UnstableError
from ....designer.models.loop_model import LoopModel
from ....designer.models.signals import Output
from ....designer.polynomials.rationals import rational, upward
from ...structure.formats import Format, OutputScale
from ...structure.implementation import FEEDBACK, Implementation, Program, Sizes
from .induction import confirm
from .interconnection import blocks_in_code
from .loop_gains import Corner, Vector, corners, vector
from .overflow import Errors, Ranges, preset_input, ranges
from .plant_boxes import PlantBox, over_family

SOURCES = (
    "step",
    "disturbance",
    "noise",
    "sensor_quantisation",
    "actuator_quantisation",
    "arithmetic",
    "operating_point",
    "plant_uncertainty",
)
Budget = dict[str, Vector]  # for each of `SOURCES`, what it adds to each signal's bound
_GUESS = fmpq(5, 4)  # times the signals so far: room for the rounding errors of a float


def total(budget: Budget) -> Vector:
    return np.asarray(reduce(np.add, budget.values()))


def _worst(budgets: Sequence[Budget], rows: slice) -> Budget:
    """For each of some rows, the budget of the corner at which its total is largest."""
    corners = np.argmax([total(budget)[rows] for budget in budgets], axis=0)
    return {
        name: vector(budgets[corner][name][rows][i] for i, corner in enumerate(corners))
        for name in SOURCES
    }


@dataclass(frozen=True)
class Totals:
    """Bounds over all plants, by output or by input."""

    tracking_error: Budget
    steady_error: Budget
    control: Budget
    rate: Vector  # the change of u in one sample
    reading: Vector  # r and y, and then each further input, as the controller sees them
    sensed_error: Vector  # r − y, as the controller sees it
    ends: Vector  # two rows: the least and the greatest reading of y, u, and further reading
    turning: Vector  # the change of an angle's reading in one sample

    def keep(self, condition: Within) -> bool:
        """Whether these bounds keep a signal inside the range that a block needs."""
        (kind, j, _), outputs, inputs = condition.port, len(self.sensed_error), len(self.rate)
        sizes = {CHANGE.kind: self.rate, ERROR.kind: self.sensed_error, TURN.kind: self.turning}
        if kind in sizes:
            low, high = -sizes[kind][j], sizes[kind][j]
        elif kind == OUTPUT.kind:
            low, high = self.ends[:, j + inputs * (j >= outputs)]
        elif kind == DEMAND.kind:
            low, high = self.ends[:, outputs + j]
        else:
            return False
        return bool(condition.low <= low and high <= condition.high)


class _FromSetpoint(NamedTuple):
    """What r adds to each signal at one corner."""

    errors: Vector  # to the peaks, with r − y for y
    signals: Vector  # to the peaks
    finals: Vector  # to the upper limits of the errors
    static: Vector  # two rows: a range that the signals take as part of `signals`


# Gives that for a corner, when r may be off by the sensors' rounding errors.
_Setpoints = Callable[[Corner, Vector], _FromSetpoint]


class ErrorBounds:
    """The bounds of one controller on one set of plants, for any size of the steps.

    `inside` are the channels' ranges. Raises `UnstableError` unless `boxes` cover the family, and
    the loop is proved stable in each.
    """

    def __init__(
        self,
        model: LoopModel,
        program: Program,
        inside: Sequence[Ranges],
        boxes: Sequence[PlantBox],
    ) -> None:
        self.model, self.program = model, program
        self.blocks = tuple(blocks_in_code(model, program.scaling))
        own = all((x.family, x.controller) == (model.family, program.law) for x in boxes)
        if not (own and over_family(model.family, ((x.path, True) for x in boxes), max, max)):
            raise UnstableError("the chosen boxes do not cover the family of plants")
        self._errors = [each.errors for each in inside]
        scaling, is_float = program.scaling, program.format.is_float
        readings = list(zip(model.readings, scaling.readings, strict=True))
        outputs = readings[: len(model.outputs)]
        inputs = list(zip(model.inputs, scaling.inputs, strict=True))
        # The plant rests where the spec says; the controller, at the nearest values that it holds.
        self.sensor = vector(
            (rational(y.lsb or 0) if is_float else x.lsb) / 2
            + abs(rational(y.rest) - x.value(x.rest))
            + _phase_error(y, x, program.format)
            for y, x in readings
        )
        self._ties = vector(_tie(y, x, program.format) for y, x in outputs)
        self.offsets = vector(abs(rational(u.rest) - x.value(x.rest)) for u, x in inputs)
        # With a float format, the actuator itself rounds u, after the clamp.
        self._resolution = vector(rational(u.lsb or 0) / 2 if is_float else 0 for u, _ in inputs)
        self._at_rest = Sizes(
            (fmpq(),) * len(outputs),
            tuple(fmpq() if y.phase else abs(y.rest) for y in scaling.outputs),
            tuple(abs(u.rest) for u in scaling.inputs),
            tuple(abs(x.rest) for x in scaling.further),
        )
        # A float's conversion of y is never free of error; here only the sources matter.
        used = [term.writes for term in self._terms(self._errors, self.sensor + 1)]
        used += [ACTUATOR.at(i) for i, offset in enumerate(self.offsets) if offset]
        used += [rounding_of_u(channel) for channel in program.channels if not is_float]
        self.boxes, self.corners = corners(model, scaling, boxes, list(dict.fromkeys(used)))
        self._by_fraction: dict[fmpq, Totals] = {}

    def _terms(self, errors: Sequence[Errors], sensor: Vector) -> list[Bounded]:
        """The persistent sources, given the stages' rounding errors and the sensors'."""
        model, terms = self.model, list[Bounded]()
        for j, w in enumerate(model.disturbances):
            terms.append(Bounded("disturbance", DISTURBANCE.at(j), rational(w.size)))
        for j, y in enumerate(model.readings):
            terms.append(Bounded("noise", READING.at(j), rational(y.noise)))
            terms.append(Bounded("sensor_quantisation", READING.at(j), sensor[j]))
        away = any((*self._at_rest.reference, *self._at_rest.input, *self._at_rest.further))
        for i, channel in enumerate(self.program.channels):
            lsb, is_float = channel.actuator.lsb, channel.format.is_float
            terms.append(Bounded("actuator_quantisation", ACTUATOR.at(i), self._resolution[i]))
            if channel.feedback_bits:  # v is w rounded, which the channel itself does not see.
                terms.append(Bounded("actuator_quantisation", rounding_of_u(channel), lsb / 2))
            if away:  # The operating point is an equilibrium only if R(1) u = (S(1) − T(1)) r.
                droop = preset_input(channel, self._at_rest, errors[i]) * lsb
                terms.append(Bounded("operating_point", CONTROLLER.at(i, channel.basis[-1]), droop))
            for stage, error in enumerate(errors[i]):
                rounds_u = stage == 0 and not (is_float or channel.feedback_bits)
                # `_init` rounds a float state: it is off by as much as a constant past with errors
                # within `error` would leave. So at most twice `error` acts at each stage.
                size = error * lsb * (2 if is_float and away else 1)
                name = "actuator_quantisation" if rounds_u else "arithmetic"
                terms.append(Bounded(name, CONTROLLER.at(i, channel.basis[stage]), size))
        return [term for term in terms if term.size]

    def _errors_for(self, e: Vector, y: Vector, u: Vector) -> tuple[Sequence[Errors], Vector]:
        """The stages' and the sensors' errors while the controller's operands are this small.

        y has the further inputs too.
        """
        if not (kind := self.program.format).is_float:
            return self._errors, self.sensor
        rest, scale = self._at_rest, self.program.scaling.outputs[0]
        y, u = y + vector((*rest.reference, *rest.further)), u + vector(rest.input)
        sizes = Sizes(tuple(e), tuple(y[: len(e)]), tuple(u), tuple(y[len(e) :]))
        if scale.phase:  # A move lies between two setpoints, and `sensor` has the phase's error.
            moves = [2 * y[0] / scale.unit, fmpq(3 * scale.phase.period, 2)]
            moves += [scale.profile.changes[0] + 1] if scale.profile else []
            sizes, y[0] = replace(sizes, error=(e[0] / scale.unit,), reference=(min(moves),)), 0
        exact = (ranges(channel, sizes).errors for channel in self.program.channels)
        errors = [tuple(map(upward, each)) for each in exact]  # Short numbers add up faster.
        return errors, self.sensor + vector(map(upward, y * kind.roundoff + kind.tiny))

    def terms(self, e: Vector, y: Vector, u: Vector) -> list[Bounded]:
        """The persistent sources, while |r − y|, the readings and u stay within these sizes."""
        return self._terms(*self._errors_for(e, y, u))

    def totals(self, fraction: fmpq) -> Totals:
        """The bounds when each step is this fraction of the spec's."""
        if fraction not in self._by_fraction:
            self._by_fraction[fraction] = self._for_steps(fraction)
        return self._by_fraction[fraction]

    def _for_steps(self, fraction: fmpq) -> Totals:
        steps = vector(y.step for y in self.model.outputs) * fraction

        def stepped(corner: Corner, sensor: Vector) -> _FromSetpoint:
            # r is rounded as y is: the step may be that much larger, and misses r by that much.
            moves = steps + sensor[: len(steps)] + self._ties
            lists = corner.step_errors, corner.step_signals, corner.final_errors
            errors, signals, finals = (moves @ np.array(each) for each in lists)
            return _FromSetpoint(errors, signals, finals, np.array([0 * errors] * 2))

        found = self._from_rest(stepped, np.array([-steps, steps]))
        if not self.program.scaling.outputs[0].profile:
            return found
        # A shaped step is a weighted mean of delayed steps, so those bounds hold, and so do these.
        shaped = self.following(-steps[0], steps[0])
        if total(shaped.control)[0] < total(found.control)[0]:
            ends = np.column_stack([found.ends[:, 0], shaped.ends[:, 1:]])
            found = replace(found, control=shaped.control, ends=ends)
        return replace(found, rate=np.minimum(found.rate, shaped.rate))

    def following(self, low: fmpq, high: fmpq) -> Totals:
        """The bounds of a single loop, with r shaped, for any history of setpoints in a range."""
        ends = min(low, fmpq()), max(high, fmpq())
        return self._from_rest(self._in_range(*ends, moving=True), np.array([ends]).T)

    def held(self, low: fmpq, high: fmpq, within: fmpq | None = None) -> Totals:
        """The upper limits, from any state, while a single loop's r is held in a range.

        They need each sensor to stay in its range, which bounds the operands and so a float's
        errors. So does `within`, a bound that |y| keeps to in the end whatever u does.
        """
        (y,), (u,) = self.model.outputs, self.program.scaling.inputs
        (reach, sensed), error, r = self.in_range, rational(y.span), max(abs(low), abs(high))
        if within is not None:
            error, reach[0] = min(error, within + r), min(reach[0], max(within, r))
        sizes = error + sensed[:1], reach + sensed, vector([(u.high - u.low) * u.lsb])
        setpoints, ends = self._in_range(low, high, moving=False), np.array([[low], [high]])
        first = found = self._totals(setpoints, ends, *self._errors_for(*sizes))
        # If those ends show that the loop recovers, its operands and errors then become smaller.
        for _ in range(2 * self.program.format.is_float):
            smaller = (size * _GUESS for size in _operands(found))
            e, reading, effort = map(np.minimum, smaller, sizes)
            found = self._totals(setpoints, ends, *self._errors_for(e, reading, effort))
        return replace(found, ends=first.ends)

    @property
    def in_range(self) -> tuple[Vector, Vector]:
        """For each reading, how far its range extends from rest, and ample room for its errors."""
        readings = self.model.readings
        reach = vector(
            max(abs(rational(end) - rational(x.rest)) for end in x.range) for x in readings
        )
        errors = (vector(x.noise for x in readings) + self.sensor) * 2
        return reach, errors + vector(x.span for x in readings) / 1024

    def _in_range(self, low: fmpq, high: fmpq, moving: bool) -> _Setpoints:
        def added(corner: Corner, sensor: Vector) -> _FromSetpoint:
            gains, slack = corner.setpoint, sensor[0] + self._ties[0]
            size = max(abs(low), abs(high)) + slack
            dynamic = (gains.per_size * size + gains.fixed) * int(moving)
            if moving and (profile := self.program.scaling.outputs[0].profile):
                slack += 2 * profile.error * self.program.scaling.outputs[0].unit
            ends = low - slack, high + slack
            static = np.concatenate([gains.static * end for end in ends])
            errors = static.copy()
            errors[:, 0] -= np.repeat(vector(ends), len(gains.static))
            peaks = (
                np.append(np.abs(x).max(axis=0) + dynamic, vector([gains.states * (size + slack)]))
                for x in (errors, static)
            )
            error, signal = peaks
            span = np.array([static.min(axis=0), static.max(axis=0)])
            return _FromSetpoint(error, signal, error, span)

        return added

    def _from_rest(self, setpoints: _Setpoints, ends: Vector) -> Totals:
        """The bounds from `_init`, where each r stays between the two rows of `ends`."""
        if not (kind := self.program.format).is_float:
            return self._totals(setpoints, ends, self._errors, self.sensor)
        # A float's errors scale with the signals.
        exact = [(fmpq(),) * len(x) for x in self._errors]
        found = [self._totals(setpoints, ends, exact, self.sensor)]

        def implied(guess: Sequence[Vector]) -> Sequence[Vector]:
            found.append(self._totals(setpoints, ends, *self._errors_for(*guess)))
            return _operands(found[-1])

        if not confirm(
            _operands(found[0]),
            lambda sizes, _: [size * _GUESS + kind.tiny for size in sizes],
            implied,
            lambda guess, sizes: all((a >= b).all() for a, b in zip(guess, sizes, strict=True)),
            tries=8,
        ):
            raise UnstableError(
                f"rounding errors in {kind.name} could grow without bound in this loop"
            )
        return found[-1]

    def _totals(
        self, setpoints: _Setpoints, r: Vector, errors: Sequence[Errors], sensor: Vector
    ) -> Totals:
        p, m, terms = len(self._ties), len(self.offsets), self._terms(errors, sensor)
        count = len(sensor) + m
        added = [setpoints(corner, sensor) for corner in self.corners]
        at_corners = map(self._budgets, self.corners, added, [terms] * len(added))
        peaks, limits, signals = zip(*at_corners, strict=True)
        tracking, steady = _worst(peaks, slice(p)), _worst(limits, slice(p))
        control, rate = (_worst(peaks, slice(first, first + m)) for first in (p, count))
        sensed, sensor = vector(y.noise for y in self.model.readings) + sensor, sensor[:p]
        sensed_error = total(tracking) + sensed[:p]
        tracking["sensor_quantisation"] += sensor
        steady["sensor_quantisation"] += sensor
        control["actuator_quantisation"] += self._resolution
        statics = np.array([each.static[:, :count] for each in added])
        spreads = np.array(signals)[:, :count] - np.abs(statics).max(axis=1)
        spreads += np.concatenate([sensed[:p], self._resolution, sensed[p:]])
        down, up = (spreads - [corner.unused[i] for corner in self.corners] for i in (0, 1))
        low, high = (statics[:, 0] - down).min(axis=0), (statics[:, 1] + up).max(axis=0)
        low[:p], high[:p] = np.minimum(low[:p], r[0] - sensor), np.maximum(high[:p], r[1] + sensor)
        changes = total(rate) + 2 * self._resolution  # between two values that the actuator rounded
        reading, ends = np.delete(np.maximum(-low, high), slice(p, p + m)), np.array([low, high])
        turning = np.max(signals, axis=0)[count + m : -1] + 2 * sensed[0]
        return Totals(tracking, steady, control, changes, reading, sensed_error, ends, turning)

    def _budgets(
        self, corner: Corner, added: _FromSetpoint, terms: list[Bounded]
    ) -> tuple[Budget, Budget, Vector]:
        """At one corner: the peaks with r − y for y, their upper limits, and the plain peaks."""
        nothing = corner.step_errors[0] * 0
        persistent = dict.fromkeys(SOURCES, nothing)
        for term in terms:
            persistent[term.name] = persistent[term.name] + corner.gains[term.writes] * term.size
        # A u_rest between two counts is a constant load.
        loads = (corner.gains[ACTUATOR.at(i)] * x for i, x in enumerate(self.offsets) if x)
        loaded = persistent | {"operating_point": sum(loads, persistent["operating_point"])}
        signals = total(loaded) + added.signals
        changed = self._from_plant_changes(corner, signals, self._resolution + self.offsets)
        steady = loaded | {"plant_uncertainty": changed}
        law, p = self.program.law, len(self._ties)
        integrates = law.integrators and not any(T(1) for T in law.T.rows[0][p:])
        linear = not corner.perturbations or corner.perturbations.is_linear
        if p == len(self.offsets) and integrates and linear:
            # Then y tends to T(1)⁻¹S(1) r under any constant load, on any plant that is stable.
            lasting = self._from_plant_changes(corner, total(persistent), self._resolution)
            steady = persistent | {"plant_uncertainty": lasting}
        return (
            loaded | {"step": added.errors, "plant_uncertainty": changed},
            steady | {"step": added.finals},
            signals + changed,
        )

    def _from_plant_changes(self, corner: Corner, signals: Vector, loads: Vector) -> Vector:
        """What the perturbations add, given the bounds without them and what is added to each u."""
        if corner.perturbations is None:
            return signals * 0
        driven, first = signals.copy(), len(self.model.outputs)
        driven[first : first + len(loads)] += loads
        return corner.perturbations.added(driven)


def rounding_of_u(channel: Implementation) -> Port:
    """Where an error enters that is added to u, and that the channel itself does not see."""
    return CONTROLLER.at(channel.index, channel.polynomial(FEEDBACK))


def _phase_error(y: Output, scale: OutputScale, kind: Format) -> fmpq:
    """What turning a float angle into a phase can add, to a reading and to the operating point.

    The reading, the factor and their product are each rounded, and the product is then cut off.
    """
    if not (scale.phase and kind.is_float):
        return fmpq()
    size = max(abs(rational(end)) for end in (*y.range, y.range[0] + (y.wrap or 0)))
    return 2 * (3 * kind.roundoff * size + scale.unit)


def _tie(y: Output, scale: OutputScale, kind: Format) -> fmpq:
    """How far r may start from the value that `_init` took, where y_rest is halfway between two.

    That is one more step of r, and the peak of two steps is at most the sum of their peaks.
    """
    gap = 2 * (rational(y.rest) - scale.value(scale.rest))
    other = scale.rest + gap / scale.lsb
    return abs(gap) if kind.nearest(other) == other else fmpq()


def _operands(totals: Totals) -> Sequence[Vector]:
    return totals.sensed_error, totals.reading, total(totals.control)
