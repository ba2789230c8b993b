"""Saturation, rate limits, presets and faulty inputs, in the compiled C."""

import contextlib
import math
import tomllib

import numpy as np
import pytest

from superstable.firmware_sim import Simulator
from superstable.firmware_sim.calls import INIT, PRESET, steps
from superstable.frontend import generate

from shared_builds import shared_builds  # noqa: F401
from support import FORMATS, ROOT, spec


@contextlib.contextmanager
def running(result):
    """A function from r and y to u, all in physical units, after an optional preset."""
    code = result.manifest["code"]
    with Simulator(result.spec.name, result.files, result.implementation) as simulator:

        def run(r, y, preset=None):
            calls = [[INIT, 0, 0, 0], *([[PRESET, *preset]] if preset else [])]
            calls = np.vstack([calls, steps(*np.broadcast_arrays(r * 1.0, y * 1.0))])
            calls /= [1, code["y_lsb"], code["y_lsb"], code["u_lsb"]]
            run.answers = simulator.run(calls.round() if "int" in code["format"] else calls)
            return run.answers.outputs[1 + bool(preset) :] * code["u_lsb"]

        run.simulator = simulator
        yield run


def back_calculation_pid(result, r, tracking_time):
    """The same linear law split as I + the rest, with textbook anti-windup, on the heater."""
    law, plant = result.controller, result.spec.problem.plant
    F = np.polydiv(np.asarray(law.R), [1, -1])[0]
    ki = float(law.T(1)) / F.sum()
    S, T = (
        np.polydiv(np.polysub(list(p)[::-1], ki * F[::-1]), [-1, 1])[0][::-1]
        for p in (law.S, law.T)
    )
    y, u, rest, integral = np.zeros(len(r)), np.zeros(len(r)), 0.0, 0.0
    for t in range(12, len(r)):
        y[t] = -float(plant.a[1]) * y[t - 1] + float(plant.b[11]) * u[t - 11]
        rest = S @ r[t : t - len(S) : -1] - T @ y[t : t - len(T) : -1] - F[1] * rest
        integral += ki * (r[t] - y[t])
        u[t] = np.clip(rest + integral, -50, 50)
        integral += (u[t] - rest - integral) / tracking_time
    return y


@pytest.mark.parametrize("format_name", ["int16", "float32"])
@pytest.mark.parametrize("dof", [1, 2])
@pytest.mark.slow
def test_the_heater_recovers_as_well_as_a_back_calculation_pid(format_name, dof):
    example = tomllib.loads((ROOT / "examples/heater.toml").read_text())
    result = generate(spec(example, code__format=format_name, design__dof=dof))
    gains = result.manifest["pid"]
    change = 12 + 10 * example["limits"]["settling_time"]
    for beyond, target in ((40.0, 10.0), (30.0, 20.0), (-40.0, 0.0)):  # Full power gives 25.
        r = np.concatenate([np.zeros(12), np.full(change - 12, beyond), np.full(1500, target)])
        with running(result) as run:
            trace = run.simulator.loop(result.spec.problem.plant, r)
        u = trace.u * result.manifest["code"]["u_lsb"]
        assert (np.abs(u[200:change] - 50) == 50).all()
        assert u[change] != u[change - 1]
        pid = back_calculation_pid(result, r, math.sqrt(gains["kd"] / gains["ki"]))
        ours, theirs = (
            ((target - y[change:]) * np.sign(beyond)).max() for y in (trace.output, pid)
        )
        assert (
            ours
            <= max(theirs, 0) + result.certificate.budget["steady_error"]["sensor_quantisation"]
        )
        assert abs(trace.output[-1] - target) < 0.02


@pytest.mark.parametrize("format_name", ["int16", "float32"])
def test_noise_does_not_pull_u_off_its_limit(format_name):
    noise = np.random.default_rng(0).uniform(-0.1, 0.1, 3000)
    with running(generate(spec(code__format=format_name))) as run:
        assert (run(2, noise)[1000:] == 100).all()


@pytest.mark.parametrize("format_name", FORMATS)
def test_a_controller_with_an_unstable_pole_recovers(format_name):
    plant = {"variable": "q", "num": [0, 1], "den": [1]}
    result = generate(
        spec(
            plant=plant,
            controller={"R": [1, -2.2, 1.2], "T": [1.7, -1.14]},
            code__format=format_name,
        )
    )
    r = np.concatenate([np.full(5000, 140.0), np.full(100, 20.0)])
    with running(result) as run:
        y = run.simulator.loop(result.spec.problem.plant, r).output
    assert y[4999] == 100
    assert np.abs(y[5025:] - 20).max() < 0.1


@pytest.mark.parametrize("format_name", FORMATS)
@pytest.mark.slow
def test_rate_limit_and_a_range_without_zero(format_name):
    result = generate(
        spec(signals__u_range=[20, 80], signals__u_rate=0.7, code__format=format_name)
    )
    with running(result) as run:
        u = run(np.repeat([30, -30], 300), np.random.default_rng(0).uniform(-1, 1, 600)).astype(
            float
        )
    assert (u.min(), u.max()) == (20, 80)
    assert 0.69 < np.abs(np.diff(u, prepend=20)).max() <= 0.7


@pytest.mark.parametrize("format_name", FORMATS)
def test_preset_has_no_bump(format_name):
    with running(generate(spec(code__format=format_name, controller__p_weight=0.5))) as run:
        assert run(np.full(50, 64), 64, preset=(64, 64, 37)) == pytest.approx(37, abs=1e-2)
        u = run(np.full(50, 66), 64, preset=(66, 64, 37))
        assert u[0] == pytest.approx(37, abs=1e-3)
        assert np.diff(u).min() >= -1e-3
        assert np.diff(u).max() == pytest.approx(0.15 * 2, rel=0.05)  # ki·e, and no kick
        assert run(np.zeros(1), 0, preset=(0, 0, 120)) == 100


@pytest.mark.parametrize("format_name", ["float32", "float64"])
@pytest.mark.parametrize("fault", [math.nan, math.inf, -math.inf, 1e30])
def test_a_faulty_input_holds_the_output_and_leaves_no_trace(format_name, fault):
    y = np.linspace(0, 1, 20)
    with running(generate(spec(code__format=format_name))) as run:
        clean = run(1, y)
        u = run(np.insert(np.ones(21), 10, fault), np.insert(y, 10, [0.5, fault]))
        assert run.answers.faults[-1] == 2
    assert (u[10:12] == u[9]).all()
    assert (np.delete(u, [10, 11]) == clean).all()
