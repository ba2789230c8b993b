"""`simulate`, `compare`, `load_firmware`, and `hil` with a plant of the user's."""

import csv
import math
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from fmu_of_c import fmu_of

from superstable.designer import InputError
from superstable.firmware_sim import Reference
from superstable.frontend import compare, design, generate, load_firmware, simulate
from superstable.frontend.commands.board import hil

from hil_support import host_firmware, on_host, project
from shared_builds import shared_builds  # noqa: F401
from support import ROOT, TWO_HEATERS, cli, cli_json, spec, spec_file, tables

NAME = 'warm, "<up>"'
OVEN = {
    "name": "heater",
    "sample_time": 4.0,
    "plant": {"tf": "0.5/(120*s + 1)"},
    "uncertainty": {"gain": 0.1},
    "signals": {"y_range": [0, 80], "u_range": [0, 100], "y_rest": 20.0, "noise": 0.01},
    "controller": {"kp": 15.0, "ki": 0.3},
    "scenarios": [{"name": NAME, "setpoint": [[0, 40]], "load": [[400, -5]], "y_max": 42.0}],
    "code": {"format": "int16"},
}
FAN = {"feedforward": [{"name": "fan", "range": [0, 1], "gain": -20}], "code__variable_range": True}
FAN["scenarios"] = [
    OVEN["scenarios"][0] | {"feedforward": {"fan": [[600, 1]]}, "u_range": [[40, 0, 70]]}
]
PYTHON = """
import math, time
class Plant:
    def __init__(self, h):
        print("chatter")
        self.a, self.y, self.t, self.fan = math.exp(-h / 120), 20.0, 0, 0.0
    def disturb(self, name, value):
        self.fan = value
    def measure(self):
        return {measure}
    def advance(self, u):
        self.t += 1
        if self.t > 25: {late}
        self.y = 20 + self.a * (self.y - 20) + (1 - self.a) * {gain} * (u - 20 * self.fan)
"""
C = """
#include <math.h>
#include <stdlib.h>
static double a, y, fan;
static volatile int t;
void plant_init(double h) {{ a = exp(-h / 120); y = 20; t = 0; fan = 0; }}
void plant_disturb(int number, double value) {{ fan = number == 1 ? value : NAN; }}
void plant_measure(double *readings) {{ readings[0] = y; }}
void plant_advance(double u) {{
    y = 20 + a * (y - 20) + (1 - a) * 0.5 * (u - 20 * fan);
    if (++t > 25) {{ {late}; }}
}}
"""


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return generate(spec(OVEN), tmp_path_factory.mktemp("oven")).directory


def written(folder, suffix=".py", late="", gain=0.5, measure="self.y"):
    text = (
        PYTHON.format(late=late or "pass", gain=gain, measure=measure)
        if suffix == ".py"
        else C.format(late=late)
    )
    (path := folder / f"my model{suffix}").write_text(text)
    return path


def signals(result, record=0):
    found = result.scenarios[0].records[record]
    return np.column_stack([found.readings, found.u])


def test_the_specs_model_with_every_output(out, tmp_path):
    files = [x for key in ("csv", "junit") for x in (f"--{key}", tmp_path / f"run.{key}")]
    found = cli_json("simulate", out, *files, "--plot", tmp_path / "run.svg")
    (run,) = found["scenarios"]
    assert (run["name"], run["passed"], run["leaves_envelope"]) == (NAME, True, None)
    rows = list(csv.DictReader((tmp_path / "run.csv").read_text().splitlines()))
    assert len({row["plant"] for row in rows}) == 3
    assert max(float(row["y"]) for row in rows) == pytest.approx(run["y_max"])
    assert run["overshoot"] == pytest.approx((run["y_max"] - 40) / 20)
    assert ElementTree.parse(tmp_path / "run.junit").find(".//testcase").get("name").endswith(NAME)
    assert "proved envelope" in (tmp_path / "run.svg").read_text("utf-8")
    assert cli_json("simulate", out, *files) == found != cli_json("simulate", out, "--seed", 1)
    (tmp_path / "run.csv").write_text("mine")
    assert cli("simulate", out, *files).exit_code == 2
    assert (tmp_path / "run.csv").read_text() == "mine"


@pytest.mark.slow
def test_every_kind_of_plant_gives_the_models_run(tmp_path):
    import control

    out = generate(spec(OVEN, signals__noise=0.0, **FAN), tmp_path / "out").directory
    expected = signals(simulate(out))
    assert expected[10:, -1].max() == 70
    system = control.nlsys(
        lambda t, x, u, _: (20 - x + 0.5 * (u[1] - 20 * u[0])) / 120, states=1, inputs=["fan", "u"]
    )
    for plant in (written(tmp_path), written(tmp_path, ".c"), (system, [20.0])):
        result = simulate(out, plant)
        assert signals(result) == pytest.approx(expected, abs=0.05)
        assert result.passed
        assert not result.manifest["warnings"]


def test_python_c_and_an_fmu_of_one_nonlinear_model_agree(tmp_path):
    servo = {"sample_time": 5e-4, "plant": {"tf": "1267/s^2"}, "uncertainty": None}
    servo |= {"signals": {"y_range": [-9, 9], "u_range": [-7, 7]}, "code": {"format": "float64"}}
    servo |= {
        "controller": {"kp": 8.0, "ki": 100.0, "kd": 0.12, "tf": 1e-3},
        "scenarios": [{"setpoint": 0.3}],
    }
    out, plants = (
        generate(spec(OVEN, **servo), tmp_path / "out").directory,
        ROOT / "examples/plants",
    )
    fmu = fmu_of(plants / "servo.c", 5e-4, tmp_path)
    first, *others = (
        signals(simulate(out, x, duration=0.3))
        for x in (plants / "servo.py", plants / "servo.c", fmu)
    )
    assert first[-1, 0] == pytest.approx(0.3, abs=0.01)
    for other in others:
        assert other == pytest.approx(first, abs=1e-9)
    with pytest.raises(InputError, match=r"at t = 0.1 s .*fmi2DoStep"):
        simulate(out, fmu_of(plants / "servo.c", 5e-4, tmp_path, fails_at=0.0999))


def test_python_and_c_plants_power_up_alike(tmp_path):
    out = generate(
        spec(OVEN, signals__u_safe=10.0, controller__p_weight=0.0, **FAN), tmp_path / "out"
    ).directory
    in_python, in_c = (
        signals(simulate(out, written(tmp_path, x), power_up=True)) for x in (".py", ".c")
    )
    assert in_c == pytest.approx(in_python, abs=1e-9)
    assert in_c[0, -1] == pytest.approx(10 + 0.3 * 4 * 20, abs=0.05)  # u_safe, and a step of I


def test_a_plant_that_the_spec_does_not_cover(out, tmp_path):
    mild = cli_json("simulate", out, "--plant", written(tmp_path, gain=0.6))
    assert mild["scenarios"][0]["leaves_envelope"] == 4
    assert "does not cover this plant" in mild["warnings"][0]
    done = cli("simulate", out, "--plant", written(tmp_path, late="self.y += 3"))
    assert done.exit_code == 1
    assert "MISSED: at most 42" in " ".join(done.stdout.split())


@pytest.mark.parametrize(
    ("suffix", "late", "message"),
    [
        (".py", "1 / 0", r"at t = 100 s .* raised ZeroDivisionError: .* \(line 13\)"),
        (".py", "raise SystemExit", "at t = 100 s .* raised SystemExit"),
        (".py", "self.y = math.nan", "at t = 104 s .* gave y = nan"),
        (".py", "time.sleep(3)", "at t = 100 s .* hung for 0.5 s"),
        (".py", "(", "is not valid Python"),
        (".c", "y = NAN", "at t = 104 s .* gave y = nan"),
        (".c", "abort()", "at t = 100 s .* crashed"),
        (".c", "while (t) { }", "at t = 100 s .* hung for 0.5 s"),
        (".c", "(", "does not compile"),
    ],
)
def test_a_plant_that_fails_is_named_with_the_time(
    out, tmp_path, monkeypatch, suffix, late, message
):
    monkeypatch.setattr("superstable.firmware_sim.host.child_process._GRACE", 0.1)
    with pytest.raises(InputError, match=message):
        simulate(out, written(tmp_path, suffix, late), timeout=0.5 if "hung" in message else 10)


@pytest.mark.slow
def test_bad_arguments(out, tmp_path):
    for name in ("empty.py", "empty.c", "empty.fmu"):
        (tmp_path / name).write_text("\n")
    for plant, more, message in [
        (tmp_path / "empty.py", {}, "defines no class Plant"),
        (tmp_path / "empty.c", {}, "defines no function plant_init"),
        (tmp_path / "empty.fmu", {}, "cannot be read as an FMU"),
        (tmp_path / "absent.py", {}, "cannot be read"),
        ("model.m", {}, "must end in"),
        (written(tmp_path, measure="{'temperature': 1}"), {}, 'gave no "y"'),
        (None, {"scenarios": ["other"]}, "is none of"),
        (None, {"duration": 8}, "past the last event"),
        (None, {"power_up": True}, "needs a plant of your own"),
    ]:
        with pytest.raises(InputError, match=message):
            simulate(out, plant, **more)


def test_it_is_the_c_on_disk_that_runs(out, tmp_path):
    source = shutil.copytree(out, tmp_path / "out") / "heater.c"
    source.write_text(source.read_text().replace("return (int16_t)u;", "return (int16_t)(u / 9);"))
    result = simulate(tmp_path / "out")
    assert result.scenarios[0].metrics.y_max < 27
    assert not result.passed
    assert "source" in result.manifest["warnings"][0]


def test_firmware_in_physical_units(tmp_path):
    generate(
        spec(OVEN, signals__y_offset=40.0, signals__u_offset=50.0, signals__u_rest=0.0), tmp_path
    )
    heater = load_firmware(tmp_path)
    heater.start(30.0)
    assert heater.step(31.0, 30.0) == pytest.approx(15 + 0.3 * 4, abs=0.05)
    heater.preset(30, 30, 42.0)
    assert heater.step(30, 30) == pytest.approx(42, abs=0.01)
    for call in (
        lambda: heater.step(1, 1, fan=1),
        lambda: heater.step(1, math.nan),
        lambda: heater.set_range(0, 1),
    ):
        with pytest.raises(InputError):
            call()
    result = generate(spec(TWO_HEATERS), tmp_path)
    code, y = result.manifest["code"], np.array([45.0, 46.0])
    counts = Reference(result.implementation).step(
        *(np.rint(x / code["y_lsb"]).astype(int).tolist() for x in (y + 0.1, y))
    )
    assert load_firmware(tmp_path, "two_heaters").step(y + 0.1, y) == pytest.approx(
        np.multiply(counts, code["u_lsb"])
    )


@pytest.mark.parametrize("suffix", [".py", ".c", None])
@pytest.mark.slow
def test_a_board_runs_the_same_scenarios(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr("superstable.firmware_sim.board.serial_link._BOOT_SILENCE", 0)
    project(tmp_path, OVEN, **FAN, uncertainty=None)
    plant = suffix and written(tmp_path / "firmware", suffix)
    with on_host(host_firmware(tmp_path)) as port:
        result = hil(tmp_path, port, steps=50, plant=plant, scenarios=not plant)
    assert result.verdict == "proved"
    assert result.manifest["hil"]["scenarios"] == simulate(tmp_path, plant).manifest["scenarios"]


def test_compare_uses_one_plant_and_its_scenarios(out, tmp_path):
    other = {
        "sample_time": 2.0,
        "plant__tf": "1/(90*s + 1)",
        "scenarios": None,
        "signals__y_rest": 35.0,
    }
    path = spec_file(
        tmp_path, OVEN, **other, controller={"kp": 5.0, "ki": 0.1}, code__format="float32"
    )
    found = cli_json("compare", path, out, "--plot", tmp_path / "both.svg")
    slow, own = found["controllers"]
    assert found["plant"] == own["name"] == out.name
    assert own["load_error"] == pytest.approx(1 / 0.3, rel=0.1)  # It is 1/ki without overshoot.
    assert slow["load_error"] == pytest.approx(1 / 0.1, rel=0.2)
    assert own["sensitivity"] == pytest.approx(
        design(spec(OVEN)).manifest["analysis"]["sensitivity"], rel=0.01
    )
    assert own["scenarios"][0]["y_max"] == pytest.approx(
        signals(simulate(out))[:, 0].max(), abs=0.02
    )
    assert slow["scenarios"][0]["y_min"] == 20
    assert (own["products"], own["format"], slow["format"]) == (3, "int16", "float32")
    assert out.name in (tmp_path / "both.svg").read_text("utf-8")
    assert "phase margin" in cli("compare", path, out, "--plant", written(tmp_path)).stdout
    with pytest.raises(InputError, match="two or more"):
        compare([out])
    with pytest.raises(InputError, match='reads "fan"'):
        compare([out, spec(OVEN, **FAN)])


def test_a_given_controller_that_chatters_gets_a_warning():
    noisy = tables(OVEN, signals__noise=0.3, controller__kd=80.0)
    assert "the actuator chatters" in " ".join(design(spec(noisy)).manifest["warnings"])
    assert not design(spec(noisy, limits__noise_gain=1000.0)).manifest["warnings"]
