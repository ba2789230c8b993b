"""Polynomials in powers of q and of 1 − q, a basis that stays accurate under fast sampling."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from flint import fmpq

from .matrix import PolyMatrix
from .poly import DIFFERENCE, ZERO, Floats, Poly
from .rationals import Number


def delta_basis(order: int, accumulating: int) -> list[Poly]:
    """B_i = q^i (1 − q)^min(order − i, accumulating) for i = 0 … order.

    With no accumulating stage these are the powers of q. With all, the coefficients of a
    polynomial are its expansion about q = 1, which stays accurate when its roots crowd there.
    """
    return [(DIFFERENCE ** min(order - i, accumulating)).shifted(i) for i in range(order + 1)]


def natural_basis(den: Poly, order: int) -> tuple[list[Poly], int]:
    """The `delta_basis` that accumulates once for each pole of 1/den near z = 1, and that count."""
    slow = int(sum(abs(1 - den.poles()) < 0.5)) if order <= 64 else 0
    return delta_basis(order, slow), slow


def expand(p: Poly, basis: Sequence[Poly]) -> list[fmpq]:
    """The coefficients of p in a basis whose member i starts with q^i."""
    weights = []
    for i, member in enumerate(basis):
        weights.append(p[i])
        p -= member * p[i]
    if p:
        raise ValueError("the polynomial is of higher degree than the basis")
    return weights


def chain(
    polynomials: Sequence[Poly], basis: Sequence[Poly], accumulating: int
) -> tuple[Floats, Floats]:
    """The stages that solve Σ polynomial·signal = 0 for the first signal x, whose p(0) is −1.

    Returns the weights of the stages and of the signals. Row 0 of each gives x, and row i the next
    value of stage i.
    """
    weights = np.array([list(map(float, expand(p, basis))) for p in polynomials]).T
    stages = np.eye(len(basis), len(basis) - 1)
    weights[0, 0] = 0
    for i in range(len(basis) - accumulating, len(basis)):
        stages[i, i - 1] = 1
    return stages, weights


def chains(
    A: PolyMatrix, drives: PolyMatrix, f: Callable[[Floats], Floats] = np.positive
) -> tuple[Floats, Floats]:
    """x and the next stages of A x = `drives`·d, with A(0) = I, as rows over the stages and d.

    Every weight passes through f, so with `np.abs` the result bounds each sum's terms.
    """
    parts, count = [], len(A.rows)
    for i, (own, driven) in enumerate(zip(A.rows, drives.rows, strict=True)):
        polynomials = [-p for p in own[i:] + own[:i]] + list(driven)
        order = max(1, *(p.degree for p in polynomials))
        stages, weights = chain(polynomials, *natural_basis(own[i], order))
        parts.append((stages, f(np.roll(weights[:, :count], i, axis=1)), f(weights[:, count:])))
    size, start, rows = sum(stages.shape[1] for stages, _, _ in parts), 0, []
    for stages, _, weights in parts:
        after = size - start - stages.shape[1]
        rows.append(np.hstack([np.pad(stages, ((0, 0), (start, after))), weights]))
        start += stages.shape[1]
    x = np.array([row[0] for row in rows])
    return x, np.vstack([row[1:] + part[1][1:] @ x for row, part in zip(rows, parts, strict=True)])


def combine(weights: Iterable[Number], basis: Sequence[Poly]) -> Poly:
    return sum((member * weight for weight, member in zip(weights, basis, strict=True)), ZERO)
