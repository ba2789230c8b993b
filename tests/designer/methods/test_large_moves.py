"""`shaped` where the actuator saturates, against the fastest possible response."""

import numpy as np
import pytest

from superstable.designer import Loop
from superstable.designer.plants.uncertainty import nearby_delays
from superstable.firmware_sim import Simulator
from superstable.frontend import design, generate

from support import spec

MOTOR = {
    "name": "loop",
    "sample_time": 1.0,
    "plant": {"tf": "1/(12*s + 1)", "delay": 1.0},
    "uncertainty": {"gain": 0.1},
    "signals": {"y_range": [-2, 2], "u_range": [-1, 1]},
    "design": {"order": 2},
    "limits": {"sensitivity": 1.6, "noise_gain": 20.0, "overshoot": 0.05},
    "scenarios": [{"setpoint": [[0, 0.8]], "overshoot": 0.05}],
}


def step_response(result):
    with Simulator("loop", result.files, result.implementation) as simulator:
        return simulator.loop(result.spec.problem.plant, np.full(300, 0.8)).output


def test_a_scenario_uses_the_whole_actuator_and_a_step_stays_proved():
    full_power = 1 - np.exp(-np.maximum(np.arange(300) - 1, 0) / 12)
    least = np.maximum(0.8 - full_power, 0).sum()
    fast, slow = generate(spec(MOTOR)), generate(spec(MOTOR, scenarios=[], signals__step=0.8))
    assert fast.verdict == slow.verdict == "proved"
    assert fast.manifest["recovery"]["proved"]
    assert np.abs(0.8 - step_response(fast)).sum() <= 1.03 * least
    assert np.abs(0.8 - step_response(slow)).sum() > 1.1 * least


@pytest.mark.slow
def test_a_requirement_on_a_load_changes_the_design():
    loose = {"limits": {}, "signals__noise": 0.05, "scenarios": [{"load": [[0, 0.3]]}]}
    dip = generate(spec(MOTOR, **loose)).manifest["scenarios"][0]["y_max"]
    loose["scenarios"][0]["y_max"] = 0.93 * dip
    assert generate(spec(MOTOR, **loose)).verdict == "proved"


def test_half_a_sample_less_dead_time_leaves_the_loop_stable():
    current = {
        "plant": {"tf": "1/(0.0002*s + 0.36)", "delay": "50 us"},
        "sample_time": "20 kHz",
        "signals": {"y_range": [-16.5, 16.5], "u_range": [-13.8, 13.8], "noise": 0.03},
        "limits": {"sensitivity": 1.5},
    }
    result = design(spec(MOTOR, **current, scenarios=[], design={"order": 4}))
    for plant in nearby_delays(result.spec.problem.plant):
        assert Loop(plant, result.controller).stable
