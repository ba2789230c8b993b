"""Logs of the compiled C, checked against the reference."""

import numpy as np
import pytest

from superstable.firmware_sim import Simulator
from superstable.firmware_sim.open_loop import open_loop_calls
from superstable.frontend import generate
from superstable.frontend.commands.board import replay
from superstable.frontend.logs import call_trace

from hil_support import command
from shared_builds import shared_builds  # noqa: F401
from support import FORMATS, failed, spec

CASES = {kind: {"code__format": kind} for kind in FORMATS} | {"rate": {"signals__u_rate": 8.0}}


class Recording:
    """A run that saturates now and then."""

    def __init__(self, folder, changes):
        self.folder, result = folder, generate(spec(**changes), folder)
        self.scaling, random = result.implementation.scaling, np.random.default_rng(0)
        reference = np.repeat(random.uniform(-15, 15, 12), 100)
        with Simulator("heater", result.files, result.implementation) as simulator:
            trace = simulator.loop(result.spec.problem.plant, reference, 1, random.random(1200) / 9)
            calls = open_loop_calls(result.implementation, length=8)
            self.saved = call_trace.dumps(calls, simulator.run(calls), self.scaling)
        self.rows = np.column_stack([trace.r, trace.y, trace.u]).astype(float)
        self.lsbs = np.array([float(self.scaling.y_lsb)] * 2 + [float(self.scaling.u_lsb)])

    def replay(self, rows, digits="%.17g", **options):
        path = self.folder / "log.csv"
        np.savetxt(path, rows, digits, ",", header="r,y,u", comments="")
        return replay(self.folder, path, **options)


@pytest.fixture(scope="module", params=CASES)
def recording(request, tmp_path_factory):
    return Recording(tmp_path_factory.mktemp("replay"), CASES[request.param])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return generate(spec(), tmp_path_factory.mktemp("replay")).directory


def test_a_true_log_passes_in_either_unit(recording):
    assert "1200 calls agree" in recording.replay(recording.rows).checks[-1].detail
    assert recording.replay(recording.rows * recording.lsbs, physical=True).verdict != "failed"


def test_one_wrong_output_is_found_by_its_line(recording):
    rows = recording.rows.copy()
    rows[750, 2] += 0.2 if recording.scaling.format.is_float else 1
    result = recording.replay(rows)
    assert failed(result) == {"replay"}
    assert result.checks[-1].detail.startswith("line 752:")
    assert "--mid-run" not in result.checks[-1].detail


def test_a_log_that_starts_mid_run(recording):
    rows = recording.rows[333:]
    assert "add --mid-run" in recording.replay(rows).checks[-1].detail
    for start in (101, 333, 602):
        assert recording.replay(recording.rows[start:], mid_run=True).passed
    wrong = rows.copy()
    wrong[-20, 2] += np.ceil(0.3 / recording.lsbs[2])
    detail = recording.replay(wrong, mid_run=True).checks[-1].detail
    assert detail.startswith(f"line {len(rows) - 18}:")
    with pytest.raises(ValueError, match=r"log\.csv: has 5 usable steps.*longer log"):
        recording.replay(rows[:5], mid_run=True)


def test_a_log_with_few_digits_needs_a_tolerance(recording):
    rows = recording.rows * recording.lsbs
    assert "--tolerance" in recording.replay(rows, "%.2f", physical=True).checks[-1].detail
    assert recording.replay(rows, "%.2f", physical=True, tolerance=0.5).passed
    assert not recording.replay(rows * [1, 1, 0.9], "%.2f", physical=True, tolerance=0.5).passed


def test_the_files_that_verify_saves(recording):
    path = recording.folder / "saved.csv"
    path.write_text(recording.saved)
    assert "preset" in recording.saved
    assert replay(recording.folder, path).passed


def test_columns_are_found_by_name(folder, tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("time, U ,note,Y,R\r\n\r\n0.0,0,é,0,0\r\n1.0,0,,0,0\r\n", encoding="utf-16")
    done = command("replay", folder, path, "--strict")
    assert done.exit_code == 0, done.output
    assert "2 calls agree" in done.stdout
    path.write_text("u,y,r\n0,0,0\n\n7,0,0\n")
    done = command("replay", folder, path)
    assert done.exit_code == 1
    assert "line 4: in counts, u is 7" in done.stdout


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("", [], "no columns named r"),
        ("r,y\n0,0\n", [], "no columns named u"),
        ("r,y,u,Y\n0,0,0,0\n", [], "2 columns named y"),
        ("r,y,u\n", [], "no steps"),
        ("r,y,u\n0,0,0\n0,0", [], "line 3: has 2 of the 3 columns"),
        ("r,y,u\n0,x,0\n", [], "line 2: y = 'x' is not a number"),
        ("r,y,u\n0.5,0,0\n", [], "add --physical"),
        ("r,y,u\n0,0,nan\n", [], "does not fit int16"),
        ("r,y,u\n32768,0,0\n", [], "does not fit int16"),
        ("r,y,u\n9000,0,0\n", ["--physical"], "leave out --physical"),
        ("call,r,y,u\njump,0,0,0\n", [], "call must be one of"),
        ("r,y,u\n0,0,0\n", ["--tolerance", -1], "tolerance: "),
    ],
)
def test_bad_input(folder, tmp_path, text, options, cause):
    (tmp_path / "log.csv").write_text(text)
    done = command("replay", folder, tmp_path / "log.csv", *options)
    assert done.exit_code == 2
    assert cause in done.stderr
