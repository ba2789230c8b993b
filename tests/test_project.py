"""The project as a whole: its imports, its docstrings' examples, and how it installs."""

import ast
import doctest
import importlib
import re
import shutil
import sysconfig

import pytest

from support import ROOT, python, run

MAY_IMPORT = {
    "designer": set(),
    "codegen": {"designer"},
    "firmware_sim": {"designer", "codegen"},
    "frontend": {"designer", "codegen", "firmware_sim"},
}
SOURCES = sorted(path for package in MAY_IMPORT for path in (ROOT / package).rglob("*.py"))


def test_imports_run_one_way():
    for path in SOURCES:
        parts = path.relative_to(ROOT).parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                package = (node.module or node.names[0].name).split(".")[0]
                assert package in {parts[0], *MAY_IMPORT[parts[0]]}, path


def loaded_by(module):
    return python("-c", f"import sys, superstable.{module}; print(*sys.modules)").split()


@pytest.mark.parametrize("first", ["superstable.designer.least_peak", "superstable.designer"])
def test_a_function_and_its_released_module_share_a_name(first):
    code = "from superstable.designer.least_peak import least_peak as f"
    code += "; from superstable.designer import least_peak as g; print(f is g)"
    assert python("-c", f"import {first}; {code}").strip() == "True"


def test_the_source_map_names_every_folder_and_no_other():
    manual = (ROOT / "docs/development.md").read_text(encoding="utf-8")
    listed = {ROOT / folder for folder in re.findall(r"^\| `(\S+/)` \|", manual, re.MULTILINE)}
    assert {x for x in listed if "templates" not in x.parts} == {
        path.parent for path in SOURCES
    } - {ROOT / "codegen", ROOT / "codegen/proof"}


def test_docstring_examples():
    names = (".".join(path.relative_to(ROOT).with_suffix("").parts) for path in SOURCES)
    results = [doctest.testmod(importlib.import_module(f"superstable.{name}")) for name in names]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


def test_heavy_libraries_stay_off_the_start_up_path():
    assert "numpy" not in loaded_by("frontend.cli")
    heavy = {"scipy", "matplotlib", "control", "unicorn"}
    assert not heavy & set(loaded_by("frontend.commands.build"))


@pytest.mark.parametrize("route", ["wheel", pytest.param("git", marks=pytest.mark.system)])
def test_installs_and_builds_outside_the_checkout(tmp_path, route):
    source, environment = tmp_path / "source", tmp_path / "environment"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "out", "build", "*.egg-info"))
    if route == "wheel":
        python("-m", "build", "--wheel", "--outdir", tmp_path, source)
        target = next(tmp_path.glob("*.whl"))
    else:
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for command in (["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "test"]):
            run("git", *command, cwd=source)
        target = f"git+{source.as_uri()}"
    python("-m", "venv", "--without-pip", environment)
    python("-m", "pip", "--python", environment, "install", "--no-deps", target)
    # The dependencies are borrowed. A path file does not carry over the editable install.
    packages = next(environment.glob("lib/python*/site-packages"))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    shutil.copy(ROOT / "examples/motor_fixed_poles.toml", tmp_path / "spec.toml")
    shutil.rmtree(source)
    assert "proved" in run(
        environment / "bin/superstable", "build", "spec.toml", "-o", "out", cwd=tmp_path
    )
    where = "import superstable.designer as d; print(d.__file__)"
    assert run(environment / "bin/python", "-c", where, cwd=tmp_path).startswith(str(packages))
