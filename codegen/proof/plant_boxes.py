"""ℓ1 gains and step peaks that hold for every plant in a gain and dead-time range.

The range is cut into cells. In a cell b = b₀ + Σ δ_j Δb_j with |δ_j| ≤ 1, and every closed-loop
map n/k is exactly

    n/k = n₀/k₀ + L + L·E,    L = Σ δ_j (Δn_j k₀ − n₀ Δk_j)/k₀²,    ‖E‖₁ ≤ ρ/(1 − ρ),

where ρ = Σ‖Δk_j/k₀‖₁. ρ < 1 proves the whole cell stable. A norm of n₀/k₀ + L is convex in δ, so
it is largest at a corner; the last term is of second order. Cells are halved until ρ is small.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from flint import fmpq

from ...designer.errors import UnstableError
from ...designer.models.controller import Controller
from ...designer.plants.plant import Plant
from ...designer.plants.uncertainty import Uncertainty, name_member
from ...designer.polynomials.poly import DIFFERENCE, ONE, ZERO, Poly
from ...designer.polynomials.rationals import rational
from ...designer.polynomials.response_bounds import Inverse, Response, invert, upward

_SMALL = fmpq(1, 8)  # ρ at which the second-order term is about 2 % of a gain
_MAX_DEPTH = 14
_MAX_CELLS = 4_000


class Terms(NamedTuple):
    """A plant (`one` = 1) or a change of a plant (`one` = 0)."""

    a: Poly
    b: Poly
    c: Poly
    one: Poly


Numerator = Callable[[Terms], Poly]  # must be linear in its argument


@dataclass(frozen=True)
class Cell:
    """The gains between `gains`, and the dead times between those of `short` and `long`."""

    controller: Controller
    short: Plant
    long: Plant
    gains: tuple[fmpq, fmpq]

    def _terms(self, b: Poly, centre: bool) -> Terms:
        plant = self.short
        c = b if plant.input_disturbance else plant.c if centre else ZERO
        return Terms(plant.a, b, c, ONE) if centre else Terms(ZERO, b, c, ZERO)

    @cached_property
    def _factors(self) -> tuple[fmpq, fmpq, Poly, Poly]:
        low, high = self.gains
        short, long = self.short.b, self.long.b
        return (high + low) / 2, (high - low) / 2, (long + short) / 2, (long - short) / 2

    @cached_property
    def centre(self) -> Terms:
        gain, _, b, _ = self._factors
        return self._terms(b * gain, centre=True)

    @cached_property
    def changes(self) -> list[Terms]:
        """Along the gain, along the dead time, and their product; those that are not zero."""
        gain, spread, b, slope = self._factors
        steps = (b * spread, slope * gain, slope * spread)
        return [self._terms(step, centre=False) for step in steps if step]

    def _k(self, terms: Terms) -> Poly:
        return terms.a * self.controller.R + terms.b * self.controller.T

    @cached_property
    def inverse(self) -> Inverse:
        return invert(self._k(self.centre))

    @cached_property
    def _squared(self) -> Inverse:
        return self.inverse.squared()

    @cached_property
    def rhos(self) -> list[fmpq]:
        return [self.inverse.impulse(self._k(change)).l1 for change in self.changes]

    @property
    def size(self) -> fmpq:
        """A bound on ‖1/k‖₁ over the cell."""
        return self.inverse.size / (1 - self.inverse.residual) / (1 - sum(self.rhos, fmpq()))

    @cached_property
    def discretisation_error(self) -> fmpq:
        return max(self.short.error, self.long.error) * max(self.gains[1], fmpq(1))

    @cached_property
    def chord_error(self) -> fmpq:
        """True numerators are those of the cell plus (1 − q)β, with ‖β‖₁ at most this."""
        return self.short.chord_error(self.short.delay, self.long.delay) * self.gains[1]

    def _corners(
        self, numerator: Numerator, respond: Callable[[Inverse, Poly], Response]
    ) -> tuple[list[Response], list[Response], fmpq]:
        n, k = numerator(self.centre), self.inverse.k
        corners, slopes = [respond(self.inverse, n)], []
        for change in self.changes:
            slopes.append(respond(self._squared, numerator(change) * k - n * self._k(change)))
            corners = [corner + side for corner in corners for side in (slopes[-1], -slopes[-1])]
        rho = sum(self.rhos, fmpq())
        return corners, slopes, rho / (1 - rho)

    def l1(self, numerator: Numerator) -> list[fmpq]:
        """Bounds on ‖n/k‖₁, one per corner. Any sum of such gains is largest at one corner."""
        corners, slopes, excess = self._corners(numerator, Inverse.impulse)
        rest = excess * sum((slope.l1 for slope in slopes), fmpq())
        return [upward(corner.l1 + rest) for corner in corners]

    def step(self, numerator: Numerator) -> list[tuple[fmpq, fmpq]]:
        """Bounds on the peak and on the final size of the step response, one pair per corner."""
        corners, slopes, excess = self._corners(numerator, Inverse.step)
        peak = excess * sum((slope.peak for slope in slopes), fmpq())
        final = excess * sum((abs(slope.final) for slope in slopes), fmpq())
        return [(upward(c.peak + peak), upward(abs(c.final) + final)) for c in corners]

    def halves(self, along_delay: bool) -> tuple[Cell, Cell]:
        if along_delay:
            middle = self.short.with_delay((self.short.delay + self.long.delay) / 2)
            return replace(self, long=middle), replace(self, short=middle)
        low, high = self.gains
        gain = (low + high) / 2
        return replace(self, gains=(low, gain)), replace(self, gains=(gain, high))


def _refined(cell: Cell, depth: int, index: int) -> Iterator[Cell]:
    try:
        inverse = cell.inverse
    except UnstableError as error:
        raise UnstableError(f"{_place(cell, index)}: {error}") from None
    gain_part = cell.rhos[0] if cell.gains[0] != cell.gains[1] else fmpq()
    delay_part = sum(cell.rhos, fmpq()) - gain_part
    if cell.chord_error:
        # This part enters the bounds at first order, so it is held smaller.
        loop = inverse.impulse(cell.controller.T * DIFFERENCE).l1
        delay_part += 4 * cell.chord_error * loop
    if gain_part + delay_part <= (_SMALL if depth < _MAX_DEPTH // 2 else 4 * _SMALL):
        yield cell
    elif depth == _MAX_DEPTH:
        raise UnstableError(f"{_place(cell, index)}: the loop is too close to instability")
    else:
        for half in cell.halves(along_delay=delay_part > gain_part):
            yield from _refined(half, depth + 1, index)


def _place(cell: Cell, index: int) -> str:
    gain = float(cell.gains[0] + cell.gains[1]) / 2
    delay = float(cell.short.delay + cell.long.delay) / 2 * cell.short.sample_time
    return name_member(index, gain, delay)


def cover(plant: Plant, uncertainty: Uncertainty, controller: Controller) -> Iterator[Cell]:
    """Cells that hold every listed plant over its ranges. Raises `UnstableError` otherwise."""
    spread, count = rational(uncertainty.gain), 0
    for index, listed in enumerate((plant, *uncertainty.plants)):
        delayed = [
            listed if samples == listed.delay else listed.with_delay(samples)
            for samples in uncertainty.delays(listed)
        ]
        between = listed.continuous is not None and len(delayed) > 1
        for short, long in pairwise(delayed) if between else zip(delayed, delayed, strict=True):
            for cell in _refined(Cell(controller, short, long, (1 - spread, 1 + spread)), 0, index):
                count += 1
                if count > _MAX_CELLS:
                    raise UnstableError(f"the ranges take more than {_MAX_CELLS} pieces to cover")
                yield cell


def describe(plant: Plant, uncertainty: Uncertainty) -> str:
    """The set of plants that `cover` and the ℓ1 ball span, in words."""
    count = len(uncertainty.plants)
    text = (
        f"each of the {count + 1} listed plants (not those between them)" if count else "the plant"
    )
    if uncertainty.gain:
        text += f", at every gain within +/-{100 * uncertainty.gain:g} %"
    if uncertainty.delay:
        which = "every" if plant.continuous else "every whole-sample"
        text += f", with {which} dead time within +/-{uncertainty.delay:g} s"
    if uncertainty.has_ball:
        text += (
            f", with any change of b up to {uncertainty.num_l1:g} and of a up to "
            f"{uncertainty.den_l1:g} in the l1 norm"
        )
    return text
