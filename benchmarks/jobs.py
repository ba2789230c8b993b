"""Whole builds of specs as users first write them, beside an import: jobs.py [NAME ...]"""

import statistics
import subprocess
import sys
import tempfile
import time
import tomllib
from functools import partial

from common import ROOT, Targets, measured, side_by_side

# isort: split
from superstable.codegen import certify
from superstable.designer.polynomials import response_bounds, slow_modes
from superstable.frontend import Spec, generate

JOBS = [*sorted((ROOT / "benchmarks/jobs").glob("*.toml")), ROOT / "examples/cart_pendulum.toml"]


def builds(targets: Targets, names: list[str]) -> None:
    ratios = []
    for path in (x for x in JOBS if x.stem in names or not names):
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", "import control"], check=True)
        imported = time.perf_counter() - start
        with tempfile.TemporaryDirectory() as out:
            status, seconds, megabytes = measured(
                "-m", "superstable.frontend", "build", path, "-o", out
            )
        assert status in (0, 1), path  # Two of the given controllers miss their limits.
        ratios.append(seconds / imported)
        targets.add(f"{path.stem}, {seconds:.1f} s over {imported:.1f} s", ratios[-1], at_most=5)
        targets.add(f"{path.stem}, peak MB", megabytes, at_most=500)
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
    sample_rate(targets)
    builds(targets, sys.argv[1:])
    targets.finish()
