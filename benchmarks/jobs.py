"""Whole builds of specs as users first write them, beside an import: jobs.py [NAME ...]

A NAME is that of a spec, or "first_specs" for all in that folder.
"""

import json
import statistics
import subprocess
import sys
import tempfile
import time
import tomllib
from functools import partial
from pathlib import Path

from common import ROOT, Targets, measured, side_by_side

# isort: split
from superstable.codegen import certify
from superstable.designer.polynomials import response_bounds, slow_modes
from superstable.frontend import Spec, generate, load_spec

TOOL = "-m", "superstable.frontend"
JOBS = [*sorted((ROOT / "benchmarks/jobs").glob("*.toml")), ROOT / "examples/cart_pendulum.toml"]
FIRST = sorted((ROOT / "benchmarks/first_specs").glob("*.toml"))
SIMULATED = 600  # samples


def unit() -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import control"], check=True)
    return time.perf_counter() - start


def first_specs(targets: Targets, names: list[str]) -> None:
    """Each is built with --quick and without, and its C is simulated. Status 3 is a refusal."""
    ratios = []
    for path in (x for x in FIRST if {x.stem, x.parent.name} & set(names) or not names):
        imported, found = unit(), []
        for flags, most in ((["--quick"], 5), ([], 15)):
            with tempfile.TemporaryDirectory() as out:
                status, seconds, _ = measured(*TOOL, "build", path, "-o", out, *flags)
                assert status in (0, 1, 3), path
                found += [json.loads(x.read_text("utf-8")) for x in Path(out).glob("*.json")]
                verdict = found[-1]["verdict"] if found else "refused"
                what = f"{' '.join([path.stem, *flags])}, {verdict}, {seconds:.1f} s"
                targets.add(f"{what} over {imported:.1f} s", seconds / imported, at_most=most)
                ratios += [seconds / imported] * len(flags)
                if found and not flags:
                    targets.add(
                        f"{path.stem}, simulate", simulated(path, out) / imported, at_most=2
                    )
        assert all(x["implementation"] == found[0]["implementation"] for x in found), path
    if ratios:
        targets.add("median with --quick", statistics.median(ratios), at_most=2.5)


def simulated(path: Path, folder: str) -> float:
    """Seconds to simulate each scenario for `SIMULATED` samples past the last event of all."""
    model = load_spec(path).model
    events = max(len(model.known(x).r) for x in model.scenarios or model.steps)
    duration = float((events + SIMULATED) * model.plant.sample_time)
    status, seconds, _ = measured(*TOOL, "simulate", folder, "--duration", duration)
    assert status in (0, 1), path
    return seconds


def builds(targets: Targets, names: list[str]) -> None:
    ratios = []
    for path in (x for x in JOBS if x.stem in names or not names):
        imported = unit()
        with tempfile.TemporaryDirectory() as out:
            status, seconds, megabytes = measured(*TOOL, "build", path, "-o", out)
        assert status in (0, 1), path  # Two of the given controllers miss their limits.
        ratios.append(seconds / imported)
        targets.add(f"{path.stem}, {seconds:.1f} s over {imported:.1f} s", ratios[-1], at_most=5)
        targets.add(f"{path.stem}, peak MB", megabytes, at_most=500)
    if ratios:
        targets.add("median", statistics.median(ratios), at_most=2)


def sample_rate(targets: Targets) -> None:
    tables = tomllib.loads((ROOT / "benchmarks/jobs/fast_sampling.toml").read_text("utf-8"))

    def afresh(result) -> None:
        for function in (response_bounds.invert, slow_modes._tabulated):
            function.cache_clear()
        assert certify(result.spec.problem, result.implementation).verdict == "proved"

    results = (generate(Spec.from_dict(tables | {"sample_time": h})) for h in ("1 ms", "1 us"))
    slow, fast = side_by_side(*(partial(afresh, x) for x in results), repeats=1)
    targets.add(
        f"certificate at 1 us, {fast:.1f} s, over 1 ms, {slow:.1f} s", fast / slow, at_most=10
    )


if __name__ == "__main__":
    targets = Targets()
    first_specs(targets, sys.argv[1:])
    if not sys.argv[1:]:
        sample_rate(targets)
    builds(targets, sys.argv[1:])
    targets.finish()
