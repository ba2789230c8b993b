import json

import pytest

from superstable.frontend import verify

from shared_builds import shared_builds  # noqa: F401
from support import ROOT, cli, cli_json, python, spec_file

DEADBEAT = {"design": {"method": "fixed-poles"}, "controller": None, "code__format": "float64"}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def example(path):
    slow = path.stem not in ("motor", "heater_pid", "maglev", "two_by_two")
    return pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize("path", [example(path) for path in sorted(ROOT.glob("examples/*.toml"))])
def test_example_is_proved_and_verifies(path, tmp_path):
    lines = cli("build", path, "-o", tmp_path).stdout.splitlines()
    assert lines[0].startswith("verdict  proved:")
    assert len(lines) <= 25
    assert max(map(len, lines)) <= 100
    assert verify(tmp_path).verdict == "proved"


def test_build_prints_the_manifest_and_repeats_its_bytes(tmp_path):
    path, first, second = spec_file(tmp_path), tmp_path / "a", tmp_path / "b"
    printed = cli_json("build", path, "-o", first)
    assert printed == json.loads((first / "heater.json").read_text())
    assert printed.keys() >= {"format_version", "name", "method", "objective", "controller"}
    assert printed["implemented"].keys() == printed["controller"].keys() == {"R", "S", "T"}
    assert printed["code"].keys() >= {"format", "y_lsb", "u_lsb"}
    bounds = {"tracking_error", "steady_error", "control", "following_error", "following_control"}
    assert printed["bounds"].keys() == bounds
    assert all(
        check.keys() == {"name", "passed", "status", "detail"} for check in printed["checks"]
    )
    python("-m", "superstable.frontend", "build", path, "-o", second)
    assert contents(first) == contents(second)
    assert contents(first).keys() == {"heater.c", "heater.h", "heater.json"}
    assert cli_json("design", path)["controller"] == printed["controller"]
    verified = cli_json("verify", first)
    assert all(verified[key] == printed[key] for key in ("verdict", "bounds", "implemented"))


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"plant__num": []}, 2),
        (DEADBEAT | {"design__order": 1}, 3),
        ({"controller__kp": 900.0}, 1),
        ({"limits__sensitivity": 1.1}, 1),
    ],
)
def test_a_failed_run_leaves_earlier_output_whole(tmp_path, changes, status):
    out = tmp_path / "out"
    cli_json("build", spec_file(tmp_path), "-o", out)
    (out / "notes.txt").write_text("mine")
    before = contents(out)
    printed = cli_json("build", spec_file(tmp_path, **changes), "-o", out, status=status)
    assert contents(out) == before
    if status == 1:
        assert printed["verdict"] == "failed"
        assert "FAILED" in (out / "failed" / "heater.h").read_text()


def test_an_unstable_loop_has_no_bounds(tmp_path):
    path = spec_file(tmp_path, controller__kp=900.0)
    assert set(cli_json("build", path, "-o", tmp_path, status=1)["bounds"].values()) == {None}
    assert cli_json("verify", tmp_path, status=1)["verdict"] == "failed"
    assert not cli_json("design", path, status=1)["analysis"]["stable"]


def test_a_file_of_the_users_is_never_replaced(tmp_path):
    (tmp_path / "heater.c").write_text("int mine;")
    done = cli("generate", spec_file(tmp_path), "-o", tmp_path)
    assert (done.exit_code, (tmp_path / "heater.c").read_text()) == (2, "int mine;")


def test_an_impractical_design_is_called_so(tmp_path):
    done = cli("build", spec_file(tmp_path, **DEADBEAT), "-o", tmp_path)
    text = " ".join(done.stdout.split())
    assert done.exit_code == 0
    for words in ("above 2", "times what u_range gives", "conditional"):
        assert words in text


def test_a_folder_may_hold_several_controllers(tmp_path):
    for name in ("one", "two"):
        cli_json("generate", spec_file(tmp_path, name=name), "-o", tmp_path)
    assert len(cli_json("verify", tmp_path)["controllers"]) == 2
    assert cli_json("verify", tmp_path, "--name", "two")["name"] == "two"
    assert "no three.json" in cli_json("verify", tmp_path, "--name", "three", status=2)["error"]
