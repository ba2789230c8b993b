"""The four signal types, and the user's ranges expressed in one of them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from flint import fmpq

from ...designer.errors import InfeasibleError, InputError
from ...designer.models.loop_model import LoopModel
from ...designer.models.setpoint import Setpoint
from ...designer.models.signals import Input, Output, Signal
from ...designer.polynomials.rationals import magnitude, nearest, rational, significant, two_to
from .phase import Phase
from .profile import ScaledProfile


@dataclass(frozen=True)
class Format:
    name: str
    c_type: str
    bits: int
    precision: int = 0  # significant bits of a float; 0 for an integer
    max_exponent: int = 0

    @property
    def is_float(self) -> bool:
        return self.precision > 0

    @property
    def roundoff(self) -> fmpq:
        """The relative error of one operation, with 1 % for products of such errors."""
        return two_to(-self.precision) * fmpq(101, 100) if self.is_float else fmpq()

    @property
    def tiny(self) -> fmpq:
        """The least normal float: the most that flushing to zero can lose."""
        return two_to(2 - self.max_exponent) if self.is_float else fmpq()

    def nearest(self, value: fmpq) -> fmpq:
        if not self.is_float:
            return fmpq(nearest(value))
        return significant(value, self.precision) if abs(value) >= self.tiny else fmpq()

    def floor(self, value: fmpq) -> fmpq:
        if abs(value) < self.tiny:
            return fmpq() if value >= 0 else -self.tiny
        unit = two_to(magnitude(value) - self.precision) if self.is_float else fmpq(1)
        return (value / unit).floor() * unit


FORMATS = {
    entry.name: entry
    for entry in (
        Format("int16", "int16_t", 16),
        Format("int32", "int32_t", 32),
        Format("float32", "float", 32, precision=24, max_exponent=128),
        Format("float64", "double", 64, precision=53, max_exponent=1024),
    )
}

# By default an int32 signal is a 24-bit word, which leaves room for 32 × 32-bit products.
_DEFAULT_BITS = 24
_FLOAT_INPUT_BITS = 16  # a float input this many doublings beyond y_range is a fault


@dataclass(frozen=True)
class Scale:
    """One signal in counts: value = offset + count × lsb. A float's count is its value."""

    lsb: fmpq
    offset: fmpq
    rest: fmpq

    def value(self, count: fmpq) -> fmpq:
        """A count in physical units."""
        return self.offset + count * self.lsb

    @property
    def unit(self) -> fmpq:
        """What 1 stands for where the signal is multiplied by a weight."""
        return self.lsb


@dataclass(frozen=True)
class OutputScale(Scale):
    limit: fmpq  # a power of two; r and y are used as they are while strictly inside ± it
    profile: ScaledProfile | None = None
    phase: Phase | None = None  # if it is an angle
    lowest: fmpq = field(default_factory=fmpq)  # of the turn in which an angle is given
    name: str = ""  # of a further input

    @property
    def unit(self) -> fmpq:
        return self.phase.unit if self.phase else self.lsb

    @property
    def turn(self) -> fmpq:
        """An angle's period in counts."""
        return self.phase.period * self.phase.unit / self.lsb if self.phase else fmpq()

    def given(self, count: fmpq) -> fmpq:
        """The count as a sensor gives it: an angle is brought into the turn from `lowest`."""
        if not self.phase:
            return count
        return count - ((count - self.lowest) / self.turn).floor() * self.turn


@dataclass(frozen=True)
class InputScale(Scale):
    low: fmpq
    high: fmpq
    rate: fmpq | None  # per sample
    safe: fmpq
    variable: bool = False  # whether `_set_range` may narrow its limits

    @property
    def size(self) -> fmpq:
        return max(abs(self.low), abs(self.high))


@dataclass(frozen=True)
class Scaling:
    """Every signal of a loop in one format."""

    format: Format
    outputs: tuple[OutputScale, ...]
    inputs: tuple[InputScale, ...]
    arrays: bool = False  # whether the C takes r, y and u as arrays
    further: tuple[OutputScale, ...] = ()  # a single loop's further inputs

    @property
    def readings(self) -> tuple[OutputScale, ...]:
        """All that the controller measures."""
        return *self.outputs, *self.further

    @property
    def variable(self) -> bool:
        return self.inputs[0].variable

    def resting(self, x: Scale) -> fmpq:
        """The count that `_init` takes for a signal."""
        return self.format.nearest(x.given(x.rest)) if isinstance(x, OutputScale) else x.rest

    def clamps(self, y: OutputScale) -> bool:
        """Whether the C must clamp r and y to the limit; it need not if their type does so."""
        return not self.format.is_float and y.limit < 2 ** (self.format.bits - 1)

    def rate_slack(self, u: InputScale) -> fmpq:
        """How much sooner the rate limit may act, since a float `last + rate` is rounded."""
        return self.format.roundoff * (u.size + (u.rate or 0))

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            """`y_lsb`, `u_max` and so on: the fields of a single loop's y and u."""
            other = {"u_min": "u_low", "u_max": "u_high", "input_limit": "y_limit"}
            letter, _, key = other.get(name, name).partition("_")
            if letter not in ("y", "u"):
                raise AttributeError(name)
            return getattr((self.outputs if letter == "y" else self.inputs)[0], key)


def scale(model: LoopModel, format_name: str) -> Scaling:
    """The loop's signals in counts. Raises `InfeasibleError` if the format cannot hold one."""
    if format_name not in FORMATS:
        raise InputError(f"must be one of {', '.join(FORMATS)}", "code.format")
    kind = FORMATS[format_name]
    outputs = tuple(_output_scale(y, kind, model.plant.sample_time) for y in model.outputs)
    inputs = tuple(_input_scale(u, kind, model.plant.sample_time) for u in model.inputs)
    further = tuple(replace(_output_scale(x, kind, 0.0), name=x.name) for x in model.further)
    return Scaling(kind, outputs, inputs, model.arrays, further)


def _angle_scale(y: Output, kind: Format, sample_time: float) -> OutputScale:
    (low, high), top = y.range, two_to(kind.bits - 1)
    if kind.is_float:
        phase, (lsb, offset) = Phase.of_float(y, kind.name), _lsb_and_offset(y, kind)
        limit, lowest = phase.limit, rational(low)
    else:
        phase = Phase.of_counts(y, min(kind.bits, _DEFAULT_BITS))
        lsb, offset, limit = phase.unit, rational(y.offset), top
        if phase.period > 2 * top:
            raise InfeasibleError(
                f"signals.y_lsb: makes {phase.period} counts in y_wrap, and {kind.name} has "
                f"{2 * top}; raise y_lsb, or use a wider format"
            )
        if phase.period < 2 * top:  # Otherwise the type itself wraps, as the angle does.
            counted = low, high - float(lsb) / 2  # The count at the very end is that of `low`.
            _lsb_and_offset(replace(y, lsb=float(lsb), range=counted, rest=low), kind)
        lowest = max(min(kind.nearest((rational(low) - offset) / lsb), top - phase.period), -top)
    profile = ScaledProfile.of(
        y.setpoint or Setpoint(),
        sample_time,
        phase.unit,
        two_to(magnitude(fmpq(phase.period))),
        "",
        phase.period,
    )
    rest = kind.nearest((rational(y.rest) - offset) / lsb)
    return OutputScale(lsb, offset, rest, limit, profile, phase, lowest)


def _output_scale(y: Output, kind: Format, sample_time: float) -> OutputScale:
    if y.wrap:
        return _angle_scale(y, kind, sample_time)
    lsb, offset = _lsb_and_offset(y, kind)
    bits = magnitude(max(abs(rational(end) - offset) for end in y.range) / lsb)
    rest = kind.nearest((rational(y.rest) - offset) / lsb)
    limit = two_to(bits + 1 if kind.is_float else min(max(bits, 1) + 1, kind.bits - 1))
    profile = None
    if y.setpoint:
        profile = ScaledProfile.of(y.setpoint, sample_time, lsb, limit, kind.name * kind.is_float)
    if kind.is_float:
        return OutputScale(lsb, offset, rest, two_to(bits + _FLOAT_INPUT_BITS), profile)
    return OutputScale(lsb, offset, min(max(rest, -limit), limit - 1), limit, profile)


def _input_scale(u: Input, kind: Format, sample_time: float) -> InputScale:
    lsb, offset = _lsb_and_offset(u, kind)
    low, high, rest, safe = ((rational(x) - offset) / lsb for x in (*u.range, u.rest, u.safe or 0))
    low, high = -kind.floor(-low), kind.floor(high)
    if low >= high:
        raise InputError(f"holds fewer than two {kind.name} values", u.key("range"))
    rest, safe = (min(max(kind.nearest(count), low), high) for count in (rest, safe))
    rate = None
    if u.rate is not None:
        wanted = rational(u.rate) * rational(sample_time) / lsb
        # Adding the rate to a float rounds, so it is shortened by that much.
        rate = kind.floor(wanted - kind.roundoff * (max(-low, high) + wanted))
        if rate <= 0:
            raise InfeasibleError(
                f"{u.key('rate')}: allows {float(wanted * lsb):.3g} per sample, less than "
                f"{kind.name} resolves; reduce {u.its('lsb')}, or use a wider format"
            )
        rate = min(rate, -kind.floor(2 * (low - high)))
    return InputScale(lsb, offset, rest, low, high, rate, safe, u.variable)


def _lsb_and_offset(signal: Signal, kind: Format) -> tuple[fmpq, fmpq]:
    offset = rational(0 if kind.is_float else signal.offset)
    low, high = (rational(end) - offset for end in signal.range)
    size = max(abs(low), abs(high))
    if kind.is_float:
        if not two_to(40 - kind.max_exponent) < size < two_to(kind.max_exponent - 40):
            raise InfeasibleError(
                f"{signal.key('range')}: is too extreme for {kind.name}; choose other units"
            )
        return fmpq(1), offset
    if signal.lsb is None:
        bits = min(kind.bits, _DEFAULT_BITS)
        return two_to(magnitude(size * fmpq(2**bits, 2**bits - 2)) - bits + 1), offset
    lsb = rational(signal.lsb)
    if (high / lsb).floor() >= 2 ** (kind.bits - 1) or (low / lsb).ceil() < -(2 ** (kind.bits - 1)):
        centre = f"set {signal.its('offset')} to the middle of the range, " * (signal.index is None)
        raise InfeasibleError(
            f"{signal.key('lsb')}: {signal.its('range')} takes {magnitude(size / lsb) + 1} bits at "
            f"{signal.lsb:g} per count, and {kind.name} has {kind.bits}; raise "
            f"{signal.its('lsb')}, {centre}or use a wider format"
        )
    return lsb, offset
