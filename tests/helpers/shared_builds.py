"""Import `shared_builds` into a test module, and each spec or folder is proved only once.

It is for tests of what comes after the proof. A test that patches the prover must not use it.
"""

import copy
import importlib
import json
from dataclasses import replace

import pytest

from superstable.frontend.results.compiled import read_c

_RESULTS = {}


def _command(name):
    return importlib.import_module(f"superstable.frontend.commands.{name}")


def _once(key, make, **fields):
    if key not in _RESULTS:
        _RESULTS[key] = make()
    return replace(_RESULTS[key], manifest=copy.deepcopy(_RESULTS[key].manifest), **fields)


@pytest.fixture(scope="module", autouse=True)
def shared_builds():
    generated, recheck = _command("build")._generated, _command("verify").recheck
    users = [_command(name) for name in ("verify", "board", "export")]

    def generated_once(spec, compiled):
        key = json.dumps(spec.to_dict()), compiled
        return _once(key, lambda: generated(spec, compiled), spec=spec)

    def recheck_once(stored):
        files = read_c(stored.path)
        key = stored.path.read_bytes(), *files.items()
        return _once(key, lambda: recheck(stored)[0], directory=stored.path.parent), files

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_command("build"), "_generated", generated_once)
        for module in users:
            patch.setattr(module, "recheck", recheck_once)
        yield
