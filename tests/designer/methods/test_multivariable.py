"""Matrix fractions and designs, against section 21.11 of Kučera and against plain numpy."""

import numpy as np
import pytest

from superstable.designer import InfeasibleError, Poly, Structure, fixed_poles, from_poles
from superstable.designer.multivariable import (
    MatrixController,
    MatrixLoop,
    MatrixPlant,
    PolyMatrix,
    bezout,
    l1_optimal,
    left_fraction,
    stabilising,
    super_stable,
)
from superstable.frontend.spec.expression import parse


def plant_of(rows, h=1.0, disturbance=None):
    columns = disturbance and [list(map(parse, disturbance))]
    return MatrixPlant.from_transfers([list(map(parse, row)) for row in rows], h, columns)


KUCERA = [["1/(z-1)", "(2-z)/(z^2-z)"], ["1/(z-1)", "1/(z-1)"]]
COUPLED = [["2/(z-1.2)", "0.3/(z-0.5)"], ["-0.4/(z+0.3)", "(z-2)/(z^2-0.5*z)"]]


def value(M, q):
    return np.array([[np.polyval(list(p)[::-1] or [0], q) for p in row] for row in M.rows])


def random_rows(random, outputs, inputs):
    def entry():
        return f"({random.uniform(-2, 2):.2f})/(z-({random.uniform(-1.5, 1.5):.2f}))"

    return [[entry() for _ in range(inputs)] for _ in range(outputs)]


def spectral_radius(plant, R, T):
    """Of the companion matrix of the whole loop, so that a hidden mode counts too."""
    M = plant.A.beside(-plant.B).above(T.beside(R))
    size, degree = M.shape[0], M.degree
    blocks = [np.array([[float(p[i]) for p in row] for row in M.rows]) for i in range(degree + 1)]
    companion = np.eye(size * degree, k=-size)
    companion[:size] = -np.linalg.solve(blocks[0], np.hstack(blocks[1:]))
    return np.abs(np.linalg.eigvals(companion)).max()


@pytest.mark.parametrize("shape", [(2, 2), (2, 3), (3, 2), (1, 2)])
@pytest.mark.parametrize("seed", range(3))
def test_fractions_agree_and_every_parameter_stabilises(shape, seed):
    random = np.random.default_rng(seed)
    rows = random_rows(random, *shape)
    plant, q = plant_of(rows), 0.3 + 0.4j
    A, B = plant.right
    entries = [[parse(text) for text in row] for row in rows]
    wanted = value(PolyMatrix([[x.num for x in row] for row in entries]), 1 / q)
    wanted /= value(PolyMatrix([[x.den for x in row] for row in entries]), 1 / q)
    assert value(B, q) @ np.linalg.inv(value(A, q)) == pytest.approx(wanted)
    A_L, B_L = left_fraction(A, B)
    assert A_L @ B == B_L @ A
    R, T = bezout(A, B)
    assert PolyMatrix.identity(shape[1]) == R @ A + T @ B
    for _ in range(5):
        W = PolyMatrix(random.uniform(-1, 1, (shape[1], shape[0], 2)).round(2).tolist())
        poles = random.uniform(-0.8, 0.8, 2)
        R, T = stabilising(A, B, W, from_poles(poles))
        assert spectral_radius(plant, R, T) < 0.95
    assert spectral_radius(plant, R, T * 50) > 1


def test_kucera_21_11():
    plant = plant_of(KUCERA, disturbance=["1/(z-1)"] * 2)
    for order in (0, 3):
        assert l1_optimal(plant, Structure(order, order, integrators=0)).objective == pytest.approx(
            1
        )
    T = PolyMatrix([[[0], [1]], [[0], [0]]])
    assert MatrixLoop(plant, MatrixController(PolyMatrix.identity(2), T, T)).l1 == pytest.approx(1)
    assert l1_optimal(plant, Structure(0, 0, integrators=0)).controller.T == T


def test_a_diagonal_plant_gives_the_scalar_optimum():
    first, second, k = "(z-1.5)/(z^2-0.9*z)", "0.5/(z-1.1)", Poly([1, -0.5])
    plant = plant_of([[first, "0*z"], ["0*z", second]])
    scalar = [
        fixed_poles(parse(x).plant(1.0), Structure(3, 3), k).objective for x in (first, second)
    ]
    assert l1_optimal(plant, Structure(3, 3), k).objective == pytest.approx(max(scalar), rel=1e-5)


def test_integral_action_and_the_effect_of_order():
    plant = plant_of(COUPLED)
    with pytest.raises(InfeasibleError, match=r"order = \d would do") as refusal:
        l1_optimal(plant, Structure(1, 1))
    order = int(str(refusal.value).split()[-3])
    least, richer = (l1_optimal(plant, Structure(n, n)) for n in (order, order + 2))
    assert richer.objective < least.objective
    assert l1_optimal(plant, Structure(1, 1), free=True).objective <= least.objective
    loop = MatrixLoop(plant, richer.controller)
    assert all(x.final == 0 for row in loop.steps[:2] for x in row)


def test_the_super_stable_objective_bounds_the_true_norm():
    plant = plant_of(COUPLED)
    design = super_stable(plant, Structure(1, 1), free=True)
    law, (A, B) = design.controller, plant.right
    assert (law.R @ A + law.T @ B - PolyMatrix.identity(2)).l1() < 1
    assert MatrixLoop(plant, law).l1 <= design.objective


def test_integral_action_needs_a_regular_static_gain():
    with pytest.raises(InfeasibleError, match="full rank"):
        l1_optimal(plant_of([["1/(z-0.5)"] * 2, ["0.4/(z-0.8)"] * 2]), Structure(2, 2))


def test_nearly_equal_poles_are_left_alone():
    """The distillation column of Wood and Berry (1973), in minutes."""
    rows = [
        ["12.8*exp(-s)/(16.7*s+1)", "-18.9*exp(-3*s)/(21*s+1)"],
        ["6.6*exp(-7*s)/(10.9*s+1)", "-19.4*exp(-3*s)/(14.4*s+1)"],
    ]
    plant = plant_of(rows, 2.0)
    design = l1_optimal(plant, Structure(6, 6), from_poles([0.7]))
    assert design.objective < 12.8 + 18.9  # the norm without feedback
    slowest = spectral_radius(plant, design.controller.R, design.controller.T)
    assert slowest == pytest.approx(np.exp(-2 / 21), abs=1e-4)
