"""The sets that the envelopes are made of, against exact arithmetic and support functions."""

from fractions import Fraction

import numpy as np
import pytest

from superstable.codegen.proof.clamped_loop import clamp_excess
from superstable.codegen.proof.tubes import Kernel, Tube, held, recent_peak
from superstable.codegen.proof.zonotopes import Merger
from superstable.designer import Poly
from superstable.designer.polynomials.response_bounds import invert


@pytest.mark.parametrize("seed", range(6))
def test_merged_generators_reach_as_far_in_every_direction(seed):
    random, size = np.random.default_rng(seed), 2 + 2 * seed
    scales = 10.0 ** random.uniform(-6, 6, (3, size, 1))
    generators = random.normal(size=(3, size, 150)).cumsum(axis=2) * scales
    root = random.normal(size=(3, size, size)) / scales
    merged, rest = Merger(root @ root.mT).reduced(generators, 30)
    directions = random.normal(size=(3, 2000, size)) / scales.mT
    before = np.abs(directions @ generators).sum(axis=2)
    after = np.abs(directions @ merged).sum(axis=2) + (np.abs(directions) @ rest[..., None])[..., 0]
    assert merged.shape == (3, size, 30 + size)
    assert (after >= before).all()
    assert np.median(after / before) < 1.6


def test_a_filtered_tube_holds_the_exact_extremes_and_no_more():
    random = np.random.default_rng(0)
    centre, radius = random.normal(size=40), random.uniform(0, 1, 40)
    kernel = Kernel.of(invert(Poly([1, 0.8])).impulse(Poly([1])))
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
