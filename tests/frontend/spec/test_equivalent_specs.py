"""A plant that is written another way gets the same claims or a warning that fails --strict."""

import tomllib

import numpy as np
import pytest

from superstable.designer import InputError
from superstable.frontend import Spec, design, generate
from superstable.frontend.commands.ci_gate import with_strict_check

from support import ROOT, spec, tables


def boost(name, **changes):
    given = tomllib.loads((ROOT / f"tests/faults/{name}.toml").read_text(encoding="utf-8"))
    return Spec.from_dict(tables(given, **changes))


def doubts(given):
    return " ".join(design(given).manifest["doubts"])


def test_a_list_over_a_rescaled_denominator_is_printed_and_fails_strict():
    result = generate(boost("disturbance_rescaled"))
    assert result.passed
    assert not with_strict_check(result).passed
    (warning,) = result.manifest["doubts"]
    assert "- 0.16)/(2.7225e-07*s^2 + 0.000721875*s + 14.0625)" in warning
    assert warning in result.manifest["warnings"]


def test_the_disturbance_as_a_transfer_function_gives_the_true_dip():
    den = "(1 + s*(22e-6/(0.25*120) + 220e-6*(0.04/0.25 + 0.035/0.5)) + s^2*22e-6*220e-6/0.25)"
    path = f"(-6.776e-10*s^2 - 8.9232e-5*s - 0.16)/{den}"
    result = generate(boost("disturbance_rescaled", plant__disturbance=path))
    assert 23.65 < result.manifest["scenarios"][0]["y_min"] < 23.71
    assert not result.manifest["doubts"]
    assert Spec.from_dict(result.manifest["spec"]).problem == result.spec.problem


def test_a_list_over_a_plain_denominator_is_printed_and_passes_strict():
    found = design(spec(plant={"tf": "0.5*exp(-s/2)/(120*s + 1)", "disturbance": [2]})).manifest
    assert any("(2)/(120*s + 1)" in warning for warning in found["warnings"])
    assert not found["doubts"]


def test_listed_plants_without_the_disturbance_fail_strict():
    given = boost("disturbance_path_dropped", controller={"kp": 1e-4, "ki": 1.0})
    assert "not for uncertainty.plants[0], uncertainty.plants[1]" in doubts(given)


@pytest.mark.parametrize(("more", "doubt"), [({}, True), ({"delay": 0}, False)])
def test_so_does_one_without_the_dead_time(more, doubt):
    given = spec(uncertainty__plants=[{"tf": "0.6/(100*s + 1)"} | more])
    assert ("has no dead time" in doubts(given)) == doubt


def test_so_does_an_l1_ball_about_a_fraction_that_is_not_in_lowest_terms():
    plant = {"tf": "0.01*q*(1 - 0.5*q)/((1 - 0.99*q)*(1 - 0.5*q))"}
    assert "common factor" in doubts(spec(plant=plant, uncertainty__num_l1=1e-4))


@pytest.mark.parametrize(
    ("path", "cause"),
    [("1/(s - 1)", "which the plant lacks"), ("s^2/(s+1)", "improper"), ("1/z", "must be in s")],
)
def test_a_bad_disturbance_is_refused_by_its_key(path, cause):
    with pytest.raises(InputError, match=f"plant.disturbance: .*{cause}"):
        spec(plant__disturbance=path)


def rewritings(random):
    """K/((a s + 1)(b s + 1)) after a dead time, with c/(the same) from w, in many forms."""
    K, a, b, c, delay = (round(x, 2) for x in random.uniform([1, 8, 1, 1, 0], [3, 20, 4, 3, 2]))
    k = float(random.choice([0.25, 0.5, 2, 8]))
    lags, ab, both = f"({a}*s + 1)*({b}*s + 1)", round(a * b, 4), round(a + b, 2)
    forms = {  # Each with the factor by which it scales the denominator that stands written.
        f"{K}/({lags})": 1,
        f"{K}/({ab}*s^2 + {both}*s + 1)": 1,
        f"{k}*{K}/({k}*{lags})": k,
        f"{k}*{K}/{k}/({lags})": 1,
        f"{K}/({a}*s + 1)/({b}*s + 1)": 1,
        f"{K}/(({a}*s + 1)*({b}*{k}*s/{k} + 1))": 1,
        f"{K}*({lags})^-1": 1,
        f"({K}/{ab})/((s + 1/{a})*(s + 1/{b}))": 1 / ab,
        f"{K}*({a}/({a}*s + 1) - {b}/({b}*s + 1))/({a} - {b})": 1,
    }
    yield {"variable": "s", "num": [K], "den": [ab, both, 1], "delay": delay, "disturbance": [c]}
    scaled = {"num": [k * K], "den": [k * ab, k * both, k], "disturbance": [k * c]}
    yield {"variable": "s", "delay": delay} | scaled
    for tf, scale in forms.items():
        late = {"tf": tf, "delay": delay}
        late = late if random.integers(2) else {"tf": f"exp(-{delay}*s)*({tf})"}
        yield late | {"disturbance": [scale * c]}
        yield late | {"disturbance": str(random.choice(list(forms))) + f"*{c}/{K}"}


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(x, marks=pytest.mark.slow) for x in range(1, 9))]
)
def test_equivalent_forms_get_the_same_claims_or_fail_strict(seed):
    changes = {
        "controller": {"kp": 0.4, "ki": 0.03},
        "signals": {"y_range": [-20, 20], "u_range": [-20, 20], "disturbance": 0.1},
        "scenarios": [{"load": [[0, 1]]}],
    }
    found, doubted = [], 0
    for plant in rewritings(np.random.default_rng(seed)):
        result = generate(spec(plant=plant, **changes))
        if with_strict_check(result).passed:
            claim, bounds = result.manifest["scenarios"][0], result.manifest["bounds"]
            found.append([claim["y_max"], claim["u_min"], bounds["steady_error"]])
        else:
            assert isinstance(plant["disturbance"], list)
            doubted += 1
    assert doubted == 6
    assert np.allclose(found, found[0], rtol=1e-5, atol=0)
