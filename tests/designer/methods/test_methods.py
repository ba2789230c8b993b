import re

import numpy as np
import pytest

from superstable.designer import (
    GeneralPlant,
    InfeasibleError,
    Loop,
    Plant,
    Poly,
    SolverError,
    Structure,
    Uncertainty,
    beta,
    contraction,
    equalized,
    fixed_poles,
    from_poles,
    gamma,
    peak_tracking,
)
from superstable.designer.solvers.linear_program import LinearProgram, l1, linf

from support import series

PAPER = Plant.from_q([0, 5, -10], [1, -10.5, 5])
MOTOR = Plant.from_s([0.01], [0.005, 0.06, 0.1001], 0.05)


def test_lp_norms_have_their_closed_forms_at_any_scale():
    for scale in (1e-14, 1.0, 1e16):
        for size, best in ((l1, 2.0), (linf, 5.0)):  # The median, and the middle of the range.
            lp = LinearProgram()
            x = lp.unknowns(1)
            error = x * (scale * np.ones(3)) - scale * np.array([1.0, 2.0, 9.0])
            assert lp.minimize(size(error))[x] == pytest.approx([best])


def test_lp_status_is_honest():
    lp = LinearProgram()
    x = lp.unknowns(1)
    lp.require(x <= 1.0)
    with pytest.raises(SolverError, match="Unbounded"):
        lp.minimize(x)
    lp.require(-x <= -2.0)
    with pytest.raises(InfeasibleError, match="infeasible"):
        lp.minimize(x)
    lp.require(x * np.nan <= 0.0)
    with pytest.raises(SolverError, match="finite"):
        lp.minimize(x)


@pytest.mark.parametrize("units", [1e-9, -1e7])
def test_the_optimum_does_not_depend_on_units(units):
    design = peak_tracking(PAPER.with_gain(units), Structure(4, 3, dof=1))
    assert design.objective == pytest.approx(21.6017, rel=1e-4)


@pytest.mark.parametrize("dof", [1, 2])
def test_beta_bounds_the_error_for_plants_in_the_ball(dof):
    design = peak_tracking(PAPER, Structure(4, 3, dof=dof), Uncertainty(0.05, 0.05))
    random = np.random.default_rng(0)
    for _ in range(50):
        da, db = (Poly([0, *(0.05 * x / np.abs(x).sum())]) for x in random.normal(size=(2, 2)) ** 5)
        plant = Plant.from_q(PAPER.b + db, PAPER.a + da)
        k = design.controller.characteristic(plant)
        error = 1 - np.cumsum(series(plant.b * design.controller.S, k, 300))
        assert np.abs(error).max() <= design.objective
        assert abs(error[-1]) < 1e-6


@pytest.mark.parametrize("s_order", [0, 1, 6])
def test_the_prefilter_has_its_own_order(s_order):
    design = peak_tracking(PAPER, Structure(4, 3, s_order))
    controller, k = design.controller, design.controller.characteristic(PAPER)
    assert controller.S.degree <= s_order
    assert controller.S(1) == controller.T(1)
    assert design.objective == pytest.approx(beta((k - PAPER.b * controller.S) // Poly([1, -1]), k))


def test_tracking_without_an_integrator():
    design = peak_tracking(MOTOR, Structure(2, 2, integrators=0))
    assert Loop(MOTOR, design.controller).error.final == 0
    with pytest.raises(InfeasibleError, match="integrators = 1"):
        peak_tracking(MOTOR, Structure(2, 2, dof=1, integrators=0))


def test_several_plants_reach_the_true_minimax():
    plants = [
        Plant.from_q([0, 1], [1, -0.2], disturbance=[3]),
        Plant.from_q([0, 1], [1, -1.2], disturbance=[1]),
    ]
    # With the gain t: max(3/(1 − |t − 0.2|), 1/(1 − |t − 1.2|)) is least at t = 0.45.
    design = equalized(plants, Structure(0, 0, integrators=0))
    assert list(design.controller.T) == pytest.approx([0.45], rel=1e-6)
    assert design.objective == pytest.approx(4.0, rel=1e-6)


def test_general_plant_of_the_paper():
    d = [1, -2.7, 23.5, -4.6]
    n = [0, 1, -2.5, 1.501]
    design = equalized(GeneralPlant(d, n, n, [0, 1], [0, 1]), Structure(4, 4, integrators=0))
    assert design.objective == pytest.approx(3.4219, rel=1e-4)


def test_general_plant_with_u_as_the_output():
    d, b = Poly([1, -2]), Poly([0, 1])
    design = equalized(GeneralPlant(d, [0], d, [1], b), Structure(1, 1, integrators=0))
    k = d * design.controller.R + b * design.controller.T
    assert design.objective == pytest.approx(gamma(design.controller.T, k))
    assert design.objective == pytest.approx(2)  # The pole at 2 forces u = −2 w.


def test_the_margin_keeps_the_loop_inside():
    plant = Plant.from_q([0, -10.5, 26, -10], [1, -10.75, 7.625, -1.25])
    design = peak_tracking(plant, Structure(4, 3, dof=1), margin=0.99)
    assert contraction(design.controller.characteristic(plant)) == pytest.approx(0.01, abs=1e-6)


@pytest.mark.parametrize("method", [peak_tracking, equalized, fixed_poles])
def test_the_advised_order_is_the_least_that_works(method):
    plant = Plant.from_q([0, 0, 1, -2], [1, -4.5, 5, -1.5])
    with pytest.raises(InfeasibleError, match="would do") as caught:
        method(plant, Structure(1, 1))
    order = int(re.search(r"order = (\d+) would do", str(caught.value))[1])
    assert Loop(plant, method(plant, Structure(order, order)).controller).stable
    with pytest.raises(InfeasibleError):
        method(plant, Structure(order - 1, order - 1))


@pytest.mark.parametrize("kind", ["l1", "linf", "h2"])
def test_fixed_poles_are_placed_and_no_neighbour_is_better(kind):
    k = from_poles([0.8, 0.5 + 0.2j, 0.5 - 0.2j])
    design = fixed_poles(MOTOR, Structure(4, 4), k, kind)
    R = design.controller.R
    assert float((design.controller.characteristic(MOTOR) - k).l1()) < 1e-30
    order = {"l1": 1, "linf": np.inf, "h2": 2}[kind]
    for X in np.random.default_rng(1).normal(size=(20, 2)):
        other = series(MOTOR.c * (R - MOTOR.b * Poly([1, -1]) * Poly(X)), k, 400)
        assert np.linalg.norm(other, order) >= design.objective * (1 - 1e-9)


def test_fixed_poles_under_fast_sampling():
    plant = Plant.from_s([1], [1, 3, 3, 1], 0.002)
    k = from_poles([0.996] * 6)
    assert Loop(plant, fixed_poles(plant, Structure(4, 4), k).controller).stable
