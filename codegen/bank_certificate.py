"""The proof for a matrix controller: the argument of `certificate`, with a bound per channel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import ROUND_FLOOR
from functools import cached_property

from flint import fmpq

from ..designer.errors import InfeasibleError, UnstableError
from ..designer.models.closed_loop import MatrixLoop
from ..designer.models.loop_model import MatrixProblem
from ..designer.multivariable.design import MatrixDesign
from ..designer.polynomials.matrix import PolyMatrix
from ..designer.polynomials.rationals import rational
from ..designer.polynomials.response_bounds import Response, upward
from .bank import Bank, Scalings, candidates
from .proof.certificate import AND, leaves, short
from .proof.overflow import Ranges, Sizes, overflows, preset_input, ranges
from .quantisation.comparison import TOLERANCE

Vector = list[fmpq]


@dataclass(frozen=True)
class BankCertificate:
    """`bounds` has one entry per output, or per input for `control`."""

    ranges: tuple[Ranges, ...] = ()  # empty unless no value can overflow
    failure: str = ""
    bounds: dict[str, list[float]] = field(default_factory=dict)
    rounding: list[float] = field(default_factory=list)  # its share of each steady_error
    condition: str = ""
    largest_step: list[float] | None = None
    outputs: list[float] = field(default_factory=list)  # bounds on each |y − rest|

    @property
    def verdict(self) -> str:
        return "failed" if self.failure else "conditional" if self.condition else "proved"


def _apply(gains: Sequence[Sequence[fmpq]], sizes: Sequence[fmpq]) -> Vector:
    return [sum((g * x for g, x in zip(row, sizes, strict=True)), fmpq()) for row in gains]


def _add(*vectors: Sequence[fmpq]) -> Vector:
    return [upward(sum(entries, fmpq())) for entries in zip(*vectors, strict=True)]


def _norms(responses: list[list[Response]]) -> list[Vector]:
    return [[response.l1 for response in row] for row in responses]


@dataclass(frozen=True)
class _Totals:
    peaks: Vector  # of each r − y, then of each u, as deviations from rest
    steady: Vector
    rounding: Vector
    readings: Vector  # of r and y as the controller sees them
    outputs: Vector  # the same, more tightly: y peaks long after r − y does


@dataclass(frozen=True)
class _Loop:
    problem: MatrixProblem
    bank: Bank
    inside: tuple[Ranges, ...]

    @cached_property
    def loop(self) -> MatrixLoop:
        return MatrixLoop(self.problem.plant, self.bank.controller)

    @cached_property
    def _from_stages(self) -> list[list[Vector]]:
        """For each channel, the gains from each of its stages."""
        loop = self.loop
        return [
            _norms(
                loop.impulses(
                    loop.from_controller.part(columns=slice(i, i + 1)) @ PolyMatrix([c.basis])
                )
            )
            for i, c in enumerate(self.bank.channels)
        ]

    @cached_property
    def _from_loads(self) -> list[Vector]:
        return _norms(self.loop.impulses(self.loop.from_plant @ self.problem.plant.B))

    def sizes(self, channel: int, e: Vector, r: Vector, u: Vector) -> Sizes:
        names = (name for name, _ in self.bank.channels[channel].others)
        values = [*e, *r, *u[:channel], *u[channel + 1 :]]
        return Sizes(fmpq(), fmpq(), u[channel], tuple(zip(names, values, strict=True)))

    def totals(self, share: fmpq) -> _Totals:
        """With every step scaled by `share`."""
        kind, scalings, count = self.bank.format, self.bank.scalings, len(self.problem.outputs)
        none = [fmpq()] * count
        if not kind.is_float:
            return self._totals(share, [found.errors for found in self.inside], none)
        totals = self._totals(share, [(fmpq(),) * len(x.errors) for x in self.inside], none)
        rests = [abs(y.y_rest) for y in scalings.outputs] + [abs(u.u_rest) for u in scalings.inputs]
        for _ in range(8):  # Float errors scale with the signals: guess those, and confirm it.
            guess = [x * fmpq(5, 4) + kind.tiny for x in (*totals.readings, *totals.peaks[count:])]
            r, u = _add(guess[:count], rests[:count]), _add(guess[count:], rests[count:])
            e = [2 * x for x in guess[:count]]
            errors = [
                ranges(c, self.sizes(i, e, r, u)).errors for i, c in enumerate(self.bank.channels)
            ]
            totals = self._totals(share, errors, [x * kind.roundoff + kind.tiny for x in r])
            found = (*totals.readings, *totals.peaks[count:])
            if all(x <= bound for x, bound in zip(found, guess, strict=True)):
                return totals
        raise UnstableError(f"rounding errors in {kind.name} could grow without bound in this loop")

    def _totals(self, share: fmpq, errors: list[tuple[fmpq, ...]], conversion: Vector) -> _Totals:
        problem, bank, loop = self.problem, self.bank, self.loop
        ys, us, is_float = bank.scalings.outputs, bank.scalings.inputs, bank.format.is_float
        count = len(ys)
        sensor = [
            (rational(c.lsb or 0) if is_float else y.y_lsb) / 2
            + x
            + abs(rational(c.rest) - y.rest[0])
            for c, y, x in zip(problem.outputs, ys, conversion, strict=True)
        ]
        steps = [rational(c.step) * share + x for c, x in zip(problem.outputs, sensor, strict=True)]
        noise = [rational(c.noise) for c in problem.outputs]
        # A float actuator's resolution, and a rest between counts, both add to the plant's input.
        loads = [
            rational(c.lsb or 0) * is_float / 2 + abs(rational(c.rest) - u.rest[1])
            for c, u in zip(problem.inputs, us, strict=True)
        ]
        rest = [fmpq()] * count, [abs(y.y_rest) for y in ys], [abs(u.u_rest) for u in us]
        away = any(rest[1]) or any(rest[2])
        parts = [_apply(_norms(loop.noise), sensor), _apply(self._from_loads, loads)]
        droop = [fmpq()] * len(parts[0])
        for i, channel in enumerate(bank.channels):
            # A float state starts from a rounded rest, which is as much error again.
            stages = [x * us[i].u_lsb * (1 + (is_float and away)) for x in errors[i]]
            parts.append(_apply(self._from_stages[i], stages))
            if away:
                held = preset_input(channel, self.sizes(i, *rest), errors[i]) * us[i].u_lsb
                droop = _add(droop, [row[-1] * held for row in self._from_stages[i]])
        rounding, w = _add(*parts), list(map(rational, problem.disturbances))
        lasting = _add(
            rounding, droop, _apply(_norms(loop.disturbance), w), _apply(_norms(loop.noise), noise)
        )
        peaks = _add(lasting, _apply([[x.peak for x in row] for row in loop.steps], steps))
        steady = _add(lasting, _apply([[abs(x.final) for x in row] for row in loop.steps], steps))
        sampling = self._from_sampling(sum([*peaks, *steps, *loads, *w], fmpq()))
        # r is rounded as y is, and a float's actuator rounds after the clamp.
        last = [*sensor, *(rational(c.lsb or 0) * is_float / 2 for c in problem.inputs)]
        peaks, steady = (_add(x, sampling, last) for x in (peaks, steady))
        tops = [
            [(x + Response(x.values[:0], fmpq(), fmpq(i == j))).peak for j, x in enumerate(row)]
            for i, row in enumerate(loop.steps[:count])
        ]
        outputs = _add(lasting[:count], _apply(tops, steps), sampling[:count], noise, sensor)
        return _Totals(
            peaks,
            steady[:count],
            _add(rounding, last)[:count],
            _add(peaks[:count], steps, noise, sensor),
            list(map(max, outputs, steps)),
        )

    def _from_sampling(self, signals: fmpq) -> Vector:
        """The small-gain theorem for the error of sampling, given the sum of all signals' sizes."""
        inverse, error = self.loop.inverse, self.problem.plant.error
        size = inverse.size / (1 - inverse.residual)
        gains = [
            upward(size * sum((p.l1() for p in row), fmpq())) for row in self.loop.from_plant.rows
        ]
        if (kept := 1 - error * sum(gains, fmpq())) <= 0:
            raise UnstableError("the loop is too sensitive for the precision of sampling")
        return [gain * error * signals / kept for gain in gains]

    def condition(self, totals: _Totals) -> str:
        scalings, count, found = self.bank.scalings, len(totals.steady), []
        for i, (u, swing) in enumerate(zip(scalings.inputs, totals.peaks[count:], strict=True)):
            low, high = self.problem.inputs[i].range
            inside = u.u_min <= u.u_rest - swing / u.u_lsb and u.u_rest + swing / u.u_lsb <= u.u_max
            if not (inside and low <= self.problem.inputs[i].rest <= high):
                found.append(f"u[{i}] may reach the ends of its range")
        for i, (y, reading) in enumerate(zip(scalings.outputs, totals.readings, strict=True)):
            output = self.problem.outputs[i]
            if leaves(output.range, output.rest, totals.outputs[i]):
                found.append(f"r[{i}] or y[{i}] may leave its range")
            if abs(y.y_rest) + reading / y.y_lsb >= y.input_limit - (not y.format.is_float):
                found.append(f"r[{i}] or y[{i}] may leave the range that the code accepts")
        return AND.join(found)

    def largest_step(self) -> list[float] | None:
        low, high = fmpq(), fmpq(1)
        for _ in range(0 if self.condition(self.totals(low)) else 16):
            middle = (low + high) / 2
            low, high = (low, middle) if self.condition(self.totals(middle)) else (middle, high)
        steps = (rational(c.step) * low for c in self.problem.outputs)
        return [short(step, ROUND_FLOOR) for step in steps] if low else None


def certify_bank(problem: MatrixProblem, bank: Bank) -> BankCertificate:
    if defect := bank.defect():
        return BankCertificate(failure=defect)
    try:
        inside = tuple(ranges(c, Sizes.any_input(c)) for c in bank.channels)
    except UnstableError as error:
        return BankCertificate(failure=f"the state is not bounded while u is clamped: {error}")
    if any(map(overflows, bank.channels, inside)):
        return BankCertificate(failure="a stage may overflow")
    loop = _Loop(problem, bank, inside)
    try:
        totals = loop.totals(fmpq(1))
    except UnstableError as error:
        return BankCertificate(inside, str(error))
    count, condition = len(problem.outputs), loop.condition(totals)
    control = _add(totals.peaks[count:], [abs(u.rest[1]) for u in bank.scalings.inputs])
    bounds = {
        "tracking_error": totals.peaks[:count],
        "steady_error": totals.steady,
        "control": control,
    }
    return BankCertificate(
        inside,
        bounds={name: list(map(short, values)) for name, values in bounds.items()},
        rounding=list(map(short, totals.rounding)),
        condition=condition,
        largest_step=loop.largest_step() if condition else None,
        outputs=list(map(short, totals.outputs)),
    )


def implement_bank(
    problem: MatrixProblem, design: MatrixDesign, format_name: str
) -> tuple[Bank, BankCertificate]:
    """The first rounding that is certified and adds little, else the one that adds least."""
    designed, found = MatrixLoop(problem.plant, design.controller).l1, []
    for bank in candidates(design.controller, Scalings.of(problem, format_name)):
        certificate = certify_bank(problem, bank)
        if certificate.failure or MatrixLoop(problem.plant, bank.controller).l1 > designed * (
            1 + TOLERANCE
        ):
            continue
        totals = zip(
            certificate.rounding, certificate.bounds["steady_error"], problem.outputs, strict=True
        )
        share = max(rounding / (steady + c.step) for rounding, steady, c in totals)
        if share <= TOLERANCE:
            return bank, certificate
        found.append((share, bank, certificate))
    if not found:
        raise InfeasibleError(
            f"no rounding of this controller for {format_name} keeps the loop as designed; use a "
            "wider format, slower poles or a higher order, which allows smaller gains"
        )
    return min(found, key=lambda entry: entry[0])[1:]
