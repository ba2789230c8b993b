"""The examples, as compiled C around the nonlinear models in examples/plants."""

import random
import runpy
import tomllib
from functools import partial

import numpy as np
import pytest

from superstable.frontend import generate, load_firmware, simulate

from support import ROOT, cli, cli_json, python, spec

pytestmark = pytest.mark.slow
PLANTS = ROOT / "examples/plants"


def plant(name):
    return runpy.run_path(str(PLANTS / f"{name}.py"))["Plant"]


def example(name, folder, **changes):
    tables = tomllib.loads((ROOT / f"examples/{name}.toml").read_text("utf-8"))
    result = generate(spec(tables, **changes), folder)
    assert result.verdict == "proved"
    return result


def test_feedforward_cuts_the_dip_when_the_fan_starts(tmp_path):
    def dip(firmware, error):
        hotend, lowest = plant("hotend")(0.1, 210.0, 47.0, error), 210
        for t in range(6000):
            hotend.disturb("fan", float(t >= 4000))
            hotend.advance(
                firmware.step(210, hotend.sensor, **dict.fromkeys(firmware.further, hotend.fan))
            )
            lowest = min(lowest, hotend.sensor) if hotend.fan else 210
        assert hotend.sensor == pytest.approx(210, abs=0.05)
        return 210 - lowest

    example("hotend_fan", tmp_path / "with")
    example("hotend_fan", tmp_path / "without", feedforward=None, scenarios=None, signals__step=1.0)
    for error in (0.9, 1.1):
        fed, plain = (dip(load_firmware(tmp_path / x), error) for x in ("with", "without"))
        assert 0 < fed <= plain / 3
    assert simulate(tmp_path / "with", PLANTS / "hotend_printing.py").passed


def test_the_current_stays_low_when_the_bus_recovers(tmp_path):
    example("motor_current_bus", tmp_path)
    (run,) = simulate(tmp_path, PLANTS / "winding.py").scenarios
    current = run.records[0].readings[:, 0]
    assert current[99] < 4  # The bus held it back.
    assert current.max() <= 8.5
    assert current[-1] == pytest.approx(8, abs=0.02)


def test_the_servo_hardly_overshoots_on_one_turn_or_ten(tmp_path):
    example("servo", tmp_path)
    for run in cli_json("simulate", tmp_path, "--plant", PLANTS / "servo.c")["scenarios"]:
        assert run["overshoot"] < 0.02
        assert run["settling_time"] < 0.3


@pytest.mark.parametrize("dof", [1, 2])
def test_a_heading_takes_the_short_way(tmp_path, dof):
    loose = {"scenarios": [{"setpoint": [[0, 10]]}], "limits__overshoot": None} if dof == 1 else {}
    example("heading", tmp_path, design__dof=dof, **loose)
    (run,) = simulate(tmp_path, PLANTS / "heading.py", duration=4).scenarios
    assert 350 <= run.metrics.y_min <= run.metrics.y_max < 378
    assert run.records[0].readings[-1, 0] == pytest.approx(10, abs=0.05)


def test_a_16_bit_encoder_follows_1000_turns_without_drift(tmp_path, monkeypatch):
    example("turntable", tmp_path)
    monkeypatch.syspath_prepend(PLANTS)
    firmware, table = load_firmware(tmp_path), plant("turntable")(1e-3)
    lags, end = [], 1000 * 65536 + 12345
    for t in range(end // 150 + 1000):
        r = min(150 * t, end)
        table.advance(firmware.step(r % 65536, table.measure()))
        lags.append(r - table.angle)
    assert np.ptp(lags[2000:-1000]) < 200  # The profile moves in levels of speed.
    assert np.mean(lags[-12_000:-2000]) == pytest.approx(np.mean(lags[2000:12_000]), abs=1)
    assert abs(lags[-1]) < 2


def test_the_cart_pendulum(tmp_path):
    result = example("cart_pendulum", tmp_path)
    assert result.implementation.order <= 3
    assert result.manifest["analysis"]["sensitivity"] <= 1.7
    (move,) = simulate(tmp_path, PLANTS / "cart_pendulum.py", duration=10).scenarios
    assert move.metrics.settling_time <= 2.5
    tilted = partial(plant("cart_pendulum"), tilt=0.15)
    (run,) = simulate(tmp_path, tilted, duration=10, power_up=True).scenarios
    assert np.abs(run.records[0].readings[:, 0]).max() < 1
    assert run.records[0].readings[-1] == pytest.approx([0.2, 0], abs=1e-3)


def test_tclab_from_its_log_to_a_simulation(tmp_path):
    lab, log, path = (
        PLANTS / "temperature_lab.py",
        tmp_path / "tclab_log.csv",
        tmp_path / "tclab.toml",
    )
    python(lab, log)
    assert log.read_text() == (ROOT / "examples/tclab_log.csv").read_text()
    assert (
        cli("identify", log, "--input", "heater", "--output", "temperature", "-o", path).exit_code
        == 0
    )
    added = (ROOT / "examples/tclab.toml").read_text("utf-8").partition("were added.")[2]
    path.write_text(path.read_text("utf-8") + added, "utf-8")
    assert cli_json("build", path, "-o", tmp_path / "out")["verdict"] == "proved"
    before = random.getstate()
    _, run = cli_json("simulate", tmp_path / "out", "--plant", lab, "--power-up")["scenarios"]
    assert run["y_min"] < 22
    assert run["y_max"] < 61.5
    assert run["settling_time"] < 400
    assert random.getstate() == before
