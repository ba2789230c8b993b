"""The tables, tails and merges of the affine envelope, against closed forms and exact sums.

A radius far above round-off shows each term that carries one.
"""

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
from superstable.codegen.proof.kernel.sets.tubes import LostError
from superstable.codegen.proof.kernel.sets.zonotopes import Reduction, Zonotope

STEADY = np.zeros((0, 1))
exactly = np.vectorize(Fraction, otypes=[object])


def lag(pole, radius=0.0):
    """The responses of x in x⁺ = pole·x + e, where the pole is known to within `radius`."""
    step = IntervalMatrix(np.array([[[pole, 1.0]]]), np.array([[[radius, 0.0]]]))
    output = IntervalMatrix.constant(np.eye(1, 2), 1)
    return Responses(LinearSystem(step, lambda work: None), output)


def point(x):
    return Zonotope(np.full((1, 1, 1), x), np.zeros(1))


def between(least, most):
    return Intervals(np.array([least]), np.array([most]))


@pytest.mark.parametrize(
    ("start", "least", "most", "known"),
    [(1.0, 0.0, 0.0, 0.0), (0.0, 1.0, 1.0, 0.0), (0.0, -1.0, 1.0, 0.0), (0.0, 0.0, 0.0, 1.0)],
    ids=["state", "centre", "radius", "known"],
)
def test_the_ranges_hold_for_every_system_within_the_radius(start, least, most, known):
    outlook = Outlook(lag(0.5, 0.125), point(start), 9, np.full((9, 1), known))
    powers = 0.625 ** np.arange(9)
    reached = start * powers + (most + known) * (1 - powers) / 0.375
    assert (outlook.ranges(between(least, most), 9).high[:, 0] >= reached - 1e-12).all()


def test_the_next_state_holds_for_every_system_within_the_radius():
    state = lag(0.5, 0.125).system.advanced(point(0.0), 2, between(-1.0, 1.0), STEADY, np.zeros(1))
    assert state.sizes + state.error >= 1.625


def test_the_last_sample_covers_inputs_whose_centre_has_moved():
    outlook = Outlook(lag(0.9), point(0.0), 3, STEADY)
    assert outlook.extend_for_ever(np.zeros(1))
    assert outlook.ranges(between(1.0, 1.0), 3).high[-1] >= 10


@pytest.mark.parametrize(("pole", "radius", "level"), [(0.5, 0.0, 6), (0.0, 0.01, 0)])
def test_a_tail_covers_what_is_negligible_or_only_in_the_radius(pole, radius, level):
    norms = lag(pole, radius).tail_norms(level, IntervalMatrix.constant(np.ones((1, 1)), 1))
    assert norms.sum() >= (pole + radius) ** 2**level / (1 - pole - radius)


def test_the_radius_of_an_interval_covers_the_round_off_of_its_centre():
    intervals = Intervals(*np.sort(np.random.default_rng(0).normal(size=(2, 99)), axis=0))
    centre, radius = exactly(intervals.centre), exactly(intervals.radius)
    assert (abs(exactly(np.array(intervals)) - centre) <= radius).all()


ROWS = np.abs(np.random.default_rng(0).normal(size=(6, 40)))
ROWS = np.tile(ROWS, (8, 1)) * np.linspace(1, 2, 48)[:, None]
NONE, FIRST = np.zeros(48, bool), np.arange(48) == 0


def no_box(rests):
    return np.zeros((len(rests), 0)), np.zeros((0, rests.shape[1]))


def upright_box(rests):
    return rests, np.eye(rests.shape[1])


def covers_the_rows(how, rows=ROWS):
    """Whether the merged set reaches as far along each axis, in exact arithmetic."""
    values = np.concatenate([np.zeros((1, rows.shape[1])), rows]).T[None]
    merged = Zonotope(values, np.zeros(rows.shape[1])).merged(lambda generators: how)
    reach = abs(exactly(merged.values)).sum(axis=(0, 2)) + exactly(merged.error)
    return (reach >= exactly(rows).sum(axis=0)).all()


@pytest.mark.parametrize("box", [no_box, upright_box])
def test_a_merge_covers_what_its_box_misses_and_its_round_off(box):
    assert covers_the_rows(Reduction(NONE, [], box))


def test_a_merge_covers_a_partner_that_was_not_to_be_kept():
    fits = [(np.arange(1, 48), np.zeros(47, int), np.full(47, 0.5))]
    assert covers_the_rows(Reduction(NONE, fits, upright_box))


@pytest.mark.parametrize(
    "how",
    [
        Reduction(np.ones(1, bool), [], upright_box),
        Reduction(FIRST, [(np.arange(1, 48), np.zeros(1, int), np.ones(1))], upright_box),
        Reduction(NONE, [], lambda rests: upright_box(rests[:1])),
    ],
    ids=["kept", "fits", "box"],
)
def test_a_merge_that_takes_one_generator_for_many_is_refused(how):
    """numpy would repeat the one entry for every generator, but count it once."""
    with pytest.raises(LostError, match="each generator"):
        assert covers_the_rows(how, np.ones((48, 2)))
