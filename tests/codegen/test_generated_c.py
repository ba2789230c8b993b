"""Properties of the C for random controllers, stable or not, and inputs over the whole type."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from superstable.codegen import Options
from superstable.codegen.emit.options import TARGETS
from superstable.codegen.proof.kernel.overflow import ranges
from superstable.firmware_sim import Simulator
from superstable.firmware_sim.calls import INIT, PRESET, harness, steps
from superstable.firmware_sim.checks.agreement import first_mismatch
from superstable.firmware_sim.host.compiler import zig
from superstable.firmware_sim.open_loop import open_loop_calls
from superstable.frontend import generate

from random_code import files_for, implementations
from shared_builds import shared_builds  # noqa: F401
from support import FORMATS, OBJECT, STRICT, cc, run, series, spec, symbols

MAIN = """
#include <stdio.h>
#include <stdlib.h>
int main(void)
{
    const int32_t count = %d;
    void *calls = malloc(48u * (size_t)count), *outputs = malloc(8u * (size_t)count);
    if (fread(calls, 1, 48u * (size_t)count, stdin) == 0) return 1;
    superstable_run_calls(&count, calls, outputs, malloc(4u * (size_t)count),
                          malloc(128u * (size_t)count));
    return 0;
}
"""


@pytest.mark.slow
@pytest.mark.parametrize("format_name", FORMATS)
@settings(max_examples=25)
@given(data=st.data())
def test_equals_the_reference_with_no_warning_or_undefined_behaviour(
    format_name, data, tmp_path_factory
):
    problem, implementation = data.draw(implementations(format_name))
    options = Options(data.draw(st.sampled_from([None, *TARGETS[:3]])), data.draw(st.booleans()))
    files, folder = files_for(problem, implementation, options), tmp_path_factory.mktemp("c")
    width = 1 + len(implementation.scaling.readings)
    noise = np.random.default_rng(0).bytes(width * 500 * np.dtype(format_name).itemsize)
    r, y = np.split(np.frombuffer(noise, format_name).reshape(-1, width), [1], axis=1)
    calls = np.concatenate([open_loop_calls(implementation), steps(r, y)])
    with Simulator("unit", files, implementation) as simulator, np.errstate(invalid="ignore"):
        answers = simulator.run(calls)
        assert first_mismatch(implementation, calls, answers) is None
    states = np.abs(answers.states.astype(float)).max(axis=0)
    proved = ranges(implementation).states[1:]
    for size, bound, stage in zip(states, proved, implementation.stages[1:], strict=True):
        assert size <= float(bound) * 2.0**stage.fraction

    driver = harness("harness/call_list.c", "unit", implementation.program)
    files["main.c"] = driver + MAIN % len(calls)
    for name, text in files.items():
        (folder / name).write_text(text)
    sanitise = ["-fsanitize=undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    cc(*STRICT, "-Wdouble-promotion", "-Wshadow", "-O2", "-c", "unit.c", cwd=folder)
    cc(*sanitise, "unit.c", "main.c", "-o", "main", cwd=folder)
    (folder / "calls").write_bytes(calls.tobytes())
    with (folder / "calls").open("rb") as stream:
        run(folder / "main", stdin=stream)


@pytest.mark.parametrize("format_name", FORMATS)
def test_follows_the_difference_equation(format_name):
    result = generate(spec(code__format=format_name, controller__p_weight=0.5))
    code, law = result.manifest["code"], result.manifest["implemented"]
    r, y = (np.random.default_rng(0).uniform(-1, 1, (2, 200)) / code["y_lsb"]).astype(format_name)
    with Simulator("heater", result.files, result.implementation) as simulator:
        u = simulator.run(np.vstack([[INIT, 0, 0, 0], steps(r, y)])).outputs[1:] * code["u_lsb"]
    parts = (np.convolve(series(law[p], law["R"], 200), x)[:200] for p, x in (("S", r), ("T", y)))
    expected = np.subtract(*parts) * code["y_lsb"]
    assert u == pytest.approx(expected, abs=3 * code["u_lsb"] if "int" in format_name else 1e-3)


@pytest.mark.parametrize("format_name", ["int16", "int32"])
@pytest.mark.slow
def test_one_count_moves_the_integrator_and_none_does_not(format_name):
    result = generate(spec(code__format=format_name, controller={"kp": 3.3, "ki": 0.001}))
    law, code = result.implementation.controller, result.manifest["code"]
    assert law.R(1) == 0
    assert law.S(1) == law.T(1)
    count = 50_000
    with Simulator("heater", result.files, result.implementation) as simulator:
        for error in (1, -1, 0):
            calls = np.vstack([[INIT, 0, 0, 0], [PRESET, 77 + error, 77, 123]])
            calls = np.vstack([calls, steps(np.full(count, 77 + error), np.full(count, 77))])
            moved = simulator.run(calls).outputs[-1] - 123
            expected = error * count * 0.001 * code["y_lsb"] / code["u_lsb"]
            assert moved == pytest.approx(expected, rel=0.02, abs=abs(error))


def test_two_controllers_link_into_one_cpp_program(tmp_path):
    for name, format_name in (("left", "int16"), ("right", "float32")):
        result = generate(spec(name=name, code__format=format_name), tmp_path)
        cc(*STRICT, *OBJECT, f"{name}.c", cwd=tmp_path)
        for symbol, kind in symbols(tmp_path / f"{name}.o").items():
            assert symbol.startswith(f"{name}_")
            assert kind == "read-only"
        macros = re.findall(r"#define (\w+)", "".join(result.files.values()))
        assert all(macro.startswith(f"{name.upper()}_") for macro in macros)
    (tmp_path / "main.cpp").write_text(
        '#include "left.h"\n#include "right.h"\n'
        "int main() { left_state a; right_state b; left_init(&a); right_init(&b);\n"
        "return left_step(&a, 9, 0) > 0 && right_step(&b, 0, 1) < 0 ? 0 : 1; }\n"
    )
    run(*zig(), *OBJECT, "-Wall", "-Werror", "main.cpp", cwd=tmp_path)  # gcc may lack C++.
    cc("main.o", "left.o", "right.o", "-o", "both", cwd=tmp_path)
    run(tmp_path / "both")
