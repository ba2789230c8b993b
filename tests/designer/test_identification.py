"""Identification must recover plants that scipy simulates."""

import numpy as np
import pytest
from scipy.signal import lsim

from superstable.designer import InputError
from superstable.designer.identification.model_selection import identify_model

H = 0.5


def steps(count=600, hold=60, seed=0):
    return np.repeat(np.random.default_rng(seed).uniform(20, 60, count // hold), hold)


def response(num, den, delay, u, before=None, noise=0.005):
    """`delay` is in half samples, on which the plant is simulated."""
    fine = np.repeat(u - (u[0] if before is None else before), 2)
    fine = np.concatenate([np.zeros(delay), fine])[: len(fine)]
    y = lsim((num, den), fine, H / 2 * np.arange(len(fine)), interp=False)[1][::2]
    return 100 + y + noise * y.std() * np.random.default_rng(1).normal(size=len(y))


ONE_STEP = np.where(np.arange(400) < 20, 10.0, 30.0)
PLANTS = {
    "lag": ([2], [10, 1], 7, steps()),
    "one step": ([0.4], [30, 1], 20, ONE_STEP),
    "negative": ([-3], [48, 16, 1], 4, steps()),
    "ringing": ([1.5], [9, 0.9, 1], 3, ONE_STEP),
    "integrating": ([0.1], [5, 1, 0], 4, steps()),
    "long dead time": ([1], [3, 1], 240, steps(hold=30)),
    "inverse response": ([-8, 1], [24, 11, 1], 0, steps()),
    "oversampled": ([2], [900, 1], 400, steps(20_000, 4_000)),
    "long and quick": ([2], [2, 1], 61, steps(30_000, 6)),
}


@pytest.mark.parametrize("name", PLANTS)
def test_the_plant_is_found(name):
    num, den, delay, u = PLANTS[name]
    model = identify_model(u, response(num, den, delay, u), H)
    assert model.num == pytest.approx(num, rel=0.05)
    assert model.dynamics.den == pytest.approx(den, rel=0.1)
    assert model.dynamics.delay == pytest.approx(delay * H / 2, rel=0.02, abs=0.3)


@pytest.mark.parametrize(("before", "start"), [(None, "steady"), (0, "off"), (90, "moving")])
def test_the_start_and_the_operating_point(before, start):
    u = steps()
    model = identify_model(u, response([2], [10, 1], 0, u, before), H)
    assert model.dynamics.start == start
    rest = u[0] if before is None else before
    assert model.y_rest == pytest.approx(100 + 2 * (model.u_rest - rest), abs=0.2)


def test_the_operating_point_of_an_integrator_is_its_balance():
    u = steps()
    assert identify_model(u, response([0.1], [1, 0], 2, u, 35), H).u_rest == pytest.approx(35, 0.01)


def test_a_drifting_load_is_covered_and_not_modelled():
    u = steps(1200)
    load = 3 * np.sin(np.arange(1200) / 130)
    y = response([2], [10, 1], 4, u + load)
    y[300:330] = np.nan
    model = identify_model(u, y, H)
    assert model.dynamics.order == 1
    assert model.gain == pytest.approx(2, rel=0.15)  # The load partly moves with u.
    assert 2 < model.disturbance < 6
    assert model.gain * model.disturbance + model.noise >= np.nanmax(abs(y - model.predicted))


@pytest.mark.parametrize(
    ("u", "y", "cause"),
    [
        (np.ones(50), np.arange(50.0), "input never moves"),
        (np.arange(50.0), np.ones(50), "output never moves"),
        (np.eye(50)[-1], np.arange(50.0), "only at the very end"),
        (np.arange(9.0), np.arange(9.0), "at least 20"),
    ],
)
def test_logs_that_show_nothing(u, y, cause):
    with pytest.raises(InputError, match=cause):
        identify_model(u, y, 1.0)
