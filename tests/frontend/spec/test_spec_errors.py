import math

import pytest

from superstable.frontend import load_spec

from support import cli, cli_json, spec_file

POLES = {"design__method": "fixed-poles", "controller": None}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"plant__dealy": 1}, ["plant.dealy", "did you mean delay"]),
        ({"signal": {}}, ["did you mean signals"]),
        ({"design__sample_time": 1}, ["design.sample_time", "above the first table"]),
        ({"plant__variable": None}, ["plant.variable", "missing", "descending"]),
        ({"plant__num": [math.nan]}, ["plant.num[0]", "finite"]),
        ({"plant__num": []}, ["plant.num", "empty"]),
        ({"plant__den": [0, 0]}, ["plant.den", "zero"]),
        ({"plant__num": [1, 2, 3]}, ["plant.num", "improper"]),
        ({"plant__num": [1, 2], "plant__delay": 0}, ["plant.num", "no delay", "delay = 1.0"]),
        ({"plant__num": [1, -1], "plant__den": [1, 0, -1]}, ["plant.num", "unstable factor"]),
        ({"name": "my heater"}, ["name", "C identifier"]),
        ({"name": "while"}, ["name", "C identifier"]),
        ({"name": "stdint"}, ["name", "standard C header"]),
        ({"sample_time": -1}, ["sample_time", "greater than 0"]),
        ({"sample_time": True}, ["sample_time", "must be a number"]),
        ({"design__method": "equalised"}, ["design.method", 'did you mean "equalized"']),
        ({"code__format": "int8"}, ["code.format", "int16"]),
        ({"signals": None}, ["signals", "y_range"]),
        ({"signals__u_range": [5, 5]}, ["signals.u_range", "low < high"]),
        ({"uncertainty__gain": 20}, ["uncertainty.gain", "0.2 means"]),
        (
            {"uncertainty__plants": [{"variable": "q", "num": [1], "den": [1]}]},
            ["uncertainty.plants[0].num", "no delay"],
        ),
        ({"limits__bands": [{"of": "sensitivity", "hz": [3, 4], "max": 1}]}, ["half the sample"]),
        ({"controller": None}, ["controller", "R and T"]),
        ({"controller": {"R": [0, 1], "T": [1]}}, ["controller.R", "R(0)"]),
        ({"controller__R": [1]}, ["controller", "not both"]),
        ({**POLES, "design__poles": [1.5]}, ["design.poles", "unit circle"]),
        ({**POLES, "design__poles": ["0.5+0.1j"]}, ["design.poles", "conjugate"]),
        ({**POLES, "design__order": 0}, ["design.order", "at least 1"]),
    ],
)
def test_a_wrong_spec_names_file_key_cause_and_remedy(tmp_path, changes, words):
    done = cli("build", spec_file(tmp_path, **changes), "-o", tmp_path / "out")
    assert done.exit_code == 2
    assert done.stdout == ""
    for word in ["spec.toml", *words]:
        assert word in done.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("content", "cause"), [(b"name = ", "not valid TOML"), (b"\x7fELF\x00\x01\x02ab", "not a text")]
)
def test_an_unreadable_spec(tmp_path, content, cause):
    assert "cannot be read" in cli_json("design", tmp_path / "a.toml", status=2)["error"]
    (tmp_path / "a.toml").write_bytes(content)
    assert cause in cli_json("design", tmp_path / "a.toml", status=2)["error"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_a_spec_reads_the_same_however_it_was_saved(tmp_path, encoding, line_end):
    path = spec_file(tmp_path)
    expected = load_spec(path)
    text = "# 20 °C\n" + path.read_text().replace("plant", "Plant").replace("given", "GIVEN")
    path.write_bytes(text.replace("\n", line_end).encode(encoding))
    assert load_spec(path) == expected


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("name = “x”", "straight quotes"),
        ("sample_time = 0,5", "with a point"),
        ("sample_time = .5", "both sides"),
        ("sample_time = 50 us", "in quotes"),
        ("num = [1 2 3]", "commas"),
    ],
)
def test_a_slip_in_toml_gets_its_remedy(tmp_path, line, remedy):
    (tmp_path / "a.toml").write_text(f"# first\n{line}\n", encoding="utf-8")
    message = cli_json("design", tmp_path / "a.toml", status=2)["error"]
    assert line in message
    assert remedy in message
