"""Order-4 controllers in every format, and the certificate's cost: formats.py [PLANTS.json]"""

import sys
import time
from dataclasses import replace

from common import Targets, published_plants, side_by_side

# isort: split
import numpy as np
from shaped import plant_of

from superstable.codegen import certify, implement, render
from superstable.codegen.proof.kernel import overflow
from superstable.designer import Limits, Loop, Problem, Signals, Structure, shaped
from superstable.designer.polynomials import response_bounds, slow_modes
from superstable.firmware_sim import Simulator
from superstable.firmware_sim.checks.on_host import run_checks
from superstable.frontend.results.checks import design_checks


def designed(entry: dict, faster: float = 1):
    """The design, with ranges that hold a unit step in w and the step in r that moves y as far."""
    problem = Problem(plant_of(entry, faster), limits=Limits(**entry["limits"]))
    start = time.perf_counter()
    design = shaped(problem, Structure(4, 4))
    seconds = time.perf_counter() - start
    loop = Loop(problem.plant, design.controller)
    y = float(loop.load.peak)
    u = 2 * max(2.0, y * float(loop.effort.peak))
    signals = Signals((-8 * y, 8 * y), (-u, u), step=y)
    return replace(problem, signals=signals), design, seconds


def in_format(problem: Problem, design, name: str) -> tuple[float, float, str]:
    """The load error's relative change in the compiled C, counts left once settled, the verdict."""
    choice = implement(problem, design, name)
    implementation, certificate = choice.implementation, choice.certificate
    files = render("p", problem, implementation, certificate)
    assert not certificate.failure
    checks = design_checks(problem, implementation.controller)
    checks += run_checks("p", files, problem, implementation, certificate).checks
    assert all(check.passed for check in checks), checks
    loop = Loop(problem.plant, design.controller)
    spent = np.cumsum(np.abs(loop.load.values))
    count = int(np.searchsorted(spent, 0.999 * spent[-1])) + 1
    with Simulator("p", files, implementation) as simulator:
        load = np.abs(simulator.loop(problem.plant, np.zeros(count), 1.0).output).sum()
        step = simulator.loop(problem.plant, np.full(4 * len(loop.inverse), problem.step))
    left = np.abs(step.r - step.y)[len(step.r) // 2 :].max()
    shape = f"{implementation.accumulator_bits or ''}/{implementation.accumulating}"
    return (
        abs(load / design.objective - 1),
        left * ("int" in name),
        f"{certificate.verdict} {shape}",
    )


def certificate_seconds(problem: Problem, design) -> float:
    implementation = implement(problem, design, "float32").implementation

    def afresh() -> None:
        response_bounds.invert.cache_clear()
        slow_modes._tabulated.cache_clear()
        overflow._gains.cache_clear()
        certify(problem, implementation)

    return side_by_side(afresh, repeats=3)[0]


if __name__ == "__main__":
    targets, changes, counts, costs, growths = Targets(), [], [], [], []
    for entry in published_plants(sys.argv):
        problem, design, seconds = designed(entry)
        rows = [in_format(problem, design, x) for x in ("int16", "int32", "float32", "float64")]
        changes += [row[0] for row in rows]
        counts += [row[1] for row in rows]
        base = certificate_seconds(problem, design)
        costs.append(base / seconds)
        if entry["domain"] == "s":
            growths.append(certificate_seconds(*designed(entry, 10)[:2]) / base)
        cells = (f"{100 * change:5.2f} % {left:g} {verdict:14}" for change, left, verdict in rows)
        print(f"{entry['name']:26}", *cells, f"{costs[-1]:.2f} {growths[-1]:.1f}", flush=True)
    targets.add("change of the load error in C, worst %", 100 * max(changes), at_most=5)
    targets.add("counts of error once settled, worst", max(counts), at_most=2)
    targets.add("certificate time over design time, worst", max(costs), at_most=1)
    targets.add("certificate time for a loop ten times slower, worst", max(growths), at_most=15)
    targets.finish()
