"""Whatever the strategy chooses, the kernel gives a true bound or refuses."""

import json
from dataclasses import dataclass
from functools import cache
from itertools import product
from unittest.mock import Mock, patch

import numpy as np
import pytest
from sampled_oracle import Sampled

from superstable.codegen.proof.kernel.certificate import small_signal
from superstable.codegen.proof.kernel.envelopes.cell_equations import Slopes
from superstable.codegen.proof.kernel.envelopes.envelope import Attempt
from superstable.codegen.proof.kernel.envelopes.restarts import NEVER
from superstable.codegen.proof.kernel.plant_boxes import PlantBox
from superstable.codegen.proof.kernel.sets.linear_system import Intervals
from superstable.codegen.proof.kernel.whole_loop import complete
from superstable.codegen.proof.strategy import prover, scenarios
from superstable.codegen.proof.strategy.pilot import CellPilot, PilotSettings
from superstable.firmware_sim import Reference
from superstable.frontend import generate
from superstable.frontend.commands.verify import recheck
from superstable.frontend.results.manifest_reader import only_manifest

from support import failed, spec

SAMPLES = 150
LOOP = {
    "name": "loop",
    "sample_time": 1.0,
    "plant": {"tf": "exp(-0.5*s)/(30*s + 1)"},
    "uncertainty": {"gain": 0.06, "delay": 0.1},
    "signals": {"y_range": [-2, 2], "u_range": [-1, 1], "disturbance": 0.02, "noise": 0.002},
    "controller": {"kp": 9.0, "ki": 0.8},
    "scenarios": [{"setpoint": [[0, 0.6], [70, 0.5]]}],
    "code": {"format": "float64"},
}


@cache
def built():
    return generate(spec(LOOP, uncertainty={}))


@cache
def reached():
    """The least and the greatest y at each sample, of runs on plants that scipy samples."""
    random, runs = np.random.default_rng(0), []
    inputs = [*np.tile([[[1], [-1]], [[-1], [1]]], SAMPLES), random.choice([-1, 1], (2, SAMPLES))]
    for gain, delay, (w, noise) in product((0.94, 1, 1.06), (0.4, 0.5, 0.6), inputs):
        a, b = Sampled([1], [30, 1], None, None).polynomials(delay, gain)
        controller, y, z = Reference(built().implementation), [0.0], [0.0, 0.0]
        for t in range(SAMPLES):
            y.append(b[1] * z[-1] + b[2] * z[-2] - a[1] * y[-1])
            z.append(
                controller.step(0.6 if t < 70 else 0.5, y[-1] + 0.002 * noise[t]) + 0.02 * w[t]
            )
        runs.append(y[1:])
    return np.min(runs, axis=0), np.max(runs, axis=0)


@cache
def linear():
    return prover.certify_linear(spec(LOOP).model, built().implementation)


def holds(attempts):
    """Whether these attempts give an envelope. Asserts that any such envelope is true."""

    def plan(proof):
        list(proof.tried(attempts, 2e6))
        return attempts

    (envelope,) = complete(linear(), plan, lambda: "clipping").envelopes
    if envelope.metrics:
        y, (low, high) = envelope.y.padded(SAMPLES), reached()
        assert (y.low[:SAMPLES] <= low + 1e-12).all()
        assert (high - 1e-12 <= y.high[:SAMPLES]).all()
    return bool(envelope.metrics)


class Erratic(CellPilot):
    """Gets one kind of choice wrong, at random."""

    def __init__(self, cell, kind, seed):
        super().__init__(cell, PilotSettings(wide=0.0))
        self.kind, self.random = kind, np.random.default_rng(seed)

    def noisy(self, kind, values, size=0.5):
        return values * (1 + size * (kind == self.kind) * self.random.normal(size=np.shape(values)))

    def next_segment(self, run, values):
        slopes, samples = super().next_segment(run, values)
        if self.kind == "slopes" and self.random.random() < 0.2:
            slopes = Slopes((self.random.choice([0, 0.3, 0.9, 1]),), self.random.choice([0.5, 1]))
        if self.kind == "nonsense" and run.time:
            slopes = Slopes((self.random.choice([-1, 2, np.nan]),), 1.0)
        return slopes, int(self.random.integers(-5, 900)) if self.kind == "lengths" else samples

    def guesses(self, trial):
        for start, samples in super().guesses(trial):
            if self.kind == "guesses":
                yield Intervals(*self.random.normal(size=np.shape(start)) * 1e-3), samples
                yield Intervals(start.centre, start.centre), 10 * samples
            yield start, samples

    def minor(self, inputs):
        usual = super().minor(inputs)
        return self.random.random(len(usual)) < 0.1 if self.kind == "minor" else usual

    def should_merge(self, segment, state):
        return self.kind == "merges" or super().should_merge(segment, state)

    def reduction(self, generators, roughly):
        kept, fits, box = super().reduction(generators, roughly)
        kept = kept & (self.noisy("merges", np.ones(len(kept))) > 0.5)
        fits = [(gone, other, self.noisy("merges", alpha)) for gone, other, alpha in fits]
        return (
            super()
            .reduction(generators, roughly)
            ._replace(
                kept=kept,
                fits=fits,
                box=lambda rests: [self.noisy("merges", x, 0.01) for x in box(rests)],
            )
        )

    def axes(self, motion):
        into, back = super().axes(motion)
        return self.noisy("restarts", into, 1e-3), back

    def direction(self, segment, sigma):
        return self.noisy("restarts", super().direction(segment, sigma), 0.05)

    def follow(self, timeline):
        while self.kind == "order" and timeline.next_event < NEVER:
            timeline.close(self._cell.linear, 6, lambda trial: None)
            timeline.leave_limit(self.random.choice([-1, 1]))
            timeline.synchronise(lambda window: self.random.integers(-2, 9))
            timeline.advance()
        super().follow(timeline)
        if self.kind == "unfinished":
            timeline.advance()


@dataclass(frozen=True)
class Faulty:
    kind: str
    seed: int

    def __call__(self, cell):
        return Erratic(cell, self.kind, self.seed)


@pytest.mark.parametrize(
    "kind", ["none", "slopes", "lengths", "guesses", "minor", "merges", "restarts", "order"]
)
def test_erratic_choices_give_true_envelopes(kind):
    assert any([holds([Attempt((0,), 2.0, pilot=Faulty(kind, seed))]) for seed in range(2)])  # noqa: C419


@pytest.mark.parametrize("kind", ["nonsense", "unfinished"])
def test_choices_that_prove_nothing_are_refused(kind):
    assert not holds([Attempt((0,), 2.0, pilot=Faulty(kind, 0))])


@pytest.mark.parametrize(
    "change",
    [
        {"path": (0, 0)},  # The other half is missing.
        {"path": (1,)},
        {"path": (0, 99)},
        {"margin": -1.0},
        {"margin": float("nan")},
        {"leak": 2.0},
        {"pilot": None},  # The actuator does saturate.
    ],
)
def test_an_attempt_that_does_not_cover_the_scenario_is_refused(change):
    assert not holds([Attempt((0,), 2.0, pilot=PilotSettings())._replace(**change)])


def test_halves_of_different_parameters_do_not_make_a_whole():
    halves = [Attempt((0, step), 2.0, pilot=PilotSettings()) for step in range(3)]
    assert not holds(halves[1:])
    assert holds(halves)


@pytest.mark.parametrize("seed", range(12))
def test_random_boxes_give_a_true_bound_or_none(seed):
    model, program = spec(LOOP).model, built().implementation.program
    random, paths = np.random.default_rng(seed), [(0,)]
    for _ in range(random.integers(4)):
        path, side = paths.pop(random.integers(len(paths))), int(random.integers(3))
        paths += [(*path, 2 * side), (*path, 2 * side + 1)]
    whole = len(paths) == 1 or seed % 2
    boxes = [PlantBox(model.family, program.law, path) for path in paths[not whole :]]
    found = small_signal(model, program, lambda: boxes)
    assert bool(found.failure) != bool(whole)
    if whole:  # A constant load does less than the worst one, and it moves y this far.
        assert found.bounds["steady_error"] > np.ptp([end[-1] for end in reached()]) / 2


def test_boxes_of_another_loop_or_too_wide_for_their_bound_are_refused():
    model, (certain, program, _) = spec(LOOP).model, built().certified
    other = [PlantBox(certain.family, program.law, (0,))]
    assert "do not cover" in small_signal(model, program, lambda: other).failure
    wide = spec(LOOP, uncertainty={"gain": 0.99}).model
    whole = [PlantBox(wide.family, program.law, (0,))]
    assert "instability" in small_signal(wide, program, lambda: whole).failure


def test_verify_replays_the_stored_choices_and_searches_only_if_they_are_damaged(tmp_path):
    stored = generate(
        spec(LOOP, uncertainty={"gain": 0.1}, scenarios=[{"setpoint": 0.3}]), tmp_path
    ).manifest
    searching = Mock(side_effect=AssertionError("it searched"))
    with patch.object(scenarios, "Refinement", searching), patch.object(prover, "cover", searching):
        result = recheck(only_manifest(tmp_path, None))[0]
    assert result.passed
    assert result.manifest["scenarios"] == stored["scenarios"]
    entry = stored["choices"]["envelopes"][0]
    for damaged in (
        None,
        {"boxes": "0.0 7 x", "envelopes": [entry | {"attempts": "0.1:legs0 0:linear 9:timed"}]},
        {"boxes": [], "envelopes": [entry | {"margin": -3.0}]},
        {"envelopes": ["it was too hard"]},
    ):
        (tmp_path / "loop.json").write_text(json.dumps(stored | {"choices": damaged}))
        assert not failed(recheck(only_manifest(tmp_path, None))[0])
