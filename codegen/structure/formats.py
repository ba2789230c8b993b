"""The four signal types, and the user's ranges expressed in one of them."""

from __future__ import annotations

from dataclasses import dataclass

from flint import fmpq

from ...designer.errors import InfeasibleError, InputError
from ...designer.models.signals import Signals
from ...designer.polynomials.rationals import magnitude, nearest, rational, significant, two_to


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
class Scaling:
    """Signals in counts: value = offset + count × lsb. A float's count is its value."""

    format: Format
    y_lsb: fmpq
    u_lsb: fmpq
    u_min: fmpq
    u_max: fmpq
    u_rate: fmpq | None  # per sample
    y_rest: fmpq
    u_rest: fmpq
    input_limit: fmpq  # a power of two; r and y are used as they are while strictly inside ± it
    y_offset: fmpq
    u_offset: fmpq
    u_safe: fmpq

    @property
    def rest(self) -> tuple[fmpq, fmpq]:
        """y and u at rest, in physical units."""
        return self.y_offset + self.y_rest * self.y_lsb, self.u_offset + self.u_rest * self.u_lsb

    @property
    def safe(self) -> fmpq:
        """u at power-up, in physical units."""
        return self.u_offset + self.u_safe * self.u_lsb

    @property
    def u_size(self) -> fmpq:
        return max(abs(self.u_min), abs(self.u_max))

    @property
    def clamps_inputs(self) -> bool:
        return not self.format.is_float and self.input_limit < 2 ** (self.format.bits - 1)


def scale(signals: Signals, sample_time: float, format_name: str) -> Scaling:
    if format_name not in FORMATS:
        raise InputError(f"must be one of {', '.join(FORMATS)}", "code.format")
    kind = FORMATS[format_name]
    offsets = (0, 0) if kind.is_float else (signals.y_offset, signals.u_offset)
    y_offset, u_offset = map(rational, offsets)
    y_range = [rational(x) - y_offset for x in signals.y_range]
    u_range = [rational(x) - u_offset for x in signals.u_range]
    y_lsb, u_lsb = _lsb("y", y_range, signals.y_lsb, kind), _lsb("u", u_range, signals.u_lsb, kind)
    low, high = (x / u_lsb for x in u_range)
    u_min, u_max = -kind.floor(-low), kind.floor(high)
    if u_min >= u_max:
        raise InputError(f"holds fewer than two {kind.name} values", "signals.u_range")
    y_size = max(map(abs, y_range)) / y_lsb
    if kind.is_float:
        limit = two_to(magnitude(y_size) + _FLOAT_INPUT_BITS)
    else:
        limit = two_to(min(max(magnitude(y_size), 1) + 1, kind.bits - 1))
    u_rest, u_safe = (
        min(max(kind.nearest((rational(u) - u_offset) / u_lsb), u_min), u_max)
        for u in (signals.u_rest, signals.u_safe or 0)
    )
    y_rest = kind.nearest((rational(signals.y_rest) - y_offset) / y_lsb)
    y_rest = y_rest if kind.is_float else min(max(y_rest, -limit), limit - 1)
    rate = None
    if signals.u_rate is not None:
        wanted = rational(signals.u_rate) * rational(sample_time) / u_lsb
        # Adding the rate to a float rounds, so it is shortened by that much.
        rate = kind.floor(wanted - kind.roundoff * (max(-u_min, u_max) + wanted))
        if rate <= 0:
            raise InfeasibleError(
                f"signals.u_rate: allows {float(wanted * u_lsb):.3g} per sample, less than "
                f"{kind.name} resolves; use a smaller u_lsb or a wider format"
            )
        rate = min(rate, -kind.floor(2 * (u_min - u_max)))
    return Scaling(
        kind, y_lsb, u_lsb, u_min, u_max, rate, y_rest, u_rest, limit, y_offset, u_offset, u_safe
    )


def _lsb(signal: str, span: list[fmpq], given: float | None, kind: Format) -> fmpq:
    low, high = span
    size = max(abs(low), abs(high))
    if kind.is_float:
        if not two_to(40 - kind.max_exponent) < size < two_to(kind.max_exponent - 40):
            raise InfeasibleError(
                f"signals.{signal}_range: is too extreme for {kind.name}; choose other units"
            )
        return fmpq(1)
    if given is None:
        bits = min(kind.bits, _DEFAULT_BITS)
        return two_to(magnitude(size * fmpq(2**bits, 2**bits - 2)) - bits + 1)
    lsb = rational(given)
    if (high / lsb).floor() >= 2 ** (kind.bits - 1) or (low / lsb).ceil() < -(2 ** (kind.bits - 1)):
        raise InfeasibleError(
            f"signals.{signal}_lsb: {signal}_range takes {magnitude(size / lsb) + 1} bits at "
            f"{given:g} per count, and {kind.name} has {kind.bits}; use a larger {signal}_lsb, a "
            f"{signal}_offset in the middle of the range, or a wider format"
        )
    return lsb
