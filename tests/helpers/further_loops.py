"""Seeded random loops with further inputs, and a simulation of them that uses only scipy."""

import numpy as np
from saturating_loops import _plain, _telegraph
from scipy.linalg import block_diag, expm

from superstable.designer import InfeasibleError, InputError
from superstable.firmware_sim import Reference
from superstable.frontend import Spec, build

from support import FORMATS


def further_tables(seed):
    """y lags or integrates an inner signal, which lags u. A PI on y, and perhaps a P inside."""
    random = np.random.default_rng([seed, 3])
    sensor, wrap, variable, feed = (random.random(4) < [0.45, 0.35, 0.4, 0.6]).tolist()
    fast, slow = round(random.uniform(1, 5), 2), random.choice([12.5, 16, 20, 25, 32, 40, 50])
    gain, leak = (
        round(random.choice([-1, 1]) * 10 ** random.uniform(-1, 1), 2),
        random.choice([1, 1, 0, -0.2]),
    )
    delay = round(random.choice([0, random.uniform(0, 2)]), 2)
    inner = sensor * random.uniform(0.2, 0.6) * fast / (delay + 1) / gain
    speed = random.uniform(2.5, 5) * (fast / (1 + inner * gain) + delay + 0.5)
    kp = (1 + inner * gain) * slow / gain / speed
    T = np.array([kp + kp / 4 / speed, -kp])
    limit = max(abs(kp) * 10 ** random.uniform(-0.5, 0.8), 2.5 * abs(leak / gain))
    rest = random.choice([0, 0, 0.3])
    signals = {
        "y_range": [-4, 4],
        "u_range": [-limit, limit],
        "y_rest": rest,
        "u_rest": rest * limit / 3,
    }
    signals |= {"disturbance": limit * random.choice([0, 0.02]), "noise": random.choice([0, 0.005])}
    A, wait = [[round(-leak / slow, 9), 1 / slow], [0, -1 / fast]], int(8 * speed + slow)
    tables = {
        "name": "loop",
        "sample_time": 1.0,
        "plant": {"variable": "s", "A": A, "B": [0, gain / fast], "C": [1, 0], "delay": delay},
        "uncertainty": {"gain": random.choice([0, 0.15]), "delay": random.choice([0, 0, 0.2])},
        "signals": signals,
        "controller": {
            "R": [1, -1],
            "T": T,
            "S": T + random.choice([0, -0.4]) * kp * np.array([1, -1]),
        },
        "code": {"format": FORMATS[seed % 4], "variable_range": variable},
    }
    targets = [rest + 1, rest + random.uniform(-1, 1)]
    if wrap:
        turn = random.choice([8.0, 6.3, 10.0])
        signals |= {"y_wrap": turn, "y_range": [0, turn], "y_rest": turn - random.choice([0.3, 2])}
        signals |= (
            {"y_lsb": turn / random.choice([4000, 2**12, 2**16, 3601])}
            if random.random() < 0.6
            else {}
        )
        targets = [(signals["y_rest"] + x - rest) % turn for x in targets]
    scenario = {"setpoint": [[0, targets[0]], [wait, targets[1]]][: random.integers(1, 3)]}
    further = {"rest": rest, "noise": 0.0}
    if sensor:
        size = 1.5 * limit * abs(gain) * random.choice([1, 1, 1, 0.3]) + 1
        noisy = {"noise": size * random.choice([0, 1e-3])}
        tables["sensors"] = [further | noisy | {"name": "v", "C": [0, 1], "range": [-size, size]}]
        tables["controller"]["further"] = {"v": [inner, -inner * random.choice([1, 1, 1, 0.98])]}
    if feed:
        size, own = round(limit * random.uniform(0.05, 0.3), 3), round(random.uniform(1, 20), 1)
        path = {"gain": random.choice([-size, size])}
        if not sensor and random.random() < 0.7:
            path = {"tf": f"{size * gain:.4f}/(({slow}*s + {leak})*({own}*s + 1))"}
        ends = [random.choice([-1, 0]), 1]
        tables["feedforward"] = [
            further | path | {"name": "f", "range": ends, "noise": random.choice([0, 0.01])}
        ]
        scenario["feedforward"] = {"f": [[int(wait * random.uniform(0, 1.5)), random.choice(ends)]]}
    if variable:
        narrow = signals["u_rest"] + np.sort(random.uniform(-0.5, 0.5, 2)) * limit * [
            1,
            random.choice([0, 1]),
        ] * (leak >= 0)
        narrow = np.sort(narrow) if leak >= 0 else 0.8 * np.array([-limit, limit])
        start = int(wait * random.choice([0, 0.5]))
        scenario["u_range"] = [
            [start, *narrow],
            [start + random.integers(1, wait // (1 + 4 * (leak <= 0))), -limit, limit],
        ]
    if random.random() < 0.15:
        signals["u_rate"] = limit * random.uniform(0.3, 1)
    if random.random() < 0.3:
        tables["setpoint"] = {"rate": 6 / wait} | ({"acceleration": 0.5 / wait} if seed % 3 else {})
    if random.random() < 0.5:
        signals["step"] = random.choice([0.1, 1.0])
    return _plain(tables | {"scenarios": [scenario]})


def _sampled(tables, random):
    """For a plant of the set: x⁺ = Φx + Γ₁z(t − n − 1) + Γ₀z(t − n) + Γf, as those four and n."""
    plant, ranges = tables["plant"], tables["uncertainty"]
    A, B = block_diag(plant["A"], [[0]]), np.zeros((3, 2))
    B[1, 0] = plant["B"][1] * (1 + ranges["gain"] * random.choice([-1, 1, random.uniform(-1, 1)]))
    if text := tables.get("feedforward", [{}])[0].get("tf"):
        size, own = float(text.split("/")[0]), float(text.split("*(")[1].split("*")[0])
        A[0, 2], A[2, 2], B[2, 1] = A[0, 1], -1 / own, size / own
    whole, part = divmod(max(plant["delay"] + ranges["delay"] * random.uniform(-1, 1), 0), 1)
    block = np.block([[A, B], [np.zeros((2, 5))]])
    full, late = expm(block)[:3], expm(block * (1 - part))[:3, 3]
    return full[:, :3], full[:, 3] - late, late, full[:, 4], int(whole)


def simulate(result, tables, random, r, f, limits):
    """y, u and the inner signal, as deviations, under random disturbance and noise."""
    signals, code, count = tables["signals"], result.manifest["code"], len(r)
    (transition, early, late, fed, whole), model = _sampled(tables, random), result.spec.model
    feed, turn = tables.get("feedforward", [{"rest": 0.0}])[0], signals.get("y_wrap")
    z = signals["disturbance"] * _telegraph(random, count) + feed.get("gain", 0) * (
        f - feed["rest"]
    )
    noises = [x.noise * _telegraph(random, count) for x in model.readings]
    controller, x, found = Reference(result.implementation), np.zeros(3), np.zeros((count, 3))
    lsbs = [code["y_lsb"]] * 2 + [each["lsb"] for each in code["inputs"]]

    def counted(value, lsb):
        if "float" in code["format"]:
            return float(np.dtype(code["format"]).type(value))
        return int(np.array(int(np.floor(value / lsb + 0.5))).astype(code["format"]))

    for t in range(count):
        true = [signals["y_rest"] + x[0], *(each.rest + x[1] for each in model.sensors)]
        true += [f[t]] * len(model.feedforward)
        values = [r[t], *(value + noise[t] for value, noise in zip(true, noises, strict=True))]
        values[:2] = np.mod(values[:2], turn) if turn else values[:2]
        if model.inputs[0].variable:
            controller.set_range(*(counted(end, code["u_lsb"]) for end in limits[t]))
        setpoint, y, *further = map(counted, values, lsbs)
        u = controller.step(setpoint, y, further=further) * code["u_lsb"] - signals["u_rest"]
        found[t], z[t] = (x[0], u, x[1]), z[t] + u
        before = [z[i] if i >= 0 else 0.0 for i in (t - whole - 1, t - whole)]
        x = transition @ x + early * before[0] + late * before[1] + fed * (f[t] - feed["rest"])
    return found.T


def _levels(events, start, count):
    found = np.tile(np.array(start, float), (count, 1))
    for time, *values in events:
        found[int(time) :] = values
    return found


def try_to_exceed(seed):
    """What was proved and tested for one loop, as a set of words. Asserts that it all holds."""
    tables, random = further_tables(seed), np.random.default_rng([seed, 4])
    try:
        result = build(Spec.from_dict(tables))
    except (InfeasibleError, InputError):
        return {"refused"}
    model, certificate, signals = result.spec.model, result.certificate, tables["signals"]
    if certificate.failure:
        return {"not proved stable"}
    failures = [check for check in result.checks if not check.passed and check.name != "saturation"]
    assert not failures, (seed, failures)
    (envelope,), (scenario,), (y,), (u,) = (
        certificate.envelopes,
        tables["scenarios"],
        model.outputs,
        model.inputs,
    )
    uses = {
        "sensor": model.sensors,
        "feed-forward": model.feedforward,
        "angle": y.wrap,
        "limits": u.variable,
    }
    count, found = min(len(envelope.y), 500) + 150, set()
    slack = (
        1e-4 if "32" in tables["code"]["format"] and "float" in tables["code"]["format"] else 1e-8
    )
    f_rest = model.feedforward[0].rest if model.feedforward else 0.0
    for _ in range(4 * bool(envelope.metrics)):
        found |= {"envelope", *(f"envelope with {word}" for word, used in uses.items() if used)}
        r = _levels(scenario["setpoint"], [y.rest], count)[:, 0]
        f = _levels(scenario.get("feedforward", {}).get("f", []), [f_rest], count)[:, 0]
        limits = _levels(scenario.get("u_range", []), u.range, count)
        run = simulate(result, tables, random, r, f, limits)
        tubes = zip(
            (envelope.y, envelope.u, *envelope.sensors), (y, u, *model.sensors), run, strict=False
        )
        for tube, signal, values in tubes:
            tube, room = tube.padded(count), slack * signal.span
            inside = (tube.low[:count] - room <= values + signal.rest) & (
                values + signal.rest <= tube.high[:count] + room
            )
            assert inside.all(), (seed, signal.name, np.argmin(inside))
    for _ in range(4 * ("step" in signals and result.verdict == "proved")):
        found |= {"bounds", *(f"bounds with {word}" for word, used in uses.items() if used)}
        r = np.where(np.arange(count) >= random.integers(50), y.step * random.choice([-1, 1]), 0)
        f = _telegraph(random, count).clip(
            *(model.feedforward[0].range if model.feedforward else (0, 0))
        )
        out, effort, _ = simulate(result, tables, random, y.rest + r, f, [u.range] * count)
        assert np.abs(r - out).max() <= certificate.bounds["tracking_error"] + slack, seed
        assert np.abs(effort + u.rest).max() <= certificate.bounds["control"] + slack * u.span, seed
    return found or {"nothing"}
