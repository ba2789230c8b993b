"""The report keeps proved, tested and broken apart, and draws the run behind each worst figure."""

import base64
import html
import re
import shutil

import numpy as np
import pytest

from superstable.frontend import build, report
from superstable.frontend.plots import figures, report_page, report_runs

from support import spec

NAME = "warm <b id=x>"
OVEN = {
    "name": "oven",
    "sample_time": 4.0,
    "plant": {"tf": "0.5/(120*s + 1)", "delay": 8.0},
    "uncertainty": {"plants": [{"tf": "0.6/(100*s + 1)", "delay": 8.0}]},
    "signals": {"y_range": [0, 80], "u_range": [-100, 100], "y_rest": 20.0, "disturbance": 0.5},
    "controller": {"kp": 8.0, "ki": 0.2},
    "scenarios": [{"name": NAME, "setpoint": [[0, 25]], "overshoot": 0.03, "y_max": 30.0}],
    "code": {"format": "int16"},
}


@pytest.fixture(scope="module")
def broken(tmp_path_factory):
    return build(spec(OVEN), tmp_path_factory.mktemp("broken"))


def page_of(result):
    files = {name: text.encode() for name, text in result.files.items()}
    return report_page.page(result, files, result.controller)


def table(page):
    """Each row of the requirements, as its status, name, and the three figures."""
    part = re.search(r'id="requirements".*?<tbody>(.*?)</tbody>', page, re.DOTALL)[1]
    cells = (
        re.findall(r"(?<=>)\s*([^<]+)</(?:span|th|td)>", row) for row in part.strip().splitlines()
    )
    return [list(map(html.unescape, row)) for row in cells]


def first_figure(page):
    return base64.b64decode(re.search(r'base64,([^"]+)', page)[1]).decode()


def test_a_failure_is_drawn_with_its_envelope_and_the_run_that_breaks_it(broken):
    shown = report_runs.simulate(broken, broken.files)[0]
    (worst,) = shown.worst
    overshoot = broken.manifest["scenario_runs"][0]["overshoot"]
    assert (worst.response.y.max() - 25) / 5 == pytest.approx(overshoot, rel=1e-5)
    assert worst.name.endswith("on uncertainty.plants[0]")
    page = page_of(broken)
    assert all(x in first_figure(page) for x in ("proved envelope", "breaks overshoot"))
    assert [row[:3] for row in table(page)] == [
        ["proved", f"{NAME}: y_max", "≤ 30"],
        ["broken", f"{NAME}: overshoot", "≤ 3 %"],
    ]
    assert NAME not in page


def test_a_tested_figure_is_no_bound():
    scenario = OVEN["scenarios"][0] | {"overshoot": 0.6}
    page = page_of(build(spec(OVEN, scenarios=[scenario]), quick=True))
    assert 'id="verdict" class="tested"' in page
    assert [(row[0], row[-1]) for row in table(page)] == [("tested", "-")] * 2
    assert "proved" not in first_figure(page)
    assert "worst" in first_figure(page)


def test_nothing_is_shown_as_proved_of_edited_c(broken, tmp_path):
    source = shutil.copytree(broken.directory, tmp_path / "out") / "oven.c"
    source.write_text(source.read_text().replace("return (int16_t)u;", "return (int16_t)(u / 9);"))
    report(source.parent)
    page = (source.parent / "report/oven.html").read_text("utf-8")
    assert {row[-1] for row in table(page)} == {"-"}
    assert 'class="mark proved"' not in page
    assert "not of this C" in first_figure(page)


def test_an_unstable_loop_is_drawn_in_its_scenario():
    result = build(spec(OVEN, controller__kp=90.0))
    shown = report_runs.simulate(result, result.files)[0]
    assert shown.envelope.scenario.name == NAME
    assert np.ptp(shown.runs[0].u[-50:]) > 100


def test_the_setpoint_is_drawn_as_the_c_shapes_it():
    result = build(spec(OVEN, setpoint={"rate": 0.05}), quick=True)
    shown = report_runs.simulate(result, result.files)[0]
    lines = figures.response_figure(shown, result.spec.model.limits).axes[0].lines
    time, r = next(x for x in lines if "shapes" in x.get_label()).get_data()
    assert r == pytest.approx(np.clip(20 + 0.05 * (time + 4), 20, 25), abs=0.05)
