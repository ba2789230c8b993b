"""Proved, tested and broken stay apart, in the summary, the header, the manifest and JUnit."""

import json
import shutil
from xml.etree import ElementTree

import pytest

from superstable.codegen.proof.kernel.envelopes.envelope import ScenarioProof
from superstable.frontend import build, generate, verify
from superstable.frontend.cli.summary import show
from superstable.frontend.commands.ci_gate import check_current, junit, with_strict_check
from superstable.frontend.results.advice import advice
from superstable.frontend.results.requirements import requirements

from shared_builds import shared_builds  # noqa: F401
from support import cli, failed, spec, spec_file

WARM = {"name": "warm", "setpoint": [[0, 45]], "y_max": 47.0}
SIGNALS = {"y_range": [0, 80], "u_range": [-100, 100], "y_rest": 20.0, "disturbance": 0.5}
OVEN = {
    "name": "oven",
    "sample_time": 4.0,
    "plant": {"tf": "0.5/(120*s + 1)", "delay": 8.0},
    "uncertainty": {"gain": 0.05},
    "signals": SIGNALS | {"y_unit": "°C"},
    "controller": {"kp": 8.0, "ki": 0.08},
    "scenarios": [WARM],
    "code": {"format": "int16"},
}
NO_ENVELOPES = {"effort": 0}


def oven(**changes):
    return spec(OVEN | changes)


def status(result, name="scenarios.warm"):
    return next(x["status"] for x in result.manifest["checks"] if x["name"] == name)


def summary(result, capsys):
    show(result, verbose=False)
    return capsys.readouterr().out


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    return build(oven(), tmp_path_factory.mktemp("quick"), quick=True)


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    return build(oven(), tmp_path_factory.mktemp("full"))


@pytest.fixture
def attempts(monkeypatch):
    made, tried = [], ScenarioProof.tried
    monkeypatch.setattr(
        ScenarioProof, "tried", lambda self, x, most: made.extend(x) or tried(self, x, most)
    )
    return made


def test_quick_and_full_give_one_controller_and_both_verify(quick, full):
    assert quick.files["oven.c"] == full.files["oven.c"]
    assert quick.manifest["scenario_runs"] == full.manifest["scenario_runs"]
    for result, word in ((quick, "tested"), (full, "proved")):
        again = verify(result.directory)
        assert (result.verdict, again.verdict, status(result), status(again)) == (word,) * 4
        assert again.passed
        assert with_strict_check(result).passed == (word == "proved")
        assert ("TESTED" in result.files["oven.h"]) == (word == "tested")
        assert f'<property name="status" value="{word}"' in junit([result]).decode()


def test_no_tested_figure_is_a_bound(quick):
    (claim,), (runs,) = quick.manifest["scenarios"], quick.manifest["scenario_runs"]
    assert (claim["proved"], claim["y_max"]) == (False, None)
    assert not any(quick.manifest["bounds"].values())
    assert 45 < runs["y_max"] < 47
    assert f"{runs['y_max']:.4f}"[:5] not in quick.files["oven.h"]
    (row,) = requirements(quick)
    assert (row.status, row.asked, row.proved) == ("tested", "<= 47 °C", "-")


def test_quick_makes_no_attempt_and_neither_does_its_verification(tmp_path, attempts):
    build(oven(name="other"), tmp_path, quick=True)
    assert verify(tmp_path).verdict == "tested"
    assert not attempts


@pytest.mark.parametrize(
    ("name", "old", "new", "check"),
    [
        ("oven.json", '"verdict": "tested"', '"verdict": "proved"', "manifest"),
        ("oven.json", '"status": "tested"', '"status": "proved"', "manifest"),
        ("oven.json", '"tested, but not proved', '"proved', "manifest"),
        ("oven.json", '"proved": false,\n      "y_min"', '"proved": true, "y_min"', "manifest"),
        ("oven.json", "tested", "proved", "scenarios.warm"),
        ("oven.h", "TESTED", "PROVED", "header"),
        ("oven.h", "tested", "proved", "header"),
    ],
)
def test_an_edit_from_tested_to_proved_fails(quick, tmp_path, name, old, new, check):
    path = shutil.copytree(quick.directory, tmp_path / "out") / name
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new), "utf-8")
    assert check in [x.name for x in verify(path.parent).checks if not x.passed]


def test_generate_does_not_say_tested_and_finds_a_tested_build_current(quick, full):
    result = generate(oven(), quick=True)
    assert (result.verdict, status(result)) == ("conditional", "unproved")
    assert "TESTED" not in result.files["oven.h"]
    assert check_current(oven(), quick.directory, quick=True).passed
    assert not check_current(oven(), quick.directory).passed
    assert check_current(oven(), full.directory).passed


def test_a_test_does_not_do_unless_the_spec_accepts_it():
    result = build(oven(proof=NO_ENVELOPES))
    assert (result.verdict, status(result)) == ("failed", "tested")
    assert 'require = "tested"' in advice(result).change


def test_too_little_effort_is_named():
    result = build(oven(proof={"effort": 1e-3}))
    assert (result.verdict, status(result)) == ("failed", "tested")
    assert "effort = 0.004" in advice(result).change


@pytest.mark.parametrize("is_quick", [True, False])
def test_a_broken_requirement_fails_with_its_run_and_a_change_that_helps(is_quick, capsys):
    slow = SIGNALS | {"disturbance_rate": 1.0}
    result = build(oven(scenarios=[WARM | {"y_max": 45.01}], signals=slow), quick=is_quick)
    assert (result.verdict, status(result)) == ("failed", "broken")
    assert next(x for x in result.checks if not x.passed).failing
    assert "which a run breaks" in result.files["oven.h"]
    assert ElementTree.fromstring(junit([result])).find(".//failure").get("type") == "broken"
    lines = summary(result, capsys).splitlines()
    assert lines[0].startswith("verdict  failed: a run of oven breaks warm: y_max")
    assert [x.split()[0] for x in lines if x.startswith(("cause", "try"))] == ["cause", "try"]
    relaxed = float(advice(result).change.split()[-1])
    assert build(oven(scenarios=[WARM | {"y_max": relaxed}], signals=slow), quick=True).passed


def test_a_disturbance_that_may_jump_is_named():
    found = advice(build(oven(scenarios=[WARM | {"y_max": 45.01}]), quick=True))
    assert "without disturbance and noise it is 45" in found.cause
    assert found.change.startswith("give signals.disturbance_rate")


def test_a_broken_requirement_gets_little_work(monkeypatch):
    allowed, tried = [], ScenarioProof.tried
    monkeypatch.setattr(
        ScenarioProof, "tried", lambda self, x, most: allowed.append(most) or tried(self, x, most)
    )
    broken = oven(scenarios=[WARM | {"y_max": 45.02}])
    assert build(broken).proof.scenarios[0].y_max > 45.02
    searched_first = max(allowed)
    generate(broken)
    assert searched_first < max(allowed) / 5


def test_refining_stops_when_a_cell_of_no_width_misses_too(attempts):
    """The gain's range is wide, so each halving gains much; but no plant meets the requirement."""
    result = generate(oven(scenarios=[WARM | {"y_max": 45.03}], uncertainty={"gain": 0.4}))
    assert not result.passed
    assert [len(x.path) > 12 for x in attempts[-3:]] == [False, True, True]
    assert not result.manifest["choices"]["out_of_work"]


@pytest.mark.parametrize(("limit", "word"), [(0.5, "tested"), (1e-3, "broken")])
def test_the_runs_decide_a_limit_on_the_error(limit, word):
    result = build(oven(limits={"steady_error": limit}), quick=True)
    assert status(result, "limits.steady_error") == word
    assert list(failed(result)) == ["limits.steady_error"] * (word == "broken")


def test_a_run_outlasts_a_long_saturation():
    """The move takes many times as long as the linear loop needs to settle."""
    slow = {"tf": "0.0002/s", "delay": 4.0}
    result = build(oven(plant=slow, controller={"kp": 200.0, "ki": 4.0}), quick=True)
    assert result.manifest["scenario_runs"][0]["settling_time"] > 1200


def test_a_setpoint_out_of_reach_is_the_cause():
    far = WARM | {"setpoint": [[0, 75]], "y_max": 78.0, "settling_time": 2000}
    assert "cannot hold" in advice(build(oven(scenarios=[far]), quick=True)).cause


@pytest.mark.parametrize(
    ("signals", "word"),
    [({"y_lsb": 0.5, "u_lsb": 8.0}, "hunting"), ({"noise": 4.0}, "chatter over"), ({}, None)],
)
def test_a_restless_loop_gets_a_warning(signals, word):
    result = build(oven(signals=SIGNALS | signals, scenarios=[{"setpoint": 45}]), quick=True)
    found = [x for x in result.manifest["warnings"] if x.startswith("at the end of")]
    assert [word in x for x in found] == [True] * bool(word)


def test_the_summary_begins_with_the_verdict_and_keeps_the_rest_for_verbose(tmp_path):
    arguments = "build", spec_file(tmp_path, OVEN), "-o", tmp_path / "out", "--quick"
    short, long = cli(*arguments), cli(*arguments, "--verbose", "--strict")
    assert (short.exit_code, long.exit_code) == (0, 1)
    assert short.stdout.startswith("verdict  tested")
    assert ["R = " in x.stdout for x in (short, long)] == [False, True]
    assert long.stdout.count("\nverdict") == 0
    stored = json.loads((tmp_path / "out/oven.json").read_text("utf-8"))
    assert stored["spec"]["proof"] == {"require": "tested", "effort": 0}
