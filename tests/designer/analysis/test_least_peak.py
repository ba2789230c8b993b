"""The least peak error: Halpern's examples, a plain LP as oracle, and designs that must obey it."""

import numpy as np
import pytest
from scipy.optimize import linprog

from superstable.designer import (
    Controller,
    InfeasibleError,
    InputError,
    Loop,
    Plant,
    Poly,
    Structure,
    Uncertainty,
    fixed_poles,
    from_poles,
    peak_tracking,
)
from superstable.designer.analysis.interpolation import Interpolation
from superstable.designer.analysis.least_peak import least_l1, least_peak, program
from superstable.designer.analysis.reference_error import command_error
from superstable.designer.methods.min_peak import min_peak
from superstable.designer.models.reference_signal import STEP, Command

from support import series, stable_polynomial

PLANT = Plant.from_q([0, 5, -10], [1, -10.5, 5])
SECTION_7_1 = Interpolation.tracking(PLANT.a, PLANT.b, dof=1)
SECTION_7_2 = Interpolation.tracking([-0.6, 1], Poly([0, 0.7, 1]) * Poly([-0.5, 1]), dof=1)
COMMANDS = [STEP, Command.ramp(), Command.sine(0.05), Command([1, -3], [1, -0.5])]


def decided(problem, nu, rel=1e-9):
    least = least_peak(problem)
    assert least.aligned
    assert least.lower <= least.nu <= least.upper <= least.lower * (1 + 1e-7)
    assert least.nu == pytest.approx(nu, rel=rel)
    return least


def errors(plant, controller, command, count=3000):
    k = controller.characteristic(plant)
    n = command.num * (k - plant.b * controller.S)
    common = n.gcd(command.den)
    return series(n // common, k * (command.den // common), count)


def test_section_4_1_1():
    b, command = Poly([0.5, 1]) * Poly([-0.9, 1]), Command([28 / 57, -20 / 57])
    problem = Interpolation.tracking([1], b, command)
    assert decided(problem, 1 / 3).response.pole == -1
    assert program(problem, 1, 1.0).samples(2) == pytest.approx([0.649123, -0.0526316], abs=1e-6)


def test_section_7_1():
    least = decided(SECTION_7_1, 13.5)
    assert least.lower <= 13.5 <= least.upper
    assert least.response.samples(4) == pytest.approx([1, -11.5, 13.5, 13.5])
    assert program(SECTION_7_1, 2, 0.999).peak == pytest.approx(13.5150, abs=5e-5)
    assert program(SECTION_7_1, 11, 0.0).peak == pytest.approx(13.5148, abs=5e-5)


def test_section_7_2():
    response = decided(SECTION_7_2, 9.890883, rel=1e-7).response
    assert (response.m, response.pole) == (17, -1)
    assert program(SECTION_7_2, 3, 1.0).peak == pytest.approx(9.897436, abs=1e-6)


def test_section_7_3():
    assert decided(Interpolation.from_points([(0.5 + 0.5j, 1 + 0.5j)]), 0.45).response.period == 8


def test_section_7_4():
    decided(Interpolation.tracking([1], Poly([0.9, 1]) * Poly([-0.5, 1])), 1)


def test_a_search_cut_short_gives_a_bracket():
    least = least_peak(SECTION_7_2, max_head=2)
    assert not least.aligned
    assert 9 < least.lower < 9.8908831 < least.upper < 10


def test_leaving_out_the_delay():
    # φ = 1 + q + q²ψ must be 1/(1 − q) at q = −1/2, so ψ(−1/2) = 2/3 and ‖ψ‖∞ = 1/3.
    problem = Interpolation.tracking([1], [0, 0, 1, 2])
    assert least_peak(problem).nu == 1
    assert least_peak(problem, skip_delay=True).nu == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    "data",
    [
        [(0.6, 1), (0.6, -2), (0.6, 3), (-0.3, 0)],
        [(0.3 + 0.6j, 1j), (0.3 + 0.6j, 2), (0.5, 1)],
        [(0, 0.1), (0, 0.2), (0.7, 3), (-0.7, 1), (0.7j, 1)],
    ],
)
def test_repeated_and_complex_points_against_a_long_plain_lp(data):
    t, rows, values = np.arange(150), [], []
    for i, (q, value) in enumerate(data):
        order = [p for p, _ in data[:i]].count(q)
        row = [1, t, t * (t - 1) / 2][order] * complex(q) ** np.maximum(t - order, 0)
        rows += [row.real, row.imag]
        values += [complex(value).real, complex(value).imag]
    matrix = np.column_stack([rows, -np.array(values)])
    bounds = [(-1, 1)] * len(t) + [(0, None)]
    plain = linprog(-np.eye(len(t) + 1)[-1], A_eq=matrix, b_eq=np.zeros(len(rows)), bounds=bounds)
    decided(Interpolation.from_points(data), -1 / plain.fun, rel=1e-6)


def random_plant(random):
    b = Poly(stable_polynomial(random, int(random.integers(1, 3)), 2.5).round(2))
    a = stable_polynomial(random, int(random.integers(1, 4)), 1.8).round(2)
    return Plant.from_q(b.shifted(int(random.integers(1, 3))), a)


@pytest.mark.parametrize("seed", range(24))
def test_no_design_beats_the_lower_bound_and_min_peak_comes_close(seed):
    plant = random_plant(np.random.default_rng(seed))
    dof, command = 1 + seed % 2, COMMANDS[seed // 2 % 4]
    problem = Interpolation.tracking(plant.a, plant.b, command, dof)
    least, later = least_peak(problem), least_peak(problem, skip_delay=True)
    structure = Structure(9, 9, dof=dof)
    near = min_peak(plant, structure, 0.02, command)
    bounded = peak_tracking(plant, structure, command=command)
    placed = fixed_poles(plant, structure, from_poles([0.5, 0.2]))
    for design in (near, bounded, placed):
        found = np.abs(errors(plant, design.controller, command))
        assert found.max() >= least.lower * (1 - 1e-9)
        assert found[problem.delay :].max() >= later.lower * (1 - 1e-9)
        assert design is placed or found.max() <= design.objective * (1 + 1e-6)
    assert near.objective <= 1.02 * least.lower
    assert Loop(plant, near.controller).stable
    assert near.controller.integrators >= 1


@pytest.mark.parametrize("dof", [1, 2])
@pytest.mark.parametrize(
    ("b", "a"),
    [([0, 1, 1], [1, -2]), ([0, 1, -2], [1, -1]), ([0, 1, -3], [1, -1, 1])],
)
def test_roots_on_the_circle_do_not_keep_a_design_from_the_limit(b, a, dof):
    problem = Interpolation.tracking(a, b, dof=dof)
    design = min_peak(Plant.from_q(b, a), Structure(1, 1, dof=dof), 0.05)
    assert 1 <= design.objective / least_peak(problem).lower <= 1.05


def test_refusals_name_their_cause():
    with pytest.raises(InfeasibleError, match="zero at z = 1,"):
        Interpolation.tracking([1, -0.5], [0, 1, -1])
    with pytest.raises(InfeasibleError, match="only 1e-07 outside"):
        least_peak(Interpolation.tracking([1, -1.0000001], [0, 1], dof=1))
    with pytest.raises(InputError, match="inside the unit circle"):
        Interpolation.from_points([(1, 1)])
    with pytest.raises(InputError, match="tolerance"):
        min_peak(PLANT, Structure(1, 1), 0)


def test_the_l1_optimum_is_what_high_orders_tend_to():
    plant = Plant.from_q([0, 1], [1, -2.7, 23.5, 4.6], disturbance=[1, -2.5, 1.501])
    best = least_l1(Interpolation.disturbance(plant.a, plant.b, plant.c))
    assert best == pytest.approx(3.0116, abs=1e-4)
    assert best <= fixed_poles(plant, Structure(20, 22, integrators=0)).objective * (1 + 1e-9)


def test_steady_state_errors_have_their_closed_forms():
    loop = Loop(Plant.from_q([0, 1], [1]), Controller([1, -1], [0.5]))  # (1 − q)/(1 − q/2)
    assert command_error(loop, Command.ramp()).steady_state == pytest.approx(2)
    sine, q = command_error(loop, Command.sine(0.1)), np.exp(0.2j * np.pi)
    assert sine.steady_state == pytest.approx(abs((1 - q) / (1 - q / 2)))
    assert sine.samples(50) == pytest.approx(
        errors(loop.plant, loop.controller, Command.sine(0.1), 50)
    )
    assert command_error(loop, Command([1], Poly([1, -1]) ** 3)) is None


def test_the_bound_for_a_ramp_holds_across_the_ball():
    ramp, ball = Command.ramp(), Uncertainty(num_l1=0.005, den_l1=0.005)
    design = peak_tracking(PLANT, Structure(7, 7), ball, command=ramp)
    for sign in (1, -1):
        plant = Plant.from_q([0, 5 + sign * 0.005, -10], [1, -10.5, 5 - sign * 0.005])
        assert np.abs(errors(plant, design.controller, ramp)).max() <= design.objective
