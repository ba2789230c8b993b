"""Several inputs and outputs, from the spec to the compiled C."""

import json
from dataclasses import replace

import numpy as np
import pytest
from random_matrices import matrix_tables
from scipy.signal import cont2discrete, dlsim, lfilter

from superstable.designer import InputError
from superstable.designer.polynomials.rationals import rounded
from superstable.firmware_sim import Simulator
from superstable.firmware_sim.checks.on_host import run_checks
from superstable.frontend import Spec, build, design, generate, verify

from shared_builds import shared_builds  # noqa: F401
from support import (
    FORMATS,
    ROOT,
    STRICT,
    TWO_HEATERS,
    cc,
    cli,
    cli_json,
    failed,
    run,
    spec,
    spec_file,
    tables,
)

HEATERS = tables(TWO_HEATERS, uncertainty=None)
COARSE = [channel | {"lsb": 0.02} for channel in HEATERS["outputs"]]


@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_is_proved_and_compiles_without_warnings(kind, tmp_path):
    result = build(spec(HEATERS, code__format=kind, outputs=COARSE), tmp_path)
    assert result.verdict == verify(tmp_path).verdict == "proved"
    assert min(result.manifest["reached"].values()) > 0.8
    cc(*STRICT, "-c", "two_heaters.c", cwd=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(16), 29, 61])  # HiGHS stalls on the last two.
def test_random_loops_stay_inside_their_bounds(seed, tmp_path):
    result = build(Spec.from_dict(matrix_tables(seed)), tmp_path)
    # The design for seed 29 needs many times its actuators' range, and oscillates at full size.
    assert failed(result) == ({"saturation"} if seed == 29 else set())
    cc(*STRICT, "-c", "loop.c", cwd=tmp_path)


def test_the_simulated_plant_is_the_one_in_the_spec_and_the_loop_settles():
    result, count = generate(spec(HEATERS)), 400
    r = np.tile([1.0, -0.5], (count, 1))
    with Simulator("two_heaters", result.files, result.code) as simulator:
        trace = simulator.loop(result.spec.model.plant, r, np.array([3.0, -1.0]))
    y, u = trace.output, trace.u * 0.01

    def lag(gain, time, signal):
        b, a, _ = cont2discrete(([gain], [time, 1]), 5)
        return lfilter(b[0], a, signal)

    first, second = (u - 50 + [3, -1]).T
    common, opposed = lag(0.25, 120, first + second), lag(0.15, 60, first - second)
    assert y == pytest.approx(np.column_stack([common + opposed, common - opposed]), abs=1e-9)
    assert y[-50:] == pytest.approx(r[-50:], abs=0.002)


def test_a_saturating_channel_is_conditional_and_its_largest_step_is_proved():
    def with_steps(steps):
        outputs = [c | {"step": x} for c, x in zip(HEATERS["outputs"], steps, strict=True)]
        return build(spec(HEATERS, outputs=outputs))

    result = with_steps([30, 1])
    assert result.verdict == "conditional"
    steps = result.manifest["certificate"]["largest_step"]
    assert with_steps(steps).verdict == "proved"
    assert with_steps([1.01 * x for x in steps]).verdict == "conditional"


def test_a_bound_that_is_too_small_fails_the_simulation():
    result = generate(spec(HEATERS))
    for name, values in result.proof.bounds.items():
        proof = replace(
            result.proof, bounds=result.proof.bounds | {name: [values[0], 0.98 * values[1]]}
        )
        found = run_checks("two_heaters", result.files, result.spec.described, result.code, proof)
        assert failed(found) == {"simulation"}


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("u[1] = u1", "u[1] = u0"),
        ("_1_W_1 * cut1", "_1_W_1 * cut0"),
        ("y[1],", "y[0],"),
    ],
)
def test_edited_c_fails_on_behaviour_too(old, new, tmp_path):
    generate(spec(HEATERS), tmp_path)
    path = tmp_path / "two_heaters.c"
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    assert failed(verify(tmp_path)) >= {"source", "reference"}


def test_verify_trusts_neither_the_manifest_nor_the_header(tmp_path):
    outputs = [HEATERS["outputs"][0], HEATERS["outputs"][1] | {"step": 2}]
    small, large = generate(spec(HEATERS, outputs=outputs), tmp_path).proof.bounds["tracking_error"]
    path, header = tmp_path / "two_heaters.json", tmp_path / "two_heaters.h"
    good = path.read_text()

    def after(change):
        data = json.loads(good)
        change(data)
        path.write_text(json.dumps(data))
        return failed(verify(tmp_path))

    assert after(lambda data: data["bounds"]["tracking_error"].reverse()) == {"manifest"}
    assert "source" in after(lambda data: data["implementation"].reverse())
    for damage in (list.pop, lambda channels: channels[0]["stages"][0]["others"].pop()):
        with pytest.raises(InputError, match="generate again"):
            after(lambda data, damage=damage: damage(data["implementation"]))
    header.write_text(header.read_text().replace(str(large), str(small)))
    assert after(lambda data: None) == {"header"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"uncertainty__delay": 1}, "uncertainty.delay: is only for"),
        ({"uncertainty__gain": [0.1]}, "one for each input"),
        ({"uncertainty__gain": [0.1, 1]}, "uncertainty.gain"),
        ({"limits__sensitivity": 2}, "limits.sensitivity: is only for"),
        ({"plant__delay": 2}, "plant.delay: is only for"),
        ({"design__method": "shaped"}, '"fixed-poles" or "equalized"'),
        ({"outputs": HEATERS["outputs"][:1]}, r"give 2 tables \[\[outputs"),
        ({"inputs": [{"range": [1, 2]}] * 2}, r"inputs\[0\].rest: lies outside"),
        ({"inputs": [{"range": [0, 2], "lbs": 1}] * 2}, "did you mean lsb"),
        ({"plant__tf": [["1/(s+1)", "1/(s+"], [0, "1/s"]]}, r"plant.tf\[0\]\[1\]: the expression"),
        ({"plant__tf": [["1/(s+1)", 0], [0, "1/z"]]}, r"plant.tf\[1\]\[1\]"),
        ({"plant__tf": [["1/(s+1)", 0], ["1/s"]]}, "one entry for each"),
        ({"plant__tf": [["1/(s+1)", 0], [0, "s"]]}, "improper"),
        ({"plant__tf": [["1/z", 0], [0, 1]]}, "no delay"),
        ({"plant__tf": [[0, 0], [0, 0]]}, "plant.tf"),
        ({"plant__tf": [["(z-2)/((z-2)*z)", 0], [0, "1/z"]]}, "share the unstable factor at z = 2"),
        ({"plant__tf": [["q*(1-2*q)/(1-2*q)", 0], [0, "q"]]}, "share the unstable factor at z = 2"),
        ({"plant__tf": [["1/(s+1)", 0], [0, "s/(s*s)"]]}, "share the unstable factor at s = 0"),
        ({"design__order": 0}, "order"),
        ({"plant__tf": []}, "outputs"),
        ({"plant__tf": "1/(s+1)"}, "needs a matrix"),
    ],
)
def test_a_wrong_spec_names_the_cause(changes, message):
    with pytest.raises(InputError, match=message):
        design(spec(HEATERS, **changes))


def test_commands_work_or_say_that_they_need_a_single_loop(tmp_path):
    path, out = spec_file(tmp_path, HEATERS), tmp_path / "out"
    assert cli_json("design", path)["objective"] == pytest.approx(0.1277, abs=1e-4)
    assert "\nbounds   |r[1] - y[1]| <= " in cli("build", path, "-o", out, "--strict").output
    assert cli("generate", path, "-o", out, "--check").exit_code == 0
    assert cli_json("verify", out)["verdict"] == "proved"
    rows = cli_json("sweep", path, "--values", "1,3", "--jobs", 1)["rows"]
    assert rows[0]["objective"] >= rows[1]["objective"] * (1 - 1e-6)
    assert "one input and one output" in cli_json("limit", path, status=2)["error"]


@pytest.mark.slow
def test_the_example_is_proved_emulated_reported_and_exported(tmp_path):
    built = cli_json("build", ROOT / "examples/two_heaters.toml", "-o", tmp_path, "--strict")
    assert "+/-10 % on each actuator" in built["certificate"]["covers"]
    emulated = cli_json("verify", tmp_path, "--target", "cortex-m0plus")
    assert emulated["verdict"] == "proved"
    assert emulated["target"]["instructions"] > 0
    assert cli("report", tmp_path).exit_code == cli("export", tmp_path, "all").exit_code == 0
    page = (tmp_path / "report/two_heaters.html").read_text(encoding="utf-8")
    assert all(f"{rounded(x, 3):g} °C" in page for x in built["bounds"]["tracking_error"])
    library = tmp_path / "arduino/two_heaters"
    assert (library / "src/two_heaters.c").read_text() == (tmp_path / "two_heaters.c").read_text()
    cc(*STRICT, "-I.", "two_heaters.c", "example/two_heaters_main.c", "-o", "main", cwd=tmp_path)
    run_up = np.loadtxt(run(tmp_path / "main").splitlines()[1:], delimiter=",")
    assert run_up[0, 5:].max() < 50  # From cold, at neither the rest value nor full power.
    assert run_up[-1, [2, 4]] == pytest.approx(run_up[-1, [1, 3]], abs=0.05)


@pytest.mark.parametrize("kind", ["int32", "float32"])
@pytest.mark.parametrize("split", [False, True])
@pytest.mark.slow
def test_each_actuator_keeps_to_its_own_rate(kind, split):
    inputs = [HEATERS["inputs"][0] | {"rate": 0.02}, HEATERS["inputs"][1]]
    result = build(spec(HEATERS, inputs=inputs, code__format=kind, code__split=split))
    assert "u[0] may change faster than its rate" in result.proof.condition
    assert not failed(result) - {"saturation"}
    with Simulator("two_heaters", result.files, result.code) as simulator:
        trace = simulator.loop(result.spec.model.plant, np.full((50, 2), 5.0))
    limited, free = np.abs(np.diff(trace.u, axis=0)).max(axis=0) * (0.01 if "int" in kind else 1)
    assert 0.099 < limited <= 0.1 < free
    inputs[0]["rate"] = 5
    assert generate(spec(HEATERS, inputs=inputs, code__format=kind)).verdict == "proved"


def test_a_limit_holds_for_every_output():
    outputs = [HEATERS["outputs"][0], HEATERS["outputs"][1] | {"step": 2}]
    assert generate(spec(HEATERS, outputs=outputs, limits__tracking_error=2.5)).passed
    missed = generate(spec(HEATERS, outputs=outputs, limits__tracking_error=2))
    assert failed(missed) == {"limits.tracking_error"}


# The two heaters again, with the common and the opposed temperature as states.
STATES = {
    "variable": "s",
    "A": [[-1 / 120, 0], [0, -1 / 60]],
    "B": [[0.25 / 120, 0.25 / 120], [0.15 / 60, -0.15 / 60]],
    "C": [[1, 1], [1, -1]],
}


def test_state_space_gives_what_the_transfer_matrix_gives():
    states, entries = (build(spec(HEATERS, plant=plant)) for plant in (STATES, HEATERS["plant"]))
    assert states.verdict == "proved"
    for name, bounds in entries.proof.bounds.items():
        assert states.proof.bounds[name] == pytest.approx(bounds, rel=0.01)


def test_a_plant_in_state_space_is_sampled_with_its_dead_time():
    A, B = np.array([[-0.02, 0.01, 0], [0, -0.03, 0.02], [0.01, 0, -0.04]]), np.eye(3, 2) / 50
    plant = {"variable": "s", "A": A.tolist(), "B": B.tolist(), "C": np.eye(2, 3).tolist()}
    result = generate(spec(HEATERS, plant=plant | {"delay": 7}, design__order=None))
    with Simulator("two_heaters", result.files, result.code) as simulator:
        trace = simulator.loop(result.spec.model.plant, np.tile([1.0, -0.5], (60, 1)))
    each_second = np.vstack([np.zeros((7, 2)), np.repeat(trace.u * 0.01 - 50, 5, axis=0)])
    y = dlsim(cont2discrete((A, B, np.eye(2, 3), np.zeros((2, 2))), 1), each_second)[1]
    assert np.ptp(trace.output) > 1
    assert trace.output == pytest.approx(y[:300:5], abs=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": [[0.1, 0], [0, 0.1]], "B": [[1, 1], [2, 2]]}, "plant.B: no input reaches"),
        ({"A": [[0, 0], [0, -1]], "C": [[0, 1], [0, 2]]}, "plant.C: no output shows"),
        ({"D": [[0, 1], [0, 0]]}, "plant.D: must be zero"),
        ({"B": [[1, 1]] * 3}, "plant.B"),
        ({"variable": "z", "delay": 7}, "plant.delay"),
    ],
)
def test_a_wrong_state_space_names_the_cause(changes, message):
    with pytest.raises(InputError, match=message):
        design(spec(HEATERS, plant=STATES | changes))


def test_the_header_says_what_is_assumed():
    inputs = [HEATERS["inputs"][0] | {"disturbance": 0}, HEATERS["inputs"][1]]
    plain = generate(spec(HEATERS, inputs=inputs))
    assert "On input 1: |disturbance| <= 3." in plain.files["two_heaters.h"]
    assert "On input 0" not in plain.files["two_heaters.h"]
    assert not plain.manifest["warnings"]
    shared = generate(ROOT / "examples/two_by_two.toml")
    assert "An unstable pole that several entries" in shared.files["two_by_two.h"]
    assert "one physical mode" in shared.manifest["warnings"][0]
