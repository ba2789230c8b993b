"""The generated C under the compilers and type sizes that firmware projects have."""

import itertools

import pytest

from superstable.firmware_sim.host import compiler
from superstable.frontend import export, generate

from shared_builds import shared_builds  # noqa: F401
from support import FORMATS, STRICT, cc, run, spec

# From one product in all to several in each statement, so that each helper is unused in one.
CONTROLLERS = [
    {"kp": 2.0},
    {"kp": 9.0, "ki": 0.15},
    {"ki": 0.01},
    {"kp": 9.0, "kd": 20.0, "tf": 3.0},
]
ARM = {
    "cortex-m0plus": ["-target", "thumb-freestanding-eabi", "-mcpu=cortex_m0plus"],
    "cortex-m4f": ["-target", "thumb-freestanding-eabihf", "-mcpu=cortex_m4+vfp4d16sp"],
}


def tuned_sources(target, folder):
    names = []
    for i, (controller, format_name) in enumerate(itertools.product(CONTROLLERS, FORMATS[:3])):
        code = {"format": format_name, "target": target}
        generate(spec(name=f"c{i}", controller=controller, code=code, signals__y_lsb=0.1), folder)
        names.append(f"c{i}.c")
    return names


@pytest.mark.parametrize("target", ARM)
@pytest.mark.slow
def test_clang_finds_nothing_unused(target, tmp_path):
    sources = tuned_sources(target, tmp_path)
    (tmp_path / "all.c").write_text("".join((tmp_path / name).read_text() for name in sources))
    for flags in ([], ARM[target]):  # ziglang is clang, for the host and for the target.
        run(*compiler.zig(), *flags, *STRICT, "-O2", "-ffreestanding", "-c", "all.c", cwd=tmp_path)


def test_no_builtin_that_gcc_7_lacks(tmp_path):
    texts = [(tmp_path / name).read_text() for name in tuned_sources("cortex-m4f", tmp_path)]
    assert any('"ssat ' in text for text in texts)
    assert not any("__builtin_arm_ssat(" in text for text in texts)


@pytest.mark.parametrize("format_name", ["int16", "float32"])
def test_nothing_needs_a_type_of_exactly_eight_bits(format_name, tmp_path):
    """As on a TI C2000, whose smallest type has 16 bits."""
    generate(spec(code={"format": format_name, "split": True}), tmp_path)
    export(tmp_path)
    (tmp_path / "wide.h").write_text(
        "#include <stdint.h>\n#define uint_least8_t uint16_t\n#pragma GCC poison uint8_t int8_t\n"
    )
    flags = [*STRICT, "-include", "wide.h", "-I."]
    cc(*flags, "-c", "hil/heater_hil/heater_hil.c", "-o", "hil.o", cwd=tmp_path)
    sources = ["heater.c", "selftest/heater_selftest.c"]
    cc(*flags, "-DHEATER_SELFTEST_MAIN", *sources, "-o", "selftest.exe", cwd=tmp_path)
    run(tmp_path / "selftest.exe")
