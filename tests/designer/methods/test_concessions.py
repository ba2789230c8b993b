"""What `shaped` gives up when not everything can be met, what it says, and the work that takes."""

import re

import numpy as np
import pytest

from superstable.designer import Loop
from superstable.designer.errors import InfeasibleError
from superstable.designer.shaping import trust_region
from superstable.designer.shaping.requirements import default_noise_gain
from superstable.designer.shaping.scenario_limits import Demand
from superstable.frontend.spec.method_dispatch import run_method

from support import spec

WHEEL = {
    "name": "wheel",
    "sample_time": 0.01,
    "plant": {"tf": "0.4*exp(-0.006*s)/(0.2*s + 1)"},
    "signals": {"y_range": [-50, 50], "u_range": [-100, 100], "noise": 1.0, "disturbance": 15},
    "design": {"order": 2},
    "limits": {"sensitivity": 1.5},
}


@pytest.fixture
def steps(monkeypatch):
    """A list that grows by one with each LP of the search."""
    taken, proposal = [], trust_region.Iterate.proposal

    def counted(iterate, radius):
        taken.append(radius)
        return proposal(iterate, radius)

    monkeypatch.setattr(trust_region.Iterate, "proposal", counted)
    return taken


def with_room(room, **changes):
    given = spec(WHEEL, scenarios=[{"setpoint": [[0, 20]], "y_max": 20 + room}], **changes)
    found = run_method(given)
    return found, Loop(given.problem.plant, found.controller)


def worst_error(loop, noise=1.0):
    noisy = loop.inverse.impulse(loop.plant.b * loop.controller.T)
    return 15 * float(loop.disturbance.l1) + noise * float(noisy.l1)


def test_a_hopeless_scenario_keeps_the_defaults_and_names_the_cause(steps):
    found, loop = with_room(1.0)
    assert found.defaults["noise_gain"] == pytest.approx(10, rel=0.01)
    (note,) = found.notes
    stated = re.search(r"alone move y by ([\d.]+), and a scenario leaves room for 1;", note)
    assert float(stated[1]) == pytest.approx(worst_error(loop), rel=0.02)
    assert -20 * float(loop.error.lowest) <= 0.5
    assert len(steps) < 150


def test_a_default_gives_way_to_a_scenario_that_is_then_met():
    found, loop = with_room(3.2)
    (note,) = found.notes
    stated = re.search(r"of 10 was raised ([\d.]+) times, to ([\d.]+), to meet the scenarios", note)
    assert float(stated[2]) == pytest.approx(found.defaults["noise_gain"], rel=0.01)
    assert float(stated[1]) == pytest.approx(float(stated[2]) / 10, abs=0.06)
    assert worst_error(loop) - 20 * float(loop.error.lowest) <= 3.2


def test_an_integrator_gets_the_noise_gain_that_holds_y():
    found = run_method(spec(WHEEL, signals__noise=8.0))
    assert found.defaults["noise_gain"] > 1 / 0.4
    assert "holding y takes 2.5 of u" in found.notes[0]


def test_a_refusal_beside_scenarios_names_only_limits(steps):
    with pytest.raises(InfeasibleError, match=r"nearest values.*steady_error = ") as caught:
        with_room(1.0, limits__steady_error=0.5)
    assert "scenarios" not in str(caught.value)
    assert len(steps) < 250


@pytest.mark.parametrize(
    ("stated", "noise"),
    [
        ({}, 0.1),
        ({"y_lsb": 0.01}, 0.005),
        ({"y_lsb": 1}, 0.5),
        ({"y_lsb": 1e-9}, 0.001),
        ({"y_lsb": 2**-8}, 2**-9),
        ({"y_lsb": 0.01, "noise": 0.02}, 0.025),
    ],
)
def test_the_default_noise_gain_follows_what_is_stated_of_the_sensor(stated, noise):
    signals = {"y_range": [-50, 50], "u_range": [-100, 100], **stated}
    problem = spec(WHEEL, signals=signals).problem
    assert default_noise_gain(problem, problem.signals.y) * noise == pytest.approx(10)


def test_the_resolution_of_a_number_format_says_nothing_of_the_sensor():
    signals = {"y_range": [-50, 50], "u_range": [-100, 100]}
    tables = WHEEL | {"signals": signals, "scenarios": [{"setpoint": 5}], "design": {"order": 1}}
    assert run_method(spec(tables)).defaults["noise_gain"] == pytest.approx(100, rel=0.02)


def test_a_demand_that_is_implied_is_met_whenever_the_other_is():
    random, implied = np.random.default_rng(0), 0
    for sizes, rooms in random.uniform(0.1, 1, (200, 2, 2)):
        one, other = (Demand("error", *x) for x in zip(sizes, rooms, strict=True))
        if one.implies(other):
            implied += 1
            errors = np.linspace(0, one.room, 9)
            peaks = (one.room - errors) / one.size
            assert (other.size * peaks + errors <= other.room + 1e-12).all()
    assert implied > 20
    assert not Demand("error", 1, 1).implies(Demand("error", -1, 2))
    assert not Demand("error", 1, 1, start=5).implies(Demand("error", 1, 2))


def test_steps_on_a_large_grid_use_up_the_effort_sooner(steps, monkeypatch):
    run_method(spec(WHEEL))
    usual = len(steps)
    monkeypatch.setattr(trust_region, "_STEP_POINTS", 1)
    run_method(spec(WHEEL))
    assert len(steps) - usual < usual
