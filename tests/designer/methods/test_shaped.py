"""The shaped method. Limits are measured here again, by plain recursion and a dense FFT."""

import re
from functools import cache

import numpy as np
import pytest

from superstable.designer import (
    Band,
    InfeasibleError,
    Limits,
    Plant,
    Poly,
    Problem,
    Signals,
    Structure,
    Uncertainty,
    shaped,
)
from superstable.frontend import load_spec

from support import ROOT, series

HEATER = Plant.from_s([0.5], [120, 1], 1.0, delay=10)
USUAL = Limits(sensitivity=1.6, noise_gain=40)


class Measured:
    def __init__(self, plant, controller, count=8192):
        a, b, c = plant.a, plant.b, plant.c
        R, S, T, k = controller.R, controller.S, controller.T, controller.characteristic(plant)
        assert np.abs(np.roots(np.asarray(k))).max(initial=0) < 1
        self.hz = np.fft.rfftfreq(16 * count, plant.sample_time)
        self.sensitivity, self.noise_gain, self.complementary = (
            np.fft.rfft(series(n, k, count), 16 * count) for n in (a * R, a * T, b * T)
        )
        self.load, self.y, self.u = (np.cumsum(series(n, k, count)) for n in (c * R, b * S, a * S))
        self.peaks = np.abs(self.sensitivity).max(), np.abs(self.noise_gain).max()
        self.l1 = lambda n: np.abs(series(n, k, count)).sum()


shared = cache(shaped)


def design(plant, order, limits=USUAL, uncertainty=None, signals=None, objective=None, **structure):
    problem = Problem(plant, uncertainty or Uncertainty(), signals, limits)
    return shared(problem, Structure(order, order, **structure), objective)


# The load errors of a PID tuned by differential evolution, and of an independent order-4 design.
@pytest.mark.parametrize(
    ("plant", "limits", "pid", "fourth"),
    [
        (HEATER, USUAL, 2.9374, 2.5013),
        (Plant.from_s([0.01], [0.005, 0.06, 0.1001], 0.05), Limits(1.6, 200), 0.075349, 0.070402),
        (Plant.from_s([0.21], [1, 0, 0], 0.02), Limits(2, 1200), 0.07798, 0.077938),
        (Plant.from_q([0, 0.031315, 0.031315], [1, -2.0251, 1]), Limits(2, 30), 2.615, 2.1571),
    ],
)
def test_matches_the_best_known_controllers(plant, limits, pid, fourth):
    for order, most in ((2, 1.01 * pid), (4, 1.02 * fourth)):
        found = design(plant, order, limits)
        loop = Measured(plant, found.controller)
        assert found.objective == pytest.approx(np.abs(loop.load).sum(), rel=1e-4)
        assert found.objective <= most
        assert loop.peaks[0] <= limits.sensitivity
        assert loop.peaks[1] <= limits.noise_gain
        assert (np.abs((found.controller.R // Poly([1, -1])).poles()) < 1).all()


@pytest.mark.parametrize(
    ("plant", "limits"),
    [
        (Plant.from_s([1], [1, 0], 0.1, delay=2), Limits(1.6, 5)),
        (Plant.from_s([1], [1, -1], 0.02, delay=0.3), Limits(3, 30)),
        (Plant.from_s([1], [1, 0, 1], 0.05), Limits(2, 100)),
        (Plant.from_s([-2, 1], [1, 3, 3, 1], 0.1), Limits(1.6, 20)),
        (Plant.from_s([1], [0.1, 1], 0.01, delay=1), Limits(1.6, 20)),
        (Plant.from_q([0, 15.1315, 17.86, 17.4549], [1, -2.6207, 2.3586, -0.657]), Limits(2.2, 1)),
    ],
    ids=["integrating", "unstable", "undamped", "outside zero", "long delay", "helicopter"],
)
def test_finds_its_own_start(plant, limits):
    loop = Measured(plant, design(plant, 3, limits).controller)
    assert loop.peaks[0] <= limits.sensitivity
    assert loop.peaks[1] <= limits.noise_gain


@pytest.mark.slow
def test_raising_the_order_never_hurts_and_runs_repeat():
    found = [design(HEATER, order) for order in range(1, 7)]
    objectives = [x.objective for x in found]
    assert objectives == sorted(objectives, reverse=True)
    assert shaped(Problem(HEATER, limits=USUAL), Structure(3, 3)) == found[2]


def test_units_and_sign_do_not_matter():
    other = Plant.from_s([-0.5e7], [120e3, 1], 1e3, delay=10e3)
    scaled, plain = design(other, 3, Limits(1.6, 40e-7)), design(HEATER, 3)
    assert scaled.objective == pytest.approx(plain.objective * 1e7, rel=1e-4)
    assert list(scaled.controller.T * -1e7) == pytest.approx(list(plain.controller.T), rel=1e-2)


@pytest.mark.slow
def test_fast_sampling_tends_to_the_continuous_optimum():
    areas = [
        design(Plant.from_s([1], [1, 3, 3, 1], h), 3, Limits(1.6, 20)).objective * h
        for h in (0.01, 0.001)
    ]
    assert 0.97 * areas[0] < areas[1] < areas[0]


@pytest.mark.slow
def test_limits_hold_across_the_gain_and_dead_time_ranges():
    limits = Limits(1.6, 40, overshoot=0.05, settling_time=200, control_peak=15)
    controller = design(HEATER, 2, limits, Uncertainty(gain=0.2, delay=2)).controller
    for gain in (0.8, 0.87, 1.05, 1.2):
        for delay in (8, 9.3, 12):
            loop = Measured(Plant.from_s([0.5 * gain], [120, 1], 1.0, delay=delay), controller)
            assert loop.peaks[0] <= 1.6
            assert loop.peaks[1] <= 40
            assert loop.y.max() <= 1.05
            assert np.abs(loop.y[200:] - 1).max() <= 0.02
            assert np.abs(loop.u).max() <= 15


def test_the_l1_ball_is_robustly_stable():
    controller = design(HEATER, 2, uncertainty=Uncertainty(num_l1=0.0025, den_l1=0.0025)).controller
    loop = Measured(HEATER, controller)
    assert 0.7 < 0.0025 * (loop.l1(controller.T) + loop.l1(controller.R)) < 1


@pytest.mark.slow
@pytest.mark.parametrize("order", [3, 4])
def test_flexible_transmission_benchmark(order):
    problem = load_spec(ROOT / "examples/flexible_transmission.toml").problem
    controller = shaped(problem, Structure(order, order)).controller
    for plant in (problem.plant, *problem.uncertainty.plants):
        loop = Measured(plant, controller)
        assert np.abs(loop.y[24:] - 1).max() <= 0.1
        assert loop.y.max() <= 1.1
        assert np.abs(loop.load[24:]).max() <= 0.1 * np.abs(loop.load).max()
        assert abs(loop.load[-1]) < 1e-9
        assert np.abs(loop.sensitivity[loop.hz <= 0.2]).max() <= 1
        assert loop.peaks[0] <= 10 ** (6 / 20)
        assert np.abs(loop.noise_gain[loop.hz >= 8]).max() <= 10 ** (10 / 20)
        gain = loop.complementary[1:] / loop.sensitivity[1:]
        at = np.flatnonzero(np.diff(np.abs(gain) > 1))
        assert (np.angle(-gain[at]) % (2 * np.pi) / (2 * np.pi * loop.hz[1:][at])).min() >= 0.04


def test_feedback_is_redesigned_where_the_prefilter_cannot_meet_a_limit():
    limits = Limits(1.6, 40, overshoot=0.0, control_peak=2.5)
    found = design(HEATER, 2, limits)
    loop = Measured(HEATER, found.controller)
    assert loop.y.max() <= 1.0001
    assert np.abs(loop.u).max() <= 2.5
    assert found.objective > design(HEATER, 2).objective


def test_each_objective_is_best_at_its_own_metric():
    load, persistent = design(HEATER, 3), design(HEATER, 3, objective="persistent")
    loops = [Measured(HEATER, x.controller) for x in (load, persistent)]
    assert persistent.objective == pytest.approx(loops[1].l1(HEATER.c * persistent.controller.R))
    assert persistent.objective < loops[0].l1(HEATER.c * load.controller.R)
    assert load.objective < np.abs(loops[1].load).sum()


def test_peak_error_nears_the_least_possible():
    plant = Plant.from_q([0, 5, -10], [1, -10.5, 5])  # Halpern's bound is 13.5.
    assert 13.5 <= design(plant, 4, Limits(200, 1000), objective="peak-error", dof=1).objective < 14


def test_internal_models_follow_ramps_and_sinusoids():
    plant = Plant.from_s([1], [1, 1], 0.1)
    controller = design(plant, 5, Limits(1.6, 20), integrators=2, sinusoids=(0.01,)).controller
    t = np.arange(3000)
    r = 0.01 * t + np.sin(2 * np.pi * 0.01 * t)
    k = controller.characteristic(plant)
    for n in (k - plant.b * controller.S, plant.c * controller.R):
        assert np.abs(np.convolve(series(n, k, 3000), r)[2000:3000]).max() < 1e-6


def test_a_limit_on_the_steady_error_is_a_constraint():
    signals = Signals((-50, 50), (-100, 100), disturbance=0.2, noise=0.1)
    free = design(HEATER, 2, signals=signals).controller
    held = design(HEATER, 2, Limits(1.6, 40, steady_error=0.17), signals=signals).controller
    sizes = [
        0.2 * Measured(HEATER, x).l1(HEATER.c * x.R) + 0.1 * Measured(HEATER, x).l1(HEATER.b * x.T)
        for x in (free, held)
    ]
    assert sizes[1] <= 0.17 < sizes[0]


@pytest.mark.slow
def test_a_conflict_names_limits_and_a_value_that_works():
    band = Band("sensitivity", (0.0, 0.01), 0.2)
    with pytest.raises(InfeasibleError, match="does not prove") as caught:
        design(HEATER, 2, Limits(1.3, 40, bands=(band,)))
    assert "sensitivity 0-0.01 Hz" in str(caught.value)
    value = float(re.search(r"Hz = ([\d.]+)", str(caught.value))[1])
    design(HEATER, 2, Limits(1.3, 40, bands=(Band("sensitivity", (0.0, 0.01), value),)))


def test_a_fragile_plant_gets_its_reachable_sensitivity():
    plant = Plant.from_q([0, 0.100342181, -0.11087681], [1, -2.126240176, 1.105170918], 0.1)
    found = shaped(Problem(plant), Structure(2, 2))
    assert 3 < Measured(plant, found.controller).peaks[0] <= found.defaults["sensitivity"] < 5
    assert any("stable apart from its integrators" in note for note in found.notes)


def test_a_zero_at_the_origin_is_named():
    with pytest.raises(InfeasibleError, match="zero at s = 0"):
        design(Plant.from_s([4.5, 0], [1, 0.18, -31.2, -4.45], 0.01), 4)


def test_a_tracking_error_below_the_step_is_refused_at_once():
    with pytest.raises(InfeasibleError, match="first sample"):
        design(HEATER, 2, Limits(tracking_error=0.5), signals=Signals((-9, 9), (-9, 9)))
