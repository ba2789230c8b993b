"""The closed loop in C, in C with the plant compiled in, and in Python: all give the same bits."""

import numpy as np
import pytest

from superstable.designer.blocks.block import ACTUATOR
from superstable.designer.blocks.perturbations import Bounded
from superstable.designer.plants.matrix_plant import MatrixPlant
from superstable.firmware_sim import Simulator
from superstable.firmware_sim.host import compiler, simulator
from superstable.frontend import generate

from shared_builds import shared_builds  # noqa: F401
from support import TWO_HEATERS, spec

FURTHER = {"feedforward": [{"name": "fan", "range": [0, 1]}], "code__variable_range": True}


@pytest.mark.parametrize(
    "changes", [{}, FURTHER | {"signals__y_wrap": 300.0}, {"base": TWO_HEATERS}]
)
def test_every_loop_gives_the_same_run(changes, monkeypatch):
    result, random = generate(spec(**changes)), np.random.default_rng(0)
    model, count = result.spec.model, 400
    widths = len(model.outputs), MatrixPlant.of(model.plant).C.shape[1], len(model.readings)
    signals = [random.uniform(0, 1, (count, width)) for width in widths]
    with Simulator(result.spec.name, result.files, result.implementation) as running:
        plain = running.loop(model.plant, *signals, initial=0.5)
        nothing = [Bounded("nothing", ACTUATOR, 0)]
        in_python = running.loop(model.plant, *signals, initial=0.5, blocks=nothing)
        monkeypatch.setattr(simulator, "_WORTH_COMPILING", 0)
        compiled = running.loop(model.plant, *signals, initial=0.5)
        assert running._unrolled
        longer = running.loop(model.plant, np.tile(signals[0], (300, 1)))  # The memory must grow.
        assert len(longer.u) == 300 * count
    assert np.ptp(plain.u) > 0
    for field in ("output", "r", "readings", "u"):
        assert (getattr(plain, field) == getattr(compiled, field)).all()
        assert (getattr(plain, field) == getattr(in_python, field)).all()


def test_c_is_compiled_again_only_when_its_text_changes(monkeypatch):
    result, commands, run = generate(spec()), [], compiler.run
    files = {
        name: f"/* a text of this test alone */{x}".encode() for name, x in result.files.items()
    }
    compiler.host_compiler()
    monkeypatch.setattr(compiler, "run", lambda *x: commands.append(x) or run(*x))
    with simulator.compiling("heater", files, result.code.program):
        pass
    with Simulator("heater", files, result.code):
        assert len(commands) == 1
    with Simulator("heater", files | {"heater.h": files["heater.h"] + b"\n"}, result.code):
        assert len(commands) == 2
