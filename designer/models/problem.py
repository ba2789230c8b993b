"""Everything that is known and asked of a loop, apart from its controller."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from ..errors import InputError
from ..plants.hidden_modes import MERGED_POLE
from ..plants.plant import Plant
from ..plants.uncertainty import CERTAIN, Uncertainty
from .limits import NO_LIMITS, Limits
from .loop_model import Disturbance, LoopModel
from .scenario import Scenario
from .setpoint import Setpoint
from .signals import Signals


@dataclass(frozen=True)
class Problem:
    """Everything about a single loop except its controller.

    Args:
        plant: the nominal plant.
        uncertainty: how the real plant may differ.
        signals: ranges and sizes of the signals; optional for design, needed to generate code.
        limits: the performance required.
        scenarios: sequences of setpoints and loads to prove, with their own requirements.
        setpoint: where r may be held, and how the C shapes it.
        claims_step: if false, the verdict and the bounds rest on the scenarios alone.
    """

    plant: Plant
    uncertainty: Uncertainty = CERTAIN
    signals: Signals | None = None
    limits: Limits = NO_LIMITS
    scenarios: tuple[Scenario, ...] = ()
    setpoint: Setpoint | None = None
    claims_step: bool = True

    def __post_init__(self) -> None:
        if not (self.claims_step or self.scenarios):
            raise InputError("are needed if no step is claimed", "scenarios")
        if not (self.scenarios or self.setpoint):
            return
        if (signals := self.signals) is None:
            raise InputError("is needed with [[scenarios]] or [setpoint]", "signals")
        low, high = signals.y_range
        if self.setpoint and not all(low <= x <= high for x in self.setpoint.range or ()):
            raise InputError("must lie inside y_range", "setpoint.range")
        for i, scenario in enumerate(self.scenarios):
            try:
                if scenario.name in (other.name for other in self.scenarios[:i]):
                    raise InputError(f'"{scenario.name}" is used twice', "name")
                scenario.check(signals.y_rest, signals.y_range, self.plant.sample_time)
            except InputError as error:
                raise InputError(error.cause, f"scenarios[{i}].{error.key}") from None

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
        return LoopModel(
            self.plant,
            (replace(signals.y, setpoint=self.setpoint),),
            (signals.u,),
            (Disturbance(signals.disturbance, rate=signals.disturbance_rate),),
            self.uncertainty,
            self.limits,
            tuple(self.assumptions),
            self.scenarios,
            self.claims_step,
        )
