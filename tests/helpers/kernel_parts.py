"""The parts of the prover's kernel for a small loop, for tests of one part alone."""

from plain_code import step_proof

from superstable.codegen.proof.kernel.envelopes.affine_run import AffineRun
from superstable.codegen.proof.kernel.envelopes.cell_equations import Cell
from superstable.codegen.proof.kernel.envelopes.envelope import ScenarioProof
from superstable.codegen.proof.kernel.envelopes.known_inputs import known_inputs
from superstable.codegen.proof.strategy.pilot import CellPilot, PilotSettings

FINE = 2.0**-20
# y(t + 1) = u/10, with next to no feedback, so that u is 3 from the start.
LOOP = {
    "name": "loop",
    "sample_time": 1.0,
    "plant": {"variable": "q", "num": [0, 0.1], "den": [1]},
    "signals": {"y_range": [-99, 99], "u_range": [-9, 9]},
    "controller": {"R": [1], "T": [FINE], "S": [0.375]},
    "scenarios": [{"setpoint": 8.0}],
    "code": {"format": "float64"},
}
SLOW = {"plant": {"variable": "q", "num": [0, 0.02], "den": [1, -0.98]}}
# Changes to LOOP: a PI keeps u at its limit until y is above 0.5, some 35 samples on.
HELD = SLOW | {
    "controller": {"R": [1, -1], "T": [60, -40]},
    "signals": {"y_range": [-2, 2], "u_range": [-1, 1], "noise": 0.0005, "disturbance": 0.1},
    "scenarios": [{"setpoint": 0.55}],
}


def bounds_of(**changes):
    return step_proof(LOOP, **changes).certificate.working


def parts(**changes):
    """The loop, the box of all its plants, and the known inputs of its scenario."""
    bounds = bounds_of(**changes)
    (scenario,) = bounds.model.scenarios
    proof = ScenarioProof(bounds, scenario, scenario)
    return proof.loop(9.0), proof.box((0,)), known_inputs(bounds.model, bounds.program, scenario)


def cell_of(loop, box, known):
    return Cell(loop, box.enclosure, known, 1.0, lambda work: None)


def run_of(loop, box, known, guide=CellPilot, **settings):
    cell = cell_of(loop, box, known)
    return AffineRun.at_rest(cell, guide(cell, PilotSettings(**settings)))
