"""Compiled templates are kept on disk, and a kept one never changes the text."""

import sys

import pytest
from jinja2 import DictLoader, Environment

from superstable.codegen.emit.environment import _CompiledTemplates


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    return tmp_path


def rendered(text, folder):
    cache = _CompiledTemplates()
    cache.directory = str(folder)
    environment = Environment(loader=DictLoader({"page": text}), bytecode_cache=cache)
    return environment.get_template("page").render()


def test_an_edited_template_or_a_damaged_file_is_compiled_again(folder):
    assert rendered("{{ 1 + 1 }}", folder) == "2"
    assert rendered("{{ 1 + 2 }}", folder) == "3"
    (kept,) = folder.iterdir()
    kept.write_bytes(kept.read_bytes()[:30])
    assert rendered("{{ 1 + 2 }}", folder) == "3"


def test_nothing_is_written_where_python_writes_no_bytecode(folder, monkeypatch):
    assert rendered("{{ 1 + 1 }}", folder / "absent") == "2"
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    assert rendered("{{ 1 + 1 }}", folder) == "2"
    assert not list(folder.iterdir())
