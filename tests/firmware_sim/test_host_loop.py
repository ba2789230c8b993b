"""A plant that runs for long is compiled into the loop, which must not change a bit."""

import numpy as np
import pytest

from superstable.designer.plants.matrix_plant import MatrixPlant
from superstable.firmware_sim import Simulator
from superstable.firmware_sim.host import simulator
from superstable.frontend import generate

from support import TWO_HEATERS, spec

FURTHER = {"feedforward": [{"name": "fan", "range": [0, 1]}], "code__variable_range": True}


@pytest.mark.parametrize(
    "changes", [{}, FURTHER | {"signals__y_wrap": 300.0}, {"base": TWO_HEATERS}]
)
def test_the_compiled_plant_gives_the_same_run(changes, monkeypatch):
    result, random = generate(spec(**changes)), np.random.default_rng(0)
    model, count = result.spec.model, 400
    widths = len(model.outputs), MatrixPlant.of(model.plant).C.shape[1], len(model.readings)
    signals = [random.uniform(0, 1, (count, width)) for width in widths]
    with Simulator(result.spec.name, result.files, result.implementation) as running:
        plain = running.loop(model.plant, *signals, initial=0.5)
        monkeypatch.setattr(simulator, "_WORTH_COMPILING", 0)
        compiled = running.loop(model.plant, *signals, initial=0.5)
        assert running._unrolled
        longer = running.loop(model.plant, np.tile(signals[0], (300, 1)))  # The memory must grow.
        assert len(longer.u) == 300 * count
    assert np.ptp(plain.u) > 0
    for field in ("output", "r", "readings", "u"):
        assert (getattr(plain, field) == getattr(compiled, field)).all()
