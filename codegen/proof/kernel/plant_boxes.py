"""ℓ1 gains and step peaks that hold for every plant in a box of the family's parameters.

In a box, each numerator n and the determinant k are affine in each of a few parameters
δ ∈ [−1, 1], so n = n₀ + Σ δ_S Δn_S over the products δ_S of those. Exactly,

    n/k = n₀/k₀ + L + L·E,    L = Σ δ_S (Δn_S k₀ − n₀ Δk_S)/k₀²,    ‖E‖₁ ≤ ρ/(1 − ρ),

where ρ = Σ‖Δk_S/k₀‖₁. ρ < 1 proves the whole box stable. A norm of n₀/k₀ + L is convex in each δ,
so it is largest at a corner; the last term is of second order.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

from flint import fmpq

from ....designer.blocks.block import Port
from ....designer.errors import UnstableError
from ....designer.models.closed_loop import MatrixLoop
from ....designer.models.controller import MatrixController
from ....designer.plants.family import Box, Enclosure, PlantFamily
from ....designer.polynomials.poly import ZERO, Poly
from ....designer.polynomials.rationals import upward
from ....designer.polynomials.response import Response
from ....designer.polynomials.response_bounds import Inverse, invert

# The number of one of the family's pieces, and then each halving: twice the number of the
# parameter, plus one for its upper half.
Path = tuple[int, ...]
_Proof = TypeVar("_Proof")
_LARGE = ("corners", "_k", "inverse", "squared")  # not worth sending to another process


def over_family(
    family: PlantFamily,
    proofs: Iterable[tuple[Path, _Proof]],
    both: Callable[[_Proof, _Proof], _Proof],
    either: Callable[[_Proof, _Proof], _Proof],
) -> _Proof | None:
    """Join what is proved of some boxes into one proof for every plant; None if any is left out.

    `both` joins two proofs for the same plants, and `either` those for two sets of plants.
    """
    own, sides = dict[Path, list[_Proof]](), dict[Path, set[int]]()
    for path, proof in proofs:
        own.setdefault(path, []).append(proof)
        for depth in range(1, len(path)):
            sides.setdefault(path[:depth], set()).add(path[depth] // 2)

    def over(paths: Iterable[Path]) -> list[_Proof]:
        found = []
        for path in paths:
            splits = (((*path, 2 * side), (*path, 2 * side + 1)) for side in sides.get(path, ()))
            if not (known := own.get(path, []) + [x for pair in splits for x in over(pair)]):
                return []
            found.append(reduce(both, known))
        return [reduce(either, found)]

    return next(iter(over((i,) for i in range(len(family.pieces)))), None)


class Bound(NamedTuple):
    """Of one response at one corner."""

    size: fmpq  # the ℓ1 norm of an impulse response, or the peak of a step response
    final: fmpq  # the size of the value that a step response tends to


@dataclass(frozen=True)
class PlantBox:
    """The closed loops of one controller with the plants that `path` leads to."""

    family: PlantFamily
    controller: MatrixController
    path: Path
    _known: dict[tuple[tuple[Poly, ...], bool], list[Bound]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).copy().items() if name not in _LARGE}

    @cached_property
    def parameters(self) -> Box:
        """Raises `UnstableError` if the path leads to no box."""
        pieces, (first, *steps) = self.family.pieces, self.path
        if not (0 <= first < len(pieces) and all(0 <= x < 2 * len(pieces[first]) for x in steps)):
            raise UnstableError("a chosen box is no part of the family of plants")
        box = list(pieces[first])
        for side, upper in (divmod(step, 2) for step in steps):
            middle = (box[side].low + box[side].high) / 2
            box[side] = box[side]._replace(low=middle) if upper else box[side]._replace(high=middle)
        return tuple(box)

    def halves(self, side: int) -> list[PlantBox]:
        return [replace(self, path=(*self.path, 2 * side + upper)) for upper in (0, 1)]

    @cached_property
    def enclosure(self) -> Enclosure:
        return self.family.enclose(self.parameters)

    @cached_property
    def corners(self) -> list[MatrixLoop]:
        return [MatrixLoop(plant, self.controller) for plant in self.enclosure.corners]

    def numerators(self, port: Port) -> list[tuple[Poly, ...]]:
        """For each row of `MatrixLoop.from_port`, the numerator at each corner."""
        return list(zip(*(loop.from_port(port) for loop in self.corners), strict=True))

    @cached_property
    def _k(self) -> list[Poly]:
        return _expanded([loop.k for loop in self.corners])

    @cached_property
    def inverse(self) -> Inverse:
        return invert(self._k[0])

    @cached_property
    def squared(self) -> Inverse:
        return self.inverse.squared()

    @property
    def k_changes(self) -> list[Response]:
        """Each Δk_S/k₀."""
        return [self.inverse.impulse(change) for change in self._k[1:]]

    @cached_property
    def rhos(self) -> list[fmpq]:
        """The terms of ρ."""
        return [change.l1 for change in self.k_changes]

    @cached_property
    def remainder(self) -> fmpq:
        """A bound on ‖E‖₁. Raises `UnstableError` unless the whole box is proved stable."""
        if (rho := sum(self.rhos, fmpq())) >= 1:
            where = self.family.describe(self.parameters)
            raise UnstableError(f"{where}: the loop is too close to instability")
        return rho / (1 - rho)

    @cached_property
    def length(self) -> int:
        """About how many samples its responses last."""
        return len(self.inverse)

    @cached_property
    def size(self) -> fmpq:
        """A bound on ‖1/k‖₁ over the box."""
        return self.inverse.norm * (1 + self.remainder)

    @cached_property
    def signs(self) -> list[list[int]]:
        """At each corner, each δ_S."""
        count = len(self.corners)
        return [[_sign(S, number) for S in range(1, count)] for number in range(count)]

    def linearised(self, numerators: Sequence[Poly]) -> tuple[Poly, list[Poly]]:
        """n₀, and the numerator over k₀² of each term of L, given n at each corner."""
        (n, *changes), (k, *k_changes) = _expanded(numerators), self._k
        return n, [dn * k - n * dk for dn, dk in zip(changes, k_changes, strict=True)]

    def bounds(self, numerators: Sequence[Poly], step: bool = False) -> list[Bound]:
        """Bounds on the impulse or step response of n/k, given n at each corner.

        There is one for each corner. Any sum of such bounds is largest at one corner.
        """
        if (key := (tuple(numerators), step)) not in self._known:
            self._known[key] = list(self._bounds(*key))
        return self._known[key]

    def _bounds(self, numerators: Sequence[Poly], step: bool) -> Iterator[Bound]:
        centre, slopes = self.responses(numerators, step)
        size = attrgetter("peak" if step else "l1")
        rest = self.remainder * sum(map(size, slopes), fmpq())
        final = self.remainder * sum((abs(slope.final) for slope in slopes), fmpq())
        for corner in self.at_corners(centre, slopes):
            yield Bound(upward(size(corner) + rest), upward(abs(corner.final) + final))

    def responses(
        self, numerators: Sequence[Poly], step: bool = False
    ) -> tuple[Response, list[Response]]:
        """The impulse or step responses of n₀/k₀ and of each term of L."""
        n, slopes = self.linearised(numerators)
        if step:
            return self.inverse.step(n), [self.squared.step(slope) for slope in slopes]
        return self.inverse.impulse(n), [self.squared.impulse(slope) for slope in slopes]

    def at_corners(self, centre: Response, slopes: Sequence[Response]) -> Iterator[Response]:
        """n₀/k₀ + L at each corner."""
        for signs in self.signs:
            yield sum((x if s > 0 else -x for s, x in zip(signs, slopes, strict=True)), centre)


def _sign(sides: int, corner: int) -> int:
    """δ_S at a corner, where `sides` has a bit for each side in S."""
    return -1 if (sides & ~corner).bit_count() % 2 else 1


def _expanded(values: Sequence[Poly]) -> list[Poly]:
    """p₀ and each Δp_S, from p at the corners."""
    return [
        sum((p * _sign(S, corner) for corner, p in enumerate(values)), ZERO) / len(values)
        for S in range(len(values))
    ]
