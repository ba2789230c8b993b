"""Scenarios with ramps, expressions in t, a duration, and bands in windows of time."""

import json
import math
import shutil

import numpy as np
import pytest
from saturating_loops import try_to_leave

from superstable.codegen.proof.kernel.envelopes.known_inputs import roundings
from superstable.designer import InputError
from superstable.designer.shaping.scenario_limits import AFTER_MOVES, demands
from superstable.frontend import Spec, build, compare, generate, report, simulate, verify

RAMP = {"name": "ramp", "ramp": [[0, 20], [200, 30]], "within": [[0, math.inf, 2], [900, 990, 0.4]]}
SINE = {"setpoint": "20 + 2*sin(2*pi*t/400)", "duration": 400}
OVEN = {
    "name": "oven",
    "sample_time": 4.0,
    "plant": {"tf": "0.5/(120*s + 1)", "delay": 8.0},
    "signals": {"y_range": [0, 80], "u_range": [-100, 100], "y_rest": 20.0, "disturbance": 0.2},
    "controller": {"kp": 8.0, "ki": 0.08},
    "code": {"format": "int16"},
}


def oven(scenario, **changes):
    return Spec.from_dict(OVEN | {"scenarios": [scenario]} | changes)


def bounds(scenario, **changes):
    return generate(oven(scenario, **changes)).manifest["scenarios"][0]


@pytest.fixture(scope="module")
def ramp(tmp_path_factory):
    return build(oven(RAMP), tmp_path_factory.mktemp("ramp"))


def test_a_ramp_is_proved_near_what_an_independent_run_reaches(ramp):
    run = simulate(ramp.directory).scenarios[0]
    r = np.interp(run.time, [0, 200], [20, 30])
    errors = np.abs(r - run.records[0].readings[:, 0])
    whole, late = ramp.manifest["scenarios"][0]["within"]
    assert (ramp.verdict, verify(ramp.directory).verdict) == ("proved", "proved")
    assert errors.max() <= whole <= errors.max() + 0.1
    assert errors[225:248].max() <= late < 0.1
    assert run.fields["within"][0] == pytest.approx(errors.max())
    header = " ".join(ramp.files["oven.h"].replace("*", "").split())
    assert f"|r - y| <= {late} from 900 s to 990 s" in header
    assert "straight lines through 20 at 0 s, 30 at 200 s" in header


def test_report_and_compare_show_the_bands(ramp, tmp_path):
    page = tmp_path / "page.html"
    report(ramp.directory, output=page)
    assert "within[1]" in page.read_text("utf-8")
    rows = compare([ramp.directory, oven(RAMP, controller={"kp": 2.0, "ki": 0.02})])["controllers"]
    assert [row["scenarios"][0]["missed"] for row in rows] == [[], ["within[0]"]]


@pytest.mark.parametrize("edited", [[0.01, 0.01], [9, 9, 9], "all"])
def test_a_stored_band_must_follow_from_the_proof(ramp, tmp_path, edited):
    path = shutil.copytree(ramp.directory, tmp_path / "out") / "oven.json"
    stored = json.loads(path.read_text("utf-8"))
    stored["scenarios"][0]["within"] = edited
    path.write_text(json.dumps(stored), "utf-8")
    (check,) = (x for x in verify(path.parent).checks if x.name == "manifest")
    assert not check.passed
    assert "within" in check.detail


def test_a_run_that_leaves_a_band_breaks_it():
    result = build(oven(RAMP | {"within": [[100, 200, 0.5]]}), quick=True)
    assert result.manifest["scenario_runs"][0]["broken"] == ["within[0]"]
    assert result.verdict == "failed"


@pytest.mark.parametrize(
    ("window", "jumps"), [([0, 36], 0), ([0, 40], 1), ([40, 40], 1), ([600, "inf"], 0)]
)
def test_a_window_holds_both_its_ends_and_no_more(window, jumps):
    (bound,) = bounds({"setpoint": [[40, 21]], "within": [[*window, 5]]})["within"]
    assert bound == pytest.approx(jumps, abs=0.06)


@pytest.mark.parametrize("target", [19, 21])
def test_a_band_has_two_sides(target):
    assert bounds({"setpoint": target, "within": [[0, 0, 5]]})["within"][0] >= 1


def test_a_band_lies_around_the_shaped_setpoint():
    scenario = {"setpoint": 30, "within": [[0, "inf", 20]]}
    assert bounds(scenario)["within"][0] >= 10
    assert 1 < bounds(scenario, setpoint={"rate": 0.05})["within"][0] < 2


def test_the_claims_are_for_the_duration():
    rising = {"setpoint": "20 + t/10", "duration": 100}
    assert bounds(rising)["y_max"] < 29 < bounds({"ramp": [[100, 30]]})["y_max"]


def test_a_load_may_be_an_expression():
    calm, loaded = (bounds(SINE | {"load": x})["y_max"] for x in ("0", "30*sin(2*pi*t/400)"))
    assert loaded > calm + 1


def test_a_tie_on_a_ramp_is_covered_on_both_sides():
    signals = OVEN["signals"] | {"y_lsb": 1.0}
    model, program, _ = generate(oven({"ramp": [[8, 21]]}, signals=signals), quick=True).certified
    ways = roundings(model, program, model.scenarios[0])
    assert sorted(model.known(way).r[1] for way in ways) == [20.25, 20.75]


def test_the_design_is_asked_to_follow_a_ramp():
    (wanted,) = demands(oven(RAMP).problem, 1.0)[AFTER_MOVES]
    assert (wanted.room, wanted.slope) == (2, pytest.approx(0.2))


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"ramp": [[10, 25], [5, 30]]}, r"\.ramp: the times must ascend"),
        ({"ramp": [[10, 95]]}, r"\.ramp: .* outside y_range"),
        ({"ramp": [[1e7, 30]]}, r"\.ramp: goes beyond 200000 samples"),
        ({"ramp": [[10, 25]], "setpoint": 30}, r"\.ramp: takes the place of setpoint"),
        ({"ramp": [[10, 25]], "overshoot": 0.1}, r"\.overshoot: needs a setpoint that moves"),
        ({"setpoint": "20 + t"}, r"\.duration: is needed"),
        (SINE | {"duration": 1e7}, r"\.duration: goes beyond 200000 samples"),
        (SINE | {"setpoint": "20 + t"}, r"\.setpoint: .* outside y_range"),
        (SINE | {"setpoint": "20 + x"}, r"\.setpoint: the expression names x"),
        (SINE | {"setpoint": "20 +"}, r"\.setpoint: the expression has the end"),
        (SINE | {"load": "1/(t - 8)"}, r"\.load: the expression is not finite at t = 8 s"),
        (SINE | {"load": [[500, 1]]}, r"\.load: has an event at or after the end"),
        (SINE | {"within": [[0, 500, 1]]}, r"\.within\[0\]: lies outside the duration"),
        (SINE | {"within": [[9, 5, 1]]}, r"\.within\[0\]: must be \[from, to, band\]"),
        (SINE | {"within": [[1, 2, 1]]}, r"\.within\[0\]: holds no sample"),
        (SINE | {"within": [[0, 8, math.inf]]}, r"\.within: each entry must be a finite"),
        (SINE | {"within": [[0, 1]]}, r"\.within: must be a list of"),
    ],
)
def test_bad_input_names_its_key(scenario, message):
    with pytest.raises(InputError, match=rf"scenarios\[0\]{message}"):
        oven(scenario)


@pytest.mark.parametrize(
    "seed", [1, 2, *(pytest.param(x, marks=pytest.mark.slow) for x in (3, 4, 5))]
)
def test_no_run_of_a_random_loop_leaves_its_envelope(seed):
    assert "envelope" in try_to_leave(seed, curved=True)


@pytest.mark.parametrize(("target", "warned"), [(21.5, True), (22, False), (70.25, False)])
def test_a_setpoint_that_is_rounded_by_much_gets_a_warning(target, warned):
    given = oven({"setpoint": target}, signals=OVEN["signals"] | {"y_lsb": 1.0})
    warnings = generate(given, quick=True).manifest["warnings"]
    assert any("21.5 is rounded to 22" in x for x in warnings) == warned
    assert sum("is rounded to" in x for x in warnings) == warned
