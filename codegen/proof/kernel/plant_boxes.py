"""ℓ1 gains and step peaks that hold for every plant in a range of gains and dead time.

The range is cut into boxes. In a box, each numerator n and the determinant k are affine in each of
at most two parameters δ ∈ [−1, 1], so n = n₀ + Σ δ_S Δn_S over the products δ_S of those. Exactly,

    n/k = n₀/k₀ + L + L·E,    L = Σ δ_S (Δn_S k₀ − n₀ Δk_S)/k₀²,    ‖E‖₁ ≤ ρ/(1 − ρ),

where ρ = Σ‖Δk_S/k₀‖₁. ρ < 1 proves the whole box stable. A norm of n₀/k₀ + L is convex in each δ,
so it is largest at a corner; the last term is of second order. Boxes are halved until ρ is small.

More than two uncertain gains would take too many corners. A box is then its centre alone, and
`error_bounds` covers the gains by the small-gain theorem.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq

from ....designer.errors import UnstableError
from ....designer.models.closed_loop import MatrixLoop
from ....designer.models.controller import MatrixController
from ....designer.models.loop_model import LoopModel
from ....designer.plants.matrix_plant import MatrixPlant
from ....designer.plants.plant import Plant
from ....designer.plants.uncertainty import Uncertainty, name_member
from ....designer.polynomials.poly import DIFFERENCE, ZERO, Poly
from ....designer.polynomials.rationals import binary, upward
from ....designer.polynomials.response import Response
from ....designer.polynomials.response_bounds import Inverse, invert
from ....designer.workers import each

_SMALL = fmpq(1, 8)  # ρ at which the second-order term is about 2 % of a gain
_MAX_DEPTH = 14
_MAX_BOXES = 4_000
_MANY = 48  # boxes, beyond which a multiple of `_SMALL` must do
_LARGE = ("corners", "_k", "inverse", "squared")  # not worth sending to another process
DELAY = -1  # the side along the dead time; the others have their actuator's number


class Bound(NamedTuple):
    """Of one response at one corner."""

    size: fmpq  # the ℓ1 norm of an impulse response, or the peak of a step response
    final: fmpq  # the size of the value that a step response tends to


@dataclass(frozen=True)
class PlantBox:
    """A range of gain for each actuator, and the dead times from that of `short` to `long`'s."""

    controller: MatrixController
    short: Plant | MatrixPlant
    long: Plant | MatrixPlant
    gains: tuple[tuple[fmpq, fmpq], ...]
    _known: dict[tuple[tuple[Poly, ...], bool], list[Bound]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).copy().items() if name not in _LARGE}

    @cached_property
    def gain_radii(self) -> dict[int, fmpq]:
        """The ranges that the corners leave out, relative to the centre, by actuator."""
        radii = {j: (b - a) / (b + a) for j, (a, b) in enumerate(self.gains) if a != b}
        return radii if len(radii) > 2 else {}

    @cached_property
    def _sides(self) -> list[int]:
        sides = [j for j, (a, b) in enumerate(self.gains) if a != b and j not in self.gain_radii]
        return sides if self.short is self.long else [*sides, DELAY]

    @cached_property
    def corners(self) -> list[MatrixLoop]:
        """Bit i of a corner's number is set if it lies at the upper end of side i."""
        loops = []
        for number in range(2 ** len(self._sides)):
            ends = {side: number >> i & 1 for i, side in enumerate(self._sides)}
            gains = [
                g[ends[j]] if j in ends else (g[0] + g[1]) / 2 for j, g in enumerate(self.gains)
            ]
            plant = MatrixPlant.of(self.long if ends.get(DELAY) else self.short)
            loops.append(MatrixLoop(plant.with_gains(gains), self.controller))
        return loops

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
    def _rhos(self) -> list[fmpq]:
        return [change.l1 for change in self.k_changes]

    @property
    def rho(self) -> fmpq:
        return sum(self._rhos, fmpq())

    @cached_property
    def length(self) -> int:
        """About how many samples its responses last."""
        return len(self.inverse)

    @cached_property
    def size(self) -> fmpq:
        """A bound on ‖1/k‖₁ over the box."""
        return self.inverse.norm / (1 - self.rho)

    @cached_property
    def sampling_error(self) -> fmpq:
        """The ℓ1 distance of each polynomial from that of the exactly sampled plant."""
        errors = (MatrixPlant.of(plant).error for plant in (self.short, self.long))
        return max(errors) * max(fmpq(1), *(b for _, b in self.gains))

    @cached_property
    def chord_error(self) -> fmpq:
        """Each entry of the true B is that of the box plus (1 − q)β, with ‖β‖₁ at most this."""
        return max(self.chord_errors, default=fmpq())

    @cached_property
    def chord_errors(self) -> list[fmpq]:
        """The same for each row; none if the dead time has no range."""
        short, long = self.short, self.long
        if short is long or not (isinstance(short, Plant) and isinstance(long, Plant)):
            return []
        return [error * self.gains[0][1] for error in short.chord_errors(short.delay, long.delay)]

    @cached_property
    def remainder(self) -> fmpq:
        """A bound on ‖E‖₁."""
        return self.rho / (1 - self.rho)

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

    @cached_property
    def nonlinearity(self) -> dict[int, fmpq]:
        """For each side, how much it loosens the bounds. Raises `UnstableError` as `invert`."""
        inverse, parts = self.inverse, dict.fromkeys(self._sides, fmpq())
        for S, rho in enumerate(self._rhos, start=1):
            parts[self._sides[S.bit_length() - 1]] += rho
        if self.chord_error:  # It enters the bounds at first order, so it is held smaller.
            for error, n in zip(self.chord_errors, self.corners[0].from_plant.rows[1], strict=True):
                parts[DELAY] += 4 * error * inverse.impulse(n * DIFFERENCE).l1
        if radii := self.gain_radii:
            loop = self.corners[0]
            N, first = loop.from_plant @ loop.plant.B, loop.plant.shape[0]
            K = [
                [float(inverse.impulse(N[first + i, j]).l1 * radii[j]) for j in radii]
                for i in radii
            ]
            # The small-gain theorem needs a spectral radius below 1; aim for a half.
            side = list(radii)[int(np.argmax(np.diag(K)))]
            parts[side] = binary(np.abs(np.linalg.eigvals(K)).max()) * 4 * _SMALL
        return parts

    def halves(self, side: int) -> list[PlantBox]:
        if side == DELAY:
            assert isinstance(self.short, Plant)
            assert isinstance(self.long, Plant)
            middle = self.short.with_delay((self.short.delay + self.long.delay) / 2)
            return [replace(self, long=middle), replace(self, short=middle)]
        (low, high), before, after = self.gains[side], self.gains[:side], self.gains[side + 1 :]
        parts = (low, (low + high) / 2), ((low + high) / 2, high)
        return [replace(self, gains=(*before, part, *after)) for part in parts]

    def place(self, index: int) -> str:
        """Its centre in words; `index` counts the listed plants."""
        gains = [float(low + high) / 2 for low, high in self.gains]
        if isinstance(self.short, Plant) and isinstance(self.long, Plant):
            delay = float(self.short.delay + self.long.delay) / 2 * self.short.sample_time
            return name_member(index, gains[0], delay)
        listed = ", ".join(f"{gain:.4g}" for gain in gains)
        return "the plant" + (f" at {listed} times its gains" if set(gains) != {1} else "")


def _sign(sides: int, corner: int) -> int:
    """δ_S at a corner, where `sides` has a bit for each side in S."""
    return -1 if (sides & ~corner).bit_count() % 2 else 1


def _expanded(values: Sequence[Poly]) -> list[Poly]:
    """p₀ and each Δp_S, from p at the corners."""
    return [
        sum((p * _sign(S, corner) for corner, p in enumerate(values)), ZERO) / len(values)
        for S in range(len(values))
    ]


def _delay_intervals(
    plant: Plant | MatrixPlant, uncertainty: Uncertainty
) -> Iterable[tuple[Plant | MatrixPlant, Plant | MatrixPlant]]:
    """The plant at the ends of each sample interval of dead time; in z, at each whole sample."""
    if isinstance(plant, MatrixPlant):
        return [(plant, plant)]
    delayed = [
        plant if x == plant.delay else plant.with_delay(x) for x in uncertainty.delays(plant)
    ]
    between = plant.continuous is not None and len(delayed) > 1
    return pairwise(delayed) if between else zip(delayed, delayed, strict=True)


class _Piece(NamedTuple):
    box: PlantBox
    listed: int  # the number of its plant
    depth: int = 0


def _refined(piece: _Piece, slack: int) -> list[_Piece]:
    """Its parts, halved until ρ is small. Raises `UnstableError` unless all are stable."""
    box, listed, depth = piece
    try:
        parts = box.nonlinearity
    except UnstableError as error:
        raise UnstableError(f"{box.place(listed)}: {error}") from None
    # With several actuators the number of boxes grows as a power, so each may be twice as wide.
    small = _SMALL * max(4 if depth >= _MAX_DEPTH // 2 else min(len(box.gains), 2), slack)
    if sum(parts.values(), fmpq()) <= small and 2 * box.rho <= 1:
        return [piece]
    if depth == _MAX_DEPTH:
        raise UnstableError(f"{box.place(listed)}: the loop is too close to instability")
    found = list[_Piece]()
    for half in box.halves(max(parts, key=lambda side: parts[side])):
        found += _refined(_Piece(half, listed, depth + 1), slack)
        _check_count(found)
    return found


def _check_count(pieces: Sequence[_Piece]) -> None:
    if len(pieces) > _MAX_BOXES:
        raise UnstableError(f"the ranges take more than {_MAX_BOXES} pieces to cover")


def cover(model: LoopModel, controller: MatrixController, finest: bool = False) -> list[PlantBox]:
    """Boxes that hold every listed plant over its ranges. Raises `UnstableError` otherwise.

    Where a range of dead time takes many, they stay wider and the bounds looser, unless `finest`.
    """
    uncertainty = model.uncertainty
    gains = tuple((1 - x, 1 + x) for x in uncertainty.spreads(len(model.inputs)))
    pieces = [
        _Piece(PlantBox(controller, short, long, gains), index)
        for index, listed in enumerate((model.plant, *uncertainty.plants))
        for short, long in _delay_intervals(listed, uncertainty)
    ]
    fine = finest or model.arrays or uncertainty.has_ball or not uncertainty.delay
    for slack in (1,) if fine else (10, 4, 2, 1):
        tasks, pieces = [(piece, slack) for piece in pieces], []
        for parts in each(_refined, tasks):
            pieces += parts
            _check_count(pieces)
        if len(pieces) > _MANY:
            break
    return [piece.box for piece in pieces]


def describe(model: LoopModel) -> str:
    """The set of plants that `cover` and the ℓ1 ball span. Manifests hold these very words."""
    uncertainty, count = model.uncertainty, len(model.uncertainty.plants)
    text = (
        f"each of the {count + 1} listed plants (not those between them)" if count else "the plant"
    )
    spreads = [f"+/-{100 * float(x):g} %" for x in uncertainty.spreads(len(model.inputs))]
    if set(spreads) != {"+/-0 %"}:
        text += (
            f", at every gain within {spreads[0] if len(set(spreads)) == 1 else ', '.join(spreads)}"
        )
        text += " on each actuator" if model.arrays else ""
    if uncertainty.delay and isinstance(model.plant, Plant):
        which = "every" if model.plant.continuous else "every whole-sample"
        text += f", with {which} dead time within +/-{uncertainty.delay:g} s"
    if uncertainty.has_ball:
        text += (
            f", with any change of b up to {uncertainty.num_l1:g} and of a up to "
            f"{uncertainty.den_l1:g} in the l1 norm"
        )
    return text
