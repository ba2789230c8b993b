"""Each signal, rounding and change of the plant is in both envelopes: without it, a run escapes.

In each loop one term dominates, and the runs come close to the envelope. Each is tried with an
actuator that never saturates, where the linear responses give the envelope, and with one that
saturates in the first sample, where the loop is followed in affine arithmetic.
"""

import math

import numpy as np
import pytest
from flint import fmpq
from sampled_oracle import Sampled
from worst_runs import TruePlant, assert_enclosed, half_down, half_up

from support import tables

# The feedback is positive, so no response changes sign and constant inputs are the worst. r kicks
# the demand to 3 and then leaves it near 0.3. y stays far below r: with no overshoot to reduce,
# the prover does not refine its first envelope.
LOOP = {
    "name": "loop",
    "sample_time": 1.0,
    "plant": {"variable": "q", "num": [0, 0.5], "den": [1, -0.5]},
    "signals": {"y_range": [-99, 99]},
    "controller": {"R": [1], "T": [-0.25], "S": [0.375, -0.34375]},
    "scenarios": [{"setpoint": 8.0}],
    "code": {"format": "float64"},
}
A, B = LOOP["plant"]["den"], LOOP["plant"]["num"]
NO_FEEDBACK = {"controller__T": [2.0**-20]}
FINE = 2.0**-20  # a count too small to matter


@pytest.fixture(params=[9.0, 1.0], ids=["linear", "affine"])
def enclosed(request):
    """`assert_enclosed` for LOOP with some changes, which also checks whether u saturates."""

    def check(changes, plants=None, **options):
        limit = request.param
        given = tables(LOOP, signals__u_range=[-limit, limit], **changes)
        certificate = assert_enclosed(given, plants, **options)
        assert (certificate.envelopes[0].u.high.max() >= limit) == (limit == 1)
        return certificate

    return check


def test_noise(enclosed):
    enclosed({"signals__noise": 0.2})


def test_an_input_too_small_for_a_symbol_of_its_own(enclosed):
    changes = {"plant": {"variable": "q", "num": [0, 0.1], "den": [1, -0.9]}}
    enclosed(changes | {"signals__disturbance": 1e-10})


def test_a_tiny_input_is_kept_when_symbols_are_merged(enclosed):
    """The noise makes symbols, and the late load makes the prover go on until it merges them."""
    changes = {"plant": {"variable": "q", "num": [0, 0.02], "den": [1, -0.98]}}
    changes |= {"signals__disturbance": 1e-10, "signals__noise": 1e-9}
    enclosed(
        changes | {"scenarios": [{"setpoint": 8.0, "load": [[100, 0.1]]}]}, samples=120, count=2
    )


def test_a_disturbance_that_adds_to_u(enclosed):
    enclosed({"signals__disturbance": 0.2})


def test_a_disturbance_with_its_own_numerator(enclosed):
    c = [0.5, 0.25]
    enclosed({"signals__disturbance": 0.2, "plant__disturbance": c}, [TruePlant(A, B, c)])


def test_a_known_load(enclosed):
    enclosed({"scenarios": [{"setpoint": 8.0, "load": [[3, 0.2], [5, -0.1], [20, 0.3]]}]})


@pytest.mark.parametrize("rate", [0.01, 0.003])
def test_a_drifting_disturbance(enclosed, rate):
    """c passes changes of w far more than its level, so the limit on its rate is of use."""
    c = [1, -0.9]
    changes = {"signals__disturbance": 0.2, "signals__disturbance_rate": rate}
    enclosed(changes | {"plant__disturbance": c}, [TruePlant(A, B, c)], samples=150)


def test_inputs_that_build_up_from_the_start(enclosed):
    """A requirement that is missed makes the prover time the noise and the disturbance."""
    changes = {"signals__noise": 0.2, "signals__disturbance": 0.1}
    enclosed(changes | {"scenarios": [{"setpoint": 8.0, "y_max": 0.01}]})


def test_the_noise_of_a_further_input(enclosed):
    feed = {"name": "x", "range": [-1, 1], "noise": 0.1, "delayed": True}
    scenario = {"setpoint": 8.0, "feedforward": {"x": [[5, 0.2]]}}
    changes = {"feedforward": [feed], "controller__further": {"x": [1]}, "scenarios": [scenario]}
    enclosed(changes, [TruePlant(A, B, f=B)])


@pytest.mark.parametrize("format_name", ["int32", "float64"])
def test_sensor_quantisation(enclosed, format_name):
    changes = {"code__format": format_name, "signals__y_lsb": 0.25}
    enclosed(changes | ({"signals__u_lsb": FINE} if format_name == "int32" else {}), count=2)


@pytest.mark.parametrize("lsb", [0.125, 2.0**-16], ids=["main", "minor"])
def test_the_rounding_of_an_integer_u(enclosed, lsb):
    """A rounding below 10⁻⁵ of u's range is not followed by itself, but bounded with the others."""
    changes = {"code__format": "int32", "signals__y_lsb": FINE, "signals__u_lsb": lsb}
    enclosed(changes | {"scenarios": [{"setpoint": 8.0 + 3.3 * lsb}]}, count=2)


def test_the_resolution_of_a_float_actuator(enclosed):
    """The actuator rounds u to 0, below anything that the controller asks for."""
    certificate = enclosed({"signals__u_lsb": 0.75, "scenarios": [{"setpoint": 8.0}]}, count=2)
    assert certificate.scenarios[0].u_min <= 0


def test_u_rest_between_counts(enclosed):
    """The code rests 0.4 counts low, and then rounds its demand of 2.4 counts down as well."""
    changes = {"code__format": "int32", "signals__y_lsb": FINE, "signals__u_lsb": 0.125}
    changes |= {"signals__u_rest": 0.05, "scenarios": [{"setpoint": 9.6}]}
    enclosed(changes | NO_FEEDBACK, count=2)


def test_the_droop_of_an_operating_point(enclosed):
    """Without an integrator, the controller does not hold u at u_rest."""
    enclosed({"signals__u_rest": 0.125, "signals__y_lsb": FINE}, count=2)


def test_float_arithmetic(enclosed):
    """Without feedback the sensor does not count, and u is its demand rounded to a float."""
    changes = {"code__format": "float32", "controller__S": [0.375, -0.34]}
    enclosed(changes | NO_FEEDBACK | {"scenarios": [{"setpoint": 8.3}]}, count=2)


def ball(num=0.0, den=0.0):
    """Plants on the edge of the ball. At a long lag, the kick comes back when it is long over."""
    changes = [sign * np.eye(31)[lag] for sign in (-1, 1) for lag in (1, 30)]
    a, b = (np.pad(p, (0, 29)) for p in (A, B))
    return [TruePlant(a + den * x, b + num * x) for x in changes]


def test_the_ball_of_numerators(enclosed):
    enclosed({"uncertainty__num_l1": 0.05}, ball(num=0.05), count=2)


def test_the_ball_of_denominators(enclosed):
    enclosed({"uncertainty__den_l1": 0.05}, ball(den=0.05), count=2)


def test_the_ball_feeds_on_itself(enclosed):
    """The change of a raises y, which raises the change: a first guess of it is far too small."""
    changes = {"controller__S": [0.0375], "scenarios": [{"setpoint": 80.0}]}
    enclosed(changes | {"uncertainty__den_l1": 0.2}, ball(den=0.2), count=2)


def test_the_error_of_sampling_is_in_the_envelope(enclosed):
    """The error is made far larger than it ever is, so that a plant in doubles can have it.

    A negligible ball makes the prover size it by the real signals, and not by a crude bound.
    """
    plants = [TruePlant([1, -0.5 - 1 / 64], [0, 0.5 + 1 / 64])]
    enclosed({"uncertainty__num_l1": 1e-9}, plants, count=2, sampling_error=fmpq(1, 64))


def test_the_error_of_sampling_acts_on_the_states_of_the_envelope():
    """With a further sensor the plant is in state space. Its state is far larger than u and y."""
    plant = {"variable": "z", "A": [[0.99]], "B": [[1]], "C": [[FINE]]}
    changes = {"plant": plant, "sensors": [{"name": "x", "C": [FINE], "range": [-9, 9]}]}
    changes |= {"signals": {"y_range": [-0.001, 0.001], "u_range": [-2, 2]}}
    changes |= {"controller__further": {"x": [0]}, "controller__S": [1000]}
    given = tables(LOOP, **changes, scenarios=[{"setpoint": 0.001}])
    plants = [TruePlant([1, -0.99 - 2.0**-14], [0, FINE])]
    assert_enclosed(given, plants, 400, count=2, sampling_error=fmpq(1, 2**14))


def test_each_listed_plant(enclosed):
    other = {"variable": "q", "num": [0, 0.6], "den": A}
    plants = [TruePlant(A, B), TruePlant(A, other["num"])]
    enclosed({"uncertainty__plants": [other]}, plants, count=2)


@pytest.mark.parametrize("source", ["disturbance", "load"])
def test_the_ball_acts_on_what_adds_to_u(enclosed, source):
    """w is far larger than u, so the change of b on u alone does not cover it."""
    changes = {"signals__disturbance": 20.0, "scenarios": [{"setpoint": 80.0}]}
    changes |= {"controller__S": [0.0375, -0.034375]}
    if source == "load":
        changes |= {"signals__disturbance": 0.0, "scenarios": [{"setpoint": 80.0, "load": 20.0}]}
    enclosed(changes | NO_FEEDBACK | {"uncertainty__num_l1": 0.05}, ball(num=0.05), count=2)


def test_the_ball_acts_on_the_actuators_rounding(enclosed):
    """The demand never falls, and the actuator rounds it up from 1 to 1.96, or from 3 to 3.92."""
    changes = {"controller__S": [0.375], "signals__u_lsb": 1.96, "uncertainty__num_l1": 0.05}
    enclosed(changes | NO_FEEDBACK, ball(num=0.05), count=2)


def test_a_range_of_gain(enclosed):
    """y grows faster with the gain than its tangent does, so the second-order term is all used."""
    plants = [TruePlant(A, np.multiply(B, gain)) for gain in (0.92, 1, 1.08)]
    enclosed({"uncertainty__gain": 0.08}, plants, count=2)


def test_the_gain_acts_on_the_disturbance(enclosed):
    plants = [TruePlant(A, np.multiply(B, gain)) for gain in (0.92, 1.08)]
    enclosed({"uncertainty__gain": 0.08, "signals__disturbance": 0.5}, plants, count=6)


def sampled(plant, delays, gains=(1,)):
    loop = Sampled(np.array(plant["num"], float), np.array(plant["den"], float), None, None)
    return [TruePlant(*loop.polynomials(delay, gain)) for delay in delays for gain in gains]


# An integrator's samples are linear in the dead time, so the chord between two is nearly exact.
SLOW_LAG = {"variable": "s", "num": [1], "den": [1, 0.02], "delay": 0.5}


@pytest.mark.parametrize("gain", [0.0, 0.08], ids=["alone", "with gain"])
def test_a_range_of_dead_time(enclosed, gain):
    changes = {"plant": SLOW_LAG, "uncertainty": {"delay": 0.4, "gain": gain}}
    changes |= {"controller__S": [0.0375, -0.0375], "scenarios": [{"setpoint": 80.0}]}
    plants = sampled(SLOW_LAG, (0.1, 0.5, 0.9), (1 - gain, 1 + gain))
    enclosed(changes | NO_FEEDBACK, plants, count=2)


# The step response is exp(−t) sin(2πt). It is zero at every sample for a dead time of 3 or of 4,
# so the chord between those two has b = 0, and all that a plant between them does is its remainder.
RINGING = {
    "variable": "s",
    "num": [2 * math.pi, 0],
    "den": [1, 2, 1 + 4 * math.pi**2],
    "delay": 3.5,
}
BETWEEN_SAMPLES = {"plant": RINGING, "uncertainty__delay": 0.5} | NO_FEEDBACK
# u swings up and down once. A little w saves the prover from following the last of that swing.
BETWEEN_SAMPLES |= {"controller__S": [0.0375, -0.075, 0.0375], "signals__disturbance": 0.05}
BETWEEN_SAMPLES |= {"scenarios": [{"setpoint": 80.0}]}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"scenarios": [{"setpoint": 80.0, "load": [[12, 8.0]]}], "signals__disturbance": 0.3},
        {
            "signals__u_lsb": 8.0,
            "controller__S": [0.05],
            "scenarios": [{"setpoint": [[0, 78.0], [20, 82.0]]}],
        },
        {"signals__disturbance": 8.0, "controller__S": [0.0375]},
    ],
    ids=["u", "load", "actuator", "disturbance"],
)
def test_a_dead_time_between_samples(enclosed, changes):
    enclosed(BETWEEN_SAMPLES | changes, sampled(RINGING, (3.25, 3.75)), count=20)


def test_a_dead_time_between_samples_outlasts_a_change_of_limits():
    """The prover begins a new block at the change, well before u's swing reaches y."""
    changes = {"plant__delay": 6.5, "signals__u_range": [-1, 1], "code__variable_range": True}
    changes |= {"scenarios": [{"setpoint": 80.0, "u_range": [[3, -0.5, 0.5]]}]}
    given = tables(LOOP, **BETWEEN_SAMPLES | changes)
    assert_enclosed(given, sampled(RINGING, (6.25, 6.75)), count=20)


def test_a_feed_forward_that_skips_the_dead_time(enclosed):
    """The plant's gain scales the feed-forward, which is too large for u's own terms to cover."""
    plant = {"variable": "q", "num": [0, 0, 0, 0.5], "den": A}
    feed = {"name": "x", "range": [-20, 20], "delayed": False}
    changes = {"plant": plant, "feedforward": [feed], "uncertainty__gain": 0.1}
    changes |= {
        "controller": {"R": [1], "T": [FINE], "S": [0.0375, -0.0375], "further": {"x": [FINE]}}
    }
    changes |= {"scenarios": [{"setpoint": 80.0, "feedforward": {"x": [[10, 20.0]]}}]}
    plants = [TruePlant(A, np.multiply(plant["num"], g), f=np.multiply(B, g)) for g in (0.9, 1.1)]
    enclosed(changes, plants, count=2)


@pytest.mark.parametrize("sign", [1, -1], ids=["above", "below"])
def test_a_sensor_that_clips(enclosed, sign):
    changes = {"signals__y_range": [-0.5, 0.5], "controller": {"R": [1], "T": [0.25]}}
    changes |= {"controller__S": [7.5, -7.5]}
    enclosed(changes | {"scenarios": [{"setpoint": 0.4, "load": [[10, 1.5 * sign]]}]}, count=2)


TIES = {"code__format": "int32", "signals__y_lsb": 0.25, "signals__u_lsb": FINE} | NO_FEEDBACK


def test_a_setpoint_halfway_between_counts(enclosed):
    changes = TIES | {"scenarios": [{"setpoint": 8.125}]}
    enclosed(changes, count=2, samples=20, ties=(half_up, half_down))


def test_many_setpoints_halfway_between_counts():
    """u follows the changes of r. Each rule of rounding makes one of those the largest."""
    setpoint = [[i, 0.125 * x] for i, x in enumerate([1, 3, -3, 5, -1, 1])]
    given = tables(LOOP, **TIES, signals__u_range=[-9, 9], scenarios=[{"setpoint": setpoint}])
    rules = half_up, half_down, round, math.trunc, lambda x: half_up(x) if x > 0 else half_down(x)
    assert_enclosed(given, count=2, samples=12, ties=rules)


def test_y_rest_halfway_between_counts(enclosed):
    changes = {"signals__y_rest": 0.125, "controller__S": [0.375, -0.375 + FINE]}
    changes |= {"scenarios": [{"setpoint": [[4, 8.0]]}]}
    enclosed(TIES | changes, count=2, samples=20, ties=(half_up, half_down))


def test_a_shaped_setpoint(enclosed):
    enclosed({"setpoint": {"rate": 4.0}, "controller__S": [0.75, -0.71875]}, count=2)


@pytest.mark.parametrize("disturbance", [0.0, 0.2], ids=["centre", "inputs"])
def test_the_last_sample_holds_for_ever(enclosed, disturbance):
    """A faint mode of 5,000 samples takes the plant's gain from 1 to 1.02 in the end."""
    plant = {"variable": "q", "num": [0, 0.500004, -0.499902], "den": [1, -1.4998, 0.4999]}
    changes = {"plant": plant, "signals__disturbance": disturbance}
    changes |= {"controller__S": [0.0375, -0.034375], "scenarios": [{"setpoint": 80.0}]}
    y = enclosed(changes, count=2).envelopes[0].y
    least, most = (1.02 * (0.25 + w) / (1 - 1.02 / 4) for w in (-disturbance, disturbance))
    assert y.low[-1] <= least <= most <= y.high[-1]
