"""From a log to a spec that builds."""

import tomllib

import numpy as np
import pytest
from scipy.signal import lfilter
from simulated_logs import simulated

from superstable.designer.identification import model_selection
from superstable.frontend import identify

from shared_builds import share
from support import ROOT, cli, cli_json

HEATER = [ROOT / "examples/heater_log.csv", "--input", "power", "--output", "temperature"]


def save(path, u, y, header="t,u,y", period=1.0):
    rows = np.column_stack([period * np.arange(len(u)), u, y])
    np.savetxt(path, rows, "%.6g", ",", header=header, comments="", encoding="utf-8")
    return path


@pytest.mark.slow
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


def test_only_its_own_unedited_spec_is_replaced(tmp_path, monkeypatch):
    share(monkeypatch, "frontend.commands.identify.from_log", lambda path, *_: path)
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


@pytest.mark.parametrize(
    ("seed", "remark"), [(19, "is the instrument"), (12, "no moving setpoint")]
)
def test_a_log_under_feedback(tmp_path, seed, remark):
    log = simulated(seed)
    found = identify(log.save(tmp_path / "log.csv")).summary
    assert found["closed_loop"]
    assert found["gain"] == pytest.approx(log.gain, rel=0.1)
    assert remark in " ".join(found["notes"] + found["warnings"])


@pytest.mark.slow
def test_the_setpoint_as_instrument_outweighs_a_larger_load(tmp_path):
    random, count = np.random.default_rng(0), 2400
    r = np.repeat(random.choice([-0.5, 0.5], count // 40), 40)
    load = lfilter([0.5], [1, -0.9], random.normal(size=count))
    b, R, T = [0, 0, 0.1], [1, -1], [1.5, -1.35]  # The gain is 1.
    k = np.polynomial.polynomial.polyadd(np.convolve([1, -0.9], R), np.convolve(b, T))
    y = lfilter(np.convolve(b, T), k, r) + lfilter(np.convolve(b, R), k, load)
    rows = np.column_stack([np.arange(count), lfilter(T, R, r - y), y, r])
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header="t,u,y,sp", comments="")
    found = identify(tmp_path / "log.csv")
    assert found.gain == pytest.approx(1, abs=found.summary["uncertainty"]["gain"])


def test_a_further_input_becomes_feedforward(tmp_path):
    u, fan = np.repeat([0, 50, 20, 80], 150), np.repeat([0, 1, 0, 0.5, 1], 120)
    y = lfilter([0, 0.02], [1, -0.96], u) - lfilter([0, 0.08], np.poly([0.96, 0.8]), fan)
    rows = np.column_stack([np.arange(600), u, y.round(1), fan])
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header="t,u,y,Fan (%)", comments="")
    found = identify(tmp_path / "log.csv", feedforward=["fan"])
    ((table,), plant) = found.summary["feedforward"], found.spec.model.plant
    assert (table["name"], table["range"]) == ("fan", [0, 1])
    assert found.gain == pytest.approx(0.5, rel=0.02)
    assert float(plant.feeds[0].numerator(1) / plant.a(1)) == pytest.approx(-10, rel=0.03)


def test_further_logs_become_further_plants(tmp_path):
    u = np.repeat([0, 1, 0], 60)
    logs = [save(tmp_path / f"{x}.csv", u, lfilter([0, x / 10], [1, -0.9], u)) for x in (2, 3)]
    found = cli_json("identify", *logs)
    assert found["gain"] == pytest.approx(2, rel=0.01)
    assert found["uncertainty"]["plants"][0]["num"] == pytest.approx([3], rel=0.01)


def test_dynamics_slower_than_the_log_are_warned_of(tmp_path):
    u = np.repeat([0, 1, 1, 1], 50)
    y = lfilter([0, 0.001], [1, -0.999], u) + np.random.default_rng(0).normal(0, 0.002, 200)
    assert "log for longer" in identify(save(tmp_path / "log.csv", u, y)).summary["warnings"][0]


def test_a_range_of_dead_time_is_written_as_a_range(tmp_path, monkeypatch):
    usual = model_selection.ranges
    monkeypatch.setattr(model_selection, "ranges", lambda *x: usual(*x)._replace(delay=2.0))
    u = np.repeat([0, 1, 0.3], 100)
    y = lfilter([*[0] * 9, 0.04], [1, -0.96], u)
    ranges = identify(save(tmp_path / "log.csv", u, y)).spec.tables.uncertainty
    assert (ranges.delay, ranges.plants) == (2.0, [])
