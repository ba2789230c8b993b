"""Everything that is known and asked of a loop, apart from its controller."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from ..errors import InputError
from ..plants.hidden_modes import MERGED_POLE
from ..plants.plant import Plant
from ..plants.uncertainty import CERTAIN, Uncertainty
from .limits import NO_LIMITS, Limits
from .loop_model import Disturbance, LoopModel
from .signals import Signals


@dataclass(frozen=True)
class Problem:
    """Everything about a single loop except its controller.

    Args:
        plant: the nominal plant.
        uncertainty: how the real plant may differ.
        signals: ranges and sizes of the signals; optional for design, needed to generate code.
        limits: the performance required.
    """

    plant: Plant
    uncertainty: Uncertainty = CERTAIN
    signals: Signals | None = None
    limits: Limits = NO_LIMITS

    @property
    def assumptions(self) -> list[str]:
        """The assumptions about the plants on which every proved bound depends."""
        plants = self.plant, *self.uncertainty.plants
        return [MERGED_POLE] if any(plant.shared_pole for plant in plants) else []

    @property
    def step(self) -> float:
        return self.signals.step if self.signals else 1.0

    @cached_property
    def model(self) -> LoopModel:
        """The same loop for generating code. Raises `InputError` if it has no `signals`."""
        if (signals := self.signals) is None:
            raise InputError(
                "generating code needs this table, with y_range and u_range", "signals"
            )
        ends = (signals.y,), (signals.u,), (Disturbance(signals.disturbance),)
        return LoopModel(self.plant, *ends, self.uncertainty, self.limits, tuple(self.assumptions))
