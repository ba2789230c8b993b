"""Choose ever better attempts on one scenario, for one guess of how far y goes.

A box in which no clamp can act gets a linear envelope. Any other is followed through the clamps,
and the worst cell is halved again and again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

from ....designer.polynomials.rationals import binary
from ..kernel.envelopes.clamped_loop import ClampedLoop, EscapedError, LoopTubes
from ..kernel.envelopes.envelope import LINEAR_WORK, Attempt, OutOfWorkError, ScenarioProof
from ..kernel.plant_boxes import PlantBox
from ..kernel.sets.tubes import LostError
from ..kernel.slow_signals import disturbance_gains
from .pilot import PilotSettings

_LEAST_LEAK = 2.0**-10  # A slower w would outlast the tables of the last segment.
_MOST_STATES = 600  # A sample's cost grows with the square of their number.
_DEPTHS = (2, 6, 8)  # the most refinements of a cell with no, one or two ranges
_PROBED_AT, _POINT = 2, 12  # the depth at which a cell of no width is tried; its halvings
_WORTHWHILE = 0.02, 0.003  # an overshoot that is worth lowering, and a gain that is worth its work


class CellRank(NamedTuple):
    """How much some tubes need refining; the more, the greater."""

    missed: float  # requirements
    overshoot: float
    shortfall: float = 0.0  # how far it is from the scenario's limits on signals, in their ranges
    missed_stored: int = 0  # how many of `missed` are stored claims


class Work(NamedTuple):
    """The work allowed, in about microseconds. It is a count, so the clock changes no result."""

    most: float
    for_tightness: float  # once the requirements are proved
    rough: bool = False  # as in `PilotSettings`
    further: int = 0  # halvings beyond the usual finest cell, while a figure is missed

    def times(self, factor: float) -> Work:
        return self._replace(most=factor * self.most, for_tightness=factor * self.for_tightness)

    def for_stored_claims(self) -> Work:
        """Several times what any release's build had, so that its result is reached by any path."""
        return self._replace(most=50 * self.most, further=6)


def _leak(loop: ClampedLoop, box: PlantBox) -> float:
    """The forgetting factor of a rate-limited w. It is 1 unless the rate lowers its effect much."""
    if not loop.drift < loop.disturbance:
        return 1.0
    numerators = [x.disturbed()[0, 0] for x in box.corners]
    slow, plain = (
        max(disturbance_gains(box, numerators, binary(loop.disturbance), change))
        for change in (binary(loop.drift), None)
    )
    return max(loop.drift / loop.disturbance, _LEAST_LEAK) if 2 * slow < plain else 1.0


@dataclass(frozen=True)
class _Part:
    """A cell, and the best that is known of it."""

    box: PlantBox
    depth: int = 0  # of refinement
    tubes: LoopTubes | None = None
    rank: CellRank = CellRank(math.inf, math.inf)  # noqa: RUF009  It is immutable.
    restarts: bool = True
    has_other_way: bool = False  # whether the opposite of `restarts` may give something else
    gain: float = math.inf  # in overshoot, from the last halving
    exact: bool = True  # whether no clamp acts in it, as is hoped at first
    stalls: int = 0  # halvings in a row that left more than four fifths of its shortfall

    @property
    def sides(self) -> tuple[int, ...]:
        return self.box.enclosure.sides

    @property
    def is_coarse(self) -> bool:
        """Whether the terms of second order in the gain add about 2 % or more to its signals."""
        low, high = self.box.enclosure.gains[0]
        return not self.exact and 12 * (high - low) > high + low

    def is_finest(self, further: int) -> bool:
        """Whether to stop refining it. `further` is as in `Work`."""
        more = further * bool(self.rank.missed)
        depth, stalls = self.depth - more, self.stalls - more
        if self.exact:
            return depth > 2 * len(self.sides) or stalls > 0
        return depth >= _DEPTHS[len(self.sides)] or (stalls > 2 and not self.has_other_way)


class Refinement:
    """`made` lists the attempts that have shown something. `allowed` and `spent` are work."""

    def __init__(
        self, proof: ScenarioProof, margin: float, rank: Callable[[LoopTubes], CellRank], work: Work
    ) -> None:
        self._proof, self._margin, self._rank, self._work = proof, margin, rank, work
        self._leak = _leak(proof.loop(margin), proof.bounds.boxes[0])
        self.allowed, self.spent, self.made = work.most, 0.0, list[Attempt]()
        self.failure = "following it through the clamp takes too much work"
        self.escaped = False  # whether a loop described for a wider reach might do better
        self.out_of_work = self._probed = False

    def __iter__(self) -> Iterator[LoopTubes]:
        """The tubes over all plants, after each refinement."""
        if len(boxes := self._proof.bounds.boxes) * LINEAR_WORK > self.allowed:
            self.failure = "following it on each part of the ranges takes too much work"
            self.out_of_work = True
            return
        try:
            linear = list(self._tried([_Part(box) for box in boxes]))
            others = self._tried([replace(x, exact=False) for x in linear if not x.tubes])
            parts = [part for x in linear for part in self._bounded(x if x.tubes else next(others))]
            while True:
                yield reduce(LoopTubes.hull, [part.tubes for part in parts if part.tubes])
                worst = max(parts, key=lambda part: part.rank)
                pays = worst.rank.overshoot > _WORTHWHILE[0] and worst.gain > _WORTHWHILE[1]
                wanted = worst.rank.missed or pays or worst.is_coarse
                if worst.is_finest(self._work.further) or not wanted:
                    return
                if self._is_hopeless(worst):
                    return
                parts = [part for part in parts if part is not worst] + self._refined(worst)
        except OutOfWorkError:
            self.out_of_work = True
        except LostError:
            return

    def _is_hopeless(self, part: _Part) -> bool:
        """Whether a requirement is missed even in a cell of no width, in the middle of `part`."""
        due = part.depth == _PROBED_AT and part.sides and not part.exact
        if not (due and part.rank.missed) or self._work.further or self._probed:
            return False
        self._probed, sides = True, part.sides
        middle = (2 * x + bool(i) for i in range(_POINT) for x in sides)
        point = replace(part, box=replace(part.box, path=(*part.box.path, *middle)))
        point = replace(point, depth=_DEPTHS[len(sides)])
        made = len(self.made)
        found = list(self._tried([replace(point, restarts=x) for x in (True, False)]))
        del self.made[made:]  # They cover nothing.
        return all(x.rank.missed for x in found)

    def _bounded(self, whole: _Part) -> list[_Part]:
        """Parts of a cell that all have tubes. Raises `LostError` if the finest has none."""
        found, waiting = [], [whole]
        while waiting:
            if (part := waiting.pop()).tubes:
                found.append(part)
                continue
            finest = part.is_finest(self._work.further) and not part.has_other_way
            if finest or (part.depth and self._work.rough):
                raise LostError
            waiting += self._refined(part)
        return found

    def _refined(self, part: _Part) -> list[_Part]:
        if part.has_other_way:
            (other,) = self._tried([replace(part, restarts=not part.restarts)])
            restarts = other.restarts if other.rank < part.rank else part.restarts
            return [replace(other, restarts=restarts, has_other_way=False)]
        sides = part.sides
        boxes = part.box.halves(sides[part.depth % len(sides)]) if sides else [part.box]
        halves = list(self._tried([replace(part, box=box, depth=part.depth + 1) for box in boxes]))
        gain = part.rank.overshoot - max(half.rank.overshoot for half in halves)
        stalled = (half.rank.shortfall > 0.8 * part.rank.shortfall > 0 for half in halves)
        pairs = zip(halves, stalled, strict=True)
        return [replace(half, gain=gain, stalls=(part.stalls + 1) * x) for half, x in pairs]

    def _attempt(self, part: _Part) -> Attempt:
        if part.exact:
            return Attempt(part.box.path, self._margin, timed=part.depth > 0)
        if part.box.enclosure.corners[-1].B.degree > _MOST_STATES:
            self.failure = "the dead time is too long to follow the loop through the clamp"
            raise LostError
        # A cell without ranges can only be refined by following it more finely.
        pilot = PilotSettings(
            part.depth * (1 if part.sides else 3), part.restarts, self._work.rough
        )
        return Attempt(part.box.path, self._margin, pilot=pilot, leak=self._leak)

    def _tried(self, parts: Sequence[_Part]) -> Iterator[_Part]:
        """Each part with what one more attempt shows. Their work is counted in this order."""
        if self.spent >= self.allowed:
            raise OutOfWorkError
        attempts = list(map(self._attempt, parts))
        findings = self._proof.tried(attempts, self.allowed - self.spent)
        for part, attempt, finding in zip(parts, attempts, findings, strict=True):
            self.spent += finding.spent
            if self.spent > self.allowed:
                raise OutOfWorkError
            if error := finding.failure:
                self.failure, self.escaped = str(error), isinstance(error, EscapedError)
            differs = not part.exact and (finding.legs > 1 or not part.restarts)
            part = replace(part, has_other_way=differs and part.depth % 3 == 2)
            if finding.tubes:
                self.made.append(attempt)
                tubes = finding.tubes.intersection(part.tubes or finding.tubes)
                part = replace(part, tubes=tubes, rank=self._rank(tubes))
            yield part
