"""The iterative ℓ1 and ℓ∞ solvers against a published table and against HiGHS."""

import importlib
from functools import partial

import numpy as np
import pytest
from scipy.linalg import convolution_matrix

from superstable.designer import InputError, Loop, Plant, SolverError, Structure, fixed_poles
from superstable.designer.solvers.linear_program import LinearProgram, l1, linf
from superstable.designer.solvers.reweighted_least_squares import (
    Banded,
    Dense,
    least_l1,
    least_linf,
)

from support import cli, cli_json, spec_file, stable_polynomial

TABLE = {
    "variable": "q",
    "num": [0, 1],
    "den": [1, -2.7, 23.5, 4.6],
    "disturbance": [1, -2.5, 1.501],
}
PLANT = Plant.from_q(TABLE["num"], TABLE["den"], disturbance=TABLE["disturbance"])
SOLVERS = {"l1": (least_l1, l1, 1), "linf": (least_linf, linf, np.inf)}


def free_part(plant, design, kind):
    """The norm of the samples that u can change."""
    samples = Loop(plant, design.controller).disturbance.samples()[plant.b.delay :]
    return np.linalg.norm(samples, SOLVERS[kind][2])


@pytest.mark.parametrize(
    ("degree", "total", "peak"),
    [
        (0, 3.8008, 1.5004),
        (1, 3.4219, 1.1399),
        (2, 3.2473, 0.9108),
        (3, 3.1531, 0.8100),
        (7, 3.0306, 0.6043),
        (15, 3.0116, 0.5166),
    ],
)
def test_the_published_table(degree, total, peak):
    structure = Structure(degree + 1, degree + 3, integrators=0)
    design = partial(fixed_poles, PLANT, structure, solver="iterative")
    assert design().objective == pytest.approx(total, abs=1e-4)
    assert free_part(PLANT, design(kind="linf"), "linf") == pytest.approx(peak, abs=1e-4)


@pytest.mark.parametrize("kind", SOLVERS)
@pytest.mark.parametrize("seed", range(20))
def test_designs_agree_with_highs(kind, seed):
    random = np.random.default_rng(seed)
    order = int(random.integers(1, 4))
    plant = Plant.from_q([0, *random.normal(size=order)], [1, *random.normal(size=order)])
    k = stable_polynomial(random, 3) if seed % 2 else [1]
    orders = map(int, random.integers(5, 16, 2))
    structure = Structure(*orders, integrators=seed // 2 % 2)
    ours, theirs = (
        free_part(plant, fixed_poles(plant, structure, k, kind, solver), kind)
        for solver in ("iterative", "highs")
    )
    assert ours == pytest.approx(theirs, rel=1e-5)


@pytest.mark.parametrize("kind", SOLVERS)
@pytest.mark.parametrize(("taps", "count"), [(3, 1), (4, 40), (9, 120)])
def test_the_optimum_is_bracketed(kind, taps, count):
    random = np.random.default_rng(count)
    u, v = random.normal(size=taps), random.normal(size=taps + count - 1)
    solver, size, order = SOLVERS[kind]
    lp, U = LinearProgram(), convolution_matrix(u, count)
    x = lp.unknowns(count)
    optimum = np.linalg.norm(v - U @ lp.minimize(size(U @ x - v))[x], order)
    for columns in (Banded(u, count), Dense(U)):
        fit, early = solver(v, columns), solver(v, columns, max_steps=2)
        assert (fit.converged, early.converged, early.steps) == (True, False, 2)
        assert np.linalg.norm(v - U @ fit.x, order) == pytest.approx(fit.value)
        assert (fit.lower, fit.value) == pytest.approx((optimum, optimum), rel=1e-5)
        assert early.lower < optimum <= early.value * (1 + 1e-9)


@pytest.mark.parametrize("seed", [1093, 1333, 1777])
def test_degenerate_problems_that_jam_the_iteration_converge(seed):
    random = np.random.default_rng(seed)
    order = int(random.integers(1, 5))
    plant = Plant.from_q([0, *random.normal(size=order)], [1, *random.normal(size=order)])
    design = partial(fixed_poles, plant, Structure(*[int(random.integers(6, 40))] * 2))
    assert design(solver="iterative").objective == pytest.approx(design().objective, rel=1e-6)


@pytest.mark.parametrize("solver", [least_l1, least_linf])
def test_an_exact_fit_needs_no_step(solver):
    u = np.array([1, 0.3, -2])
    fit = solver(np.convolve(u, [0.1, 7]), Banded(u, 2))
    assert (fit.converged, fit.steps) == (True, 0)
    assert fit.x == pytest.approx([0.1, 7])


def test_a_run_that_has_not_converged_is_an_error(monkeypatch):
    module = importlib.import_module("superstable.designer.methods.fixed_poles")
    monkeypatch.setattr(module, "least_l1", partial(least_l1, max_steps=3))
    with pytest.raises(SolverError, match="not converged after 3 steps"):
        fixed_poles(PLANT, Structure(3, 5, integrators=0), solver="iterative")


def test_the_solver_is_a_key_of_the_spec(tmp_path):
    design = {"method": "fixed-poles", "r_order": 3, "t_order": 5, "integrators": 0}
    write = partial(spec_file, tmp_path, plant=TABLE, design=design, controller=None)
    result = cli_json("design", write(design__solver="iterative"))
    assert result["objective"] == pytest.approx(3.2473, abs=1e-4)
    done = cli("design", write(design__solver="simplex"))
    assert done.exit_code == 2
    assert "design.solver" in done.output


def test_bad_input_names_its_cause():
    with pytest.raises(InputError, match="solver"):
        fixed_poles(PLANT, Structure(3, 5), solver="simplex")
    with pytest.raises(InputError, match="one for each row"):
        least_l1(np.ones(3), Banded(np.ones(2), 5))
    with pytest.raises(InputError, match="not zero"):
        Banded(np.zeros(2), 5)
