"""Each stage's rounding is in the bounds, and each term is in the proof that nothing overflows.

The implementations are built by hand, so that the word lengths are short enough to show.
"""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from plain_code import step_proof

from superstable.codegen import Implementation
from superstable.codegen.proof.strategy.prover import certify_linear
from superstable.designer import Controller, InfeasibleError, Poly
from superstable.firmware_sim import Reference
from superstable.frontend import generate

from support import spec

ROUNDOFF, TINY = 2.0**-24, 2.0**-126  # of float32

# y(t + 1) = 3y/4 + 2(u + w) under u = 3r/4 − 3y/8, which is deadbeat.
LOOP = {
    "name": "loop",
    "sample_time": 1.0,
    "plant": {"variable": "q", "num": [0, 2], "den": [1, -0.75]},
    "signals": {"y_range": [-99, 99], "u_range": [-99, 99], "step": 0.0},
    "controller": {"R": [1], "T": [0.375], "S": [0.75]},
    "code": {"format": "float64"},
}
COUNTS = {"code__format": "int32", "signals__y_lsb": 1.0, "signals__u_lsb": 1.0}
# Every coefficient of every stage is other than zero. A = R + W has poles at −1/2 and 1/4.
SECOND_ORDER = Controller([1, -0.5, 0.25], [2, -1.5, 0.75], [0.5, 1, -2]), [0, 0.75, -0.375]


@cache
def scaled(changes):
    result = step_proof(LOOP, **json.loads(changes))
    return result.spec.problem, result.implementation.scaling


def by_hand(controller, windup, accumulating, fractions=None, changes=COUNTS, **fields):
    """LOOP's problem, and the controller in the given structure with 32-bit sums or floats."""
    problem, scaling = scaled(json.dumps(changes))
    code = Implementation.unrounded(controller, Poly(windup), scaling, accumulating)
    if fractions:
        stages = (replace(s, fraction=f) for s, f in zip(code.stages, fractions, strict=True))
        code = replace(code, stages=tuple(stages), accumulator_bits=32)
    return problem, replace(code, **fields)


def budget(**changes):
    result = step_proof(LOOP, code__format="float32", **changes)
    return result.certificate.budget["steady_error"]


def floats(values):
    return np.array([float(x) for x in values])


def coefficients(code):
    return (floats(code.column(term)) for term in ("error", "reference", "feedback", "windup"))


def state_gains(code, inputs):
    """ℓ1 gains to w, x_1 and x_2 from a signal that is added to the stages with these weights."""
    _, _, F, W = coefficients(code)
    keep = [code.accumulates(i) for i in (1, 2)]
    x, total, pulse = np.zeros(2), np.zeros(3), np.asarray(inputs, float)
    for _ in range(99):
        w = x[0] + pulse[0]
        total += np.abs([w, *x])
        x, pulse = keep * x + [x[1], 0] + pulse[1:] - (F + W)[1:] * w, 0 * pulse
    return total


def state_bounds(code, e, r, u, errors, preset):
    E, P, _, W = coefficients(code)
    signals = [(E, e), (P, r), (W, u), ([0, 0, 1], preset), *zip(np.eye(3), errors, strict=True)]
    return sum(state_gains(code, weights) * size for weights, size in signals)


def test_each_rounding_of_integers_has_its_closed_form():
    """y = qu under R = (1 − q)(1 + q/2) and T = (1 + q)/2, so k = 1. w has two more bits than u."""
    changes = COUNTS | {"plant__num": [0, 1], "plant__den": [1], "signals__u_lsb": 0.5}
    controller = Controller([1, -0.5, -0.5], [0.5, 0.5])
    problem, code = by_hand(controller, [0, 0.5, 0.5], 2, (3, 3, 5), changes, feedback_bits=2)
    shares = certify_linear(problem, code).budget["steady_error"]
    of_u = 1 / 2 * 2  # half a count, through R
    of_w = 1 / 8 * 4  # half of w's last bit, through (1 − q)²
    of_shift = 1 / 8 * 2  # the bits that x_2 loses on its way into x_1, through q(1 − q)
    assert shares["actuator_quantisation"] == pytest.approx(0.5 * of_u, rel=1e-5)
    assert shares["arithmetic"] == pytest.approx(0.5 * (of_w + of_shift), rel=1e-5)


@pytest.mark.parametrize("rest", ["signals__y_rest", "signals__u_rest"])
def test_an_operating_point_doubles_the_float_arithmetic(rest):
    """`_init` rounds each state once more, however small the operating point, unless it is 0."""
    plain, away = (budget(signals__step=1.0, **{rest: x}) for x in (0.0, 1e-20))
    assert away["arithmetic"] == pytest.approx(2 * plain["arithmetic"], rel=1e-4)
    # The rounded states are no equilibrium either, which is a droop of the same size.
    assert away["operating_point"] == pytest.approx(plain["arithmetic"], rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "e", "r", "u", "times"),
    [
        ({"signals__noise": 1.0}, 7 / 4, 7 / 4, 21 / 32, 1),
        ({"signals__disturbance": 1.0}, 2, 2, 3 / 4, 1),
        ({"signals__y_rest": 8.0}, 6, 8 + 6, 21 / 4, 2),
        ({"signals__u_rest": 2.0}, 4, 4, 2 + 7 / 2, 2),
    ],
)
def test_float_errors_are_in_proportion_to_the_signals(changes, e, r, u, times):
    """The C computes u = 3e/8 + 3r/8. For a unit step e ≤ 1, r and y ≤ 3/2, and u ≤ 3/4."""
    found, unit = budget(**changes), budget(signals__step=1.0)
    ratio = times * (3 * e / 8 + 3 * r / 8 + u) / (3 / 8 + 9 / 16 + 3 / 4)
    # The proof guesses the deviations with a margin, but knows the operating point.
    assert 0.9 * ratio <= found["arithmetic"] / unit["arithmetic"] <= 1.001 * ratio
    conversion = ROUNDOFF * r * (1 + 3 / 4)  # in r, and in y through bT
    assert conversion <= found["sensor_quantisation"] <= 1.3 * conversion


@pytest.mark.parametrize(("y_rest", "before", "after"), [(0.5, 0, 2), (-0.5, -1, 1)])
def test_an_operating_point_halfway_between_counts_may_be_rounded_either_way(y_rest, before, after):
    """`_init` rounds it up. A caller who rounds it down steps r at once, and again by `step`."""
    changes = {"signals__y_rest": y_rest, "signals__step": 1.0, "signals__u_lsb": 0.01}
    changes |= {"plant__num": [0, 0.01], "plant__den": [1, -0.5]}
    controller = {"R": [1], "T": [0.01], "S": [10.01, -20, 10]}
    result = step_proof(LOOP, controller=controller, **COUNTS | changes)
    reference = Reference(result.implementation)
    peak = max(abs(reference.step(r, before)) for r in (before, after, after, after)) * 0.01
    assert 0.7 * result.certificate.bounds["control"] < peak <= result.certificate.bounds["control"]


def test_a_tiny_step_may_be_flushed_to_zero():
    """Each of r, y and the two stages may then lose the least normal number."""
    shares = budget(signals__step=1e-45)
    assert shares["sensor_quantisation"] >= TINY * (1 + 3 / 4)
    assert shares["arithmetic"] == pytest.approx(2 * TINY * (2 * 16 + 4 * 1.75), rel=1e-3, abs=0)


def test_a_loop_that_amplifies_its_float_errors_is_not_proved():
    """Deadbeat in exact arithmetic, but the error in reading y comes back 5·10⁷ times as large."""
    plant = spec(LOOP, plant__num=[0, 1], plant__den=[1, -5e7]).problem.plant
    for name, bounded in (("float32", False), ("float64", True)):
        problem, code = by_hand(Controller([1], [5e7]), [], 0, changes={"code__format": name})
        failure = certify_linear(replace(problem, plant=plant), code).failure
        assert not failure if bounded else "without bound" in failure


def test_a_filter_that_amplifies_its_float_errors_is_not_proved():
    """In direct form, four poles at 63/64 have a gain of 2²⁴: one round-off becomes the signal."""
    controller = Controller(Poly([1, -63 / 64]) ** 4, [1])
    for name, bounded in (("float32", False), ("float64", True)):
        certificate = certify_linear(*by_hand(controller, [], 0, changes={"code__format": name}))
        assert (certificate.ranges is not None) == bounded


@pytest.mark.parametrize(("accumulating", "carry"), [(0, False), (2, False), (2, True)])
def test_each_float_stage_has_its_round_offs(accumulating, carry):
    """n addends take n round-offs of their total, and 3 more for e, cut and the products."""
    changes = {"code__format": "float32", "signals__u_range": [-(2**23), 2**23]}
    problem, code = by_hand(*SECOND_ORDER, accumulating, changes=changes, carry=carry)
    ranges = certify_linear(problem, code).ranges
    r, u, (w, x1, x2) = float(code.scaling.input_limit), 2**23, floats(ranges.states)
    E, P, F, W = map(abs, coefficients(code))
    totals = E * 2 * r + P * r + [x1, x2, 0] + (F * w + W * (u + w)) * [0, 1, 1]
    counts, own = np.array([3, 5, 4]) + 3, np.array([u, x1, x2])
    # A stage that accumulates adds its own state once, at the end.
    expected = counts * totals + own * (counts if not accumulating else [counts[0], 1, 1])
    roundoff = 1.01 * ROUNDOFF  # with the products of round-offs
    if carry:  # The last state then loses nothing, but stage 1 sees it without the remainder.
        remainder = 4 * (x2 + totals[2])
        expected[1] += remainder
        expected[2] = (counts[2] + 2) * (totals[2] + roundoff * remainder)
    assert floats(ranges.errors) == pytest.approx(roundoff * expected, rel=1e-9)


@pytest.mark.parametrize(
    ("accumulating", "fractions", "feedback_bits", "errors"),
    [
        (0, (3, 3, 3), 0, [1 / 2, 0, 0]),
        (1, (3, 3, 3), 0, [1 / 2, 0, 0]),
        (2, (4, 4, 6), 2, [1 / 8, 1 / 16, 0]),
    ],
)
def test_the_ranges_of_integers_have_their_closed_forms(
    accumulating, fractions, feedback_bits, errors
):
    problem, code = by_hand(*SECOND_ORDER, accumulating, fractions, feedback_bits=feedback_bits)
    ranges = certify_linear(problem, code).ranges
    e, r, u = 512, 256, 99
    preset = 1.25 * e + 1.75 * r + 0.75 * u  # |T(1)|, |S(1) − T(1)| and |R(1)|
    # With bits below the point, w is up to half a count from the v that is clamped.
    w, x1, x2 = states = state_bounds(code, e, r, u + bool(feedback_bits) / 2, errors, preset)
    E, P, F, W = map(abs, coefficients(code))
    cut = u + w + 1
    added = E * e + P * r + (F * w + W * cut) * [0, 1, 1] + errors + 0.5 ** np.array(fractions)
    # A plain stage starts from the next state in `_step`, and from its own in `_preset`.
    start = [max(u, x1), x1 + x2 if accumulating == 2 else max(x1, x2), x2]
    assert floats(ranges.states) == pytest.approx(states, rel=1e-9)
    assert floats(ranges.sums) == pytest.approx(added + start, rel=1e-9)
    assert float(ranges.cut) == pytest.approx(cut, rel=1e-9)


@pytest.mark.parametrize(
    ("controller", "windup", "preset", "step"),
    [
        (Controller([1], [0, 3]), [], None, (255, -256)),
        (Controller([1], [0], [0, 3]), [], None, (-256, 0)),
        (Controller([1], [3]), [], (255, -256, -99), None),
        (Controller([1], [0], [3]), [], (-256, 0, 99), None),
        (Controller([1], [0]), [], (0, 0, 99), None),
    ],
    ids=["e", "r", "preset e", "preset r", "preset u"],
)
def test_one_signal_takes_a_state_near_its_range(controller, windup, preset, step):
    problem, code = by_hand(controller, windup, 0, (1, 1))
    reference = Reference(code)
    reference.preset(*preset) if preset else reference.step(*step)
    bound = float(certify_linear(problem, code).ranges.states[1])
    assert 0.45 * bound < abs(reference.state[0]) / 2 <= bound


def test_a_sum_that_overflows_is_found_though_the_states_fit():
    """`_preset` leaves x = −511, and e = −511 then makes the sum 1022 counts."""
    for fraction, fits in ((20, True), (21, False)):
        problem, code = by_hand(Controller([1], [1]), [], 0, (fraction, fraction))
        reference = Reference(code)
        reference.preset(255, -256, -99)
        assert abs(reference.state[0]) < 2**31
        reference.step(-256, 255)
        assert (abs(reference.unclamped) * 2**fraction < 2**31) == fits
        assert ("overflow" not in certify_linear(problem, code).failure) == fits


def test_a_float_product_that_overflows_is_found():
    """The C accepts e up to 2²⁴."""
    for gain, fits in ((2**100, True), (2**105, False)):
        code = by_hand(Controller([1], [gain]), [], 0, changes={"code__format": "float32"})
        assert (certify_linear(*code).ranges is not None) == fits


@pytest.mark.parametrize(
    ("changes", "fits"),
    [
        ({}, True),
        ({"signals__u_rate": 4 * 5e8}, False),  # u + rate
        ({"signals__y_range": [-1e9, 1e9]}, False),  # e
    ],
)
def test_the_operands_must_fit_the_sums(changes, fits):
    changes = COUNTS | {"signals__u_range": [-5e8, 5e8]} | changes
    certificate = certify_linear(*by_hand(Controller([1], [0]), [], 0, (1, 1), changes))
    assert (certificate.ranges is not None) == fits


def pair(tf, design, outputs=(), inputs=(), format_name="float32"):
    """The steady errors of two like loops that are written as one matrix loop."""
    given = {
        "name": "pair",
        "sample_time": 1.0,
        "plant": {"tf": [[tf, 0], [0, tf]]},
        "outputs": [{"range": [-99, 99], "step": 0.0} | dict(outputs)] * 2,
        "inputs": [{"range": [-99, 99]} | dict(inputs)] * 2,
        "design": design,
        "code": {"format": format_name},
    }
    return np.array(generate(spec(given)).manifest["bounds"]["steady_error"])


def single(tf, controller, **signals):
    """The same for one of them alone."""
    changes = {f"signals__{key}": value for key, value in signals.items()}
    given = spec(LOOP, plant={"tf": tf}, controller=controller, code__format="float32", **changes)
    code = replace(generate(given).implementation, carry=False)
    return certify_linear(given.problem, code).bounds["steady_error"]


STATIC = {"order": 0, "integrators": 0}


@pytest.mark.parametrize(
    ("outputs", "inputs", "signals"),
    [({"rest": 64.0}, {}, {"y_rest": 64.0}), ({}, {"rest": 64.0}, {"u_rest": 64.0}), ({}, {}, {})],
    ids=["y_rest", "u_rest", "flushing to zero"],
)
def test_a_matrix_loop_at_rest_has_the_float_errors_of_a_single_loop(outputs, inputs, signals):
    expected = single("1/(z - 0.5)", {"R": [1, -1], "T": [1.5, -0.5], "S": [1]}, **signals)
    found = pair("1/(z - 0.5)", {"order": 1}, outputs, inputs)
    assert found == pytest.approx(expected, rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("tf", "design", "controller"),
    [
        ("1/(z - 63/64)", STATIC, {"R": [1], "T": [63 / 64], "S": [1]}),
        ("1/(z - 1/64)", STATIC, {"R": [1], "T": [1 / 64], "S": [1]}),
        ("1/z", {"order": 1, "poles": [63 / 64]}, {"R": [1, -1], "T": [1 / 64]}),
    ],
    ids=["e", "r", "u"],
)
def test_each_signal_of_a_matrix_loop_brings_its_float_errors(tf, design, controller):
    """In each case one operand dominates the sums. The matrix proof may size e and r larger."""
    ratio = pair(tf, design, {"step": 1.0}) / single(tf, controller, step=1.0)
    assert 0.999 < ratio.min() <= ratio.max() < 3


def test_an_operating_point_triples_the_float_errors_of_a_matrix_loop():
    """As for one loop: twice the arithmetic, and once more as droop. Conversion does not grow."""
    plain, away = (pair("1/(z - 0.5)", STATIC, {"step": 1.0}, {"rest": x}) for x in (0.0, 1e-20))
    assert away / plain == pytest.approx(2.85, abs=0.15)


@pytest.mark.parametrize(
    ("tf", "outputs", "inputs"),
    [
        ("1/(z - 1e7)", {"step": 1.0}, {"range": [-1e9, 1e9]}),
        ("1e-7/(z - 0.9)", {"range": [-1e26, 1e26]}, {"range": [-1e25, 1e25]}),
    ],
    ids=["errors that feed on themselves", "overflow"],
)
def test_a_matrix_loop_beyond_float32_is_refused(tf, outputs, inputs):
    assert np.isfinite(pair(tf, STATIC, outputs, inputs, format_name="float64")).all()
    with pytest.raises(InfeasibleError, match="float32"):
        pair(tf, STATIC, outputs, inputs)
