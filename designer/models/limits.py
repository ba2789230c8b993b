"""What the user asks of the loop: the keys of a spec's [limits]."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..errors import InputError

OVERSHOOT = 0.05  # what a design aims for where the spec sets no limit


def first_sample(seconds: float, sample_time: float) -> int:
    """The index of the first sample at or after a time, capped at 2^53."""
    return math.ceil(min(seconds / sample_time * (1 - 1e-12), 2.0**53))


@dataclass(frozen=True)
class Band:
    """A limit on a closed-loop gain between two frequencies.

    Args:
        of: "sensitivity" for |aR/k|, or "noise_gain" for |aT/k|.
        hz: the lower and upper frequency.
        max: the largest gain allowed, as a ratio.
        sensor: for a noise gain from a further sensor, its number from 1, and its name.
    """

    of: str
    hz: tuple[float, float]
    max: float
    sensor: tuple[int, str] = (0, "")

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
        name = f"{self.of} of {self.sensor[1]}" if self.sensor[0] else self.of
        return name if math.isinf(self.hz[1]) else f"{name} {self.hz[0]:g}-{self.hz[1]:g} Hz"

    @classmethod
    def of_sensor(cls, number: int, name: str, peak: float) -> Band:
        """The limit on the noise gain from a further sensor, which is counted from 0."""
        return cls("noise_gain", (0.0, math.inf), peak, (number + 1, name))


@dataclass(frozen=True)
class Limits:
    """The keys of a spec's [limits]. None means no limit.

    Args:
        sensitivity: the peak of |aR/k|.
        noise_gain: the peak of |aT/k|, from sensor noise to u.
        overshoot: as a fraction of the setpoint step.
        settling_time, settling_band: after these seconds, the error stays within this fraction of
            the step.
        rejection_time, rejection_band: after these seconds, the response to a step in w stays
            within this fraction of its peak.
        delay_margin: the extra dead time that the loop must tolerate, in seconds.
        control_peak: the most that the setpoint step may move u from its operating point.
        bands: limits on parts of the frequency range.
        tracking_error, steady_error: limits on the proved bounds of the same names.
    """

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
    tracking_error: float | None = None
    steady_error: float | None = None

    @property
    def all_bands(self) -> tuple[Band, ...]:
        """`bands`, with the two overall peaks as bands over all frequencies."""
        peaks = (("sensitivity", self.sensitivity), ("noise_gain", self.noise_gain))
        whole = (Band(of, (0.0, math.inf), peak) for of, peak in peaks if peak is not None)
        return (*whole, *self.bands)


NO_LIMITS = Limits()
