"""The one place that talks to HiGHS."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from functools import lru_cache

import highspy
import numpy as np
from numpy.typing import NDArray

from ..errors import InfeasibleError, SolverError
from ..polynomials.poly import Floats

_OPTIONS: dict[str, bool | int | float | str] = {
    "output_flag": False,
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "ipm_iteration_limit": 1_000,
}
_ATTEMPTS = (("off", "simplex"), ("on", "simplex"), ("on", "ipm"))  # presolve, solver


@dataclass(frozen=True)
class SparseProgram:
    """Minimise cost·x within bounds on x and on the rows of a matrix stored by columns."""

    cost: Floats
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    starts: NDArray[np.int64]
    rows: NDArray[np.int64]
    values: Floats


@lru_cache(maxsize=32)
def _solver(presolve: str, method: str, thread: int) -> highspy.Highs:
    """Making a solver costs as much as a small solve, so each thread keeps its own."""
    solver = highspy.Highs()  # type: ignore[no-untyped-call]
    for name, value in (_OPTIONS | {"presolve": presolve, "solver": method}).items():
        if solver.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise SolverError(f"HiGHS does not accept the option {name}")
    return solver


def solve(model: SparseProgram) -> Floats:
    """Return the optimal x. Raises `InfeasibleError`, or `SolverError` if HiGHS gives up."""
    outcome = "rejected the model"
    for presolve, method in _ATTEMPTS:
        solver = _solver(presolve, method, threading.get_ident())
        passed = solver.passModel(
            len(model.cost), len(model.row_upper), len(model.values),
            int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0,
            model.cost, model.lower, model.upper, model.row_lower, model.row_upper,
            model.starts.astype(np.int32), model.rows.astype(np.int32), model.values,
            np.zeros(len(model.cost), np.int32),
        )  # fmt: skip
        if passed == highspy.HighsStatus.kError:
            break
        # A count and not a time, so that the result does not depend on the machine's load.
        steps = 10_000 + 10 * (len(model.cost) + len(model.row_upper))
        solver.setOptionValue("simplex_iteration_limit", steps)
        # HiGHS can also loop without counting. This is hundreds of times what a sound solve takes.
        solver.setOptionValue("time_limit", solver.getRunTime() + 5 + len(model.values) / 500)
        solver.run()  # Its return value is kOk for an infeasible model too.
        status = solver.getModelStatus()
        if status == highspy.HighsModelStatus.kOptimal:
            return np.array(solver.getSolution().col_value)
        if status == highspy.HighsModelStatus.kInfeasible:
            raise InfeasibleError("the linear program is infeasible")
        outcome = f"ended with status {solver.modelStatusToString(status)!r}"
    raise SolverError(f"HiGHS {outcome}; the problem is too badly conditioned for this method")
