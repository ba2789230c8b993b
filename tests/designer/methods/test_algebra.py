"""The algebraic library against Kučera's examples, python-control and its own identities."""

import math
import re

import control
import numpy as np
import pytest

from superstable.designer import InfeasibleError, InputError, Loop, Poly, UnstableError
from superstable.designer.algebra import (
    Rational,
    Stabilizing,
    bezout,
    coprime_fraction,
    deadbeat,
    h2_norm,
    h2_optimal,
    inner_outer,
    internal_model,
    internally_stable,
    most_robust,
    spectral_factor,
)

from support import ROOT, cli_json, spec_file, stable_polynomial

tf = Rational.from_coefficients
BOUNDARY = {"s": 1j * np.array([0.03, 0.7, 11]), "z": np.exp(1j * np.array([0.03, 0.7, 3]))}
SEEDED = pytest.mark.parametrize(
    ("variable", "seed"), [(variable, seed) for variable in "sz" for seed in range(12)]
)


def random_plant(random, variable):
    order = int(random.integers(1, 6))
    return tf(variable, random.normal(size=order), [1, *random.normal(size=order)])


def random_stable(random, variable):
    order = int(random.integers(1, 4))
    den = stable_polynomial(random, order)
    if variable == "s":  # Moving the unit circle left by one puts it in the left half-plane.
        den = np.poly(np.roots(den) - 1).real
    return tf(variable, random.normal(size=order + 1), den)


def in_control(G):
    if G.variable == "s":
        return control.tf(list(G.num)[::-1], list(G.den)[::-1])
    return control.tf(*([float(p[i]) for i in range(G.order + 1)] for p in (G.num, G.den)), 1)


def is_stable(system):
    poles = system.poles()
    return bool(np.all(np.abs(poles) < 1 if system.dt else poles.real < 0))


def test_least_h2_norm_of_section_21_7():
    plant = tf("s", [1, -2], [1, 1])
    assert inner_outer(plant) == (tf("s", [1, -2], [1, 2]), tf("s", [1, 2], [1, 1]))
    best = h2_optimal(plant)
    assert best.norm == pytest.approx(2, rel=1e-12)
    assert tf("s", [-1, -1], [1, 2]) == best.W


def test_largest_margin_of_section_21_8():
    best = most_robust(tf("z", [1], [1, -1]))
    assert best.norm == pytest.approx(math.sqrt(2), rel=1e-6)
    assert best.controller.order == 0
    assert best.controller(0) == pytest.approx(1, rel=1e-6)


def test_robust_tracking_of_section_21_9():
    plant, sinusoid = tf("z", [1], [1, -2]), tf("z", [1], [1, -1, 1])
    C = internal_model(plant, sinusoid)
    assert (list(C.den), list(C.num)) == ([1, -1, 1], [3, -3, 2])
    assert Stabilizing.of(plant).parameter(C) == tf("z", [-1, 1], [1, 0])
    assert (sinusoid / (1 + tf("z", [1.02], [1, -2.01]) * C)).stable


def test_deadbeat_of_section_21_10():
    plant = tf("z", [1], [1, -2, 1])
    C, family = deadbeat(plant), Stabilizing.of(plant)
    assert (list(C.den), list(C.num), C.order) == ([1, 2], [3, -2], 1)
    assert family.controller(0) == C
    assert family.controller(-3).den.integrators() == 1
    assert family.controller(-3) == deadbeat(plant, tf("z", [1], [1, -1]))
    assert h2_optimal(plant, plant).controller == C
    assert min(np.arange(-3, 3.5, 0.5), key=lambda W: h2_norm(family.maps(W).load)) == 0


@SEEDED
def test_every_member_stabilises_and_gives_its_maps(variable, seed):
    random = np.random.default_rng(seed)
    plant = random_plant(random, variable)
    family = Stabilizing.of(plant, rate=1 + seed % 3)
    assert plant == family.B / family.A
    for _ in range(5):
        W = random_stable(random, variable)
        C, maps = family.controller(W), family.maps(W)
        assert internally_stable(plant, C)
        assert is_stable(control.feedback(in_control(plant), in_control(C)))
        assert family.parameter(C) == W
        S = 1 / (1 + plant * C)
        assert (maps.sensitivity, maps.complementary) == (S, 1 - S)
        assert (maps.load, maps.noise_gain) == (plant * S, C * S)


@SEEDED
def test_stability_norm_and_factors_agree_with_python_control(variable, seed):
    random = np.random.default_rng(seed)
    G, H = random_stable(random, variable), random_plant(random, variable)
    for gain in (-1, 0.05, 0.5, 5):
        assert internally_stable(G, gain) == is_stable(control.feedback(in_control(G), gain))
    lagged = G * tf(variable, [1], [1, 0.5])
    assert h2_norm(lagged) == pytest.approx(control.norm(in_control(lagged), 2, method="scipy"))
    inner, outer = inner_outer(lagged)
    F = spectral_factor(G, H)
    assert all(x.stable for x in (inner, outer, F, 1 / F, 1 / inner_outer(G)[1]))
    for point in BOUNDARY[variable]:
        i, o, f, g, h, whole = (in_control(x)(point) for x in (inner, outer, F, G, H, lagged))
        assert (abs(i), i * o, abs(f)) == pytest.approx((1, whole, math.hypot(abs(g), abs(h))))
    X, Y = bezout(G, lagged + 1)
    assert (X.stable, Y.stable, G * X + (lagged + 1) * Y) == (True, True, G.like(1))


@SEEDED
def test_h2_optimum_is_the_linear_quadratic_regulator(variable, seed):
    random = np.random.default_rng(seed)
    plant = random_plant(random, variable)
    n = plant.order
    # w has a minimum-phase path of the least lag, so y reveals the state.
    c = np.poly(-random.uniform(0.1, 0.9, n - 1)) * np.ones(1)
    den = in_control(plant).den[0][0]
    best = h2_optimal(plant, tf(variable, c, den), control_weight=0.5)
    A, C = np.eye(n, k=1) - np.outer(den[1:], np.eye(1, n)), np.eye(1, n)
    B = in_control(plant).num[0][0][:, None]
    cost = (control.lqr if variable == "s" else control.dlqr)(A, B, C.T @ C, 0.25)[1]
    assert best.norm**2 == pytest.approx(c @ cost @ c, rel=1e-6)
    assert internally_stable(plant, best.controller)
    assert best.controller.order < n


def test_continuous_margin_has_its_closed_form():
    """The factors of 1/s over s + 1 are normalised, and Glover and McFarlane's optimum is √2."""
    best = most_robust(tf("s", [1], [1, 0]))
    assert (best.norm, best.controller(1j)) == pytest.approx((math.sqrt(2), 1), rel=1e-6)


def test_an_unstable_cancellation_is_not_internally_stable():
    plant, C = tf("s", [1], [1, -1]), tf("s", [1, -1], [1, 1])
    assert (1 / (1 + plant * C)).stable
    assert not internally_stable(plant, C)
    assert internally_stable(tf("s", [1, 0], [1]), 1)  # the differentiator of section 21.4
    assert not internally_stable(tf("s", [1, 0], [1, 1]), -1)  # ill posed


def test_a_continuous_design_is_sampled_and_built(tmp_path):
    plant = tf("s", [1], [1, 1, 0])
    C = internal_model(plant, tf("s", [1], [1, 0]), [-2 + 1j, -2 - 1j], rate=3)
    poles = control.feedback(in_control(plant), in_control(C)).poles()
    assert np.poly(poles) == pytest.approx(np.poly([-2 + 1j, -2 - 1j, -3, -3]))
    sampled = C.controller(0.01)
    expected = control.c2d(in_control(C), 0.01, "tustin")
    assert list(sampled.T) == pytest.approx(expected.num[0][0])
    assert Loop(plant.plant(0.01), sampled).stable
    path = spec_file(
        tmp_path,
        sample_time=0.01,
        plant={"variable": "s", "num": [1], "den": [1, 1, 0]},
        controller={"variable": "s", "num": list(C.num)[::-1], "den": list(C.den)[::-1]},
        signals={"y_range": [-5, 5], "u_range": [-100, 100]},
        code__format="float64",
    )
    assert cli_json("build", path, "-o", tmp_path / "out")["verdict"] == "proved"


LAG, STEP = tf("s", [1], [1, 1]), tf("s", [1], [1, 0])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: Stabilizing.of(LAG).controller(STEP), InputError, "W: must be proper and stable"),
        (lambda: Stabilizing.of(STEP).parameter(-1), InputError, "does not stabilise"),
        (lambda: LAG + tf("z", [1], [1, 0]), InputError, "continuous and the other discrete"),
        (lambda: LAG.delayed(1.0), InputError, "dead time"),
        (lambda: Rational("s", Poly([1]), Poly()), InputError, "den"),
        (lambda: coprime_fraction(tf("z", [1, 0], [1])), InputError, "improper"),
        (lambda: coprime_fraction(LAG, rate=0), InputError, "rate"),
        (lambda: bezout(LAG, LAG * LAG), InfeasibleError, "not coprime"),
        (lambda: deadbeat(LAG), InputError, "discrete time"),
        (lambda: internal_model(LAG, STEP, [1]), InputError, "left half-plane"),
        (lambda: internal_model(1 - LAG, STEP), InfeasibleError, "zero at a pole"),
        (lambda: h2_optimal(LAG, STEP), InputError, "unstable pole"),
        (lambda: h2_optimal(LAG, LAG), InfeasibleError, "control_weight"),
        (lambda: h2_optimal(LAG, 1, 1.0), InfeasibleError, "strictly proper"),
        (lambda: h2_norm(STEP), UnstableError, "no H2 norm"),
    ],
)
def test_bad_input_names_its_cause(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_the_documented_example_runs():
    page = (ROOT / "docs/algebra.md").read_text(encoding="utf-8")
    (example,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    names = {}
    exec(example, names)
    assert names["loop"].stable
