"""Unstable modes that a model hides. Each case is built from roots that are known beforehand."""

import math
import tomllib

import control
import numpy as np
import pytest
from flint import fmpq
from scipy import signal

from superstable.designer import InputError, Plant, Poly, Problem, controller_from, plant_from
from superstable.designer.algebra import Rational, Stabilizing, internally_stable
from superstable.designer.errors import InfeasibleError
from superstable.designer.multivariable import MatrixPlant
from superstable.designer.plants.transfer import Transfer
from superstable.designer.polynomials.poly import ONE, from_poles
from superstable.designer.polynomials.roots import is_schur
from superstable.frontend import generate, load_spec
from superstable.frontend.spec.expression import parse

from support import ROOT, spec

FAULTS = ROOT / "tests/faults"
HEATERS = tomllib.loads((ROOT / "examples/two_heaters.toml").read_text())
BETWEEN_ENTRIES = (
    "an unstable pole that several entries of the plant have is taken as one physical mode "
    "wherever the matrix allows it"
)


def matrix(rows, disturbance=None):
    columns = [{"size": 1, "tf": disturbance}] if disturbance else []
    return spec(HEATERS, sample_time=1.0, plant={"tf": rows}, design={}, disturbances=columns)


def dense(order, seed):
    """Stable, since the coefficients after the first add up to less than 1 in size."""
    values = np.random.default_rng(seed).integers(1, 900, order)
    return Poly([1, *(fmpq(int(x), 1000 * order) for x in values)])


def test_twin_pendulums_are_refused_at_order_42():
    with pytest.raises(InputError, match=r"plant\.A: .* share the unstable factor at s = 2,"):
        load_spec(FAULTS / "hidden_mode_order_42.toml")


def test_twin_pendulums_in_a_sum_are_an_assumption():
    problem = load_spec(FAULTS / "hidden_mode_in_a_sum.toml").problem
    (assumption,) = problem.assumptions
    assert "one physical mode" in assumption
    assert problem.plant.with_gain(2).with_delay(fmpq(1, 2)).shared_pole


@pytest.mark.parametrize("seed", range(20))
def test_the_schur_test_places_roots_a_hair_from_the_circle(seed):
    random = np.random.default_rng(seed)
    rest = from_poles(1 - 0.01 * random.uniform(0.01, 1, random.integers(1, 50)))
    cos, gap = fmpq(int(random.integers(-99, 100)), 100), fmpq(1, 10 ** int(random.integers(1, 40)))
    for radius in (1 - gap, fmpq(1), 1 + gap):
        pair = Poly([1, -2 * radius * cos, radius**2])
        assert is_schur(rest * pair ** (1 + seed % 3)) == (radius < 1)


@pytest.mark.parametrize(
    ("factor", "hidden"),
    [
        ([-2, 1], "s = 2,"),
        ([0, 1], "s = 0,"),
        ([9, 0, 1], r"s = 0\+3j"),
        ([-2, 0, 1], "s = 1.41421"),
        ([1, 0, 3, 0, 1], r"s = 0\+1.61803j"),
        ([9, -1e-30, 1], r"s = .*\+3j"),
        ([9, 1e-9, 1], None),
        ([1e-30, 1], None),
    ],
)
@pytest.mark.parametrize("times", [1, 3])
def test_a_repeated_factor_in_s_at_the_highest_order(factor, hidden, times):
    common = Poly(factor) ** times
    lags = math.prod((Poly([i + 1, 1]) for i in range(59 - common.degree)), start=ONE)
    system = Transfer("s", common * lags, common * lags * Poly([1, 7]))
    if hidden:
        with pytest.raises(InputError, match=f"unstable factor at {hidden}"):
            system.plant(0.01, disturbance=[1])
    else:
        assert list(system.plant(0.01).a) == pytest.approx([1, -math.exp(-0.01 / 7)])


@pytest.mark.parametrize("order", [42, 300, 1990])
@pytest.mark.parametrize(
    ("factor", "hidden"),
    [
        ([1, -1.001], "z = 1.001,"),
        ([1, -1], "z = 1,"),
        ([1, 1], "z = -1,"),
        ([1, -1.2, 1], r"z = 0.6\+0.8j"),
        ([1, -0.9999999999999], "z = 1,"),
        ([1, -0.999999], None),
    ],
)
def test_a_repeated_factor_in_z_and_q(order, factor, hidden):
    common = Poly(factor) ** 3
    a, b = common * dense(order, 1), (common * dense(order - 1, 2)).shifted(1)
    for build in (Plant.from_q, Plant.from_z):
        if hidden:
            with pytest.raises(InputError, match=f"unstable factor at {hidden}"):
                build(b, a)
        else:
            assert build(b, a).a == a


def test_a_common_factor_of_high_order_is_decided_too():
    stable = dense(1000, 3)
    assert Plant.from_q(stable.shifted(1), stable * Poly([1, -2])).a.degree == 1001
    unstable = stable * Poly([1, -1.000001])
    with pytest.raises(InputError, match="unstable factor of order 1001"):
        Plant.from_q(unstable.shifted(1), unstable)


@pytest.mark.parametrize(("poles", "zeros"), [(0, 0), (50, 45), (1990, 3), (3, 1990), (250, 260)])
def test_a_zero_beside_an_unstable_pole(poles, zeros):
    def plant(zero):
        b = dense(zeros, 4) * Poly([0, 1, -zero])
        return Plant.from_q(b, dense(poles, 5) * Poly([1, -1.5]))

    with pytest.raises(InputError, match=r"unstable factor at z = 1\.5,"):
        plant(1.5 + 1e-10)
    assert plant(1.5 + 1e-8).a.degree == poles + 1


@pytest.mark.parametrize(("variable", "pole"), [("s", 2.0), ("z", 1.001)])
def test_a_zero_beside_a_pole_among_crowded_roots(variable, pole):
    crowd = [pole - 2.5 * (variable == "s") - 0.002 - i * 1e-4 for i in range(55)]
    with pytest.raises(InputError, match=f"unstable factor at {variable} = {pole:g},"):
        Transfer.from_roots(variable, [pole + 1e-13], [pole, *crowd], 1).plant(0.1)


def twins(order, pole, discrete, unobservable):
    """A stable chain, and two equal modes of which u reaches, or y shows, only one."""
    lags = np.linspace(0.1, 0.9, order - 2) - (not discrete)
    A, B, C = np.diag([pole, pole, *lags]), np.ones((order, 1)), np.ones((1, order))
    (C.T if unobservable else B)[0] = 0
    return A, B, C, [[0]]


@pytest.mark.parametrize("unobservable", [False, True])
@pytest.mark.parametrize(("dt", "pole"), [(0, 2), (0, 0), (0.1, 1.5), (0.1, -1)])
def test_state_space_of_both_libraries(dt, pole, unobservable):
    matrices = twins(44, pole, bool(dt), unobservable)
    theirs = signal.dlti(*matrices, dt=dt) if dt else signal.lti(*matrices)
    for system in (control.ss(*matrices, dt), theirs):
        with pytest.raises(InputError, match=f"unstable factor at . = {pole},"):
            plant_from(system, 0.1)


def test_twins_in_rounded_coordinates():
    A, B, C, D = twins(44, 2, False, False)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=A.shape))[0]
    with pytest.raises(InputError, match="unstable factor at s = 2"):
        plant_from(control.ss(turn @ A @ turn.T, turn @ B, C @ turn.T, D), 0.1)


def test_further_plants_count():
    with pytest.raises(InputError, match=r"plants\[0\]\.tf: .* unstable factor at s = 1,"):
        spec(uncertainty__plants=[{"tf": "(s-1)^2/((s-1)^2*(s+1)^50)"}])
    assert not spec(uncertainty__plants=[{"tf": "2/s"}]).problem.assumptions
    (assumption,) = spec(uncertainty__plants=[{"tf": "1/s + 1/s"}]).problem.assumptions
    assert "one physical mode" in assumption


@pytest.mark.parametrize(
    ("text", "merged"),
    [
        ("1/s + 1/s^2", True),
        ("1/(s^2+4) - 3/((s^2+4)*(s+1))", True),
        ("(1/(s-1) + 1/(s-1))^2*exp(-s)/(s+1)", True),
        ("1/(s+1) + 2*(1/(s-1) + 1/(s-1))", True),
        ("(1/(s-1))/((s+2)/(s-1))", True),
        ("1/(s+3)/(1 + 1/(s-1) + 1/(s-1))", True),
        ("(s-1)^-1 + (s-1)^-1", True),
        ("1/(z+1) + 1/(z+1)", True),
        ("q/(1-q^500) + q^2/(2-2*q^500)", True),
        ("q/(1-2*q) + q/(1-2*q)", True),
        ("1/(s-1) + 1/(s-2)", False),
        ("1/(s-1)^2", False),
        ("1/(s+1) + 1/(s*(s+1))", False),
        ("z^-1 + z^-2", False),
        ("q^3*(1/q + 1/q^2)", False),
        ("q/(1-q/2) + q/(1-q/2)", False),
        ("1/(z-0.999)^50 + 1/(z-0.999)^50", False),
    ],
)
def test_expressions_record_the_unstable_poles_that_they_merge(text, merged):
    assert bool(spec(plant={"tf": text}).problem.assumptions) == merged


@pytest.mark.parametrize("text", ["0/(s-1) + 1/(s+1)", "1/(s-1) + 1/(s+1) - 1/(s-1)"])
def test_a_term_that_vanishes_leaves_its_mode(text):
    with pytest.raises(InputError, match="unstable factor at s = 1,"):
        spec(plant={"tf": text})


@pytest.mark.parametrize(
    ("rows", "disturbance", "cause"),
    [
        ([["(s-2)^2/((s-2)^2*(s+1)^45)", 0], [0, "1/s"]], None, "input 0 to output 0.* s = 2,"),
        ([["1/z", 0], [0, "(z-1)^3/((z-1)^3*(z-0.9)^45)"]], None, "input 1 to output 1.* z = 1,"),
        ([["1/z", "1/(z-2) - 1/(z-2)"], [0, "1/z"]], None, "input 1 to output 0.* z = 2,"),
        ([["q", "0/(1-2*q)"], [0, "q"]], None, "input 1 to output 0.* z = 2,"),
        ([["1/z", 0], [0, "1/z"]], [0, "(z-2)/(z*(z-2))"], "a disturbance to output 1.* z = 2,"),
        ([["1/z", 0], [0, "1/(z-1)"]], ["1/(z-1)", 0], "z = 1, which no input reaches"),
        ([["1/s", 0], [0, "1/(s+1)"]], ["1/s^2", 0], "s = 0, which no input reaches"),
        ([["1/s", f"1/(s^2+{2 * math.pi}^2)"], [0, "1/(s+1)"]], None, "alias"),
    ],
)
def test_hidden_modes_of_a_matrix(rows, disturbance, cause):
    with pytest.raises(InputError, match=cause):
        matrix(rows, disturbance)


def test_what_a_matrix_assumes():
    def assumed(first, second, disturbance=None):
        return list(matrix([[first, 0], [0, second]], disturbance).model.assumptions)

    in_a_sum = spec(plant={"tf": "1/s + 1/s"}).problem.assumptions
    assert assumed("1/(z-1)", "1/(z-2)") == assumed("1/(z-0.9)", "1/(z-0.9)") == []
    assert assumed("1/(z-1)", "1/(z-1)") == [BETWEEN_ENTRIES]
    assert assumed("1/(z-1)", "1/z", ["1/(z-1)", 0]) == [BETWEEN_ENTRIES]
    assert assumed("1/(z-1) + 1/(z-1)", "1/z") == in_a_sum
    assert assumed("1/z", "1/z", ["(1/(z-1))/(z/(z-1))", 0]) == in_a_sum
    assert assumed("1/s + 1/s", "1/s") == [BETWEEN_ENTRIES, *in_a_sum]


def test_a_dead_time_in_a_discrete_matrix_is_not_dropped():
    with pytest.raises(InputError, match="dead time as a power"):
        MatrixPlant.from_transfers([[parse("1/z").delayed(2)]])


@pytest.mark.parametrize(
    ("rows", "disturbance"),
    [
        ([["1/(z-2)", "1/z"], ["1/(z-2)", "2/z"]], ["1/(z-2)", 0]),
        ([["1/s", "1/(s+1)"], ["1/s", "2/(s+1)"]], None),
    ],
)
def test_a_mode_that_rows_hide_together_stays_in_the_loop(rows, disturbance):
    with pytest.raises(InfeasibleError):
        generate(matrix(rows, disturbance))


@pytest.mark.parametrize(
    "poles",
    [
        [10j * math.pi, -10j * math.pi],
        [20j * math.pi, -20j * math.pi],
        [1 + 31.4159265j, 1 - 31.4159265j],
        [3j, -3j, (3 + 20 * math.pi) * 1j, -(3 + 20 * math.pi) * 1j],
    ],
)
def test_poles_that_sampling_aliases(poles):
    system = Transfer.from_roots("s", [], [*poles, -1], 1)
    sampled = control.c2d(control.ss(control.zpk([], [*poles, -1], 1)), 0.1)
    pencil = np.hstack([np.exp(0.1 * poles[0]) * np.eye(len(poles) + 1) - sampled.A, sampled.B])
    assert np.linalg.svd(pencil, compute_uv=False)[-1] < 1e-7  # the Hautus test
    with pytest.raises(InputError, match="alias onto one pole"):
        system.plant(0.1)
    assert system.plant(0.07).a.degree == len(poles) + 1


def test_stable_poles_may_alias_and_close_poles_are_no_alias():
    for poles in ([-1 + 10j * math.pi, -1 - 10j * math.pi], [1e-9j, -1e-9j], [2, 2 + 1e-9]):
        assert Transfer.from_roots("s", [], poles, 1).plant(0.1).a.degree == 2


@pytest.mark.parametrize(
    "table",
    [
        {"tf": "9*(s-0.01)/(s-0.01)"},
        {"tf": "9*(z-2)/(z-2)"},
        {"R": [1, -1], "T": [9, -9]},
        {"R": [1, -2], "T": [9, -18], "S": [9]},
    ],
)
def test_a_mode_hidden_in_a_given_controller_is_not_proved(table):
    assert generate(spec(controller={"kp": 9})).verdict == "proved"
    assert generate(spec(controller=table)).verdict == "failed"


def test_the_algebra_does_not_lose_a_hidden_mode():
    hidden, lag = parse("(s-1)/((s-1)*(s+1))"), parse("(s+2)/((s+2)*(s+1))")
    assert internally_stable(lag, lag)
    assert not internally_stable(hidden, 1)
    assert not internally_stable(lag, hidden)
    with pytest.raises(InputError, match="unstable factor at s = 1,"):
        Stabilizing.of(hidden)
    unstable = Rational.of(parse("1/(s-1)"))
    for system in (Rational.of(hidden), (unstable + unstable) * lag / 2 - lag):
        assert Problem(system.plant(0.1)).assumptions
    assert not Problem((unstable * lag + lag).plant(0.1)).assumptions
    assert Rational.of(hidden) == Rational.of(lag)


def test_an_unspecified_timebase_is_not_guessed():
    lag = control.tf([1], [1, 0.5], None)
    for system in (lag, control.ss(lag)):
        for convert in (plant_from, controller_from):
            with pytest.raises(InputError, match="dt=None"):
                convert(system, 0.1)
    for gain in (control.tf(2, 1), control.ss([], [], [], 2)):
        assert gain.dt is None
        assert list(controller_from(gain, 0.1).T) == [2]
    assert plant_from(signal.lti([1], [1, 0.5]), 0.1).continuous
    assert list(plant_from(signal.dlti([1], [1, 0.5], dt=None), 0.1).a) == [1, 0.5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("exp(-10^400*s)/(s+1)", "dead time beyond"),
        ("exp(-10^-400*s)/(s+1)", "dead time beyond"),
        ("exp(-s)^(10^400)/(s+1)", "check the exponents"),
        ("1^(10^5000)/(s+1)", "check the exponents"),
        ("1e999/(s+1)", "1e999, which is beyond"),
        ("1/(1e-999*s^2+s+1)", "1e-999, which is beyond"),
        ("10^400/(s+1)", "gain is beyond"),
        ("10^-400/(s+1)", "gain is beyond"),
        ("1/(s+10^400)", "pole or zero beyond"),
        ("(s-10^-400)/(s+1)^2", "pole or zero beyond"),
        ("1/(s-1e90)", "grows by"),
        ("1e90/(s+1e90)", "decays by"),
        ("1/(s+1)^2000", "order is above"),
        ("10^400/(z-0.5)", "beyond 1e±150"),
        ("1/(z-10^400)", "beyond 1e±150"),
        ("10^-400*q", "beyond 1e±150"),
    ],
)
def test_extreme_numbers_in_expressions(text, cause):
    readers = [
        lambda: spec(plant={"tf": text}),
        lambda: matrix([[text, 0], [0, 0]]),
        lambda: generate(spec(controller={"tf": text, "discretise": "zoh"})),
    ]
    if "s" not in text:
        readers.append(lambda: generate(spec(design__command=text)))
    for read in readers:
        with pytest.raises(InputError, match=cause):
            read()


def test_large_numbers_that_cancel_are_kept():
    plant = spec(plant={"tf": "10^400/(10^400*z - 10^400/2)"}).problem.plant
    assert (list(plant.b), list(plant.a)) == ([0, 1], [1, -0.5])
    assert parse("10^400/(10^400*s + 10^400)").plant(1).a == Plant.from_s([1], [1, 1], 1).a
