"""A block that the source does not know gets bounds, an envelope and runs, or a refusal by name."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pytest
from flint import fmpq

from superstable.codegen import certify, implement, render
from superstable.designer import Design, InputError
from superstable.designer.blocks.block import ACTUATOR, DEMAND, READING, Block, Gain
from superstable.firmware_sim import Reference, Simulator
from superstable.firmware_sim.checks.on_host import run_checks
from superstable.firmware_sim.checks.scenario_runs import scenario_runner
from superstable.frontend import generate

from support import spec

WIDTH = 0.0625
LOOP = {
    "name": "loop",
    "sample_time": 1.0,
    "plant": {"tf": "0.1*q/(1 - 0.9*q)"},
    "signals": {"y_range": [-4, 4], "u_range": [-2, 2], "step": 0.25},
    "controller": {"kp": 4.0},
    "scenarios": [{"name": "small", "setpoint": 0.25}, {"name": "saturating", "setpoint": 1.5}],
    "code": {"format": "int32"},
}


@dataclass(frozen=True)
class DeadZone(Block):
    name, reads, writes = "dead zone", (ACTUATOR,), ACTUATOR

    def gain(self):
        return Gain(offset=fmpq(1, 16))

    def bound(self, signals, slope):
        low, high = signals.ends(ACTUATOR)
        return -high.clip(-WIDTH, WIDTH), -low.clip(-WIDTH, WIDTH)

    def simulate(self, value, signals):
        return value - value.clip(-WIDTH, WIDTH)


@dataclass(frozen=True)
class Droop(DeadZone):
    """Loses up to a fraction of u, in any way."""

    fraction: int = 10  # percent
    name = "droop"

    def gain(self):
        return Gain(radii={ACTUATOR: fmpq(self.fraction, 100)})


@cache
def plain():
    return generate(spec(LOOP))


def with_block(block, **changes):
    return replace(spec(LOOP, **changes).model, added=(block,))


def recursion(r, count=80):
    controller, y, lsb = Reference(plain().implementation), [0.0], plain().manifest["code"]
    for _ in range(count - 1):
        u = controller.step(round(r / lsb["y_lsb"]), round(y[-1] / lsb["y_lsb"])) * lsb["u_lsb"]
        y.append(0.9 * y[-1] + 0.1 * (u - np.clip(u, -WIDTH, WIDTH)))
    return np.array(y)


def test_a_dead_zone_gets_a_small_signal_bound():
    # The error settles at (r + WIDTH)/(1 + kp), where it would be r/(1 + kp) without the block.
    found = certify(with_block(DeadZone()), plain().implementation)
    assert found.bounds["steady_error"] == pytest.approx((0.25 + WIDTH) / 5, rel=1e-4)
    assert plain().certificate.bounds["steady_error"] == pytest.approx(0.25 / 5, rel=1e-4)
    assert found.recovery.reason == "the circle criterion does not cover dead zone"


@pytest.mark.parametrize(("index", "r"), [(0, 0.25), (1, 1.5)])
def test_it_gets_an_envelope_with_and_without_saturation(index, r):
    envelope = certify(with_block(DeadZone()), plain().implementation).envelopes[index]
    y, tube, without = recursion(r), envelope.y.padded(80), plain().certificate.envelopes[index].y
    assert ((tube.low[:80] <= y) & (y <= tube.high[:80])).all()
    assert y[-1] < without.low[-1]
    assert tube.width[-1] < WIDTH / 4  # A bound of ±WIDTH alone would give 2/5 of it.


def test_the_compiled_c_runs_with_it_and_keeps_its_bounds():
    model = with_block(DeadZone())
    choice = implement(model, Design("given", plain().controller), "int32")
    code, certificate = choice.implementation, choice.certificate
    files = render("loop", model, code, certificate)
    assert 'The block "dead zone" acts in the loop' in files["loop.h"]
    with Simulator("loop", files, code) as simulator:
        run = scenario_runner(simulator, model, model.scenarios[1], model.plant, 80)()
    assert run.y == pytest.approx(recursion(1.5), abs=1e-5)
    findings = run_checks("loop", files, model, code, certificate)
    assert all(check.passed for check in findings.checks)
    assert findings.reached["steady_error"] > 0.99


def test_a_block_that_grows_with_its_input_goes_through_the_small_gain_theorem():
    integrating = {"controller": {"kp": 4.0, "ki": 0.4}}
    code = generate(spec(LOOP, **integrating)).implementation
    # It may switch between 0 and 10 % of u = 0.25 for ever, which no integrator can remove.
    assert certify(with_block(Droop(), **integrating), code).bounds["steady_error"] > 0.004
    assert "the droop is not shown" in certify(with_block(Droop(150)), code).failure


def test_the_l1_ball_acts_on_what_a_block_has_added():
    ball = {"uncertainty": {"num_l1": 0.02}, "signals__step": 0.0}
    found = certify(with_block(DeadZone(), **ball), plain().implementation)
    # With b = 0.12q, a constant p of WIDTH moves y by 1.2/(1 + 1.2·4) of that.
    assert found.bounds["steady_error"] >= WIDTH * 1.2 / 5.8


def lacking(method, **fields):
    return type("Partial", (DeadZone,), {method: getattr(Block, method), **fields})()


def test_a_block_without_a_gain_has_no_certificate():
    found = certify(with_block(lacking("gain")), plain().implementation)
    assert found.verdict == "failed"
    assert 'the block "dead zone" has no gain()' in found.failure


def test_a_block_without_a_bound_has_no_envelope():
    found = certify(with_block(lacking("bound")), plain().implementation)
    assert found.verdict == "conditional"
    assert all('the block "dead zone" has no bound()' in x.failure for x in found.envelopes)


def test_a_block_that_cannot_be_simulated_is_neither_designed_for_nor_run():
    model, refusal = with_block(lacking("simulate")), r'the block "dead zone" has no simulate\(\)'
    with pytest.raises(InputError, match=refusal):
        run_checks("loop", plain().files, model, plain().implementation, plain().certificate)
    integrating = generate(spec(LOOP, controller={"kp": 4.0, "ki": 0.4})).controller
    with pytest.raises(InputError, match=refusal):
        implement(model, Design("given", integrating), "int32")


def test_a_block_at_another_port_or_on_an_unknown_signal_is_refused():
    found = certify(with_block(lacking("gain", writes=READING)), plain().implementation)
    assert '"dead zone" must act on the actuator' in found.failure
    peeking = type(
        "Peeking", (DeadZone,), {"bound": lambda _, signals, slope: signals.ends(DEMAND)}
    )
    found = certify(with_block(peeking()), plain().implementation)
    assert all("reads a signal that is not known" in x.failure for x in found.envelopes)
