"""The controller in Python, worked out from R, S, T and the word formats. It sees no template.

For the setpoint profile and for angles it calls the Python that the prover calls. The C is written
apart from that, so agreement shows that the prover's model of both is what the C does.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import mul, sub
from typing import Any

from ..codegen.structure.implementation import Code, Implementation, Program
from ..designer.models.setpoint import Motion
from ..designer.polynomials.delta_basis import expand
from ..designer.polynomials.poly import DIFFERENCE
from ..designer.polynomials.rationals import two_to
from .calls import INIT, PRESET, RANGE, START, STEP


class _Channel:
    """One actuator's state. Its drives are each r − y, each r, each further input and each u."""

    def __init__(self, program: Program, channel: Implementation) -> None:
        law, i, own = program.law, channel.index, channel.actuator
        self._exact = not program.format.is_float
        number = int if self._exact else float
        self._extra = channel.feedback_bits
        points = [stage.fraction for stage in channel.stages]
        ys, us = (list(enumerate(x)) for x in (program.scaling.outputs, program.scaling.inputs))
        gap = (
            law.gap.map(lambda p: p // DIFFERENCE) if program.scaling.outputs[0].phase else law.gap
        )
        # Each row has the weights of T, S − T, the further inputs and the other actuators, then of
        # R and A − R.
        columns = [M[i, j] * (y.unit / own.lsb) for M in (law.T, gap) for j, y in ys]
        columns += [
            law.T[i, j] * (-x.lsb / own.lsb) for j, x in enumerate(program.scaling.further, 1)
        ]
        columns += [law.R[i, j] * (-u.lsb / own.lsb * int(j != i)) for j, u in us]
        columns += [law.R[i, i] * two_to(-self._extra), channel.observer - law.R[i, i]]
        weights = zip(*(expand(p, channel.basis) for p in columns), strict=True)
        self._rows: list[list[Any]] = [
            [number(x * two_to(point)) for x in row]
            for row, point in zip(weights, points, strict=True)
        ]
        self._keep = [int(channel.accumulates(i)) for i in range(len(points))]
        self._drop = [b - a for a, b in zip(points, [*points[1:], points[-1]], strict=True)]
        self._point = points[0]
        self.whole = self.limits = number(own.low), number(own.high)
        self._rate = math.inf if own.rate is None else number(own.rate)
        self._fed_back: Any = 0  # w, which has `_extra` more bits than v
        self.state: list[Any] = []
        self.output: Any = 0
        self.unclamped: Any = 0  # v of the last step

    def clamp(self, u: Any) -> Any:
        return _within(u, *self.limits)

    def settle(self, drives: Sequence[Any], u: Any) -> None:
        """Take the state that holds u still."""
        self.output = u
        self.state = [u * 2**self._point - sum(map(mul, self._rows[0], drives))]
        for i, row in enumerate(self._rows[1:-1], start=1):
            own = (1 - self._keep[i]) * self.state[-1] - sum(map(mul, row, drives))
            self.state.append((own + row[-2] * u * 2**self._extra) * 2 ** self._drop[i])

    def respond(self, drives: Sequence[Any]) -> Any:
        """The first half of a step: u, from the errors and setpoints alone."""
        self._fed_back = self.unclamped = self.state[0] + sum(map(mul, self._rows[0], drives))
        if self._exact:
            self._fed_back = _round(self._fed_back, self._point - self._extra)
            self.unclamped = _round(self._fed_back, self._extra)
        return self.clamp(
            _within(self.unclamped, self.output - self._rate, self.output + self._rate)
        )

    def advance(self, drives: Sequence[Any], u: Any) -> None:
        """The second half: update the state."""
        self.output, x = u, [*self.state, 0]
        operands = (*drives[: len(self._rows[0]) - 2], -self._fed_back, u - self.unclamped)
        for i in range(1, len(x)):
            ahead = x[i] >> self._drop[i] if self._exact else x[i]
            x[i - 1] = self._keep[i] * x[i - 1] + (ahead + sum(map(mul, self._rows[i], operands)))
        self.state = x[:-1]


def _within(value: Any, low: Any, high: Any) -> Any:
    return low if value < low else high if value > high else value


def _round(value: int, bits: int) -> int:
    return (value + (1 << bits >> 1)) >> bits


class Reference:
    """The functions of the C, by their names: bit for bit in integers, in doubles for floats.

    r, y and u are in counts: numbers for a single loop, sequences for a matrix controller.
    A single loop's further inputs are given as the sequence `further`.

    Args:
        implementation: the controller, as `implement` gives it. It starts as after `init`.
    """

    def __init__(self, implementation: Code) -> None:
        program = implementation.program
        scaling, self._exact = program.scaling, not program.format.is_float
        number = int if self._exact else float
        self._arrays = scaling.arrays
        self._outputs, self._phase = len(scaling.outputs), scaling.outputs[0].phase
        self._angles = 0, 0  # the last phases of y and e
        self._limits = [number(y.limit) for y in (*scaling.outputs, *scaling.readings)]
        self._rest = [
            number(scaling.resting(x))
            for x in (*scaling.outputs, *scaling.readings, *scaling.inputs)
        ]
        self._safe = [number(u.safe) for u in scaling.inputs]
        self._profile, self._motion = scaling.outputs[0].profile, Motion(0)
        self.channels = [_Channel(program, channel) for channel in program.channels]
        self.waiting = False  # for a good y, after `start` was given a faulty one
        self.faults = 0
        self.init()

    @property
    def state(self) -> list[Any]:
        return [x for channel in self.channels for x in channel.state]

    @property
    def output(self) -> Any:
        return self._shaped([channel.output for channel in self.channels])

    @property
    def unclamped(self) -> Any:
        """v of the last step."""
        return self._shaped([channel.unclamped for channel in self.channels])

    # The parts of a single loop's step.
    clamp, settle, respond, advance = (
        property(lambda self, name=name: getattr(self.channels[0], name))  # type: ignore[misc]
        for name in ("clamp", "settle", "respond", "advance")
    )

    def init(self) -> None:
        self.call(INIT, [])

    def start(self, y: Any, *, further: Sequence[Any] = ()) -> None:
        self.call(START, [*self._flat(y, y), *further])

    def preset(self, r: Any, y: Any, u: Any, *, further: Sequence[Any] = ()) -> None:
        self.call(PRESET, [*self._flat(r, y), *further, *self._flat(u)])

    def set_range(self, low: Any, high: Any) -> None:
        self.call(RANGE, [low, high])

    def step(self, r: Any, y: Any, applied: Any = None, *, further: Sequence[Any] = ()) -> Any:
        """Return u. With `applied`, carry on as if that had been the output.

        Following the C's output keeps a float reference beside it: the difference then passes
        through the stable 1/A and not through the integrator in 1/R.
        """
        followed = None if applied is None else self._flat(applied)
        return self._shaped(self.call(STEP, [*self._flat(r, y), *further], followed))

    def call(self, what: float, values: list[Any], applied: list[Any] | None = None) -> list[Any]:
        """Make the call that a row of `Calls` describes, and return each u."""
        count = len(self._limits)
        if what == RANGE:
            self._narrow(*values[:2])
            return [channel.output for channel in self.channels]
        if what in (INIT, START):
            self.faults, self.waiting = 0, True
            for channel, u in zip(self.channels, self._safe, strict=True):
                channel.output, channel.limits = u, channel.whole
        stepping, measured = what == STEP, values[self._outputs : count]
        if what == INIT:
            what, values = PRESET, self._rest
        elif what == START or (stepping and self.waiting):
            what, values = PRESET, measured[: self._outputs] + measured + self._safe
        drives = self._drives(values[:count], values[count:] if what == PRESET else None)
        if drives is None:
            self.faults += 1
            for channel in self.channels if stepping else ():
                channel.output = channel.clamp(channel.output)
            return [channel.output for channel in self.channels]
        if what == PRESET:
            outputs = [c.clamp(u) for c, u in zip(self.channels, values[count:], strict=True)]
            for channel, u in zip(self.channels, outputs, strict=True):
                channel.settle(drives + outputs, u)
            self.waiting = False
            return outputs
        outputs = [channel.respond(drives) for channel in self.channels]
        for channel, u in zip(self.channels, applied or outputs, strict=True):
            channel.advance(drives + (applied or outputs), u)
        return outputs

    def _narrow(self, *limits: Any) -> None:
        channel = self.channels[0]
        if any(map(math.isnan, limits)):
            self.faults += 1
            return
        low, high = (_within(x, *channel.whole) for x in limits)
        between = min(max(self._safe[0], high), low)
        channel.limits = (between, between) if low > high else (low, high)

    def _drives(self, readings: list[Any], u: list[Any] | None) -> list[Any] | None:
        """Each r − y, r and further input; None if a float is faulty. Only a preset has a u."""
        pairs = zip(readings, self._limits, strict=True)
        if self._exact:
            readings = [_within(x, -limit, limit - 1) for x, limit in pairs]
        elif not (all(abs(x) < limit for x, limit in pairs) and all(map(math.isfinite, u or ()))):
            return None
        p, phase = self._outputs, self._phase
        r, y, further = readings[:p], readings[p : 2 * p], readings[2 * p :]
        if phase:
            r, y = [phase.steps(r[0])], [phase.steps(y[0])]
        if (profile := self._profile) and u:
            self._motion = Motion(profile.target(r[0]))
        elif profile:
            self._motion = profile.steps.advance(self._motion, profile.target(r[0]))
            r = [profile.value(self._motion.position, r[0])]
        if not phase:
            return [*map(sub, r, y), *r, *further]
        (y_before, e_before), e = self._angles, phase.wrapped(r[0] - y[0])
        self._angles = y[0], e
        return [e, 0 if u else e - e_before + phase.wrapped(y[0] - y_before), *further]

    def _flat(self, *signals: Any) -> list[Any]:
        return [x for signal in signals for x in (signal if self._arrays else [signal])]

    def _shaped(self, values: list[Any]) -> Any:
        return values if self._arrays else values[0]
