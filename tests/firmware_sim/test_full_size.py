"""Loops that the linear proof does not cover: what is said of them, and what is tried."""

import pytest

from superstable.codegen.quantisation import candidates
from superstable.frontend import build, generate

from support import ROOT, cli_json, failed, spec, spec_file

FAULTS = ROOT / "tests/faults"


def detail(result, name):
    return next(check.detail for check in result.checks if check.name == name)


@pytest.mark.parametrize("name", ["sensor_clips", "sensor_clips_matrix"])
def test_a_reading_beyond_the_range_makes_the_verdict_conditional(name):
    result = build(FAULTS / f"{name}.toml")
    assert result.verdict == "conditional"
    assert "may leave" in result.manifest["certificate"]["condition"]
    assert any("mostly through the step" in warning for warning in result.manifest["warnings"])


def test_the_condition_names_every_limit():
    tight = {"signals__u_rate": 5.0, "signals__u_range": [-9, 9], "signals__y_range": [-2, 2]}
    quick = {"plant__den": [10, 1], "plant__delay": 0}
    condition = generate(spec(**tight, **quick)).manifest["certificate"]["condition"]
    assert all(words in condition for words in ("u_range", "u_rate", "y_range"))


def test_the_design_for_a_slow_actuator_comes_to_rest():
    result = build(FAULTS / "rate_limit_oscillates.toml")
    assert not failed(result)
    assert result.manifest["scenario_runs"][0]["settling_time"] < 30


def test_a_lasting_oscillation_fails_and_the_header_says_so(monkeypatch):
    monkeypatch.setattr(candidates, "windups", lambda *_: None)  # Plain back-calculation.
    result = build(FAULTS / "rate_limit_oscillates.toml")
    assert failed(result) == {"saturation"}
    assert "keeps oscillating" in detail(result, "saturation")
    assert "FAILED" in result.files["mass.h"]


# u = ±1 can hold this plant at |y| < 1, and brings it back from nowhere else.
@pytest.mark.parametrize(("step", "failures"), [(0.3, set()), (1.1, {"saturation"})])
@pytest.mark.parametrize("matrix", [False, True])
def test_an_unstable_plant_beyond_reach_diverges(step, failures, matrix):
    tables = {"name": "rod", "sample_time": 1, "design": {"method": "fixed-poles", "dof": 1}}
    if matrix:
        tables["plant"] = {"tf": [["0.1/(z-1.1)", 0], [0, "1/(z-0.5)"]]}
        tables["outputs"] = [{"range": [-5, 5], "step": step}] * 2
        tables["inputs"] = [{"range": [-1, 1]}] * 2
    else:
        tables["plant"] = {"tf": "0.1/(z-1.1)"}
        tables["signals"] = {"y_range": [-5, 5], "u_range": [-1, 1], "step": step}
    result = build(spec(tables, design__poles=[0.7, 0.7]))
    assert failed(result) == failures
    assert detail(result, "saturation").endswith("diverges") == bool(failures)


@pytest.mark.parametrize(("load", "failures"), [(0.9, set()), (1.001, {"saturation"})])
@pytest.mark.slow
def test_an_integrator_drifts_away_only_under_a_load_beyond_the_actuator(load, failures):
    signals = {"y_range": [-500, 500], "u_range": [-1, 1], "step": 400.0, "disturbance": load}
    tank = spec(plant={"tf": "0.1/s"}, signals=signals, controller={"kp": 2.0, "ki": 0.05})
    assert failed(build(tank)) == failures


def test_a_setpoint_beyond_a_stable_plant_is_named():
    result = build(spec(signals__step=70.0, signals__disturbance=0.0))
    assert result.verdict == "conditional"
    assert "stays 20 off r" in detail(result, "saturation")  # Full power gives 50.


def test_absurd_gains_are_refused_with_the_cause(tmp_path):
    error = cli_json("build", FAULTS / "absurd_gains.toml", "-o", tmp_path, status=3)["error"]
    assert "absurd gains" in error
    assert "nearly cancels a pole" in error
    faint = {"plant__num": [5e-13], "code__format": "float64", "signals__noise": 0.0}
    designed = {"design": {"method": "fixed-poles"}, "controller": None}
    assert (
        "absurd gains"
        in cli_json("design", spec_file(tmp_path, **faint, **designed), status=3)["error"]
    )
    given = generate(spec(**faint, controller={"kp": 9e12, "ki": 1.5e11}))
    assert any("gains are absurd" in warning for warning in given.manifest["warnings"])


def test_a_bound_far_beyond_the_range_names_its_source():
    warnings = generate(spec(signals__disturbance=1e5, code__format="float32")).manifest["warnings"]
    assert any("times as wide, mostly through the disturbance" in each for each in warnings)


def test_runs_that_are_clamped_throughout_test_nothing():
    result = build(
        spec(
            controller={"kp": 1.0},
            signals={"y_range": [-150, 150], "u_range": [20, 80], "step": 0.0, "disturbance": 1.0},
        )
    )
    assert "simulation" in failed(result)
    assert "no bound was tested" in detail(result, "simulation")


def test_a_spec_without_any_input_is_still_tested():
    result = build(spec(signals={"y_range": [-9, 9], "u_range": [-99, 99], "step": 0.0}))
    assert result.verdict == "proved"
