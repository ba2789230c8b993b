"""The outcome of a check."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..calls import Answers, Calls


@dataclass(frozen=True)
class Check:
    name: str
    passed: bool
    detail: str
    # The calls that lead to a failure, with the C's outputs.
    failing: tuple[Calls, Answers] | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Findings:
    checks: list[Check]
    reached: dict[str, float] = field(default_factory=dict)  # bound → share that a run reached
    calls: Calls | None = None  # everything that was compared with the reference
