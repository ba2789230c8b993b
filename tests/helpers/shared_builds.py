"""Let tests share a costly result that depends only on a function's arguments.

Import `shared_builds` into a test module, and each spec or folder is proved and tested only once.
It is for tests of what comes after the proof. A test that patches the prover must not use it.
"""

import copy
import importlib
import json
import os
from dataclasses import replace

import pytest

from superstable.frontend.results.compiled import read_c

_RESULTS = {}


def share(patch, target, key, own=lambda result, *_, **__: result):
    """Make the function at superstable.`target` run once for each `key` of its arguments.

    `own` makes a caller's own version of the shared result, from that and the arguments.
    """
    path, name = f"superstable.{target}".rsplit(".", 1)
    module = importlib.import_module(path)
    function = getattr(module, name)

    def shared(*arguments, **options):
        known = name, key(*arguments, **options)
        if known not in _RESULTS:  # The arguments are kept, so that a key may hold their `id`.
            _RESULTS[known] = function(*arguments, **options), arguments
        return own(_RESULTS[known][0], *arguments, **options)

    patch.setattr(module, name, shared)


def _copied(result, **fields):
    return replace(result, manifest=copy.deepcopy(result.manifest), **fields)


def _tables(spec, *more, **options):
    return json.dumps(spec.to_dict()), repr((more, options))


def _folder(stored, *more, **options):
    return stored.path.read_bytes(), *read_c(stored.path).items(), repr((more, options))


def _rechecked(found, stored, *_, **__):
    return _copied(found[0], directory=stored.path.parent), dict(found[1])


def _proof(model, program, *more, **options):
    return model, program, repr((more, options))


def _runs(name, files, model, program, certificate, first=None, *more, **options):
    tools = os.environ.get("CC"), os.environ.get("PATH")
    calls = None if first is None else first.tobytes()
    return name, *files.items(), id(certificate), calls, tools, repr((more, options))


def _answers(code, calls, answers):
    arrays = calls, answers.outputs, answers.faults, answers.states
    return code.program, *(x is not None and (x.dtype, x.shape, x.tobytes()) for x in arrays)


@pytest.fixture(scope="module", autouse=True)
def shared_builds():
    users = [f"frontend.commands.{x}" for x in ("verify", "board", "export")]
    for user in users:  # Else one would import a shared function, and keep it.
        importlib.import_module(f"superstable.{user}")
    with pytest.MonkeyPatch.context() as patch:
        share(
            patch,
            "frontend.commands.build._generated",
            _tables,
            lambda result, spec, *_, **__: _copied(result, spec=spec),
        )
        for user in users:
            share(patch, f"{user}.recheck", _folder, _rechecked)
        share(patch, "frontend.commands.verify.replayed", _proof)
        share(patch, "frontend.results.compiled.run_checks", _runs)
        share(patch, "firmware_sim.checks.agreement.first_mismatch", _answers)
        yield
