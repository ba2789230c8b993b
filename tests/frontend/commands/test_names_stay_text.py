"""A user's names stay plain text in JUnit, CSV, the report and the terminal."""

import csv
import re
from xml.etree import ElementTree

import pytest

from superstable.frontend import generate

from shared_builds import shared_builds  # noqa: F401
from support import cli, spec, spec_file

NAMES = ["=1+1", "+2", "-3", "@SUM(A1)", "\t=4", "bell\a\x1b[2J\x9b\r\uffffend"]
CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\uffff]")


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("out")
    scenarios = [{"name": name, "setpoint": [[0, 1]], "y_max": 9.0} for name in NAMES]
    fast = {"plant": {"tf": "1/(s + 1)"}, "controller": {"kp": 0.3, "ki": 0.3}}
    generate(spec(scenarios=scenarios, **fast), folder)
    return folder


@pytest.fixture(scope="module")
def simulated(out):
    done = cli("simulate", out, "--csv", out / "run.csv", "--junit", out / "junit.xml")
    assert done.exit_code == 0, done.output
    return done.stdout


@pytest.mark.usefixtures("simulated")
def test_junit_is_well_formed(out):
    names = [case.get("name") for case in ElementTree.parse(out / "junit.xml").iter("testcase")]
    assert any("bell  [2J   end" in name for name in names)


@pytest.mark.usefixtures("simulated")
def test_csv_holds_no_formula(out):
    with (out / "run.csv").open(newline="", encoding="utf-8") as stream:
        names = list(dict.fromkeys(row["scenario"] for row in csv.DictReader(stream)))
    assert names == ["'=1+1", "'+2", "'-3", "'@SUM(A1)", "' =4", "bell  [2J   end"]


def test_the_terminal_gets_no_escape_sequence(simulated, tmp_path):
    error = cli("design", spec_file(tmp_path).with_name(NAMES[-1])).stderr
    for text in (simulated, error):
        assert "bell" in text
        assert not CONTROL.search(text)


@pytest.mark.usefixtures("no_layout")
def test_the_report_holds_no_control_character(out):
    assert cli("report", out).exit_code == 0
    page = (out / "report/heater.html").read_bytes().decode()
    assert "bell" in page
    assert not CONTROL.search(page)
