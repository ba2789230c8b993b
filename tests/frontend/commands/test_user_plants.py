"""The user's names and plants: each works, or is refused with its own cause."""

import json
import os
import re
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from fmu_of_c import fmu_of

from superstable.designer import InputError
from superstable.frontend import build, compare, generate, load_firmware, simulate

from shared_builds import shared_builds  # noqa: F401
from support import ROOT, cli, cli_json, spec

FAULTS = ROOT / "tests/faults"
# y moves half way to u less the torque at each sample. The loop rests at y = 0 and u = torque = 4.
MOTOR = {
    "name": "motor",
    "sample_time": 1.0,
    "plant": {"tf": "0.5/(z - 0.5)"},
    "signals": {"y_range": [-9, 9], "u_range": [-24, 24], "u_rest": 4.0},
    "feedforward": [{"name": "torque", "gain": -1, "range": [0, 8], "rest": 4}],
    "controller": {"kp": 0.2, "ki": 0.2},
    "scenarios": [{"name": "push", "feedforward": {"torque": [[5, 6]]}}],
    "code": {"format": "float32"},
}
C = """
#include <assert.h>
#include <stdio.h>
static double y, torque;
static int t;
{more}
void plant_init(double h) {{ y = torque = t = 0; }}
void plant_disturb(int number, double value) {{ torque = value; }}
void plant_measure(double *readings) {{ readings[0] = y; }}
void plant_advance(double u) {{ y = (y + u - torque) / 2; if (++t == 3) {{ {third}; }} }}
"""
PYTHON = """
import ctypes, os, subprocess, sys
class Plant:
    def __init__(self, h):
        self.y = self.torque = self.t = 0
    def disturb(self, name, value):
        self.torque = value
    def measure(self):
        return self.y
    def advance(self, u):
        self.y, self.t = (self.y + u - self.torque) / 2, self.t + 1
        if self.t == 3: {third}
{more}
"""


def fault(name):
    return tomllib.loads((FAULTS / f"{name}.toml").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return generate(spec(MOTOR), tmp_path_factory.mktemp("motor")).directory


def written(folder, suffix, third="0", more=""):
    (path := folder / f"model{suffix}").write_text(
        {".c": C, ".py": PYTHON}[suffix].format(third=third, more=more)
    )
    return path


def fmu(folder, **settings):
    return fmu_of(written(folder, ".c"), 1.0, folder, feedforward="torque", **settings)


def assert_the_torque_is_cancelled(out, plant):
    record = simulate(out, plant, duration=8).scenarios[0].records[0]
    assert record.readings[:, 0] == pytest.approx(np.zeros(8), abs=1e-5)
    assert record.u == pytest.approx([4] * 5 + [6] * 3, abs=1e-5)


def test_a_feedforward_named_load_is_not_added_to_u(tmp_path):
    oven = spec(fault("input_named_load"), signals__noise=0.0, setpoint=None)
    out = generate(oven, tmp_path).directory
    (run,) = compare([out, out], duration=10)["controllers"][0]["scenarios"]
    assert (run["y_min"], run["y_max"]) == pytest.approx((0, 0), abs=0.02)


def test_the_load_and_a_feedforward_named_load_are_told_apart(tmp_path):
    told = []

    class Plant:
        def __init__(self, h):
            self.measure, self.advance = lambda: 0.0, lambda u: None

        def disturb(self, *step):
            told.append(step)

    changes = {
        "plant": {"variable": "z", "num": [0.5], "den": [1, -0.5], "disturbance": [0.1]},
        "feedforward": [{"name": "load", "range": [0, 8], "rest": 4}],
        "scenarios": [{"load": [[1, 2]], "feedforward": {"load": [[0, 0], [3, 5]]}}],
    }
    simulate(generate(spec(MOTOR, **changes), tmp_path).directory, Plant, duration=8)
    assert told == [("load", 0), ("_load", 2), ("load", 5)]


def test_no_column_of_the_csv_is_doubled(tmp_path):
    inputs = [{"name": name, "range": [0, 1]} for name in ("scenario", "Plant", "self")]
    out = generate(spec(MOTOR, feedforward=inputs, scenarios=None), tmp_path / "out").directory
    simulate(out, scenarios=["step"], duration=8, csv=tmp_path / "run.csv")
    header = (tmp_path / "run.csv").read_text().splitlines()[0]
    assert header == "scenario,plant,time,r,y,feedforward.scenario,feedforward.Plant,self,u"


def test_compared_controllers_get_different_names_and_all_are_in_the_legend(out, tmp_path):
    for name in ("_a", "_a (1)"):
        generate(spec(MOTOR), tmp_path / name)
    sources = [tmp_path / name for name in ("_a", "_a", "_a (1)")]
    found = compare(sources, duration=8, plot=tmp_path / "all.svg")
    names = {row["name"] for row in found["controllers"]}
    assert len(names) == 3
    assert all(name in (tmp_path / "all.svg").read_text("utf-8") for name in names)


@pytest.mark.parametrize("name", ["plant", "sem"])
def test_a_controller_may_share_its_functions_names_with_the_plant_or_libc(tmp_path, name):
    out = generate(spec(MOTOR, name=name), tmp_path / "out").directory
    assert load_firmware(out).step(0, 0, torque=4) == pytest.approx(4)
    more = f"double y1; void {name}_step(void) {{ y1++; }}"  # The maths library has a y1 too.
    assert_the_torque_is_cancelled(out, written(tmp_path, ".c", f"{name}_step()", more))


@pytest.mark.parametrize("name", ["y", "e"])
def test_a_name_that_would_break_the_c_of_an_angle_is_refused(name):
    shaft = spec(fault("angle_counts_on"), name=name, signals__step=0.0)
    with pytest.raises(InputError, match=f"name: would give {name}_phase two meanings"):
        generate(shaft)


@pytest.mark.parametrize("kind", [".py", ".c", 2, 3])
def test_a_plant_sees_the_rest_of_a_feedforward(out, tmp_path, kind):
    plant = fmu(tmp_path, version=kind) if kind in (2, 3) else written(tmp_path, kind)
    assert_the_torque_is_cancelled(out, plant)


@pytest.mark.parametrize("inputs", [["u", "torque"], ["torque", "drive"]])
def test_a_system_of_python_control_begins_at_the_operating_point(out, inputs):
    import control

    torque = inputs.index("torque")
    system = control.nlsys(
        lambda t, x, u, _: (x + u[1 - torque] - u[torque]) / 2,
        lambda t, x, u, _: [u[torque], x[0] + (t == 0) * (u[1 - torque] - 4)],
        states=1,
        inputs=inputs,
        outputs=["torque", "speed"],
        dt=1.0,
    )
    assert_the_torque_is_cancelled(out, system)


def test_firmware_is_given_an_angle_that_counts_on(tmp_path):
    shaft = load_firmware(generate(spec(fault("angle_counts_on")), tmp_path).directory)
    turns = 2 * np.pi * np.array([80, 82])  # The header makes a size of 512 a fault.
    held = shaft.step(turns[0] + 3.05, turns[0] + 3)
    assert held == pytest.approx(0.05 * 4.139, rel=0.01)
    assert shaft.step(turns[1] + 2.95, turns[1] + 3) == held


def test_an_angle_may_rest_next_to_the_wrap(tmp_path):
    changes = {"code__target": None, "signals__step": 5.0, "setpoint": None}
    result = build(spec(fault("rest_near_the_wrap"), **changes), tmp_path)
    assert result.passed
    assert load_firmware(tmp_path).step(0, 0) == 0


@pytest.mark.parametrize(
    ("third", "message"),
    [
        ("extern void absent(void); absent()", "undefined .*absent"),
        ("assert(t < 3)", r"at t = 2 s .* the plant failed: it crashed: .*t < 3"),
        (r'printf("too hot\n"); exit(1)', "at t = 2 s .* exit status 1; it last printed: too hot"),
    ],
)
def test_a_c_plant_fails_with_its_own_message(out, tmp_path, third, message):
    plant = written(tmp_path, ".c", third, "#include <stdlib.h>")
    command = ("compare", out, out) if "exit" in third else ("simulate", out)
    error = cli_json(*command, "--plant", plant, status=2)["error"]
    assert re.search(message, error)
    assert error.startswith(str(plant))
    assert "the C" not in error


def test_what_a_c_plant_prints_goes_to_standard_error(out, tmp_path):
    done = cli("simulate", out, "--plant", written(tmp_path, ".c", 'printf("warm")'), "--json")
    assert json.loads(done.stdout)["passed"]
    assert "warm" in done.stderr


def test_a_plant_that_changes_directory_moves_no_output(out, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    simulate(out, written(tmp_path, ".py", "os.chdir('data')"), csv="run.csv")
    assert (tmp_path / "run.csv").exists()
    assert os.path.samefile(".", tmp_path)


def test_what_a_plants_children_and_libraries_print_stays_out_of_the_json(out, tmp_path):
    prints = "subprocess.run([sys.executable, '-c', 'print(11 * 11)']); sys.__stdout__.write('py')"
    plant = written(tmp_path, ".py", f"{prints}; ctypes.CDLL(None).printf(b'libc')")
    command = ["-m", "superstable.frontend", "simulate", out, "--plant", plant, "--json"]
    done = subprocess.run([sys.executable, *command], capture_output=True, text=True)
    assert json.loads(done.stdout)["passed"]
    assert all(word in done.stderr for word in ("121", "py", "libc"))


@pytest.mark.parametrize(
    ("third", "more", "message"),
    [
        ("self.y = 10**400", "", "at t = 3 s .* gave a y that is too large"),
        ("self.y = Odd()", "class Odd:\n def __float__(x): 1 / 0", "t = 3 s .* ZeroDivisionError"),
        ("raise Odd", "class Odd(BaseException):\n def __str__(x): 1 / 0", "t = 2 s .* raised Odd"),
        ("{}['first']", "    def close(self): 1 / 0", "at t = 2 s .* raised KeyError"),
        ("sys.path.pop(0); 1 / 0", "", "at t = 2 s .* raised ZeroDivisionError"),
    ],
)
def test_a_python_plant_fails_with_its_own_message(out, tmp_path, third, more, message):
    with pytest.raises(InputError, match=message):
        simulate(out, written(tmp_path, ".py", third, more))


def test_a_run_to_the_largest_floats_fails_and_is_drawn(out, tmp_path):
    plant = written(tmp_path, ".py", more="    def measure(self): return (-1) ** self.t * 1.7e308")
    assert not simulate(out, plant, duration=8, plot=tmp_path / "run.svg").passed


def calls(capfd):
    """The FMU's calls, which it printed. None of them may be on standard output."""
    printed = capfd.readouterr()
    assert not printed.out
    return " ".join(re.findall(r"<(\w+)>", printed.err))


@pytest.mark.parametrize("version", [2, 3])
def test_an_fmu_gets_a_step_between_each_set_and_the_next_get(out, tmp_path, capfd, version):
    simulate(out, fmu(tmp_path, version=version, verbose=True), duration=8)
    assert re.fullmatch(r"enter( set)+ exit( get( set)+ step){8} terminate free", calls(capfd))


@pytest.mark.parametrize(
    ("settings", "message", "last"),
    [
        ({"version": 3, "status": 0, "ends": True}, "t = 3 s .* ended the", "step terminate free"),
        ({"status": 2, "ends": True}, "t = 3 s .* ended the simulation", "step terminate free"),
        ({"status": 2}, "t = 2 s .* fmi2DoStep .*discard", "step terminate free"),
        ({"status": 3}, "t = 2 s .* fmi2DoStep .*error", "step free"),
        ({"status": 4}, "t = 2 s .* fmi2DoStep .*fatal", "step"),
        ({"version": 3, "status": 4}, "t = 2 s .* fmi3DoStep .*fatal", "step"),
        ({"at_start": 3}, "t = 0 s .* fmi2ExitInitializationMode", "exit free"),
    ],
)
def test_an_fmu_that_stops_gets_only_the_calls_allowed(
    out, tmp_path, capfd, settings, message, last
):
    with pytest.raises(InputError, match=message):
        simulate(out, fmu(tmp_path, fails_at=2, verbose=True, **settings))
    assert calls(capfd).endswith(last)


@pytest.mark.parametrize(
    "settings",
    [{"kind": "Float32"}, {"size": 1}, {"inner_step": 0.1}, {"fails_at": 7, "ends": True}],
)
def test_fmus_of_fmi_3_that_serve(out, tmp_path, settings):
    assert_the_torque_is_cancelled(out, fmu(tmp_path, version=3, status=0, **settings))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"inner_step": 0.4}, "fixedInternalStepSize is 0.4 s; .* divides the sample time, 1 s"),
        ({"inner_step": 2.5}, "fixedInternalStepSize is 2.5 s"),
        ({"size": 3}, r'input "drive" is Float64\[3\]; export it as a real scalar'),
        ({"platform": "ppc64-aix"}, "has binaries for ppc64-aix; export or compile it for"),
    ],
)
def test_fmus_of_fmi_3_that_are_refused(out, tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        simulate(out, fmu(tmp_path, version=3, **settings))
