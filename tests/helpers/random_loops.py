"""Seeded random loops, and a simulation of them that shares nothing with the product's."""

import numpy as np
from scipy.signal import cont2discrete, lsim

from superstable.designer import InfeasibleError, InputError, Plant, Structure, fixed_poles
from superstable.firmware_sim import Reference
from superstable.frontend import Spec, build

from support import FORMATS, series, stable_polynomial


def _plant(random):
    order = int(random.integers(1, 4))
    gain = float(random.choice([-1, 1]) * 10 ** random.uniform(-2, 2))
    if random.random() < 0.5:
        den = stable_polynomial(random, order, 1.15)
        num = [*[0.0] * int(random.integers(1, 4)), gain, gain * random.uniform(-0.6, 1.5)]
        table = {"variable": "q", "num": num, "den": den.tolist()}
        if random.random() < 0.3:
            table["disturbance"] = random.normal(size=2).tolist()
        return table
    poles = -(10 ** random.uniform(-1.5, 0.5, order)) * random.choice([1, 1, 1, 0, -0.1], order)
    delay = float(random.choice([0, 1, round(random.uniform(0, 3), 2)]))
    return {"variable": "s", "num": [gain], "den": np.poly(poles).tolist(), "delay": delay}


def random_spec(seed):
    """A pole-placement controller with ranges from roomy to tight, in one of the four formats."""
    random = np.random.default_rng(seed)
    table = _plant(random)
    given = {key: value for key, value in table.items() if key != "variable"}
    plant = getattr(Plant, f"from_{table['variable']}")(sample_time=1.0, **given)
    integrators = int(random.choice([0, 1, 1, 1, 2]))
    order = max(plant.a.degree, plant.b.degree) + integrators
    k = stable_polynomial(random, order + 1, random.choice([0.5, 0.9, 0.97]))
    structure = Structure(order, order, dof=int(random.integers(1, 3)), integrators=integrators)
    law = fixed_poles(plant, structure, k, "h2").controller
    k = law.characteristic(plant)
    to_y, to_u = (np.abs(series(n, k, 1000)).sum() for n in (plant.c * law.R, plant.a * law.T))
    fragility = np.abs(series(plant.b * law.T, k, 1000)).sum()
    disturbance, noise = random.choice([0, 0.1, 3]) / to_y, random.choice([0, 0.01]) / fragility
    y_size = 2 * (4 + fragility) * random.uniform(1, 4)
    u_size = (to_u + disturbance * (1 + fragility)) * 10 ** random.uniform(-0.3, 1.3)
    signals = {"y_range": [-y_size, y_size], "u_range": [-u_size, u_size * random.uniform(1, 2)]}
    signals |= {"disturbance": disturbance, "noise": noise}
    if random.random() < 0.3:
        signals |= {"y_rest": y_size / 5, "u_rest": u_size / 5}
    if random.random() < 0.3:
        signals |= {"y_lsb": y_size / 2000, "u_lsb": u_size / 2000}
    if random.random() < 0.2:
        signals["u_rate"] = u_size * random.uniform(0.3, 3)
    uncertainty = {}
    if random.random() < 0.3:
        uncertainty["gain"] = 0.2 / max(fragility, 1)
    if random.random() < 0.1 and table["variable"] == "s":
        uncertainty["delay"] = 0.2 / max(fragility, 1)
    if random.random() < 0.2:
        for key, n in (("num_l1", law.T), ("den_l1", law.R)):
            uncertainty[key] = 0.1 / np.abs(series(n, k, 1000)).sum()

    def plain(values):
        return {key: np.asarray(value).tolist() for key, value in values.items()}

    return Spec.from_dict({
        "name": "loop", "sample_time": 1.0, "plant": table,
        "signals": plain(signals), "uncertainty": plain(uncertainty),
        "controller": plain({"R": law.R, "S": law.S, "T": law.T}),
        "code": {"format": FORMATS[seed % 4]},
    })  # fmt: skip


def inner_plant(spec, random):
    """a, b and c of a plant from inside the set, sampled by scipy on a grid of hundredths."""
    table, uncertainty = spec.tables.plant, spec.tables.uncertainty
    a, b, c = np.array(table.den), np.array(table.num), table.disturbance
    if table.variable == "s":
        a = cont2discrete((table.num, table.den), 1.0)[1]
        c = c and cont2discrete((c, table.den), 1.0)[0][0]
        spread = int(100 * uncertainty.delay)
        late = max(round(100 * table.delay) + int(random.integers(-spread, spread + 1)), 0)
        t = np.arange(100 * (len(a) + 5) + 1) / 100
        step = np.append(np.zeros(late), lsim((table.num, table.den), np.ones_like(t), t)[1])
        b = np.convolve(np.convolve(a, [1, -1]), step[::100])[: len(a) + -(-late // 100)]
    b = b * (1 + uncertainty.gain * random.uniform(-1, 1))
    for p, radius in ((a, uncertainty.den_l1), (b, uncertainty.num_l1)):
        p[random.integers(1, len(p))] += radius * random.choice([-1, 1])
    return a, b, b if c is None else np.array(c)


def greedy_peaks(result, seed, count=300):
    """The largest |r − y| and |u| when each input has the sign that most harms the last sample."""
    random, signals = np.random.default_rng(seed), result.spec.problem.signals
    a, b, c = inner_plant(result.spec, random)
    law, code = result.manifest["implemented"], result.manifest["code"]
    k = np.polynomial.polynomial.polyadd(np.convolve(a, law["R"]), np.convolve(b, law["T"]))
    w = -signals.disturbance * np.sign(series(np.convolve(c, law["R"]), k, count))[::-1]
    noise = signals.noise * np.sign(series(np.convolve(b, law["T"]), k, count))[::-1]
    r = np.where(np.arange(count) >= count - 1 - random.integers(4), signals.step, 0.0)
    y_rest, u_rest = signals.y_rest / code["y_lsb"], signals.u_rest / code["u_lsb"]
    convert = (
        (lambda x: float(np.dtype(code["format"]).type(x))) if "float" in code["format"] else round
    )
    controller, y, u = Reference(result.implementation), np.zeros(count), np.zeros(count)
    for t in range(count):
        y[t] = sum(p[: t + 1] @ x[t::-1][: len(p)] for p, x in ((b, u), (c, w), (-a, y)))
        counts = (convert(y_rest + x / code["y_lsb"]) for x in (r[t], y[t] + noise[t]))
        u[t] = (controller.step(*counts) - u_rest) * code["u_lsb"]
    return np.abs(r - y).max(), np.abs(u + u_rest * code["u_lsb"]).max()


def try_to_break(seed):
    """The verdict, or "refused", and the share of steady_error reached if disturbance dominates."""
    try:
        result = build(random_spec(seed))
    except (InfeasibleError, InputError):
        return "refused", None
    # Some of these loops really do not come back from saturation; no bound is claimed there.
    failures = [check for check in result.checks if not check.passed and check.name != "saturation"]
    if result.certificate.failure and result.spec.tables.uncertainty.model_fields_set:
        return "not proved stable", None  # The drawn ranges may really hold an unstable loop.
    assert not failures, (seed, failures)
    bounds, budget = result.certificate.bounds, result.certificate.budget["steady_error"]
    if result.verdict != "proved":
        return result.verdict, None
    error, control = greedy_peaks(result, seed)
    assert error <= bounds["tracking_error"] * (1 + 1e-6), seed
    assert control <= bounds["control"] * (1 + 1e-6), seed
    dominated = budget["disturbance"] >= 0.96 * bounds["steady_error"]
    return "proved", result.manifest["reached"]["steady_error"] if dominated else None
