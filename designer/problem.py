"""Everything that is known and asked of a loop, apart from its controller."""

from __future__ import annotations

from dataclasses import dataclass

from .family import CERTAIN, Uncertainty
from .limits import NO_LIMITS, Limits
from .plant import Plant
from .signals import Signals


@dataclass(frozen=True)
class Problem:
    """A plant with its uncertainty, signals and limits. Design alone needs no signals."""

    plant: Plant
    uncertainty: Uncertainty = CERTAIN
    signals: Signals | None = None
    limits: Limits = NO_LIMITS

    @property
    def step(self) -> float:
        return self.signals.step if self.signals else 1.0
