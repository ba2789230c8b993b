"""The controller in Python, worked out from R, S, T and the word formats. It sees no template."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import mul
from typing import Any

import numpy as np
from flint import fmpq

from ..codegen.proof.overflow import Sizes, output_error
from ..codegen.structure.implementation import Implementation
from ..designer.polynomials.delta_basis import expand
from ..designer.polynomials.rationals import binary, magnitude, two_to
from .calls import INIT, PRESET, START, STEP, Answers, Calls


class Reference:
    """The functions of the C, by their names: bit for bit in integers, in doubles for floats."""

    def __init__(self, implementation: Implementation) -> None:
        scaling, controller = implementation.scaling, implementation.controller
        self._exact = exact = not scaling.format.is_float
        number = int if exact else float
        ratio = scaling.y_lsb / scaling.u_lsb
        T, S, R = controller.T * ratio, controller.S * ratio, controller.R
        self._extra = extra = implementation.feedback_bits
        points = [stage.fraction for stage in implementation.stages]
        # Rows of (T, S − T, R, A − R); R multiplies a word with `extra` more bits.
        columns = [T, S - T, R * two_to(-extra), implementation.observer - R]
        columns += [implementation.polynomial(name) for name, _ in implementation.others]
        weights = zip(*(expand(p, implementation.basis) for p in columns), strict=True)
        self._rows: list[list[Any]] = [
            [number(x * two_to(point)) for x in row]
            for row, point in zip(weights, points, strict=True)
        ]
        self._keep = [int(implementation.accumulates(i)) for i in range(len(points))]
        self._drop = [b - a for a, b in zip(points, [*points[1:], points[-1]], strict=True)]
        self._point = points[0]
        self._low, self._high, self._limit, y_rest, u_rest = map(
            number,
            (scaling.u_min, scaling.u_max, scaling.input_limit, scaling.y_rest, scaling.u_rest),
        )
        self._rate = math.inf if scaling.u_rate is None else number(scaling.u_rate)
        self._rest = (y_rest, y_rest, u_rest)
        self.state: list[Any] = []
        self.output: Any = 0
        self.unclamped: Any = 0  # v of the last step
        self._fed_back: Any = 0
        self._safe = number(scaling.u_safe)
        self.waiting = False  # for a good y, after `start` was given a faulty one
        self.faults = 0
        self.init()

    def call(self, what: int, r: float, y: float, u: float, applied: float | None = None) -> Any:
        """Make the call that a row of `Calls` describes. Returns u for a step, else None."""
        if what == STEP:
            return self.step(r, y, applied)
        if what == PRESET:
            self.preset(r, y, u)
        elif what == START:
            self.start(y)
        else:
            self.init()
        return None

    def start(self, y: float) -> None:
        self.faults, self.output, self.waiting = 0, self._safe, True
        self.preset(y, y, self._safe)

    def init(self) -> None:
        self.faults = 0
        self.preset(*self._rest)

    def preset(self, r: float, y: float, u: float) -> None:
        inputs = self._inputs(r, y if math.isfinite(u) else math.nan)
        if inputs is None:
            return
        self.settle((*inputs, 0, 0), self.clamp(u))

    def clamp(self, u: Any) -> Any:
        return min(max(u, self._low), self._high)

    def settle(self, operands: Sequence[Any], u: Any) -> None:
        """Take the state that holds u still. `operands` are e, r, two zeros, then the others."""
        self.output, self.waiting = u, False
        self.state = [u * 2**self._point - sum(map(mul, self._rows[0], operands))]
        for i, row in enumerate(self._rows[1:-1], start=1):
            own = (1 - self._keep[i]) * self.state[-1] - sum(map(mul, row, operands))
            self.state.append((own + row[2] * u * 2**self._extra) * 2 ** self._drop[i])

    def step(self, r: float, y: float, applied: float | None = None) -> Any:
        """Return u. With `applied`, carry on as if that had been the output.

        Following the C's output keeps a float reference beside it: the difference then passes
        through the stable 1/A and not through the integrator in 1/R.
        """
        if self.waiting:
            self.preset(y, y, self._safe)
            return self.output
        inputs = self._inputs(r, y)
        if inputs is None:
            return self.output
        u = self.respond((*inputs, 0, 0))
        self.advance((*inputs, 0, 0), u if applied is None else applied)
        return u

    def respond(self, operands: Sequence[Any]) -> Any:
        """The first half of a step: u, for operands as in `settle`."""
        self._fed_back = self.unclamped = self.state[0] + sum(map(mul, self._rows[0], operands))
        if self._exact:
            self._fed_back = _round(self._fed_back, self._point - self._extra)
            self.unclamped = _round(self._fed_back, self._extra)
        return self.clamp(
            min(max(self.unclamped, self.output - self._rate), self.output + self._rate)
        )

    def advance(self, operands: Sequence[Any], u: Any) -> None:
        """The second half: update the state."""
        self.output, x = u, [*self.state, 0]
        operands = (*operands[:2], -self._fed_back, u - self.unclamped, *operands[4:])
        self.state = [
            self._keep[i] * x[i - 1]
            + ((x[i] >> self._drop[i] if self._exact else x[i]) + sum(map(mul, row, operands)))
            for i, row in enumerate(self._rows[1:], start=1)
        ]

    def _inputs(self, r: Any, y: Any) -> tuple[Any, Any] | None:
        limit = self._limit
        if self._exact:
            r, y = min(max(r, -limit), limit - 1), min(max(y, -limit), limit - 1)
        elif not (abs(r) < limit and abs(y) < limit):
            self.faults += 1
            return None
        return r - y, r


def _round(value: int, bits: int) -> int:
    return (value + (1 << bits >> 1)) >> bits


@dataclass(frozen=True)
class Mismatch:
    call: int
    detail: str


def tolerances(implementation: Implementation, calls: Calls, answers: Answers) -> Iterator[float]:
    """For each call, the proved rounding error at the sizes seen since the last (re)start."""
    scaling = implementation.scaling
    values = np.column_stack([calls[:, 1:], answers.outputs]).astype(float)
    limit, u_size = float(scaling.input_limit), float(scaling.u_size)
    # `_start` presets to (y, y, u_safe); so does the first step with a good y after it.
    waiting, begins = False, np.zeros(len(calls), bool)
    for t, (what, (r, y, u, _)) in enumerate(
        zip(calls[:, 0].tolist(), values.tolist(), strict=True)
    ):
        if what == START or (waiting and what == STEP):
            values[t, :3], begins[t], waiting = (
                (y, y, float(scaling.u_safe)),
                True,
                not abs(y) < limit,
            )
        elif what == INIT or (max(abs(r), abs(y)) < limit and math.isfinite(r + y + u)):
            waiting = False
    used = (np.abs(values[:, :2]) < limit).all(axis=1) & np.isfinite(values[:, 2])
    values[~used] = 0
    values[calls[:, 0] == INIT] = [float(x) for x in (scaling.y_rest,) * 2 + (scaling.u_rest,) * 2]
    starts = np.flatnonzero((((calls[:, 0] == PRESET) | begins) & used) | (calls[:, 0] == INIT))
    known: dict[Sizes, float] = {}
    for block in np.split(values, starts[starts > 0]):
        r, y, u = block[:, 0], block[:, 1], np.nan_to_num(block[:, 2:]).clip(-u_size, u_size)
        peaks = (binary(np.abs(x).max()) for x in (r - y, r, u))
        e_peak, r_peak, u_peak = (two_to(magnitude(x)) if x else fmpq() for x in peaks)
        sizes = Sizes(e_peak, r_peak, u_peak)
        if sizes not in known:
            # Doubled, since the reference rounds too; the rate limit adds one rounding of u.
            slack = sizes.u * implementation.format.roundoff
            known[sizes] = float(2 * (output_error(implementation, sizes) + slack))
        yield from [known[sizes]] * len(block)


def first_mismatch(
    implementation: Implementation, calls: Calls, answers: Answers
) -> Mismatch | None:
    """Compare answers with the reference: exactly for integers, states included if given."""
    reference, is_float = Reference(implementation), implementation.format.is_float
    scaling = implementation.scaling
    low, high = float(scaling.u_min), float(scaling.u_max)
    allowances = list(tolerances(implementation, calls, answers)) if is_float else None
    faults = None if answers.faults is None else answers.faults.tolist()
    states = None if answers.states is None or is_float else answers.states.tolist()
    rows = zip(calls.tolist(), answers.outputs.tolist(), strict=True)
    for t, ((what, r, y, u), output) in enumerate(rows):
        expected = reference.call(what, r, y, u, output if is_float else None)
        if what == STEP:
            allowed = allowances[t] if allowances else 0
            if not (abs(output - expected) <= allowed and low <= output <= high):
                within = f" ± {allowed:.2g}" if is_float else ""
                return Mismatch(t, f"u is {output!r} where the reference has {expected!r}{within}")
        if faults and faults[t] != reference.faults:
            return Mismatch(t, f"{faults[t]} faults where the reference has {reference.faults}")
        if states and states[t] != reference.state:
            return Mismatch(
                t, f"the state is {states[t]} where the reference has {reference.state}"
            )
    return None
