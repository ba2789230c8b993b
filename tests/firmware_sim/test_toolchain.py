import shlex
import sys

import pytest

from superstable.designer import MissingToolError
from superstable.firmware_sim.host import compiler as toolchain
from superstable.firmware_sim.targets import cross_compiler
from superstable.frontend import build, generate

from shared_builds import shared_builds  # noqa: F401
from support import cli, script, spec, spec_file

BROKEN = {
    "new Mac": "exit('xcrun: error: invalid active developer path')",
    "writes nothing": "",
}


@pytest.fixture
def tools(tmp_path, monkeypatch):
    """An empty folder, which is all of PATH."""
    (tmp_path / "tools").mkdir()
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path / "tools"))
    return tmp_path / "tools"


def zig_with(*flags):
    """The text of a compiler: ziglang, with more flags."""
    return f"import os, sys; os.execv(sys.executable, {[*toolchain.zig(), *flags]} + sys.argv[1:])"


def test_cc_comes_first_and_may_have_arguments(monkeypatch):
    monkeypatch.setenv("CC", shlex.join([*toolchain.zig(), "-DSOMETHING"]))
    assert toolchain.host_compiler()[1:] == ["-m", "ziglang", "cc", "-DSOMETHING"]
    assert build(spec()).verdict == "proved"


@pytest.mark.parametrize("setting", ["no-such-compiler", "fails", "does-nothing"])
def test_a_useless_cc_is_a_missing_tool(monkeypatch, tmp_path, tools, setting):
    script(tools / "fails", "exit(1)")
    script(tools / "does-nothing", "")
    monkeypatch.setenv("CC", setting)
    done = cli("build", spec_file(tmp_path), "-o", tmp_path / "out")
    assert done.exit_code == 4
    assert setting in done.stderr
    assert not (tmp_path / "out").exists()
    assert generate(spec()).passed


def test_ziglang_stands_in_for_a_system_compiler(monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", "")
    assert toolchain.host_compiler()[0] == sys.executable
    assert build(spec()).verdict == "proved"
    monkeypatch.setattr(toolchain, "zig", lambda: None)
    with pytest.raises(MissingToolError, match="pip install ziglang"):
        toolchain.host_compiler()


@pytest.mark.parametrize("kind", [*BROKEN, "32 bits", "no program"])
def test_a_broken_cc_does_not_hide_ziglang(tools, monkeypatch, kind):
    script(tools / "cc", BROKEN.get(kind, zig_with("-target", "x86-linux-none", "-nostdlib")))
    if kind == "no program":
        (tools / "cc").write_bytes(b"\0")
    assert build(spec()).verdict == "proved"
    monkeypatch.setattr(toolchain, "zig", lambda: None)
    with pytest.raises(MissingToolError, match=r"tools/cc cannot build .* pip install ziglang"):
        toolchain.host_compiler()


def test_the_first_compiler_that_works_is_taken(tools):
    script(tools / "cc", BROKEN["new Mac"])
    script(tools / "clang", zig_with("-nostdlib", "-ffreestanding"))
    assert toolchain.host_compiler() == [str(tools / "clang")]
    script(tools / "cc", zig_with("-nostdlib", "-ffreestanding"))
    assert toolchain.host_compiler() == [str(tools / "cc")]


NO_LIBGCC = "import sys; exit('ld: cannot find -lgcc' if '-lgcc' in sys.argv else 0)"


@pytest.mark.parametrize("text", [*BROKEN.values(), NO_LIBGCC], ids=[*BROKEN, "no libgcc"])
def test_a_broken_cross_gcc_does_not_hide_ziglang(tools, text):
    script(tools / "riscv64-unknown-elf-gcc", text)
    result = build(spec(code__target="rv32imc"))
    assert (result.verdict, result.manifest["target"]["compiler"]) == ("proved", "zig cc")


def test_a_broken_avr_gcc_is_named_with_its_complaint(tools):
    script(tools / "avr-gcc", "exit('error: stdint.h: No such file')")
    with pytest.raises(MissingToolError, match=r"avr-gcc .*stdint.h.* avr-libc"):
        cross_compiler.Compiler.find("avr")


@pytest.mark.system
@pytest.mark.parametrize("target", ["cortex-m0plus", "cortex-m4f", "avr"])
def test_a_working_cross_gcc_is_taken(target):
    assert cross_compiler.Compiler.find(target).name.endswith("-gcc")


@pytest.mark.system
@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_each_system_compiler_builds(monkeypatch, compiler):
    monkeypatch.setenv("CC", compiler)
    assert build(spec()).verdict == "proved"
