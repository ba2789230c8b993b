"""The examples with further inputs, as compiled C around nonlinear models."""

import tomllib

import numpy as np
import pytest
from nonlinear import CartPendulum, Firmware, HotEnd, Servo, Turning, Winding

from superstable.frontend import generate

from support import ROOT, spec

pytestmark = pytest.mark.slow


def example(name, folder, **changes):
    tables = tomllib.loads((ROOT / f"examples/{name}.toml").read_text("utf-8"))
    result = generate(spec(tables, **changes), folder)
    assert result.verdict == "proved"
    return result, Firmware(result)


@pytest.mark.parametrize("fan_factor", [0.9, 1.1])
def test_feedforward_cuts_the_dip_when_the_fan_starts(tmp_path, fan_factor):
    def dip(firmware, knows_fan):
        plant, lowest = HotEnd(0.1, fan_factor), 210
        firmware.measured("start", plant.sensor, *[0] * knows_fan)
        for t in range(6000):
            plant.fan = float(t >= 4000)
            plant.advance(firmware.measured("step", 210, plant.sensor, *[plant.fan] * knows_fan))
            lowest = min(lowest, plant.sensor) if plant.fan else 210
        assert plant.sensor == pytest.approx(210, abs=0.05)
        return 210 - lowest

    plain = {"feedforward": None, "scenarios": None, "signals__step": 1.0}
    without = dip(example("hotend_fan", tmp_path / "without", **plain)[1], False)
    assert 0 < dip(example("hotend_fan", tmp_path / "with")[1], True) <= without / 3


def test_the_current_stays_low_when_the_bus_recovers(tmp_path):
    firmware = example("motor_current_bus", tmp_path)[1]
    for emf in (6.5, 7, 8):
        plant, currents = Winding(5e-5), []
        plant.emf = emf
        firmware.measured("start", 0, emf)
        for t in range(600):
            plant.bus = 16 if t < 400 else 24
            firmware.set_range(-plant.bus / 3**0.5, plant.bus / 3**0.5)
            plant.advance(firmware.measured("step", 8, plant.current, 0.95 * emf))
            currents.append(plant.current)
        assert currents[399] < 7.7
        assert max(currents) <= 8.5
        assert currents[-1] == pytest.approx(8, abs=0.02)


def test_the_servo_hardly_overshoots_on_one_turn_or_ten(tmp_path):
    firmware = example("servo", tmp_path)[1]
    for target in (2 * np.pi, 20 * np.pi):
        plant, angles = Servo(5e-4), []
        firmware.measured("start", 0)
        for _ in range(1000):
            plant.advance(firmware.measured("step", target, plant.angle))
            angles.append(plant.angle)
        assert max(angles) < 1.02 * target
        assert angles[-1] == pytest.approx(target, abs=0.005)


@pytest.mark.parametrize("dof", [1, 2])
def test_a_heading_takes_the_short_way(tmp_path, dof):
    loose = {"scenarios": [{"setpoint": [[0, 10]]}], "limits__overshoot": None} if dof == 1 else {}
    firmware = example("heading", tmp_path, design__dof=dof, **loose)[1]
    plant, angles = Turning(0.01, 30, 0.1, 0.1, 350.0), []
    firmware.measured("start", 350)
    for _ in range(400):
        plant.advance(firmware.measured("step", 10, plant.angle % 360))
        angles.append(plant.angle)
    assert 350 <= min(angles) <= max(angles) < 378
    assert angles[-1] == pytest.approx(370, abs=0.05)


def test_a_16_bit_encoder_follows_1000_turns_without_drift(tmp_path):
    firmware, plant = example("turntable", tmp_path)[1], Turning(1e-3, 20000, 0.05, 0.3, 0.0)
    firmware.measured("start", 0)
    lags, end = [], 1000 * 65536 + 12345
    for t in range(end // 150 + 1000):  # ctypes cuts each count to 16 bits, as a cast does.
        r = min(150 * t, end)
        plant.advance(firmware.measured("step", r, plant.angle))
        lags.append(r - plant.angle)
    assert np.ptp(lags[2000:-1000]) < 200  # The profile moves in levels of speed.
    assert np.mean(lags[-12_000:-2000]) == pytest.approx(np.mean(lags[2000:12_000]), abs=1)
    assert abs(lags[-1]) < 2


def test_the_cart_pendulum(tmp_path):
    result, firmware = example("cart_pendulum", tmp_path)
    assert result.implementation.order <= 3
    assert result.manifest["analysis"]["sensitivity"] <= 1.7

    def run(target, tilt):
        plant, states = CartPendulum(0.005, tilt), []
        firmware.measured("start", 0, tilt)
        for _ in range(2000):
            states.append(plant.x)
            plant.advance(firmware.measured("step", target, plant.x[0], plant.x[2]))
        return np.array(states)

    assert np.abs(run(0.2, 0)[500:, 0] - 0.2).max() <= 0.02 * 0.2
    tilted = run(0, 0.15)
    assert np.abs(tilted[:, 0]).max() < 1
    assert np.abs(tilted[-1]).max() < 1e-3
