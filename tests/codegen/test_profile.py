"""The setpoint profile, as the compiled C shows it through a controller that passes r on."""

import numpy as np
import pytest

from superstable.designer import InfeasibleError
from superstable.designer.models.setpoint import Profile
from superstable.firmware_sim import Simulator
from superstable.firmware_sim.calls import PRESET, START, STEP
from superstable.frontend import build, generate

from shared_builds import shared_builds  # noqa: F401
from support import FORMATS, STRICT, cc, failed, spec

THROUGH = {  # u = the shaped r while y is 0
    "name": "loop",
    "sample_time": 0.01,
    "plant": {"variable": "q", "num": [0, 0.5], "den": [1, -0.5]},
    "signals": {"y_range": [-100, 100], "u_range": [-100, 100], "step": 10.0},
    "controller": {"R": [1], "S": [1], "T": [2.0**-12]},
}


def shaped(result, targets, first=(START, 0, 0, 0)):
    lsb = result.manifest["code"]["y_lsb"]
    calls = np.array([first, *((STEP, r, 0, 0) for r in targets)], float) / [1, lsb, lsb, lsb]
    with Simulator("loop", result.files, result.implementation) as simulator:
        return simulator.run(calls.astype(result.manifest["code"]["format"])).outputs[1:] * lsb


@pytest.mark.parametrize("format_name", FORMATS)
@pytest.mark.parametrize("acceleration", [None, 170.0, 3.0])
def test_it_keeps_its_limits_and_arrives_exactly(format_name, acceleration, tmp_path):
    limits = {"rate": 37.0} | ({"acceleration": acceleration} if acceleration else {})
    result = build(spec(THROUGH, setpoint=limits, code__format=format_name), tmp_path)
    assert not failed(result)
    cc(*STRICT, "-c", "loop.c", cwd=tmp_path)
    count = {"int16": 2.0**-8, "int32": 2.0**-16}.get(format_name, 1e-5)
    r = shaped(result, [61.25] * 1000)
    assert (np.diff(r) >= 0).all()
    assert r[-1] == 61.25
    least = 61.25 / 37 + 37 / (acceleration or np.inf)
    least = 2 * np.sqrt(61.25 / 3) if acceleration == 3 else least
    assert 100 * least - 8 <= np.argmax(r == 61.25) <= 101 * least + 3
    random = np.random.default_rng(0)
    targets = np.repeat(random.integers(-360, 360, 60) / 4, random.integers(1, 150, 60))
    r = np.append(0, shaped(result, [*targets, *[-12.5] * 2000]))
    assert r[-1] == -12.5
    assert targets.min() <= r.min() < r.max() <= targets.max()
    assert np.abs(np.diff(r)).max() <= 0.37 + count
    assert np.abs(np.diff(r, 2)).max() <= (acceleration or np.inf) * 1e-4 + 2 * count


def test_in_integers_no_limit_is_passed_at_all():
    random = np.random.default_rng(1)
    for _ in range(300):
        change = int(random.integers(1, 9))
        profile = Profile(change * int(random.integers(1, 7)), change)
        targets = np.repeat(random.integers(-60, 60, 12), random.integers(1, 9, 12)).tolist()
        path = [0, 0, *profile.path(0, targets, 1000)]
        assert path[-2:] == [targets[-1]] * 2
        assert np.abs(np.diff(path)).max() <= profile.rate
        assert np.abs(np.diff(path, 2)).max() <= change
        assert min(0, *targets) <= min(path) <= max(path) <= max(0, *targets)
        assert len(path) - len(targets) <= profile.duration(120) + 2


@pytest.mark.parametrize("format_name", ["int16", "float32"])
def test_start_and_preset_put_it_at_rest(format_name):
    result = generate(spec(THROUGH, setpoint={"rate": 100.0}, code__format=format_name))
    ramp = shaped(result, [50] * 4, first=(PRESET, 20, 0, 20))
    assert ramp == pytest.approx([21, 22, 23, 24], abs=0.01)
    assert shaped(result, [50] * 4, first=(START, 0, -30, 0))[1:] == pytest.approx(
        [-28, -27, -26], abs=0.01
    )


def test_a_rate_that_no_word_resolves_is_refused():
    with pytest.raises(InfeasibleError, match=r"setpoint\.rate: is too small"):
        generate(spec(THROUGH, setpoint={"rate": 1e-14}))


def test_following_error_is_the_lag_behind_a_ramp():
    """y lags a ramp by two samples, and the response has one sign."""
    limits = {"rate": 50.0, "range": [-20, 60]}
    result = build(spec(THROUGH, setpoint=limits, code__format="float64"))
    assert not failed(result)
    assert result.manifest["bounds"]["following_error"] == pytest.approx(2 * 0.5, rel=0.02)
    assert result.manifest["bounds"]["following_control"] == pytest.approx(60, rel=1e-3)
    narrow = generate(spec(THROUGH, setpoint=limits, signals__u_range=[-100, 59]))
    assert narrow.manifest["bounds"]["following_error"] is None
    assert any("following_error is not proved" in x for x in narrow.manifest["warnings"])


def test_a_profile_makes_a_large_step_free_of_saturation():
    servo = {
        "plant": {"tf": "100/s^2"},
        "controller": {"kp": 2.0, "ki": 4.0, "kd": 0.25, "tf": 0.01},
        "signals": {"y_range": [-100, 100], "u_range": [-3, 3], "step": 20.0},
        "code__format": "int32",
    }
    assert generate(spec(THROUGH, **servo)).verdict == "conditional"
    result = build(spec(THROUGH, **servo, setpoint={"rate": 60.0, "acceleration": 150.0}))
    assert result.verdict == "proved"
    assert 1.5 < result.manifest["bounds"]["control"] < 3  # Accelerating alone takes 1.5.
