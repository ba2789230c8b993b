"""Recovery, large steps and envelopes on published plants: scenarios.py [PLANTS.json [PART ...]]

The parts are large_steps, tightness and time.
"""

import math
import statistics
import sys
import time
import tomllib
from itertools import compress

from common import ROOT, Targets, in_parallel, peak_megabytes, published_plants, side_by_side

# isort: split
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from superstable.codegen import certify
from superstable.designer import InfeasibleError, Plant
from superstable.designer.polynomials import slow_modes
from superstable.designer.polynomials.response_bounds import invert
from superstable.designer.saturation.large_moves import is_stable_plant
from superstable.firmware_sim import Simulator
from superstable.frontend import Spec, build, design, generate

OVERSHOOT = 0.05


def plant_of(entry: dict) -> Plant:
    read = getattr(Plant, f"from_{entry['domain']}")
    return read(entry["num"], entry["den"], entry["sample_time"], delay=entry["delay"])


def tables(entry: dict, order: int, u_limit: float, **more: object) -> dict:
    plant = {key: entry[key] for key in ("num", "den", "delay")} | {"variable": entry["domain"]}
    signals = {"y_range": [-4, 4], "u_range": [-u_limit, u_limit]} | more.pop("signals", {})
    return {
        "name": "loop",
        "sample_time": entry["sample_time"],
        "plant": plant,
        "uncertainty": {"gain": 0.1},
        "signals": signals,
        "design": {"order": order},
        "limits": entry["limits"] | {"overshoot": OVERSHOOT},
        **more,
    }


def holding(plant: Plant) -> float:
    """The u that holds y at 1."""
    return abs(float(plant.a(1) / plant.b(1)))


def least_error(plant: Plant, size: float, count: int) -> float:
    """The least Σ|r − y| of any input within ±`holding`: an LP in u, y and |r − y|."""

    def times(p: np.ndarray) -> sparse.sparray:
        return sparse.diags_array(p, offsets=-np.arange(len(p)), shape=(count, count))

    one, scale = sparse.eye_array(count), abs(float(plant.a(1))) ** -0.5
    a, b = np.asarray(plant.a) * scale, np.asarray(plant.b) * holding(plant) * scale
    found = linprog(
        np.repeat([0.0, 0.0, 1.0], count),
        A_ub=sparse.block_array([[0 * one, one, -one], [None, -one, -one]]),
        b_ub=np.repeat([size, -size], count),
        A_eq=sparse.hstack([times(b), -times(a), 0 * one]),
        b_eq=np.zeros(count),
        bounds=[(-1, 1)] * count + [(None, None)] * (2 * count),
    )
    assert found.success, found.message
    return found.fun


def large_step(entry: dict, order: int) -> tuple[bool, float, float]:
    """Whether recovery is proved; the overshoot of a step to 80 %, and its error over the least."""
    plant = plant_of(entry)
    scenario = {"setpoint": [[0, 0.8]], "overshoot": OVERSHOOT}
    result = generate(Spec.from_dict(tables(entry, order, holding(plant), scenarios=[scenario])))
    with Simulator("loop", result.files, result.implementation) as simulator:
        y = simulator.loop(plant, np.full(100_000, 0.8)).output
    count = int(np.flatnonzero(np.abs(y - 0.8) > 1e-3).max()) + 200
    rise = int(np.argmax(y > 0.79)) + 50  # The best input has arrived well within three times this.
    ratio = np.abs(y - 0.8)[: 2 * count].sum() / least_error(plant, 0.8, min(count, 3 * rise))
    found = result.manifest["recovery"]["proved"], y.max() / 0.8 - 1, ratio
    print(
        f"{entry['name']:26}{order:3}{found[0]!s:>7}{100 * found[1]:8.2f}{ratio:8.3f}", flush=True
    )
    return found


def saturating(entry: dict, order: int) -> dict:
    """A scenario that saturates, under a disturbance of 2 % of the actuator and some noise."""
    plant = plant_of(entry)
    if is_stable_plant(plant):
        limit, size = holding(plant), 0.7
    else:  # With one degree of freedom, the step would ask for three times the actuator's range.
        limit, size = entry["limits"]["noise_gain"] / 3, 1.0
        limit = max(limit, 4 * holding(plant))
    signals = {
        "disturbance": limit / 50,
        "noise": min(limit / entry["limits"]["noise_gain"] / 50, 2e-3),
    }
    return tables(entry, order, limit, signals=signals, scenarios=[{"setpoint": [[0, size]]}])


def gap(entry: dict, order: int) -> float:
    """The proved overshoot less the worst found, in points."""
    start, given = time.perf_counter(), saturating(entry, order)
    try:
        result = build(Spec.from_dict(given))
    except InfeasibleError:  # An unstable plant may not keep to that overshoot at any speed.
        del given["limits"]["overshoot"]
        result = build(Spec.from_dict(given))
    (proved,), (found,) = result.manifest["scenarios"], result.manifest["scenario_runs"]
    assert all(check.passed for check in result.checks if check.name == "envelopes")
    overshoot = math.inf if proved["overshoot"] is None else 100 * proved["overshoot"]
    clamps = proved["u_max"] is None or proved["u_max"] >= 0.999 * given["signals"]["u_range"][1]
    row = overshoot, 100 * found["overshoot"], time.perf_counter() - start
    print(
        f"{entry['name']:26}{order:3}{clamps!s:>7}" + "".join(f"{x:8.2f}" for x in row), flush=True
    )
    return row[0] - row[1]


def on_each(task, entries: list[dict]) -> list:
    return in_parallel(task, [(entry, order) for entry in entries for order in (2, 4)])


def large_steps(entries: list[dict], targets: Targets) -> None:
    print("plant, order, recovery proved, overshoot in %, error over the least")
    stable = [entry for entry in entries if is_stable_plant(plant_of(entry))]
    recovers, overshoots, ratios = zip(*on_each(large_step, stable), strict=True)
    targets.add(f"loops of {len(ratios)} without proved recovery", recovers.count(False), at_most=0)
    targets.add("overshoot at 80 %, worst", max(overshoots), at_most=OVERSHOOT)
    targets.add("error over the least, median", statistics.median(ratios), at_most=1.03)
    compared = [entry["load_error"]["order_2"] is not None for entry in stable for _ in (2, 4)]
    median = statistics.median(compress(ratios, compared))
    targets.add("the same, on the plants with reference figures", median, at_most=1.03)


def tightness(entries: list[dict], targets: Targets) -> None:
    print("plant, order, saturates, proved and worst overshoot in %, seconds")
    gaps = on_each(gap, entries)
    targets.add(f"points between them, worst of {len(gaps)}", max(gaps), at_most=2.5)
    print(f"median: {statistics.median(gaps):.2f}")


def timed_spec(samples: int) -> Spec:
    """The hot end heats from cold, and a load comes or goes every 3,000 samples."""
    given = tomllib.loads((ROOT / "examples/hotend.toml").read_text("utf-8"))
    given["scenarios"][0]["load"] = [
        [300 * i, -10 * (i % 2)] for i in range(1, samples // 3000 + 1)
    ]
    return Spec.from_dict(given)


def time_and_memory(_: list[dict], targets: Targets) -> None:
    short, long = timed_spec(3000), timed_spec(30_000)
    program = generate(short).implementation.program

    def prove(given: Spec) -> None:
        (claim,) = certify(given.model, program).scenarios
        assert claim.proved, claim
        assert claim.y_max < 216, claim

    def afresh(task):
        invert.cache_clear()
        slow_modes._tabulated.cache_clear()
        task()

    tasks = [lambda: design(short), *(lambda x=x: prove(x) for x in (short, long))]
    designed, proved, longer = side_by_side(*(lambda x=x: afresh(x) for x in tasks), repeats=1)
    print(f"design {designed:.1f} s, certificate {proved:.1f} s and {longer:.1f} s")
    targets.add("certificate of 3,000 samples over the design", proved / designed, at_most=1)
    targets.add("certificate at ten times the samples", longer / proved, at_most=20)
    code = "from scenarios import *; generate(timed_spec(30_000))"
    size = peak_megabytes("-c", f"import sys; sys.path.insert(0, {sys.path[0]!r}); {code}")
    targets.add("30,000 samples, peak MB", size, at_most=1000)


if __name__ == "__main__":
    parts = {"large_steps": large_steps, "tightness": tightness, "time": time_and_memory}
    plants, targets = published_plants(sys.argv), Targets()
    for name in sys.argv[2:] or parts:
        parts[name](plants, targets)
    targets.finish()
