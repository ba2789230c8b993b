"""Each file in simulated/ imitates what a bench saves, or a log that cannot show its plant."""

from pathlib import Path

import numpy as np
import pytest

from shared_builds import share
from support import cli_json

FOLDER = Path(__file__).with_name("simulated")
HEATER = "--input power --output temp"


def identified(command, status=0):
    name, *options = command.split()
    return cli_json("identify", FOLDER / name, *options, status=status)


@pytest.mark.parametrize(
    ("command", "gain", "lag", "delay"),
    [
        (f"time_zero_twice.csv {HEATER}", 0.7, 80, 6),
        ("starts_after_step.csv --input-before 0", 3, 0.25, 0),
        ("rigol_start_increment.csv --input CH1 --output CH2", 2, 1e-3, 0),
        (f"labview.lvm {HEATER}", 0.5, 40, 4),
        ("label_value.txt --sample-time 1", 0.5, 40, 4),
        ("monitor_timestamps.txt", 0.5, 40, 4),
        ("key_equals_value.log", 50, 40, 4),
        ("input_as_events.txt", 50, 40, 4),
        ("step.mat", 0.5, 40, 4),
        ("past_midnight.xlsx --input power --output temperature", 0.5, 120, 10),
        ("bode.csv", 1, 1 / (200 * np.pi), 0),
    ],
)
def test_the_plant_is_found(monkeypatch, command, gain, lag, delay):
    fit = "frontend.identification.result.identify_model"
    share(
        monkeypatch, fit, lambda u, y, h, _, **options: (u.tobytes(), y.tobytes(), h, repr(options))
    )
    found = identified(command)
    assert found["gain"] == pytest.approx(gain, rel=min(found["uncertainty"]["gain"], 0.1))
    assert found["plant"]["den"] == pytest.approx([lag, 1], rel=0.05)
    assert found["plant"]["delay"] == pytest.approx(delay, abs=lag / 100)
    assert bool(found["warnings"]) == ("--input-before" in command)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (f"regulated_loop.csv {HEATER}", "Step the setpoint"),
        ("static_sweep.csv --input command --output speed", "static curve"),
        ("sweep_table.csv --input drive --output response", "no column looks like time"),
        ("starts_after_step.csv", "--input-before"),
        ("bode.csv --input 2 --output 3 --sample-time 1", "holds a frequency response"),
    ],
)
def test_refusals(command, cause):
    assert cause in identified(command, status=2)["error"]


def test_feedback_is_seen_without_a_setpoint(tmp_path):
    rows = np.loadtxt(FOLDER / "regulated_loop.csv", delimiter=",", skiprows=1)
    np.savetxt(tmp_path / "log.csv", rows[:, [0, 2, 3]], delimiter=",")
    assert "under feedback" in cli_json("identify", tmp_path / "log.csv", status=2)["error"]


def test_a_changing_loss_is_neither_noise_nor_dead_time():
    found = identified("two_lags_changing_loss.csv")
    assert sorted(-1 / np.roots(found["plant"]["den"])) == pytest.approx([20, 150], rel=0.2)
    assert found["plant"]["delay"] == pytest.approx(4, abs=1)
    assert found["gain"] == pytest.approx(330, rel=0.1)
    assert 0.5 < found["signals"]["noise"] < 1
    assert 0.1 < found["uncertainty"]["gain"] < 0.3
    assert found["signals"]["disturbance_rate"] < found["signals"]["disturbance"] / 10
    ((_, start), (_, end)) = found["scenarios"][0]["setpoint"]
    assert end - start > 120  # The log rises by 175.
