"""Fixed-order design by LP: for the plant B_R·A_R⁻¹, the loop's K = R·A_R + T·B_R is affine."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..errors import InfeasibleError, InputError, SolverError, UnstableError
from ..methods.fixed_poles import checked_characteristic
from ..methods.ratio_program import MARGIN, Ratios, checked_objective, minimize_ratio
from ..models.closed_loop import MatrixLoop
from ..models.controller import MatrixController
from ..models.structure import Structure
from ..plants.matrix_plant import ONE_ACTUATOR, MatrixPlant
from ..polynomials.matrix import PolyMatrix
from ..polynomials.poly import ONE, ZERO, Floats, Poly, PolyLike, from_poles
from ..polynomials.response_bounds import invert, is_stable
from ..solvers.linear_program import Affine, LinearProgram, Solution, l1

_Unknowns = list[list[Affine]]
_Pose = Callable[[LinearProgram, MatrixPlant, "_MatrixUnknowns", Poly], _Unknowns]
_HIGHEST_ORDER = 24
_WORTHWHILE = 0.8  # a further order must bring the objective below this fraction of the last
_TAME = 10  # a ‖R‖₁ above this, or above this multiple of another design's, means huge gains
_LONGEST = 1_500  # samples of a response in the LP


@dataclass(frozen=True)
class MatrixDesign:
    """What a multivariable design method returns.

    Args:
        method: the method's name, as in a spec.
        controller: the result, before quantisation.
        objective: the metric that was minimised, recomputed from the polynomials.
        notes: remarks for the user.
    """

    method: str
    controller: MatrixController
    objective: float
    notes: tuple[str, ...] = ()


def _total(parts: Sequence[Affine]) -> Affine:
    return sum(parts[1:], parts[0])


def _times(unknowns: _Unknowns, M: PolyMatrix) -> _Unknowns:
    columns = M.transposed().rows
    return [
        [_total([x * p for x, p in zip(row, c, strict=True)]) for c in columns] for row in unknowns
    ]


def _transposed(unknowns: _Unknowns) -> _Unknowns:
    return [list(column) for column in zip(*unknowns, strict=True)]


class _MatrixUnknowns:
    """The unknowns of R = model·F and T, with R(0) = scale·I, and K."""

    def __init__(self, lp: LinearProgram, plant: MatrixPlant, structure: Structure) -> None:
        outputs, inputs = plant.shape
        free, (A, B) = structure.r_order - structure.model.degree + 1, plant.right
        self.F = [[lp.unknowns(free) for _ in range(inputs)] for _ in range(inputs)]
        self.T = [
            [lp.unknowns(structure.t_order + 1) for _ in range(outputs)] for _ in range(inputs)
        ]
        self.R = [[f * structure.model for f in row] for row in self.F]
        self.scale = self.F[0][0].head
        for i, row in enumerate(self.F):
            lp.require(*(f.head.equals(self.scale * (i == j)) for j, f in enumerate(row) if i or j))
        self.K = _times([r + t for r, t in zip(self.R, self.T, strict=True)], A.above(B))
        self._plant, self._structure = plant, structure

    def solved(self, solution: Solution) -> MatrixController:
        structure, (A, B) = self._structure, self._plant.right
        F, T = (PolyMatrix(map(solution.poly, row) for row in x) for x in (self.F, self.T))
        if F[0, 0][0] == 0:
            raise SolverError("the solver returned no usable controller; scale the plant's gains")
        F, T = (_cleaned(M * (1 / F[0, 0][0])) for M in (F, T))
        R = (F - F.at(0) + PolyMatrix.identity(len(self.F))) * structure.model
        if structure.dof == 1 or structure.integrators > 1:
            return MatrixController(R, T, T)
        if structure.integrators or B.shape[0] != B.shape[1] or not _is_regular(B):
            return MatrixController(R, T, T.at(1))
        return MatrixController(R, T, _cleaned((R @ A + T @ B).at(1) @ B.constant_inverse(1)))


def _cleaned(M: PolyMatrix) -> PolyMatrix:
    """Zero the coefficients that are solver round-off; each would cost a multiplication."""

    def entry(p: Poly, size: float) -> Poly:
        return Poly(x if abs(float(x)) > 1e-14 * size else 0 for x in p.rounded(48).coefficients)

    return PolyMatrix([entry(p, max(float(x.linf()) for x in row)) for p in row] for row in M.rows)


def _is_regular(B: PolyMatrix) -> bool:
    values = np.array([[float(p(1)) for p in row] for row in B.rows])
    return int(np.linalg.matrix_rank(values)) == B.shape[1]


def _with_advice(
    solve: Callable[[Structure], MatrixDesign],
    plant: MatrixPlant,
    structure: Structure,
    free: bool,
) -> MatrixDesign:
    """Solve at the given order; if that is infeasible, the error names the least feasible one.

    With `free`, the order is instead raised while each step lowers the objective by more than 20 %.
    """
    if structure.sinusoids:
        raise InputError("is not available with several inputs and outputs", "sinusoids_hz")
    if structure.integrators and not (
        plant.shape[0] == plant.shape[1] and _is_regular(plant.right[1])
    ):
        raise InfeasibleError(
            "integral action needs as many inputs as outputs and a static gain of full rank; "
            f"set integrators = 0{f'. Or {ONE_ACTUATOR}' * (plant.shape[1] == 1)}"
        )
    first, best = max(structure.r_order, structure.t_order), None
    for order in range(first, max(first, _HIGHEST_ORDER) + 1):
        try:
            found = solve(
                structure if order == first else replace(structure, r_order=order, t_order=order)
            )
        except InfeasibleError as error:
            if best:
                break
            if isinstance(error, SolverError):
                raise
            continue
        if not free:
            if order == first:
                return found
            raise InfeasibleError(
                f"the design is infeasible at order {first}; order = {order} would do"
            )
        # The least order leaves no freedom, and its gains can be huge.
        if best and found.objective >= _WORTHWHILE * best.objective:
            break
        best = found
    if best is None:
        raise InfeasibleError(f"no controller was found up to order {_HIGHEST_ORDER}")
    return best


def _significant(response: Floats) -> Floats:
    """The response without its negligible tail, and of at most `_LONGEST` samples."""
    if not response.any():
        return np.zeros(1)
    spent = np.cumsum(np.abs(response))
    return response[: min(int(np.searchsorted(spent, spent[-1] * (1 - 1e-7))) + 1, _LONGEST)]


def _disturbance_column(
    plant: MatrixPlant, feedback: _MatrixUnknowns, k: Poly, column: int
) -> list[Affine]:
    """The impulse response from one disturbance to each output, when K = k·I."""
    B, c = plant.right[1], plant.C.part(columns=slice(column, column + 1))
    for j in range(plant.shape[1]):
        if c == plant.B.part(columns=slice(j, j + 1)):  # It adds to u_j, so y = B_R·R w/k.
            (row,) = _times([_transposed(feedback.R)[j]], B.transposed())
            slow = _significant(invert(k).impulse(ONE).values)
            return [n * slow for n in row]
    # Otherwise y = (k·I − B_R·T)·A⁻¹c/k, in which the unstable poles of A⁻¹c cancel.
    N, d = plant.A.inverse()
    N = N @ c
    common = d
    for (p,) in N.rows:
        common = common.gcd(p)
    N, d = N.map(lambda p: p // common), d // common
    N, poles = N * (1 / d[0]), d.poles()
    unstable, stable = (
        from_poles(poles[(np.abs(poles) > 1 - 1e-9) == side]) for side in (True, False)
    )
    (row,) = _times(_transposed(_times(feedback.T, N)), B.transposed())
    responses, slow = [], _significant(invert(k * stable).impulse(ONE).values)
    for i, fed_back in enumerate(row):
        n = -fed_back + N[i, 0] * k
        count = max(len(n) - unstable.degree, 1)
        product = np.sum([np.eye(count, k=-j) * x for j, x in enumerate(unstable)], axis=0)
        division: Floats = np.linalg.inv(product)
        responses.append(n[:count].__rmatmul__(division) * slow)
    return responses


def _all_poles_placed(
    lp: LinearProgram, plant: MatrixPlant, feedback: _MatrixUnknowns, k: Poly
) -> _Unknowns:
    """Require K = k·I, and return the responses by disturbance and output."""
    for i, row in enumerate(feedback.K):
        lp.require(*(entry.equals(k * (i == j)) for j, entry in enumerate(row)))
    return [_disturbance_column(plant, feedback, k, j) for j in range(plant.C.shape[1])]


def _plant_poles_kept(
    lp: LinearProgram, plant: MatrixPlant, feedback: _MatrixUnknowns, k: Poly
) -> _Unknowns:
    """Require K = k·A_R, and return the responses. T = X·A and R = k·I − X·B, so u = −X·C w/k."""
    outputs, inputs = plant.shape
    X = [[lp.unknowns(len(feedback.T[0][0])) for _ in range(outputs)] for _ in range(inputs)]
    for i, (XA, XB) in enumerate(zip(_times(X, plant.A), _times(X, plant.B), strict=True)):
        lp.require(*((T - x).equals(ZERO) for T, x in zip(feedback.T[i], XA, strict=True)))
        lp.require(*((feedback.R[i][j] + x).equals(k * (i == j)) for j, x in enumerate(XB)))
    N, d = plant.A.inverse()
    inverse = invert(d * k / d[0])
    from_u, from_w = (
        [[_significant(inverse.impulse(n / d[0]).values) for n in row] for row in (N @ M).rows]
        for M in (plant.B, plant.C * k)
    )
    slow = [pole for pole in inverse.k.poles() if abs(pole) > 0.7]
    smooth, exact = all(abs(np.angle(slow)) < 0.05), len(X[0][0]) + plant.C.degree + plant.B.degree
    columns = []
    for j, u in enumerate(_transposed(_times(X, plant.C))):
        column = [
            -_total([x * g for x, g in zip(u, row, strict=True)]) + open_loop[j]
            for row, open_loop in zip(from_u, from_w, strict=True)
        ]
        columns.append([_pooled(y, exact + 8) if smooth else y for y in column])
    return columns


def _pooled(response: Affine, exact: int) -> Affine:
    """Sum the samples after `exact` in growing blocks: about the same ℓ1 norm in fewer LP rows."""
    late = np.arange(max(len(response) - exact, 0))
    blocks = np.concatenate([np.arange(exact), exact + np.floor(4 * np.log1p(late / 4))])
    return response.__rmatmul__((np.unique(blocks)[:, None] == blocks[: len(response)]) * 1.0)


def l1_optimal(
    plant: MatrixPlant, structure: Structure, characteristic: PolyLike = ONE, *, free: bool = False
) -> MatrixDesign:
    """Minimise the largest |y_i| for all |w_j| ≤ 1, with K = k·I; the default k is deadbeat.

    Entries with nearly equal poles make modes that take huge gains to move. So if R is large
    and the plant stable, K = k·A_R, which leaves its poles where they are, is tried too. The
    smaller norm wins, unless its ‖R‖₁ is ten times the other's.

    Args:
        plant: the nominal plant.
        structure: the controller's orders and integrators; sinusoids are not supported.
        characteristic: k, ascending in q.
        free: raise the order while each step lowers the objective by more than 20 %.
    """
    k, plant = checked_characteristic(characteristic), plant.left

    def solve(pose: _Pose, structure: Structure) -> MatrixDesign:
        lp = LinearProgram()
        feedback = _MatrixUnknowns(lp, plant, structure)
        rows, worst = _transposed(pose(lp, plant, feedback, k)), lp.unknowns(1)
        lp.require(*(_total(list(map(l1, row))) <= worst for row in rows))
        controller = feedback.solved(lp.minimize(worst))
        return MatrixDesign("fixed-poles", controller, _checked(plant, controller).l1)

    attempts, found, refusals = [(_all_poles_placed, structure)], [], []
    if is_stable(plant.A.inverse()[1]):
        order = max(structure.r_order, plant.A.degree, plant.B.degree)
        enough = replace(structure, r_order=order, t_order=order) if free else structure
        attempts.append((_plant_poles_kept, enough))
    for pose, start in attempts:
        try:
            found.append(_with_advice(partial(solve, pose), plant, start, free))
        except (InfeasibleError, UnstableError) as error:
            refusals.append(error)
        if found and found[0].controller.R.l1() < _TAME:
            break
    if not found:
        raise refusals[0]
    tame = _TAME * min(design.controller.R.l1() for design in found)
    return min(found, key=lambda design: (design.controller.R.l1() > tame, design.objective))


def super_stable(
    plant: MatrixPlant, structure: Structure, margin: float = MARGIN, *, free: bool = False
) -> MatrixDesign:
    """Minimise γ = ‖B_R‖₁‖R‖₁/(1 − ‖K − I‖₁), a bound on |y| for disturbances that add to u.

    Args:
        plant: the nominal plant.
        structure: the controller's orders and integrators; sinusoids are not supported.
        margin: ‖K − I‖₁ is kept at or below 1 − margin.
        free: raise the order while each step lowers the objective by more than 20 %.
    """
    if not set(plant.C.transposed().rows) <= set(plant.B.transposed().rows):
        raise InputError(
            'takes only disturbances that add to an input; use "fixed-poles"', "method"
        )
    plant = plant.left
    A, B = plant.right

    def solve(structure: Structure) -> MatrixDesign:
        def pose(lp: LinearProgram) -> tuple[Ratios, _MatrixUnknowns]:
            feedback = _MatrixUnknowns(lp, plant, structure)
            size, mu = lp.unknowns(1), lp.unknowns(1)
            for r, k in zip(feedback.R, feedback.K, strict=True):
                lp.require(_total(list(map(l1, r))) <= size, _total([l1(x.tail) for x in k]) <= mu)
            return Ratios([(size, feedback.scale - mu)], feedback.scale), feedback

        solution, feedback = minimize_ratio(pose, margin)
        law = _checked(plant, feedback.solved(solution)).controller
        mu = (law.R @ A + law.T @ B - PolyMatrix.identity(plant.shape[1])).l1()
        return MatrixDesign(
            "equalized", law, checked_objective([float(B.l1() * law.R.l1())], [float(1 - mu)])
        )

    return _with_advice(solve, plant, structure, free)


def _checked(plant: MatrixPlant, controller: MatrixController) -> MatrixLoop:
    loop = MatrixLoop(plant, controller)
    try:
        len(loop.inverse)
    except UnstableError:
        raise SolverError(
            "the loop is not stable when recomputed exactly. The problem may be badly conditioned, "
            "or a disturbance has an unstable pole that u cannot reach, or rows in s share an "
            "unstable pole; for the last, give the plant in state space or in z"
        ) from None
    return loop
