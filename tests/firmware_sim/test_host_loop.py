"""The closed loop in C, in C with the plant compiled in, and in Python: all give the same bits."""

import numpy as np
import pytest

from superstable.designer.plants.matrix_plant import MatrixPlant
from superstable.firmware_sim import Simulator
from superstable.firmware_sim.host import compiler, simulator
from superstable.firmware_sim.host.python_loop import Addition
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
        nothing = [Addition("u", 0, lambda t, u: 0.0)]
        in_python = running.loop(model.plant, *signals, initial=0.5, additions=nothing)
        monkeypatch.setattr(simulator, "_WORTH_COMPILING", 0)
        compiled = running.loop(model.plant, *signals, initial=0.5)
        assert running._unrolled
        longer = running.loop(model.plant, np.tile(signals[0], (300, 1)))  # The memory must grow.
        assert len(longer.u) == 300 * count
    assert np.ptp(plain.u) > 0
    for field in ("output", "r", "readings", "u"):
        assert (getattr(plain, field) == getattr(compiled, field)).all()
        assert (getattr(plain, field) == getattr(in_python, field)).all()


def test_additions_act_on_the_plants_input_and_on_the_reading():
    """A dead zone of ±3 and a sensor's bias of 0.5, against a plain recursion."""
    plant = {"variable": "q", "num": [0, 0.1], "den": [1, -0.9]}
    result = generate(spec(plant=plant, controller={"kp": 2.0}, code__format="float64"))
    additions = [
        Addition("u", 0, lambda t, u: -np.clip(u, -3, 3)),
        Addition("y", 0, lambda t, y: 0.5 * (t >= 20)),
    ]
    with Simulator("heater", result.files, result.implementation) as running:
        trace = running.loop(result.spec.model.plant, np.full(50, 10.0), additions=additions)
    y = [0.0]
    for t in range(49):
        y.append(0.9 * y[t] + 0.1 * (2 * (10 - y[t] - 0.5 * (t >= 20)) - 3))
    assert trace.output == pytest.approx(y, abs=1e-9)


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
