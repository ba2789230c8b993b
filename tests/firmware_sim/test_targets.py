"""The real machine code of each target, from GCC and from ziglang."""

import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from superstable.codegen import Options
from superstable.codegen.emit.options import TARGETS
from superstable.firmware_sim.host import compiler as toolchain
from superstable.firmware_sim.targets import cross_compiler
from superstable.firmware_sim.targets.costs import check_on_target
from superstable.firmware_sim.targets.unicorn_runner import DATA, Emulator
from superstable.frontend import build, generate

from random_code import files_for, implementations
from shared_builds import shared_builds  # noqa: F401
from support import FORMATS, STRICT, cc, cli, cli_json, failed, run, spec, spec_file


def on(target, *more):
    """A test's parameters. Only the AVR has no compiler and simulator that pip installs."""
    return pytest.param(target, *more, marks=[pytest.mark.system] * (target == "avr"))


PAIRS = [on(t, f) for t in TARGETS for f in FORMATS if (t, f) != ("avr", "float64")]


@pytest.fixture
def no_cross_gcc(monkeypatch):
    which = shutil.which
    monkeypatch.setattr(shutil, "which", lambda name: None if "-gcc" in name else which(name))


@pytest.mark.parametrize(("target", "format_name"), PAIRS)
def test_every_format_agrees_on_every_target(target, format_name):
    result = build(spec(code={"format": format_name, "target": target}))
    assert result.verdict == "proved"
    assert target in {check.name for check in result.checks}
    costs = result.manifest["target"]
    assert min(costs[key] for key in ("instructions", "flash_bytes", "ram_bytes")) > 0
    assert (costs["cycles"] or costs["instructions"]) >= costs["instructions"]


@pytest.mark.parametrize("target", TARGETS[:2])
@pytest.mark.parametrize("format_name", FORMATS)
@pytest.mark.slow
def test_ziglang_stands_in_for_the_cross_gcc(no_cross_gcc, target, format_name):
    result = build(spec(code={"format": format_name, "target": target, "split": True}))
    assert (result.verdict, result.manifest["target"]["compiler"]) == ("proved", "zig cc")


@pytest.mark.slow
@pytest.mark.parametrize("target", [on(target) for target in TARGETS])
@settings(max_examples=10)
@given(data=st.data())
def test_random_controllers_agree(target, data, tmp_path_factory):
    problem, implementation = data.draw(implementations(data.draw(st.sampled_from(FORMATS[:3]))))
    files = files_for(problem, implementation, Options(target, data.draw(st.booleans())))
    check, _ = check_on_target(target, "unit", files, implementation)
    assert check.passed, check.detail
    folder, compiler = tmp_path_factory.mktemp("c"), cross_compiler.Compiler.find(target)
    toolchain.write(folder, files)
    for level in ("-O0", "-Og", "-Os"):
        run(*compiler.command, *STRICT, level, "-ffreestanding", "-c", "unit.c", cwd=folder)


@pytest.mark.parametrize("target", ["cortex-m0plus", "rv32imc"])
def test_the_software_multiply_gives_the_bits_of_the_hardware(target, tmp_path):
    generate(spec(code={"format": "float32", "target": target}), tmp_path)
    (tmp_path / "all.c").write_text(
        '#include "heater.c"\n'
        "void products(float *x) { for (int i = 0; i < 200000; i += 2)"
        " x[i] = heater_mul(x[i], x[i + 1]); }"
    )
    random = np.random.default_rng(0)
    bits = random.integers(0, 1 << 23, (100_000, 2), dtype="u4")
    bits[::2] &= (0x7FFFFF << random.integers(8, 14, (50_000, 2))).astype("u4")  # Many exact ties.
    bits[::7] |= 0x7FFFF0  # Roundings that carry into the exponent.
    bits |= random.integers([1, 0], 190, bits.shape, dtype="u4") << 23
    pairs = (bits | random.integers(0, 2, bits.shape, dtype="u4") << 31).view("f4")
    image = cross_compiler.Image.read(
        cross_compiler.Compiler.find(target).link(tmp_path, ["all.c"], ["products"])
    )
    emulator = Emulator(target, image, pairs.nbytes)
    emulator.core.mem_write(DATA, pairs.tobytes())
    emulator.call("products", DATA, 10**9)
    found = np.frombuffer(emulator.core.mem_read(DATA, pairs.nbytes), "u4")[::2]
    assert (found == (pairs[:, 0] * pairs[:, 1]).view("u4")).all()


@pytest.mark.parametrize("target", [on(target) for target in TARGETS])
def test_the_costs_are_counted_exactly(target):
    result = generate(spec())

    def costs(count):
        padding = f'__asm__ volatile("{"nop; " * count}");'.replace("; ", "\\n")
        text = result.files["heater.c"].replace(
            "return (int16_t)u;", padding + "return (int16_t)u;"
        )
        return check_on_target(
            target, "heater", result.files | {"heater.c": text}, result.implementation
        )[1]

    few, many = costs(2), costs(9)
    if target == "avr":  # Its instructions are counted by interrupts, which a prologue holds off.
        assert many.cycles - few.cycles == 7
        assert many.instructions - few.instructions == pytest.approx(7, abs=2)
    else:
        assert many.instructions - few.instructions == 7
    assert 12 <= many.flash_bytes - few.flash_bytes <= 16
    assert few.ram_bytes == 8


def test_an_m0_does_not_run_m4_instructions():
    result = generate(spec())
    multiply_add = (
        '__asm__ volatile(".inst.n 0xfb00\\n.inst.n 0x0c00" ::: "ip"); return (int16_t)u;'
    )
    files = result.files | {
        "heater.c": result.files["heater.c"].replace("return (int16_t)u;", multiply_add)
    }
    checks = [check_on_target(t, "heater", files, result.implementation)[0] for t in TARGETS[:2]]
    assert [check.passed for check in checks] == [False, True]


@pytest.mark.parametrize(("target", "macro"), [on("avr", "__AVR__"), ("rv32imc", "__riscv")])
def test_a_fault_on_the_target_alone_is_found(tmp_path, target, macro):
    generate(spec(), tmp_path)
    assert cli_json("verify", tmp_path, "--target", target)["target"]["name"] == target
    text = (tmp_path / "heater.c").read_text()
    wrong = f"\n#ifdef {macro}\nreturn 0;\n#endif\nreturn (int16_t)u;"
    (tmp_path / "heater.c").write_text(text.replace("return (int16_t)u;", wrong))
    checks = cli_json("verify", tmp_path, "--target", target, status=1)["checks"]
    assert {check["name"] for check in checks if not check["passed"]} == {"source", target}


def test_budgets_fail_the_check():
    code = {
        "format": "int16",
        "target": "cortex-m0plus",
        "max_instructions": 20,
        "max_ram_bytes": 8,
    }
    assert failed(build(spec(code=code))) == {"code.max_instructions"}


def test_avr_lacks_float64_and_needs_its_tools(tmp_path, no_cross_gcc):
    path = spec_file(tmp_path, code={"format": "float64", "target": "avr"})
    assert "float32" in cli_json("build", path, "-o", tmp_path, status=2)["error"]
    done = cli("build", spec_file(tmp_path, code__target="avr"), "-o", tmp_path)
    assert done.exit_code == 4
    assert "apt-get install gcc-avr avr-libc simavr" in done.stderr


@pytest.mark.parametrize("format_name", ["int16", "float32"])
def test_the_split_step_updates_once(tmp_path, format_name):
    generate(spec(code={"format": format_name, "split": True}), tmp_path)
    (tmp_path / "main.c").write_text("""#include "heater.h"
int main(void) {
    heater_state whole, split;
    heater_init(&whole); heater_init(&split);
    for (int t = 0; t < 100; t++) {
        heater_update(&split);
        if (heater_step(&whole, 3, t % 5) != heater_output(&split, 3, t % 5)) return 1;
        heater_update(&split);
    }
    return 0;
}""")
    cc("main.c", "heater.c", "-o", "main", cwd=tmp_path)
    run(tmp_path / "main")
