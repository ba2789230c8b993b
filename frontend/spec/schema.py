"""The keys of a spec file and their types."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from .value_types import (
    Coefficients,
    CoefficientsOrExpression,
    CostLimit,
    Count,
    Delay,
    Duration,
    Events,
    Keyword,
    Matrix,
    NonNegative,
    Pair,
    Period,
    Positive,
    ProperFraction,
    RangeEvents,
    Real,
    Roots,
    VectorOrMatrix,
)


class SpecTable(BaseModel):
    prefix: ClassVar[str] = ""  # optional on its keys, so that range may be written y_range
    model_config = ConfigDict(
        extra="forbid",
        strict=True,
        allow_inf_nan=False,
        frozen=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _any_case(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        known = {x + name.lower(): name for name in cls.model_fields for x in ("", cls.prefix)}
        table = {}
        for key, value in given.items():
            name = known.get(str(key).lower(), key)
            if name in table:
                raise ValueError(f"{name} is given twice, in different letter case; remove one")
            table[name] = value
        return table


class SystemTable(SpecTable):
    """A transfer function, in one of four forms."""

    variable: Keyword[Literal["s", "z", "q"]] | None = Field(
        default=None, description='"s" or "z" with descending powers, or "q" with ascending ones'
    )
    num: Coefficients | None = Field(default=None, description="the numerator's coefficients")
    den: Coefficients | None = Field(default=None, description="the denominator's coefficients")
    tf: str | Real | None = Field(default=None, description='an expression such as "2/(5*s+1)"')
    zeros: Roots | None = Field(default=None, description="in s or z")
    poles: Roots | None = Field(default=None, description="in s or z")
    gain: Real | None = Field(default=None, description="the factor before the zeros and poles")
    A: Matrix | None = Field(default=None, description="the state matrix")
    B: Coefficients | None = Field(default=None, description="the input's column")
    C: Coefficients | None = Field(default=None, description="the output's row")
    D: Coefficients | None = Field(default=None, description="the direct term")


class DelayedTable(SystemTable):
    delay: Delay = Field(default=0.0, description="dead time in seconds")
    disturbance: CoefficientsOrExpression | None = Field(
        default=None,
        description="an expression from w to y, or its numerator over den; by default w adds to u",
    )


class PlantTable(DelayedTable):
    sensors: list[str] = Field(default=[], description="the tf of each further sensor, from u")


class MainPlantTable(DelayedTable):
    tf: str | Real | list[list[str | Real]] | None = Field(  # type: ignore[assignment]
        default=None,
        description='an expression such as "2/(5*s+1)", or a row of them for each output',
    )
    B: VectorOrMatrix | None = Field(default=None, description="a column for each input")  # type: ignore[assignment]
    C: VectorOrMatrix | None = Field(default=None, description="a row for each output")  # type: ignore[assignment]
    D: VectorOrMatrix | None = Field(default=None, description="the direct term")  # type: ignore[assignment]


class ChannelTable(SpecTable):
    range: Pair = Field(description="[low, high]")
    lsb: Positive | None = Field(default=None, description="units per count")
    rest: Real = Field(default=0.0, description="the value at the operating point")
    unit: str = Field(default="", max_length=80, description="the name of its unit")


class OutputTable(ChannelTable):
    prefix = "y_"
    step: NonNegative = Field(default=1.0, description="its largest setpoint step, up or down")
    noise: NonNegative = Field(default=0.0, description="the largest sensor error")


class InputTable(ChannelTable):
    prefix = "u_"
    rate: Positive | None = Field(default=None, description="its largest change per second")
    disturbance: NonNegative = Field(default=0.0, description="the largest |w| that adds to it")
    safe: Real | None = Field(
        default=None, description="the value at power-up and after sensor faults"
    )


class FurtherTable(ChannelTable):
    name: str = Field(description="of its argument in C")
    offset: Real = Field(default=0.0, description="the value at a count of zero")
    noise: NonNegative = Field(default=0.0, description="the largest error of its sensor")


class SensorTable(FurtherTable):
    C: Coefficients | None = Field(default=None, description="its row, for a plant in state space")
    tf: str | None = Field(default=None, description="otherwise, an expression from u to it")
    noise_gain: Positive | None = Field(default=None, description="the peak gain from it to u")


class FeedforwardTable(FurtherTable):
    tf: str | Real | None = Field(default=None, description="an expression from it to y")
    gain: Real | None = Field(
        default=None, description="without tf, this multiple adds to u; default 1"
    )
    delayed: bool = Field(
        default=True, description="without tf, whether it passes through the plant's dead time"
    )


class DisturbanceTable(SpecTable):
    size: NonNegative = Field(description="the largest |w|")
    tf: list[str | Real] = Field(description="an expression for each output")


class UncertaintyTable(SpecTable):
    num_l1: NonNegative = Field(default=0.0, description="the largest l1 norm of a change in b")
    den_l1: NonNegative = Field(default=0.0, description="the largest l1 norm of a change in a")
    gain: NonNegative | list[NonNegative] = Field(
        default=0.0, description="relative range of the gain: 0.2 is ±20 %; or one for each input"
    )
    delay: Delay = Field(default=0.0, description="range of the dead time, ± seconds")
    plants: list[PlantTable] = Field(default=[], max_length=64, description="other plants to cover")


class SignalsTable(SpecTable):
    y_range: Pair = Field(description="[low, high] of y and r")
    u_range: Pair = Field(description="[low, high] of the actuator")
    y_lsb: Positive | None = Field(default=None, description="units of y per count")
    u_lsb: Positive | None = Field(default=None, description="units of u per count")
    u_rate: Positive | None = Field(default=None, description="the largest change of u per second")
    step: NonNegative = Field(default=1.0, description="the largest setpoint step, up or down")
    disturbance: NonNegative = Field(default=0.0, description="the largest |w|")
    disturbance_rate: Positive | None = Field(
        default=None, description="the largest change of w per second"
    )
    noise: NonNegative = Field(default=0.0, description="the largest sensor error")
    y_rest: Real = Field(default=0.0, description="r and y at the operating point")
    u_rest: Real = Field(default=0.0, description="the u that holds y at y_rest")
    u_safe: Real | None = Field(
        default=None, description="the u at power-up and after sensor faults"
    )
    y_offset: Real = Field(default=0.0, description="the y at a count of zero")
    u_offset: Real = Field(default=0.0, description="the u at a count of zero")
    y_wrap: Positive | None = Field(default=None, description="r and y are angles with this period")
    y_unit: str = Field(default="", max_length=80, description="the name of y's unit")
    u_unit: str = Field(default="", max_length=80, description="the name of u's unit")


class SetpointTable(SpecTable):
    range: Pair | None = Field(default=None, description="[low, high] in which r may be held")
    rate: Positive | None = Field(default=None, description="the C shapes r to this per second")
    acceleration: Positive | None = Field(default=None, description="and to this per second²")


class ScenarioTable(SpecTable):
    name: str | None = Field(default=None, min_length=1, max_length=80, description="for messages")
    setpoint: Events = Field(default=[], description="[time, value] pairs: r jumps there and stays")
    load: Events = Field(default=[], description="[time, value] pairs: a known part of w")
    overshoot: NonNegative | None = Field(default=None, description="as a fraction of each move")
    settling_time: Duration | None = Field(default=None, description="seconds, after each move")
    settling_band: ProperFraction | None = Field(
        default=None, description="as a fraction of each move; by default that of [limits]"
    )
    y_min: Real | None = Field(default=None, description="the least y at any sample")
    y_max: Real | None = Field(default=None, description="the greatest y at any sample")
    feedforward: dict[str, Events] = Field(default={}, description="by name, [time, value] pairs")
    u_range: RangeEvents = Field(
        default=[], description="[time, low, high]: u's limits from then on"
    )
    sensors: dict[str, Pair] = Field(default={}, description="by name, [low, high] at every sample")


Method = Literal[
    "shaped", "peak-tracking", "min-peak", "equalized", "fixed-poles", "robust", "given"
]


class DesignTable(SpecTable):
    method: Keyword[Method] | None = Field(default=None, description="the design method")
    order: Count | None = Field(
        default=None, description="degree of R, integrators included, and of T"
    )
    r_order: Count | None = Field(default=None, description="degree of R")
    t_order: Count | None = Field(default=None, description="degree of T")
    s_order: Count | None = Field(default=None, description="degree of S; by default that of T")
    dof: Annotated[Literal[1, 2], BeforeValidator(lambda x: "true" if x is True else x)] = Field(
        default=2, description="1 makes S equal to T"
    )
    integrators: Count = Field(default=1, description="factors 1 - q in R")
    sinusoids_hz: list[Positive] = Field(
        default=[], max_length=20, description="frequencies that are rejected without error"
    )
    follow: bool = Field(
        default=True, description="also track the ramps and sinusoids that R rejects"
    )
    objective: Keyword[Literal["load", "persistent", "peak-error"]] | None = Field(
        default=None, description="what shaped minimises"
    )
    margin: ProperFraction | None = Field(
        default=None, description="super-stability margin: mu is at most 1 - margin"
    )
    command: str = Field(
        default="step", description='r: "step", "ramp", "sine 5 Hz", or a transform in z or q'
    )
    tolerance: Positive | None = Field(
        default=None, description="allowed excess over the least peak error, as a fraction"
    )
    characteristic: Coefficients | None = Field(default=None, description="k, ascending in q")
    poles: Roots | None = Field(default=None, description="closed-loop poles in z")
    norm: Keyword[Literal["l1", "linf", "h2"]] | None = Field(
        default=None, description="the norm from w to y to minimise"
    )
    solver: Keyword[Literal["highs", "iterative"]] = Field(
        default="highs", description="the solver that minimises that norm"
    )


class BandTable(SpecTable):
    of: Keyword[Literal["sensitivity", "noise_gain"]] = Field(description="what is limited")
    hz: Pair = Field(description="[low, high] in hertz")
    max: Positive = Field(description="the largest gain, as a ratio")


class LimitsTable(SpecTable):
    sensitivity: Positive | None = Field(default=None, description="peak of |aR/k|")
    noise_gain: Positive | None = Field(default=None, description="peak of |aT/k|")
    overshoot: NonNegative | None = Field(default=None, description="as a fraction of the step")
    settling_time: Duration | None = Field(default=None, description="seconds, after a step in r")
    settling_band: ProperFraction = Field(default=0.02, description="as a fraction of the step")
    rejection_time: Duration | None = Field(default=None, description="seconds, after a step in w")
    rejection_band: ProperFraction = Field(
        default=0.1, description="as a fraction of the response's peak"
    )
    delay_margin: Duration | None = Field(default=None, description="seconds")
    control_peak: Positive | None = Field(
        default=None, description="the largest change of u in the step response"
    )
    tracking_error: Positive | None = Field(default=None, description="limit on the proved bound")
    steady_error: Positive | None = Field(default=None, description="limit on the proved bound")
    bands: list[BandTable] = Field(default=[], description="limits over frequency bands")


def _ascii_name(value: object) -> object:
    return value.replace("å", "a").replace("ö", "o") if isinstance(value, str) else value


class ControllerTable(SystemTable):
    """A PID, whose tf is its filter's time constant; R, S and T; or a transfer function."""

    letters: (
        Keyword[Annotated[Literal["superstable", "landau", "astrom"], BeforeValidator(_ascii_name)]]
        | None
    ) = Field(default=None, description="the naming convention of R, S and T")
    discretise: Keyword[Literal["tustin", "backward", "zoh"]] | None = Field(
        default=None, description="how a controller in s is sampled"
    )
    R: Coefficients | None = Field(default=None, description="ascending in q; R u = S r - T y")
    T: Coefficients | None = Field(default=None, description="ascending in q")
    S: Coefficients | None = Field(default=None, description="ascending in q; by default T")
    kp: Real | None = Field(default=None, description="proportional gain")
    ki: Real | None = Field(default=None, description="integral gain, per second")
    kd: Real | None = Field(default=None, description="derivative gain, in seconds")
    p_weight: Real | None = Field(default=None, description="weight of r in the proportional term")
    d_weight: Real | None = Field(default=None, description="weight of r in the derivative term")
    further: dict[str, Coefficients] = Field(
        default={}, description="with R, S and T: by name, the T of each further input"
    )


class MeasuredTable(SpecTable):
    """Points of the plant's frequency response, without the hold."""

    name: str = Field(default="", max_length=80, description="for messages")
    hz: list[Positive] = Field(min_length=1, max_length=10_000, description="the frequencies")
    db: list[Real] = Field(description="the gain at each, in decibels")
    degrees: list[Real] = Field(description="the phase at each")
    delay: Delay = Field(default=0.0, description="seconds of dead time that the points lack")

    @model_validator(mode="after")
    def _consistent(self) -> MeasuredTable:
        if not len(self.hz) == len(self.db) == len(self.degrees):
            raise ValueError("hz, db and degrees must have the same length")
        if max(map(abs, self.db)) > 2000:
            raise ValueError("db must be within ±2000")
        return self


class CodeTable(SpecTable):
    format: Keyword[Literal["int16", "int32", "float32", "float64"]] = Field(
        default="float32", description="the type of r, y and u"
    )
    target: Keyword[Literal["cortex-m0plus", "cortex-m4f", "rv32imc", "avr"]] | None = Field(
        default=None, description="the processor to tune for and to verify on"
    )
    split: bool = Field(default=False, description="also generate _output and _update")
    variable_range: bool = Field(default=False, description="also generate _set_range")
    max_instructions: CostLimit = Field(default=None, description="per step, on the target")
    max_flash_bytes: CostLimit = Field(default=None, description="on the target")
    max_ram_bytes: CostLimit = Field(default=None, description="on the target")
    max_stack_bytes: CostLimit = Field(default=None, description="on the target")
    accumulator: Literal[32, 64] | None = Field(
        default=None, description="the widest integer sum, in bits"
    )


class SpecFile(SpecTable):
    """A superstable spec."""

    name: str = Field(description="a C identifier, which prefixes every file and symbol")
    sample_time: Period = Field(description="the time between samples, in seconds")
    plant: MainPlantTable = Field(description="a table with tf, or with variable, num and den")
    uncertainty: UncertaintyTable = UncertaintyTable()
    signals: SignalsTable | None = None
    setpoint: SetpointTable | None = None
    scenarios: list[ScenarioTable] = Field(
        default=[], max_length=32, description="setpoints and loads to prove, from rest"
    )
    sensors: list[SensorTable] = Field(
        default=[], max_length=8, description="further measured outputs"
    )
    feedforward: list[FeedforwardTable] = Field(
        default=[], max_length=8, description="measured disturbances"
    )
    outputs: list[OutputTable] = Field(default=[], description="for a matrix plant")
    inputs: list[InputTable] = Field(default=[], description="for a matrix plant")
    disturbances: list[DisturbanceTable] = Field(
        default=[], max_length=16, description="for a matrix plant"
    )
    measured: list[MeasuredTable] = Field(
        default=[], max_length=32, description="frequency responses to check the sensitivity on"
    )
    design: DesignTable = DesignTable()
    controller: ControllerTable | None = None
    limits: LimitsTable = LimitsTable()
    code: CodeTable = CodeTable()
