"""The signals of a loop with several inputs and outputs."""

from __future__ import annotations

from dataclasses import dataclass

from ..plants.hidden_modes import MERGED_POLE
from ..plants.matrix_plant import MatrixPlant
from .signals import Signals

_SHARED_BY = {
    "entries": (
        "an unstable pole that several entries of the plant have is taken as one physical mode "
        "wherever the matrix allows it"
    ),
    "terms": MERGED_POLE,
}


@dataclass(frozen=True)
class Channel:
    """One output or input. `step` and `noise` apply to an output."""

    range: tuple[float, float]
    lsb: float | None = None
    rest: float = 0.0
    step: float = 0.0
    noise: float = 0.0
    safe: float | None = None


@dataclass(frozen=True)
class MatrixProblem:
    plant: MatrixPlant
    outputs: tuple[Channel, ...]
    inputs: tuple[Channel, ...]
    disturbances: tuple[float, ...]  # the largest size of each
    origins: tuple[str, ...]  # where each enters, in words

    @property
    def assumptions(self) -> list[str]:
        """What every claim about this loop takes for granted of its plant."""
        return [_SHARED_BY[where] for where in self.plant.shared_by if self.plant.shared_pole]

    @staticmethod
    def signals(y: Channel, u: Channel) -> Signals:
        """One output and one input, as a scalar loop would describe them."""
        return Signals(y.range, u.range, y.lsb, u.lsb, y_rest=y.rest, u_rest=u.rest, u_safe=u.safe)
