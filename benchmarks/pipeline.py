"""Design, simulation and a whole build, each beside the usual Python way."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from common import ROOT, Targets, peak_megabytes, side_by_side

# isort: split
import control
import cvxpy
import numpy as np
from scipy.linalg import convolution_matrix

from superstable.designer import Plant, Structure, peak_tracking
from superstable.firmware_sim import Simulator
from superstable.frontend import generate, simulate

NUM, DEN, N = [0, 5, -10], [1, -10.5, 5], 6
PLANT = Plant.from_q(NUM, DEN)
LAG_IN_C = """
static double y;
void plant_init(double sample_time) { y = 48; }
void plant_measure(double *readings) { readings[0] = y; }
void plant_advance(double u) { y += (23 + 0.5 * u - y) * 0.008; }
"""
LAG_IN_PYTHON = """
class Plant:
    def __init__(self, sample_time): self.y = 48.0
    def measure(self): return self.y
    def advance(self, u): self.y += (23 + 0.5 * u - self.y) * 0.008
"""


def ours() -> float | None:
    return peak_tracking(PLANT, Structure(N + 1, N, dof=1)).objective


def through_cvxpy() -> float:
    F, T = cvxpy.Variable(N + 1), cvxpy.Variable(N + 1)
    k = convolution_matrix(np.convolve(DEN, [1, -1]), N + 1) @ F
    k += convolution_matrix([*NUM, 0], N + 1) @ T
    size = cvxpy.norm_inf(convolution_matrix(DEN, N + 1) @ F)
    problem = cvxpy.Problem(cvxpy.Minimize(size), [cvxpy.norm1(k[1:]) + 1 <= k[0]])
    return float(problem.solve(solver=cvxpy.HIGHS))


def design(targets: Targets) -> None:
    assert np.isclose(ours(), through_cvxpy(), rtol=1e-5)
    mine, theirs = side_by_side(ours, through_cvxpy, repeats=101)
    label = f"n = 6 design, CVXPY {1e3 * theirs:.2f} ms over ours {1e3 * mine:.2f} ms"
    targets.add(label, theirs / mine, at_least=5)


def loop(targets: Targets) -> None:
    result = generate(ROOT / "examples/motor_fixed_poles.toml")
    plant, law = result.spec.problem.plant, result.implementation.controller
    k = law.characteristic(plant)
    numerator = [float((plant.b * law.S)[i]) for i in range(len(k))]
    system = control.ss(control.tf(numerator, list(k), dt=1))
    r = np.ones(200_000)
    with Simulator("motor", result.files, result.implementation) as simulator:
        tasks = (lambda: simulator.loop(plant, r), lambda: control.forced_response(system, U=r))
        assert np.allclose(tasks[0]().output, tasks[1]().outputs, atol=1e-3)
        mine, theirs = side_by_side(*tasks, repeats=5)
    label = f"200,000 samples, forced_response {theirs:.2f} s over ours {1e3 * mine:.1f} ms"
    targets.add(label, theirs / mine, at_least=200)


def plant_in_c(targets: Targets) -> None:
    """The same first-order lag in C and in Python, through `simulate`, less its fixed costs."""
    with tempfile.TemporaryDirectory() as out:
        h = generate(ROOT / "examples/heater_pid.toml", out).spec.tables.sample_time
        rates = []
        for suffix, text, count in ((".c", LAG_IN_C, 8_000_000), (".py", LAG_IN_PYTHON, 100_000)):
            (path := Path(out) / f"lag{suffix}").write_text(text)
            runs = (
                partial(simulate, out, path, scenarios=["step"], duration=n * h)
                for n in (1000, count)
            )
            short, long = side_by_side(*runs, repeats=1)
            rates.append(count / (long - short))
    label = f"samples a second, plant in C {rates[0]:.2g} over plant in Python {rates[1]:.2g}"
    targets.add(label, rates[0] / rates[1], at_least=30)


def build(targets: Targets) -> None:
    def python(*arguments: object) -> None:
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

    with tempfile.TemporaryDirectory() as out:
        spec = ROOT / "examples/peak_tracking.toml"
        command = ("-m", "superstable.frontend", "build", spec, "-o", out)
        mine, theirs = side_by_side(
            lambda: python(*command), lambda: python("-c", "import control")
        )
        label = f"build {mine:.2f} s over import control {theirs:.2f} s"
        targets.add(label, mine / theirs, at_most=1)
        targets.add("build, peak MB", peak_megabytes(*command), at_most=200)


if __name__ == "__main__":
    targets = Targets()
    for part in (design, loop, plant_in_c, build):
        part(targets)
    targets.finish()
