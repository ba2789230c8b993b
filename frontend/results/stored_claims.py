"""Compare what a manifest claims with what has been proved again.

A later release may prove more than the one that wrote the manifest. So a stored claim passes if it
follows from the recomputed one: a larger bound, a smaller largest step, or a further condition.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...codegen.proof.certificate import AND
from ...designer.plants.hidden_modes import MERGED_POLE
from ...firmware_sim.checks.result import Check
from .manifest import Manifest
from .manifest_reader import Stored

_LAST_DIGIT = 2e-6  # of a bound, which the order of a float sum can move
_VERDICTS = ("proved", "conditional", "failed")  # from the strongest


@dataclass(frozen=True)
class _Difference:
    text: str
    harmless: bool = False  # the stored claim is weaker, and so still true


def check_claims(stored: Stored, claims: Manifest, verdict: str) -> Check:
    """The check "manifest", given the recomputed fields and verdict."""
    found = list(_differences(stored, claims, verdict))
    if wrong := [each.text for each in found if not each.harmless]:
        return Check("manifest", False, "; ".join(wrong[:3]))
    if found:
        weaker = "; ".join(each.text for each in found[:3])
        return Check(
            "manifest", True, f"its claims hold, and a rebuild would tighten them: {weaker}"
        )
    return Check("manifest", True, "the stored polynomials, bounds and verdict are as recomputed")


def _table(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _is_number(value: object) -> bool:
    return type(value) in (int, float)


def _differences(stored: Stored, claims: Manifest, verdict: str) -> Iterator[_Difference]:
    given, model = stored.manifest, stored.spec.model
    code, bounds, proof = (_table(given.get(key)) for key in ("code", "bounds", "certificate"))
    proved = claims["certificate"]
    if given.get("implemented") != claims["implemented"]:
        yield _Difference("implemented is not the controller that the stored coefficients make")
    facts = [
        (f"code.{key}", code.get(key), value)
        for key, value in claims["code"].items()
        if stored.complete or key in code
    ]
    for key, old, new in (*facts, ("certificate.covers", proof.get("covers"), proved["covers"])):
        if old != new:
            yield _Difference(f"{key} is {old!r} in the manifest, but the spec gives {new!r}")
    yield from _condition(proof.get("condition"), proved["condition"], stored.complete)
    for name, bound in claims["bounds"].items():
        differences = list(_limit(name, bounds.get(name), bound, 1))
        yield from differences
        has_budget = stored.complete or "budget" in proof
        if name in proved["budget"] and has_budget and bounds.get(name) is not None:
            old = _table(_table(proof.get("budget")).get(name))
            yield from _budget(name, old, proved["budget"][name], same_bound=not differences)
    if proof.get("condition"):
        # Where no condition is left, every step of the spec is free of it.
        steps = model.shaped(y.step for y in model.outputs)
        largest = proved["largest_step"] if proved["condition"] else steps
        yield from _limit("largest_step", proof.get("largest_step"), largest, -1)
    if not stored.complete and MERGED_POLE in model.assumptions:
        yield _Difference(f"its header does not say that {MERGED_POLE}", harmless=True)
    said = given.get("verdict")
    if said not in _VERDICTS[_VERDICTS.index(verdict) :]:
        yield _Difference(f'the verdict is "{said}" in the manifest, but "{verdict}" is right')


def _limit(name: str, old: object, new: object, weaker: int) -> Iterator[_Difference]:
    """Compare a number, or a list of them. `weaker` is the sign of a change that claims less."""
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for i, pair in enumerate(zip(old, new, strict=True)):
            yield from _limit(f"{name}[{i}]", *pair, weaker)
    elif old is None:
        if new is not None:
            yield _Difference(f"{name} is not given, and {new} can be proved", harmless=True)
    elif not (isinstance(old, int | float) and isinstance(new, int | float) and _is_number(old)):
        yield _Difference(f"{name} is {old!r} in the manifest, but that cannot be proved")
    elif abs(old - new) > _LAST_DIGIT * abs(new):
        if (old - new) * weaker > 0:
            yield _Difference(f"{name} is {old}, and {new} can be proved", harmless=True)
        else:
            yield _Difference(f"{name} is {old} in the manifest, but only {new} can be proved")


def _condition(old: object, new: str | None, names_every_limit: bool) -> Iterator[_Difference]:
    stated = set(str(old).split(AND)) if old else set()
    needed = new.split(AND) if new else []
    if missing := [each for each in needed if each not in stated]:
        if names_every_limit or not stated or not stated <= set(needed):
            yield _Difference(f"the manifest does not say that {' and that '.join(missing)}")
        else:
            yield _Difference(f"it does not name that {missing[0]}", harmless=True)
    elif stated > set(needed):
        spare = min(stated - set(needed))
        yield _Difference(f'the condition "{spare}" is not needed', harmless=True)


def _budget(
    name: str, old: dict[str, Any], new: dict[str, Any], same_bound: bool
) -> Iterator[_Difference]:
    """Another proof may split its bound differently, but the parts must still cover the whole."""
    total = np.sum(list(new.values()), axis=0)
    try:
        parts = {key: np.broadcast_to(np.array(x, float), total.shape) for key, x in old.items()}
    except (TypeError, ValueError, OverflowError):
        parts = {}
    if same_bound:
        fits = all(
            np.all(abs(parts.get(key, 0) - np.array(x)) <= _LAST_DIGIT * total)
            for key, x in new.items()
        )
    else:
        fits = bool(np.all(sum(parts.values()) >= total * (1 - _LAST_DIGIT)))
    if not fits:
        yield _Difference(f"the budget of {name} is not the one that the proof gives")
