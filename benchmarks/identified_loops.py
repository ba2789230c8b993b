"""Identify seeded logs, and try each spec's controller on the true plant: [COUNT [FIRST_SEED]]"""

import sys
import tempfile
from pathlib import Path

from common import ROOT, Targets, search

sys.path.insert(0, str(ROOT / "tests/helpers"))

from simulated_logs import simulated

from superstable.designer import InfeasibleError, InputError
from superstable.frontend import design, identify


def attempt(seed: int) -> set[str]:
    log = simulated(seed)
    with tempfile.TemporaryDirectory() as folder:
        try:
            found = identify(log.save(Path(folder, "log.csv")))
        except InputError:
            return {"refused", f"{log.kind} refused"}
    warned, ratio = bool(found.summary["warnings"]), found.gain / log.gain
    words = {"accepted", "warned" if warned else "no warning"}
    if not warned and (found.summary["integrating"] or not 0.5 < ratio < 2):
        words.add("silently wrong")
    if not warned and abs(1 / ratio - 1) <= found.summary["uncertainty"]["gain"]:
        words.add("gain in range")
    try:
        peak = log.sensitivity(design(found.spec).controller, found.summary["sample_time"])
    except InfeasibleError:
        peak = float("inf")
    if "silently wrong" in words or not peak < 2.5:
        print(f"seed {seed}, {log.kind}: gain × {ratio:.2f}, sensitivity {peak:.2f}, {warned=}")
    return words | ({"robust"} if peak < 2.5 else set())


if __name__ == "__main__":
    counts, targets = search(attempt, 200), Targets()
    targets.add(
        "wrong sign, or gain off by two, with no warning", counts["silently wrong"], at_most=0
    )
    targets.add("logs that crash", counts["broken"], at_most=0)
    label = f"of {counts['accepted']} accepted, stable with a sensitivity under 2.5"
    targets.add(label, counts["robust"] / counts["accepted"], at_least=0.95)
    targets.finish()
