"""A transfer function in s, z or q, from the forms in which people write one, held exactly."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from flint import fmpq, fmpq_mat

from ..errors import InputError
from ..polynomials.poly import ONE, Poly, PolyLike, from_poles
from ..polynomials.rationals import Number, rational
from .plant import MAX_ORDER, Plant

Matrix = Sequence[Sequence[Number]]


@dataclass(frozen=True)
class Transfer:
    """num/den, both ascending in `variable`, after a dead time in seconds.

    `shared_pole` says that equal unstable poles were merged or cancelled on the way to this
    fraction, so that the system as written may have modes that the fraction lacks.
    """

    variable: str
    num: Poly
    den: Poly
    delay: float = 0.0
    shared_pole: bool = field(default=False, compare=False)

    @classmethod
    def from_coefficients(cls, variable: str, num: Sequence[Number], den: Sequence[Number]) -> Self:
        """Powers of s and z descend; powers of q ascend."""
        order = 1 if variable == "q" else -1
        return cls(variable, Poly(list(num)[::order]), Poly(list(den)[::order]))

    @classmethod
    def from_roots(
        cls, variable: str, zeros: Iterable[complex], poles: Iterable[complex], gain: float
    ) -> Self:
        """gain · Π(x − zero)/Π(x − pole)."""
        products = []
        for key, roots in (("zeros", list(zeros)), ("poles", list(poles))):
            if len(roots) > 4 * MAX_ORDER:
                raise InputError(f"has more than {4 * MAX_ORDER} entries", key)
            try:
                products.append(from_poles(roots).mirrored(len(roots)))
            except InputError:
                raise InputError(
                    "each complex entry needs its conjugate in the list", key
                ) from None
        return cls(variable, products[0] * gain, products[1])

    @classmethod
    def from_state_space(
        cls, variable: str, A: Matrix, B: Sequence[Number], C: Sequence[Number], D: Number = 0
    ) -> Self:
        """C(xI − A)⁻¹B + D, by det(xI − A + BC) = det(xI − A)(1 + C(xI − A)⁻¹B)."""
        order = len(A)
        if order > MAX_ORDER:
            raise InputError(f"the order is above the limit of {MAX_ORDER}", "A")
        if any(len(row) != order for row in A):
            raise InputError("must be square", "A")
        for key, vector in (("B", B), ("C", C)):
            if len(vector) != order:
                raise InputError(
                    f"must have {order} entries, one per state, not {len(vector)}", key
                )
        if not order:
            return cls(variable, Poly([D]), ONE)
        state = fmpq_mat([[rational(x) for x in row] for row in A])
        coupling = fmpq_mat([[rational(b) * rational(c) for c in C] for b in B])
        den = Poly(state.charpoly())
        return cls(variable, Poly((state - coupling).charpoly()) + den * (rational(D) - 1), den)

    def delayed(self, seconds: float) -> Self:
        return replace(self, delay=float(rational(self.delay) + rational(seconds)))

    def _listed(self, p: Poly) -> list[fmpq]:
        return p.coefficients[:: 1 if self.variable == "q" else -1]

    def plant(self, sample_time: float, disturbance: PolyLike | None = None) -> Plant:
        build = {"s": Plant.from_s, "z": Plant.from_z, "q": Plant.from_q}[self.variable]
        num, den = self._listed(self.num), self._listed(self.den)
        plant = build(num, den, sample_time, delay=self.delay, disturbance=disturbance)
        return replace(plant, shared_pole=self.shared_pole)
