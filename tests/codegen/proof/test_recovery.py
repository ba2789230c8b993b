"""Recovery from saturation, against the frequency response and against runs from far away."""

from dataclasses import replace

import numpy as np
import pytest
from saturating_loops import saturating_spec

from superstable.codegen import certify, render
from superstable.codegen.structure.implementation import WINDUP
from superstable.codegen.structure.releases import REASONS
from superstable.firmware_sim import Simulator
from superstable.frontend import generate

from shared_builds import shared_builds  # noqa: F401
from support import TWO_HEATERS, spec

LAGS = {
    "name": "loop",
    "sample_time": 0.1,
    "plant": {"tf": "1/((s + 1)*(s^2 + 0.2*s + 1))"},
    "uncertainty": {"gain": 0.1},
    "signals": {"y_range": [-9, 9], "u_range": [-1, 1], "step": 0.01},
    "controller": {"kp": 0.5, "ki": 0.5, "kd": 2.0, "tf": 0.03},
    "code": {"format": "float64"},
}


def least_real_part(model, channel):
    q = np.exp(-1j * np.geomspace(1e-4, np.pi, 20_000))
    R, T, A = (
        np.polyval(np.asarray(p)[::-1], q)
        for p in (channel.controller.R, channel.controller.T, channel.observer)
    )
    a, b = (np.polyval(np.asarray(p)[::-1], q) for p in (model.plant.a, model.plant.b))
    return min((a * A / (a * R + gain * b * T)).real.min() for gain in np.linspace(0.9, 1.1, 9))


def test_the_chosen_anti_windup_recovers_and_a_weak_one_is_not_said_to():
    result = generate(spec(LAGS))
    model, channel, recovery = result.spec.model, result.implementation, result.certificate.recovery
    assert recovery.proved
    assert least_real_part(model, channel) > 0
    assert recovery.setpoints == pytest.approx([-0.9, 0.9], abs=1e-3)
    with Simulator("loop", result.files, channel) as simulator:
        y = simulator.loop(model.plant, np.full(4000, 0.85), initial=30.0).output
    assert np.abs(y).max() > 20
    assert abs(y[-1] - 0.85) <= recovery.steady_error + 1e-9

    R = channel.polynomial("feedback")
    weak = channel.with_coefficients(
        lambda i, x: (
            channel.weight(i, x)
            if x != WINDUP
            else channel.format.nearest((i == channel.order) * R.l1() / 2000)
        )
    )
    certificate = certify(model, weak)
    shortfall = -least_real_part(model, weak)
    assert shortfall > 0
    assert not certificate.recovery.proved
    assert 0.7 * 0.98 / shortfall < certificate.recovery.excess <= 1 / shortfall
    header = " ".join(render("loop", model, weak, certificate)["loop.h"].replace("*", "").split())
    assert "NOT PROVED Recovery from saturation: the loop does not meet the circle" in header


@pytest.mark.parametrize(
    ("changes", "reason", "regional"),
    [
        ({"plant__tf": "1/(s*(s + 1))"}, "integrates", True),
        ({"plant__tf": "1/((s - 0.2)*(s + 1))"}, "unstable", True),
        ({"signals__u_rate": 3.0}, "u_rate", False),
        ({"signals__disturbance": 0.9}, "disturbance and noise alone", False),
    ],
)
@pytest.mark.slow
def test_what_is_not_proved_says_why(changes, reason, regional):
    recovery = generate(spec(LAGS, **changes)).manifest["recovery"]
    assert not recovery["proved"]
    assert reason in recovery["reason"]
    assert (recovery["excess"] is not None) == regional


def test_the_ball_of_plants_counts():
    result = generate(spec(LAGS, uncertainty={"num_l1": 2e-6}))
    model = result.spec.model
    assert result.certificate.recovery.proved
    narrower = result.certificate.recovery.setpoints[1]
    certain = replace(model, uncertainty=replace(model.uncertainty, num_l1=0.0))
    assert narrower < 0.999 * certify(certain, result.implementation).recovery.setpoints[1]


def test_the_regional_claim_allows_for_limits_that_lie_between_counts():
    """With r = 0.09, y = 0.85 and u at its limit of −0.85 are an equilibrium."""
    coarse = {
        "plant": {"variable": "q", "num": [0, 0.1], "den": [1, -1.1]},
        "controller": {"kp": 4.0, "ki": 2.0},
        "signals": {"y_range": [-10, 10], "u_range": [-1, 1], "u_lsb": 0.17, "step": 0.1},
    }
    result = generate(spec(LAGS, **coarse, uncertainty={}, code__format="int16"))
    law, A = result.implementation.controller, result.implementation.observer
    beyond = abs(float(law.T(1) / A(1)) * (0.09 - 0.85)) + 0.85 - 1
    assert (result.certificate.recovery.excess or 0) < beyond


def test_float_errors_count_as_they_are_over_the_whole_range():
    lag = {
        "plant__tf": "1/(s + 1)",
        "controller": {"kp": 3.0, "ki": 3.0},
        "code__format": "float32",
    }
    assert generate(spec(LAGS, **lag)).certificate.recovery.proved
    wide = lag | {"signals__y_range": [-1e6, 1e6]}
    assert generate(spec(LAGS, **wide)).certificate.recovery.proved  # y cannot stay beyond 1.1.
    wide |= {"plant": {"tf": "1e6/(1000*s + 1)"}, "controller": {"kp": 3e-3, "ki": 3e-3}}
    wide |= {"signals__u_range": [-1, 1], "uncertainty": {}}
    assert generate(spec(LAGS, **wide)).certificate.recovery.setpoints[1] < 0.999e6


def test_a_matrix_plant_says_that_it_has_only_the_linear_theorem():
    result = generate(spec(TWO_HEATERS))
    assert result.manifest["scenarios"] == []
    assert "only the linear theorem" in result.manifest["recovery"]["reason"]
    assert "Recovery from saturation" in result.files["two_heaters.h"].split("NOT PROVED")[1]


def test_an_unstable_controller_whose_sensor_can_clip_gets_no_claim():
    """This loop meets the circle criterion, and can oscillate for ever far beyond y_range."""
    tables = saturating_spec(680).to_dict()
    assert generate(spec(tables)).certificate.recovery == (False, REASONS["clipping"], *[None] * 3)
    wide = spec(tables, signals__y_range=[-3000, 3000], code__format="float64")
    assert generate(wide).certificate.recovery.proved
