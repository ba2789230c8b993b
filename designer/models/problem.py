"""Everything that is known and asked of a loop, apart from its controller."""

from __future__ import annotations

from dataclasses import dataclass

from ..plants.hidden_modes import MERGED_POLE
from ..plants.plant import Plant
from ..plants.uncertainty import CERTAIN, Uncertainty
from .limits import NO_LIMITS, Limits
from .signals import Signals


@dataclass(frozen=True)
class Problem:
    """A plant with its uncertainty, signals and limits. Design alone needs no signals."""

    plant: Plant
    uncertainty: Uncertainty = CERTAIN
    signals: Signals | None = None
    limits: Limits = NO_LIMITS

    @property
    def assumptions(self) -> list[str]:
        """What every claim about this loop takes for granted of its plants."""
        plants = self.plant, *self.uncertainty.plants
        return [MERGED_POLE] if any(plant.shared_pole for plant in plants) else []

    @property
    def step(self) -> float:
        return self.signals.step if self.signals else 1.0
