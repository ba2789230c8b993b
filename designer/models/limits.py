"""What the user asks of the loop: the keys of a spec's [limits]."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..errors import InputError


@dataclass(frozen=True)
class Band:
    """|aR/k| ("sensitivity") or |aT/k| ("noise_gain") is at most `max` between two frequencies."""

    of: str
    hz: tuple[float, float]
    max: float

    def radians(self, sample_time: float) -> tuple[float, float]:
        low, high = (2 * math.pi * hz * sample_time for hz in self.hz)
        if not 0 <= low <= min(high, math.pi * (1 + 1e-12)):
            raise InputError(
                f"must ascend and start between 0 and {0.5 / sample_time:g} Hz, half the sample "
                "rate",
                "limits.bands.hz",
            )
        return min(low, math.pi), min(high, math.pi)

    @property
    def name(self) -> str:
        return self.of if math.isinf(self.hz[1]) else f"{self.of} {self.hz[0]:g}-{self.hz[1]:g} Hz"


@dataclass(frozen=True)
class Limits:
    """The keys of a spec's [limits]. Times are in seconds; `control_peak` is for the step."""

    sensitivity: float | None = None
    noise_gain: float | None = None
    overshoot: float | None = None
    settling_time: float | None = None
    settling_band: float = 0.02
    rejection_time: float | None = None
    rejection_band: float = 0.1
    delay_margin: float | None = None
    control_peak: float | None = None
    bands: tuple[Band, ...] = ()
    tracking_error: float | None = None  # these two limit the certificate's bounds
    steady_error: float | None = None

    @property
    def all_bands(self) -> tuple[Band, ...]:
        """`bands`, with the two overall peaks as bands over all frequencies."""
        peaks = (("sensitivity", self.sensitivity), ("noise_gain", self.noise_gain))
        whole = (Band(of, (0.0, math.inf), peak) for of, peak in peaks if peak is not None)
        return (*whole, *self.bands)


NO_LIMITS = Limits()
