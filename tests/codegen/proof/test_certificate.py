import math
from itertools import product

import numpy as np
import pytest
from sampled_oracle import Sampled
from scipy.signal import lfilter

from superstable.codegen.proof.strategy import boxes
from superstable.codegen.proof.strategy.prover import certify_linear
from superstable.designer import InfeasibleError
from superstable.firmware_sim import Reference, Simulator
from superstable.frontend import build, generate

from random_loops import try_to_break
from support import FORMATS, failed, spec

# y(t + 1) = y/2 + u + w under u = (r − y)/4: k = 1 − q/4, so every gain has a closed form.
SIMPLE = {
    "name": "simple",
    "sample_time": 1.0,
    "plant": {"variable": "q", "num": [0, 1], "den": [1, -0.5]},
    "signals": {"y_range": [-9, 9], "u_range": [-9, 9], "disturbance": 3.0, "noise": 0.3},
    "controller": {"R": [1], "T": [0.25]},
    "code": {"format": "float64"},
}


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 60, 10))
def test_no_bound_is_exceeded_on_random_loops(first):
    outcomes = [try_to_break(seed) for seed in range(first, first + 10)]
    assert any(verdict == "proved" for verdict, _ in outcomes)
    assert all(share >= 0.95 for _, share in outcomes if share is not None)


def test_bounds_and_budget_have_their_closed_forms():
    certificate = generate(spec(SIMPLE)).certificate
    budget = certificate.budget["steady_error"]
    assert [budget[x] for x in ("step", "disturbance", "noise")] == pytest.approx(
        [2 / 3, 4, 0.1], rel=1e-5
    )
    expected = {"tracking_error": 5.1, "steady_error": 4.1 + 2 / 3, "control": 0.25 + 1 + 0.1}
    for name, value in expected.items():
        assert value <= certificate.bounds[name] <= value * (1 + 1e-5)


@pytest.mark.parametrize("finest", [False, True])
def test_wide_boxes_of_dead_time_still_hold_every_plant(monkeypatch, finest):
    tables = {
        "sample_time": 1.0,
        "plant": {"tf": "exp(-2*s)/(3*s + 1)"},
        "controller": {"R": [1, -1], "T": [0.5, -0.36]},
    }
    code = generate(spec(SIMPLE | tables, signals__disturbance=0)).implementation
    wide = spec(SIMPLE | tables, signals__noise=0, uncertainty={"delay": 1.0, "gain": 0.3})
    monkeypatch.setattr(boxes, "_MANY", 1)
    found = certify_linear(wide.model, code, finest=finest)
    loop, worst = Sampled([1], [3, 1], np.array([1, -1]), np.array([0.5, -0.36])), 0.0
    for delay, gain in product(np.linspace(1, 3, 17), (0.7, 1, 1.3)):
        a, b = loop.polynomials(delay, gain)
        k = np.polynomial.polynomial.polyadd(np.convolve(a, loop.R), np.convolve(b, loop.T))
        worst = max(worst, 3 * np.abs(lfilter(np.convolve(b, loop.R), k, np.eye(1, 999))).sum())
    assert worst <= found.bounds["steady_error"] <= worst * (1.08 if finest else 1.7)
    assert all(8 * sum(box.rhos) <= 1 for box in found.boxes) == finest


def test_the_gain_range_is_covered_tightly():
    bound = generate(spec(SIMPLE, uncertainty__gain=0.9, signals__noise=0)).certificate.bounds
    worst = max((0.5 + 3 * g) / (0.5 + g / 4) for g in np.linspace(0.1, 1.9, 99))
    assert worst <= bound["steady_error"] <= 1.03 * worst


@pytest.mark.parametrize(
    ("uncertainty", "stable"),
    [
        ({"den_l1": 0.74}, True),  # The pole at 0.25 may move by less than 0.75.
        ({"den_l1": 0.76}, False),
        ({"num_l1": 2.9}, True),
        ({"num_l1": 3.1}, False),
        ({"plants": [{"variable": "q", "num": [0, 1], "den": [1, -1.26]}]}, False),
    ],
)
def test_stability_ends_where_it_must(uncertainty, stable):
    assert ("stability" not in failed(generate(spec(SIMPLE, uncertainty=uncertainty)))) == stable


@pytest.mark.parametrize(("gain", "stable"), [(0.19, True), (0.21, False)])
@pytest.mark.slow
def test_the_gain_margin_is_not_overstated(gain, stable):
    result = generate(spec(SIMPLE, controller__T=[1.25], uncertainty__gain=gain))
    assert result.passed == stable


@pytest.mark.slow
def test_instability_between_two_stable_dead_times_is_found():
    """A light resonance under slow sampling: a whole sample turns its phase full circle."""
    omega = 2 * math.pi + 0.5
    plant = {"variable": "s", "num": [omega**2], "den": [1, 0.02, omega**2]}
    loops = [
        generate(spec(SIMPLE, plant=plant | {"delay": delay}, controller__T=[-0.1], **more))
        for delay, more in ((1.0, {}), (2.0, {}), (1.5, {"uncertainty__delay": 0.5}))
    ]
    assert [loop.passed for loop in loops] == [True, True, False]


def test_the_largest_step_is_proved_and_nearly_the_largest():
    result = build(spec(signals__step=20.0))
    assert result.verdict == "conditional"
    step = result.manifest["certificate"]["largest_step"]
    verdicts = [generate(spec(signals__step=step * x)).verdict for x in (1, 1.01)]
    assert verdicts == ["proved", "conditional"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"signals__u_range": [0, 100]}, "ends of u_range"),
        ({"signals__u_range": [20, 100]}, "excludes the rest"),
        ({"signals__u_rate": 5.0}, "u_rate"),
        ({"signals__y_range": [-1, 1], "signals__u_range": [-1e3, 1e3]}, "code accepts"),
    ],
)
def test_every_clamp_makes_the_verdict_conditional(changes, words):
    result = build(spec(**changes))
    assert result.verdict == "conditional"
    assert words in result.certificate.condition


@pytest.mark.slow
@pytest.mark.parametrize("format_name", FORMATS)
def test_fast_sampling_keeps_the_design(format_name):
    """With 7,000 samples per integral time, a direct form would round the integrator away."""
    changes = {"sample_time": 0.001, "plant__delay": 0, "plant__den": [10, 1]}
    pid = {"kp": 2.0, "ki": 0.3, "kd": 1.0, "tf": 0.5}
    result = generate(spec(**changes, controller=pid, code__format=format_name))
    designed, rounded = (
        law.pid(0.001) for law in (result.controller, result.implementation.controller)
    )
    assert rounded == pytest.approx(designed, rel=0.02)
    assert result.certificate.budget["steady_error"]["arithmetic"] < 0.01
    with Simulator("heater", result.files, result.implementation) as simulator:
        trace = simulator.loop(result.spec.problem.plant, np.full(400_000, 2.0))
    assert abs(trace.output[-1] - 2) <= (
        2 * result.manifest["code"]["y_lsb"] if "int" in format_name else 1e-5
    )


@pytest.mark.slow
def test_the_cheap_accumulator_is_used_where_it_is_enough():
    assert generate(spec()).implementation.accumulator_bits == 32
    slow = {"controller": {"kp": 9.0, "ki": 0.002}}
    assert generate(spec(**slow)).implementation.accumulator_bits == 64
    with pytest.raises(InfeasibleError, match="64 bits would"):
        generate(spec(**slow, code__accumulator=32))


def test_a_format_that_is_too_coarse_says_how_many_bits_would_do():
    quiet = {"signals__noise": 0, "signals__disturbance": 0, "limits__steady_error": 0.001}
    with pytest.raises(InfeasibleError, match="20 bits would do"):
        generate(spec(**quiet))
    fine = {"signals__y_lsb": 2.0**-11, "signals__u_lsb": 2.0**-12, "code__format": "int32"}
    assert generate(spec(**quiet, **fine)).verdict == "proved"
    with pytest.raises(InfeasibleError, match="takes 19 bits"):
        generate(spec(signals__y_lsb=0.001))
    assert failed(generate(spec(limits__steady_error=0.1))) == {"limits.steady_error"}


def test_a_rest_between_counts_is_a_load_that_the_bounds_cover():
    plant = {"variable": "q", "num": [0, 0.1], "den": [1, -1]}
    signals = {"y_range": [0, 100], "u_range": [-9, 9], "y_lsb": 0.01, "u_lsb": 1.0}
    signals |= {"y_rest": 50.004, "u_rest": 0.49, "step": 0.01, "disturbance": 0.6}
    result = build(
        spec(SIMPLE, plant=plant, signals=signals, controller={"kp": 1.0}, code__format="int16")
    )
    controller, y, errors = Reference(result.implementation), 50.004, []
    for _ in range(500):
        y += 0.1 * (controller.step(5001, round(100 * y)) - 0.49 - 0.6)
        errors.append(50.014 - y)
    assert result.verdict == "proved"
    assert 1.4 < max(errors) <= result.certificate.bounds["steady_error"]


def test_droop_from_the_operating_point_is_named():
    result = generate(spec(SIMPLE, signals__u_rest=4.0))
    assert result.certificate.budget["steady_error"]["operating_point"] == pytest.approx(
        16 / 3, rel=1e-4
    )
    assert any("does not hold u_rest" in warning for warning in result.manifest["warnings"])
