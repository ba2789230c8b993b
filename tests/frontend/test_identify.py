import tomllib

import numpy as np
import pytest
from scipy.signal import lsim

from superstable.frontend import identify

from support import ROOT, cli, cli_json

RANDOM = np.random.default_rng(0)
STEPS = np.repeat(RANDOM.uniform(0, 10, 15), 60)
ONE_STEP = np.repeat([2.0, 6.0], [40, 560])


def log(folder, num, den, u, delay=0, noise=0.01, name="log.csv"):
    """Sampled every 0.1 s by scipy; `delay` is in samples and `noise` a share of y's spread."""
    t, late = 0.1 * np.arange(len(u)), np.concatenate([np.full(delay, u[0]), u])[: len(u)]
    y = lsim((num, den), late - u[0], t, interp=False)[1]
    y = 20 + y + noise * (y.std() or 1) * np.random.default_rng(1).normal(size=len(u))
    np.savetxt(
        folder / name, np.column_stack([t, u, y]), delimiter=",", header="t,u,y", comments=""
    )
    return folder / name


@pytest.mark.parametrize(
    ("num", "den", "u", "delay"),
    [
        ([2], [3, 1], STEPS, 7),
        ([-0.01], [5, 1], ONE_STEP, 80),
        ([40], [4, 5, 1], STEPS, 0),
        ([3], [1, 0.4, 1], ONE_STEP, 3),
        ([0.5], [1, 0], STEPS - STEPS.mean(), 5),
    ],
    ids=["lag", "negative and late", "two lags", "resonant", "integrating"],
)
def test_recovers_a_known_plant_at_its_own_order(tmp_path, num, den, u, delay):
    found = identify(log(tmp_path, num, den, u, delay))
    assert found.fit > 98
    assert found.gain == pytest.approx(num[0], rel=0.02)
    assert found.summary["plant"]["den"] == pytest.approx(den, rel=0.05)
    assert found.summary["plant"]["delay"] == pytest.approx(0.1 * delay, abs=0.08)


def test_the_spec_builds_unedited_and_says_what_it_is(tmp_path):
    path, source = tmp_path / "oven.toml", ROOT / "examples/heater_log.csv"
    columns = ["--input", "power", "--output", "3"]
    found = cli_json("identify", source, *columns, "-o", path, "--plot", tmp_path / "fit.png")
    assert found["gain"] == pytest.approx(0.5, rel=0.02)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert "estimates from one log" in path.read_text("utf-8")
    assert cli_json("build", path, "-o", tmp_path / "out")["verdict"] == "proved"
    path.write_text(path.read_text("utf-8") + "# mine\n", "utf-8")
    assert "--force" in cli("identify", source, *columns, "-o", path).stderr
    assert path.read_text("utf-8").endswith("# mine\n")


def test_the_bounds_cover_a_load_that_the_model_cannot_explain(tmp_path):
    path = log(tmp_path, [2], [3, 1], STEPS, noise=0)
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    load = np.repeat([0, 0.5, 0, -0.5, 0, 0, -0.5, 0.5, 0], 100)  # It moves y by up to 1.
    table[:, 2] += lsim(([2], [3, 1]), load, table[:, 0])[1]
    np.savetxt(path, table, delimiter=",")
    found = identify(path)
    signals = found.summary["signals"]
    assert 0.8 < found.gain * signals["disturbance"] + signals["noise"] < 2.5


def test_an_input_that_never_moves_is_refused_and_a_poor_fit_is_called_so(tmp_path):
    done = cli("identify", log(tmp_path, [2], [3, 1], np.ones(100)), "-o", tmp_path / "a.toml")
    assert done.exit_code == 2
    assert "never moves" in done.stderr
    assert not (tmp_path / "a.toml").exists()
    assert "poor fit" in cli("identify", log(tmp_path, [2], [3, 1], STEPS, noise=1)).stdout


def test_names_from_the_log_stay_text(tmp_path):
    path = log(tmp_path, [2], [3, 1], STEPS, name='2 "ö" #[x].csv')
    path.write_text(path.read_text().replace("t,u,y", "t,u,y (a\\b #)", 1))
    assert tomllib.loads(identify(path).text)["signals"]["y_unit"] == "a\\b #"
