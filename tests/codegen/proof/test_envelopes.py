"""Envelopes against closed forms, and against the compiled C."""

import math

import numpy as np
import pytest
from saturating_loops import clipping_run, try_to_leave

from superstable.codegen.proof.kernel.envelopes.timeline import Timeline
from superstable.firmware_sim import Reference
from superstable.frontend import build, generate

from support import failed, spec

# y(t + 1) = 0.98 y + 0.02 u under a PI, whose step of 0.6 holds u at 1 for some 40 samples.
LAG = {
    "name": "loop",
    "sample_time": 1.0,
    "plant": {"variable": "q", "num": [0, 0.02], "den": [1, -0.98]},
    "signals": {"y_range": [-2, 2], "u_range": [-1, 1]},
    "controller": {"kp": 20.0, "ki": 2.0},
    "scenarios": [{"setpoint": [[0, 0.6]]}],
    "code": {"format": "int32"},
}


def proved_and_reached(**changes):
    result = build(spec(LAG, **changes))
    assert not failed(result)
    return result.manifest["scenarios"][0], result.manifest["scenario_runs"][0]


def test_at_full_power_the_envelope_is_the_open_loop_response():
    result = generate(spec(LAG, uncertainty__gain=0.1, signals__disturbance=0.05))
    (envelope,), rise = result.certificate.envelopes, 1 - 0.98 ** np.arange(20)
    assert envelope.y.high[:20] == pytest.approx(1.1 * 1.05 * rise, rel=1e-4, abs=1e-9)
    assert envelope.y.low[:20] == pytest.approx(0.9 * 0.95 * rise, rel=0.02, abs=1e-9)
    assert (envelope.y.low[:20] <= 0.9 * 0.95 * rise).all()
    assert envelope.u.low[:20] == pytest.approx(1, abs=1e-6)
    assert result.verdict == "proved"
    assert result.manifest["bounds"]["control"] == 1


def test_it_narrows_to_the_steady_error_and_holds_for_ever():
    result = generate(spec(LAG, signals__disturbance=0.05, signals__noise=0.001))
    (envelope,), steady = (
        result.certificate.envelopes,
        result.certificate.linear.bounds["steady_error"],
    )
    assert envelope.linear
    assert [envelope.y.low[-1], envelope.y.high[-1]] == pytest.approx(
        0.6 + np.array([-1, 1]) * steady, abs=steady / 100
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"signals__u_rate": 0.3},
        {"plant__den": [1, -1], "signals__disturbance": 0.02},
        {"plant__den": [1, -1.01], "signals__disturbance": 0.02, "code__format": "float32"},
        {"plant__disturbance": [0.004, -0.002], "signals__disturbance": 0.2},
        {"signals__disturbance": 0.1, "signals__disturbance_rate": 0.002, "code__format": "int16"},
        {"uncertainty__num_l1": 1e-4, "uncertainty__den_l1": 1e-4},
        {
            "plant": {"tf": "exp(-0.5*s)/(50*s + 1)"},
            "uncertainty__delay": 0.3,
            "controller__kp": 12.0,
            "controller__ki": 1.0,
        },
        {
            "plant": {"tf": "exp(-16*s)/(3*s + 1)"},
            "controller": {"kp": 0.2, "ki": 0.03, "p_weight": 6.0},
            "signals__u_range": [0, 0.68],
            "signals__noise": 0.001,
        },
        {"setpoint": {"rate": 0.03, "acceleration": 0.004}, "code__format": "float64"},
    ],
    ids=[
        "rate",
        "integrator",
        "unstable",
        "own c",
        "slow w",
        "ball",
        "delays",
        "dead time",
        "profile",
    ],
)
@pytest.mark.slow
def test_the_proved_overshoot_is_near_the_worst_run(changes):
    proved, reached = proved_and_reached(**{"uncertainty__gain": 0.1} | changes)
    assert proved["u_max"] == pytest.approx(changes.get("signals__u_range", [1])[-1], abs=1e-4)
    assert 0 <= proved["overshoot"] - reached["overshoot"] < 0.025
    assert proved["settling_time"] >= reached["settling_time"]


SPREAD = {  # The runs leave the limit dozens of samples apart, and then a second move comes.
    "plant": {"variable": "q", "num": [0, 0.005], "den": [1, -0.995]},
    "controller": {"kp": 160.0, "ki": 80.0},
    "signals__disturbance": 0.1,
    "scenarios": [{"setpoint": [[0, 0.5], [260, 0.1]]}],
}


def test_a_long_saturation_is_followed_in_legs(monkeypatch):
    proved, reached = proved_and_reached(**SPREAD)
    assert 0 <= proved["overshoot"] - reached["overshoot"] < 0.005
    assert 0 <= proved["settling_time"] - reached["settling_time"] <= 3
    monkeypatch.setattr(Timeline, "leave_limit", lambda self, side: False)
    assert (
        generate(spec(LAG, **SPREAD)).manifest["scenarios"][0]["overshoot"]
        > 2 * proved["overshoot"]
    )


def test_a_slow_disturbance_that_reaches_y_at_once_may_take_u_off_its_limit():
    changes = {
        "plant": SPREAD["plant"] | {"disturbance": [0.05, -0.04]},
        "signals": LAG["signals"] | {"disturbance": 0.1, "disturbance_rate": 3e-4},
        "controller": {"kp": 60.0, "ki": 0.05},
        "scenarios": [{"setpoint": 0.501}],
    }
    result = generate(spec(LAG, **changes, code__format="float64"))
    (envelope,), controller = result.certificate.envelopes, Reference(result.implementation)
    y = u = 0.0
    for t in range(200):
        y = 0.995 * y + 0.005 * u + 3e-4 * (0.05 * t - 0.04 * max(t - 1, 0))
        u = controller.step(0.501, y)
        assert envelope.u.low[t] - 1e-9 <= u <= envelope.u.high[t] + 1e-9
    assert u < 0.9


def test_a_loop_that_stays_at_its_limit_has_an_envelope():
    scenarios = [{"setpoint": [[0, 1.5]], "y_max": 1.11}]
    proved, reached = proved_and_reached(uncertainty__gain=0.1, scenarios=scenarios)
    assert proved["proved"]
    assert proved["settling_time"] is None
    assert reached["y_max"] <= 1.1 <= proved["y_max"]


def test_a_sensor_that_clips_is_covered():
    changes = {"signals__y_range": [0, 0.61], "scenarios": [{"setpoint": 0.6, "load": [[90, 0.9]]}]}
    result = generate(spec(LAG, **changes))
    (envelope,), (y, _) = (
        result.certificate.envelopes,
        clipping_run(result, np.random.default_rng(0), 200),
    )
    assert y.max() > 0.62
    assert (y <= envelope.y.padded(200).high[:200] + 1e-6).all()
    unclipped = generate(spec(LAG, **changes | {"signals__y_range": [0, 2]}))
    assert unclipped.manifest["scenarios"][0]["y_max"] < y.max()


def test_a_loop_that_is_lost_is_not_proved():
    result = build(spec(LAG, plant__den=[1, -1.05]))  # u = −1 holds y only up to 0.4.
    assert result.manifest["scenarios"][0] | {"name": ""} == {
        "name": "",
        "proved": False,
    } | dict.fromkeys(["y_min", "y_max", "overshoot", "settling_time", "u_min", "u_max"]) | {
        "sensors": None,
        "within": None,
    }
    assert result.certificate.verdict == "conditional"
    assert result.manifest["bounds"]["tracking_error"] is None
    assert failed(result) == {"saturation", "scenarios.scenario 1"}


def test_a_slow_load_gets_the_bound_of_its_rate():
    """With real poles the load response keeps its sign, and sums to 1/ki."""
    changes = {
        "scenarios": [],
        "signals__step": 0.001,
        "signals__disturbance": 0.3,
        "controller__ki": 1.0,
    }
    fast, slow = (
        build(spec(LAG, **changes, **more)) for more in ({}, {"signals__disturbance_rate": 1e-4})
    )
    assert not failed(slow)
    assert slow.certificate.budget["steady_error"]["disturbance"] == pytest.approx(1e-4, rel=1e-3)
    assert fast.certificate.budget["steady_error"]["disturbance"] > 100 * 1e-4


def test_a_slow_disturbance_may_take_most_of_the_actuator_after_a_saturating_start():
    changes = {
        "plant": {"variable": "q", "num": [0, 0.1], "den": [1, -0.9]},
        "signals": {"y_range": [-2, 2], "u_range": [-1, 1], "disturbance": 0.7},
        "signals__disturbance_rate": 1e-3,
        "uncertainty": None,
        "controller": {"kp": 6.0, "ki": 0.6},
        "scenarios": [{"setpoint": 0.25}],
    }
    result = build(spec(LAG, **changes, code__format="float64"))
    (claim,), (run,) = result.certificate.scenarios, result.manifest["scenario_runs"]
    assert not failed(result)
    assert claim.u_max == 1
    assert run["y_max"] <= claim.y_max <= run["y_max"] + 0.002
    assert result.certificate.envelopes[0].u.high[-1] == pytest.approx(0.25 + 0.7, abs=0.01)


def test_a_step_that_saturates_has_proved_figures():
    result = build(spec(LAG, scenarios=[], signals__step=0.6))
    up, down = result.manifest["scenarios"]
    assert result.verdict == "conditional"
    assert (up["name"], up["proved"], down["name"]) == ("step", True, "step down")
    assert up["y_max"] == pytest.approx(-down["y_min"], rel=1e-4)
    assert up["settling_time"] >= math.log(1 - 0.98 * 0.6) / math.log(0.98)


@pytest.mark.parametrize(
    "seed", [1, 2, *(pytest.param(x, marks=pytest.mark.slow) for x in (7, *range(13, 43)))]
)
def test_no_run_of_a_random_loop_breaks_a_claim(seed):
    found = try_to_leave(seed)
    assert seed > 10 or "envelope" in found
