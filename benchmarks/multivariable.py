"""A 4 × 4 design of order 4, beside the 2 × 2 corner of the same plant."""

import json
import tempfile
from functools import partial
from pathlib import Path

from common import Targets, peak_megabytes, side_by_side

# isort: split
from superstable.frontend import build, design


def write_spec(folder: str, size: int) -> Path:
    """Heaters in a row. Each sensor has its own lag, and feels the nearer heaters more."""
    rows = [
        [f"{0.4 ** abs(i - j):.3f}*exp(-{abs(i - j)}*s)/({20 + 5 * i}*s+1)" for j in range(size)]
        for i in range(size)
    ]
    channel = "[[outputs]]\nrange = [-50, 50]\n[[inputs]]\nrange = [-500, 500]\ndisturbance = 1\n"
    path = Path(folder, f"row{size}.toml")
    path.write_text(
        f'name = "row"\nsample_time = 2\nplant.tf = {json.dumps(rows)}\ncode.format = "int32"\n'
        f"design = {{order = 4, poles = [0.7, 0.7]}}\n{channel * size}"
    )
    return path


def main() -> None:
    targets = Targets()
    with tempfile.TemporaryDirectory() as folder:
        small, large = (write_spec(folder, size) for size in (2, 4))
        assert build(large).verdict == "proved"
        for step in (design, build):
            quick, slow = side_by_side(partial(step, small), partial(step, large), repeats=3)
            print(f"{step.__name__}: 4 × 4 in {slow:.2f} s, {slow / quick:.1f} times 2 × 2")
        command = ["-m", "superstable.frontend", "build", str(large), "-o", folder, "--json"]
        targets.add("megabytes to build 4 × 4", peak_megabytes(*command), at_most=500)
    targets.finish()


if __name__ == "__main__":
    main()
