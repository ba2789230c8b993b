"""From a log to a spec that builds."""

import tomllib

import numpy as np
import pytest
from scipy.signal import lfilter

from superstable.frontend import identify

from support import ROOT, cli, cli_json

HEATER = [ROOT / "examples/heater_log.csv", "--input", "power", "--output", "temperature"]


def save(path, u, y, header="t,u,y", period=1.0):
    rows = np.column_stack([period * np.arange(len(u)), u, y])
    np.savetxt(path, rows, "%.6g", ",", header=header, comments="", encoding="utf-8")
    return path


def test_the_example_is_identified_plotted_and_proved(tmp_path):
    spec, plot = tmp_path / "spec.toml", tmp_path / "fit.svg"
    found = cli_json("identify", *HEATER, "-o", spec, "--plot", plot)
    assert found["fit"] > 99
    assert found["gain"] == pytest.approx(0.5, rel=0.01)
    assert found["plant"]["den"] == pytest.approx([120, 1], rel=0.01)
    assert found["plant"]["delay"] == pytest.approx(10, abs=0.2)
    assert found["signals"]["y_rest"] == pytest.approx(23 + found["signals"]["u_rest"] / 2, abs=0.1)
    assert "estimates from one log" in spec.read_text(encoding="utf-8")
    assert "<svg" in plot.read_text(encoding="utf-8")
    assert cli_json("build", spec, "-o", tmp_path / "out")["verdict"] == "proved"


def test_only_its_own_unedited_spec_is_replaced(tmp_path):
    spec = tmp_path / "spec.toml"
    for _ in range(2):
        assert "estimates from one log" in cli("identify", *HEATER, "-o", spec).stdout
    for text, cause in [(spec.read_bytes() + b"# mine\n", "has been edited"), (b"", "was not")]:
        spec.write_bytes(text)
        assert cause in cli_json("identify", *HEATER, "-o", spec, status=2)["error"]
        assert spec.read_bytes() == text
    cli_json("identify", *HEATER, "-o", spec, "--force")
    assert "different files" in cli("identify", spec, "-o", spec, "--force").stderr


def test_an_oversampled_log_with_odd_names(tmp_path):
    u = np.repeat([0, 1, 0.5], 2000)
    y = lfilter([0, 0.002], [1, -0.999], u)
    header = 'Time (ms),u [\\x"],y\u2028z = 1 (°C)'
    found = identify(save(tmp_path / "1st größe.csv", u, y, header), output=3)
    written = tomllib.loads(found.text)
    assert written == found.spec.to_dict()
    assert written["name"] == "plant_1st_groe"
    assert written["sample_time"] in (0.005, 0.01)
    assert written["signals"]["y_unit"] == "°C"
    assert found.gain == pytest.approx(2, rel=1e-3)


def test_a_poor_fit_is_warned_of(tmp_path):
    random = np.random.default_rng(0)
    log = save(tmp_path / "log.csv", np.repeat(random.random(10), 20), random.random(200))
    assert "poor fit" in cli_json("identify", log)["warnings"][0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "u → y: the input never moves from 5"),
        (["--input", "9"], "there is no column '9'"),
        (["--input", "y", "--output", "3"], "different columns"),
        (["--sample-time", "nan"], "positive number"),
        (["--time-unit", "furlong"], "is not one of"),
        (["--plot", "fit.bmp"], ".png"),
    ],
)
def test_bad_input(tmp_path, options, cause):
    log = save(tmp_path / "log.csv", np.full(50, 5), np.arange(50))
    assert cause in cli_json("identify", log, *options, status=2)["error"]
