"""Bounds on signals that feed back on themselves, by guessing and confirming."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

_Bounds = TypeVar("_Bounds")


def confirm(
    needed: _Bounds,
    widened: Callable[[_Bounds, int], _Bounds],
    implied: Callable[[_Bounds], _Bounds | None],
    contains: Callable[[_Bounds, _Bounds], bool],
    tries: int,
) -> tuple[_Bounds, _Bounds] | None:
    """A guess and the bounds that it implies, once it contains them; None if no guess does.

    Both then hold at every sample, by induction on time, provided that no signal affects itself
    within one sample. That is so however the guess was found.

    Args:
        needed: a first estimate.
        widened: makes the next guess from an estimate and the number of the try.
        implied: the bounds that follow at each sample if a guess has held so far; None gives up.
        contains: whether the first bounds are at least as wide as the second.
        tries: the most guesses to make.
    """
    for attempt in range(tries):
        guess = widened(needed, attempt)
        if (found := implied(guess)) is None:
            break
        if contains(guess, needed := found):
            return guess, needed
    return None
