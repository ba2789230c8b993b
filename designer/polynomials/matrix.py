"""Matrices of exact polynomials in q."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from flint import fmpq

from ..errors import InputError
from .poly import ONE, ZERO, Floats, Poly, PolyLike


@dataclass(frozen=True, init=False)
class PolyMatrix:
    """A matrix of polynomials. `@` is the matrix product, and `*` scales by a polynomial.

    Args:
        rows: equally long rows of `Poly`, or of coefficient lists ascending in q.
    """

    rows: tuple[tuple[Poly, ...], ...]

    def __init__(self, rows: Iterable[Iterable[PolyLike]]) -> None:
        object.__setattr__(self, "rows", tuple(tuple(map(Poly, row)) for row in rows))
        if len({len(row) for row in self.rows}) != 1:
            raise InputError("a matrix needs rows, all of one length")

    @classmethod
    def identity(cls, size: int) -> PolyMatrix:
        return cls([ONE if i == j else ZERO for j in range(size)] for i in range(size))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.rows[0])

    @property
    def degree(self) -> int:
        return max(p.degree for row in self.rows for p in row)

    def __getitem__(self, index: tuple[int, int]) -> Poly:
        return self.rows[index[0]][index[1]]

    def part(self, rows: slice = slice(None), columns: slice = slice(None)) -> PolyMatrix:
        return PolyMatrix(row[columns] for row in self.rows[rows])

    def beside(self, other: PolyMatrix) -> PolyMatrix:
        return PolyMatrix(a + b for a, b in zip(self.rows, other.rows, strict=True))

    def above(self, other: PolyMatrix) -> PolyMatrix:
        return PolyMatrix(self.rows + other.rows)

    def transposed(self) -> PolyMatrix:
        return PolyMatrix(zip(*self.rows, strict=True))

    def map(self, function: Callable[[Poly], Poly]) -> PolyMatrix:
        return PolyMatrix(map(function, row) for row in self.rows)

    def at(self, q: int) -> PolyMatrix:
        return self.map(lambda p: Poly([p(q)]))

    def l1(self) -> fmpq:
        """The largest sum of coefficients' sizes along a row: the gain from peak to peak."""
        return max(sum((p.l1() for p in row), fmpq()) for row in self.rows)

    def constants(self) -> Floats:
        """The matrix at q = 0, in doubles."""
        return np.array([[float(p[0]) for p in row] for row in self.rows])

    def tolist(self) -> list[list[list[float]]]:
        return [[list(p) for p in row] for row in self.rows]

    def __mul__(self, factor: Poly | fmpq | int) -> PolyMatrix:
        return self.map(lambda p: p * factor)

    def __neg__(self) -> PolyMatrix:
        return self * -1

    def __add__(self, other: PolyMatrix) -> PolyMatrix:
        pairs = zip(self.rows, other.rows, strict=True)
        return PolyMatrix([a + b for a, b in zip(*rows, strict=True)] for rows in pairs)

    def __sub__(self, other: PolyMatrix) -> PolyMatrix:
        return self + -other

    def __matmul__(self, other: PolyMatrix) -> PolyMatrix:
        columns = other.transposed().rows
        return PolyMatrix(
            [sum((a * b for a, b in zip(row, column, strict=True)), ZERO) for column in columns]
            for row in self.rows
        )

    def inverse(self) -> tuple[PolyMatrix, Poly]:
        """N and k with N·self = k·I, where k is ± the determinant (Bareiss's elimination)."""
        size = len(self.rows)
        rows = [list(row) for row in self.beside(PolyMatrix.identity(size)).rows]
        previous = ONE
        for i in range(size):
            pivot = next((j for j in range(i, size) if rows[j][i]), None)
            if pivot is None:
                raise InputError("the matrix is singular")
            rows[i], rows[pivot] = rows[pivot], rows[i]
            for j in set(range(size)) - {i}:
                pairs = zip(rows[j], rows[i], strict=True)
                rows[j] = [(x * rows[i][i] - y * rows[j][i]) // previous for x, y in pairs]
            previous = rows[i][i]
        return PolyMatrix(row[size:] for row in rows), previous

    def constant_inverse(self, q: int = 0) -> PolyMatrix:
        """The inverse of the value at q."""
        N, k = self.at(q).inverse()
        return N * (1 / k[0])
