import sys

import pytest

from superstable.designer import MissingToolError
from superstable.firmware_sim import toolchain
from superstable.frontend import build, generate

from support import cli, spec, spec_file


def test_cc_comes_first_and_may_have_arguments(monkeypatch):
    monkeypatch.setenv("CC", "gcc -DSOMETHING")
    assert toolchain.host_compiler()[1:] == ["-DSOMETHING"]
    assert build(spec()).verdict == "proved"


@pytest.mark.parametrize("setting", ["no-such-compiler", "false", "true"])
def test_a_useless_cc_is_a_missing_tool(monkeypatch, tmp_path, setting):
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
