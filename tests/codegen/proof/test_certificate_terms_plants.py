"""Each way in which the plant may differ is in the bounds, and so is the prover's own error."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from flint import fmpq
from plain_code import step_proof

from superstable.codegen.proof.strategy.prover import certify_linear
from superstable.designer import InfeasibleError, Plant, Poly
from superstable.designer.polynomials.response import Response
from superstable.designer.polynomials.response_bounds import invert
from superstable.frontend import generate

from support import series, spec, tables

BOUNDS = ("tracking_error", "steady_error", "control")

# k = 1, and the feedback is positive. No response changes sign, so the worst cases of all the
# terms coincide: a bound is then reached by a real plant, and has no slack to hide a lost term.
LOOP = {
    "name": "loop",
    "sample_time": 1.0,
    "plant": {"variable": "q", "num": [0, 1], "den": [1, 0.5]},
    "signals": {"y_range": [-999, 999], "u_range": [-999, 999], "step": 0.0},
    "controller": {"R": [1], "T": [-0.5]},
    "code": {"format": "float64"},
}
INTEGRAL = {"R": [1, -1], "T": [0.5, 0.5]}  # k = 1 again


def worst_case(result, a, b, c=None):
    """The true tracking error, steady error, |u| and |Δu| for one plant, by plain recursion."""
    signals, law = result.spec.problem.signals, result.implementation.controller
    a, b, c, R, T, S = (
        np.polynomial.Polynomial(np.asarray(p, float))
        for p in (a, b, b if c is None else c, law.R, law.T, law.S)
    )
    k, difference = a * R + b * T, np.polynomial.Polynomial([1, -1])

    def largest(step, disturbance, noise, after=0):
        h = [series(n.coef, k.coef, 400) for n in (step, disturbance, noise)]
        sizes = np.abs(np.cumsum(h[0])[after:]).max(), np.abs(h[1]).sum(), np.abs(h[2]).sum()
        return np.dot(sizes, [signals.step, signals.disturbance, signals.noise])

    to_y, to_u = (k - b * S, c * R, b * T), (a * S, c * T, a * T)
    to_rate = (n * difference for n in to_u)
    return np.array([largest(*to_y), largest(*to_y, -1), largest(*to_u), largest(*to_rate)])


def assert_covers(bounds, truth, slack=1e-5):
    found = np.array([bounds[name] for name in BOUNDS])
    assert (truth[:3] * (1 - 1e-12) <= found).all()
    assert (found <= truth[:3] * (1 + slack) + 1e-12).all()


def with_error(result, error):
    """The certificate if sampling had left each polynomial this far from the true one."""
    problem = result.spec.problem
    plant = replace(problem.plant, error=error)
    return certify_linear(replace(problem, plant=plant), result.implementation)


def with_source(source, base=LOOP, **changes):
    return step_proof(base, **{f"signals__{source}": 1.0}, **changes)


@pytest.mark.parametrize("source", ["step", "disturbance"])
@pytest.mark.parametrize(("num", "den"), [(0.4, 0), (0, 0.3)])
def test_a_plant_in_the_ball_reaches_the_bounds(source, num, den):
    result = with_source(source, uncertainty={"num_l1": num, "den_l1": den})
    assert_covers(result.certificate.bounds, worst_case(result, [1, 0.5 - den], [0, 1 + num]))


def test_the_ball_leaves_a_disturbance_with_its_own_numerator_alone():
    result = with_source("disturbance", plant__disturbance=[0, 2], uncertainty__num_l1=0.4)
    truth = worst_case(result, [1, 0.5], [0, 1.4], [0, 2])
    assert_covers(result.certificate.bounds, truth)
    assert result.certificate.output == pytest.approx(truth[0], rel=1e-5)


def test_the_ball_counts_against_u_rate():
    """A pole at -0.3 makes u alternate, so that it changes by twice its size."""
    changes = {"uncertainty__den_l1": 0.3}
    rate = worst_case(with_source("disturbance", **changes), [1, 0.8], [0, 1])[3]
    below, above = (
        with_source("disturbance", **changes, signals__u_rate=rate * x) for x in (0.999, 1.001)
    )
    assert (below.certificate.verdict, above.certificate.verdict) == ("conditional", "proved")
    assert "u_rate" in below.certificate.condition


def test_the_ball_acts_on_a_u_rest_between_counts():
    """The quarter of a count is a disturbance that adds to u, but for being constant."""
    changes = {"code__format": "int32", "signals__y_lsb": 2.0**-16, "signals__u_lsb": 1.0}
    offset, disturbed = (
        step_proof(LOOP, **changes, **{key: 0.25}, uncertainty__num_l1=0.4).certificate.bounds
        for key in ("signals__u_rest", "signals__disturbance")
    )
    assert offset == pytest.approx(disturbed, rel=1e-5)


def test_with_an_integrator_the_ball_acts_on_the_persistent_signals_only():
    """R = 1 − q and T = (1 + q)/2: w and a change p of the plant reach y by 2, and u by 1."""
    changes = {"controller": INTEGRAL, "signals__step": 5.0}
    result = with_source("disturbance", **changes, uncertainty={"num_l1": 0.2, "den_l1": 0.1})
    p = (0.2 * (1 + 1) + 0.1 * 2) / (1 - 0.2 * 1 - 0.1 * 2)
    assert result.certificate.bounds["steady_error"] == pytest.approx(2 + 2 * p, rel=1e-5)


def test_the_ball_joins_the_largest_gain_of_a_cell_to_its_largest_signal():
    """1/k is largest at the low gain, and y at the high one. Their product could peak between."""
    changes = {"plant__den": [1, -0.75], "controller__T": [0.25]}
    result = with_source("disturbance", **changes, uncertainty={"gain": 0.1, "den_l1": 0.3})
    expected = 1.1 / (0.25 + 1.1 / 4) / (1 - 0.3 / (0.25 + 0.9 / 4))
    assert expected <= result.certificate.bounds["steady_error"] <= 1.02 * expected


@pytest.mark.parametrize(("source", "gain"), [("step", 0.2), ("disturbance", 0.2), ("noise", 0.9)])
def test_the_end_of_a_gain_range_reaches_the_bounds(source, gain):
    """y grows as g/(1 − (g − 1)/2), faster than its tangent: the second-order term is all used."""
    result = with_source(source, uncertainty__gain=gain)
    assert_covers(result.certificate.bounds, worst_case(result, [1, 0.5], [0, 1 + gain]))


def test_the_low_end_of_a_gain_range_reaches_the_bounds():
    changes = {"plant__den": [1, -0.5], "controller__T": [0.5]}
    result = with_source("step", **changes, uncertainty__gain=0.2)
    assert_covers(result.certificate.bounds, worst_case(result, [1, -0.5], [0, 0.8]), 0.02)


@pytest.mark.parametrize("delay", [0, 1, 2])
def test_each_whole_dead_time_of_each_listed_plant_is_covered(delay):
    """Feedback adds to the further plant's response in full where its lag is that of the pole."""
    other = {"variable": "q", "num": [0, 2], "den": [1, *[0] * delay, 0.5], "delay": 1.0}
    uncertainty = {"delay": 1.0, "plants": [other]}
    result = with_source("disturbance", controller__T=[0.1], uncertainty=uncertainty)
    truth = worst_case(result, other["den"], [*[0] * delay, 0, 2])
    assert truth[0] <= result.certificate.bounds["tracking_error"] <= 1.001 * truth[0]


def test_a_corner_of_gain_and_dead_time_reaches_the_bounds():
    """u = −100, 100 moves y by about 100 g (1 − dead time): both slopes and their product count."""
    plant = {"variable": "s", "num": [1], "den": [1, 0.1], "delay": 0.25}
    changes = {"plant": plant, "controller": {"R": [1], "T": [1e-5], "S": [-100, 200, -100]}}
    result = with_source("step", **changes, uncertainty={"gain": 0.5, "delay": 0.25})
    true = Plant.from_s([1.5], plant["den"], 1.0)
    truth = worst_case(result, true.a, true.b)[0]
    assert truth <= result.certificate.bounds["tracking_error"] <= 1.02 * truth


def test_a_range_with_a_stable_centre_and_an_unstable_end_fails():
    """k = 1 − 3(g − 1)q/2."""
    changes = {"plant__den": [1, 1.5], "controller__T": [-1.5], "code__format": "int32"}
    result = with_source("step", **changes, uncertainty__gain=0.7)
    assert result.certificate.verdict == "failed"


# The step response is exp(−t) sin(2πt). It is zero at every sample for a dead time of 0 or of 1,
# so the chord between those two has b = 0, and all that a plant between them does is chord error.
RINGING = tables(
    LOOP,
    plant={"variable": "s", "num": [2 * math.pi, 0], "den": [1, 2, 1 + 4 * math.pi**2]},
    plant__delay=0.5,
    uncertainty__delay=0.5,
    controller={"R": [1], "T": [1e-6], "S": [1]},
)


@pytest.mark.parametrize("source", ["step", "disturbance"])
def test_a_dead_time_between_samples_exceeds_the_bound_without_the_chord_error(source):
    result, plant = with_source(source, RINGING), RINGING["plant"]
    true = Plant.from_s(plant["num"], plant["den"], 1.0, delay=0.25)
    shares = result.certificate.budget["tracking_error"]
    bound = result.certificate.bounds["tracking_error"]
    assert bound - shares["plant_uncertainty"] + 0.4 < worst_case(result, true.a, true.b)[0] < bound


@pytest.mark.parametrize(
    "uncertainty", [{}, {"gain": 0.5}, {"den_l1": 0.35}, {"num_l1": 9.0, "den_l1": 0.2}]
)
def test_the_chord_error_and_the_ball_feed_each_other(uncertainty):
    """With b = 0, k is a. The bounds are the fixed point of signals → changes → signals."""
    T, ranges = 0.003, {f"uncertainty__{key}": value for key, value in uncertainty.items()}
    result = with_source("disturbance", RINGING, controller__T=[T], **ranges)
    plant, num, den = (
        result.spec.problem.plant,
        *(uncertainty.get(x, 0) for x in ("num_l1", "den_l1")),
    )
    chord = float(plant.chord_error(fmpq(0), fmpq(1))) * (1 + uncertainty.get("gain", 0))
    from_ball, from_chord = (np.abs(series(n, plant.a, 400)).sum() for n in ([1], [1, -1]))
    y = 0.0
    for _ in range(2000):
        y = from_ball * (num * (T * y + 1) + den * y) + from_chord * chord * (T * y + 1)
    assert_covers(result.certificate.bounds, np.array([y, y, T * y]))


def test_the_chord_error_and_the_ball_can_be_too_much_together():
    """‖1/a‖₁ is 2.503, so the ball alone would be stable up to den_l1 = 0.3996."""
    changes = {"controller__T": [0.003], "uncertainty__den_l1": 0.399, "code__format": "int32"}
    assert "small-gain" in with_source("disturbance", RINGING, **changes).certificate.failure


def test_the_chord_error_takes_the_largest_gain_of_its_cell():
    """The steady error is largest at the low gain, but (1 − q)/k at the high one. u peaks at 1."""
    plant = {"variable": "s", "num": [1], "den": [1, 1], "delay": 0.02}
    uncertainty = {"gain": 0.05, "delay": 0.02}
    result = with_source("step", plant=plant, controller__T=[1], uncertainty=uncertainty)
    high = Plant.from_s([1.05], [1, 1], 1.0)
    chord = float(high.chord_error(fmpq(0), fmpq(1, 25)))
    expected = chord * np.abs(series([1, -1], high.a + high.b, 99)).sum()
    found = result.certificate.budget["steady_error"]["plant_uncertainty"]
    assert expected <= found <= 1.05 * expected


@pytest.mark.parametrize(("source", "pole"), [("step", 0), ("disturbance", 0.25)])
def test_a_plant_within_the_error_of_sampling_reaches_the_bounds(source, pole):
    result = with_source(source, plant__den=[1, 0.5 - pole], plant__disturbance=[0, 2])
    truth = worst_case(result, [1, 0.5 - pole - 0.125], [0, 1.125], [0, 2.125])
    assert_covers(with_error(result, fmpq(1, 8)).bounds, truth)


def test_the_error_of_sampling_acts_as_a_ball_of_that_size():
    ball = {"num_l1": 0.125, "den_l1": 0.125}
    expected = with_source("disturbance", controller=INTEGRAL, uncertainty=ball).certificate.bounds
    found = with_error(with_source("disturbance", controller=INTEGRAL), fmpq(1, 8)).bounds
    assert found == pytest.approx(expected, rel=1e-5)


def test_the_error_of_sampling_acts_on_the_states():
    """With a further sensor the plant is in state space. Its state is 64 times y."""
    plant = {"variable": "z", "A": [[0.5]], "B": [[0.5]], "C": [[1 / 64]]}
    changes = {"plant": plant, "sensors": [{"name": "x", "C": [1 / 64], "range": [-9, 9]}]}
    result = with_source("disturbance", **changes, controller__further={"x": [0]})
    truth = worst_case(result, [1, -0.5 - 1 / 64], [0, 0.5 / 64])[0]
    assert truth <= with_error(result, fmpq(1, 64)).bounds["tracking_error"]


def test_the_error_of_sampling_grows_with_the_gain():
    result = with_source("disturbance", uncertainty__gain=0.2)
    truth = worst_case(result, [1, 0.5 - 0.15], [0, 1.2 * 1.125])
    assert_covers(with_error(result, fmpq(1, 8)).bounds, truth)


def test_the_error_of_sampling_counts_against_u_rate():
    """As for the ball, with the pole at −3/16."""
    rate = worst_case(with_source("disturbance"), [1, 0.625], [0, 0.875], [0, 1.125])[3]
    below, above = (with_source("disturbance", signals__u_rate=rate * x) for x in (0.999, 1.001))
    assert "u_rate" in with_error(below, fmpq(1, 8)).condition
    assert not with_error(above, fmpq(1, 8)).condition


def pair_with_error(error, pole=0.0, step=0.0, w=0.0, format_name="float64"):
    """The steady errors of two copies of LOOP's plant, as a matrix with an error of sampling."""
    given = spec(
        LOOP,
        plant={"tf": [["1/(z + 0.5)", 0], [0, "1/(z + 0.5)"]]},
        signals=None,
        controller=None,
        outputs=[{"range": [-999, 999], "step": step}] * 2,
        inputs=[{"range": [-999, 999], "disturbance": w}] * 2,
        design={"order": 0, "integrators": 0, "poles": [pole]},
        code__format=format_name,
    )
    problem = replace(given.described, plant=replace(given.described.plant, error=error))
    return generate(replace(given, described=problem)).manifest["bounds"]["steady_error"]


@pytest.mark.parametrize(
    ("pole", "step", "w", "parts"),
    [(0.0, 1.0, 0.0, 16), (0.0, 0.0, 1.0, 16), (0.9, 1.0, 0.0, 8192)],
)
def test_the_error_of_sampling_is_in_the_bounds_of_a_matrix_loop(pole, step, w, parts):
    """A run in which each entry of A, B and C is off by one in so many parts."""
    y = 0.0
    for _ in range(300):
        u = (1 - pole) * step + (0.5 + pole) * y
        y = -y / 2 + u + w + 2 * (y + u + w) / parts
    assert min(pair_with_error(fmpq(1, parts), pole, step, w)) >= y - step


def test_a_matrix_loop_that_the_error_of_sampling_could_destabilise_is_refused():
    with pytest.raises(InfeasibleError):
        pair_with_error(fmpq(1, 2), step=1.0, format_name="int32")


def test_a_bound_just_above_a_round_number_is_not_rounded_to_it():
    """‖1/k‖₁ = 10. Ending its series early, or rounding to nearest, would give a bound of 10."""
    changes = {"plant__den": [1, -0.4], "signals__disturbance": 1 + 1e-15}
    assert step_proof(LOOP, **changes).certificate.bounds["steady_error"] > 10


def exact(value):
    return Fraction(int(value.p), int(value.q))


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("lead", [1, 3])
@pytest.mark.parametrize("pole", [Fraction(1, 2), Fraction(9, 10)])
def test_the_error_of_a_response_covers_the_end_of_its_series(pole, lead, power):
    inverse = invert(Poly([1, -float(pole)]) * lead)
    response = (inverse if power == 1 else inverse.squared()).impulse(Poly([1]))
    true = [(t + 1) ** (power - 1) * pole**t / lead**power for t in range(len(response.values))]
    tail = 1 / (lead * (1 - pole)) ** power - sum(true)
    missed = sum(abs(x - Fraction(y)) for x, y in zip(true, response.values, strict=True))
    assert missed + tail <= exact(response.error) < 1e-9


def test_the_residual_alone_can_account_for_a_whole_series():
    """M = 1 for k = 1 − q/2 has μ = 1/2, and μ/(1 − μ) is then exactly the rest of the series."""
    crude = replace(invert(Poly([1])), k=Poly([1, -0.5]), residual=fmpq(1, 2))
    assert 2 <= float(crude.impulse(Poly([1])).l1) < 2 + 1e-9


def test_the_error_of_a_response_covers_its_doubles():
    """k = 1 has no residual, and a third is no double."""
    response = invert(Poly([1])).impulse(Poly([fmpq(1, 3)]))
    assert abs(Fraction(1, 3) - Fraction(response.values[0])) <= exact(response.error) < 1e-14


def test_norms_and_sums_of_responses_cover_their_errors():
    one, speck, error = np.array([1.0]), 2.0**-54, fmpq(1, 8)
    assert Response(np.array([1, speck]), fmpq()).l1 > 1
    assert exact((Response(one, fmpq()) + Response(speck * one, fmpq())).error) >= speck
    total = Response(one, error, fmpq(1)) + Response(one, error, fmpq(2))
    found = [float(x) for x in (total.l1, total.peak, (-total).peak)]
    assert found == pytest.approx([2.25, 5.25, 5.25])
