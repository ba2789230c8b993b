import math
from operator import mul

import control
import numpy as np
import pytest
from flint import arb, ctx, fmpq

from superstable.designer import (
    Controller,
    Loop,
    Plant,
    Poly,
    UnstableError,
    beta,
    decay,
    gamma,
    norm,
)
from superstable.designer.analysis.frequency_response import evaluate, peak_gain
from superstable.designer.polynomials.response_bounds import invert, is_stable

from support import series, stable_polynomial


def test_lemma_2():
    k = [1, -0.2, -0.3, -0.1, 0, 0, 0, 0, -0.2]
    assert gamma([1], k) == 5
    assert norm([1], k, "l1") == pytest.approx(5, rel=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_norms_agree_with_recursion(seed):
    random = np.random.default_rng(seed)
    n, k = random.normal(size=4), 3 * stable_polynomial(random, 5)
    h = series(n, k, 4096)
    assert norm(n, k, "l1") == pytest.approx(np.abs(h).sum(), rel=1e-9)
    assert norm(n, k, "linf") == pytest.approx(np.abs(h).max(), rel=1e-9)
    assert norm(n, k, "h2") == pytest.approx(np.linalg.norm(h), rel=1e-9)
    peak = np.abs(np.fft.rfft(h, 1 << 20)).max()
    assert peak <= norm(n, k, "hinf") <= peak * 1.0001


@pytest.mark.parametrize(("gap", "order"), [(fmpq(1, 1000), 6), (fmpq(1, 7), 2)])
def test_bounds_enclose_a_closed_form_where_doubles_fail(gap, order):
    k = Poly([1, gap - 1]) ** order  # Its impulse response is positive, so the norm is 1/k(1).
    for inverse in (invert(k), invert(k).squared()):
        exact = 1 / inverse.k(1)
        assert exact <= inverse.impulse(Poly([1])).l1 <= exact * (1 + fmpq(1, 10**7))


def test_peak_between_grid_points_is_found():
    k = Poly([1, -2 * 0.9999 * math.cos(1.2345), 0.9999**2])
    omega = 1.2345 + np.linspace(-1e-4, 1e-4, 2001)
    true = (1 / np.abs(evaluate(k, omega))).max()
    assert true <= peak_gain(invert(k).impulse(Poly([1]))) <= 1.001 * true


@pytest.mark.parametrize("k", [[1, -1], [1, 0, 1], [1, -1.0000001], [1, -0.2, 1.01], [1, 3, 3]])
def test_unstable_and_marginal_polynomials_are_never_proved(k):
    assert not is_stable(Poly(k))
    with pytest.raises(UnstableError):
        norm([1], k, "l1")


def test_n_step_performance_tends_to_the_true_norm():
    n, k = [1, 0.5], [1, -1.2, 0.5]
    assert gamma(n, k) == beta(n, k) == math.inf
    levels = [gamma(n, k, steps) for steps in (10, 30, 90)]
    assert levels == sorted(levels, reverse=True)
    assert levels[-1] == pytest.approx(np.abs(series(n, k, 500)).sum(), rel=1e-9)


def test_decay_is_reached_by_the_worst_start():
    y = [10.0, 10.0]
    for _ in range(8):
        y.append(0.5 * y[-2] + 1)
    assert decay([1], [1, 0, -0.5], 10, 8) == pytest.approx(y[2:])


def test_margins_agree_with_python_control():
    plant = Plant.from_s([1], [1, 3, 2, 0], 0.1)
    controller = Controller([1, -0.5], [3, -2.5])
    gain = control.tf([*plant.b], [*plant.a], 0.1) * control.tf([3, -2.5], [1, -0.5], 0.1)
    omega = np.logspace(-2, math.log10(31), 500)
    up, phase, _, _, crossover, _ = control.stability_margins(control.frd(gain, omega))
    margins = Loop(plant, controller).margins
    assert (margins.gain_up, margins.phase) == pytest.approx((up, phase), rel=1e-3)
    assert margins.delay == pytest.approx(math.radians(phase) / crossover, rel=1e-3)


def test_gain_margins_of_an_unstable_plant():
    margins = Loop(Plant.from_q([0, 1], [1, -2]), Controller([1], [2])).margins
    assert (margins.gain_down, margins.gain_up) == pytest.approx((0.5, 1.5))


def test_pid_round_trip_and_difference_equation():
    gains = {"kp": 2.0, "ki": 0.5, "kd": 3.0, "tf": 0.4}
    controller = Controller.from_pid(**gains, sample_time=0.1)
    assert controller.pid(0.1) == pytest.approx(gains)
    t = np.arange(20)
    expected = 2 + 0.05 * (t + 1) + 6 * 0.8**t
    assert np.cumsum(series(controller.T, controller.R, 20)) == pytest.approx(expected)


def test_an_integrator_survives_float_coefficients():
    R = np.convolve([1, -2, 1], [1, -1 / 3, 1 / 7])
    assert Controller(R, [1 / 3, 0.1], [1 / 3 + 0.1]).integrators == 2
    assert Controller([1, -0.999999], [1]).integrators == 0


@pytest.mark.parametrize("delay", [0, 40])
@pytest.mark.parametrize("differences", range(5))
def test_response_errors_are_true_bounds_when_the_product_cancels(differences, delay):
    k = Poly([1, -0.99]) ** 3 * Poly([1, -1.97, 0.9704])
    n = Poly([1, -1]) ** differences * (Poly([1, -0.995]) + Poly([0.3]).shifted(delay))
    response, exact = invert(k).impulse(n), []
    with ctx.workprec(400):
        taps = [arb(x) for x in k.coefficients[1:]]
        for t in range(len(response.values) + 2000):  # Midpoints: the balls would blow up.
            exact.append((arb(n[t]) - sum(map(mul, taps, exact[:-6:-1]))).mid())
        gap = sum(abs(x - y) for x, y in zip(exact, response.samples(len(exact)), strict=True))
        assert gap <= arb(response.error) < arb(response.l1) * 1e-7
