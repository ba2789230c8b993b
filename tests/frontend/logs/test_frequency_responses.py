"""From a measured Bode plot to a spec, whose build is checked on the measured points."""

import tomllib

import control
import numpy as np
import pytest

from superstable.designer import InputError
from superstable.designer.identification.frequency_fit import Points, fit_response
from superstable.frontend import Spec, design, identify

from support import ROOT, cli, cli_json, failed

HZ = np.geomspace(10, 1e4, 60)


def mode(s, omega, zeta):
    return (s / omega) ** 2 + 2 * zeta * s / omega + 1


def plant(s, gain=30.0):
    return gain * np.exp(-2e-5 * s) / mode(s, 3e3, 0.3)


def noisy(values, size=0.03):
    random = np.random.default_rng(0)
    return values * np.exp(size * random.normal(size=2 * len(values)).view(complex))


def export(header, row, gain=30.0):
    values = plant(2j * np.pi * HZ, gain)
    for f, g, rad in zip(HZ, values, np.unwrap(np.angle(values)), strict=True):
        polar = {"size": abs(g), "db": 20 * np.log10(abs(g)), "deg": np.angle(g, deg=True)}
        header += row.format(f=f, w=2 * np.pi * f, k=f / 1000, g=g, rad=rad, **polar) + "\n"
    return header


POLAR = "{f:e}\t({db:e}dB,{deg:e}°)"
FILES = {
    "analyser": export(
        "#Network\nFrequency (kHz),Channel 1 Magnitude (dB),"
        "Channel 2 Magnitude (dB),Channel 2 Phase (deg)\n",
        "{k},0,{db},{deg}",
    ),
    "scope": export(
        "#, Frequency (Hz), Amplitude (Vpp), Gain (dB), Phase (°)\n", "1,{f},0.2,{db},{deg}"
    ),
    "decimal commas": export("Frequenz;Betrag;Phase\n", "{f};{size};{rad}").replace(".", ","),
    "radians": export("omega (rad/s) mag phase\n", "{w} {size} {rad}"),
    "parts": export("freq,Re,Im\n", "{f},{g.real},{g.imag}"),
    "parts without names": export("", "{f} {g.real} {g.imag}"),
    "falling": "\n".join(export("", "{f},{size},{deg}").splitlines()[::-1]),
    "ltspice": export("Freq.\tV(out)\n", POLAR),
    "ltspice in parts": export("Freq.\tV(out)/V(d)\n", "{f:e}\t{g.real:e},{g.imag:e}"),
}


@pytest.mark.parametrize("name", FILES)
def test_each_export_gives_the_plant(tmp_path, name):
    (tmp_path / "bode.txt").write_bytes(FILES[name].encode("cp1252"))
    found = identify(tmp_path / "bode.txt").summary["plant"]
    assert found["num"] == pytest.approx([30], rel=1e-3)
    assert found["den"] == pytest.approx([1 / 9e6, 2e-4, 1], rel=1e-3)
    assert found["delay"] == pytest.approx(2e-5, rel=1e-2)


def test_further_files_and_sweeps_become_further_plants(tmp_path):
    runs = (export(f"Step Information: V={x} (Run: 1/2)\n", POLAR, x) for x in (20, 40))
    (tmp_path / "a.csv").write_text(FILES["parts"])
    (tmp_path / "b.txt").write_text("Freq.\tV(out)\n" + "".join(runs), "utf-16")
    found = identify([tmp_path / "a.csv", tmp_path / "b.txt"], plot=tmp_path / "fit.svg")
    others = found.summary["uncertainty"]["plants"]
    assert [x["num"][0] for x in others] == pytest.approx([20, 40], rel=1e-3)
    assert tomllib.loads(found.text) == found.spec.to_dict()
    assert "b.txt, sweep 2" in (tmp_path / "fit.svg").read_text("utf-8")


def test_several_traces_are_asked_for(tmp_path):
    path = tmp_path / "two.txt"
    path.write_text(export("Freq.\tV(a)\tV(b)\n", POLAR.replace("\t", "\t(0dB,0°)\t")), "utf-8")
    assert "--bode" in cli_json("identify", path, status=2)["error"]
    assert cli_json("identify", path, "--bode", "1,4,5")["gain"] == pytest.approx(30, rel=1e-3)
    assert "is not one of" in cli("identify", path, "--bode", "1,4,5", "--units", "bel").stderr


def test_python_control_s_data():
    omega, system = 2 * np.pi * HZ, control.tf([30], [1 / 9e6, 2e-4, 1])
    assert identify(control.frd(system, omega)).gain == pytest.approx(30, rel=1e-3)
    sampled = identify(control.frd(control.c2d(system, 1e-5), omega)).summary
    assert (sampled["sample_time"], sampled["plant"]["delay"]) == (1e-5, 0)
    with pytest.raises(InputError, match="neither a file"):
        identify(system)


HARD = {
    "right half-plane": (lambda s: 30 * (1 - s / 2e4) / mode(s, 1e3, 0.1), 2),
    "two masses": (
        lambda s: 300 * mode(s, 400, 0.02) * np.exp(-3e-4 * s) / (s * mode(s, 600, 0.015)),
        3,
    ),
    "long dead time": (lambda s: -3 * np.exp(-4e-3 * s) / (0.02 * s + 1), 1),
    "order ten": pytest.param(
        lambda s: (
            np.prod([mode(s, w, 0.03) for w in (150, 700, 2500)], axis=0)
            / np.prod([mode(s, w, 0.03) for w in (60, 200, 900, 3000, 8000)], axis=0)
        ),
        10,
        marks=pytest.mark.slow,
    ),
}


@pytest.mark.parametrize(("true", "order"), HARD.values(), ids=HARD)
def test_noisy_responses(true, order):
    omega = np.geomspace(6, 2e4, 300)
    model = fit_response(Points(omega, noisy(true(1j * omega))))
    assert model.dynamics.order == order
    assert np.abs(model.response(omega) / true(1j * omega) - 1).max() < 0.1


def test_the_sensitivity_is_checked_on_the_points():
    hz, h = np.geomspace(0.01, 3, 50), 0.01
    s, z = 2j * np.pi * hz, np.exp(2j * np.pi * hz * h)
    tables = {"name": "x", "sample_time": h, "plant": {"tf": "1/(s + 1)"}}
    tables["controller"] = {"R": [1, -1], "T": [4, -3.95]}
    for delay, missed in ((0.0, []), (0.3, ["measured"])):
        points = {
            "hz": hz,
            "db": -20 * np.log10(abs(s + 1)),
            "degrees": -np.degrees(np.angle(s + 1)),
        }
        points = {key: x.tolist() for key, x in points.items()} | {"delay": delay}
        result = design(Spec.from_dict(tables | {"measured": [points]}))
        loop = (4 * z - 3.95) / (z - 1) * (1 - 1 / z) / (s * h) * np.exp(-s * delay) / (s + 1)
        assert list(failed(result)) == missed
        assert float(result.checks[-1].detail.split()[1]) == pytest.approx(
            max(1 / abs(1 + loop)), rel=1e-3
        )


@pytest.mark.slow
def test_the_buck_converter_is_identified_and_built(tmp_path):
    spec, out = tmp_path / "buck.toml", tmp_path / "out"
    found = cli_json("identify", ROOT / "examples/buck_bode.csv", "-o", spec)
    assert found["gain"] == pytest.approx(12 * 2.5 / 2.53, rel=0.02)
    assert (found["order"], found["warnings"]) == (2, [])
    built = cli_json("build", spec, "-o", out, "--report")
    assert built["verdict"] == "proved"
    assert "measured points" in (out / "report/buck_bode.html").read_text("utf-8")
    assert cli("verify", out).exit_code == 0
