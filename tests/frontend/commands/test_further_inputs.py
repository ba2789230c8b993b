"""Feed-forward, variable limits, angles and further sensors, through each command."""

import json
import subprocess

import numpy as np
import pytest
from further_loops import try_to_exceed

from superstable.designer import InfeasibleError, InputError, SuperstableError
from superstable.firmware_sim import Reference, Simulator
from superstable.firmware_sim.calls import INIT, PRESET, RANGE, STEP
from superstable.frontend import build, design, generate, report, verify
from superstable.frontend.commands.board import hil, replay
from superstable.frontend.commands.export import export

from hil_support import host_firmware, on_host, project
from shared_builds import shared_builds  # noqa: F401
from support import FORMATS, STRICT, cc, cli, failed, run, spec, tables

# An angle with its speed, a load that is measured, and limits that change: all at once.
WHEEL = {
    "name": "heater",
    "sample_time": 1.0,
    "plant": {"tf": "0.5/(s*(3*s + 1))"},
    "signals": {
        "y_range": [0, 360],
        "y_wrap": 360,
        "y_rest": 350,
        "u_range": [-20, 20],
        "noise": 0.05,
    },
    "sensors": [{"name": "speed", "tf": "0.5/(3*s + 1)", "range": [-30, 30], "unit": "deg/s"}],
    "feedforward": [{"name": "v", "range": [0, 4], "gain": -1}],
    "scenarios": [
        {
            "setpoint": [[0, 40]],
            "feedforward": {"v": [[40, 3]]},
            "u_range": [[0, -5, 5], [9, -20, 20]],
            "sensors": {"speed": [-9, 9]},
        }
    ],
    "controller": {
        "R": [1, -1],
        "T": [0.55, -0.5],
        "S": [0.35, -0.3],
        "further": {"speed": [2, -2]},
    },
    "code": {"format": "int16", "variable_range": True},
}
FAN = {"name": "fan", "tf": "-8/((120*s + 1)*(30*s + 1))", "range": [0, 1]}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return build(spec(WHEEL), tmp_path_factory.mktemp("wheel"))


def test_the_header_and_manifest_name_each_input(built):
    header = built.files["heater.h"]
    assert built.verdict == "proved"
    assert (
        "heater_step(heater_state *s, int16_t r, int16_t y, int16_t speed, int16_t v_in)" in header
    )
    assert "void heater_set_range(heater_state *s, int16_t low, int16_t high);" in header
    assert "The unit of speed is deg/s." in header
    assert [x["name"] for x in built.manifest["code"]["inputs"]] == ["speed", "v"]
    assert f"HEATER_SPEED_LSB {built.manifest['code']['inputs'][0]['lsb']}" in header
    assert built.manifest["scenarios"][0]["y_max"] < 420  # It goes through north, to 400.


@pytest.mark.slow
def test_report_and_a_narrower_claim_for_a_sensor(built, tmp_path):
    assert report(built.directory, output=tmp_path / "page.html").verdict == "proved"
    assert "T_speed" in (tmp_path / "page.html").read_text("utf-8")
    (own,) = built.manifest["scenarios"]
    narrower = {"sensors": {"speed": [own["sensors"]["speed"][0], 1.0]}}
    disguised = {"y_max": 351.0, "sensors": {"y": [own["y_min"], own["y_max"]]}}
    for edit in (narrower, disguised):
        stored = json.dumps(built.manifest | {"scenarios": [own | edit]})
        for name, text in (built.files | {"heater.json": stored}).items():
            (tmp_path / name).write_text(text)
        assert "manifest" in failed(verify(tmp_path))


@pytest.mark.parametrize(
    "kind", [pytest.param(x, marks=[pytest.mark.slow] * (x != "float32")) for x in FORMATS]
)
def test_exports_and_a_board(tmp_path, monkeypatch, kind):
    monkeypatch.setattr("superstable.firmware_sim.board.serial_link._BOOT_SILENCE", 0)
    project(tmp_path, WHEEL, code__format=kind, code__split=True)
    with on_host(host_firmware(tmp_path)) as port:
        assert hil(tmp_path, port, steps=300).verdict == "proved"
    export(tmp_path)
    common = *STRICT, "-I", tmp_path, tmp_path / "heater.c", "-o", tmp_path / "program"
    cc(*common, "-DHEATER_SELFTEST_MAIN", tmp_path / "selftest/heater_selftest.c")
    assert subprocess.run(tmp_path / "program").returncode == 0
    cc(*common, tmp_path / "example/heater_main.c")
    _, r, y, _ = map(float, run(tmp_path / "program").split()[-1].split(","))
    assert y == pytest.approx(r, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "target",
    ["cortex-m0plus", "cortex-m4f", "rv32imc", pytest.param("avr", marks=pytest.mark.system)],
)
@pytest.mark.parametrize("kind", ["int16", "float32"])
def test_targets(kind, target):
    changes = {
        "code__format": kind,
        "code__target": target,
        "setpoint": {"rate": 4.0, "acceleration": 1.0},
    }
    assert build(spec(WHEEL, **changes)).verdict == "proved"


def test_a_log_with_further_columns_and_limits(built, tmp_path):
    reference, random, lines = Reference(built.implementation), np.random.default_rng(0), []
    for t in range(60):
        (r, y, speed, v), top = random.integers(0, 9000, 4).tolist(), 3000 + 500 * (t // 20)
        reference.set_range(-top, top)
        lines.append([y, r, reference.step(r, y, further=[speed, v]), v, speed, -top, top])
    log = tmp_path / "log.csv"
    np.savetxt(log, lines, "%d", ",", header="y,r,u,V,speed,u_min,u_max", comments="")
    assert not failed(replay(built.directory, log))
    log.write_text(log.read_text().replace("u_m", "other_m"))
    assert failed(replay(built.directory, log)) == {"replay"}
    log.write_text(log.read_text().replace("speed", "rate"))
    with pytest.raises(InputError, match="no columns named speed"):
        replay(built.directory, log)


@pytest.mark.parametrize("kind", ["int16", "float32"])
def test_no_pair_of_limits_leaves_u_range(kind):
    changes = {"code__format": kind, "code__variable_range": True, "signals__u_safe": 10.0}
    result = generate(spec(**changes, signals__u_lsb=1.0, signals__y_lsb=1.0))
    huge = 32767 if kind == "int16" else np.inf
    cases = {(-20, 30): (-20, 30), (-huge, huge): (-100, 100), (huge, huge): (100, 100)}
    cases |= {(huge, -huge): (10, 10), (50, 40): (40, 40), (-5, -9): (-5, -5)}
    cases |= {(np.nan, 1): (-7, 7), (1, np.nan): (-7, 7)} if kind == "float32" else {}
    with Simulator("heater", result.files, result.implementation) as simulator:
        for given, expected in cases.items():
            calls = [[INIT, 0, 0, 0], [RANGE, -7, 7, 0], [RANGE, *given, 0]]
            calls += [[STEP, -150, 150, 0], [STEP, 150, -150, 0]]
            assert tuple(simulator.run(np.array(calls, kind)).outputs[-2:]) == expected
        if kind == "float32":  # A faulty reading repeats u only as far as the new limits allow.
            calls += [[RANGE, -2, 2, 0], [STEP, 0, np.nan, 0]]
            assert simulator.run(np.array(calls, kind)).outputs[-1] == 2


def test_feedforward_leaves_a_small_part_of_the_disturbance():
    own = {"plant__delay": 1.0, "signals__disturbance": 0.0, "signals__noise": 0.0}
    fed, ignored = (
        generate(spec(**own, feedforward=[FAN])),
        generate(
            spec(
                **own,
                feedforward=[FAN],
                controller=None,
                design__method="given",
                controller__R=[1, -1],
                controller__T=[9.15, -9],
                controller__further={"fan": [1e-9, -1e-9]},
            )
        ),
    )
    parts = (x.certificate.budget["steady_error"]["disturbance"] for x in (fed, ignored))
    assert 4 * next(parts) < next(parts)


@pytest.mark.parametrize("setpoint", [[[0, 170]], [[0, 90], [1, 240]]])
def test_a_profile_that_may_take_the_other_way_round_is_not_proved(setpoint):
    result = generate(
        spec(WHEEL, setpoint={"rate": 4.0}, scenarios=[{"setpoint": setpoint, "overshoot": 0.01}])
    )
    assert result.verdict == "failed"
    assert "either way round" in result.certificate.envelopes[0].failure


def test_an_unwrapped_setpoint_keeps_its_decimals():
    (scenario,) = spec(WHEEL, signals__y_rest=0.0, scenarios=[{"setpoint": 350.15}]).model.scenarios
    assert scenario.setpoint == ((0, -9.85),)


def test_tuned_code_takes_the_least_int32_as_a_further_input():
    whole = {"name": "f", "range": [-1, 1], "lsb": 1e-9}
    changes = {"code__format": "int32", "code__target": "rv32imc", "feedforward": [whole]}
    result = generate(spec(**changes, signals__u_lsb=1e-4))
    with Simulator("heater", result.files, result.implementation) as simulator:
        calls = np.array(
            [[INIT, 0, 0, 0, 0], [PRESET, 0, 0, -(2**31), 77], [STEP, 0, 0, -(2**31), 0]]
        )
        assert simulator.run(calls).outputs[-1] == 77


def test_what_may_be_misread_is_not_proved():
    far = generate(spec(WHEEL, scenarios=[{"setpoint": [[0, 169.99]]}]))
    assert "half a turn" in far.certificate.envelopes[0].failure
    assert "half a turn" in generate(spec(WHEEL, signals__step=200.0)).certificate.condition
    narrow = [WHEEL["sensors"][0] | {"range": [-2, 2]}]
    clipped = generate(spec(WHEEL, sensors=narrow, signals__step=50.0))
    assert clipped.certificate.envelopes[0].failure == "speed may leave its range"
    assert "speed may leave its range" in clipped.certificate.condition


@pytest.mark.parametrize(
    "seed", [pytest.param(x, marks=[pytest.mark.slow] * (x > 2)) for x in range(1, 13)]
)
def test_no_bound_is_exceeded_on_a_random_loop(seed):
    assert "envelope" in try_to_exceed(seed)


def one(key, **changes):
    return {key: [tables(WHEEL[key][0], **changes)]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (one("sensors", name="2x"), r"sensors\[0\].name: must start with a letter"),
        (one("sensors", name="V"), r'feedforward\[0\].name: "v" is used twice'),
        (one("sensors", name="u"), "already has a meaning"),
        (one("sensors", tf=None), r"sensors\[0\]: needs tf"),
        (one("sensors", tf=None, C=[0, 1]), r"sensors\[0\]: needs tf"),
        (one("sensors", tf="1/(z - 0.5)"), r"sensors\[0\].tf: must be in s"),
        (one("sensors", tf="exp(-s)/(s + 1)"), "another dead time"),
        (one("sensors", range=[1, 2]), r"sensors\[0\].rest: is needed"),
        (one("feedforward", tf="1/(s + 1)"), r"feedforward\[0\].gain: is only for"),
        (one("feedforward", tf="1/(s + 1)", gain=None), "what the further sensors see"),
        (one("scenarios", feedforward={"w": 1}), r"scenarios\[0\].feedforward.w: .* they are v"),
        (one("scenarios", feedforward={"v": 9}), "outside its range"),
        (one("scenarios", u_range=[0, 5, -5]), "low <= high"),
        (one("scenarios", u_range=[[0, 5]]), r"\[time, low, high\]"),
        ({"signals__y_range": [300, 360]}, "y_range: must be the values that one turn takes"),
        ({"code__variable_range": False}, "needs variable_range = true"),
        ({"controller__further": None}, "controller.further.speed: is missing"),
        ({"controller__S": [1, 0]}, r"S\(1\) = T\(1\)"),
        ({"design__method": "equalized"}, 'must be "shaped" or "given"'),
        ({"signals__y_lsb": 0.0055}, "for 65536 counts, write 0.0054931640625"),
        ({"signals__y_lsb": 0.001}, "360000 counts in y_wrap, and int16 has 65536"),
        ({"uncertainty__plants": [{"tf": "1/(s*(s + 1))"}]}, r"plants\[0\].sensors: needs"),
        ({"plant__tf": [["1/s"], ["1/(s + 1)"]]}, r"a \[\[sensors\]\] table for each other output"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises((InputError, InfeasibleError), match=message):
        generate(spec(WHEEL, **changes))


def test_one_input_and_two_outputs_leads_to_sensors():
    plant = {"variable": "s", "A": [[0, 1], [0, -1]], "B": [[0], [1]], "C": [[1, 0], [0, 1]]}
    channels = {"outputs": [{"range": [-1, 1]}] * 2, "inputs": [{"range": [-1, 1]}]}
    with pytest.raises(SuperstableError, match=r"\[\[sensors\]\]"):
        design(spec({"name": "x", "sample_time": 0.1, "plant": plant} | channels))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["servo", "current", "robot"])
def test_a_starter_is_proved(tmp_path, kind):
    assert cli("init", kind, "-o", tmp_path / "spec.toml").exit_code == 0
    assert build(tmp_path / "spec.toml").verdict == "proved"
