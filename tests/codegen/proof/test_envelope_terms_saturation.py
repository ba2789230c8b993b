"""What the clamp and the slew limit add is in the envelope, also across a restart.

Without the term or the condition that a test names, one of its runs leaves the envelope.
"""

import numpy as np
import pytest
from plain_code import whole_proof
from worst_runs import TruePlant, assert_enclosed, half_down, half_up

from support import tables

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
    """The sensor reads u a sample late. That peaks at 0.5, and its noise can take it past 0.55."""
    sensor = {"name": "x", "tf": "1/z", "range": [-0.55, 0.55], "noise": noise}
    changes = {"plant": {"tf": "0.5/(z - 0.5)"}, "controller__further": {"x": [FINE]}}
    given = tables(LOOP, **changes, sensors=[sensor], scenarios=[{"setpoint": 4.0}])
    assert whole_proof(given).certificate.scenarios[0].proved == inside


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
    given = tables(LOOP, **ANGLE, signals__noise=noise, scenarios=[scenario])
    assert whole_proof(given).certificate.scenarios[0].proved == proved


@pytest.mark.parametrize(("setpoint", "proved"), [(-0.9, True), (-1.0, False)])
def test_a_setpoint_half_a_turn_away(setpoint, proved):
    """y keeps close to the shaped r, but that may go either way round."""
    changes = {"controller": {"R": [1, -1], "T": [1, -0.5]}, "setpoint": {"rate": 0.1}}
    given = tables(LOOP, **ANGLE | changes, scenarios=[{"setpoint": setpoint}])
    assert whole_proof(given).certificate.scenarios[0].proved == proved


def test_the_codes_input_clamp():
    """y_range ends 0.9 counts above the largest int16, so a y there is read that much too low."""
    signals = {"y_range": [-1, 32767.9], "y_lsb": 1.0, "u_range": [-9, 9], "u_lsb": 1 / 64}
    plant = {"variable": "q", "num": [0, FINE], "den": [1], "disturbance": [0, 1]}
    changes = {"signals": signals, "plant": plant, "controller": {"R": [1], "T": [1]}}
    changes |= {"scenarios": [{"setpoint": 32760.0, "load": 32767.8}], "code__format": "int16"}
    assert_enclosed(tables(LOOP, **changes), [TruePlant([1], [0, FINE], [0, 1])], count=2)


@pytest.mark.parametrize("limit", [1.1, 0.99], ids=["linear", "affine"])
def test_float_errors_grow_with_how_far_y_goes(limit):
    """A load takes y far from r. u is y's change, which shows the error in reading y."""
    plant = {"variable": "q", "num": [0, FINE], "den": [1, -0.998], "disturbance": [0, 0.002]}
    changes = {"plant": plant, "controller": {"R": [1], "T": [1, -1]}, "code__format": "float32"}
    changes |= {"signals": {"y_range": [-1, 501], "u_range": [-limit, limit]}}
    given = tables(LOOP, **changes, scenarios=[{"load": 500.0}])
    assert_enclosed(given, [TruePlant(plant["den"], plant["num"], [0, 0.002])], 500, count=2)


@pytest.mark.parametrize(("format_name", "proved"), [("float32", False), ("float64", True)])
def test_a_float_must_resolve_y(format_name, proved):
    """Near 10⁷ a float32 has steps of 1, which is half of y_range."""
    changes = {"signals__y_range": [1e7 - 1, 1e7 + 1], "signals__y_rest": 1e7}
    changes |= {"controller": {"R": [1], "T": [FINE]}, "scenarios": [{"load": 0.1}]}
    certificate = whole_proof(LOOP, **changes, code__format=format_name).certificate
    assert certificate.scenarios[0].proved == proved


# Under a PI of high gain, u is at its limit for some 35 to 50 samples, as the gain and w decide.
# The envelope then restarts from the state in which each run leaves the limit.
HELD = {
    "plant": {"variable": "q", "num": [0, 0.02], "den": [1, -0.98]},
    "controller": {"R": [1, -1], "T": [60, -40]},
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


def test_noise_decides_when_a_run_leaves_a_limit():
    changes = {"signals__disturbance": 0.05, "signals__noise": 0.002}
    assert_enclosed(tables(LOOP, **HELD, **changes, scenarios=[{"setpoint": 0.7}]), None, 80, 600)


def test_an_event_soon_after_the_runs_have_left_a_limit():
    """The loop rings, so each run is at another point of its swing when r moves again."""
    changes = {"controller__T": [20, -10], "signals__disturbance": 0.05, "signals__noise": 0.002}
    given = tables(LOOP, **HELD, **changes, scenarios=[{"setpoint": [[0, 0.55], [47, 0.25]]}])
    assert_enclosed(given, samples=110, count=600)


def test_an_event_while_the_runs_leave_a_limit():
    changes = {"controller__T": [40, -20], "signals__disturbance": 0.1}
    given = tables(LOOP, **HELD, **changes, scenarios=[{"setpoint": 0.7, "load": [[71, -0.1]]}])
    assert_enclosed(given, samples=110, count=600, observer=[1, -0.5])
