"""`verify` checks each stored figure or says that it does not, and does so on any processor."""

import json
import os
import shutil
from unittest.mock import patch

import numpy as np
import pytest

from superstable.codegen.proof.kernel.sets import interval_matrices, linear_system, zonotopes
from superstable.frontend import build, verify
from superstable.frontend.commands.verify import recheck
from superstable.frontend.results.manifest_reader import only_manifest

from support import ROOT, failed, python

RELEASED = ROOT / "tests/released/ab1665d"


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return build(ROOT / "tests/faults/out_of_reach.toml", tmp_path_factory.mktemp("out")).directory


def edited(built, tmp_path, change):
    out = shutil.copytree(built, tmp_path / "out")
    data = json.loads((out / "c.json").read_text())
    change(data)
    (out / "c.json").write_text(json.dumps(data))
    return out


def detail(result, name):
    return next(check.detail for check in result.checks if check.name == name)


def test_reversed_setpoints_of_recovery_fail_although_the_header_agrees(built, tmp_path):
    low, high = json.loads((built / "c.json").read_text())["recovery"]["setpoints"]
    out = edited(built, tmp_path, lambda data: data["recovery"].update(setpoints=[99, -99]))
    text = (out / "c.h").read_text()
    (out / "c.h").write_text(text.replace(f"from {low} to {high}", "from 99 to -99"))
    assert (out / "c.h").read_text() != text
    assert "manifest" in failed(verify(out))


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.pop("scenarios"),
        lambda data: data.update(scenarios=[]),
        lambda data: data.pop("recovery"),
        lambda data: data["recovery"].update(proved=False, excess=1.0),
        lambda data: data["certificate"].update(budget={"control": {"noise": 0.0}}),
        lambda data: data["certificate"].update(largest_step=50.0),
    ],
)
def test_a_claim_that_is_removed_or_made_up_fails(change, built, tmp_path):
    assert "manifest" in failed(recheck(only_manifest(edited(built, tmp_path, change), None))[0])


def test_every_other_field_is_listed_as_unchecked(built, tmp_path):
    def change(data):
        data["scenario_runs"][0]["y_max"] = 0.1
        data["bounds"]["promise"] = data["scenarios"][0]["promise"] = data["promise"] = 1

    result = verify(edited(built, tmp_path, change))
    assert result.passed
    listed = result.manifest["unchecked"]
    assert {"scenario_runs", "reached", "analysis", "checks", "spec.controller"} < set(listed)
    assert {"promise", "bounds.promise", "scenarios[].promise"} < set(listed)
    assert detail(result, "manifest").endswith("Not checked: " + ", ".join(listed))


def test_the_line_on_the_header_does_not_vouch_for_a_comment_of_ones_own(built, tmp_path):
    out = shutil.copytree(built, tmp_path / "out")
    with open(out / "c.h", "a") as header:
        header.write("/* Guaranteed: y never exceeds 3.0 */\n")
    line = detail(verify(out), "header")
    assert 'not checked, such as "Guaranteed : y never exceeds 3.0"' in line
    assert "proved" not in line


@pytest.mark.parametrize("seed", [0, *(pytest.param(x, marks=pytest.mark.slow) for x in (1, 2, 3))])
def test_other_round_off_does_not_lose_a_stored_claim(seed):
    """With seeds 0 and 3 the first attempt gives the looser u_max that AVX-512 kernels give."""
    random, exact = np.random.default_rng(seed), interval_matrices.product

    def product(first, second):
        found = exact(first, second)
        return found * (1 + 2.0**-52 * random.integers(-1, 2, found.shape))

    with (
        patch.object(interval_matrices, "product", product),
        patch.object(linear_system, "product", product),
        patch.object(zonotopes, "product", product),
    ):
        assert not failed(recheck(only_manifest(RELEASED / "buck_start_avx2", None))[0])


@pytest.mark.slow
def test_output_of_one_processor_verifies_with_the_kernels_of_an_older_one():
    from numpy._core._multiarray_umath import __cpu_dispatch__

    older = {"OPENBLAS_CORETYPE": "Nehalem", "NPY_DISABLE_CPU_FEATURES": " ".join(__cpu_dispatch__)}
    command = "-m", "superstable.frontend", "verify", RELEASED / "buck_start_avx2", "--strict"
    assert "FAILED" not in python(*command, env=os.environ | older)
