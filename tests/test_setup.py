"""What the make targets rely on: the count of tests left out, no skips, and the named packages."""

import json
import re
import shutil
import subprocess
import sys

import pytest

from superstable.designer import Plant

from support import ROOT, python


def run_pytest(folder, text, *options):
    shutil.copy(ROOT / "tests/conftest.py", folder)
    (folder / "test_it.py").write_text(f"import pytest\n{text}\ndef test_plain(): pass\n")
    command = [sys.executable, "-m", "pytest", "-o", "markers=system", *options]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize("workers", ["0", "2"])
def test_the_tests_that_were_left_out_are_counted(tmp_path, workers):
    text = "@pytest.mark.system\n@pytest.mark.parametrize('x', 'abc')\ndef test_tool(x): pass"
    text += "\n@pytest.mark.slow\ndef test_long(): pass"
    done = run_pytest(tmp_path, text, "-m", "not system and not slow", "-n", workers)
    assert done.returncode == 0
    assert "Left out 3 tests that need system packages" in done.stdout
    assert "Left out 1 tests that are slow; make test-slow" in done.stdout


@pytest.mark.parametrize(
    "text",
    [
        "def test_one(): pytest.skip()",
        "@pytest.mark.xfail\ndef test_one(): assert False",
        "pytest.importorskip('no_such_module')",
    ],
)
def test_a_skip_fails_the_run(tmp_path, text):
    (tmp_path / "test_other.py").write_text("def test_other(): pass")
    done = run_pytest(tmp_path, text)
    assert done.returncode in (pytest.ExitCode.TESTS_FAILED, pytest.ExitCode.INTERRUPTED)
    assert "skipped: " in done.stdout


@pytest.mark.system
def test_without_apt_the_missing_packages_are_named(tmp_path):
    command = [shutil.which("bash"), ROOT / ".ci/system-packages"]
    (tmp_path / "cmake").symlink_to(shutil.which("cmake"))
    done = subprocess.run(command, env={"PATH": str(tmp_path)}, capture_output=True, text=True)
    named = set(done.stderr.partition("apt-get install")[2].split())
    assert done.returncode == 1
    assert named >= {"clang", "gcc-avr", "qemu-system-arm"}
    assert "cmake" not in named


def test_the_benchmarks_bring_their_plants_with_sources():
    code = "import common, json; print(json.dumps(common.published_plants(['shaped.py'])))"
    plants = json.loads(python("-c", code, cwd=ROOT / "benchmarks"))
    assert f"On {len(plants)} published plants" in (ROOT / "README.md").read_text("utf-8")
    for entry in plants:
        assert entry["source"]
        build = getattr(Plant, f"from_{entry['domain']}")
        assert build(entry["num"], entry["den"], entry["sample_time"], delay=entry["delay"]).b.delay


def test_make_demo_finds_a_working_compiler():
    """The recipe hides this command's errors, and installs ziglang after any."""
    (code,) = re.findall(r'python -c "(.*?)"', (ROOT / "Makefile").read_text())
    assert python("-c", f"{code}; print('found')").strip() == "found"
