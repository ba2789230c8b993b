"""A plant with several inputs and outputs, from its state-space matrices."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate

from flint import fmpq, fmpq_mat

from ..errors import InputError
from ..polynomials.matrix import PolyMatrix
from ..polynomials.poly import Poly, Q
from ..polynomials.rationals import rational
from .hidden_modes import has_unstable_root, name_unstable_factor, refuse_bad_sampling
from .matrix_plant import MAX_CHANNELS, MAX_MATRIX_DELAY, MatrixPlant
from .plant import MAX_STATES, delay_in_samples
from .transfer import Matrix
from .zero_order_hold import hold_state_space


def from_state_space(
    variable: str,
    A: Matrix,
    B: Matrix,
    C: Matrix,
    sample_time: float,
    delay: float,
    loads: Sequence[int],
) -> MatrixPlant:
    """The plant x′ = A x + B u, y = C x in s, or x(t + 1) = A x + B u in z.

    Every state is kept, so a mode that several outputs show is one mode, with no assumption.

    Args:
        variable: "s" or "z".
        A, B, C: the matrices, as rows.
        sample_time: in seconds. A plant in s is sampled behind a zero-order hold.
        delay: a dead time in seconds on every input; whole samples in z.
        loads: for each disturbance, the input to which it adds.
    """
    count, inputs = len(A), len(B[0])
    for key, M, shape in (
        ("A", A, (count, count)),
        ("B", B, (count, inputs)),
        ("C", C, (len(C), count)),
    ):
        if len(M) != shape[0] or any(len(row) != shape[1] for row in M):
            raise InputError(f"must have {shape[0]} rows of {shape[1]} numbers, to go with A", key)
    if not 0 < count <= MAX_STATES or not 0 < max(inputs, len(C)) <= MAX_CHANNELS:
        raise InputError(
            f"may have 1 to {MAX_STATES} states, and {MAX_CHANNELS} inputs and outputs", "A"
        )
    state, drive, read = (fmpq_mat([[rational(x) for x in row] for row in M]) for M in (A, B, C))
    for key, cause, hidden in (
        ("B", "no input reaches", _unreached(state, drive)),
        ("C", "no output shows", _unreached(state.transpose(), read.transpose())),
    ):
        if has_unstable_root(hidden, variable):
            raise InputError(
                f"{cause} {name_unstable_factor(hidden, variable)}, so no controller can move it; "
                "remove that state if it does not matter, else add an actuator or a sensor",
                key,
            )
    samples = delay_in_samples(delay, sample_time)
    if samples > MAX_MATRIX_DELAY or (variable == "z" and samples.q != 1):
        raise InputError(
            f"must be at most {MAX_MATRIX_DELAY} samples, and whole ones in z", "delay"
        )
    if variable == "s":
        refuse_bad_sampling(Poly(state.charpoly()), sample_time)
        transition, driven, error = hold_state_space(state, drive, rational(sample_time), samples)
    else:
        transition, driven, error = (
            _constant(state),
            _constant(drive) * Q ** (int(samples) + 1),
            fmpq(),
        )
    columns = PolyMatrix([row[j] for j in loads] for row in driven.rows)
    own = PolyMatrix.identity(count) - transition * Q
    return MatrixPlant(
        own, driven, columns, sample_time, error, loads=tuple(loads), H=_constant(read)
    )


def _constant(M: fmpq_mat) -> PolyMatrix:
    return PolyMatrix([[x] for x in row] for row in M.tolist())


def _unreached(A: fmpq_mat, B: fmpq_mat) -> Poly:
    """The characteristic polynomial of the modes that B does not reach, exactly."""
    blocks = accumulate(range(A.nrows() - 1), lambda block, _: A * block, initial=B)
    reduced, rank = fmpq_mat([row for block in blocks for row in block.transpose().tolist()]).rref()
    if not rank:
        return Poly(A.charpoly())
    # The rows of `basis` span the reachable subspace, which A maps into itself.
    basis = fmpq_mat(reduced.tolist()[:rank])
    inside = (basis * basis.transpose()).solve(basis * A * basis.transpose())
    return Poly(A.charpoly()) // Poly(inside.charpoly())
