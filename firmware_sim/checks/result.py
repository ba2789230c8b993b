"""The outcome of a check."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from ..calls import Answers, Calls

# How far a requirement is known to hold.
PROVED = "proved"
TESTED = "tested"  # not proved, and a search of the compiled C found no run that breaks it
BROKEN = "broken"  # by a run, which is saved
UNPROVED = "unproved"  # and not searched
SAMPLED = "sampled"  # met by the linear loop on some of the plants


class Requirement(NamedTuple):
    """One limit of a spec, with the worst value that was found and the bound that is proved."""

    scenario: str  # empty for a key of [limits] or [code]
    name: str
    asked: float
    status: str
    reached: float | None = None
    proved: float | None = None
    at_least: bool = False


@dataclass(frozen=True)
class Check:
    """One line of a verdict.

    Args:
        name: what was checked, such as "overflow" or "limits.sensitivity".
        passed: whether it holds.
        detail: what was found, in words.
        failing: the calls that lead to a failure, with the C's outputs.
        grade: the `status` of a check that is more than passed or failed.
        requirements: the limits that it checks.
    """

    name: str
    passed: bool
    detail: str
    failing: tuple[Calls, Answers] | None = field(default=None, compare=False, repr=False)
    grade: str = ""
    requirements: tuple[Requirement, ...] = field(default=(), compare=False, repr=False)

    @property
    def status(self) -> str:
        """One of "proved", "tested", "broken", "unproved" and "sampled"; else passed or failed."""
        return self.grade or ("passed" if self.passed else "failed")
