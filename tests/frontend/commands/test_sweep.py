import pytest

from shared_builds import share
from support import cli, cli_json, spec_file

SHAPED = {"design": None, "controller": None}


def test_five_lines_give_a_good_controller_and_print_the_defaults(tmp_path, monkeypatch):
    share(monkeypatch, "frontend.commands.build.run_method", lambda spec: spec.origin)
    path = tmp_path / "spec.toml"
    plant = '{variable = "s", num = [0.5], den = [120, 1], delay = 10}'
    path.write_text(f'name = "x"\nsample_time = 1\nplant = {plant}\n')
    found = cli_json("design", path)
    assert found["method"] == "shaped"
    assert found["defaults"].keys() >= {"sensitivity", "noise_gain", "order"}
    assert found["analysis"]["sensitivity"] <= 1.6
    assert found["analysis"]["overshoot"] <= 0.05
    assert found["objective"] < 2.9374  # The best PID with these limits.
    assert "sensitivity = 1.6" in cli("design", path).stdout


def test_sweep_over_orders_on_all_cores_equals_single_designs(tmp_path):
    path = spec_file(tmp_path, **SHAPED)
    rows = cli_json("sweep", path, "--values", "1:3")["rows"]
    assert [row["value"] for row in rows] == [1, 2, 3]
    assert rows[0]["objective"] > rows[1]["objective"] > rows[2]["objective"]
    assert [row["pid"] is None for row in rows] == [False, False, True]
    single = cli_json("design", spec_file(tmp_path, **SHAPED, design__order=2))
    assert rows[1]["controller"] == single["controller"]
    given = cli_json("design", spec_file(tmp_path, controller=single["pid"]))
    assert given["controller"]["T"] == pytest.approx(single["controller"]["T"])


def test_sweep_over_a_limit_shows_where_it_cannot_be_met(tmp_path):
    path = spec_file(tmp_path, **SHAPED, design__order=1)
    done = cli("sweep", path, "--vary", "sensitivity", "--values", "0.9,1.5", "--jobs", 1)
    assert done.exit_code == 0
    assert "missed" in done.stdout
    assert "kp =" in done.stdout


@pytest.mark.parametrize("flags", [["--vary", "gain"], ["--values", "1:x"], ["--values", "1.5"]])
def test_wrong_flags_are_bad_input(tmp_path, flags):
    assert cli_json("sweep", spec_file(tmp_path, **SHAPED), *flags, status=2)["error"]
