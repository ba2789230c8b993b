"""The ranges and sizes of the loop's signals, in the user's units."""

from __future__ import annotations

from dataclasses import dataclass

from ..errors import InputError


@dataclass(frozen=True)
class Signals:
    """The keys of a spec's [signals].

    The loop starts at rest with r = y = `y_rest` and u = `u_rest`; the plant describes deviations
    from there. `step`, `disturbance` and `noise` bound magnitudes, of either sign.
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
    y_offset: float = 0.0  # value = offset + count × lsb
    u_offset: float = 0.0
    y_unit: str = ""
    u_unit: str = ""
    u_safe: float | None = None  # at power-up and after sensor faults; by default nearest to 0

    def __post_init__(self) -> None:
        for signal in "yu":
            low, high = getattr(self, f"{signal}_range")
            if not low < high:
                raise InputError("must be [low, high] with low < high", f"signals.{signal}_range")
            rest = getattr(self, f"{signal}_rest")
            if rest and not low <= rest <= high:
                raise InputError(f"lies outside {signal}_range", f"signals.{signal}_rest")
        if self.u_safe is not None and not self.u_range[0] <= self.u_safe <= self.u_range[1]:
            raise InputError("lies outside u_range", "signals.u_safe")

    @property
    def u_span(self) -> float:
        return self.u_range[1] - self.u_range[0]

    @property
    def y_span(self) -> float:
        return self.y_range[1] - self.y_range[0]

    @property
    def headroom(self) -> float:
        """How far u can move from rest in both directions."""
        return min(self.u_range[1] - self.u_rest, self.u_rest - self.u_range[0])
