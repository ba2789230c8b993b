"""Seeded random loops that saturate, and runs that try to leave what is proved of them."""

import numpy as np

from superstable.codegen import implement, render
from superstable.codegen.proof.kernel.sets.tubes import held
from superstable.designer import InfeasibleError, InputError, Loop
from superstable.designer.polynomials.rationals import binary
from superstable.firmware_sim import Reference, Simulator
from superstable.firmware_sim.checks.following import following_check
from superstable.firmware_sim.checks.scenario_runs import (
    scenario_runner,
    worst_runs,
)
from superstable.firmware_sim.checks.worst_cases import slowed
from superstable.frontend import Result, Spec
from superstable.frontend.results.manifest import claims
from superstable.frontend.spec.method_dispatch import run_method

from random_loops import inner_plant, random_spec
from support import FORMATS


def _slow_loop(random):
    """A PID about a lag, an integrator or an unstable pole, with a long time at a limit."""
    lag, delay = 10 ** random.uniform(1.2, 2.0), round(random.uniform(0.2, 3), 2)
    fast, pole = random.uniform(0.3, 3), random.choice([1, 1, 1, 0, -0.3])
    gain, speed = random.choice([-1, 1]) * 10 ** random.uniform(-1, 1), random.uniform(2, 5)
    kp, slowest = lag / gain / speed / (delay + fast), speed * (delay + fast)
    den = np.convolve([lag, pole], [fast, 1]).tolist()
    pid = {"kp": kp, "ki": kp / 4 / slowest, "kd": kp * fast * random.integers(2), "tf": fast / 2}
    limit = max(abs(kp) * random.uniform(0.1, 0.4), abs(pole / gain) * random.uniform(1.4, 1.8))
    signals = {"y_range": [-4, 4], "u_range": [-limit * random.choice([1, 1, 0.3, 0]), limit]}
    signals["u_range"] = signals["u_range"] if gain > 0 else [-x for x in signals["u_range"][::-1]]
    signals |= {"disturbance": limit * random.choice([0, 0.01, 0.08])}
    signals |= {"noise": limit / abs(kp) * random.choice([0, 0.01])}
    if random.random() < 0.3:
        signals["y_range"] = [0, random.uniform(1.02, 1.5)]
    if random.random() < 0.2:
        signals |= {"y_lsb": 0.002, "u_lsb": limit / 250}
    uncertainty = {"gain": random.choice([0, 0.05, 0.2]), "delay": random.choice([0, 0, 0, 0.15])}
    plant = {"variable": "s", "num": [gain], "den": den, "delay": delay}
    if random.random() < 0.2:  # w also reaches y directly.
        plant["disturbance"] = [gain * lag * fast / 20, gain * lag / 20, gain]
    return {
        "name": "loop",
        "sample_time": 1.0,
        "plant": plant,
        "uncertainty": uncertainty | {"num_l1": abs(gain) / lag * random.choice([0, 0, 0, 1e-3])},
        "signals": signals,
        "controller": pid | {"p_weight": random.uniform(0.6, 1), "d_weight": 0},
    }, 8 * slowest + 2 * lag


def _fast_loop(seed, random):
    """A pole-placement controller, with an actuator that its step saturates."""
    given = random_spec(seed)
    tables, loop = given.to_dict(), Loop(given.problem.plant, run_method(given).controller)
    signals = tables["signals"]
    peak, final = float(loop.effort.peak), abs(float(loop.effort.final))
    limit = max(peak * random.uniform(0.4, 0.8), 1.2 * final)
    signals["disturbance"] = min(signals["disturbance"], limit / 30)
    rest = signals.get("u_rest", 0)
    signals["u_range"] = [rest - limit * random.uniform(0.8, 2), rest + limit]
    signals |= {"u_lsb": (limit + abs(rest)) / 500} if "u_lsb" in signals else {}
    return tables, 60


def _plain(value):
    if isinstance(value, dict):
        return {key: _plain(x) for key, x in value.items()}
    return list(map(_plain, value)) if isinstance(value, list) else np.asarray(value).tolist()


def _curves(scenario, random, rest, wait, span):
    """The scenario with a ramp or expressions in place of its events, and windows."""
    duration, found = int(2 * wait) + 4, {}
    angle = f"{random.uniform(3, 20) / wait:.4f}*t"
    if random.random() < 0.5:
        found["ramp"] = [[time + wait / 3, value] for time, value in scenario["setpoint"]]
    else:
        found |= {"setpoint": f"{rest} + {random.uniform(0.1, 0.5):.2f}*(1 - cos({angle}))"}
    if random.random() < 0.4:
        found["load"] = f"{span * random.uniform(0.01, 0.1):.4g}*sin(0.7*{angle})"
    if "ramp" not in found or "load" in found:
        found["duration"] = duration
    starts = random.integers(duration - 2, size=2).tolist()
    return found | {"within": [[starts[0], "inf", 9.0], [starts[1], starts[1] + 2, 9.0]]}


def saturating_spec(seed, curved=False):
    random = np.random.default_rng([seed, 1])
    tables, wait = _fast_loop(seed, random) if seed % 5 == 0 else _slow_loop(random)
    signals, span = tables["signals"], np.ptp(tables["signals"]["u_range"])
    rest = signals.get("y_rest", 0)
    times = np.cumsum([random.integers(3), *(wait * random.uniform(0.3, 1.5, 2)).astype(int)])
    values = [rest + 1, *(rest + random.uniform(0, 1, 2))]
    scenario = {
        "setpoint": [list(x) for x in zip(times, values, strict=True)][: random.integers(1, 4)]
    }
    if random.random() < 0.3:
        scenario["load"] = [[int(wait * random.uniform(0, 2)), span * random.uniform(-0.1, 0.1)]]
    if random.random() < 0.15:
        signals["u_rate"] = span * 10 ** random.uniform(-1, 0)
    if random.random() < 0.25 and signals["disturbance"]:
        signals["disturbance_rate"] = signals["disturbance"] * 10 ** random.uniform(-3, -0.5)
    if random.random() < 0.25:
        rate = 10 ** random.uniform(0.3, 2) / wait
        tables["setpoint"] = {"rate": rate} | ({"acceleration": rate / 9} if seed % 2 else {})
    if curved:
        scenario = _curves(scenario, random, rest, wait, span)
    return Spec.from_dict(
        _plain(tables | {"scenarios": [scenario], "code": {"format": FORMATS[seed % 4]}})
    )


def _telegraph(random, count):
    """±1, held for a random time."""
    hold = int(count ** random.uniform(0, 1))
    return np.repeat(random.choice([-1.0, 1.0], count // hold + 2), hold)[random.integers(hold) :][
        :count
    ]


def _inputs(model, random, count):
    (w,), (y,) = model.disturbances, model.outputs
    return slowed(w.size * _telegraph(random, count), w, 1.0), y.noise * _telegraph(random, count)


def _member(model, random):
    """A plant from inside the ranges of gain and dead time."""
    plant, ranges = model.plant, model.uncertainty
    if ranges.delay:
        plant = plant.with_delay(
            binary(max(float(plant.delay) + ranges.delay * random.uniform(-1, 1), 0))
        )
    return plant.with_gain(1 + ranges.gain * random.uniform(-1, 1))


def _assert_inside(envelope, y, u, slack):
    for tube, values, room in ((envelope.y, y, slack), (envelope.u, u, 1e-9 * envelope.u.peak)):
        low, high = (held(end, len(values))[: len(values)] for end in (tube.low, tube.high))
        outside = np.flatnonzero(~((low - room <= values) & (values <= high + room)))
        assert not len(outside), [(t, low[t], values[t], high[t]) for t in outside[:1]]


def clipping_run(result, random, count):
    """y and u with a sensor that clips, from the reference and a plant that scipy samples."""
    model, code = result.spec.model, result.manifest["code"]
    (y,), (u,), (scenario,) = model.outputs, model.inputs, model.scenarios
    (a, b, c), (w, noise) = inner_plant(result.spec, random), _inputs(model, random, count)
    r, load = (held(x, count) for x in scenario.inputs(y.rest, 1.0))
    number = np.dtype(code["format"]).type
    convert = (
        (lambda x: float(number(x)))
        if "float" in code["format"]
        else lambda x: int(np.floor(x + 0.5))
    )
    controller, (out, drive) = Reference(result.implementation), np.zeros((2, count))
    w = w + load[:count]
    for t in range(count):
        out[t] = sum(p[: t + 1] @ x[t::-1][: len(p)] for p, x in ((b, drive), (c, w), (-a, out)))
        reading = np.clip(y.rest + out[t] + noise[t], *y.range)
        counts = (convert(x / code["y_lsb"]) for x in (r[t], reading))
        drive[t] = controller.step(*counts) * code["u_lsb"] - u.rest
    return out + y.rest, drive + u.rest


def _assert_recovers(simulator, model, recovery, random):
    """Wild setpoints and loads leave a random state; then r is held."""
    (y,), (u,), plant = model.outputs, model.inputs, _member(model, random)
    wild, count, r = 300, 20_000, random.uniform(*recovery.setpoints)
    w, noise = _inputs(model, random, count)
    w[:wild] = u.span * _telegraph(random, wild) * random.uniform(0, 2)
    path = np.append(y.span / 2 * _telegraph(random, wild), np.full(count - wild, r - y.rest))
    trace = simulator.loop(
        plant, path, w, noise, initial=y.span * random.uniform(-0.3, 0.3), rest=(y.rest, u.rest)
    )
    late, counts = slice(-count // 4, None), simulator.implementation.scaling.inputs[0]
    assert float(counts.low) < trace.u[late].min() <= trace.u[late].max() < float(counts.high)
    assert np.abs(trace.output + y.rest - r)[late].max() <= recovery.steady_error + 1e-9 * y.span


def _proved(given):
    """What `generate` gives, without the margins and checks that no claim here depends on."""
    design = run_method(given)
    choice = implement(given.model, design, given.tables.code.format)
    code, certificate = choice.implementation, choice.certificate
    files = {} if certificate.failure else render("loop", given.model, code, certificate)
    fields = claims(given.model, code.program, certificate)
    return Result(given, fields, design.controller, [], code, certificate, files)


def try_to_leave(seed, curved=False):
    """What was proved and tested for one loop, as a set of words. Asserts that it all holds."""
    try:
        result = _proved(saturating_spec(seed, curved))
    except (InfeasibleError, InputError):
        return {"refused"}
    (model, program, certificate), random = result.certified, np.random.default_rng([seed, 2])
    if certificate.failure:
        return {"not proved stable"}
    (envelope,), (y,), (u,), found = certificate.envelopes, model.outputs, model.inputs, set()
    with Simulator("loop", result.files, program) as simulator:
        if envelope.metrics:
            found |= {"envelope", *["leaves its limits"] * envelope.linear}
            worst = worst_runs(simulator, model, envelope)
            assert not worst.outside, worst.outside.detail
            for i, bound in enumerate(certificate.scenarios[0].within):
                assert worst.extreme[f"within[{i}]"][0] <= bound + 1e-9 * y.span
            count = min(len(envelope.y), 1500) + 50
            for _ in range(12):
                plant, inputs = _member(model, random), _inputs(model, random, count)
                run = scenario_runner(simulator, model, envelope.scenario, plant, count)(*inputs)
                _assert_inside(envelope, run.y, run.u, 1e-9 * y.span)
                if min(run.u.min() - u.range[0], u.range[1] - run.u.max()) < u.span / 200:
                    found.add("saturates")
            if not program.format.is_float:  # The reference then computes what the C does.
                _assert_inside(
                    envelope, *clipping_run(result, random, min(count, 500)), 1e-6 * y.span
                )
        if certificate.recovery.proved:
            found.add("recovery")
            for _ in range(4):
                _assert_recovers(simulator, model, certificate.recovery, random)
        if certificate.following and not certificate.following.condition:
            found.add("following")
            check = following_check(simulator, model, certificate.following)
            assert check.passed, check.detail
    return found or {"nothing"}
