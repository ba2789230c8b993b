"""Random implementations, stable or not, for properties of the C itself."""

from dataclasses import replace

import numpy as np
from hypothesis import strategies as st

from superstable.codegen import Certificate, render
from superstable.codegen.proof.kernel.overflow import ranges
from superstable.codegen.quantisation.candidates import candidates
from superstable.codegen.structure.formats import scale
from superstable.designer import Controller, Design, Plant, Poly, Problem, Setpoint, Signals
from superstable.designer.models.further_inputs import Feedforward

from support import stable_polynomial


@st.composite
def implementations(draw, format_name):
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    order = draw(st.integers(0, 6))
    integrators = draw(st.integers(0, min(order, 2)))
    F = stable_polynomial(random, order - integrators, draw(st.sampled_from([0.5, 0.98, 2.0])))
    T = Poly(random.normal(size=order + 1) * 10 ** draw(st.floats(-2, 2)))
    S = T + Poly(random.normal(size=order)) * Poly([1, -1]) * draw(st.sampled_from([0, 1]))
    labels = draw(st.sampled_from([[], [], ["fan"], ["e", "PWM"]]))
    further = [Poly(random.normal(size=order + 1) * bool(random.integers(4))) for _ in labels]
    controller = Controller(Poly(F) * Poly([1, -1]) ** integrators, T, S, further)
    signals = Signals(
        y_range=(-10, 10),
        u_range=draw(st.sampled_from([(-10, 10), (0, 10), (2, 7), (-9, -1)])),
        y_lsb=draw(st.sampled_from([None, 0.01, 1e-8 if format_name == "int32" else None])),
        u_lsb=draw(st.sampled_from([None, 0.01, 5e-9 if format_name == "int32" else None])),
        u_rate=draw(st.sampled_from([None, None, 0.5])),
        variable_range=draw(st.booleans()),
    )
    bits = 16 if format_name == "int16" else 32
    if counts := draw(st.sampled_from([0, 0, 0, 0, 999, 2**12, 2**bits, 2 ** (bits - 1) + 2**13])):
        signals = replace(signals, y_wrap=20.0, y_lsb=20 / counts)
    profiles = [
        None,
        None,
        None,
        Setpoint(rate=0.7),
        Setpoint(None, 3.0, 0.4),
        Setpoint(None, 1.0, 1e-7),
    ]
    setpoint = draw(st.sampled_from(profiles))
    feeds = tuple(Feedforward((-3, 3), label=label) for label in labels)
    problem = Problem(
        Plant.from_q([0, 1], [1]), signals=signals, setpoint=setpoint, feedforward=feeds
    )
    scaling = scale(problem.model, format_name)
    options = list(candidates(problem.model, Design("given", controller), scaling, 64))
    return problem, options[draw(st.integers(0, 100)) % len(options)].code


def files_for(problem, implementation, options):
    inside = ranges(implementation)
    return render("unit", problem, implementation, Certificate("", inside, "no plant"), (), options)
