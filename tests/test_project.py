"""The project as a whole: its imports, its docstrings' examples, and how it installs."""

import ast
import doctest
import importlib
import re
import shutil
import sysconfig
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from support import ROOT, python, run

PACKAGES = "designer", "codegen", "firmware_sim", "frontend"  # each may import the earlier ones
SOURCES = sorted(path for package in PACKAGES for path in (ROOT / package).rglob("*.py"))
TREES = {path.relative_to(ROOT): ast.parse(path.read_text(encoding="utf-8")) for path in SOURCES}


def imported_by(path):
    """The files of ours that a module imports, anywhere in it. A package's own names aside."""
    for node in ast.walk(TREES[path]) if path.name != "__init__.py" else ():
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            files = (Path(f"{x}.py") for x in (base, *(base / x.name for x in node.names)))
            yield from (file for file in files if file in TREES)


def test_imports_run_one_way_between_modules_and_between_sub_packages():
    def unit(path):
        """A module directly in a package stands alone, and the kernel's folders are one."""
        if "kernel" in path.parts:
            return Path("codegen/proof/kernel")
        return path if len(path.parts) == 2 else path.parent

    modules = {path: set(imported_by(path)) for path in TREES}
    units = defaultdict(set)
    for path, files in modules.items():
        units[unit(path)] |= set(map(unit, files)) - {unit(path)}
        assert all(PACKAGES.index(x.parts[0]) <= PACKAGES.index(path.parts[0]) for x in files), path
    for graph in (modules, units):
        assert len(list(TopologicalSorter(graph).static_order())) >= len(graph)  # Else it raises.
    assert Path("codegen/proof/kernel") in units[Path("codegen/proof/strategy")]


def test_no_folder_is_crowded_and_no_class_name_is_used_twice():
    assert max(Counter(path.parent for path in TREES if path.name[:2] != "__").values()) <= 15
    classes = (x for tree in TREES.values() for x in tree.body if isinstance(x, ast.ClassDef))
    assert [
        x for x, count in Counter(x.name.lstrip("_") for x in classes).items() if count > 1
    ] == []


def test_the_manual_names_every_file_that_the_kernel_imports_and_no_other():
    needed = {path for path in TREES if "kernel" in path.parts and path.name[:2] != "__"}
    while more := {file for path in needed for file in imported_by(path)} - needed:
        needed |= more
    manual = (
        (ROOT / "docs/proof.md").read_text(encoding="utf-8").split("## What must be trusted")[1]
    )
    rows = re.findall(r"^\| `(\S+/)` \|(.*)", manual, re.MULTILINE)
    assert {Path(x, name) for x, row in rows for name in re.findall(r"`(\w+\.py)`", row)} == needed
    loaded = loaded_by("codegen.proof.kernel.whole_loop")
    assert not {"highspy", "jinja2", "cffi", "pydantic"} & set(loaded)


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
