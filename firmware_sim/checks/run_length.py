"""How long to run a loop: until its linear responses have died away."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ...codegen.proof.kernel.envelopes.envelope import Envelope
from ...designer.models.closed_loop import MatrixLoop
from ...designer.models.limits import first_sample
from ...designer.models.loop_model import LoopModel
from ...designer.polynomials.response import Response

# The fraction of a response's ℓ1 norm that may be left at the end of a run.
TO_TEST = 1e-4  # a worst-case input then gets that near to its bound
TO_DRAW = 1e-2  # less would not show in a figure
LONGEST = 1 << 19  # samples of a transient, which keeps a run to some tens of megabytes
UNSTABLE = 1000  # samples in which to watch a loop that does not come to rest
_SHORTEST = 8  # samples, so that even a deadbeat loop has a run to look at
_SATURATED = (
    8  # lifetimes; saturation slows a loop, and without an envelope it is not known how much
)
_MARGIN, _BLIND_MARGIN = 16, 256  # further samples, with an envelope and without
# An envelope is at rest within these fractions of its largest move and of its last width.
_OF_MOVE, _OF_WIDTH = 1 / 500, 1 / 50


def lifetime(*tables: Iterable[Iterable[Response]], left: float = TO_TEST) -> int:
    """Samples until each response has spent all but the fraction `left` of its ℓ1 norm."""
    lengths = (each.lifetime(left) for table in tables for row in table for each in row)
    return min(max([_SHORTEST, *lengths]) + 1, LONGEST)


def scenario_length(
    model: LoopModel, envelope: Envelope, loop: MatrixLoop, slower: bool = False
) -> int:
    """Samples that show a scenario come to rest; with `slower`, also on a more sluggish plant."""
    events = len(model.known(envelope.scenario).r)
    due = first_sample(envelope.scenario.settling_time or 0.0, model.plant.sample_time)
    if not loop.stable:
        after = UNSTABLE
    elif envelope.metrics:
        y = envelope.y
        distance = np.abs(y.low - y.low[-1]) + np.abs(y.high - y.high[-1])
        moving = np.flatnonzero(distance > distance.max() * _OF_MOVE + y.width[-1] * _OF_WIDTH)
        after = max(int(moving.max(initial=0)) - events, 0)
        after += lifetime(loop.loads[:1]) // 2 + _MARGIN
    else:
        after = _SATURATED * lifetime(loop.steps[:1], loop.loads[:1]) + _BLIND_MARGIN
    after = min(max(after, due + 2), LONGEST)
    return events + (max(after + after // 2, 2 * due) if slower else after)
