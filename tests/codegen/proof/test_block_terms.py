"""Every path through a block is in the bounds, and every condition of a block is checked."""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
import pytest
from flint import fmpq
from plain_code import plain_code

from superstable.codegen import certify
from superstable.codegen.proof.kernel.envelopes.clamped_loop import KnownSignals
from superstable.codegen.proof.strategy.prover import certify_linear
from superstable.designer.blocks.block import (
    ACTUATOR,
    CHANGE,
    DEMAND,
    OUTPUT,
    STATES,
    Gain,
    Within,
)
from superstable.designer.blocks.perturbations import SmallBlock
from superstable.designer.blocks.saturation import Clamp, Clip, Slew, clamp_excess
from superstable.frontend import Spec

from support import tables

FINE = 2.0**-20
# y(t + 1) = u, with next to no feedback. r = 8 kicks the demand to 3, and then leaves it at 1/4.
LOOP = {
    "name": "loop",
    "sample_time": 1.0,
    "plant": {"variable": "q", "num": [0, 1], "den": [1]},
    "signals": {"y_range": [-99, 99], "u_range": [-9, 9], "step": 8.0},
    "controller": {"R": [1], "T": [FINE], "S": [0.375, -0.34375]},
    "scenarios": [{"setpoint": 8.0}],
    "code": {"format": "float64"},
}
SATURATING = {"signals__u_range": [-1, 1]}
BOTH_ENVELOPES = pytest.mark.parametrize("limits", [{}, SATURATING], ids=["linear", "affine"])
exactly = np.vectorize(Fraction, otypes=[object])


@dataclass(frozen=True)
class Given(SmallBlock):
    """Any block on the actuator that has this gain."""

    given: Gain
    name, reads, writes = "given", (), ACTUATOR

    def __hash__(self):
        return hash(repr(self))

    def gain(self):
        return self.given


def proved(*blocks, prover=certify, **changes):
    given = tables(LOOP, **changes)
    model = replace(Spec.from_dict(given).model, added=blocks)
    return prover(model, plain_code(model, given))


def within(port, size):
    return Within("stop", port, fmpq(-size), fmpq(size))


@pytest.mark.parametrize(("most", "conditions"), [(2, ("stop",)), (4, ())])
def test_a_condition_on_the_change_of_u_is_checked_without_a_u_rate(most, conditions):
    block = Given(Gain(within=(within(CHANGE, most),)))
    assert proved(block, prover=certify_linear).conditions == conditions


def test_a_condition_on_a_signal_without_a_bound_is_not_kept():
    block = Given(Gain(within=(within(STATES, 99),)))
    assert proved(block, prover=certify_linear).conditions == ("stop",)


class EndStop(Clamp):
    writes = ACTUATOR


class SlowValve(Slew):
    writes = ACTUATOR


@pytest.mark.parametrize(
    "block",
    [EndStop(within(DEMAND, 2)), SlowValve("stop", 0, fmpq(2), fmpq())],
    ids=["clamp", "slew"],
)
def test_a_limit_in_the_actuator_is_not_taken_for_the_codes_own(block):
    found = proved(block)
    assert found.conditions == ("stop",)
    assert not found.scenarios[0].proved


def test_a_gain_that_holds_only_in_a_range_gives_no_envelope():
    """u reaches 3, where nothing is known of the block."""
    (envelope,) = proved(Given(Gain(within=(within(DEMAND, 2),)))).envelopes
    assert '"given" has a gain that holds only in a range' in envelope.failure


def test_a_block_on_the_states_has_no_envelope_through_saturation():
    """The state is y. p = x/2 would keep y above 1/2, and only the linear envelope bounds x."""
    changes = {"plant": {"variable": "z", "A": [[0]], "B": [[1]], "C": [[1]]}}
    changes |= {"sensors": [{"name": "x", "C": [1], "range": [-9, 9]}]}
    changes |= {"controller__further": {"x": [0]}}
    block = Given(Gain(radii={STATES: fmpq(1, 2)}))
    assert "not known" in proved(block, **changes, **SATURATING).envelopes[0].failure


@pytest.mark.parametrize(
    "gain", [Gain(fmpq(-1)), Gain(radii={OUTPUT: fmpq(-1)}), Gain(radii={CHANGE: fmpq(1, 9)})]
)
def test_a_gain_that_is_negative_or_on_an_unknown_signal_is_refused(gain):
    assert "cannot take" in proved(Given(gain), prover=certify_linear).failure


@BOTH_ENVELOPES
def test_each_block_and_then_the_ball_act_on_what_the_earlier_ones_added(limits):
    """The blocks may add 20, then an eighth, and then an eighth again by δb = q/8 or q³⁰/8."""
    blocks = Given(Gain(fmpq(20))), Given(Gain(radii={ACTUATOR: fmpq(1, 8)}))
    found = proved(*blocks, uncertainty__num_l1=0.125, **limits)
    assert found.envelopes[0].y.high[-1] >= 20.24 * (9 / 8) ** 2
    assert found.linear.output >= 23 * (9 / 8) ** 2 - 1e-4


def test_the_ball_remembers_what_a_block_added_in_an_earlier_segment():
    """The block makes the kick of u twenty times larger, and δb = q³⁰/8 brings that back."""

    class Kick(Given):
        def bound(self, signals, slope):
            return tuple(19.0 * (end > 0.9) for end in signals.ends(ACTUATOR))

    changes = {"uncertainty__num_l1": 0.125, "code__variable_range": True}
    changes |= {"scenarios": [{"setpoint": 8.0, "u_range": [[3, -0.5, 0.5]]}]}
    (envelope,) = proved(Kick(Gain(fmpq(19))), **changes, **SATURATING).envelopes
    assert envelope.y.padded(31).high[30] >= 20 / 8


@BOTH_ENVELOPES
def test_a_block_reads_u_after_the_actuators_rounding(limits):
    """The actuator rounds a demand of 1 up to 1.96, and the block may add a half of that."""
    changes = {"signals__u_lsb": 1.96, "controller__S": [0.25 if limits else 0.125 + 2.0**-10]}
    found = proved(Given(Gain(radii={ACTUATOR: fmpq(1, 2)})), **changes, **limits)
    assert found.envelopes[0].y.padded(2).high[1] >= 1.96 * 1.5


def test_a_peak_covers_every_earlier_sample():
    y = np.array([1.0, -3.0, 0.0])
    assert list(KnownSignals({OUTPUT: (y, y)}, {OUTPUT: 2.0}).peak(OUTPUT)) == [2, 3, 3]


def doubles():
    return np.random.default_rng(0).normal(size=(2, 200)) * 3


def test_the_excess_of_a_clamp_covers_its_round_off():
    v, limits = doubles()[0], (np.array(-1.0), np.array(1.0))
    least, most = map(exactly, clamp_excess(v, v, limits, 0.3))
    excess = exactly(v.clip(-1, 1)) - Fraction(0.3) * exactly(v)
    assert ((least <= excess) & (excess <= most)).all()


def test_a_rate_limit_may_act_early_by_its_slack():
    change = np.array([0.875])
    signals = KnownSignals({CHANGE: (change, change)}, {})
    assert signals.added_by(Slew("rate", 0, fmpq(1), fmpq(1, 4)))[0] <= 0.75 - change


def test_a_clipped_reading_covers_its_round_off():
    y, top = doubles()[0] * 100, Fraction(1, 3)
    clip = Clip("clip", OUTPUT, (Within("", OUTPUT, -fmpq(1, 3), fmpq(1, 3)),))
    least, most = map(exactly, KnownSignals({OUTPUT: (y, y)}, {}).added_by(clip))
    error = exactly(y).clip(-top, top) - exactly(y)
    assert ((least <= error) & (error <= most)).all()


def test_the_actuators_signal_covers_the_load_and_its_round_off():
    u, signals = doubles()[0], KnownSignals({}, {})
    signals.apply((u, u), 0.1)
    low, high = map(exactly, signals.ends(ACTUATOR))
    assert ((low <= exactly(u) - Fraction(0.1)) & (exactly(u) + Fraction(0.1) <= high)).all()


def test_a_small_block_covers_the_round_off_of_its_sum():
    """Each of the small terms is lost when it is added to 4 in doubles."""
    radii = {OUTPUT.at(j): fmpq(1, 2**54) for j in range(1, 9)}
    signals = KnownSignals({}, dict.fromkeys(radii, 7.0))
    most = Given(Gain(fmpq(4), radii)).bound(signals, 1.0)[1]
    assert Fraction(most[0]) >= 4 + Fraction(8 * 7, 2**54)
