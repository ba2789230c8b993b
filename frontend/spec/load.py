"""Read a spec file into the designer's objects."""

from __future__ import annotations

import contextlib
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ...codegen.emit.options import Options, check_name, check_target
from ...designer.errors import InputError, SuperstableError
from ...designer.models.limits import Band, Limits
from ...designer.models.loop_model import LoopModel
from ...designer.models.problem import Problem
from ...designer.models.setpoint import Setpoint
from ...designer.models.signals import Signals
from ...designer.plants.plant import Plant
from ...designer.plants.uncertainty import Uncertainty
from ..files.read import read_text
from . import further_tables, systems
from .channel_tables import CHANNEL_TABLES, is_matrix, read_channels
from .error_messages import explain
from .scenario_tables import read_scenarios
from .schema import DelayedTable, ProofTable, SpecFile

_TOML_MISTAKES = (
    ("[“”‘’]", "Use straight quotes."),
    ("[\xa0\u2009\u202f\u200b]", "The line holds a special space; type it again."),
    ("[−–]", "Use a plain hyphen as the minus sign."),
    (r"=\s*[-+]?\d+,\d", "Write decimals with a point."),
    (r"(?<!\d)\.\d|\d\.(?!\d)", "TOML needs a digit on both sides of a decimal point."),
    (
        r"\[[^,\]]*\d\s+[-\d]",
        'Separate the numbers with commas, or put the list in quotes: "[1 2 3]".',
    ),
    (r"=\s*[\d.]*\s*[A-Za-zµ]", "Put text and durations in quotes."),
)


@contextlib.contextmanager
def within(table: str) -> Iterator[None]:
    """Put the table's name before the key of an error raised inside."""
    try:
        yield
    except InputError as error:
        if "." in error.key or error.key == "sample_time":
            raise
        raise InputError(error.cause, f"{table}.{error.key}".rstrip(".")) from None


@contextlib.contextmanager
def in_file(origin: str) -> Iterator[None]:
    """Put the file's name before the message of an error raised inside."""
    try:
        yield
    except SuperstableError as error:
        if origin and error.exit_status in (2, 3) and not str(error).startswith(origin):
            error.args = (f"{origin}: {error}",)
        raise


@dataclass(frozen=True)
class Spec:
    """A validated spec.

    Args:
        tables: the spec's tables, as written.
        described: the loop that they describe; a `LoopModel` for a matrix plant.
        origin: the file's name, for messages.
    """

    tables: SpecFile
    described: Problem | LoopModel
    origin: str = ""

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], origin: str = "") -> Spec:
        """Validate `data`, a spec's tables as `tomllib` returns them. Errors name `origin`."""
        with in_file(origin):
            try:
                tables = SpecFile.model_validate(dict(data))
            except ValidationError as failure:
                raise explain(SpecFile, failure) from None
            check_name(tables.name)
            if tables.code.target:
                check_target(tables.code.target, tables.code.format)
            return cls(tables, _problem(tables), origin)

    def to_dict(self) -> dict[str, Any]:
        return self.tables.model_dump(exclude_unset=True, exclude_none=True)

    def quick(self) -> Spec:
        """The spec as `--quick` reads it: without envelopes, so that a test must do."""
        proof = ProofTable(require="tested", effort=0.0)
        return replace(self, tables=self.tables.model_copy(update={"proof": proof}))

    @property
    def accepts_tests(self) -> bool:
        return self.tables.proof.require == "tested"

    @property
    def problem(self) -> Problem:
        """The single loop that the design methods take. Raises `InputError` for a matrix plant."""
        if isinstance(self.described, LoopModel):
            raise InputError("this needs a plant with one input and one output")
        return self.described

    @property
    def model(self) -> LoopModel:
        """The loop for generating code. Raises `InputError` if the spec lacks its signals."""
        return self.described.model

    @property
    def name(self) -> str:
        return self.tables.name

    @property
    def options(self) -> Options:
        return Options(self.tables.code.target, self.tables.code.split)


SpecLike = Spec | str | PathLike[str]


def load_spec(source: SpecLike) -> Spec:
    """Read and check a spec file. Raises `InputError` with the file, key, cause and remedy.

    Args:
        source: the path of a spec file. A `Spec` is returned as it is.
    """
    if isinstance(source, Spec):
        return source
    path = Path(source)
    text = read_text(path, limit=4 << 20)
    try:
        data = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid TOML: {error}{_hint(text, error)}") from None
    return Spec.from_dict(data, str(path))


def _hint(text: str, error: Exception) -> str:
    """The line that is not valid TOML and the likely mistake, to append to the error."""
    if not (place := re.search(r"at line (\d+)", str(error))):
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    reasons = (
        reason for pattern, reason in _TOML_MISTAKES if re.search(pattern, line.partition("#")[0])
    )
    return "".join(f"\n  {part}" for part in (line.strip()[:200], next(reasons, "")) if part)


def _plant(tables: SpecFile, table: DelayedTable, where: str) -> Plant:
    with within(where):
        if getattr(table, "sensors", None) and not tables.sensors:
            raise InputError("needs a [[sensors]] table for each", "sensors")
        if not tables.sensors:
            return systems.plant(table, tables.sample_time)
        systems.delayed(table)
    return further_tables.sensed_plant(tables, table, where)


def _problem(tables: SpecFile) -> Problem | LoopModel:
    if tables.measured and (is_matrix(tables) or tables.sensors):
        raise InputError("needs a plant with one actuator and one sensor", "measured")
    if is_matrix(tables):
        return read_channels(tables)
    if isinstance(tables.uncertainty.gain, list):
        raise InputError("must be one number for a single loop", "uncertainty.gain")
    if stray := [key for key in CHANNEL_TABLES if getattr(tables, key)]:
        raise InputError(
            "needs a matrix as plant.tf, or a state-space plant; for a single loop use [signals]",
            stray[0],
        )
    h = tables.sample_time
    plant = _plant(tables, tables.plant, "plant")
    further = tuple(
        _plant(tables, table, f"uncertainty.plants[{i}]")
        for i, table in enumerate(tables.uncertainty.plants)
    )
    uncertainty = Uncertainty(**tables.uncertainty.model_dump(exclude={"plants"}), plants=further)
    for listed in (plant, *further):
        uncertainty.delays(listed)
    signals, setpoint, claims_step = None, None, True
    if tables.setpoint:
        ends, rate = tables.setpoint.range, tables.setpoint.rate
        setpoint = Setpoint(
            (ends[0], ends[1]) if ends else None, rate, tables.setpoint.acceleration
        )
    if tables.signals:
        given = tables.signals.model_dump()
        for x in "yu":  # An offset strictly inside the range is the default operating point.
            (low, high), offset = given[f"{x}_range"], given[f"{x}_offset"]
            given[f"{x}_range"] = low, high
            if f"{x}_rest" not in tables.signals.model_fields_set and low < offset < high:
                given[f"{x}_rest"] = offset
        signals = Signals(**given, variable_range=tables.code.variable_range)
    scenarios = tuple(read_scenarios(tables, signals.y_rest if signals else 0.0))
    if scenarios and signals and tables.signals and "step" not in tables.signals.model_fields_set:
        y = signals.y
        moves = (move for each in scenarios for move in each.unwrapped(y).moves(y.rest, h))
        step, claims_step = max((abs(x.size) for x in moves), default=0.0), False
        signals = replace(signals, step=step)
    bands = tuple(Band(b.of, (b.hz[0], b.hz[1]), b.max) for b in tables.limits.bands)
    for band in bands:
        band.radians(h)
    bands += tuple(further_tables.noise_limits(tables))
    limits = Limits(**tables.limits.model_dump(exclude={"bands"}), bands=bands)
    inputs = further_tables.sensors(tables), tuple(further_tables.feedforward(tables))
    return Problem(plant, uncertainty, signals, limits, scenarios, setpoint, claims_step, *inputs)
