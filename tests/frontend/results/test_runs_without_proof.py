"""`simulate` and `compare` search for no proof, and say what they only read or ran."""

import json
import math
import random
import shutil

import pytest

from superstable.codegen.proof.strategy.attempts import Refinement
from superstable.frontend import compare, generate, simulate
from superstable.frontend.commands import stored_build

from support import cli, spec, spec_file

OVEN = {
    "name": "oven",
    "sample_time": 1.0,
    "plant": {"tf": "0.5/(120*s + 1)"},
    "signals": {"y_range": [0, 80], "u_range": [-100, 100], "y_rest": 20.0, "noise": 0.01},
    "controller": {"kp": 4.0, "ki": 0.033},
    "scenarios": [{"name": "up", "setpoint": [[0, 25]], "settling_time": 400.0}],
    "code": {"format": "float32"},
}
SETTLES = 60 * math.log(50)  # The PI cancels the pole, which leaves a lag of 60 s.


def oven(gain=0.5, noise=0.0):
    class Oven:
        def __init__(self, h):
            self.a, self.y = math.exp(-h / 120), 0.0

        def measure(self):
            return 20 + self.y + random.gauss(0, noise)

        def advance(self, u):
            self.y = self.a * self.y + (1 - self.a) * gain * u

    return Oven


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return generate(spec(OVEN), tmp_path_factory.mktemp("oven"))


@pytest.fixture
def out(built, tmp_path, monkeypatch):
    """A copy of the folder. Any search for an envelope then fails the test."""
    monkeypatch.setattr(Refinement, "__init__", lambda *_: pytest.fail("it searched"))
    return shutil.copytree(built.directory, tmp_path / "out.v2")


def test_a_cheap_envelope_is_replayed(out, built):
    result = simulate(out)
    assert result.manifest["envelopes"] == {"up": "proved"}
    assert result.scenarios[0].envelope.metrics == built.certificate.envelopes[0].metrics
    assert result.certificate.bounds == built.certificate.bounds


def test_a_costly_envelope_gives_way_to_the_stored_bounds(out, built, monkeypatch, tmp_path):
    monkeypatch.setattr(stored_build, "QUICK_REPLAY", 0)
    found = simulate(out).manifest
    assert (found["envelopes"], found["passed"]) == ({"up": "stored"}, True)
    slow = simulate(out, oven(gain=0.4)).manifest
    assert slow["scenarios"][0]["leaves_envelope"] == built.certificate.scenarios[0].settling_time
    assert "the manifest's unchecked bounds" in slow["warnings"][0]
    assert simulate(out, plot=tmp_path / "a.svg").manifest["envelopes"] == {"up": "proved"}


@pytest.mark.parametrize("junk", [None, [{"name": "up", "y_min": "?", "sensors": 1}, 3]])
def test_a_manifest_without_usable_claims_still_runs(out, junk):
    manifest = json.loads((out / "oven.json").read_text())
    changes = dict.fromkeys(("choices", "scenarios", "checks"), junk)
    (out / "oven.json").write_text(json.dumps(manifest | changes))
    assert simulate(out).manifest["envelopes"] == {"up": None}


def test_noise_decides_no_settling_time(out):
    noisy = spec(OVEN, signals__noise=2.0)
    for plant, within in ((None, 0.02), (oven(), 0.02), (oven(noise=0.05), 0.15)):
        for seed in (0, 1):
            run = compare([noisy, out], plant, seed=seed)["controllers"][1]["scenarios"][0]
            assert run["settling_time"] == pytest.approx(SETTLES, rel=within)
            assert (run["averaged"] > 0) == (within > 0.1)


def test_a_verdict_that_is_only_read_is_called_stored(out, tmp_path):
    edited = shutil.copytree(out, tmp_path / "edited")
    (edited / "oven.c").write_text((out / "oven.c").read_text() + "int more;\n")
    rows = compare([out, edited])["controllers"]
    assert [(x["name"], x["verdict"], x["verdict_from"], x["failed"]) for x in rows] == [
        ("out.v2", "proved", "manifest", []),
        ("edited", "failed", "source", ["source"]),
    ]
    assert "proved (stored)" in cli("compare", out, edited).stdout


def test_the_table_says_only_what_it_holds(out, tmp_path):
    plain = spec_file(tmp_path, OVEN, scenarios=[{"name": "free", "setpoint": [[0, 25]]}])
    assert "requirements" not in cli("compare", plain, out).stdout
    assert "requirements" in cli("compare", out, plain).stdout
    (plant := tmp_path / "stuck.py").write_text(
        "class Plant:\n def __init__(self, h): pass\n def measure(self): return 20.0\n"
        " def advance(self, u): pass\n"
    )
    text = " ".join(cli("compare", out, plain, "--plant", plant).stdout.split())
    assert "stuck.py" in text.replace(" ", "")
    assert "nominal" not in text
    assert "not settled MISSED" in text
