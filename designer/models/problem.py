"""Everything that is known and asked of a loop, apart from its controller."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from ..errors import InputError
from ..plants.family import GainAndDelay, PlantFamily
from ..plants.further_inputs import with_feeds
from ..plants.hidden_modes import MERGED_POLE
from ..plants.plant import Plant
from ..plants.transfer import Transfer
from ..plants.uncertainty import CERTAIN, Uncertainty
from .further_inputs import MAX_FURTHER, Feedforward, Sensor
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
        sensors: the signals of `plant.sensors`.
        feedforward: measured disturbances.
        unstated: the readings, by name, whose `lsb` is the number format's and not the sensor's.
    """

    plant: Plant
    uncertainty: Uncertainty = CERTAIN
    signals: Signals | None = None
    limits: Limits = NO_LIMITS
    scenarios: tuple[Scenario, ...] = ()
    setpoint: Setpoint | None = None
    claims_step: bool = True
    sensors: tuple[Sensor, ...] = ()
    feedforward: tuple[Feedforward, ...] = ()
    unstated: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not (self.claims_step or self.scenarios):
            raise InputError("are needed if no step is claimed", "scenarios")
        self._check_further()
        if not (self.scenarios or self.setpoint or self.sensors or self.feedforward):
            return
        if (signals := self.signals) is None:
            raise InputError("is needed with scenarios, [setpoint] or further inputs", "signals")
        low, high = signals.y_range
        if self.setpoint and not all(low <= x <= high for x in self.setpoint.range or ()):
            raise InputError("must lie inside y_range", "setpoint.range")
        for i, scenario in enumerate(self.scenarios):
            try:
                if scenario.name in (other.name for other in self.scenarios[:i]):
                    raise InputError(f'"{scenario.name}" is used twice', "name")
                scenario.check(signals.y_rest, signals.y_range, self.plant.sample_time)
                self._check_events(scenario, signals)
            except InputError as error:
                raise InputError(error.cause, f"scenarios[{i}].{error.key}") from None

    def _check_further(self) -> None:
        further, plants = (*self.sensors, *self.feedforward), (self.plant, *self.uncertainty.plants)
        if len(further) > MAX_FURTHER:
            raise InputError(f"with the sensors, there may be at most {MAX_FURTHER}", "feedforward")
        for i, each in enumerate(further):
            if each.name.lower() in (other.name.lower() for other in further[:i]):
                raise InputError(f'"{each.name}" is used twice', each.key("name"))
        if any(len(plant.sensors) != len(self.sensors) for plant in plants):
            raise InputError("must be those that every plant has", "sensors")
        own = [f for f in self.feedforward if not (isinstance(f.path, float) and f.delayed)]
        if self.sensors and own:
            cause = "does not say what the further sensors see; let it add to u, by gain alone"
            raise InputError(cause, own[0].key("tf" if own[0].delayed else "delayed"))
        if self.uncertainty.has_ball and (self.sensors or own):
            cause = (
                "num_l1 and den_l1 do not cover further sensors, or a feed-forward with a tf or "
                "with delayed = false"
            )
            raise InputError(f"{cause}; use gain, delay or further plants", "uncertainty")

    def _check_events(self, scenario: Scenario, signals: Signals) -> None:
        ranges = {f.name: f.range for f in self.feedforward}
        for key, used, names in (
            ("feedforward", [name for name, _ in scenario.feedforward], list(ranges)),
            ("sensors", [name for name, _, _ in scenario.sensors], [x.name for x in self.sensors]),
        ):
            for name in (name for name in used if name not in names):
                known = f"they are {', '.join(names)}" if names else f"add a [[{key}]] table"
                raise InputError(f"is not the name of one; {known}", f"{key}.{name}")
        if signals.y_wrap and not scenario.jumps:
            raise InputError("of an angle must jump; [setpoint] can shape the jumps", "setpoint")
        for name, events in scenario.feedforward:
            values = scenario.values(key := f"feedforward.{name}")
            if not all(ranges[name][0] <= value <= ranges[name][1] for value in values):
                hint = "; each entry is [time, value]" * bool(events)
                raise InputError(f"has a value outside its range{hint}", key)
        for name, low, high in scenario.sensors:
            if not low < high:
                raise InputError("must be [low, high] with low < high", f"sensors.{name}")
        if scenario.u_range and not signals.variable_range:
            raise InputError("needs variable_range = true under [code]", "u_range")
        for _, low, high in scenario.u_range:
            if not signals.u_range[0] <= low <= high <= signals.u_range[1]:
                cause = "each entry is [time, low, high], with low <= high inside signals.u_range"
                raise InputError(cause, "u_range")

    @property
    def assumptions(self) -> list[str]:
        """The assumptions about the plants on which every proved bound depends."""
        plants = self.plant, *self.uncertainty.plants
        fed = any(f.path.shared_pole for f in self.feedforward if isinstance(f.path, Transfer))
        return [MERGED_POLE] if fed or any(plant.shared_pole for plant in plants) else []

    @cached_property
    def family(self) -> PlantFamily:
        return GainAndDelay(self.plant, self.uncertainty)

    @property
    def step(self) -> float:
        return self.signals.step if self.signals else 1.0

    @cached_property
    def model(self) -> LoopModel:
        """The loop as code is generated for it. Raises `InputError` if it has no `signals`."""
        if (signals := self.signals) is None:
            raise InputError(
                "generating code needs this table, with y_range and u_range", "signals"
            )
        paths = [f.path for f in self.feedforward]
        undelayed = [i for i, f in enumerate(self.feedforward) if not f.delayed]
        try:
            plant, *others = (
                with_feeds(each, paths, undelayed) if paths else each
                for each in (self.plant, *self.uncertainty.plants)
            )
        except InputError as error:
            raise InputError(error.cause, f"feedforward[{error.key}].tf") from None
        y, loads = replace(signals.y, setpoint=self.setpoint), []
        for f in self.feedforward:
            low, high = sorted((end - f.rest) * f.factor for end in f.range)
            loads.append(Disturbance(max(-low, high), f.name, ends=(low, high)))
        initial = (
            ("u_range", signals.u_range),
            *((f"feedforward.{f.name}", (f.rest,)) for f in self.feedforward),
        )
        return LoopModel(
            plant,
            (y,),
            (signals.u,),
            (Disturbance(signals.disturbance, rate=signals.disturbance_rate), *loads),
            replace(self.uncertainty, plants=tuple(others)),
            self.limits,
            tuple(self.assumptions),
            tuple(replace(x.unwrapped(y), initial=initial) for x in self.scenarios),
            self.claims_step,
            (*self.sensors, *self.feedforward),
        )


def loop_of(problem: Problem | LoopModel) -> Problem | LoopModel:
    """The one whose plants have a reading for each of the controller's inputs."""
    return problem.model if isinstance(problem, Problem) and problem.feedforward else problem
