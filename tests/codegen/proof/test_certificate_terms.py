"""Each signal and each rounding is in the bounds, for a single loop and for a matrix controller.

The loops are deadbeat (k = 1), so every ℓ1 gain is the sum of a few coefficients.
"""

import math

import numpy as np
import pytest
from plain_code import step_proof

from superstable.codegen.proof.strategy.prover import certify_linear
from superstable.firmware_sim import Reference
from superstable.frontend import generate

from support import spec, tables

BOUNDS = ("tracking_error", "steady_error", "control")
ROUNDOFF = 2.0**-24  # of float32
FINE = 2.0**-20  # a count too small to matter

# y(t + 1) = 3y/4 + 2(u + w) under u = 3r/4 − 3y/8.
LOOP = {
    "name": "loop",
    "sample_time": 1.0,
    "plant": {"variable": "q", "num": [0, 2], "den": [1, -0.75]},
    "signals": {"y_range": [-99, 99], "u_range": [-99, 99], "step": 0.0},
    "controller": {"R": [1], "T": [0.375], "S": [0.75]},
    "code": {"format": "float64"},
}
INTEGRAL = {"R": [1, -1], "T": [0.875, -0.375]}
COARSE_Y = {"code__format": "int32", "signals__y_lsb": 1.0, "signals__u_lsb": FINE}
COARSE_U = {"code__format": "int32", "signals__y_lsb": FINE, "signals__u_lsb": 1.0}

# What a source of size 1 adds to: tracking error, steady error, |u|, |Δu|, and r or y as read.
STEP = np.array([1, 1 / 2, 3 / 4, 3 / 4, 3 / 2])  # y = 0, 3/2, 3/2 …; u = 3/4, 3/16, 3/16 …
LOAD = np.array([2, 2, 3 / 4, 3 / 2, 2])  # b, bT and (1 − q)bT
NOISE = np.array([3 / 4, 3 / 4, 21 / 32, 21 / 16, 1 + 3 / 4])  # bT, aT and (1 − q)aT
OUTPUT = np.array([2, 2, 7 / 4, 7 / 2, 2])  # added to the controller's u: b, a and (1 − q)a
# Rounding is noise on y; it also makes the step larger, and the controller aims beside r.
SENSOR = NOISE + STEP + [1, 1, 0, 0, 0]

TERMS = {
    "step": ({"signals__step": 2.0}, 2 * STEP),
    "step that y does not reach": (
        COARSE_Y | {"signals__step": 7.5, "controller__S": [0.375]},
        8 * np.array([1, 1 / 4, 3 / 8, 3 / 8, 1]) + (SENSOR - STEP) / 2 * [1, 1, 1, 1, 0],
    ),
    "disturbance": ({"signals__disturbance": 2.0}, 2 * LOAD),
    "noise": ({"signals__noise": 2.0}, 2 * NOISE),
    "integer sensor": (COARSE_Y, SENSOR / 2),
    "float sensor": ({"signals__y_lsb": 1.0}, SENSOR / 2),
    "integer actuator": (COARSE_U, OUTPUT / 2),
    # The actuator rounds u after the controller has fed it back: a load, which is also part of u.
    "float actuator": ({"signals__u_lsb": 1.0}, (LOAD + np.array([0, 0, 1, 2, 0])) / 2),
    "y_rest between counts": (COARSE_Y | {"signals__y_rest": 0.25}, SENSOR * 3 / 4),
    "u_rest between counts": (COARSE_U | {"signals__u_rest": 0.25}, OUTPUT / 2 + LOAD / 4),
    # To hold the operating point, u = Sr − Ty lacks u_rest and has (S − T) y_rest too much.
    "droop from u_rest": ({"signals__u_rest": -2.0}, 2 * OUTPUT + [0, 0, 2, 0, 0]),
    "droop from y_rest": ({"signals__y_rest": -8.0}, 3 * OUTPUT),
}


def bounds(**changes):
    return step_proof(LOOP, **changes).certificate.bounds


def condition(**changes):
    return step_proof(LOOP, **changes).certificate.condition


def run(result):
    """The figures that LOOP's plant reaches with the step and a constant w and sensor error."""
    signals, code = result.spec.problem.signals, result.implementation
    y_lsb, u_lsb, kind = float(code.scaling.y_lsb), float(code.scaling.u_lsb), code.format
    controller = Reference(code)
    word = (lambda x: float(np.dtype(kind.name).type(x))) if kind.is_float else round

    def resolved(value, lsb):
        return round(value / lsb) * lsb if lsb else value

    r, y, errors, outputs = signals.y_rest + signals.step, 0.0, [], []
    for _ in range(200):
        errors.append(abs(signals.step - y))
        reading = resolved(signals.y_rest + y - signals.noise, signals.y_lsb)
        u = word(controller.step(word(r / y_lsb), word(reading / y_lsb)))
        outputs.append(resolved(u * u_lsb, signals.u_lsb))
        y = 0.75 * y + 2 * (outputs[-1] - signals.u_rest + signals.disturbance)
    return dict(zip(BOUNDS, (max(errors), max(errors[100:]), max(map(abs, outputs))), strict=True))


@pytest.mark.parametrize(("changes", "expected"), TERMS.values(), ids=TERMS)
def test_each_term_has_its_closed_form_in_every_bound(changes, expected):
    """The bound on |Δu| is not published, but it is the least u_rate that is proved."""
    rate = float(expected[3])
    enough = math.ceil(rate) if changes.items() >= COARSE_U.items() else rate * 1.001
    result = step_proof(LOOP, **changes, signals__u_rate=enough)
    found = [*(result.certificate.bounds[name] for name in BOUNDS), result.certificate.output]
    assert found == pytest.approx(np.delete(expected, 3), rel=1e-5)
    assert result.certificate.verdict == "proved"
    assert "u_rate" in condition(**changes, signals__u_rate=rate * 0.999)


def test_a_rate_limit_in_the_code_counts_even_if_the_problem_has_none():
    limited = step_proof(LOOP, signals__step=1.0, signals__u_rate=0.1).implementation
    assert "u_rate" in certify_linear(spec(LOOP, signals__step=1.0).problem, limited).condition


FLOAT32 = {"code__format": "float32", "signals__step": 2.0**-19}  # below half a float's gap at 64
RUNS = {
    "step": ("step", {"signals__step": 1.0}),
    "disturbance": ("disturbance", {"signals__disturbance": 1.0}),
    "noise": ("noise", {"signals__noise": 1.0}),
    "integer sensor": ("sensor_quantisation", COARSE_Y | {"signals__disturbance": 0.06}),
    "float sensor": ("sensor_quantisation", {"signals__y_lsb": 1.0, "signals__disturbance": 0.06}),
    "integer actuator": ("actuator_quantisation", COARSE_U | {"signals__step": 0.6}),
    "float actuator": ("actuator_quantisation", {"signals__u_lsb": 1.0, "signals__step": 0.6}),
    "droop": ("operating_point", {"signals__u_rest": 2.0}),
    "conversion to float": (
        "sensor_quantisation",
        FLOAT32 | {"signals__y_rest": 64.0, "controller": INTEGRAL},
    ),
}


@pytest.mark.parametrize(("source", "changes"), RUNS.values(), ids=RUNS)
def test_a_run_exceeds_the_bound_without_the_term(source, changes):
    result = step_proof(LOOP, **changes)
    proved, reached = result.certificate.bounds, run(result)
    term = result.certificate.budget["steady_error"][source]
    assert result.certificate.verdict == "proved"
    assert all(reached[name] <= proved[name] for name in BOUNDS)
    assert reached["steady_error"] > 1.2 * (proved["steady_error"] - term)


@pytest.mark.parametrize(
    ("changes", "rest", "name"),
    [
        # The small step takes r from one count to the next.
        (COARSE_Y | {"signals__step": 0.02, "controller__S": [4]}, "y_rest", "control"),
        (COARSE_U, "u_rest", "steady_error"),
    ],
)
def test_a_run_from_between_counts_exceeds_the_bound_from_a_whole_count(changes, rest, name):
    result = step_proof(LOOP, **changes, **{f"signals__{rest}": 0.49})
    assert bounds(**changes)[name] < run(result)[name] <= result.certificate.bounds[name]


def test_an_integrator_removes_only_the_constant_terms_from_the_steady_error():
    """With R = 1 − q, a signal added to u reaches y through 2q(1 − q)."""
    found = bounds(**COARSE_U, controller=INTEGRAL, signals__u_rest=0.25, signals__disturbance=1.0)
    assert [found["tracking_error"], found["steady_error"]] == pytest.approx([7, 6], rel=1e-5)


@pytest.mark.parametrize("end", [0, 1])
def test_u_must_clear_each_end_of_its_range(end):
    """The step moves u by 7/8 from its operating point, up or down."""
    changes = {"controller": INTEGRAL, "signals__step": 1.0, "signals__u_rest": 5.0}
    for room, saturates in ((0.874, True), (0.876, False)):
        u_range = [0, 5 + room] if end else [5 - room, 10]
        assert ("u_range" in condition(**changes, signals__u_range=u_range)) == saturates


def test_the_rate_limit_allows_for_its_own_rounding():
    """Adding the rate to a float u rounds. That must neither pass u_rate nor cut off a step."""
    changes = {"code__format": "float32", "signals__step": 1.0}
    changes |= {"signals__u_range": [-(2**20), 2**20]}
    slack = 2**20 * ROUNDOFF
    assert "u_rate" in condition(**changes, signals__u_rate=0.75 + 1.99 * slack)
    assert not condition(**changes, signals__u_rate=0.75 + 2.1 * slack)


def test_a_reading_beyond_the_input_clamp_is_a_condition():
    """The C takes up to 255 counts. Operating point, noise and rounding come to 255.4, or 254.7."""
    changes = COARSE_Y | {"controller__S": [0.375], "signals__y_range": [-100, 100]}
    for noise, beyond in ((87.7, False), (88.1, True)):
        found = condition(**changes, signals__y_rest=100.0, signals__noise=noise)
        assert ("the code accepts" in found) == beyond


def test_a_run_exceeds_the_bound_without_float_arithmetic():
    result = step_proof(LOOP, **FLOAT32, controller=INTEGRAL, signals__u_rest=64.0)
    shares = result.certificate.budget["steady_error"]
    others, reached = shares["step"] + shares["sensor_quantisation"], run(result)["steady_error"]
    assert 10 * others < reached <= result.certificate.bounds["steady_error"]


# y(t + 1) = Py + B(u + w). The only deadbeat controller of order 0 has T = B⁻¹P.
P, B = np.diag([0.75, -0.5]), np.array([[2, 1], [-1, 0]])
T, EYE = np.linalg.solve(B, P), np.eye(2)
MATRIX = {
    "name": "pair",
    "sample_time": 1.0,
    "plant": {"tf": [["2/(z - 0.75)", "1/(z - 0.75)"], ["-1/(z + 0.5)", 0]]},
    "outputs": [{"range": [-99, 99], "step": 0.0}] * 2,
    "inputs": [{"range": [-99, 99]}] * 2,
    "design": {"order": 0, "integrators": 0, "dof": 1},
    "code": {"format": "float64"},
}
# From each channel of a source to the tracking error, steady error and |u| of each channel.
STEPS = np.array([np.maximum(EYE, abs(EYE - P)), abs(EYE - P), np.maximum(abs(T), abs(T - T @ P))])
LOADS = np.abs([B, B, T @ B])
NOISES = np.array([abs(P), abs(P), abs(T) + abs(T @ P)])
ON_U = np.array([0 * EYE, 0 * EYE, EYE])
SENSORS, OUTPUTS = NOISES + STEPS + [EYE, EYE, 0 * EYE], LOADS + ON_U
SIZES = np.array([1.0, 0.5])


def matrix(format_name="float64", outputs=None, inputs=None, **changes):
    """MATRIX with keys of its channels changed; a pair gives a value for each channel."""
    found = tables(MATRIX, code__format=format_name, **changes)
    for table, keys in (("outputs", outputs or {}), ("inputs", inputs or {})):
        found[table] = [
            channel | {key: np.broadcast_to(value, 2)[i].item() for key, value in keys.items()}
            for i, channel in enumerate(found[table])
        ]
    return found


MATRIX_TERMS = {
    "step": (matrix(outputs={"step": SIZES}), STEPS),
    "disturbance": (matrix(inputs={"disturbance": SIZES}), LOADS),
    "noise": (matrix(outputs={"noise": SIZES}), NOISES),
    "integer sensor": (matrix("int32", {"lsb": SIZES}, {"lsb": FINE}), SENSORS / 2),
    "float sensor": (matrix(outputs={"lsb": SIZES}), SENSORS / 2),
    "integer actuator": (matrix("int32", {"lsb": FINE}, {"lsb": SIZES}), OUTPUTS / 2),
    "float actuator": (matrix(inputs={"lsb": SIZES}), OUTPUTS / 2),
    "y_rest between counts": (
        matrix("int32", {"lsb": SIZES, "rest": SIZES / 4}, {"lsb": FINE}),
        SENSORS * 3 / 4,
    ),
    "u_rest between counts": (
        matrix("int32", {"lsb": FINE}, {"lsb": SIZES, "rest": SIZES / 4}),
        OUTPUTS / 2 + LOADS / 4,
    ),
    "droop from u_rest": (matrix(inputs={"rest": -SIZES}), OUTPUTS + ON_U),
    # With two degrees of freedom S = B⁻¹.
    "droop from y_rest": (
        matrix(outputs={"rest": -SIZES}, design__dof=2),
        OUTPUTS @ abs(np.linalg.inv(B) - T),
    ),
}


@pytest.mark.parametrize(("given", "gains"), MATRIX_TERMS.values(), ids=MATRIX_TERMS)
def test_each_term_has_its_closed_form_in_a_matrix_loop(given, gains):
    found = generate(spec(given)).certificate.bounds
    assert np.array([found[name] for name in BOUNDS]) == pytest.approx(gains @ SIZES, rel=1e-4)


@pytest.mark.parametrize(("channel", "end"), [(0, 0), (1, 1)])
def test_each_u_of_a_matrix_loop_must_clear_each_end_of_its_range(channel, end):
    given = matrix(inputs={"rest": 2.0})
    swing = 2 * OUTPUTS[2, channel].sum()
    for share, verdict in ((0.999, "conditional"), (1.001, "proved")):
        room = float(share * swing)
        given["inputs"][channel]["range"] = [-99, 2 + room] if end else [2 - room, 99]
        assert generate(spec(given)).verdict == verdict


@pytest.mark.parametrize(("noise", "beyond"), [(83.3, False), (83.7, True)])
def test_a_reading_beyond_the_input_clamp_is_a_condition_in_a_matrix_loop(noise, beyond):
    """The C takes up to 255 counts. A reading is 108.9 + 7/4 of the noise: 254.7, or 255.4."""
    outputs = {"lsb": 1.0, "rest": (100.0, 0), "step": (10.0, 0), "noise": (noise, 0)}
    given = matrix("int32", outputs, {"lsb": FINE})
    given = tables(given, inputs=[x | {"range": [-999, 999]} for x in given["inputs"]])
    given["outputs"][0]["range"] = [-100, 100]
    assert ("the code accepts" in generate(spec(given)).certificate.condition) == beyond


def test_the_operating_point_of_one_input_is_a_droop_in_the_other():
    """u_1 takes two samples to reach either y, so the law for u_0 must read u_1."""
    tf = [["1/(z - 2)", "8/(z^2 - 2*z)"], [0, "1/z^2"]]
    given = matrix(inputs={"rest": (0, 1.0)}, plant__tf=tf, design__order=1)
    manifest = generate(spec(given)).manifest
    R, T = ([[sum(p) for p in row] for row in manifest["implemented"][x]] for x in "RT")
    static = np.array([[-1, -8], [0, 1]])
    y = static @ np.linalg.solve(R + T @ static, np.dot(R, [0, -1]))
    assert abs(R[0][1]) > 1
    assert (abs(y) <= manifest["bounds"]["steady_error"]).all()
