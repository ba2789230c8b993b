"""Coprime matrix fractions, the Bézout equation, and all stabilising controllers.

A plant is A⁻¹B (left) or B_R·A_R⁻¹ (right), in q. The columns of [B_R; A_R] span the kernel of
[A −B], and a basis of least degrees gives a coprime fraction.
"""

from __future__ import annotations

from flint import fmpq, fmpq_mat

from ..errors import InputError
from .matrix import PolyMatrix
from .poly import Poly
from .rationals import significant, two_to

_BITS = 224
_NEGLIGIBLE = two_to(-110)  # far above the error of sampling, and far below any real coupling


def _kernel(M: PolyMatrix, exact: bool) -> PolyMatrix:
    """Columns of least degrees with M·column = 0, for M of full row rank.

    The columns q^d·M[:, j] are taken in order of d. The first one for each j that depends on those
    before it gives a basis vector.
    """
    height, width = M.shape
    pivots: list[tuple[int, Poly, Poly]] = []  # place, reduced column, and how it was made
    basis: dict[int, Poly] = {}
    # A column is held as one long polynomial, with the rows interleaved.
    columns = [
        Poly(M[i, j][d] for d in range(M.degree + 1) for i in range(height)) for j in range(width)
    ]
    for index in range(width * (height * M.degree + 1)):
        degree, j = divmod(index, width)
        if j in basis:
            continue
        column, recipe = columns[j].shifted(degree * height), Poly([1]).shifted(index)
        for place, other, made in pivots:
            if multiplier := column[place] / other[place]:
                multiplier = multiplier if exact else significant(multiplier, _BITS)
                column, recipe = column - other * multiplier, recipe - made * multiplier
        if not exact:
            column, recipe = column.rounded(_BITS), recipe.rounded(_BITS)
        if column.linf() > (0 if exact else _NEGLIGIBLE * columns[j].linf()):
            place = max(range(len(column)), key=lambda i: abs(column[i]))
            pivots.append((place, column, recipe))
            continue
        basis[j] = recipe
        if len(basis) == width - height:
            break
    return PolyMatrix([v.coefficients[i::width] for v in basis.values()] for i in range(width))


def right_fraction(
    A: PolyMatrix, B: PolyMatrix, exact: bool = True
) -> tuple[PolyMatrix, PolyMatrix]:
    """Return coprime A_R and B_R with B_R·A_R⁻¹ = A⁻¹B and A_R(0) = I.

    Args:
        A, B: a left fraction.
        exact: if false, also cancel a factor that A and B share to within 33 digits.
    """
    outputs = A.shape[0]
    both = _kernel(A.beside(-B), exact)
    both @= both.part(slice(outputs, None)).constant_inverse()
    return both.part(slice(outputs, None)), both.part(slice(outputs))


def left_fraction(
    A: PolyMatrix, B: PolyMatrix, exact: bool = True
) -> tuple[PolyMatrix, PolyMatrix]:
    """Return coprime A_L and B_L with A_L⁻¹B_L = B·A⁻¹ and A_L(0) = I.

    Args:
        A, B: a right fraction.
        exact: if false, also cancel a factor that A and B share to within 33 digits.
    """
    first, second = right_fraction(A.transposed(), B.transposed(), exact)
    return first.transposed(), second.transposed()


def bezout(A: PolyMatrix, B: PolyMatrix) -> tuple[PolyMatrix, PolyMatrix]:
    """Return R and T of least degree with R·A + T·B = I.

    Args:
        A, B: a coprime right fraction B·A⁻¹.
    """
    both, size = A.above(B), A.shape[0]
    width = both.shape[0]
    for degree in range(size * max(both.degree, 1) + 1):
        count = width * (degree + 1)
        equations = [
            [
                both[x % width, j][d - x // width] if d >= x // width else fmpq()
                for x in range(count)
            ]
            + [fmpq(d == 0 and i == j) for i in range(size)]
            for d in range(degree + both.degree + 1)
            for j in range(size)
        ]
        reduced, rank = fmpq_mat(equations).rref()
        rows = reduced.tolist()[:rank]
        leads = {next(x for x, value in enumerate(row) if value): row for row in rows}
        if max(leads) < count:
            values = [
                [leads[x][count + i] if x in leads else 0 for x in range(count)]
                for i in range(size)
            ]
            found = PolyMatrix([row[j::width] for j in range(width)] for row in values)
            return found.part(columns=slice(size)), found.part(columns=slice(size, None))
    raise InputError("A and B are not right coprime, so the Bézout equation has no solution")


def stabilising(
    A: PolyMatrix, B: PolyMatrix, W: PolyMatrix, denominator: Poly | None = None
) -> tuple[PolyMatrix, PolyMatrix]:
    """R and T of the controller R u = −T y with the parameter W/denominator, for the plant B·A⁻¹.

    R = R₀·denominator + W·B_L and T = T₀·denominator − W·A_L, so R·A + T·B = denominator·I. Every
    stabilising controller is one of these, for some stable denominator.

    Args:
        A, B: a coprime right fraction of the plant.
        W: the free parameter, with a row for each input and a column for each output.
        denominator: a stable polynomial; by default 1.
    """
    (R, T), (left_a, left_b) = bezout(A, B), left_fraction(A, B)
    scale = denominator or Poly([1])
    return R * scale + W @ left_b, T * scale - W @ left_a
