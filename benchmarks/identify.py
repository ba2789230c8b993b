"""`superstable identify` on logs of 100,000 and a million rows."""

import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from common import Targets, peak_megabytes, side_by_side

# isort: split
import numpy as np
from scipy.signal import lfilter


def write_log(path: Path, rows: int) -> list[str]:
    """Two lags with a gain of 2 and dead time, under noise and a jittering clock."""
    random = np.random.default_rng(0)
    u = np.repeat(random.uniform(0, 100, rows // 200), 200)
    y = lfilter([0] * 20 + [2 * 0.01 * 0.05], np.poly([0.99, 0.95]), u) + random.normal(0, 1, rows)
    time = 0.01 * (np.arange(rows) + random.uniform(0, 0.1, rows))
    np.savetxt(path, np.column_stack([time, u, y]), "%.4f", ",", header="t,u,y", comments="")
    return ["-m", "superstable.frontend", "identify", str(path), "-o", f"{path}.toml", "--json"]


def run(arguments: list[str]) -> None:
    """The progress bar shows, because standard error is left to the terminal."""
    done = subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.PIPE)
    assert abs(json.loads(done.stdout)["gain"] - 2) < 0.02


def main() -> None:
    targets = Targets()
    with tempfile.TemporaryDirectory() as folder:
        short, long = (write_log(Path(folder, f"log{n}.csv"), n) for n in (100_000, 1_000_000))
        quick, slow = side_by_side(partial(run, short), partial(run, long), repeats=1)
        label = f"a million rows in {slow:.1f} s over 100,000 in {quick:.1f} s"
        targets.add(label, slow / quick, at_most=12)
        targets.add("megabytes for a million rows", peak_megabytes(*long), at_most=1000)
    targets.finish()


if __name__ == "__main__":
    main()
