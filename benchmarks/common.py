"""Timing and reporting that the benchmarks share."""

import json
import multiprocessing
import os
import statistics
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The same for both sides of every ratio.

ROOT = Path(__file__).resolve().parent.parent


def side_by_side(*tasks: Callable[[], object], repeats: int = 7) -> list[float]:
    """Median seconds of each task, run in turn after one warm-up."""
    times: list[list[float]] = [[] for _ in tasks]
    for _ in range(repeats + 1):
        for task, taken in zip(tasks, times, strict=True):
            start = time.perf_counter()
            task()
            taken.append(time.perf_counter() - start)
    return [statistics.median(taken[1:]) for taken in times]


def in_parallel(task: Callable, arguments: list[tuple]) -> list:
    workers = min(multiprocessing.cpu_count(), 61)  # Windows cannot wait for more.
    with multiprocessing.get_context("spawn").Pool(workers) as pool:
        return pool.starmap(task, arguments, chunksize=1)


def _attempt(task: Callable[[int], set[str]], seed: int) -> set[str]:
    if seed % 100 == 0:
        print(f"seed {seed}", flush=True)
    try:
        return task(seed)
    except AssertionError as error:
        print(f"seed {seed}: {error!r}", flush=True)
        return {"broken"}


def search(task: Callable[[int], set[str]], count: int) -> Counter[str]:
    """How often each word comes back from the task, on the seeds that the command line names."""
    count, first = [*map(int, sys.argv[1:]), *[count, 0][len(sys.argv) - 1 :]]
    outcomes = in_parallel(_attempt, [(task, seed) for seed in range(first, first + count)])
    found = Counter(word for words in outcomes for word in words)
    print(dict(found))
    return found


_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
print(status, time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measured(*arguments: object) -> tuple[int, float, float]:
    """The exit status and seconds of `python ARGUMENTS`, and the MB of its largest process."""
    command = [sys.executable, "-c", _MEASURE, sys.executable, *map(str, arguments)]
    status, seconds, size = subprocess.run(command, check=True, capture_output=True).stdout.split()
    return int(status), float(seconds), int(size) / (1e6 if sys.platform == "darwin" else 1e3)


def peak_megabytes(*arguments: object) -> float:
    status, _, megabytes = measured(*arguments)
    assert status == 0, arguments
    return megabytes


def published_plants(arguments: list[str]) -> list[dict]:
    """The entries with limits in the file that the command line names, by default plants.json."""
    path = Path(arguments[1]) if arguments[1:] else ROOT / "benchmarks/plants.json"
    return [entry for entry in json.loads(path.read_text("utf-8")) if "limits" in entry]


class Targets:
    """Prints each figure beside its target, and ends with status 1 if one was missed."""

    def __init__(self) -> None:
        self.missed = 0

    def add(
        self, what: str, value: float, *, at_most: float | None = None, at_least: float = 0
    ) -> None:
        met = value >= at_least if at_most is None else value <= at_most
        target = f"at least {at_least:g}" if at_most is None else f"at most {at_most:g}"
        print(f"{'ok    ' if met else 'MISSED'} {what}: {value:.4g} ({target})", flush=True)
        self.missed += not met

    def finish(self) -> None:
        sys.exit(1 if self.missed else 0)
