"""Margins and peaks over whole ranges, against loops that scipy samples and numpy solves."""

import math

import numpy as np
import pytest
from flint import fmpq
from sampled_oracle import Sampled, at, radius, resonant

from superstable.designer import (
    Controller,
    InfeasibleError,
    Limits,
    Loop,
    Plant,
    Poly,
    Problem,
    Structure,
    Uncertainty,
    shaped,
)
from superstable.designer.analysis import worst_case
from superstable.designer.analysis.crossings import gain_crossovers, phase_crossovers
from superstable.designer.analysis.frequency_boxes import LoopEnclosure, SpanLoops, spans
from superstable.designer.models.limits import Band
from superstable.designer.polynomials.polynomial_enclosure import Spectrum

OMEGA = np.linspace(1e-6, np.pi, 4001)
PI = np.array([1.0, -1.0]), np.array([1.68, -1.4])
FOLDED = Sampled([1, -1.259, 16.55], np.convolve([5, 1], [1, 0.041, 16.81]), *PI)


def models(loop, delay):
    return Plant.from_s(loop.num, loop.den, 1.0, delay=delay), Controller(loop.R, loop.T)


def peak(loop, delay, gain, of="sensitivity", omega=OMEGA):
    plant, control = gain * loop.response(delay, omega), at(loop.T, omega) / at(loop.R, omega)
    return np.abs((1 if of == "sensitivity" else control) / (1 + plant * control)).max()


def ringing(pole, size=-0.05):
    """0.02/(z − 0.98) + size/(z² + pole), ascending in q: a and b."""
    a = np.convolve([1, -0.98], [1, 0, pole])
    return a, 0.02 * np.array([0, 1, 0, pole]) + size * np.array([0, 0, 1, -0.98])


def later(b, samples):
    return np.concatenate([np.zeros(samples), b])


@pytest.mark.parametrize("seed", range(6))
def test_the_delay_margin_is_where_stability_is_first_lost(seed):
    loop, delay = resonant(seed) if seed else (FOLDED, 0.0)
    margin = Loop(*models(loop, delay)).margins.delay
    assert max(loop.radius(delay + x) for x in np.linspace(0, margin, 80)) < 1
    assert loop.radius(delay + margin + 1e-3) > 1


@pytest.mark.parametrize("seed", [2, 3])
def test_the_delay_margin_holds_across_the_ranges(seed):
    loop, delay = resonant(seed)
    plant, controller = models(loop, delay)
    margin = worst_case.delay_margin(plant, Uncertainty(gain=0.1, delay=0.4), controller).bound
    delays = np.linspace(max(delay - 0.4, 0), delay + 0.4 + margin, 40)
    assert max(loop.radius(x, gain) for x in delays for gain in (0.9, 1, 1.1)) < 1
    assert loop.radius(delays[-1] + 1e-3, 1.1) > 1


@pytest.mark.parametrize(("num", "den", "delay"), [([1, 1], [5, 1], 1.0), ([0.2], [1], 2.5)])
def test_the_delay_margin_of_a_plant_with_a_direct_term(num, den, delay):
    loop = Sampled(np.convolve(num, [1, 1]), np.convolve(den, [1, 1]), *PI)  # scipy needs a state.
    margin = Loop(Plant.from_s(num, den, 1.0, delay=delay), Controller(*PI)).margins.delay
    assert max(loop.radius(delay + x) for x in np.linspace(0, margin, 60)) < 1
    assert loop.radius(delay + margin + 1e-3) > 1


def test_the_delay_margin_under_fast_sampling_is_the_continuous_one():
    h = 1e-3  # 1/s under a gain of 1 tolerates π/2 s, of which the hold takes half a sample.
    loop = Loop(Plant.from_s([1], [1, 0], h), Controller([1], [1]))
    assert loop.margins.delay == pytest.approx(math.pi / 2 - h / 2, rel=1e-5)


def test_a_loop_gain_below_one_stands_any_dead_time():
    plant = Plant.from_s([1], [1, 1], 0.1)
    assert Loop(plant, Controller([1], [0.9])).margins.delay == math.inf
    assert Loop(plant, Controller([1], [0])).margins.delay == math.inf
    assert Loop(plant, Controller([1], [1])).margins.delay > 1e5  # It is 1 at ω = 0 only.


def test_a_discrete_plant_has_the_margin_of_an_ideal_delay():
    margins = Loop(Plant.from_z([1], [1, -1]), Controller([1], [0.1])).margins
    crossover = 2 * math.asin(0.05)
    exact = (math.pi - crossover) / 2 / crossover
    assert exact * (1 - 1e-5) < margins.delay <= exact


@pytest.mark.parametrize(
    ("a", "b"), [([1, 0, -0.7], [0, -1.3, 1.4]), ([1, 1.1, 0.3], [0, -0.8, -0.1])]
)
def test_a_gain_above_one_at_half_the_sample_rate_leaves_less_than_a_sample(a, b):
    assert radius(a, b, [1], [1]) < 1 < radius(a, later(b, 1), [1], [1])
    assert 0 < Loop(Plant.from_q(b, a), Controller([1], [1])).margins.delay < 1


def test_crossings_between_grid_points_are_found():
    # 1/|1 + 0.9q³| peaks at 10, at ω = π/3 and π, so this gain only just passes 1.
    forward, back, size = Poly([0, 0.1 + 1e-9]), Poly([1, 0, 0, 0.9]), 0.1 + 1e-9
    half_width = math.acos((1.81 - size**2) / 1.8) / 3
    exact = [math.pi / 3 - half_width, math.pi / 3 + half_width, math.pi - half_width]
    found = gain_crossovers(forward, back, np.array([math.pi]))
    distances = np.abs(found[:, None] - exact)
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < half_width / 100
    # q^7/(1 − q) has the phase −π/2 − 6.5ω.
    found = phase_crossovers(Poly([1]).shifted(7), Poly([1, -1]), np.array([math.pi]))
    exact = [0, *((np.arange(7) + 0.5) * math.pi / 6.5)]
    assert np.unique(found.round(8)) == pytest.approx(exact, abs=1e-8)


def test_the_phase_margin_counts_a_resonance_that_barely_passes_one():
    loop = Loop(Plant.from_q([0, 0.1 + 1e-9], [1, 0, 0.9]), Controller([1], [1]))
    assert loop.margins.phase == pytest.approx(90, abs=0.02)  # The gain is −j at ω = π/2.


@pytest.mark.parametrize("seed", range(4))
def test_the_gain_margin_is_where_stability_is_first_lost(seed):
    loop, delay = resonant(seed)
    margin = Loop(*models(loop, delay)).margins.gain_up
    assert max(loop.radius(delay, gain) for gain in np.linspace(1, margin * 0.99999, 40)) < 1
    assert loop.radius(delay, margin * 1.00001) > 1


def limited(of, radians, most):
    return Band(of, tuple(x / (2 * np.pi) for x in radians), most)


@pytest.mark.parametrize(
    ("seed", "of", "band"),
    [(2, "sensitivity", (0, np.pi)), (3, "noise_gain", (0, np.pi)), (4, "sensitivity", (0.8, 2))],
)
def test_a_peak_is_bounded_tightly_across_the_ranges(seed, of, band):
    loop, delay = resonant(seed)
    plant, controller = models(loop, delay)
    found = worst_case.peak(
        plant, Uncertainty(gain=0.1, delay=0.7), controller, limited(of, band, 1.6)
    )
    omega = np.linspace(max(band[0], 1e-6), band[1], 2001)
    delays = np.linspace(max(delay - 0.7, 0), delay + 0.7, 15)
    assert max(peak(loop, x, g, of, omega) for x in delays for g in (0.9, 1, 1.1)) <= found.bound
    assert delays[0] - 1e-12 <= float(found.delay) <= delays[-1] + 1e-12
    assert 0.9 <= found.gain <= 1.1
    omega = np.linspace(omega[0], omega[-1], 50_001)
    reached = peak(loop, float(found.delay), found.gain, of, omega)
    assert reached <= found.bound <= reached * 1.0001


def test_a_peak_at_an_inner_gain_is_bounded():
    # At ω = 2, |1 + 0.5·g·q| is least for g = −cos(2)/0.5, where it is sin 2.
    plant, controller = Plant.from_q([0, 0.5], [1]), Controller([1], [1])
    found = worst_case.peak(
        plant, Uncertainty(gain=0.5), controller, limited("sensitivity", (2, 2), 9)
    )
    assert 1 / math.sin(2) <= found.bound <= 1.0001 / math.sin(2)
    assert found.gain == pytest.approx(-math.cos(2) / 0.5, abs=0.02)


@pytest.mark.parametrize(("limit", "met"), [(2 + 1e-6, True), (2 - 1e-6, False)])
def test_a_limit_beside_the_peak_is_decided(limit, met):
    plant, controller = Plant.from_q([0, 0, 0, 0.4], [1]), Controller([1], [1])  # 1/(1 − 0.5)
    found = worst_case.peak(
        plant, Uncertainty(gain=0.25), controller, limited("sensitivity", (0, 2), limit)
    )
    assert (found.bound <= limit) == met


def test_a_search_that_runs_out_of_boxes_errs_on_the_safe_side(monkeypatch):
    monkeypatch.setattr(worst_case, "_MAX_BOXES", 1)
    monkeypatch.setattr(worst_case, "_MAX_ROUNDS", 3)
    plant, controller = models(FOLDED, 0.0)
    assert worst_case.delay_margin.__wrapped__(plant, Uncertainty(), controller).bound < 0.6
    ranges = plant, Uncertainty(delay=0.5), controller
    found = worst_case.peak.__wrapped__(*ranges, limited("sensitivity", (0, np.pi), 1.6))
    assert found.bound >= peak(FOLDED, 0.5, 1)


@pytest.mark.parametrize(
    "loop", [FOLDED, Sampled([1, 1], np.convolve([1e-3, 1], [5, 1]), *PI)], ids=["folded", "stiff"]
)
def test_every_floor_lies_below_k_inside_its_box(loop):
    plant, controller = models(loop, 0.0)
    (span,) = spans(plant, fmpq(0), fmpq(40))
    loops, random, positive = SpanLoops(plant, controller, span), np.random.default_rng(0), 0
    for _ in range(150):
        low, parts = random.uniform(0, 2.6), 2 ** random.integers(6)
        omega = low, low + 10 ** random.uniform(-2.5, -0.3)
        fraction = (random.integers(parts) + np.arange(2)) / parts
        whole = random.integers(1, 20) + np.array([0, random.choice([0, 0, 2])])
        gain = 10 ** random.uniform(-0.3, 0.8) * np.array([1, 1.02])
        enclosure = LoopEnclosure(loops, np.array([omega, fraction, gain, whole])[..., None])
        floor = max(x.min() for x in (enclosure.floor, *enclosure.floors_for_any_whole))
        positive += floor > 0
        inside = np.linspace(*omega, 41)
        for t in np.linspace(*fraction, 3):
            a, b = loop.polynomials(1 - t)
            for n in range(whole[0], whole[1] + 1):
                forward = at(later(b, n - 1), inside) * at(loop.T, inside) * gain[:, None]
                assert floor <= np.abs(at(a, inside) * at(loop.R, inside) + forward).min()
    assert positive > 75


def test_a_polynomial_whose_terms_cancel_is_enclosed():
    spectrum = Spectrum([Poly([1, 0, 1]) ** 20])  # (2 cos ω)^20 · e^(−20jω)
    ends, bend, noise = spectrum.chords(np.array([1.4]), np.array([1.4001]))
    omega = np.linspace(1.4, 1.4001, 11)
    exact = (2 * np.cos(omega)) ** 20 * np.exp(-20j * omega)
    error = np.abs(exact - np.linspace(*ends[0, :, 0], 11)).max()
    assert error <= (bend + noise).item() < 2 * error


@pytest.mark.parametrize(("kp", "stable"), [(0.3, True), (1.0, False)])
def test_stability_is_decided_at_every_whole_dead_time(kp, stable):
    (a, b), R, T = ringing(0.98), [1, -1], [1.015 * kp, -kp]
    radii = [radius(a, later(b, n), R, T) for n in range(1, 10)]
    assert radii[0] < 1
    assert (max(radii) < 1) == stable
    plant = Plant.from_q(b, a, delay=5)
    found = worst_case.instability(plant, Uncertainty(delay=4), Controller(R, T))
    assert (found is None) == stable
    assert stable or radii[int(found.delay) - 1] > 1


def test_shaped_meets_a_delay_margin_that_aliasing_decides():
    plant, _ = models(FOLDED, 0.0)
    found = shaped(Problem(plant, limits=Limits(1.6, 10, delay_margin=4)), Structure(1, 1))
    loop = FOLDED._replace(R=np.array(found.controller.R), T=np.array(found.controller.T))
    assert max(map(loop.radius, np.linspace(0, 4, 161))) < 1


@pytest.mark.parametrize("pole", [0.9, 0.98], ids=["misses the limit", "is unstable"])
@pytest.mark.slow
def test_shaped_adds_the_dead_times_that_its_search_did_not_have(pole):
    a, b = ringing(pole)
    problem = Problem(Plant.from_q(b, a, delay=12), Uncertainty(delay=12), limits=Limits(1.6, 10))
    found = shaped(problem, Structure(2, 2)).controller
    R, T = np.array(found.R), np.array(found.T)
    for delayed in (later(b, n) for n in range(25)):
        assert radius(a, delayed, R, T) < 1
        gain = at(delayed, OMEGA) * at(T, OMEGA) / (at(a, OMEGA) * at(R, OMEGA))
        assert np.abs(1 + gain).min() >= 1 / 1.6


@pytest.mark.parametrize(
    ("den", "cause"), [([1, 1], "check the units"), ([1, -1], "unstable pole")]
)
def test_shaped_refuses_a_huge_delay_margin(den, cause):
    problem = Problem(Plant.from_s([1], den, 0.1), limits=Limits(delay_margin=1e12))
    with pytest.raises(InfeasibleError, match=f"limits.delay_margin: .*{cause}"):
        shaped(problem, Structure(1, 1))


def test_shaped_meets_huge_times_that_can_be_met():
    plant = Plant.from_s([1], [1, 1], 0.1)
    limits = Limits(1.6, 10, settling_time=1e300, delay_margin=1e12)
    found = shaped(Problem(plant, limits=limits), Structure(1, 1, integrators=0)).controller
    gain = at(plant.b, OMEGA) * at(found.T, OMEGA) / (at(plant.a, OMEGA) * at(found.R, OMEGA))
    assert np.abs(gain).max() < 1
