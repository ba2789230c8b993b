"""Scenarios as a user meets them: the spec, the verdict, the saved run, and `verify`."""

import json
import shutil

import numpy as np
import pytest

from superstable.designer import InputError
from superstable.firmware_sim import Simulator
from superstable.frontend import build, design, generate, report, verify

from shared_builds import shared_builds  # noqa: F401
from support import ROOT, TWO_HEATERS, cli, failed, spec, spec_file

WARM_UP = {"name": "warm-up", "setpoint": [[0, 40]], "overshoot": 0.1, "settling_time": "5 min"}
OVEN = {
    "name": "oven",
    "sample_time": 4.0,
    "plant": {"tf": "0.5*exp(-4*s)/(120*s + 1)"},
    "uncertainty": {"gain": 0.1},
    "signals": {"y_range": [0, 80], "u_range": [0, 100], "y_rest": 20.0, "disturbance": 1.0},
    "controller": {"kp": 15.0, "ki": 0.3},
    "scenarios": [WARM_UP],
    "code": {"format": "int16"},
}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return build(spec(OVEN), tmp_path_factory.mktemp("oven"))


def detail(result, name):
    return next(check.detail for check in result.checks if check.name == name)


def test_without_a_step_the_verdict_rests_on_the_scenarios(built):
    assert built.verdict == "proved"
    assert built.manifest["bounds"]["tracking_error"] == pytest.approx(20, rel=1e-3)
    header = built.files["oven.h"]
    assert 'Scenario "warm-up"' in header
    assert "While no clamp acts, the loop is stable" in header
    assert "never clamped" not in header
    assert "steps once" not in header
    with_step = generate(spec(OVEN, signals__step=20.0))
    assert with_step.verdict == "conditional"
    assert with_step.manifest["scenarios"][0]["proved"]


@pytest.mark.usefixtures("no_layout")
def test_verify_and_report(built, tmp_path):
    result = report(shutil.copytree(built.directory, tmp_path / "out"))
    assert result.verdict == "proved"
    assert detail(result, "manifest").startswith("the stored")
    assert "Scenario: warm-up" in (tmp_path / "out/report/oven.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("path", "value", "reason"),
    [
        (("scenarios", 0, "overshoot"), 0.0, "overshoot is 0.0 in the manifest"),
        (("scenarios", 0, "y_min"), 20.5, "y_min is 20.5"),
        (("scenarios", 0, "settling_time"), 40.0, "settling_time is 40.0"),
        (("scenarios", 0, "name"), "other", "not those of the spec"),
        (("recovery", "setpoints"), [20.0, 80.0], "recovery.setpoints"),
        (("recovery", "setpoints"), None, "recovery.setpoints"),
        (("recovery", "steady_error"), 1e-6, "recovery.steady_error"),
        (("recovery", "reason"), "u is never clamped", "recovery.reason"),
        (("bounds", "following_error"), 1.0, "cannot be proved"),
    ],
)
@pytest.mark.slow
def test_a_stronger_stored_claim_fails(built, path, value, reason, tmp_path):
    out = shutil.copytree(built.directory, tmp_path / "out")
    table = data = json.loads((out / "oven.json").read_text("utf-8"))
    for key in path[:-1]:
        table = table[key]
    table[path[-1]] = value
    (out / "oven.json").write_text(json.dumps(data))
    assert reason in detail(result := verify(out), "manifest")
    assert result.verdict == "failed"


def test_a_stronger_claim_in_the_header_fails(built, tmp_path):
    header = shutil.copytree(built.directory, tmp_path / "out") / "oven.h"
    figure = str(built.manifest["scenarios"][0]["settling_time"])
    header.write_text(header.read_text().replace(figure, "12.0"))
    assert failed(verify(header.parent)) == {"header"}


def test_an_added_claim_in_the_header_fails(built, tmp_path):
    header = shutil.copytree(built.directory, tmp_path / "out") / "oven.h"
    header.write_text(header.read_text() + "/* 20 <= y <= 40 */")
    assert failed(verify(header.parent)) == {"header"}


def test_a_large_operating_point_hides_no_edit(tmp_path):
    signals = {"y_range": [101000, 102000], "u_range": [-100, 100], "y_rest": 101325.0}
    changes = {"signals": signals, "code__format": "float64", "scenarios": [{"setpoint": 101325.5}]}
    data = generate(spec(OVEN, **changes), tmp_path).manifest
    data["scenarios"][0]["y_max"] = 101325.51
    (tmp_path / "oven.json").write_text(json.dumps(data))
    assert "y_max is 101325.51" in detail(verify(tmp_path), "manifest")


def test_a_broken_requirement_saves_the_run_that_breaks_it(tmp_path):
    path = spec_file(tmp_path, OVEN, scenarios=[WARM_UP | {"settling_time": 40}])
    done = cli("build", path, "-o", tmp_path / "out")
    assert done.exit_code == 1
    assert "a run of oven breaks warm-up: settling_time" in done.stdout
    saved = np.genfromtxt(tmp_path / "out/failed/oven-input.csv", delimiter=",", skip_header=3)
    lsb = json.loads((tmp_path / "out/oven.json").read_text())["code"]["y_lsb"]
    assert saved[10, 2] * lsb < 39


def test_a_requirement_that_only_the_proof_misses_says_so():
    """No run tries the l1 ball, which the envelope covers."""
    scenario = {"name": "hot", "setpoint": 40, "y_max": 40.6}
    result = build(spec(OVEN, scenarios=[scenario], uncertainty={"num_l1": 2e-3}))
    assert failed(result) == {"scenarios.hot"}
    assert "only the proof that falls short" in detail(result, "scenarios.hot")


def test_each_move_is_judged_until_the_next_event():
    scenario = {"setpoint": [[0, 40], ["10 min", 36]], "load": [["20 min", -20]], "y_min": 20}
    result = build(spec(OVEN, scenarios=[scenario], signals__y_range=[-10, 80]))
    (proved,), y = result.manifest["scenarios"], result.certificate.envelopes[0].y
    assert y.low[300:].min() < 35.3  # The load is no overshoot of the move down,
    assert proved["overshoot"] == pytest.approx((36 - y.low[150:300].min()) / 4, abs=0.005)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"scenarios": [{"setpoint": [[0, 90]]}]},
            r"scenarios\[0\].setpoint: 90 lies outside y_range",
        ),
        ({"scenarios": [{"setpoint": [[8, 30], [4, 40]]}]}, "the times must ascend"),
        ({"scenarios": [{"setpoint": [[0, 30, 40]]}]}, r"list of \[time, value\]"),
        ({"scenarios": [{"load": [["300 h", 1]]}]}, "more than 200000 samples"),
        ({"scenarios": [{"load": [[0, 1]], "overshoot": 0.1}]}, "needs a setpoint that moves"),
        ({"scenarios": [WARM_UP, WARM_UP]}, "is used twice"),
        ({"setpoint": {"acceleration": 1.0}}, "setpoint.rate: is needed"),
        ({"setpoint": {"range": [0, 90]}}, "must lie inside y_range"),
        ({"signals": None}, "signals: is needed"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(InputError, match=message):
        spec(OVEN, **changes)


def test_a_matrix_plant_refuses_scenarios():
    with pytest.raises(InputError, match="scenarios: is only for a plant with one input"):
        spec(TWO_HEATERS, scenarios=[WARM_UP])


def test_a_name_stays_text_in_the_header(tmp_path):
    result = build(spec(OVEN, scenarios=[WARM_UP | {"name": 'a */ "b" \\ °'}]), tmp_path)
    assert verify(tmp_path).verdict == result.verdict == "proved"


def test_a_cold_start_written_as_a_step_is_told_how_to_become_a_scenario():
    warnings = generate(spec(OVEN, scenarios=[], signals__step=25.0)).manifest["warnings"]
    assert any("remove signals.step" in x and "setpoint = [[0, 45]]" in x for x in warnings)


def test_a_pole_near_minus_one_and_less_dead_time_are_warned_of():
    motor = {"plant": {"tf": "exp(-s)/(11*s + 1)"}, "sample_time": 1.0, "uncertainty": {}}
    deadbeat = {"controller": None, "design": {"method": "fixed-poles"}}
    given = {"controller": {"R": [1, -0.005, -0.995], "T": [9.0, -7.5]}}
    assert any("near -1" in x for x in design(spec(OVEN, **motor, **given)).manifest["warnings"])
    warnings = design(spec(OVEN, **motor, **deadbeat)).manifest["warnings"]
    assert any("0.5 of a sample less dead time" in x for x in warnings)


@pytest.mark.slow
def test_the_hot_end_heats_from_cold_as_fast_as_it_can():
    result = build(ROOT / "examples/hotend.toml")
    (proved,), plant = result.manifest["scenarios"], result.spec.problem.plant
    assert result.verdict == "proved"
    assert proved["overshoot"] <= 0.03
    assert proved["settling_time"] <= 220
    with Simulator("hotend", result.files, result.implementation) as simulator:
        y = simulator.loop(plant, np.full(6000, 188.0)).output
    assert np.abs(y - 188)[1300:].max() <= 1
