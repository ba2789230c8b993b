"""The outcome of a check."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ..calls import Answers, Calls

if TYPE_CHECKING:
    from .scenario_runs import Worst


@dataclass(frozen=True)
class Check:
    """One line of a verdict.

    Args:
        name: what was checked, such as "overflow" or "limits.sensitivity".
        passed: whether it holds.
        detail: what was found, in words.
        failing: the calls that lead to a failure, with the C's outputs.
    """

    name: str
    passed: bool
    detail: str
    failing: tuple[Calls, Answers] | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Findings:
    checks: list[Check]
    reached: dict[str, float] = field(default_factory=dict)  # bound → fraction that a run reached
    calls: Calls | None = None  # those to compare with the reference
    scenarios: list[Worst] = field(default_factory=list)  # for each of the certificate's
