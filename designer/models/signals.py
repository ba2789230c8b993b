"""The ranges and sizes of the loop's signals, in the user's units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from flint import fmpq

from ..blocks.block import Port, Within
from ..errors import InputError
from ..polynomials.rationals import Number, rational
from .setpoint import Setpoint


@dataclass(frozen=True)
class Signal:
    """The range and operating point of a sensor or an actuator, in physical units."""

    letter: ClassVar[str]

    range: tuple[float, float]
    lsb: float | None = None
    rest: float = 0.0
    offset: float = 0.0  # value = offset + count × lsb
    unit: str = ""
    index: int | None = None  # None in a single loop

    @property
    def span(self) -> float:
        return self.range[1] - self.range[0]

    @property
    def at(self) -> str:
        """The subscript that follows its letter: "[1]", or nothing in a single loop."""
        return "" if self.index is None else f"[{self.index}]"

    @property
    def name(self) -> str:
        return self.letter + self.at

    def its(self, key: str) -> str:
        """One of its keys in a sentence: "u_range", or "its range"."""
        return f"{self.letter}_{key}" if self.index is None else f"its {key}"

    def key(self, key: str) -> str:
        """One of its keys in a spec: "signals.u_range", or "inputs[1].range"."""
        if self.index is None:
            return f"signals.{self.its(key)}"
        return f"{type(self).__name__.lower()}s{self.at}.{key}"

    def within(self, key: str, port: Port, ends: Sequence[Number] = ()) -> Within:
        """The condition that it stays between these `ends`, by default those of its range."""
        low, high = (rational(end) - rational(self.rest) for end in ends or self.range)
        return Within(f"{self.name}.{key}", port, low, high)

    def holds(self, *deviations: fmpq) -> bool:
        """Whether rest plus each deviation lies inside the range."""
        low, high = map(rational, self.range)
        return all(low <= rational(self.rest) + x <= high for x in deviations)

    def __post_init__(self) -> None:
        low, high = self.range
        if not low < high:
            raise InputError("must be [low, high] with low < high", self.key("range"))
        # A single loop may rest at its default of 0 outside the range; its verdict then says so.
        if (self.rest or self.index is not None) and not low <= self.rest <= high:
            cause = f"lies outside {self.its('range')}; give the operating point"
            raise InputError(cause, self.key("rest"))


@dataclass(frozen=True)
class Output(Signal):
    """A measured output y, and its setpoint r."""

    letter = "y"

    step: float = 1.0
    noise: float = 0.0
    setpoint: Setpoint | None = None
    wrap: float | None = None  # the period, if r and y are angles

    def holds(self, *deviations: fmpq) -> bool:
        return bool(self.wrap) or super().holds(*deviations)

    def nearest(self, value: float, to: float) -> float:
        """The value, moved by whole turns to the one nearest `to`."""
        turns = round((to - value) / self.wrap) if self.wrap else 0
        return float(rational(value) + rational(self.wrap or 0) * turns)

    @property
    def steps(self) -> list[float]:
        """The step up and the step down, without one that leaves the range while the other fits."""
        both = [self.step, -self.step]
        inside = [x for x in both if self.range[0] <= self.rest + x <= self.range[1]]
        return inside if inside and not self.wrap else both


@dataclass(frozen=True)
class Input(Signal):
    """An actuator u."""

    letter = "u"

    rate: float | None = None  # per second
    safe: float | None = None
    variable: bool = False  # whether its limits may change at run time, inside `range`

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.safe is not None and not self.range[0] <= self.safe <= self.range[1]:
            raise InputError(f"lies outside {self.its('range')}", self.key("safe"))

    @property
    def headroom(self) -> float:
        """How far u can move from rest in both directions."""
        return min(self.range[1] - self.rest, self.rest - self.range[0])


@dataclass(frozen=True)
class Signals:
    """The keys of a spec's [signals].

    The loop starts at rest with r = y = `y_rest` and u = `u_rest`; the plant describes deviations
    from there. Values are in physical units.

    Args:
        y_range, u_range: what the sensor reads and the actuator gives, as (low, high).
        y_lsb, u_lsb: units per count; with a float format, the hardware's resolution.
        u_rate: the largest change of u per second.
        step, disturbance, noise: the largest step of r, |w| and sensor error, of either sign.
        y_rest, u_rest: the operating point.
        y_offset, u_offset: the value at a count of zero.
        y_unit, u_unit: labels for the header and the report.
        u_safe: u at power-up and after sensor faults; by default the value nearest to 0.
        disturbance_rate: the largest change of w per second, from 0 at the start.
        y_wrap: r and y are angles with this period.
        variable_range: the actuator's limits may change at run time, inside `u_range`.
    """

    y_range: tuple[float, float]
    u_range: tuple[float, float]
    y_lsb: float | None = None
    u_lsb: float | None = None
    u_rate: float | None = None
    step: float = 1.0
    disturbance: float = 0.0
    noise: float = 0.0
    y_rest: float = 0.0
    u_rest: float = 0.0
    y_offset: float = 0.0
    u_offset: float = 0.0
    y_unit: str = ""
    u_unit: str = ""
    u_safe: float | None = None
    disturbance_rate: float | None = None
    y_wrap: float | None = None
    variable_range: bool = False

    def __post_init__(self) -> None:
        _ = self.y, self.u  # Each checks its own keys.
        if not (turn := self.y_wrap):
            return
        short = self.y_span < turn - 1.01 * max(self.y_lsb or 0, turn / 300)
        if short or max(map(abs, self.y_range)) > 8 * turn:
            raise InputError(
                "must be the values that one turn takes, such as [0, 360]", "signals.y_range"
            )

    @property
    def y(self) -> Output:
        common = self.y_range, self.y_lsb, self.y_rest, self.y_offset, self.y_unit
        return Output(*common, step=self.step, noise=self.noise, wrap=self.y_wrap)

    @property
    def u(self) -> Input:
        common = self.u_range, self.u_lsb, self.u_rest, self.u_offset, self.u_unit
        return Input(*common, rate=self.u_rate, safe=self.u_safe, variable=self.variable_range)

    @property
    def u_span(self) -> float:
        return self.u.span

    @property
    def y_span(self) -> float:
        return self.y.span

    @property
    def headroom(self) -> float:
        return self.u.headroom
