"""How long to run a loop: until its linear responses have died away."""

from __future__ import annotations

from collections.abc import Iterable

from ...designer.polynomials.response import Response

# The fraction of a response's ℓ1 norm that may be left at the end of a run.
TO_TEST = 1e-4  # a worst-case input then gets that near to its bound
TO_DRAW = 1e-2  # less would not show in a figure
LONGEST = 1 << 19  # samples of a transient, which keeps a run to some tens of megabytes
UNSTABLE = 1000  # samples in which to watch a loop that does not come to rest
_SHORTEST = 8  # samples, so that even a deadbeat loop has a run to look at


def lifetime(*tables: Iterable[Iterable[Response]], left: float = TO_TEST) -> int:
    """Samples until each response has spent all but the fraction `left` of its ℓ1 norm."""
    lengths = (each.lifetime(left) for table in tables for row in table for each in row)
    return min(max([_SHORTEST, *lengths]) + 1, LONGEST)
