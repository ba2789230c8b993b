"""`limit`, `min-peak`, the distance from the optimum, and commands other than the step."""

import tomllib

import numpy as np
import pytest

from superstable.firmware_sim.host.simulator import Simulator
from superstable.frontend import build, design, generate, limit, verify
from superstable.frontend.results.compiled import with_runs
from superstable.frontend.spec.reference_signal import read_command

from shared_builds import shared_builds  # noqa: F401
from support import ROOT, cli, cli_json, failed, spec, spec_file

EXAMPLE = ROOT / "examples/min_peak.toml"
MIN_PEAK = tomllib.loads(EXAMPLE.read_text())


def command_check(result):
    (check,) = (check for check in result.checks if check.name == "command")
    return check


def test_limit_gives_the_figure_and_its_causes():
    found = cli_json("limit", EXAMPLE)
    assert found["lower"] <= 13.5 <= found["upper"]
    assert found["nu"] == pytest.approx(13.5)
    assert found["causes"] == [{"kind": "zero", "z": [2, 0]}, {"kind": "pole", "z": [10, 0]}]
    text = cli("limit", EXAMPLE).stdout
    assert all(part in text for part in ("nu = 13.5", "pole at z = 10", "zero at z = 2"))


def test_two_degrees_of_freedom_are_the_default():
    assert limit(spec(MIN_PEAK, design__dof=None))["nu"] == pytest.approx(1)


def test_the_delay_can_be_left_out(tmp_path):
    path = spec_file(tmp_path)
    found = cli_json("limit", path)
    assert (found["nu"], found["set_by"], found["delay"]["samples"]) == (1, "delay", 11)
    assert cli_json("limit", path, "--skip-delay")["nu"] == 0


def test_roots_on_the_circle_get_an_answer_or_a_reason(tmp_path):
    double = {"tf": "1/s^2"}
    found = limit(spec(MIN_PEAK, plant=double))
    assert found["nu"] == 1
    assert {"kind": "zero", "z": [-1, 0]} in found["on_unit_circle"]
    path = spec_file(tmp_path, MIN_PEAK, plant__num=[0, 1, -1])
    assert "zero at z = 1," in cli_json("limit", path, status=3)["error"]


def test_the_compiled_controller_is_within_the_tolerance(tmp_path):
    result = build(EXAMPLE, tmp_path)
    assert result.verdict == verify(tmp_path).verdict == "proved"
    with Simulator("min_peak", result.files, result.implementation) as simulator:
        error = 1 - simulator.loop(result.spec.problem.plant, np.ones(20_000)).output
    assert 13.5 <= np.abs(error).max() <= 13.53
    assert np.abs(error).max() == pytest.approx(result.manifest["objective"])
    assert abs(error[-1]) < 1e-6


def test_designs_report_their_distance_from_the_optimum():
    tracking = design(ROOT / "examples/peak_tracking.toml").manifest["optimum"]
    assert tracking == pytest.approx(
        {"nu": 13.5, "ratio": 25.8671 / 13.5, "nominal": 21.6017}, 1e-5
    )
    found = design(ROOT / "examples/equalized.toml").manifest
    assert found["optimum"]["l1"] == pytest.approx(3.0116, abs=1e-4)
    assert found["optimum"]["ratio"] == pytest.approx(found["objective"] / 3.0116, rel=1e-4)
    assert "least possible l1 norm" in cli("design", ROOT / "examples/equalized.toml").stdout


@pytest.mark.parametrize(("objective", "key"), [("peak-error", "nu"), ("persistent", "l1")])
def test_shaped_reports_its_distance_too(objective, key):
    table = {"objective": objective, "order": 2}
    found = design(spec(controller=None, signals=None, design=table)).manifest
    assert found["optimum"][key] <= found["optimum"]["nominal"] * (1 + 1e-6)
    assert found["optimum"]["nominal"] == pytest.approx(found["objective"], rel=1e-3)


def test_an_optimum_that_would_take_long_is_null():
    slow = spec(MIN_PEAK, plant__den=[1, -1.000001], design={"method": "peak-tracking", "dof": 1})
    assert design(slow).manifest["optimum"] is None


@pytest.mark.parametrize(
    ("text", "samples"),
    [
        ("Ramp", [0, 0.5, 1]),
        ("sine 0.5 Hz", [0, 1, 0]),
        ("z/(z-0.5)", [1, 0.5, 0.25]),
        ("q/(1-0.5*q)", [0, 1, 0.5]),
    ],
)
def test_the_forms_of_a_command(text, samples):
    command = read_command(spec(MIN_PEAK, sample_time=0.5, design__command=text))
    assert command.samples(3) == pytest.approx(samples, abs=1e-12)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("square", "not understood"),
        ("1/s", "in z or q"),
        ("sine 2 Hz", "half the sample rate"),
        ("z^2/(z-1)", "proper"),
        ("0", "zero"),
    ],
)
def test_a_bad_command_is_explained(tmp_path, text, cause):
    error = cli_json("design", spec_file(tmp_path, MIN_PEAK, design__command=text), status=2)
    assert "design.command" in error["error"]
    assert cause in error["error"]


@pytest.mark.parametrize(
    ("method", "command", "kind"),
    [("min-peak", "ramp", "int32"), ("peak-tracking", "sine 0.05 Hz", "float32")],
)
@pytest.mark.slow
def test_other_commands_are_designed_for_and_run(tmp_path, method, command, kind):
    table = {"method": method, "command": command}
    result = build(spec(MIN_PEAK, design=table, code__format=kind, signals__step=0.1), tmp_path)
    assert result.verdict == "proved"
    assert "unclamped samples the C reaches" in command_check(result).detail
    assert command_check(verify(tmp_path)) == command_check(result)


def test_an_error_that_grows_fails_the_check():
    assert failed(design(spec(design__command="ramp"))) == set()
    assert failed(design(spec(design__command="ramp", controller__ki=0.0))) == {"command"}


def test_the_run_notices_other_code():
    ours = generate(spec(design__command="sine 0.01 Hz", code__format="float32"))
    other = generate(spec(controller__kp=8.0, code__format="float32"))
    assert command_check(with_runs(ours, ours.files)).passed
    assert not command_check(with_runs(ours, other.files)).passed
