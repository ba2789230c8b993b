"""What the clamp and the slew limit add is in the envelope, also across a restart.

Without the term or the condition that a test names, one of its runs leaves the envelope.
"""

import numpy as np
import pytest
from worst_runs import TruePlant, assert_enclosed, half_down, half_up

from superstable.frontend import generate

from support import spec, tables

# y stays far below r: with no overshoot to reduce, the prover does not refine its first envelope.
LOOP = {
    "name": "loop",
    "sample_time": 1.0,
    "plant": {"variable": "q", "num": [0, 0.5], "den": [1, -0.5]},
    "signals": {"y_range": [-99, 99], "u_range": [-1, 1]},
    "controller": {"R": [1], "T": [0.5], "S": [0.125]},
    "scenarios": [{"setpoint": 8.0}],
    "code": {"format": "float64"},
}
FINE = 2.0**-20  # a count too small to matter


@pytest.mark.parametrize("sign", [1, -1], ids=["upper", "lower"])
def test_a_demand_that_noise_takes_across_a_limit(sign):
    """Without the noise, the demand stays just inside."""
    scenarios = [{"setpoint": 7.5 * sign}]
    given = tables(LOOP, signals__noise=1.0, controller__T=[0.25], scenarios=scenarios)
    u = assert_enclosed(given, count=400).envelopes[0].u
    assert max(-u.low.min(), u.high.max()) == pytest.approx(1)


@pytest.mark.parametrize("noise", [0.0, 0.2], ids=["step", "noise"])
def test_the_slew_limit(noise):
    changes = {"signals__u_range": [-9, 9], "signals__u_rate": 0.15, "signals__noise": noise}
    assert_enclosed(tables(LOOP, **changes), count=400)


def test_a_float_slew_limit_is_rounded():
    """u + rate is rounded to a float, so a ramp climbs a little faster or slower than the rate."""
    changes = {"signals": {"y_range": [-1e9, 1e9], "u_range": [-(2**20), 2**20]}}
    changes |= {"controller": {"R": [1], "T": [FINE], "S": [1]}, "scenarios": [{"setpoint": 1e8}]}
    given = tables(LOOP, **changes, code__format="float32", signals__u_rate=30000.02)
    assert_enclosed(given, count=2)


def test_limits_that_change():
    scenarios = [{"setpoint": 4.0, "u_range": [[3, -1, 0.2], [6, 0.6, 1], [20, -1, 1]]}]
    assert_enclosed(tables(LOOP, code__variable_range=True, scenarios=scenarios), count=2)


def test_a_limit_halfway_between_counts():
    changes = {"code": {"format": "int32", "variable_range": True}, "signals__u_lsb": 0.125}
    scenarios = [{"setpoint": 16.0, "u_range": [[0, -1, 0.3125]]}]
    given = tables(LOOP, **changes, scenarios=scenarios)
    assert_enclosed(given, count=2, ties=(half_up, half_down))


@pytest.mark.parametrize(
    ("changes", "linear"),
    [
        ({}, True),
        ({"scenarios": [{"setpoint": 16.0}]}, False),
        ({"signals__y_range": [-1, 1], "scenarios": [{"load": 1.6}]}, False),
    ],
    ids=["free", "saturated", "clipped"],
)
def test_an_envelope_says_whether_the_loop_ends_linear(changes, linear):
    given = tables(LOOP, **{"scenarios": [{"setpoint": 4.0}]} | changes)
    assert assert_enclosed(given, count=2).envelopes[0].linear == linear


@pytest.mark.parametrize(("noise", "inside"), [(0.0, True), (0.1, False)])
def test_a_further_sensor_must_stay_in_its_range(noise, inside):
    """It reads u a sample late. That peaks at 0.5, and its noise can take it past 0.55."""
    sensor = {"name": "x", "tf": "1/z", "range": [-0.55, 0.55], "noise": noise}
    changes = {"plant": {"tf": "0.5/(z - 0.5)"}, "controller__further": {"x": [FINE]}}
    given = spec(LOOP, **changes, sensors=[sensor], scenarios=[{"setpoint": 4.0}])
    assert generate(given).certificate.scenarios[0].proved == inside


ANGLE = {
    "signals": {"y_range": [-1, 1], "y_wrap": 2.0, "u_range": [-9, 9]},
    "controller": {"R": [1], "T": [FINE]},
}


@pytest.mark.parametrize(
    ("scenario", "noise", "proved"),
    [
        ({"load": 0.9}, 0.0, True),
        ({"load": 1.1}, 0.0, False),
        ({"load": 0.9}, 0.15, False),
        ({"load": [[0, 0.9], [20, -1.5], [21, 0]]}, 0.0, False),
    ],
    ids=["within", "from r", "with noise", "from the last y"],
)
def test_an_angle_must_stay_within_half_a_turn(scenario, noise, proved):
    """y tends to the load. In the last case it falls from 0.9 to −0.3 in one sample."""
    given = spec(LOOP, **ANGLE, signals__noise=noise, scenarios=[scenario])
    assert generate(given).certificate.scenarios[0].proved == proved


# Under a PI of high gain, u is at its limit for some 35 to 50 samples, as the gain and w decide.
# The envelope then restarts from the state in which each run leaves the limit.
HELD = {
    "plant": {"variable": "q", "num": [0, 0.02], "den": [1, -0.98]},
    "controller": {"kp": 40.0, "ki": 20.0},
    "signals__y_range": [-2, 2],
}


def gains(spread):
    return [TruePlant([1, -0.98], [0, 0.02 * g]) for g in 1 + spread * np.linspace(-1, 1, 9)]


@pytest.mark.parametrize("sign", [1, -1], ids=["up", "down"])
def test_runs_that_leave_a_limit_at_different_samples(sign):
    given = tables(LOOP, **HELD, signals__disturbance=0.1, scenarios=[{"setpoint": 0.55 * sign}])
    assert_enclosed(given, samples=90, count=1500)


def test_plants_that_leave_a_limit_at_different_samples():
    given = tables(LOOP, **HELD, uncertainty__gain=0.05, scenarios=[{"setpoint": 0.55}])
    assert_enclosed(given, gains(0.05), samples=90, count=2)


def test_an_event_soon_after_the_runs_have_left_a_limit():
    """Each run is at another point of its transient when the load comes."""
    scenarios = [{"setpoint": 0.55, "load": [[56, 0.1]]}]
    given = tables(LOOP, **HELD, signals__disturbance=0.1, scenarios=scenarios)
    assert_enclosed(given, samples=90, count=1500)
