"""The iterative ℓ1 and ℓ∞ solvers beside HiGHS, for a free polynomial of degree up to 2,000.

Both get the banded matrix directly, since a controller's order ends at 200.
"""

from common import Targets, side_by_side

# isort: split
import numpy as np
from scipy import sparse

from superstable.designer.solvers.highs import SparseProgram, solve
from superstable.designer.solvers.reweighted_least_squares import Banded, least_l1, least_linf

DEGREES = (2, 20, 200, 2000)


def by_highs(v: np.ndarray, u: np.ndarray, order: float) -> float:
    """The norm that HiGHS reaches on the sparse LP, recomputed from its x."""
    rows, count = len(v), len(v) - len(u) + 1
    U = sparse.diags(list(u), -np.arange(len(u)), (rows, count))
    if order == 1:
        matrix, low, high = sparse.hstack([U, sparse.eye(rows), -sparse.eye(rows)]), v, v
    else:
        ones, free = np.ones((rows, 1)), np.full(rows, np.inf)
        matrix = sparse.bmat([[U, ones], [U, -ones]])
        low, high = np.append(v, -free), np.append(free, v)
    matrix = matrix.tocsc()
    slack = np.arange(matrix.shape[1]) >= count
    bounds = np.where(slack, 0, -np.inf), np.full(len(slack), np.inf)
    columns = matrix.indptr[:-1], matrix.indices, matrix.data
    x = solve(SparseProgram(slack * 1.0, *bounds, low, high, *columns))
    return float(np.linalg.norm(v - np.convolve(u, x[:count]), order))


def main() -> None:
    random = np.random.default_rng(0)
    problems = {
        "paper": (np.array([1, -2.5, 1.501]), np.array([-2.5, 1.501])),
        "random": (random.normal(size=12), random.normal(size=12)),
    }
    targets, worst, unconverged = Targets(), 0.0, 0
    print("| Problem | Norm | Degree | Steps | Iterative, ms | HiGHS, ms | Ratio | Difference |")
    for name, (u, head) in problems.items():
        for label, solver, order in (("ℓ1", least_l1, 1), ("ℓ∞", least_linf, np.inf)):
            for degree in DEGREES:
                v = np.pad(head, (0, len(u) + degree - len(head)))
                fits, values = [], []

                def ours(solver=solver, v=v, u=u, count=degree + 1, fits=fits):
                    fits.append(solver(v, Banded(u, count)))

                def theirs(v=v, u=u, order=order, values=values):
                    values.append(by_highs(v, u, order))

                first, second = side_by_side(ours, theirs, repeats=3 if degree > 200 else 7)
                difference = fits[0].value / values[0] - 1
                worst = max(worst, abs(difference))
                unconverged += not fits[0].converged
                print(
                    f"| {name} | {label} | {degree} | {fits[0].steps} | {1e3 * first:.1f} | "
                    f"{1e3 * second:.1f} | {first / second:.2g} | {difference:.0e} |",
                    flush=True,
                )
    targets.add("largest relative difference from HiGHS", worst, at_most=1e-5)
    targets.add("runs that did not converge", unconverged, at_most=0)
    targets.finish()


if __name__ == "__main__":
    main()
