"""The proof: stability, no overflow, and bounds on the loop that runs the rounded coefficients.

While no clamp acts the loop is linear, and every rounding is a bounded signal that enters it. Each
bound is the step's peak plus the sum of ℓ1 gain × size over those signals. If the bounds keep u and
the inputs inside their clamps then, by induction on time, no clamp ever acts.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from functools import partial

from flint import fmpq

from ...designer.errors import InputError, UnstableError
from ...designer.models.problem import Problem
from ...designer.models.signals import Signals
from ...designer.polynomials.rationals import rational
from ...designer.polynomials.response_bounds import upward
from ..structure.implementation import Implementation
from .loop_gains import NOTHING, Corner, Reach, corners
from .overflow import Ranges, Sizes, overflows, preset_input, ranges
from .plant_boxes import describe

BOUNDS = ("tracking_error", "steady_error", "control")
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
AND = "; "  # between the parts of a condition
Budget = dict[str, fmpq]


@dataclass(frozen=True)
class Certificate:
    """What was proved. `failure` says why stability or freedom from overflow was not."""

    covers: str
    ranges: Ranges | None = None  # None unless no value can overflow
    failure: str = ""
    bounds: dict[str, float] = field(default_factory=dict)
    budget: dict[str, dict[str, float]] = field(default_factory=dict)  # bound → source → share
    output: float = 0.0  # bound on |y − y_rest|
    condition: str = ""  # the limits that a signal may reach; empty if there are none
    largest_step: float | None = None  # under a condition: the largest step that is free of it
    plain_rounding: tuple[float, float] = (0.0, 0.0)  # what rounding u alone would do to y and u

    @property
    def verdict(self) -> str:
        return "failed" if self.failure else "conditional" if self.condition else "proved"


@dataclass(frozen=True)
class _Totals:
    """Budgets at the worst corner of each, as deviations from rest in physical units."""

    tracking_error: Budget
    steady_error: Budget
    control: Budget
    rate: fmpq
    reading: fmpq  # |r − y_rest| and |y − y_rest| as the controller sees them
    sensed_error: fmpq  # |r − y| as the controller sees it


def _sum(budget: Budget) -> fmpq:
    return sum(budget.values(), fmpq())


def short(value: fmpq, rounding: str = ROUND_CEILING) -> float:
    """Seven digits, rounded away from the unsafe side; the nudge covers the change to binary."""
    nudge = fmpq(1 if rounding == ROUND_CEILING else -1, 2**50)
    value *= 1 + nudge
    return float(Context(prec=7, rounding=rounding).divide(int(value.p), int(value.q)))


def leaves(span: tuple[float, float], rest: float, swing: fmpq) -> bool:
    """Whether rest ± swing reaches beyond [low, high]."""
    return not rational(span[0]) + swing <= rational(rest) <= rational(span[1]) - swing


def require_signals(problem: Problem) -> Signals:
    if problem.signals is None:
        raise InputError("generating code needs this table, with y_range and u_range", "signals")
    return problem.signals


def certify(problem: Problem, implementation: Implementation) -> Certificate:
    """Prove what can be proved, from the rounded coefficients alone."""
    signals = require_signals(problem)
    failed = partial(Certificate, describe(problem.plant, problem.uncertainty))
    if defect := implementation.defect():
        return failed(failure=defect)
    try:
        inside = ranges(implementation, Sizes.any_input(implementation))
    except UnstableError as error:
        return failed(failure=f"the state is not bounded while u is clamped: {error}")
    if stages := overflows(implementation, inside):
        return failed(failure=f"stage {stages[0]} may overflow")
    # Rest is an equilibrium of the controller only if R(1) u = (S(1) − T(1)) r there.
    last = implementation.order if _rest_input(implementation, inside.errors) else None
    stages = [i for i, error in enumerate(inside.errors) if error or i == last]
    try:
        loop = _Loop(problem, implementation, corners(problem, implementation, stages), inside)
        totals = loop.totals(rational(signals.step))
    except UnstableError as error:
        return failed(inside, failure=str(error))
    rest = abs(implementation.scaling.rest[1])
    budgets = {name: getattr(totals, name) for name in BOUNDS}
    condition = loop.condition(totals)
    half = implementation.scaling.u_lsb / 2
    plain = [max(corner.reach["actuator"][i] for corner in loop.corners) * half for i in (0, 1)]
    return failed(
        inside,
        bounds={n: short(_sum(b) + (rest if n == "control" else 0)) for n, b in budgets.items()},
        budget={n: {s: short(b[s]) for s in SOURCES} for n, b in budgets.items()},
        output=short(totals.reading),
        condition=condition,
        largest_step=loop.largest_step(rational(signals.step)) if condition else None,
        plain_rounding=(float(plain[0]), float(plain[1])),
    )


def _rest_input(implementation: Implementation, errors: tuple[fmpq, ...]) -> fmpq:
    scaling = implementation.scaling
    if not (scaling.y_rest or scaling.u_rest):
        return fmpq()
    at_rest = Sizes(fmpq(), abs(scaling.y_rest), abs(scaling.u_rest))
    return preset_input(implementation, at_rest, errors)


@dataclass(frozen=True)
class _Loop:
    problem: Problem
    implementation: Implementation
    corners: list[Corner]
    inside: Ranges

    def totals(self, step: fmpq) -> _Totals:
        kind, scaling = self.implementation.format, self.implementation.scaling
        if not kind.is_float:
            return self._totals(step, self.inside.errors, fmpq())
        # Float errors scale with the signals: guess those, and confirm the guess.
        totals = self._totals(step, (fmpq(),) * len(self.inside.errors), fmpq())
        for _ in range(8):
            e, y, u = (size * fmpq(5, 4) + kind.tiny for size in self._sizes(totals))
            reading = abs(scaling.y_rest) + y
            sizes = Sizes(e, reading, abs(scaling.u_rest) + u)
            errors = ranges(self.implementation, sizes).errors
            totals = self._totals(step, errors, reading * kind.roundoff + kind.tiny)
            if all(a <= b for a, b in zip(self._sizes(totals), (e, y, u), strict=True)):
                return totals
        raise UnstableError(f"rounding errors in {kind.name} could grow without bound in this loop")

    @staticmethod
    def _sizes(totals: _Totals) -> tuple[fmpq, fmpq, fmpq]:
        return totals.sensed_error, totals.reading, _sum(totals.control)

    def _totals(self, step: fmpq, errors: tuple[fmpq, ...], conversion: fmpq) -> _Totals:
        """`errors` are those of the stages in counts; `conversion` is that of r or y to a float."""
        implementation, scaling = self.implementation, self.implementation.scaling
        signals = require_signals(self.problem)
        if implementation.format.is_float:
            sensor = rational(signals.y_lsb or 0) / 2 + conversion
            actuator = rational(signals.u_lsb or 0) / 2
        else:
            sensor = scaling.y_lsb / 2
            actuator = scaling.u_lsb / 2 if implementation.feedback_bits else fmpq()
        # The plant rests where the spec says; the controller, at the nearest values that it holds.
        sensor += abs(rational(signals.y_rest) - scaling.rest[0])
        load = abs(rational(signals.u_rest) - scaling.rest[1])
        at_rest = _rest_input(implementation, errors)
        # A float state starts from a rounded rest, which is as much error again.
        twice = implementation.format.is_float and bool(scaling.y_rest or scaling.u_rest)
        inputs: list[tuple[str, str | int, fmpq]] = [
            ("disturbance", "disturbance", rational(signals.disturbance)),
            ("noise", "noise", rational(signals.noise)),
            ("sensor_quantisation", "noise", sensor),
            ("actuator_quantisation", "actuator", actuator),
            ("operating_point", implementation.order, at_rest * scaling.u_lsb),
        ]
        for i, error in enumerate(errors):
            is_output = i == 0 and implementation.accumulator_bits and not actuator
            label = "actuator_quantisation" if is_output else "arithmetic"
            inputs.append((label, i, error * scaling.u_lsb * (1 + twice)))
        inputs = [entry for entry in inputs if entry[2]]
        # r is rounded as y is: the step may be that much larger, and misses r by that much.
        budgets = [self._at(corner, step + sensor, load, inputs) for corner in self.corners]
        tracking, steady, control, rate, output = (
            max(same, key=_sum) for same in zip(*budgets, strict=True)
        )
        sensed = rational(signals.noise) + sensor
        sensed_error = _sum(tracking) + sensed
        for budget in (tracking, steady):
            budget["sensor_quantisation"] += sensor
        # An actuator that rounds a float does so after the clamp, which sees u without that.
        unrounded = actuator if implementation.format.is_float else fmpq()
        control["actuator_quantisation"] += unrounded
        reading = max(_sum(output) + sensed, step + sensor)
        return _Totals(tracking, steady, control, _sum(rate) + 2 * unrounded, reading, sensed_error)

    def _at(
        self, corner: Corner, step: fmpq, load: fmpq, inputs: list[tuple[str, str | int, fmpq]]
    ) -> tuple[Budget, ...]:
        """Budgets of the tracking error, the steady error, u, its rate, and y.

        `load` is a constant added to u, which reaches u again as noise reaches y.
        """
        y, u, rate = (dict.fromkeys(SOURCES, fmpq()) for _ in range(3))
        for label, source, size in inputs:
            for budget, gain in zip((y, u, rate), corner.reach[source], strict=True):
                budget[label] += gain * size
        kick = Reach(*(gain * step for gain in corner.reach["step"]))
        peak = corner.output_peak * step
        before = dict(y), _sum(u)
        loaded = corner.reach["actuator"].y, corner.reach["noise"].y, 2 * corner.reach["noise"].y
        for budget, gain in zip((y, u, rate), loaded, strict=True):
            budget["operating_point"] += gain * load
        changed = self._from_plant_changes(corner, _sum(y) + peak, _sum(u) + kick.u + load)
        steady, lasting = y, changed
        if self.implementation.controller.integrators:
            # It removes the load, and what the changes make of the step: both tend to constants.
            steady, lasting = (
                before[0],
                self._from_plant_changes(corner, _sum(before[0]), before[1]),
            )
        return (
            y | {"step": kick.y, "plant_uncertainty": changed.y},
            steady | {"step": corner.final_error * step, "plant_uncertainty": lasting.y},
            u | {"step": kick.u, "plant_uncertainty": changed.u},
            rate | {"step": kick.rate, "plant_uncertainty": changed.rate},
            y | {"step": peak, "plant_uncertainty": changed.y},
        )

    def _from_plant_changes(self, corner: Corner, y: fmpq, u: fmpq) -> Reach:
        """The small-gain theorem for p = δb·u − δa·y + δc·w, given the bounds y and u without p."""
        w = rational(require_signals(self.problem).disturbance)
        ball, chord = corner.reach.get("ball", NOTHING), corner.reach.get("chord", NOTHING)
        # Unknowns p (ball) and p' (chord):  (1 − g)p − h p' = f   and   −h' p + (1 − g')p' = f'.
        f = corner.num_radius * u + corner.den_radius * y + corner.disturbance_radius * w
        f_chord = corner.chord_radius * (u + w)
        keep = 1 - corner.num_radius * ball.u - corner.den_radius * ball.y
        keep_chord = 1 - corner.chord_radius * chord.u
        cross = corner.num_radius * chord.u + corner.den_radius * chord.y
        cross_chord = corner.chord_radius * ball.u
        determinant = keep * keep_chord - cross * cross_chord
        if min(keep, keep_chord, determinant) <= 0:
            raise UnstableError(
                "the l1 ball of plants is not shown to be stable: its small-gain figure is "
                f"{float(1 - min(keep, determinant)):.4g}, and must be below 1"
            )
        p = upward((f * keep_chord + cross * f_chord) / determinant)
        p_chord = upward((f_chord * keep + cross_chord * f) / determinant)
        return Reach(*(a * p + b * p_chord for a, b in zip(ball, chord, strict=True)))

    def condition(self, totals: _Totals) -> str:
        """Every way in which the loop may stop being linear; empty if there is none."""
        scaling, kind = self.implementation.scaling, self.implementation.format
        signals, found = require_signals(self.problem), []
        swing = _sum(totals.control) / scaling.u_lsb
        if not signals.u_range[0] <= signals.u_rest <= signals.u_range[1]:
            found.append("u_range excludes the rest value of u")
        if not scaling.u_min <= scaling.u_rest - swing <= scaling.u_rest + swing <= scaling.u_max:
            found.append("u may reach the ends of u_range")
        if scaling.u_rate is not None:
            slack = kind.roundoff * (scaling.u_size + scaling.u_rate)
            if totals.rate / scaling.u_lsb > scaling.u_rate - slack:
                found.append("u may change faster than u_rate")
        if leaves(signals.y_range, signals.y_rest, totals.reading):
            found.append("r or y may leave y_range")
        top = scaling.input_limit - (0 if kind.is_float else 1)
        if abs(scaling.y_rest) + totals.reading / scaling.y_lsb >= top:
            found.append("r or y may leave the range that the code accepts")
        return AND.join(found)

    def largest_step(self, failing: fmpq) -> float | None:
        def free(step: fmpq) -> bool:
            return not self.condition(self.totals(step))

        if not free(fmpq()):
            return None
        low, high = failing / 2, failing
        while not free(low):
            if low < failing / 2**200:
                return None
            low, high = low / 16, low
        while high - low > low / 4096:
            middle = (low + high) / 2
            low, high = (middle, high) if free(middle) else (low, middle)
        return short(low, ROUND_FLOOR)
