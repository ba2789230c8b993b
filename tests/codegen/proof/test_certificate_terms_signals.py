"""Slow and lopsided signals, moving setpoints, angles and further sensors are in the bounds."""

from dataclasses import replace

import numpy as np
import pytest
from flint import fmpq
from plain_code import step_proof, whole_proof
from scipy.signal import lfilter

from superstable.codegen import certify
from superstable.firmware_sim import Reference
from superstable.frontend import generate

from support import spec, tables

FINE = 2.0**-20  # a gain or a count too small to matter

# y(t + 1) = (y + u + w)/2, with u = r and next to no feedback.
LOOP = {
    "name": "loop",
    "sample_time": 1.0,
    "plant": {"variable": "q", "num": [0, 0.5], "den": [1, -0.5]},
    "signals": {"y_range": [-9, 9], "u_range": [-9, 9], "step": 0.0},
    "controller": {"R": [1], "T": [FINE], "S": [1]},
    "code": {"format": "float64"},
}
INTEGRAL = {"R": [1, -1], "T": [0.5, -0.25]}  # It cancels the plant's pole, and leaves 1 − 3q/4.


def assert_reaches(reached, bound, slack=1e-4):
    assert reached * (1 - 4 * FINE) <= bound <= reached * (1 + slack)


def test_a_slow_disturbance():
    """y peaks where a ramp of w ends: half of w, and what is left of its changes."""
    c = [1, -0.75]
    changes = {"plant__disturbance": c, "signals__disturbance": 1.0}
    proof = step_proof(LOOP, **changes, signals__disturbance_rate=0.05)
    y = lfilter(c, [1, -0.5], np.minimum(0.05 * np.arange(40), 1))
    assert_reaches(y.max(), proof.certificate.bounds["tracking_error"])


def test_a_lopsided_measured_disturbance():
    """x stays between 0 and 2, so y does too, and does not go below 0."""
    feed = {"name": "x", "range": [0, 2], "delayed": True}
    changes = {"feedforward": [feed], "controller__further": {"x": [FINE]}}
    for y_range, free in (([-0.01, 2.01], True), ([-0.01, 1.99], False)):
        certificate = step_proof(LOOP, **changes, signals__y_range=y_range).certificate
        assert_reaches(2, certificate.bounds["tracking_error"])
        assert (not certificate.condition) == free


@pytest.mark.parametrize("source", ["step", "disturbance"])
def test_three_uncertain_gains(source):
    """Three like loops under u = r + y/2. With a gain g, y tends to 2g(r + w)/(3 − g)."""
    step, w = float(source == "step"), float(source == "disturbance")
    given = {
        "name": "three",
        "sample_time": 1.0,
        "plant": {"tf": [["1/(z + 0.5)" if i == j else 0 for j in range(3)] for i in range(3)]},
        "outputs": [{"range": [-9, 9], "step": step}] * 3,
        "inputs": [{"range": [-9, 9], "disturbance": w}] * 3,
        "uncertainty": {"gain": 0.1},
        "design": {"order": 0, "integrators": 0},
        "code": {"format": "float64"},
    }
    for bound in generate(spec(given)).certificate.bounds["steady_error"]:
        assert_reaches(2 * 1.1 / (3 - 1.1) - step, bound)


@pytest.mark.parametrize(
    ("profile", "error"),
    [({}, 2), ({"rate": 0.05}, 0.1), ({"rate": 0.05, "acceleration": 0.005}, 0.1)],
    ids=["jumps", "rate", "acceleration"],
)
def test_following(profile, error):
    """r may jump from one end to the other. y lags a ramp by two samples."""
    following = whole_proof(LOOP, setpoint={"range": [-1, 1]} | profile).certificate.following
    assert_reaches(error * (1 - 1e-4), following.error, 1e-3)


def test_following_over_a_range_of_gain():
    """y lags a ramp by 4/g samples, which grows faster than its tangent as g falls."""
    changes = {"controller": INTEGRAL, "setpoint": {"range": [-1, 1], "rate": 0.01}}
    following = whole_proof(LOOP, **changes, uncertainty__gain=0.05).certificate.following
    assert_reaches(0.01 * 4 / 0.95, following.error, 0.01)


def test_following_allows_for_the_rounding_of_r():
    changes = {"code__format": "int32", "signals__y_lsb": 1.0, "signals__u_lsb": FINE}
    proof = whole_proof(LOOP, **changes, setpoint={"range": [-0.6, 0.6]})
    u = Reference(proof.implementation).step(round(0.6), 0) * FINE
    assert 0.9 < u <= proof.certificate.following.control


def test_following_is_not_claimed_if_u_may_saturate():
    changes = {"setpoint": {"range": [-1, 1]}, "signals__u_range": [-0.9, 0.9]}
    assert whole_proof(LOOP, **changes).certificate.following.error is None


@pytest.mark.parametrize(("noise", "free"), [(0.0, True), (0.1, False)])
def test_a_further_reading_must_stay_in_its_range(noise, free):
    """The reading is u a sample late, which reaches 0.5."""
    sensor = {"name": "x", "tf": "1/z", "range": [-0.55, 0.55], "noise": noise}
    changes = {"plant": {"tf": "0.5/(z - 0.5)"}, "controller__further": {"x": [FINE]}}
    proof = step_proof(LOOP, **changes, sensors=[sensor], signals__step=0.5)
    assert (proof.certificate.verdict == "proved") == free


ANGLE = tables(LOOP, signals__y_range=[-1, 1], signals__y_wrap=2.0, controller__S=[FINE])


@pytest.mark.parametrize(
    ("w", "noise", "free"), [(0.9, 0, True), (1.1, 0, False), (0.9, 0.2, False)]
)
def test_an_angle_must_stay_within_half_a_turn_of_r(w, noise, free):
    """y creeps up to w."""
    changes = {"plant__num": [0, 0.1], "plant__den": [1, -0.9]}
    proof = step_proof(ANGLE, **changes, signals__disturbance=w, signals__noise=noise)
    assert (proof.certificate.verdict == "proved") == free


@pytest.mark.parametrize(
    ("w", "noise", "free"), [(0.4, 0, True), (0.6, 0, False), (0.4, 0.2, False)]
)
def test_an_angle_must_move_less_than_half_a_turn(w, noise, free):
    """y is w a sample late, so its reading can jump by twice w and the noise."""
    changes = {"plant__num": [0, 1], "plant__den": [1]}
    proof = step_proof(ANGLE, **changes, signals__disturbance=w, signals__noise=noise)
    assert (proof.certificate.verdict == "proved") == free


def test_a_float_angle_is_cut_off_to_a_phase():
    """A step of less than one unit of the phase is lost, and so stays as the error."""
    proof = step_proof(ANGLE, controller=INTEGRAL, code__format="float32", signals__step=1e-7)
    assert Reference(proof.implementation).step(1e-7, 0.0) == 0
    assert proof.certificate.bounds["steady_error"] >= 1e-7


def test_u_rest_must_be_in_u_range():
    assert "excludes" in step_proof(LOOP, signals__u_range=[1, 2]).certificate.condition


def test_a_weight_that_the_format_cannot_hold_is_refused():
    given, code, _ = step_proof(LOOP, code__format="float32")
    first = replace(code.stages[0], weights=(fmpq(1, 10), *code.stages[0].weights[1:]))
    assert certify(given.problem, replace(code, stages=(first, *code.stages[1:]))).failure
