"""Choose the boxes that cover a family of plants: halve each until its bounds are tight."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from flint import fmpq

from ....designer.blocks.perturbations import DelayChord, GainRange
from ....designer.errors import UnstableError
from ....designer.models.controller import MatrixController
from ....designer.models.loop_model import LoopModel
from ....designer.polynomials.poly import DIFFERENCE
from ....designer.polynomials.rationals import binary
from ....designer.workers import each
from ..kernel.plant_boxes import PlantBox

_SMALL = fmpq(1, 8)  # ρ at which the second-order term is about 2 % of a gain
_CHORD_WEIGHT = 4  # The chord's error enters the bounds at first order, so it is held smaller.
_MAX_DEPTH = 14
_MAX_BOXES = 4_000
_MANY = 48  # boxes, beyond which a multiple of `_SMALL` must do
_SLACKS = (10, 4, 2, 1)  # those multiples, in the order tried


def _looseness(box: PlantBox) -> dict[int, fmpq]:
    """For each parameter, how much it loosens the bounds. Raises `UnstableError` as `invert`."""
    (_, _, sides, rest), inverse, loop = box.enclosure, box.inverse, box.corners[0]
    parts = dict.fromkeys(sides, fmpq())
    for S, rho in enumerate(box.rhos, start=1):
        parts[sides[S.bit_length() - 1]] += rho
    for chord in (x for x in rest if isinstance(x, DelayChord)):
        for error, n in zip(chord.errors, loop.from_plant.rows[1], strict=True):
            parts[sides[-1]] += _CHORD_WEIGHT * error * inverse.impulse(n * DIFFERENCE).l1
    if radii := {x.writes.signal: x.radius for x in rest if isinstance(x, GainRange)}:
        N, first = loop.from_plant @ loop.plant.B, loop.plant.shape[0]
        K = [[float(inverse.impulse(N[first + i, j]).l1 * radii[j]) for j in radii] for i in radii]
        # The small-gain theorem needs a spectral radius below 1; aim for a half.
        side = list(radii)[int(np.argmax(np.diag(K)))]
        parts[side] = binary(np.abs(np.linalg.eigvals(K)).max()) * 4 * _SMALL
    return parts


def _refined(box: PlantBox, slack: int) -> list[PlantBox]:
    """Parts of a box, halved until ρ is small. Raises `UnstableError` unless all are stable."""
    depth, place = len(box.path) - 1, box.family.describe(box.parameters)
    try:
        parts = _looseness(box)
    except UnstableError as error:
        raise UnstableError(f"{place}: {error}") from None
    # With several actuators the number of boxes grows as a power, so each may be twice as wide.
    widest = 4 if depth >= _MAX_DEPTH // 2 else min(len(box.enclosure.gains), 2)
    if sum(parts.values()) <= _SMALL * max(widest, slack) and 2 * sum(box.rhos) <= 1:
        return [box]
    if depth == _MAX_DEPTH:
        raise UnstableError(f"{place}: the loop is too close to instability")
    found = list[PlantBox]()
    for half in box.halves(max(parts, key=lambda side: parts[side])):
        found += _refined(half, slack)
        _check_count(found)
    return found


def _check_count(boxes: Sequence[PlantBox]) -> None:
    if len(boxes) > _MAX_BOXES:
        raise UnstableError(f"the ranges take more than {_MAX_BOXES} pieces to cover")


def cover(model: LoopModel, controller: MatrixController, finest: bool = False) -> list[PlantBox]:
    """Boxes that hold every plant of the family. Raises `UnstableError` if one is not stable.

    Where a range of dead time takes many, they stay wider and the bounds looser, unless `finest`.
    """
    family, ranges = model.family, model.uncertainty
    boxes = [PlantBox(family, controller, (i,)) for i in range(len(family.pieces))]
    for slack in _SLACKS[-1:] if finest or ranges.has_ball or not ranges.delay else _SLACKS:
        tasks, boxes = [(box, slack) for box in boxes], []
        for parts in each(_refined, tasks):
            boxes += parts
            _check_count(boxes)
        if len(boxes) > _MANY:
            break
    return boxes
