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
    EventsOrExpression,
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
    Windows,
)


def _key(default: object, description: str, **limits: Any) -> Any:
    """A key that may be left out. The description goes into the JSON Schema."""
    return Field(default=default, description=description, **limits)


class SpecTable(BaseModel):
    prefix: ClassVar[str] = ""  # optional on its keys, so that range may be written y_range
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)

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

    variable: Keyword[Literal["s", "z", "q"]] | None = _key(
        None, '"s" or "z" with descending powers, or "q" with ascending ones'
    )
    num: Coefficients | None = _key(None, "the numerator's coefficients")
    den: Coefficients | None = _key(None, "the denominator's coefficients")
    tf: str | Real | None = _key(None, 'an expression such as "2/(5*s+1)"')
    zeros: Roots | None = _key(None, "in s or z")
    poles: Roots | None = _key(None, "in s or z")
    gain: Real | None = _key(None, "the factor before the zeros and poles")
    A: Matrix | None = _key(None, "the state matrix")
    B: Coefficients | None = _key(None, "the input's column")
    C: Coefficients | None = _key(None, "the output's row")
    D: Coefficients | None = _key(None, "the direct term")


class DelayedTable(SystemTable):
    delay: Delay = _key(0.0, "dead time in seconds")
    disturbance: CoefficientsOrExpression | None = _key(
        None, "an expression from w to y, or its numerator over den; by default w adds to u"
    )


class PlantTable(DelayedTable):
    sensors: list[str] = _key([], "the tf of each further sensor, from u")


class MainPlantTable(DelayedTable):
    tf: str | Real | list[list[str | Real]] | None = _key(  # type: ignore[assignment]
        None, 'an expression such as "2/(5*s+1)", or a row of them for each output'
    )
    B: VectorOrMatrix | None = _key(None, "a column for each input")  # type: ignore[assignment]
    C: VectorOrMatrix | None = _key(None, "a row for each output")  # type: ignore[assignment]
    D: VectorOrMatrix | None = _key(None, "the direct term")  # type: ignore[assignment]


class ChannelTable(SpecTable):
    range: Pair = Field(description="[low, high]")
    lsb: Positive | None = _key(None, "units per count")
    rest: Real = _key(0.0, "the value at the operating point")
    unit: str = _key("", "the name of its unit", max_length=80)


class OutputTable(ChannelTable):
    prefix = "y_"
    step: NonNegative = _key(1.0, "its largest setpoint step, up or down")
    noise: NonNegative = _key(0.0, "the largest sensor error")


class InputTable(ChannelTable):
    prefix = "u_"
    rate: Positive | None = _key(None, "its largest change per second")
    disturbance: NonNegative = _key(0.0, "the largest |w| that adds to it")
    safe: Real | None = _key(None, "the value at power-up and after sensor faults")


class FurtherTable(ChannelTable):
    name: str = Field(description="of its argument in C")
    offset: Real = _key(0.0, "the value at a count of zero")
    noise: NonNegative = _key(0.0, "the largest error of its sensor")


class SensorTable(FurtherTable):
    C: Coefficients | None = _key(None, "its row, for a plant in state space")
    tf: str | None = _key(None, "otherwise, an expression from u to it")
    noise_gain: Positive | None = _key(None, "the peak gain from it to u")


class FeedforwardTable(FurtherTable):
    tf: str | Real | None = _key(None, "an expression from it to y")
    gain: Real | None = _key(None, "without tf, this multiple adds to u; default 1")
    delayed: bool = _key(True, "without tf, whether it passes through the plant's dead time")


class DisturbanceTable(SpecTable):
    size: NonNegative = Field(description="the largest |w|")
    tf: list[str | Real] = Field(description="an expression for each output")


class UncertaintyTable(SpecTable):
    num_l1: NonNegative = _key(0.0, "the largest l1 norm of a change in b")
    den_l1: NonNegative = _key(0.0, "the largest l1 norm of a change in a")
    gain: NonNegative | list[NonNegative] = _key(
        0.0, "relative range of the gain: 0.2 is ±20 %; or one for each input"
    )
    delay: Delay = _key(0.0, "range of the dead time, ± seconds")
    plants: list[PlantTable] = _key([], "other plants to cover", max_length=64)


class SignalsTable(SpecTable):
    y_range: Pair = Field(description="[low, high] of y and r")
    u_range: Pair = Field(description="[low, high] of the actuator")
    y_lsb: Positive | None = _key(None, "units of y per count")
    u_lsb: Positive | None = _key(None, "units of u per count")
    u_rate: Positive | None = _key(None, "the largest change of u per second")
    step: NonNegative = _key(1.0, "the largest setpoint step, up or down")
    disturbance: NonNegative = _key(0.0, "the largest |w|")
    disturbance_rate: Positive | None = _key(None, "the largest change of w per second")
    noise: NonNegative = _key(0.0, "the largest sensor error")
    y_rest: Real = _key(0.0, "r and y at the operating point")
    u_rest: Real = _key(0.0, "the u that holds y at y_rest")
    u_safe: Real | None = _key(None, "the u at power-up and after sensor faults")
    y_offset: Real = _key(0.0, "the y at a count of zero")
    u_offset: Real = _key(0.0, "the u at a count of zero")
    y_wrap: Positive | None = _key(None, "r and y are angles with this period")
    y_unit: str = _key("", "the name of y's unit", max_length=80)
    u_unit: str = _key("", "the name of u's unit", max_length=80)


class SetpointTable(SpecTable):
    range: Pair | None = _key(None, "[low, high] in which r may be held")
    rate: Positive | None = _key(None, "the C shapes r to this per second")
    acceleration: Positive | None = _key(None, "and to this per second²")


class ScenarioTable(SpecTable):
    name: str | None = _key(None, "for messages", min_length=1, max_length=80)
    setpoint: EventsOrExpression = _key([], "[time, value] pairs of jumps, or an expression in t")
    ramp: Events = _key([], "[time, value] pairs: r follows straight lines, then stays")
    load: EventsOrExpression = _key([], "a known part of w, written as the setpoint is")
    duration: Duration | None = _key(None, "seconds for which it is judged; by default for ever")
    within: Windows = _key([], "[from, to, band]: the largest |r - y| in a window of time")
    overshoot: NonNegative | None = _key(None, "as a fraction of each move")
    settling_time: Duration | None = _key(None, "seconds, after each move")
    settling_band: ProperFraction | None = _key(
        None, "as a fraction of each move; by default that of [limits]"
    )
    y_min: Real | None = _key(None, "the least y at any sample")
    y_max: Real | None = _key(None, "the greatest y at any sample")
    feedforward: dict[str, EventsOrExpression] = _key({}, "by name, written as the setpoint is")
    u_range: RangeEvents = _key([], "[time, low, high]: u's limits from then on")
    sensors: dict[str, Pair] = _key({}, "by name, [low, high] at every sample")


Method = Literal[
    "shaped", "peak-tracking", "min-peak", "equalized", "fixed-poles", "robust", "given"
]


class DesignTable(SpecTable):
    method: Keyword[Method] | None = _key(None, "the design method")
    order: Count | None = _key(None, "degree of R, integrators included, and of T")
    r_order: Count | None = _key(None, "degree of R")
    t_order: Count | None = _key(None, "degree of T")
    s_order: Count | None = _key(None, "degree of S; by default that of T")
    dof: Annotated[Literal[1, 2], BeforeValidator(lambda x: "true" if x is True else x)] = _key(
        2, "1 makes S equal to T"
    )
    integrators: Count = _key(1, "factors 1 - q in R")
    sinusoids_hz: list[Positive] = _key(
        [], "frequencies that are rejected without error", max_length=20
    )
    follow: bool = _key(True, "also track the ramps and sinusoids that R rejects")
    objective: Keyword[Literal["load", "persistent", "peak-error"]] | None = _key(
        None, "what shaped minimises"
    )
    margin: ProperFraction | None = _key(None, "super-stability margin: mu is at most 1 - margin")
    command: str = _key("step", 'r: "step", "ramp", "sine 5 Hz", or a transform in z or q')
    tolerance: Positive | None = _key(
        None, "allowed excess over the least peak error, as a fraction"
    )
    characteristic: Coefficients | None = _key(None, "k, ascending in q")
    poles: Roots | None = _key(None, "closed-loop poles in z")
    norm: Keyword[Literal["l1", "linf", "h2"]] | None = _key(
        None, "the norm from w to y to minimise"
    )
    solver: Keyword[Literal["highs", "iterative"]] = _key(
        "highs", "the solver that minimises that norm"
    )


class BandTable(SpecTable):
    of: Keyword[Literal["sensitivity", "noise_gain"]] = Field(description="what is limited")
    hz: Pair = Field(description="[low, high] in hertz")
    max: Positive = Field(description="the largest gain, as a ratio")


class LimitsTable(SpecTable):
    sensitivity: Positive | None = _key(None, "peak of |aR/k|")
    noise_gain: Positive | None = _key(None, "peak of |aT/k|")
    overshoot: NonNegative | None = _key(None, "as a fraction of the step")
    settling_time: Duration | None = _key(None, "seconds, after a step in r")
    settling_band: ProperFraction = _key(0.02, "as a fraction of the step")
    rejection_time: Duration | None = _key(None, "seconds, after a step in w")
    rejection_band: ProperFraction = _key(0.1, "as a fraction of the response's peak")
    delay_margin: Duration | None = _key(None, "seconds")
    control_peak: Positive | None = _key(None, "the largest change of u in the step response")
    tracking_error: Positive | None = _key(None, "limit on the proved bound")
    steady_error: Positive | None = _key(None, "limit on the proved bound")
    bands: list[BandTable] = _key([], "limits over frequency bands")


def _ascii_name(value: object) -> object:
    return value.replace("å", "a").replace("ö", "o") if isinstance(value, str) else value


class ControllerTable(SystemTable):
    """A PID, whose tf is its filter's time constant; R, S and T; or a transfer function."""

    letters: (
        Keyword[Annotated[Literal["superstable", "landau", "astrom"], BeforeValidator(_ascii_name)]]
        | None
    ) = _key(None, "the naming convention of R, S and T")
    discretise: Keyword[Literal["tustin", "backward", "zoh"]] | None = _key(
        None, "how a controller in s is sampled"
    )
    R: Coefficients | None = _key(None, "ascending in q; R u = S r - T y")
    T: Coefficients | None = _key(None, "ascending in q")
    S: Coefficients | None = _key(None, "ascending in q; by default T")
    kp: Real | None = _key(None, "proportional gain")
    ki: Real | None = _key(None, "integral gain, per second")
    kd: Real | None = _key(None, "derivative gain, in seconds")
    p_weight: Real | None = _key(None, "weight of r in the proportional term")
    d_weight: Real | None = _key(None, "weight of r in the derivative term")
    further: dict[str, Coefficients] = _key(
        {}, "with R, S and T: by name, the T of each further input"
    )


class MeasuredTable(SpecTable):
    """Points of the plant's frequency response, without the hold."""

    name: str = _key("", "for messages", max_length=80)
    hz: list[Positive] = Field(min_length=1, max_length=10_000, description="the frequencies")
    db: list[Real] = Field(description="the gain at each, in decibels")
    degrees: list[Real] = Field(description="the phase at each")
    delay: Delay = _key(0.0, "seconds of dead time that the points lack")

    @model_validator(mode="after")
    def _consistent(self) -> MeasuredTable:
        if not len(self.hz) == len(self.db) == len(self.degrees):
            raise ValueError("hz, db and degrees must have the same length")
        if max(map(abs, self.db)) > 2000:
            raise ValueError("db must be within ±2000")
        return self


class CodeTable(SpecTable):
    format: Keyword[Literal["int16", "int32", "float32", "float64"]] = _key(
        "float32", "the type of r, y and u"
    )
    target: Keyword[Literal["cortex-m0plus", "cortex-m4f", "rv32imc", "avr"]] | None = _key(
        None, "the processor to tune for and to verify on"
    )
    split: bool = _key(False, "also generate _output and _update")
    variable_range: bool = _key(False, "also generate _set_range")
    max_instructions: CostLimit = _key(None, "per step, on the target")
    max_flash_bytes: CostLimit = _key(None, "on the target")
    max_ram_bytes: CostLimit = _key(None, "on the target")
    max_stack_bytes: CostLimit = _key(None, "on the target")
    accumulator: Literal[32, 64] | None = _key(None, "the widest integer sum, in bits")


class ProofTable(SpecTable):
    require: Keyword[Literal["proved", "tested"]] = _key(
        "proved", '"tested" also accepts a requirement that no run of the C breaks'
    )
    effort: NonNegative = _key(1.0, "multiplies the work that envelopes may take", le=1000)


class SpecFile(SpecTable):
    """A superstable spec."""

    name: str = Field(description="a C identifier, which prefixes every file and symbol")
    sample_time: Period = Field(description="the time between samples, in seconds")
    plant: MainPlantTable = Field(description="a table with tf, or with variable, num and den")
    uncertainty: UncertaintyTable = UncertaintyTable()
    signals: SignalsTable | None = None
    setpoint: SetpointTable | None = None
    scenarios: list[ScenarioTable] = _key(
        [], "setpoints and loads to prove, from rest", max_length=32
    )
    sensors: list[SensorTable] = _key([], "further measured outputs", max_length=8)
    feedforward: list[FeedforwardTable] = _key([], "measured disturbances", max_length=8)
    outputs: list[OutputTable] = _key([], "for a matrix plant")
    inputs: list[InputTable] = _key([], "for a matrix plant")
    disturbances: list[DisturbanceTable] = _key([], "for a matrix plant", max_length=16)
    measured: list[MeasuredTable] = _key(
        [], "frequency responses to check the sensitivity on", max_length=32
    )
    design: DesignTable = DesignTable()
    controller: ControllerTable | None = None
    limits: LimitsTable = LimitsTable()
    code: CodeTable = CodeTable()
    proof: ProofTable = ProofTable()
