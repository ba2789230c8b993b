"""The further arguments of a single loop's step: more sensors, and measured disturbances."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import ClassVar

from ..errors import InputError
from ..plants.transfer import Transfer
from .signals import Output

MAX_FURTHER = 8
_TAKEN = ("r", "y", "u", "u_min", "u_max", "call", "time")  # by the C's macros, and in logs


@dataclass(frozen=True)
class Further(Output):
    """A signal that the controller reads, and that has no setpoint."""

    table: ClassVar[str]

    step: float = 0.0
    label: str = ""
    number: int = 0  # of its table in the spec

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,31}", self.label):
            cause = (
                "must start with a letter, and have up to 32 ASCII letters, digits and underscores"
            )
            raise InputError(f"{cause}, since it names an argument in C", self.key("name"))
        if self.label.lower() in _TAKEN:
            raise InputError(
                f'"{self.label}" already has a meaning; choose another', self.key("name")
            )
        super().__post_init__()
        if not self.range[0] <= self.rest <= self.range[1]:
            raise InputError("is needed, since 0 lies outside its range", self.key("rest"))

    @property
    def name(self) -> str:
        return self.label

    def its(self, key: str) -> str:
        return f"its {key}"

    def key(self, key: str) -> str:
        return f"{self.table}[{self.number}].{key}"


@dataclass(frozen=True)
class Sensor(Further):
    """A further output of the plant. `Plant.sensors` has its response to u."""

    table = "sensors"


@dataclass(frozen=True)
class Feedforward(Further):
    """A measured disturbance. `path` leads from it to y, or is the factor by which it adds to u.

    In that case `delayed` says whether it passes through the plant's dead time, as u does.
    """

    table = "feedforward"

    path: Transfer | float = 1.0
    delayed: bool = True

    @property
    def factor(self) -> float:
        """The disturbance of the plant for each unit of it."""
        return 1.0 if isinstance(self.path, Transfer) else self.path
