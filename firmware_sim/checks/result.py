"""The outcome of a check."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..calls import Answers, Calls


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
