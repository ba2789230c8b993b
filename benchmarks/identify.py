"""Time and memory of `identify` for a million rows, beside 100,000 rows of the same experiment."""

import subprocess
import sys
import tempfile
from pathlib import Path

from common import Targets, peak_megabytes, side_by_side

# isort: split
import numpy as np
from scipy.signal import lfilter


def write_log(path: Path, rows: int) -> None:
    random = np.random.default_rng(0)
    u = np.repeat(random.uniform(0, 100, rows // 500), 500)
    y = 20 + lfilter([0] * 12 + [5e-4], np.poly([0.99, 0.9]), u) + random.normal(0, 0.1, rows)
    table = np.column_stack([0.01 * np.arange(rows), u, y])
    np.savetxt(path, table, fmt="%.3f", delimiter=",", header="t,u,y", comments="")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        commands = []
        for rows in (100_000, 1_000_000):
            write_log(path := Path(folder) / f"log{rows}.csv", rows)
            commands.append(["-m", "superstable.frontend", "identify", path])
        # Standard error stays on the terminal, where the progress bar shows.
        tasks = [
            lambda c=c: subprocess.run([sys.executable, *c], check=True, stdout=subprocess.DEVNULL)
            for c in commands
        ]
        small, large = side_by_side(*tasks, repeats=1)
        targets = Targets()
        targets.add(f"{large:.1f} s over {small:.1f} s", large / small, at_most=12)
        targets.add("a million rows, peak MB", peak_megabytes(*commands[1]), at_most=1000)
        targets.finish()
