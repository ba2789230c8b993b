"""The shaped method beside a differential-evolution search for a PID: shaped.py [PLANTS.json]

The plants are by default those of plants.json, whose fields docs/benchmarks.md describes.
"""

import json
import statistics
import sys
import tempfile
import time
from pathlib import Path

from common import Targets, peak_megabytes, published_plants, side_by_side

# isort: split
import numpy as np
from scipy.optimize import differential_evolution
from scipy.signal import lfilter

from superstable.designer import Limits, Loop, Plant, Problem, Structure, shaped
from superstable.designer.analysis.limit_measurement import measure


def plant_of(entry: dict, faster: float = 1, longer: float = 1) -> Plant:
    build = getattr(Plant, f"from_{entry['domain']}")
    h = entry["sample_time"] / faster
    return build(entry["num"], entry["den"], h, delay=entry["delay"] * longer)


def ours(entry: dict, order: int, **changes: float) -> tuple[float, int]:
    """The load error, and the samples that the response lasts."""
    problem = Problem(plant_of(entry, **changes), limits=Limits(**entry["limits"]))
    design = shaped(problem, Structure(order, order))
    loop = Loop(problem.plant, design.controller)
    assert all(m.met for m in measure([loop], problem.limits))
    return design.objective, len(loop.inverse)


def pid_search(entry: dict, samples: int) -> float:
    """Search ki, kp, kd and the derivative's pole, with scipy's defaults but for the tolerance."""
    plant, limits = plant_of(entry), entry["limits"]
    a, b, gain = np.asarray(plant.a), np.asarray(plant.b), limits["noise_gain"]
    powers = np.exp(-1j * np.outer(np.geomspace(1e-4, np.pi, 1000), np.arange(len(a) + len(b) + 2)))
    a_at, b_at, pulse = powers[:, : len(a)] @ a, powers[:, : len(b)] @ b, np.eye(1, samples)[0]

    def cost(x: np.ndarray) -> float:
        ki, (kp, kd), pole = 10 ** x[0], np.sinh(x[1:3]) / 1000, 1 - 10 ** x[3]
        F = np.array([1, -pole])
        R = np.convolve(F, [1, -1])
        T = gain * (kp * R + ki * np.append(F, 0) + kd * np.array([1, -2, 1]))
        k = np.polynomial.polynomial.polyadd(np.convolve(a, R), np.convolve(b, T))
        if (radius := np.abs(np.roots(k)).max()) >= 1:
            return 1000 + radius
        R_at, T_at = powers[:, :3] @ R, powers[:, :3] @ T
        inverse = np.abs(a_at / (a_at * R_at + b_at * T_at))
        peaks = (
            (inverse * abs(R_at)).max() / limits["sensitivity"],
            (inverse * abs(T_at)).max() / gain,
        )
        if max(peaks) > 1:
            return 100 + np.log(max(peaks))
        # A response that outlasts the run is no better than its sum, 1/ki.
        return np.log(max(np.abs(lfilter(np.convolve(b, F), k, pulse)).sum(), 1 / (ki * gain)))

    bounds = [(-6, 0), (-8, 8), (-8, 8), (-3, 0.3)]
    random = np.random.default_rng(0)
    best = differential_evolution(cost, bounds, tol=0, atol=2e-3, seed=random, polish=False).fun
    return float(np.exp(best)) if best < 100 else float("inf")


def quality_and_time(entries: list[dict], targets: Targets) -> None:
    print("plant                     order 2/PID  order 4/ref  search/PID   ours s  search s")
    second, fourth, times = [], [], []
    for entry in entries:
        start = time.perf_counter()
        high, samples = ours(entry, 4)
        middle = time.perf_counter()
        searched = pid_search(entry, samples)
        taken = middle - start, time.perf_counter() - middle
        times.append(taken[0] / taken[1])
        pid, reference = (entry["load_error"][key] or np.nan for key in ("best_pid", "order_4"))
        second.append(ours(entry, 2)[0] / pid)
        fourth.append(high / reference)
        row = (second[-1], fourth[-1], searched / pid, *taken)
        print(f"{entry['name']:26}" + "".join(f"{x:11.3f}" for x in row), flush=True)
    targets.add("order 2 over best_pid, worst", np.nanmax(second), at_most=1.01)
    targets.add("order 4 over order_4, worst", np.nanmax(fourth), at_most=1.02)
    targets.add("time over the search's, median", statistics.median(times), at_most=0.5)


def scaling(entries: list[dict], targets: Targets) -> None:
    for label, change, applies in (
        ("sample rate", "faster", lambda entry: entry["domain"] == "s"),
        ("dead time", "longer", lambda entry: entry["delay"] > 0),
    ):
        ratios = []
        for entry in filter(applies, entries):
            tasks = (lambda e=entry, c=change, x=x: ours(e, 4, **{c: x}) for x in (1, 10))
            base, scaled = side_by_side(*tasks, repeats=1)
            ratios.append(scaled / base)
        targets.add(
            f"time at ten times the {label}, worst of {len(ratios)}", max(ratios), at_most=15
        )


def memory(entries: list[dict], targets: Targets) -> None:
    sizes = []
    with tempfile.TemporaryDirectory() as folder:
        for entry in entries:
            path = Path(folder) / "spec.toml"
            plant = [f"{key} = {json.dumps(entry[key])}" for key in ("num", "den", "delay")]
            limits = [f"{key} = {value}" for key, value in entry["limits"].items()]
            head = ['name = "p"', f"sample_time = {entry['sample_time']}", "design.order = 4"]
            tables = ["[plant]", f'variable = "{entry["domain"]}"', *plant, "[limits]", *limits]
            path.write_text("\n".join([*head, *tables]))
            sizes.append(peak_megabytes("-m", "superstable.frontend", "design", path))
    targets.add("order 4, peak MB", max(sizes), at_most=500)


if __name__ == "__main__":
    plants, targets = published_plants(sys.argv), Targets()
    for part in (quality_and_time, scaling, memory):
        part(plants, targets)
    targets.finish()
