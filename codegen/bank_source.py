"""Render a matrix controller: the scalar statements once per channel, on shared operands."""

from __future__ import annotations

from dataclasses import dataclass

from flint import fmpq

from ..designer.models.loop_model import MatrixProblem
from .bank import Bank
from .bank_certificate import BankCertificate
from .emit.files import Files, rendered
from .emit.options import check_name
from .emit.statements import Source


@dataclass(frozen=True)
class _Channel(Source):
    index: int

    def _word(self, size: fmpq) -> str:
        return self.accumulator

    @property
    def state(self) -> str:
        return f"s->x[{self.index}]"

    @property
    def _others(self) -> dict[str, str]:
        return {name: name for name, _ in self.implementation.others}

    @property
    def operands(self) -> dict[str, str]:
        return self._others | {"feedback": f"v{self.index}", "windup": f"cut{self.index}"}

    @property
    def held(self) -> dict[str, str]:
        return self._others | dict.fromkeys(("feedback", "u"), f"u{self.index}")

    def constant(self, term: str, stage: int) -> str:
        letters = {"feedback": "F", "windup": "W"}.get(term, term.upper())
        return f"{self.macro}_{self.index}_{letters}_{stage}"


def render_bank(
    name: str,
    problem: MatrixProblem,
    bank: Bank,
    certificate: BankCertificate,
    missed: tuple[str, ...] = (),
) -> Files:
    """The text of NAME.h and NAME.c."""
    pairs = enumerate(zip(bank.channels, certificate.ranges, strict=True))
    channels = [_Channel(check_name(name), channel, found, i) for i, (channel, found) in pairs]
    context = {
        "name": name,
        "channels": channels,
        "c": channels[0],
        "bank": bank,
        "kind": bank.format,
        "problem": problem,
        "certificate": certificate,
        "missed": missed,
    }
    return rendered("matrix", context, bank.channels[0].version)
