"""No label, window, tie or assumption lets a claim say more than is true."""

import subprocess
import tomllib
from functools import cache

import numpy as np
import pytest
from flint import fmpz_poly
from scipy.signal import cont2discrete

from superstable.codegen.proof.kernel.sets import tubes
from superstable.firmware_sim import Reference
from superstable.firmware_sim.host.compiler import host_compiler
from superstable.frontend import Spec, build, generate
from superstable.frontend.cli.summary import show
from superstable.frontend.commands.ci_gate import with_strict_check

from shared_builds import shared_builds  # noqa: F401
from support import ROOT, cli, failed, run, tables


def fault(name, folder="tests/faults", **changes):
    given = tomllib.loads((ROOT / folder / f"{name}.toml").read_text(encoding="utf-8"))
    return Spec.from_dict(tables(given, **changes))


@cache
def built(name):
    return build(fault(name))


def header(result):
    return " ".join(result.files[f"{result.spec.name}.h"].replace("\n *", " ").split())


def printed(result, capsys):
    show(result)
    return " ".join(capsys.readouterr().out.split())


def warned(result, words):
    return any(words in warning for warning in result.manifest["warnings"])


def test_a_scenario_that_diverges_fails_and_its_run_is_kept(capsys):
    result = built("diverges_but_proved")
    (check,) = (check for check in result.checks if not check.passed)
    assert (check.name, result.verdict) == ("scenarios.big move", "failed")
    assert "diverges" in check.detail
    assert check.failing
    assert "not proved big move" in printed(result, capsys)


def test_a_drift_diverges_too():
    load = [{"name": "too much", "load": [[0, 2]]}]
    assert "scenarios.too much" in failed(
        build(fault("diverges_but_proved", plant__tf="1/s", scenarios=load))
    )


def test_a_scenario_without_an_envelope_is_never_under_the_word_proved():
    result = generate(fault("diverges_but_proved"))
    assert result.verdict == "conditional"
    assert result.manifest["certificate"]["condition"] == 'the scenario "big move" is not proved'
    proved, rest = header(result).split("Assumed, by all")
    assert "big move" not in proved
    assert "big move" in rest.split("NOT PROVED")[1]


@pytest.mark.parametrize(
    "idle",
    [
        {"load": [[1, 0]]},
        {"load": [[0, 1e-4], [1, 1e-4]]},
        {"setpoint": [[0, 1], [1, 1]], "load": []},
        {"u_range": [[1, -10, 10]], "load": []},
        {"feedforward": {"f": [[1, 0.5]]}, "load": []},
    ],
)
def test_an_event_that_changes_nothing_ends_no_window(idle):
    scenario = {"setpoint": [[0, 1]], "overshoot": 0.01} | idle
    feed = [{"name": "f", "range": [0, 1], "rest": 0.5}]
    given = fault(
        "window_ends_early", scenarios=[scenario], feedforward=feed, code__variable_range=True
    )
    result = generate(given)
    assert failed(result) == {"scenarios.scenario 1"}
    assert 0.62 < result.manifest["scenarios"][0]["overshoot"] < 0.64


@pytest.mark.parametrize(("time", "doubt"), [(1, True), (60, False)])
def test_a_window_that_closes_before_y_arrives_fails_strict(time, doubt):
    scenario = {"setpoint": [[0, 1]], "load": [[time, 1e-6]], "overshoot": 0.7}
    result = generate(fault("window_ends_early", scenarios=[scenario]))
    assert result.verdict == "proved"
    assert warned(result, "ends the move") == doubt
    assert with_strict_check(result).passed != doubt


def clipped_swing(result, r):
    """The late swing of y when the sensor clips, after a spell at full power."""
    (b,), a, _ = cont2discrete(([1], [60, 32, 1]), 1.0)
    controller, y, u = Reference(result.implementation), [0.0, 0.0], [0.0, 0.0]
    for t in range(4000):
        y.append(b[1] * u[-1] + b[2] * u[-2] - a[1] * y[-1] - a[2] * y[-2])
        wanted = controller.step(r, float(np.float32(np.clip(y[-1], -10, 10))))
        u.append(100.0 if t < 100 else wanted)
    return np.ptp(y[-1000:])


def test_a_double_integrator_that_oscillates_while_the_sensor_clips_has_no_recovery():
    result = built("recovery_oscillates")
    assert clipped_swing(result, 9.0) > 50
    assert result.manifest["recovery"]["proved"] is False
    assert result.manifest["recovery"]["setpoints"] is None


def test_nor_has_a_loop_that_is_unstable_at_a_lower_gain():
    # The same controller, with one of its integrators moved just inside the unit circle.
    result = generate(fault("recovery_oscillates", controller__R=[1, -1.999, 0.999]))
    assert clipped_swing(result, 9.0) > 50
    assert "lower gain" in result.manifest["recovery"]["reason"]


def test_the_hold_of_a_disturbance_is_stated_and_a_warning_sizes_it():
    result = built("between_samples")
    assert "are held between them" in header(result)
    # A jump of 16 V for one sample: 16/0.36·(1 − exp(−50e-6·0.36/0.0002)).
    assert warned(result, "take f to be held between samples")
    assert warned(result, "by about 3.8 more")


@pytest.mark.parametrize(("mode", "matters"), [(125.66, True), (3.0, False)])
def test_a_resonance_that_the_hold_hides_gets_a_warning(mode, matters):
    """At the sample rate, a held input does not excite it at all."""
    plant = f"1/(2*s + 1) + 0.02*{mode}^2/(s^2 + 0.02*{mode}*s + {mode}^2)"
    given = fault("nothing_to_bound", plant__tf=plant, scenarios=None, signals__disturbance=1.0)
    assert warned(generate(given), "take the disturbance to be held") == matters


BUS = {"controller": {"kp": 1.0, "ki": 1500.0}, "limits": {}}
EMF = {"name": "emf", "gain": -1.0, "range": [-8, 8]}


def test_a_feed_forward_says_that_it_passes_through_the_dead_time():
    result = generate(fault("motor_current_bus", "examples", **BUS, feedforward=[EMF]))
    assert result.manifest["scenarios"][0]["y_min"] > -0.2
    assert warned(result, "delayed = false")
    assert "passes through the plant's dead time" in header(result)


def test_the_back_emf_of_the_example_acts_at_once_and_with_the_plants_gain():
    scenarios = [{"feedforward": {"emf": [[0, 8]]}}]
    result = build(fault("motor_current_bus", "examples", **BUS, scenarios=scenarios))
    dip = -1.2 * 8 / 0.36 * (1 - np.exp(-50e-6 * 0.36 / 0.0002))  # before u can act
    assert dip * 1.15 < result.manifest["scenarios"][0]["y_min"] <= dip
    assert result.passed
    assert "acts at once" in header(result)
    assert not warned(result, "delayed = false")


def test_a_limit_at_a_tie_is_covered_on_both_sides():
    result = built("limit_at_a_tie")
    assert -3.02 < result.manifest["scenarios"][0]["y_min"] <= -3
    assert result.manifest["scenario_runs"][0]["broken"] == ["y_min"]
    assert "and to a limit that c_set_range moves past it" in header(result)


@pytest.mark.parametrize(
    ("setpoints", "rest", "low", "high"),
    [([-1.5], 0, -2, 0), ([], 0.5, 0, 1), ([0.5, 2.5, -1.5, -2.5, 1.5], 0, -3, 3)],
)
def test_so_is_a_setpoint(setpoints, rest, low, high):
    scenario = {"setpoint": [[40 * i, x] for i, x in enumerate(setpoints)]}
    signals = {"y_range": [-10, 10], "u_range": [-10, 10], "y_lsb": 1, "y_rest": rest}
    result = generate(fault("limit_at_a_tie", signals=signals, scenarios=[scenario]))
    claim = result.manifest["scenarios"][0]
    # The loop may rest anywhere within half a count of the r that it is given.
    assert claim["y_min"] <= low - 0.5
    assert claim["y_max"] >= high + 0.5
    assert ("by one rule" in header(result)) == (len(setpoints) > 3)


UNSAFE = [["-funsafe-math-optimizations"], ["-ffast-math", "-fno-finite-math-only"]]
# Each step adds 1e-6 to 64, which is below half of that float's last digit.
CREEP = """#include "slow.h"
int main(void) {
    slow_state s; float u = 0.0f; long i;
    slow_init(&s); slow_preset(&s, 0.01f, 0.0f, 64.0f);
    for (i = 0; i < 100000; i++) u = slow_step(&s, 0.01f, 0.0f);
    return !(u > 64.099f && u < 64.101f);
}
"""


@pytest.mark.parametrize("flags", UNSAFE)
@pytest.mark.parametrize("compiler", [None, pytest.param(["clang"], marks=pytest.mark.system)])
def test_no_option_loses_the_carried_remainder(compiler, flags, tmp_path):
    generate(fault("carry_reassociated"), tmp_path)
    (tmp_path / "main.c").write_text(CREEP)
    command = [*(compiler or host_compiler()), "-O2", *flags, "slow.c", "main.c", "-o", "creep"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    if done.returncode:
        assert b"Reassociation" in done.stderr
    else:
        run(tmp_path / "creep")


@pytest.mark.system
def test_nor_with_a_gcc_that_has_no_macro_for_it(tmp_path):
    generate(fault("carry_reassociated"), tmp_path)
    command = "avr-gcc", "-mmcu=atmega328p", "-O2", "-S", "slow.c", "-o", "-"
    plain, *unsafe = (run(*command, *flags, cwd=tmp_path) for flags in ([], *UNSAFE))
    assert {text.count("sf3") for text in unsafe} == {plain.count("sf3")}


def test_a_setpoint_out_of_reach_is_the_cause_of_the_steady_error(capsys):
    text = printed(built("out_of_reach"), capsys)
    assert "steady error from saturation: the actuator cannot hold" in text
    assert "9 needs u = 9, outside -5 to 5" in text
    assert "arithmetic" not in text


def test_a_loop_with_only_a_load_passes():
    result = built("nothing_to_bound")
    assert result.verdict == "proved"
    assert result.manifest["reached"]["control"] > 0.9


@pytest.mark.usefixtures("no_layout")
def test_a_report_without_a_step_has_its_budget(tmp_path):
    cli("build", ROOT / "tests/faults/out_of_reach.toml", "-o", tmp_path, "--report")
    budget = (tmp_path / "report/c.html").read_text(encoding="utf-8").split('id="budget"')[1]
    assert "There is none" not in budget
    assert "<th>arithmetic</th>" in budget


def test_the_assumed_error_of_the_fft_is_listed_and_has_a_wide_margin():
    random = np.random.default_rng(0)
    for count in (100, 30_000):
        h, x = (random.integers(-(2**30), 2**30, count) for _ in range(2))
        for h, x in ((h, x), (np.eye(1, count, dtype=int)[0] << 40, x), (abs(h), abs(x))):  # noqa: B020
            exact = (fmpz_poly(h.tolist()) * fmpz_poly(x.tolist())).coeffs()[:count]
            found = tubes._convolved(h.astype(float), x.astype(float))[:count]
            error = np.abs(found - [float(int(v)) for v in exact]).max()
            allowed = tubes._CONVOLUTION_ERROR * float(abs(h).sum()) * float(abs(x).max())
            assert error < allowed / 10_000
    assert "numpy's FFT" in (ROOT / "docs/proof.md").read_text(encoding="utf-8")
