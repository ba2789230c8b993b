"""Instructions per step beside CMSIS-DSP, with the same compiler and flags: cmsis.py [--zig]

CMSIS-DSP is fetched from the PyPI source package `cmsisdsp` into a temporary folder.
"""

import os
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from dataclasses import replace
from functools import partial
from pathlib import Path

from common import ROOT, Targets

# isort: split
import numpy as np
from scipy.signal import lfilter, tf2sos

from superstable.codegen.emit.files import render
from superstable.codegen.emit.options import Options
from superstable.firmware_sim import Simulator
from superstable.firmware_sim.calls import INIT, steps
from superstable.firmware_sim.host import compiler as toolchain
from superstable.firmware_sim.targets.costs import check_on_target
from superstable.firmware_sim.targets.cross_compiler import Compiler, Image
from superstable.firmware_sim.targets.unicorn_runner import DATA, Emulator
from superstable.frontend import Spec, build, generate, verify

GOALS = {
    ("cortex-m0plus", "int16"): (0.35, 0.30, 0.25),
    ("cortex-m0plus", "int32"): (0.75, 0.65, 0.60),
    ("cortex-m0plus", "float32"): (1.10, 1.10, 1.10),
    ("cortex-m4f", "int16"): (0.85, 0.65, 0.55),
    ("cortex-m4f", "int32"): (0.80, 0.60, 0.60),
    ("cortex-m4f", "float32"): (1.00, 0.85, 0.75),
}
# The function, its instance type and its suffix.
BIQUADS = {
    "int16": ("arm_biquad_cascade_df1_fast_q15", "arm_biquad_casd_df1_inst_q15", "q15"),
    "int32": ("arm_biquad_cascade_df1_q31", "arm_biquad_casd_df1_inst_q31", "q31"),
    "float32": ("arm_biquad_cascade_df2T_f32", "arm_biquad_cascade_df2T_instance_f32", "f32"),
}
# The package has no CMSIS-Core. Its own substitute, -D__GNUC_PYTHON__, would halve the speed of
# the Q15 code on an M4, so the intrinsics are mapped to the compiler's.
HEADERS = {
    "cmsis_compiler.h": """
#include <stdint.h>
#define __STATIC_FORCEINLINE static inline __attribute__((always_inline))
#define __STATIC_INLINE static inline
#define __ALIGNED(x) __attribute__((aligned(x)))
#define __WEAK
#define __ASM __asm__
#define __CLZ __builtin_clz
#ifdef __ARM_FEATURE_DSP
#include <arm_acle.h>
#define __SSAT __ssat
#define __QADD __qadd
#define __QSUB __qsub
#define __SMLAD __smlad
#define __SMUAD __smuad
#define __SMLALD __smlald
#define __PKHBT(a, b, n) ({ uint32_t r; \\
    __asm__("pkhbt %0, %1, %2, lsl %3" : "=r"(r) : "r"(a), "r"(b), "I"(n)); r; })
#else
static inline int32_t __SSAT(int32_t x, uint32_t bits)
{
    const int32_t top = (int32_t)((1u << (bits - 1u)) - 1u);
    return x > top ? top : x < -1 - top ? -1 - top : x;
}
#define __ROR(x, n) (((x) >> (n)) | ((x) << (32 - (n))))
#endif
""",
    "string.h": "#include <stddef.h>\n#define memcpy __builtin_memcpy\n"
    "#define memset __builtin_memset\n",
    "math.h": "float sqrtf(float);\n",
}
DRIVER = """
#include "dsp/filtering_functions.h"
#include "dsp/controller_functions.h"
{setup}
void drive(int32_t *buffer)
{{
    {type} *samples = ({type} *)(buffer + 1);
    for (int32_t t = 0; t < *buffer; t++) {{ {call}; }}
}}
"""


def fetch(folder: Path) -> Path:
    download = ["download", "--quiet", "--no-deps", "--no-binary", "cmsisdsp", "cmsisdsp==1.10.3"]
    subprocess.run(
        [sys.executable, "-m", "pip", *download, "-d", folder], check=True, capture_output=True
    )
    with tarfile.open(next(folder.glob("*.tar.gz"))) as archive:
        archive.extractall(folder, filter="data")
    toolchain.write(folder, HEADERS)
    return next(folder.glob("cmsisdsp-*/"))


def run_cmsis(target, package, function, sources, setup, call, e):
    """Instructions of the worst call, flash bytes of the function, and its outputs."""
    folder, compiler = package.parent, Compiler.find(target)
    c_type = {"int16": "q15_t", "int32": "q31_t", "float32": "float"}[e.dtype.name]
    toolchain.write(folder, {"driver.c": DRIVER.format(setup=setup, call=call, type=c_type)})
    flags = [
        "-std=gnu99",
        "-w",
        "-Wno-implicit-function-declaration",
        f"-I{folder}",
        f"-I{package}/Include",
    ]
    flags += [f"-I{package}/PrivateInclude"]
    sources = ["driver.c", *sources]
    flash = Image.read(compiler.link(folder, sources, [function], flags)).flash_bytes
    emulator = Emulator(
        target, Image.read(compiler.link(folder, sources, ["drive"], flags)), 8 * len(e)
    )
    emulator.core.mem_write(DATA, len(e).to_bytes(4, "little") + e.tobytes())
    counts, _ = emulator.measure("drive", DATA, 10**8, [function])
    return max(counts), flash, np.frombuffer(emulator.core.mem_read(DATA + 4, e.nbytes), e.dtype)


def biquads(target, package, name, T, R, e):
    function, instance, suffix = BIQUADS[name]
    length = max(len(T), len(R))
    sos = tf2sos(*(np.pad(p, (0, length - len(p))) for p in (T, R)))
    rows = np.column_stack([sos[:, :3], -sos[:, 4:]])
    shift = max(int(np.floor(np.log2(np.abs(rows).max()))) + 1, 0)
    if name != "float32":
        rows = np.round(rows * 2.0 ** (8 * e.itemsize - 1 - shift)).astype(int)
    rows = np.insert(rows, 1, 0, axis=1) if name == "int16" else rows
    c_type = "float" if name == "float32" else f"{suffix}_t"
    values = ", ".join(map(repr, rows.ravel().tolist()))
    last = "" if name == "float32" else f", {shift}"
    setup = f"""
static const {c_type} table[] __attribute__((aligned(4))) = {{ {values} }};
static {c_type} state[{4 * len(sos)}] __attribute__((aligned(4)));
static {instance} filter = {{ {len(sos)}, state, table{last} }};"""
    source = f"{package}/Source/FilteringFunctions/{function}.c"
    call = f"{function}(&filter, samples + t, samples + t, 1)"
    return run_cmsis(target, package, function, [source], setup, call, e)


def arm_pid(target, package, name, T, R, e, clamped=False):
    """With `clamped`, also what its user must add: r − y, the clamp, and the anti-windup."""
    suffix = BIQUADS[name][2]
    c_type = "float" if name == "float32" else f"{suffix}_t"
    a0, a1 = T.tolist() if name == "float32" else (round(x * 2 ** (8 * e.itemsize - 1)) for x in T)
    packed = a1 & 0xFFFF if name == "int16" and target == "cortex-m4f" else a1
    top = {"int16": 25600, "int32": 6553600, "float32": 100.0}[name]
    error = {"int16": "__SSAT(r - y, 16)", "int32": "__QSUB(r, y)", "float32": "r - y"}[name]
    body = f"""
    {c_type} u = arm_pid_{suffix}(s, {error});
    u = u > ({c_type}){top} ? ({c_type}){top} : u < ({c_type})-{top} ? ({c_type})-{top} : u;
    return s->state[2] = u;"""
    setup = f"""
arm_pid_instance_{suffix} pid = {{ .A0 = {a0}, .A1 = {packed} }};
volatile {c_type} zero;
__attribute__((noinline)) {c_type} step(arm_pid_instance_{suffix} *s, {c_type} r, {c_type} y)
{{ {body if clamped else f"return arm_pid_{suffix}(s, r);"} }}"""
    call = "samples[t] = step(&pid, samples[t], zero)"
    return run_cmsis(target, package, "step", [], setup, call, e)


def compare(label, tables, target, name, package, theirs=biquads):
    """Print one row. The errors are the largest, against the designed filter, in counts of u."""
    result = generate(Spec.from_dict(tables | {"code": {"format": name, "target": target}}))
    implementation, code = result.implementation, result.manifest["code"]
    check, costs = check_on_target(target, result.spec.name, result.files, implementation)
    assert check.passed, check
    T, R = (
        np.asarray(result.controller.T) * code["y_lsb"] / code["u_lsb"],
        np.asarray(result.controller.R),
    )
    scaling = implementation.scaling
    room = float(min(scaling.u_max - scaling.u_rest, scaling.u_rest - scaling.u_min))
    noise = np.diff(np.random.default_rng(0).uniform(-1, 1, 301))
    e = (
        noise * min(room / 4 / np.abs(lfilter(T, R, noise)).max(), float(scaling.input_limit) / 8)
    ).astype(name)
    exact = lfilter(T, R, e.astype(float))
    rest = np.full_like(e, float(scaling.y_rest))
    with Simulator(result.spec.name, result.files, implementation) as simulator:
        u = simulator.run(np.vstack([[INIT, 0, 0, 0], steps(rest, rest - e)])).outputs[1:]
    count, flash, output = theirs(target, package, name, T, R, e)
    errors = np.abs(u - float(scaling.u_rest) - exact).max(), np.abs(output - exact).max()
    print(
        f"{label:14}{target:15}{name:8}{costs.instructions:6} /{count:5} = "
        f"{costs.instructions / count:.2f}   flash {costs.flash_bytes:5} /{flash:5}"
        f"   error {errors[0]:8.2g} /{errors[1]:8.2g}",
        flush=True,
    )
    return costs.instructions / count, costs


def examples_in_int16(package: Path, targets: Targets) -> None:
    """Each example with one sensor on the M0+, with its setpoint profile apart."""
    target = "cortex-m0plus"
    for path in sorted((ROOT / "examples").glob("*.toml")):
        tables = tomllib.loads(path.read_text("utf-8"))
        code = tables.get("code", {})
        if code.get("format") != "int16" or "sensors" in tables or "outputs" in tables:
            continue
        result = generate(Spec.from_dict(tables | {"code": code | {"target": target}}))
        name, model, whole = result.spec.name, result.spec.model, result.implementation
        scale = replace(whole.scaling.outputs[0], profile=None)
        bare = replace(whole, scaling=replace(whole.scaling, outputs=(scale,)))
        counts = []
        for each in (bare, whole):
            files = render(name, model, each, result.certificate, options=Options(target))
            check, costs = check_on_target(target, name, files, each)
            assert check.passed, check
            counts.append(costs.instructions)
        T, R = np.asarray(result.controller.T), np.asarray(result.controller.R)
        theirs = biquads(target, package, "int16", T / abs(T).max(), R, np.ones(8, "int16"))[0]
        label = f"{path.stem}, {counts[0]} / {theirs}, and {counts[1] - counts[0]} for a profile"
        targets.add(f"{label}; {result.verdict}", counts[0] / theirs, at_most=0.7)


def heater_on_avr(targets: Targets) -> None:
    """Beside the C of the first release, which has 64-bit products."""
    tables = tomllib.loads((ROOT / "examples/heater.toml").read_text("utf-8"))
    results = (
        build(Spec.from_dict(tables | {"code": tables["code"] | {"target": "avr"}})),
        verify(ROOT / "tests/released/462cfa0/heater", target="avr"),
    )
    assert all(result.passed for result in results)
    new, old = (result.manifest["target"]["cycles"] for result in results)
    targets.add(f"heater on AVR, {new} / {old} cycles", new / old, at_most=0.5)


def generic(order: int) -> dict:
    """One degree of freedom, an integrator, and no coefficient that is zero or repeated."""
    pair = [0.23 + 0.3j, 0.23 - 0.3j]
    poles = {1: [], 2: [0.31], 4: [0.31, *pair], 6: [0.31, *pair, -0.17, 0.43]}[order]
    zeros = [0.83, 0.41, 0.3 + 0.2j, 0.3 - 0.2j, -0.27, 0.52][:order]
    return {
        "name": "generic",
        "sample_time": 1.0,
        "plant": {"variable": "q", "num": [0, 0.2], "den": [1, -0.8]},
        "signals": {"y_range": [-100, 100], "u_range": [-100, 100], "step": 10},
        "controller": {
            "R": np.poly([1, *poles]).real.tolist(),
            "T": (0.937 * np.poly(zeros).real).tolist(),
        },
    }


if __name__ == "__main__":
    targets, shares = Targets(), {}
    with tempfile.TemporaryDirectory() as scratch:
        package = fetch(Path(scratch))
        if "--zig" in sys.argv:  # With no GCC in sight, ziglang is used.
            os.environ["PATH"] = ""
        print("Each pair is superstable / CMSIS-DSP, by", Compiler.find("cortex-m4f").name)
        for target, name in GOALS:
            for order in (2, 4, 6):
                shares[target, name, order] = compare(
                    f"order {order}", generic(order), target, name, package
                )
            compare("PI, arm_pid", generic(1), target, name, package, arm_pid)
            clamped = partial(arm_pid, clamped=True)
            share, _ = compare("PI, clamped", generic(1), target, name, package, clamped)
            targets.add(f"{target} {name} PI over arm_pid with a clamp", share, at_most=1)
        examples_in_int16(package, targets)
        heater_on_avr(targets)
        for example in ("motor", "heater", "buck", "maglev"):
            tables = tomllib.loads((ROOT / f"examples/{example}.toml").read_text())
            for target in ("cortex-m0plus", "cortex-m4f"):
                compare(example, tables, target, tables["code"]["format"], package)
    for (target, name, order), (share, costs) in shares.items():
        targets.add(
            f"{target} {name} order {order}", share, at_most=GOALS[target, name][order // 2 - 1]
        )
        if (name, order) == ("int16", 4):
            targets.add(f"{target} int16 order 4, flash bytes", costs.flash_bytes, at_most=400)
            targets.add(f"{target} int16 order 4, RAM bytes", costs.ram_bytes, at_most=48)
    targets.finish()
