"""The sets that the envelopes are made of, against exact arithmetic and support functions."""

from fractions import Fraction

import numpy as np
import pytest

from superstable.codegen.proof.kernel.sets.interval_matrices import IntervalMatrix
from superstable.codegen.proof.kernel.sets.linear_system import (
    Intervals,
    LinearSystem,
    Outlook,
    Responses,
)
from superstable.codegen.proof.kernel.sets.tubes import Filter, Tube, held, recent_peak
from superstable.codegen.proof.kernel.sets.zonotopes import Zonotope
from superstable.codegen.proof.strategy.merging import Merger
from superstable.designer import Poly
from superstable.designer.blocks.saturation import clamp_excess
from superstable.designer.polynomials.response_bounds import invert


def reach(zonotope, directions):
    spread = np.abs(directions @ zonotope.values[..., 1:]).sum(axis=(0, 2))
    return spread + np.abs(directions) @ zonotope.error


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("tolerance", "most", "loss"), [(0.02, 1000, 1.05), (0.5, 0, 1.6)])
def test_merged_generators_reach_as_far_in_every_direction(seed, tolerance, most, loss):
    random, size = np.random.default_rng(seed), 2 + 2 * seed
    scales = 10.0 ** random.uniform(-6, 6, (size, 1))
    values = random.normal(size=(2, size, 600)).cumsum(axis=2) * scales
    given, root = Zonotope(values, scales[:, 0]), random.normal(size=(size, 9 * size)) / scales
    merged = given.merged(lambda rows: Merger(root @ root.T).reduction(rows, tolerance, most))
    directions = random.normal(size=(2000, size)) / scales.T
    before, after = reach(given, directions), reach(merged, directions)
    assert merged.values.shape[2] <= 129 + size + most
    assert (merged.values[..., 0] == values[..., 0]).all()
    assert (after >= before).all()
    assert np.median(after / before) < loss


def exactly(values):
    return np.vectorize(Fraction, otypes=[object])(values)


def test_a_product_of_interval_matrices_holds_the_exact_one():
    random = np.random.default_rng(0)
    a, b = (random.normal(size=(2, 6, 6)) * 10.0 ** random.integers(-8, 8, (6, 6)) for _ in "ab")
    for radius in (0, 1e-3):
        found = IntervalMatrix(a, radius * np.abs(a)) @ IntervalMatrix(b, radius * np.abs(b))
        x, y = (
            exactly(m) * (1 + Fraction(radius) * random.choice([-1, 1], m.shape).astype(object))
            for m in (a, b)
        )
        exact = np.array([x[0] @ y[0], x[0] @ y[1] + x[1] @ y[0]])
        assert (abs(exact - exactly(found.mid)) <= exactly(found.radius)).all()


def lag(pole, change=0.0):
    """x⁺ = (pole + change·p) x + e, and the signal x."""
    step = np.array([[[pole, 1.0]], [[change, 0.0]]])
    system = LinearSystem(IntervalMatrix(step, 0 * step), lambda work: None)
    return Responses(system, IntervalMatrix.constant(np.array([[1.0, 0.0]]), 2))


def test_a_block_gives_the_closed_form_of_a_lag():
    t, start = np.arange(100), Zonotope(np.array([[[3.0]], [[0.0]]]), np.zeros(1))
    inputs, ramp = Intervals(np.array([0.5]), np.array([1.5])), np.arange(100.0)[:, None] / 50
    responses, powers = lag(-0.9), (-0.9) ** t
    centre = 3 * powers + np.append(0, np.convolve(powers, 1 + ramp[:, 0])[:99])
    radius = 0.5 * (1 - 0.9**t) / 0.1
    low, high, _ = Outlook(responses, start, 100, ramp).ranges(inputs, 100)
    assert low[:, 0] == pytest.approx(centre - radius, abs=1e-7)
    assert high[:, 0] == pytest.approx(centre + radius, abs=1e-7)
    state = responses.system.advanced(start, 99, inputs, ramp, np.zeros(1))
    assert state.values[0, 0, 0] == pytest.approx(centre[99])
    assert reach(state, np.ones((1, 1))) == pytest.approx(radius[99])


@pytest.mark.parametrize("pole", [0.5, -0.99, 0.999, 1 - 1e-6])
def test_the_last_sample_covers_all_later_ones(pole):
    """The limit is 1/(1 − pole), whose slope in the pole is the square of that."""
    change, inputs = (1 - abs(pole)) / 10, Intervals(np.array([-1.0]), np.array([1.0]))
    outlook = Outlook(lag(pole, change), Zonotope.zero(2, 1), 65, np.zeros((0, 1)))
    assert outlook.extend_for_ever(inputs.centre)
    ranges, gain = outlook.ranges(inputs, 65), 1 / (1 - abs(pole))
    assert 1 <= ranges.high[-1, 0] / (gain + change * gain**2) < 1.06
    assert 1 <= ranges.varying[-1, 0] / (change * gain**2) < 1.1


@pytest.mark.parametrize("pole", [1.0, -1.0, 1.001])
def test_no_last_sample_covers_a_system_that_is_not_stable(pole):
    outlook = Outlook(lag(pole), Zonotope.zero(2, 1), 65, np.zeros((0, 1)))
    assert not outlook.extend_for_ever(np.zeros(1))


def test_a_filtered_tube_holds_the_exact_extremes_and_no_more():
    random = np.random.default_rng(0)
    centre, radius = random.normal(size=40), random.uniform(0, 1, 40)
    kernel = Filter.of(invert(Poly([1, 0.8])).impulse(Poly([1])))
    found = Tube.around(centre, radius).through(kernel).padded(300)
    c, r = ([Fraction(x) for x in held(each, 300)] for each in (centre, radius))
    middle = spread = Fraction()
    for t in range(300):
        middle, spread = c[t] - middle * 4 / 5, r[t] + spread * 4 / 5
        assert 0 <= Fraction(found.high[t]) - (middle + spread) < 1e-5
        assert 0 <= (middle - spread) - Fraction(found.low[t]) < 1e-5


def test_a_cut_tube_still_covers_its_tail():
    tube = Tube.around(np.array([0.0, 1.0, 5.0, -3.0, 0.5]))
    assert len(tube.cut(2)) == 2
    assert tube.cut(2).contains(tube)
    assert not tube.contains(tube.cut(2))


@pytest.mark.parametrize("window", [0, 1, 5, 8, 40])
def test_recent_peak(window):
    x = np.random.default_rng(window).normal(size=30)
    expected = [x[max(t - window, 0) : t + 1].max() for t in range(30)]
    assert recent_peak(x, window).tolist() == expected


@pytest.mark.parametrize("slope", [0, 0.3, 1])
def test_what_a_chord_leaves_of_the_clamp(slope):
    low, high = np.sort(np.random.default_rng(1).uniform(-4, 5, (2, 200)), axis=0)
    v = np.linspace(low, high, 4001)
    excess = np.clip(v, -1, 2) - slope * v
    least, most = clamp_excess(low, high, (-1.0, 2.0), slope)
    assert ((least <= excess) & (excess <= most)).all()
    assert least == pytest.approx(excess.min(axis=0), abs=3e-3)
    assert most == pytest.approx(excess.max(axis=0), abs=3e-3)
