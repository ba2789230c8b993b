"""Each check that the kernel makes of a choice, with the one wrong choice that it must refuse."""

from dataclasses import replace
from operator import and_, or_
from types import SimpleNamespace

import numpy as np
import pytest
from flint import fmpq
from kernel_parts import HELD, SLOW, bounds_of, cell_of, parts, run_of

from superstable.codegen.proof.kernel.envelopes.affine_run import Pinned, Trial
from superstable.codegen.proof.kernel.envelopes.cell_equations import Slopes
from superstable.codegen.proof.kernel.envelopes.clamped_loop import ClampedLoop
from superstable.codegen.proof.kernel.envelopes.timeline import Timeline
from superstable.codegen.proof.kernel.plant_boxes import over_family
from superstable.codegen.proof.kernel.sets.linear_system import Intervals
from superstable.codegen.proof.kernel.sets.tubes import LostError
from superstable.codegen.proof.strategy.pilot import CellPilot
from superstable.designer import Plant
from superstable.designer.blocks.block import ACTUATOR, BlockError
from superstable.designer.blocks.perturbations import GainRange
from superstable.designer.errors import UnstableError


@pytest.mark.parametrize(
    ("proofs", "joined"),
    [
        ({(0,): {1}, (1,): {2}}, {1, 2}),
        ({(0,): {1}}, None),
        ({(0, 0): {1}, (0, 1): {2}, (1,): {3}}, {1, 2, 3}),
        ({(0, 0): {1}, (0, 3): {2}, (1,): {3}}, None),
        ({(0,): {1, 4}, (0, 0): {1}, (0, 1): {2}, (1,): {3}}, {1, 3}),
    ],
    ids=["pieces", "a piece missing", "halves", "halves of two sides", "a box and its halves"],
)
def test_over_family(proofs, joined):
    """Each proof is a set that holds some value, for the plants of its box."""
    assert over_family(SimpleNamespace(pieces="ab"), proofs.items(), and_, or_) == joined


@pytest.mark.parametrize("path", [(-1,), (1,), (0, -1), (0, 6)])
def test_a_path_that_leads_nowhere_is_refused(path):
    with pytest.raises(UnstableError, match="no part of the family"):
        _ = replace(parts()[1], path=path).parameters


def test_the_halves_of_a_box_make_it_up():
    halves = parts(uncertainty__gain=0.5)[1].halves(0)
    assert [x.parameters[0][1:] for x in halves] == [(fmpq(1, 2), 1), (1, fmpq(3, 2))]


def test_a_negative_margin_is_refused():
    with pytest.raises(LostError, match="no range"):
        ClampedLoop.of(bounds_of(), (0.0, 8.0), -1.0)


@pytest.mark.parametrize("slopes", [Slopes((2.0,), 1.0), Slopes((1.0,), -0.5)])
def test_a_slope_or_a_leak_outside_0_to_1_is_refused(slopes):
    with pytest.raises(LostError, match="from 0 to 1"):
        cell_of(*parts()).responses(slopes)


def test_a_family_that_an_envelope_does_not_model_is_refused():
    loop, box, known = parts()
    poles = box.enclosure._replace(
        vertices=(*box.enclosure.vertices, Plant.from_q([0, 1], [1, -0.5]))
    )
    with pytest.raises(LostError, match="differ in more"):
        cell_of(loop, SimpleNamespace(enclosure=poles), known)
    gains = box.enclosure._replace(rest=(GainRange(ACTUATOR, fmpq(1, 8), (0,)),))
    with pytest.raises(BlockError, match="range of gains"):
        cell_of(loop, SimpleNamespace(enclosure=gains), known)


def no_inputs(run):
    return Intervals(*np.zeros((2, run.cell.count)))


def test_a_segment_is_no_longer_than_its_trial():
    loop, box, known = parts()
    run = run_of(loop, box, known)
    assert len(Trial(run, run.cell.linear, known, 3).confirmed(no_inputs(run), 99)) == 3


def test_a_pinned_run_keeps_its_slopes():
    """The run's inputs are what those slopes miss, so no others would do."""
    loop, box, known = parts()
    run = run_of(loop, box, known)
    run = replace(run, pinned=Pinned(Slopes((0.5,), 1.0), no_inputs(run)))
    assert Trial(run, run.cell.linear, known, 1).slopes.clamp == 0.5


def timeline_at(time, guide=CellPilot, change=lambda loop: loop, longest=512, **changes):
    loop, box, known = parts(**changes)
    timeline = Timeline(run_of(change(loop), box, known, guide, longest=longest), known)
    while timeline.run.time < time:
        timeline.advance()
    return timeline


def test_a_timeline_is_not_closed_before_its_last_event():
    timeline = timeline_at(0, scenarios=[{"setpoint": [[0, 1.0], [99, 8.0]]}])
    assert not timeline.close(timeline.run.cell.linear, 2, lambda trial: no_inputs(trial.run))


def test_a_timeline_takes_its_steps_only_in_order():
    timeline = timeline_at(10, **HELD | {"scenarios": [{"setpoint": [[0, 0.55], [70, 0.5]]}]})
    assert timeline.leave_limit(1)
    timeline.synchronise(lambda window: 0)
    assert timeline.legs == 2
    while not timeline.is_due:
        timeline.advance()
    with pytest.raises(LostError, match="one time"):
        timeline.advance()


def test_a_step_that_fails_leaves_the_timeline_as_it_was():
    class FailsOnce(CellPilot):
        failed = False

        def minor(self, inputs):
            if not self.failed:
                self.failed = True
                raise LostError
            return super().minor(inputs)

    timeline = timeline_at(0, FailsOnce, **SLOW)
    with pytest.raises(LostError):
        timeline.advance()
    timeline.run.guide.follow(timeline)
    y, exact = timeline.tubes().y.padded(40), 3 * (1 - 0.98 ** np.arange(40))
    assert (y.high[:40] >= exact - 1e-5).all()


def test_a_stretch_ends_at_an_event_and_at_clipping():
    def clipping(loop):
        (clip,) = loop.on_reading
        narrow = clip.within[0]._replace(high=fmpq(1, 10))
        return replace(loop, on_reading=(replace(clip, within=(narrow,)),))

    assert timeline_at(10, **HELD).stretch(1)
    assert not timeline_at(10, change=clipping, **HELD).stretch(1)
    event = {"scenarios": [{"setpoint": [[0, 0.55], [10, 0.6]]}]}
    assert not timeline_at(10, **HELD | event).stretch(1)


def test_a_stretch_is_at_the_limit():
    """u is 3 in the first sample. Then it falls below its limit, or noise may take it there."""
    changes = {"signals__u_range": [-1, 1], "longest": 1}
    assert timeline_at(1, **changes).stretch(1)
    assert not timeline_at(2, **changes, controller__S=[0.375, -0.375]).stretch(1)

    class Flat(CellPilot):
        def slopes(self, run, ranges, values):
            return Slopes((0.0,), 1.0)

    assert not timeline_at(1, Flat, **changes, controller__T=[1], signals__noise=2.5).stretch(1)
