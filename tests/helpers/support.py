"""Specs, runners and a plain simulation that the tests share."""

import copy
import json
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
from elftools.elf.constants import SH_FLAGS
from elftools.elf.elffile import ELFFile
from typer.testing import CliRunner

from superstable.firmware_sim.host.compiler import host_compiler
from superstable.frontend import Spec
from superstable.frontend.cli.application import app

ROOT = Path(__file__).parents[2]
FORMATS = ["int16", "int32", "float32", "float64"]
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Wconversion", "-Wpedantic", "-Werror"]
# An object file with nothing optimised away, and without the run-time checks that zig would add.
OBJECT = ["-c", "-O0", "-fno-sanitize=undefined", "-fno-stack-protector"]

HEATER = {
    "name": "heater",
    "sample_time": 1.0,
    "plant": {"variable": "s", "num": [0.5], "den": [120, 1], "delay": 10.0},
    "signals": {
        "y_range": [-150, 150],
        "u_range": [-100, 100],
        "step": 2.0,
        "disturbance": 2.0,
        "noise": 0.1,
    },
    "design": {"method": "given"},
    "controller": {"kp": 9.0, "ki": 0.15, "kd": 20.0, "tf": 3.0},
    "code": {"format": "int16"},
}
TWO_HEATERS = tomllib.loads((ROOT / "examples/two_heaters.toml").read_text(encoding="utf-8"))


def tables(base=HEATER, **changes):
    """`base` with changes such as plant__num=[1]; None removes a key."""
    result = copy.deepcopy(base)
    for path, value in changes.items():
        *parents, key = path.split("__")
        table = result
        for parent in parents:
            table = table.setdefault(parent, {})
        table[key] = copy.deepcopy(value)
        if value is None:
            del table[key]
    return result


def spec(base=HEATER, **changes):
    return Spec.from_dict(tables(base, **changes))


def high_gain(target, gain):
    """A slow PID, whose demand can be `gain` hundred times the range of u."""
    return spec(
        plant={"tf": f"{0.05 / gain}/((60*s + 1)*(5*s + 1))"},
        sample_time=0.05,
        controller={"kp": 61.3 * gain, "ki": 1.07 * gain, "kd": 30.1 * gain, "tf": 1.3},
        signals={"y_range": [-100, 100], "u_range": [-100, 100], "step": 0.001},
        code={"format": "int16", "target": target},
    )


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{k} = {_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return repr(float(value)) if isinstance(value, float) else json.dumps(value)


def spec_file(folder, base=HEATER, **changes):
    path = folder / "spec.toml"
    lines = (f"{key} = {_toml(value)}\n" for key, value in tables(base, **changes).items())
    path.write_text("".join(lines))
    return path


def cli(*arguments):
    """Run the command line in this process. An exception that escapes fails the test."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def cli_json(*arguments, status=0):
    done = cli(*arguments, "--json")
    assert done.exit_code == status, done.output
    return json.loads(done.stdout)


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def python(*arguments, **options):
    return run(sys.executable, *arguments, **options)


def script(path, text):
    """Make a program out of Python text."""
    path.write_text(f"#!{sys.executable}\n{text}\n")
    path.chmod(0o755)
    return path


def cc(*arguments, **options):
    """Run the host's C compiler, which is ziglang on a machine that has none."""
    return run(*host_compiler(), *arguments, **options)


def symbols(path):
    """What nm lists for an ELF file: each name, as "undefined", "writable" or "read-only"."""
    with open(path, "rb") as stream:
        elf, found = ELFFile(stream), {}
        for symbol in elf.get_section_by_name(".symtab").iter_symbols():
            place, name = symbol["st_shndx"], symbol.name
            # Names that start with $ or .L are the assembler's own.
            if symbol["st_info"]["type"] == "STT_FILE" or name[:1] in "$" or name[:2] == ".L":
                continue
            if place == "SHN_UNDEF":
                found[name] = "undefined"
            elif place == "SHN_COMMON" or elf.get_section(place)["sh_flags"] & SH_FLAGS.SHF_WRITE:
                found[name] = "writable"
            else:
                found[name] = "read-only"
    return found


def failed(result):
    """The names of a result's failed checks."""
    return {check.name for check in result.checks if not check.passed}


def series(n, k, count):
    """The impulse response of n/k by plain recursion: an oracle for moderate sampling."""
    from scipy.signal import lfilter

    return lfilter(np.asarray(n, float), np.asarray(k, float), np.eye(1, count)[0])


def stable_polynomial(random, order, radius=0.9):
    """Ascending in q, with random real poles and pairs inside the radius."""
    pairs = int(random.integers(order // 2 + 1))
    z = random.uniform(0, radius, pairs) * np.exp(1j * random.uniform(0, np.pi, pairs))
    poles = [*z, *z.conj(), *random.uniform(-radius / 2, radius, order - 2 * pairs)]
    return np.atleast_1d(np.poly(poles)).real
