"""What a limit's line claims, and that a limit missed between grid points fails."""

import re

import numpy as np
import pytest
from sampled_oracle import at, radius

from superstable.designer.analysis.limit_measurement import Measurement
from superstable.frontend import design, generate, load_spec

from support import ROOT, failed, spec

LIMITS = {"sensitivity": 2, "overshoot": 0.9, "delay_margin": 1}


def lines(result):
    return {check.name.removeprefix("limits."): check.detail for check in result.checks}


def test_a_delay_margin_lost_within_a_sample_fails():
    result = generate(ROOT / "tests/faults/delay_margin.toml")
    assert failed(result) == {"limits.delay_margin"}
    assert 0.55 < float(lines(result)["delay_margin"].split()[1]) < 0.65
    assert 0.55 < result.manifest["analysis"]["delay_margin"] < 0.65


def test_a_peak_between_the_tried_dead_times_fails():
    path = ROOT / "tests/faults/between_grid_points.toml"
    result, plant = generate(path), load_spec(path).problem.plant
    omega = np.linspace(1e-6, np.pi, 40_001)
    gain = at(plant.b, omega) * at([1.015, -1], omega) / (at(plant.a, omega) * at([1, -1], omega))
    peaks = [1 / np.abs(1 + gain * np.exp(-1j * omega * n)).min() for n in range(-12, 13)]
    assert failed(result) == {"limits.sensitivity"}
    line = lines(result)["sensitivity"]
    assert max(peaks) <= float(line.split()[1]) <= max(peaks) * 1.0002
    assert line.endswith(f"with a dead time of {np.argmax(peaks)} s")


def test_a_small_peak_does_not_pass_a_loop_that_is_unstable_between_the_tried_dead_times():
    tables = {"plant": {"tf": "0.02/(z-0.98) - 0.05/(z^2+0.98)", "delay": 12}}
    tables |= {"controller": {"kp": 1.0, "ki": 0.015}, "uncertainty": {"delay": 12}}
    given = spec(**tables, limits={"sensitivity": 1000})
    a, b = (np.array(p) for p in (given.problem.plant.a, given.problem.plant.b))
    radii = [radius(a, [*[0] * n, *b[12:]], [1, -1], [1.015, -1]) for n in range(25)]
    assert max(radii[::4]) < 1 < max(radii)
    assert failed(design(given)) == {"stability"}


def test_every_listed_plant_is_covered_over_its_ranges():
    other = {"tf": "0.02/(z-0.98) - 0.05/(z^2+0.9)", "delay": 12}
    tables = {"plant": {"tf": "0.02/(z-0.98)", "delay": 12}, "limits": {"sensitivity": 1.6}}
    tables |= {"controller": {"kp": 1.0, "ki": 0.015}}
    assert design(spec(**tables, uncertainty={"delay": 12})).passed
    result = design(spec(**tables, uncertainty={"delay": 12, "plants": [other]}))
    assert failed(result) == {"limits.sensitivity"}
    assert "uncertainty.plants[0]" in lines(result)["sensitivity"]


def test_each_line_says_which_plants_it_holds_for():
    found = lines(design(spec(limits=LIMITS, uncertainty={"gain": 0.1, "delay": 1})))
    for name in ("sensitivity", "delay_margin"):
        assert found[name].endswith("), over the whole range of gain and dead time")
    assert "tried at 21 plants" in found["overshoot"]
    assert re.search("21 plants.*tried", found["stability"])
    found = lines(design(spec(limits=LIMITS)))
    assert all(re.fullmatch(rf"{x} [\d.]+ \(at \w+ [\d.]+\)", found[x]) for x in LIMITS)


def test_lines_say_that_the_ball_is_left_out_unless_it_is_proved():
    given = spec(limits=LIMITS | {"steady_error": 50}, uncertainty={"num_l1": 1e-4})
    found = lines(generate(given))
    assert all(found[name].endswith("not checked over the l1 ball") for name in LIMITS)
    assert found["steady_error"].endswith("(at most 50)")


@pytest.mark.parametrize(
    ("measurement", "text"),
    [
        (Measurement("sensitivity", 1.59921, 1.6), "sensitivity 1.5993 (at most 1.6)"),
        (Measurement("sensitivity", 1.600001, 1.6), "sensitivity 1.6001 (at most 1.6)"),
        (Measurement("noise_gain", 1.234555, 1.23456), "noise_gain 1.23456 (at most 1.23456)"),
        (Measurement("delay_margin", 3.99999, 4, True), "delay_margin 3.9999 (at least 4)"),
        (Measurement("delay_margin", np.inf, 4, True), "delay_margin inf (at least 4)"),
        (Measurement("settling_time", 17 * 0.05, 1), "settling_time 0.85 (at most 1)"),
        (Measurement("overshoot", 1e-9, 0.05), "overshoot 0 (at most 0.05)"),
        (Measurement("overshoot", 0.00023021, 0.05), "overshoot 0.0002303 (at most 0.05)"),
    ],
)
def test_a_printed_figure_never_flatters(measurement, text):
    assert str(measurement) == text
