"""Plants, controllers and values as people write them."""

import tomllib

import control
import jsonschema
import numpy as np
import pytest
from scipy import signal

from superstable.designer import (
    Controller,
    InputError,
    Plant,
    Poly,
    controller_from,
    plant_from,
    to_control,
    to_scipy,
)
from superstable.designer.analysis.frequency_response import evaluate
from superstable.frontend import build, design

from support import ROOT, STRICT, cc, cli, cli_json, spec

# 3(s + 2)/((s + 1)(s² + 2s + 5)), half a second late.
EXPECTED = Plant.from_s([3, 6], [1, 3, 7, 5], 0.1, delay=0.5)
LATE = {"variable": "s", "delay": "500 ms"}


@pytest.mark.parametrize(
    "table",
    [
        {"tf": "3*(s+2)*exp(-0.5*s)/((s+1)*(s**2+2*s+5))"},
        {"TF": "3(S + 2) e^(−s/2) / (s³ + 3s^2 + 7s + 5)"},
        {"tf": "(.75/(s+1) + (2.25 - 7.5e-1*s)/(s^2+2s+5))", "delay": 0.5},
        {"tf": "3*(1+2/s)/((1+1/s)*(s^2+2s+5))", "delay": "0.5s"},
        {"num": "[3 6]", "den": "[1, 3, 7, 5];", **LATE},
        {"zeros": [-2], "poles": [-1, "-1+2j", [-1, -2]], "gain": 3, **LATE},
        {"zeros": "[-2]", "poles": "[-1 -1+2i -1-2i]", "gain": 3, **LATE},
        {"A": "[0 1 0; 0 0 1; -5 -7 -3]", "B": "[0; 0; 1]", "C": "[6 3 0]", **LATE},
        {
            "a": [[0, 0, -5], [1, 0, -7], [0, 1, -3]],
            "b": [[6], [3], [0]],
            "c": [0, 0, 1],
            "d": 0,
            **LATE,
        },
    ],
)
def test_every_form_gives_the_same_plant(table):
    plant = spec(sample_time="10 Hz", plant=table).problem.plant
    assert float((plant.a - EXPECTED.a).l1() + (plant.b - EXPECTED.b).l1()) < 1e-50


@pytest.mark.parametrize(
    "text", ["2/(z - 0.5)", "2*z^-1/(1 - 0.5*z^-1)", "2q/(1 - q/2)", "-2/(-z+2^-1)"]
)
def test_expressions_in_z_and_q(text):
    plant = spec(plant={"tf": text}).problem.plant
    assert (list(plant.b), list(plant.a)) == ([0, 2], [1, -0.5])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"tf": "__import__('os').system('x')"}, "where a number"),
        ({"tf": "1/(s+1)(s+2)"}, "ambiguous"),
        ({"tf": "0,5/(s+1)"}, "decimals with a point"),
        ({"tf": "1/(s+1"}, "the end where"),
        ({"tf": "1/(s+z)"}, "one of s, z and q"),
        ({"tf": "exp(2*s)/(s+1)"}, "dead time"),
        ({"tf": "(1 - exp(-s))/s"}, "different dead times"),
        ({"tf": "1/s^0.5"}, "whole number"),
        ({"tf": "1/(s-s)"}, "divides by zero"),
        ({"tf": "9^9^9^9/s"}, "grows beyond"),
        ({"tf": "(" * 999 + "s" + ")" * 999}, "nested"),
        ({"tf": "1/(s+1)^100"}, "order is above"),
        ({"tf": "(s-1)/((s-1)*(s+2))"}, "plant.tf: .* unstable factor"),
        ({"tf": "exp(-s)/s", "delay": 1}, "one place"),
        ({"tf": "1/s", "num": [1]}, "only one of"),
        ({"tf": "1/s", "delay": "3 parsecs"}, "not a duration"),
        ({"variable": "s", "num": "[0,5 1]", "den": [1, 1, 1]}, "decimals with a point"),
        ({"variable": "s", "num": [1], "den": "[1 - 2]"}, "not a number"),
        ({"variable": "s", "poles": "[-1 +2i]", "gain": 1}, "ambiguous"),
        ({"variable": "s", "poles": ["-1+2j"], "gain": 1}, "conjugate"),
        ({"variable": "s", "A": "[0 1; 0 0]", "B": [1], "C": [1, 0]}, "plant.B: must have 2"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused(table, cause):
    with pytest.raises(InputError, match=cause):
        spec(plant=table)


@pytest.mark.parametrize(
    ("text", "value"), [("50 us", 5e-5), ("50µs", 5e-5), ("2 MIN", 120), ("20 kHz", 5e-5)]
)
def test_durations(text, value):
    assert spec(sample_time=text, plant__delay=0).tables.sample_time == value


@pytest.mark.parametrize(
    "table",
    [
        {"letters": "Landau", "S": [1, -1], "R": [3, -2.9], "T": [0.1]},
        {"letters": "Åström", "R": [1, -1], "S": [3, -2.9], "T": [0.1, 0]},
        {
            "letters": "astrom",
            "variable": "z",
            "R": [1, -1, 0],
            "S": [3, -2.9, 0],
            "T": [0.1, 0, 0],
        },
    ],
)
def test_other_books_letters(table):
    assert design(spec(controller=table)).controller == Controller([1, -1], [3, -2.9], [0.1])


def test_astroms_shorter_polynomial_is_not_guessed():
    table = {"letters": "astrom", "R": [1, -1], "S": [3, -2.9], "T": [0.1]}
    with pytest.raises(InputError, match="lengths differ"):
        design(spec(controller=table))
    assert list(design(spec(controller=table | {"variable": "z"})).controller.S) == [0, 0.1]


@pytest.mark.parametrize(
    ("ours", "theirs"), [("tustin", "bilinear"), ("backward", "backward_diff"), ("zoh", "zoh")]
)
def test_a_continuous_controller_is_sampled_as_scipy_does(ours, theirs):
    found = design(
        spec(controller={"tf": "(20s^2 + 9s + 0.1)/(3s^2 + s)", "discretise": ours})
    ).controller
    T, R, _ = signal.cont2discrete(([20, 9, 0.1], [3, 1, 0]), 1.0, theirs)
    assert (list(found.T), list(found.R)) == (pytest.approx(T[0]), pytest.approx(R))
    assert found.integrators == 1


def test_systems_of_both_libraries_go_in():
    one, other = control.tf([3, 6], [1, 3, 7, 5]), signal.lti([3, 6], [1, 3, 7, 5])
    continuous = [one, control.ss(one), other, other.to_zpk(), other.to_ss()]
    sampled = control.c2d(one, 0.1)
    for system in (*continuous, sampled, signal.dlti(sampled.num[0][0], sampled.den[0][0], dt=0.1)):
        plant = plant_from(system, 0.1, delay=0.5)
        assert float((plant.a - EXPECTED.a).l1() + (plant.b - EXPECTED.b).l1()) < 1e-12
    with pytest.raises(InputError, match="system's own"):
        plant_from(sampled, 0.2)
    with pytest.raises(InputError, match="2 inputs"):
        plant_from(control.ss([[-1]], [[1, 1]], [[1]], [[0, 0]]), 0.1)


def test_conversions_keep_their_digits_at_high_order_and_fast_sampling():
    poles, h = -np.arange(1.0, 13), 1e-5
    plant = plant_from(signal.lti([], poles, np.prod(-poles)), h)
    assert np.sort(np.log(plant.a.poles().real) / h) == pytest.approx(poles[::-1], rel=1e-9)
    law = controller_from(signal.lti([-1, -2, -3, -4, -5], [0, -6, -7, -8, -9], 2.0), h)
    omega = np.array([0.1, 3, 100]) * h
    exact, z = evaluate(law.T, omega) / evaluate(law.R, omega), np.exp(1j * omega)
    roots = to_scipy(law, h)
    from_roots = roots.gain * np.prod(
        (z - roots.zeros[:, None]) / (z - roots.poles[:, None]), axis=0
    )
    assert from_roots == pytest.approx(exact, rel=1e-8)
    assert to_control(law, h)(z) == pytest.approx(exact, rel=1e-8)


def test_the_reference_path_comes_out_too():
    law = Controller(Poly([1, -0.5]), [3, -2], [0, 1])
    for system in (
        control.tf(to_control(law, 1, "reference")),
        to_scipy(law, 1, "reference").to_tf(),
    ):
        assert np.ravel(system.num)[-1] / np.polyval(np.ravel(system.den), 2) == pytest.approx(
            1 / 1.5
        )


def test_an_unsigned_converter_and_hostile_units(tmp_path):
    signals = {
        "y_range": [-20, 20],
        "y_lsb": 40 / 4096,
        "y_offset": -20,
        "y_unit": "A */ #error ??/",
    }
    signals |= {"u_range": [100, 300], "u_offset": 200, "u_unit": "°C\n/* \\"}
    result = build(spec(signals=signals), tmp_path)
    scaling = result.implementation.scaling
    assert result.verdict == "proved"
    assert (scaling.y_rest, scaling.u_rest, scaling.u_min) == (2048, 0, -scaling.u_max)
    assert 200 < result.manifest["bounds"]["control"] < 220
    cc(*STRICT, "-c", "heater.c", cwd=tmp_path)
    assert cli_json("verify", tmp_path)["code"]["u_unit"] == signals["u_unit"]


@pytest.mark.parametrize("kind", ["motor", "heater", "converter"])
@pytest.mark.slow
def test_a_starter_is_proved_and_fits_the_schema(tmp_path, monkeypatch, kind):
    monkeypatch.chdir(tmp_path)
    assert cli("init", kind).exit_code == 0
    text = (tmp_path / f"{kind}.toml").read_text()
    assert cli_json("build", f"{kind}.toml", "-o", "out")["verdict"] == "proved"
    jsonschema.validate(tomllib.loads(text), cli_json("schema"))
    assert cli("init", kind).exit_code == 2


@pytest.mark.slow
def test_the_schema_takes_the_examples_and_refuses_a_misspelt_key():
    schema = cli_json("schema")
    for path in ROOT.glob("examples/*.toml"):
        data = tomllib.loads(path.read_text())
        jsonschema.validate(data, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(data | {"limit": {}}, schema)


def test_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert cli("--version").stdout == f"superstable {project['version']}\n"
