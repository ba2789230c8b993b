"""Linear programs whose unknowns are polynomial coefficients, solved by HiGHS."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..errors import SolverError
from ..polynomials.poly import Floats, Poly
from ..polynomials.rationals import binary
from .highs import SparseProgram, solve

Operand: TypeAlias = "Affine | Poly | Floats | float"
_Indices: TypeAlias = NDArray[np.int64]


def _padded(array: Floats, rows: int) -> Floats:
    if len(array) == rows:
        return array
    longer = np.zeros((rows, *array.shape[1:]))
    longer[: len(array)] = array
    return longer


def _toeplitz(p: Floats, columns: int) -> Floats:
    """The matrix that multiplies a polynomial of `columns` coefficients by p."""
    rows = len(p) + columns - 1
    # Rows one longer than they will be read shift p down by one in each.
    skewed = np.zeros((columns, rows + 1))
    skewed[:, : len(p)] = p
    return skewed.ravel()[: columns * rows].reshape(columns, rows).T


class Affine:
    """A polynomial, or a vector, whose coefficients are affine in a program's unknowns."""

    __array_ufunc__ = None

    def __init__(self, program: LinearProgram, blocks: dict[int, Floats], constant: Floats):
        self.program = program
        self.blocks = blocks  # first unknown of a block → one column per unknown
        self.constant = constant

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, rows: slice | _Indices) -> Affine:
        blocks = {start: matrix[rows] for start, matrix in self.blocks.items()}
        return Affine(self.program, blocks, self.constant[rows])

    @property
    def head(self) -> Affine:
        return self[:1]

    @property
    def tail(self) -> Affine:
        return self[1:]

    def running_sum(self) -> Affine:
        """The series of p/(1 − q), up to the degree of p. Its last term is p(1)."""
        blocks = {start: np.cumsum(matrix, axis=0) for start, matrix in self.blocks.items()}
        return Affine(self.program, blocks, np.cumsum(self.constant))

    def __add__(self, other: Operand) -> Affine:
        if not isinstance(other, Affine):
            other = Affine(self.program, {}, np.atleast_1d(np.asarray(other, dtype=float)))
        rows = max(len(self), len(other))
        blocks = {start: _padded(matrix, rows) for start, matrix in self.blocks.items()}
        for start, matrix in other.blocks.items():
            matrix = _padded(matrix, rows)
            blocks[start] = blocks[start] + matrix if start in blocks else matrix
        constant = _padded(self.constant, rows) + _padded(other.constant, rows)
        return Affine(self.program, blocks, constant)

    def __mul__(self, factor: Poly | Floats | float) -> Affine:
        """The polynomial product."""
        if isinstance(factor, float | int):
            blocks = {start: matrix * factor for start, matrix in self.blocks.items()}
            return Affine(self.program, blocks, self.constant * factor)
        return _toeplitz(np.asarray(factor, dtype=float), len(self)) @ self

    def __rmatmul__(self, matrix: Floats) -> Affine:
        blocks = {start: matrix @ block for start, block in self.blocks.items()}
        return Affine(self.program, blocks, matrix @ self.constant)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Affine:
        return self * -1.0

    def __sub__(self, other: Operand) -> Affine:
        return self + -other

    def __le__(self, other: Operand) -> Constraint:
        """Each coefficient is at most `other`; a single number or unknown bounds them all."""
        if isinstance(other, float | int):
            return Constraint(Affine(self.program, self.blocks, self.constant - other), False)
        if isinstance(other, Affine) and len(other) == 1:
            other = np.ones((len(self), 1)) @ other
        return Constraint(self - other, equality=False)

    def equals(self, other: Operand) -> Constraint:
        return Constraint(self - other, equality=True)


@dataclass(frozen=True)
class Constraint:
    expression: Affine  # ≤ 0 or = 0
    equality: bool


def l1(p: Affine) -> Affine:
    """An upper bound on Σ|p_i| that is tight wherever the program pushes it down."""
    return p.program.sum_of_magnitudes(p)


def linf(p: Affine) -> Affine:
    """An upper bound on max|p_i| that is tight wherever the program pushes it down."""
    peak = p.program.unknowns(1, lower=0.0)
    p.program.require(p <= peak, -p <= peak)
    return peak


@dataclass(frozen=True)
class Solution:
    values: Floats

    def poly(self, p: Affine) -> Poly:
        return Poly(map(binary, self[p].tolist()))

    def __getitem__(self, p: Affine) -> Floats:
        terms = (m @ self.values[start : start + m.shape[1]] for start, m in p.blocks.items())
        return sum(terms, p.constant.copy())


class LinearProgram:
    """Collects unknowns and constraints, then minimises.

    >>> lp = LinearProgram()
    >>> x = lp.unknowns(1)
    >>> lp.minimize(l1(x * Poly([1, 2]) + Poly([1, 1])))[x]
    array([-0.5])
    """

    def __init__(self) -> None:
        self._lower: list[float] = []
        self._upper: list[float] = []
        self._entries: list[tuple[_Indices, _Indices, Floats]] = []
        self._right: list[float] = []
        self._equality: list[bool] = []

    def unknowns(self, count: int, lower: float = -np.inf, upper: float = np.inf) -> Affine:
        start = self._columns(count, lower, upper)
        return Affine(self, {start: np.eye(count)}, np.zeros(count))

    def require(self, *constraints: Constraint) -> None:
        for constraint in constraints:
            expression = constraint.expression
            for start, matrix in expression.blocks.items():
                rows, columns = matrix.nonzero()
                entry = (rows + len(self._right), columns + start, matrix[rows, columns])
                self._entries.append(entry)
            self._right += (-expression.constant).tolist()
            self._equality += [constraint.equality] * len(expression)

    def sum_of_magnitudes(self, p: Affine) -> Affine:
        """Split p into its positive and negative parts, and return their sum."""
        rows = np.tile(np.arange(len(p)), 2) + len(self._right)
        start = self._columns(len(rows), 0.0, np.inf)
        self._entries.append((rows, start + np.arange(len(rows)), np.repeat([-1.0, 1.0], len(p))))
        self.require(p.equals(0.0))
        return Affine(self, {start: np.ones((1, len(rows)))}, np.zeros(1))

    def minimize(self, objective: Affine, *, scale: bool = True) -> Solution:
        """Raises `InfeasibleError`, or `SolverError` when HiGHS reaches no conclusion.

        Pass `scale=False` for a program whose entries are already of order one.
        """
        cost = np.zeros(len(self._lower))
        for start, matrix in objective.blocks.items():
            cost[start : start + matrix.shape[1]] = matrix[0]
        rows, columns, values = (np.concatenate(x) for x in zip(*self._entries, strict=True))
        right = np.array(self._right)
        if not all(np.isfinite(x).all() for x in (values, right, cost)):
            raise SolverError("the linear program holds a number that is not finite")
        shape = (len(right), len(cost))
        by_row, by_column = _equilibrate(rows, columns, values, shape, passes=3 if scale else 0)
        if scale:  # Bring the right-hand side, and with it the solution, near one.
            size = np.abs(right * by_row).max(initial=0.0) or 1.0
            by_row, by_column = by_row / size, by_column * size
        cost, right = cost * by_column, right * by_row
        order = np.argsort(columns, kind="stable")
        model = SparseProgram(
            cost=cost / (np.abs(cost).max() or 1.0) if scale else cost,
            lower=np.array(self._lower) / by_column,
            upper=np.array(self._upper) / by_column,
            row_lower=np.where(self._equality, right, -np.inf),
            row_upper=right,
            starts=np.searchsorted(columns[order], np.arange(len(cost))),
            rows=rows[order],
            values=(values * by_row[rows] * by_column[columns])[order],
        )
        return Solution(solve(model) * by_column)

    def _columns(self, count: int, lower: float, upper: float) -> int:
        start = len(self._lower)
        self._lower += [lower] * count
        self._upper += [upper] * count
        return start


def _equilibrate(
    rows: _Indices, columns: _Indices, values: Floats, shape: tuple[int, int], passes: int
) -> tuple[Floats, Floats]:
    """Powers of two that bring each row and column near one; HiGHS drops tiny entries."""
    logs = np.log2(np.abs(values))
    shifts = [np.zeros(shape[0]), np.zeros(shape[1])]
    for _ in range(passes):
        for shift, index in zip(shifts, (rows, columns), strict=True):
            scaled = logs + shifts[0][rows] + shifts[1][columns]
            largest = np.full(len(shift), -np.inf)
            np.maximum.at(largest, index, scaled)
            # Entries far below the largest are round-off or a decayed tail, so ignore them.
            counted = scaled > largest[index] - 40
            total = np.bincount(index, scaled * counted, len(shift))
            mean = total / np.maximum(np.bincount(index, counted, len(shift)), 1)
            shift -= np.maximum(mean, np.where(np.isfinite(largest), largest - 8, 0))
    return np.exp2(np.round(shifts[0])), np.exp2(np.round(shifts[1]))


def least_norm(v: Floats, U: Floats, kind: str) -> Floats:
    """The x with the least "l1", "linf" or "h2" norm of v − Ux. The LP corrects least squares."""
    orthonormal, triangle = np.linalg.qr(U)
    x = orthonormal.T @ v
    rest = v - orthonormal @ x
    size = np.abs(rest).max()
    if kind != "h2" and size > 0:
        lp = LinearProgram()
        change = lp.unknowns(len(x))
        error = orthonormal @ change - rest / size
        x = x + size * lp.minimize(l1(error) if kind == "l1" else linf(error), scale=False)[change]
    return np.asarray(np.linalg.solve(triangle, x), dtype=float)
