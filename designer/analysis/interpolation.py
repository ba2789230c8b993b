"""Interpolation constraints that internal stability puts on a closed-loop response φ(q).

Unstable zeros and poles fix the values of φ at points with |q| < 1.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from flint import fmpq, fmpq_mat

from ..errors import InfeasibleError, InputError, SolverError
from ..models.reference_signal import STEP, Command
from ..models.structure import refuse_blocked_command
from ..polynomials.delta_basis import combine
from ..polynomials.diophantine import first_terms
from ..polynomials.poly import ONE, ZERO, Floats, Poly, PolyLike
from ..polynomials.rationals import binary, rational
from ..polynomials.response_bounds import invert
from ..polynomials.root_split import BITS, Section, inverse_modulo, product, sections

MAX_SAMPLES = 1_500_000
_LIFE = 30  # time constants after which a mode has died out


@dataclass(frozen=True)
class Cause:
    """A root that restricts the response. A complex `z` stands for its conjugate too."""

    kind: str  # "zero", "pole", "command zero" or "disturbance zero"
    z: complex


@dataclass(frozen=True)
class Interpolation:
    """The constraints φ = fixed + q^delay·ψ, with ψ = target modulo the product of `parts`.

    Build one with `tracking`, `disturbance` or `from_points`.

    Args:
        delay: the number of first samples that no controller can change.
        fixed: those samples.
        parts: a real factor for each unstable root or conjugate pair.
        target: the remainder that ψ must leave.
        causes: the origin of each unstable root, for reports.
        marginal: roots on the unit circle, which are left out of `parts`.
    """

    delay: int
    fixed: Poly
    parts: tuple[Section, ...]
    target: Poly
    causes: tuple[Cause, ...] = ()
    marginal: tuple[Cause, ...] = ()

    @classmethod
    def tracking(
        cls, a: PolyLike, b: PolyLike, command: Command = STEP, dof: int = 2
    ) -> Interpolation:
        """The constraints on φ = r − y for the plant b/a, in q, which need not have a delay."""
        a, b = Poly(a), Poly(b)
        if dof not in (1, 2):
            raise InputError("must be 1 or 2", "dof")
        if not b or a[0] == 0:
            raise InputError("b must not be zero, and a must start with a(0) ≠ 0", "plant")
        common = a.gcd(b)
        if any(part.side >= 0 for part in sections(common)):
            raise InfeasibleError(
                "a zero hides an unstable pole, so no controller can stabilise it"
            )
        refuse_blocked_command(b, command)
        poles = a // a.gcd(command.den) if dof == 1 else ONE
        return cls._of(b, "command", command.num, command.den, poles)

    @classmethod
    def disturbance(cls, a: Poly, b: Poly, c: Poly) -> Interpolation:
        """The constraints on φ = cR/k, from w to y."""
        return cls._of(b, "disturbance", c, a)

    @classmethod
    def _of(cls, b: Poly, source: str, num: Poly, den: Poly, poles: Poly = ONE) -> Interpolation:
        """φ = num·poles·X for any stable X that makes φ equal num/den at the zeros of b."""
        named = {"zero": b, "pole": poles, f"{source} zero": num}
        found = [(kind, part) for kind, p in named.items() for part in sections(p)]
        parts = [part for _, part in found if part.side > 0]
        zeros, modulus = product(sections(b, 1)), product(parts)
        delay = num.delay + b.delay
        fixed, target = first_terms(num, den, delay), ZERO
        # Where the first samples are the whole answer, rounded roots must not leave a remainder.
        if parts and (num != den * fixed or sections(poles, 1)):
            whole = num * poles * inverse_modulo(den * poles, zeros) if zeros.degree else ZERO
            target = ((whole - fixed) % modulus) * inverse_modulo(ONE.shifted(delay), modulus)
            target %= modulus
        causes, marginal = (
            tuple(Cause(kind, part.z) for kind, part in found if part.side == side)
            for side in (1, 0)
        )
        return cls(delay, fixed, tuple(parts), target, causes, marginal)

    @classmethod
    def from_points(cls, data: Sequence[tuple[complex, complex]]) -> Interpolation:
        """From pairs (q, φ(q)). A complex point implies its conjugate.

        A point that comes again gives the next Taylor coefficient there: φ'(q), then φ''(q)/2.
        """
        points = [complex(q) for q, _ in data]
        if not points or not all(abs(q) < 1 - 1e-9 for q in points):
            raise InputError(
                "give at least one, and each strictly inside the unit circle", "points"
            )
        if any(q.imag and q.conjugate() in points for q in points):
            raise InputError("give only one point of each conjugate pair", "points")
        count = sum(2 if q.imag else 1 for q in points)
        rows, values, parts = [], [], []
        for i, (q, (_, given)) in enumerate(zip(points, data, strict=True)):
            x, y, value = rational(q.real), rational(q.imag), complex(given)
            if value.imag and not y:
                raise InputError(f"the value at the real point {q.real:g} must be real", "points")
            rows += _taylor_rows(x, y, points[:i].count(q), count)
            values += [[rational(value.real)], [rational(value.imag)]][: 2 if y else 1]
            if q:
                poly = Poly([x * x + y * y, -2 * x, 1]) if y else Poly([-x, 1])
                parts.append(Section(poly / poly[0], 1 / complex(q.real, -abs(q.imag))))
        whole, delay = Poly(fmpq_mat(rows).solve(fmpq_mat(values)).entries()), points.count(0)
        return cls(delay, Poly(whole.coefficients[:delay]), tuple(parts), whole.shifted(-delay))

    @property
    def size(self) -> int:
        """The number of real constraints on ψ."""
        return sum(part.poly.degree for part in self.parts)

    @property
    def length(self) -> float:
        """About how many samples the constraints involve."""
        return self.size + sum(sorted(_LIFE / math.log(abs(part.z)) for part in self.parts)[-1:])


def _taylor_rows(x: fmpq, y: fmpq, order: int, count: int) -> list[list[fmpq]]:
    """The real and imaginary parts of Taylor coefficient `order` of each power of q, at x + iy."""
    real, imaginary = [fmpq()] * order, [fmpq()] * order
    u, v = fmpq(1), fmpq()
    for k in range(order, count):
        real.append(u)
        imaginary.append(v)
        grow = fmpq(k + 1, k + 1 - order)
        u, v = (u * x - v * y) * grow, (u * y + v * x) * grow
    return [real, imaginary] if y else [real]


class Constraints:
    """The constraints on ψ as `rows` @ ψ = `values`, with orthonormal rows.

    Each row is the series of some ρ/`den`, a Kautz function. Powers of the points themselves
    would be almost parallel where points are close, and would need derivatives where they repeat.
    """

    def __init__(self, problem: Interpolation) -> None:
        if problem.length > MAX_SAMPLES:
            z = min((part.z for part in problem.parts), key=abs)
            raise SolverError(
                f"an unstable root lies only {abs(z) - 1:.2g} outside the unit circle, so it acts "
                f"over more than {MAX_SAMPLES} samples; sample more slowly, or put it on the circle"
            )
        self._target = problem.target.rounded(2 * BITS)
        polys = [part.poly for part in problem.parts]
        self._stable = [p.mirrored(p.degree) / p[p.degree] for p in polys]
        self.den = product(list(problem.parts)).mirrored(problem.size)
        self.den /= self.den[0]
        self._inverse, self._count = invert(self.den), problem.size
        basis, passed = [], self.den
        for stable in self._stable:
            passed //= stable
            basis += [passed] if stable.degree == 1 else [passed * Poly([1, x]) for x in (1, -1)]
            passed *= stable.mirrored(stable.degree)
        responses = [self._inverse.impulse(p) for p in basis]
        norms = [float(np.linalg.norm(response.values)) for response in responses]
        self._basis = [p / binary(norm) for p, norm in zip(basis, norms, strict=True)]
        length = max(len(response.values) for response in responses)
        self.rows: Floats = np.array([r.samples(length) for r in responses]) / np.c_[norms]
        self.values: Floats = np.array([float(self._pairing(p)) for p in self._basis])
        self.error = float(np.linalg.norm([float(r.error) for r in responses] / np.array(norms)))

    def _pairing(self, rho: Poly) -> fmpq:
        """Σ ψ_t (ρ/den)_t, which is the same for every ψ that meets the constraints."""
        start = first_terms(rho, self.den, self._count)
        return sum((start[t] * self._target[t] for t in range(self._count)), fmpq())

    def lower_bound(self, weights: Floats) -> float:
        """A lower bound on ‖ψ‖∞, valid for any weights x of the rows: |Σ ψ_t x_t| ≤ ‖ψ‖∞ ‖x‖₁."""
        rho = combine(map(binary, weights), self._basis)
        if not rho:
            return 0.0
        # The last factor covers rounding to a double, and that of the roots to 256 bits.
        return float(abs(self._pairing(rho)) / self._inverse.impulse(rho).l1) * (1 - 1e-13)

    @cached_property
    def single_modes(self) -> list[Floats]:
        """The weights that give the powers of each real point alone."""
        t = np.arange(self.rows.shape[1])
        points = {-float(stable[1]) for stable in self._stable if stable.degree == 1}
        return [self.rows @ point**t for point in sorted(points)]
