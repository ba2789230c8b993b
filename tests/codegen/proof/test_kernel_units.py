"""Terms that other terms hide in a whole proof, tested on the part of the kernel that has them."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from flint import fmpq
from kernel_parts import FINE, HELD, LOOP, SLOW, bounds_of, cell_of, parts, run_of
from plain_code import step_proof
from sampled_oracle import Sampled, at

from superstable.codegen.proof.kernel import narrow_sums, overflow
from superstable.codegen.proof.kernel.envelopes.affine_run import AffineRun
from superstable.codegen.proof.kernel.envelopes.cell_equations import Slopes
from superstable.codegen.proof.kernel.envelopes.linear_envelope import LinearEnvelope
from superstable.codegen.proof.kernel.envelopes.restarts import (
    NEVER,
    crossing,
    gathered,
    segments_until,
)
from superstable.codegen.proof.kernel.plant_boxes import PlantBox
from superstable.codegen.proof.kernel.recovery import _shortfall
from superstable.codegen.proof.kernel.sets.interval_matrices import IntervalMatrix
from superstable.codegen.proof.kernel.sets.linear_system import Intervals
from superstable.codegen.proof.kernel.sets.tubes import LostError, Tube
from superstable.codegen.proof.kernel.sets.zonotopes import Zonotope
from superstable.codegen.proof.kernel.slow_signals import slow_gain
from superstable.codegen.proof.strategy.pilot import CellPilot, PilotSettings
from superstable.designer import Controller, Poly
from superstable.designer.blocks.block import ACTUATOR
from superstable.designer.models.controller import MatrixController

from support import spec

# Its state is far larger than u and y.
STATE_SPACE = {"plant": {"variable": "z", "A": [[0.99]], "B": [[1]], "C": [[FINE]]}}
STATE_SPACE |= {"sensors": [{"name": "x", "C": [FINE], "range": [-9, 9]}]}
STATE_SPACE |= {"controller__further": {"x": [0]}, "sampling_error": fmpq(1, 2**14)}


def test_one_sample_covers_the_round_off_of_its_coefficients():
    cell = cell_of(*parts())
    from_r = cell.responses(Slopes((0.7,), 1.0)).system.power(1)[0, : cell.size, cell.size]
    (i,) = np.flatnonzero(np.isclose(from_r.mid, 0.1 * 0.7 * 0.375))
    exact = Fraction(1, 10) * Fraction(0.7) * Fraction(3, 8)
    assert abs(Fraction(from_r.mid[i]) - exact) <= Fraction(from_r.radius[i])


def test_one_sample_covers_the_error_of_sampling_in_state_space():
    cell = cell_of(*parts(**STATE_SPACE))
    step = cell.responses(cell.linear).system.transition(1)
    (radius,) = step.radius[np.isclose(step.mid, 0.99)]
    assert radius >= 2.0**-14


def test_the_drift_covers_the_round_off_of_the_leak():
    loop, box, known = parts(signals__disturbance=1.0)
    cell, leak = cell_of(replace(loop, drift=1e-30), box, known), 0.7e-16
    assert Fraction(cell.radii(leak)[cell.inputs.drift][0]) >= 1 - Fraction(1 - leak)


def test_the_crude_bound_on_the_error_of_sampling():
    """With b larger by that error, u = 3 takes y this far."""
    loop, box, known = parts(sampling_error=fmpq(1, 2**30), controller__T=[0])
    last = list(segments_until(run_of(loop, box, known), known[0], 2))[-1]
    assert last.y[-1, 1] >= 3 * (0.1 + 2.0**-30)


def test_a_run_remembers_the_actuators_rounding():
    """The actuator rounds u = 3 to 3.92."""
    loop, box, known = parts(signals__u_lsb=1.96)
    assert run_of(loop, box, known).segment(known, 1).end.peaks[1] >= 3.92


def test_a_negligible_input_is_still_in_the_linear_envelope():
    (tube,) = LinearEnvelope(*parts()[:2])._parts(0, ACTUATOR, Tube.around(1e-30))
    assert tube.high[-1] >= 0.99e-31


def test_the_filter_of_the_second_order_term_covers_its_tail():
    """Δk/k is 0.001·q/(1 − 0.96q), whose ℓ1 norm is 1/40."""
    loop, box, _ = parts(**SLOW, controller__T=[1], uncertainty__gain=0.05)
    values, error = LinearEnvelope(loop, box)._k_change
    assert values.sum() + error >= 1 / 40


class Upright(CellPilot):
    """Sweeps along the state's own axes, and gets their inverse wrong by a `factor`."""

    factor = 1.0

    def axes(self, motion):
        return np.eye(len(motion)), self.factor * np.eye(len(motion))


def restarted(first, last, factor=1.0, **changes):
    """A run from the states at any sample of a window, and its y."""
    loop, box, known = parts(**changes)
    cell = cell_of(loop, box, known)
    guide = Upright(cell, PilotSettings())
    guide.factor = factor
    segments = list(segments_until(AffineRun.at_rest(cell, guide), known[0], last))
    identity = IntervalMatrix.constant(np.eye(cell.size), cell.terms)
    run = gathered(segments, first, last, identity, Zonotope.zero(cell.terms, cell.size))
    return run, run.segment(known, 1).y[0]


def test_a_restart_covers_the_second_order_in_the_gain():
    assert restarted(0, 4, uncertainty__gain=0.2)[1][1] >= 0.3 * 1.2 - 1e-6


def test_a_restart_covers_axes_whose_inverse_is_wrong():
    low, high = restarted(2, 4, factor=0.8)[1]
    assert low <= 0.3 - 1e-7 <= high


def test_axes_without_an_inverse_are_refused():
    with pytest.raises(LostError, match="badly conditioned"):
        restarted(2, 4, factor=0.0)


def test_a_restart_remembers_the_changes_of_u_that_the_chord_still_needs():
    plant = {"variable": "s", "num": [1], "den": [1, 1], "delay": 2.5}
    run, _ = restarted(1, 2, plant=plant, uncertainty__delay=0.25)
    assert run.recent.min() >= 3


def held_stretch(change=lambda loop: loop):
    """The first ten samples of a PI loop, which keeps u at its limit until y is above 0.5."""
    loop, box, known = parts(**HELD)
    return list(segments_until(run_of(change(loop), box, known), known[0], 10))


def test_no_restart_if_the_sensor_may_clip_while_u_is_held():
    def clipping(loop):
        (clip,) = loop.on_reading
        narrow = clip.within[0]._replace(high=fmpq(2, 5))
        return replace(loop, on_reading=(replace(clip, within=(narrow,)),))

    assert crossing(held_stretch(), 1, NEVER).first > 10
    with pytest.raises(LostError):
        crossing(held_stretch(clipping), 1, NEVER)


def test_no_restart_if_a_later_input_may_free_u_above_the_threshold():
    """The threshold is set from the stretch, which here has no noise."""

    def quiet(segment):
        least, most = (x.copy() for x in segment.inputs)
        least[segment.start.cell.inputs.reading] = most[segment.start.cell.inputs.reading] = 0
        found = replace(segment, inputs=Intervals(least, most))
        vars(found)["end"] = segment.end
        return found

    with pytest.raises(LostError):
        crossing(list(map(quiet, held_stretch())), 1, NEVER)


def test_a_held_setpoint_moves_the_states_on_which_the_error_of_sampling_acts():
    ends = bounds_of(**STATE_SPACE).held(fmpq(8), fmpq(8)).ends
    assert float(ends[1, 2]) >= 3 * FINE / (0.01 - 2.0**-14)


COUNTS = {"code__format": "int32", "signals__y_lsb": 1.0, "signals__u_lsb": FINE}


def test_a_slow_profile_still_moves_r_by_whole_counts():
    """y is a sample behind, so it is then 0.0375 from its static value."""
    bounds = bounds_of(**COUNTS, setpoint={"range": [-50, 50], "rate": 0.01})
    gains = bounds.corners[0].setpoint
    assert gains.per_size[0] == 0
    assert gains.fixed[0] >= fmpq(374, 10000)


def test_following_allows_for_the_error_of_a_profile():
    """A float's shaped r is only known to be near a smooth one, whose ends are near the range's."""
    changes = {"code__format": "float32", "setpoint": {"range": [-50, 50], "rate": 0.01}}
    bounds = bounds_of(**changes)
    counts, corner = bounds.program.scaling.outputs[0], bounds.corners[0]
    error = counts.profile.error * counts.unit
    static = bounds._in_range(fmpq(), fmpq(50), moving=True)(corner, bounds.sensor).static
    assert static[1, 1] / corner.setpoint.static[0, 1] == 50 + 2 * error > 50


def test_a_slow_gain_covers_the_second_order_of_the_static_gain():
    """n = δk₀ makes L = 1. At δ = 1, H = (1 + q/2)/(1 + 0.6q) starts at 1 and ends at 15/16."""
    _, box, _ = parts(controller__T=[5], uncertainty__gain=0.2)
    k = box.inverse.k
    assert slow_gain(box, [-k, k], fmpq(1), [], fmpq()).per_size >= fmpq(1, 16)


def test_the_circle_criterion_covers_the_dead_times_between_the_corners():
    """The step response is zero at each sample for a dead time of 3 or 4, but not between."""
    num, den = [2 * math.pi, 0], [1, 2, 1 + 4 * math.pi**2]
    plant = {"variable": "s", "num": num, "den": den, "delay": 3.5}
    family, law = spec(LOOP, plant=plant, uncertainty__delay=0.5).model.family, Controller([1], [2])
    omega = np.linspace(0, np.pi, 500)
    a, b = (
        at(p, omega) for p in Sampled(np.array(num), np.array(den), None, None).polynomials(3.75, 1)
    )
    assert (a / (a + 2 * b)).real.min() < 0
    assert _shortfall(PlantBox(family, MatrixController.of(law), (0,)), law, Poly([1])) > 0


def integer_channel():
    proof = step_proof(LOOP, **COUNTS | {"signals__u_lsb": 1.0}, controller__T=[1, 0.5])
    return proof.implementation, proof.certificate.ranges


def test_a_state_or_a_cut_that_does_not_fit_is_an_overflow():
    channel, ranges = integer_channel()
    top = fmpq(2) ** (63 - channel.stages[1].fraction)
    assert overflow.overflows(channel, ranges) == []
    assert overflow.overflows(channel, replace(ranges, states=(ranges.states[0], top))) == [1]
    assert overflow.overflows(channel, replace(ranges, cut=fmpq(2**63))) == [0]


def test_narrow_sums_need_room_for_their_partial_totals():
    channel, ranges = integer_channel()
    full = tuple(fmpq(2**63 - 1, 2**stage.fraction) for stage in channel.stages)
    assert narrow_sums.of_channel(channel, ranges)
    assert narrow_sums.of_channel(channel, replace(ranges, sums=full)) is None
