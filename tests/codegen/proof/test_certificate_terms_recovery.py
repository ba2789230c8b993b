"""Each condition of recovery counts: the claim is withdrawn when one covered plant breaks it.

The circle criterion is only sufficient, so the oracle is the criterion on a fine grid, not a run.
"""

import numpy as np
import pytest
from plain_code import whole_proof
from sampled_oracle import Sampled, at

OMEGA = np.linspace(0, np.pi, 4001)

# y(t + 1) = u + w under a deadbeat integrator, so that u is r less the last w.
LOOP = {
    "name": "loop",
    "sample_time": 1.0,
    "plant": {"variable": "q", "num": [0, 1], "den": [1]},
    "signals": {"y_range": [-9, 9], "u_range": [-1, 1], "step": 0.0},
    "controller": {"R": [1, -1], "T": [1]},
    "code": {"format": "float64"},
}
LAG = {"variable": "s", "num": [1], "den": [10, 1], "delay": 2.5}


def recovery(**changes):
    return whole_proof(LOOP, **changes).certificate.recovery


def sampled(plant, delay, gain=1.0):
    loop = Sampled(np.array(plant["num"], float), np.array(plant["den"], float), None, None)
    return loop.polynomials(delay, gain)


def least_real_part(a, b, T):
    """Of aA/k on the unit circle, for R = A = 1."""
    a, b, T = (at(p, OMEGA) for p in (a, b, T))
    return (a / (a + b * T)).real.min()


def proportional(fraction):
    """A controller for LAG with this fraction of the largest gain that meets the criterion."""
    a, b = sampled(LAG, 2.5)
    return {"R": [1], "T": [float(fraction / -(at(b, OMEGA) / at(a, OMEGA)).real.min())]}


def ball(num=0.0, den=0.0):
    a, b = (np.pad(p, (0, 12 - len(p))) for p in sampled(LAG, 2.5))
    return [(a + den * x, b + num * x) for x in (*np.eye(12)[1:], *-np.eye(12)[1:])]


@pytest.mark.parametrize(
    ("uncertainty", "plants"),
    [
        ({}, [sampled(LAG, 2.5)]),
        ({"gain": 0.012}, [sampled(LAG, 2.5, 1.012)]),
        ({"delay": 0.05}, [sampled(LAG, 2.55)]),
        ({"num_l1": 0.002}, ball(num=0.002)),
        ({"den_l1": 0.01}, ball(den=0.01)),
    ],
    ids=["nominal", "gain", "dead time", "num", "den"],
)
def test_the_circle_criterion_must_hold_for_every_plant(uncertainty, plants):
    controller = proportional(0.99)
    holds = all(least_real_part(*plant, controller["T"]) > 0 for plant in plants)
    assert holds == (not uncertainty)
    assert recovery(plant=LAG, controller=controller, uncertainty=uncertainty).proved == holds


def test_a_narrow_dip_in_frequency_counts():
    """A light resonance breaks the criterion over less than 1 % of its frequency."""
    plant = {"variable": "q", "num": [0, 0.024], "den": [1, 0, 0.99]}
    assert least_real_part(plant["den"], plant["num"], [1]) < 0
    assert not recovery(plant=plant, controller={"R": [1], "T": [1]}).proved


def test_the_excess_is_the_margin_over_the_shortfall():
    """At the step's setpoint u tends to about 0.7, which leaves it a margin of about 0.3."""
    controller = proportional(1.1)
    (gain,), shortfall = controller["T"], -least_real_part(*sampled(LAG, 2.5), controller["T"])
    found = recovery(
        plant=LAG,
        controller=controller | {"S": [0.14]},
        signals__step=5 * (1 + gain),
        signals__y_range=[-99, 99],
    )
    assert 0.8 * 0.3 / shortfall < found.excess <= 0.3 / shortfall


def test_the_setpoints_leave_room():
    """A constant w takes 0.3 of u's range, and one that alternates moves y by twice that."""
    found = recovery(signals__disturbance=0.3)
    assert found.proved
    assert -0.7 <= found.setpoints[0] < -0.699
    assert 0.699 < found.setpoints[1] <= 0.7
    assert 0.6 <= found.steady_error < 0.601


@pytest.mark.parametrize("changes", [{"signals__u_rate": 1.0}, {"signals__y_wrap": 18.0}])
def test_a_slew_limit_or_an_angle_has_no_claim(changes):
    assert not recovery(**changes).proved


@pytest.mark.parametrize(
    ("changes", "clips"),
    [
        ({}, False),
        ({"signals__u_range": [-1.1, 1.1]}, True),
        ({"signals__disturbance": 0.1}, True),
        ({"uncertainty__num_l1": 0.1}, True),
        ({"uncertainty__den_l1": 0.1}, True),
    ],
    ids=["it cannot", "by u", "by w", "by the ball of b", "by the ball of a"],
)
def test_a_sensor_that_can_clip(changes, clips):
    """The controller is unstable, so it needs y, which is u + w, to stay within 1.05."""
    unstable = {"controller": {"R": [1, -1.1], "T": [1.1]}, "signals__y_range": [-1.05, 1.05]}
    assert recovery(**unstable, **changes).proved != clips
