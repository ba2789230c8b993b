"""Compare what a manifest claims with what has been proved again.

A later release may prove more than the one that wrote the manifest. So a stored claim passes if it
follows from the recomputed one: a larger bound, a smaller largest step, or a further condition.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...codegen.proof.kernel.certificate import ScenarioClaim, in_words, wordings
from ...codegen.proof.kernel.recovery import Recovery
from ...codegen.structure.releases import AND, REASONS, UNPROVED
from ...designer.models.loop_model import LoopModel
from ...designer.models.scenario import by_window, extremes, is_lower
from ...designer.plants.hidden_modes import MERGED_POLE
from ...firmware_sim.checks.result import PROVED, Check
from .manifest import VERDICTS, Manifest, stored_checks
from .manifest_reader import Stored
from .result import Result

_LAST_DIGIT = 2e-6  # of a bound, which the order of a float sum can move
# What `verify` starts from, or checks although `manifest.claims` does not have it.
_USED = ("format_version", "name", "spec", "implementation", "super_stable", "verdict", "choices")


@dataclass(frozen=True)
class _Difference:
    text: str
    harmless: bool = False  # the stored claim is weaker, and so still true


def check_claims(stored: Stored, claims: Manifest, tight: Manifest, result: Result) -> Check:
    """The check "manifest", given the recomputed fields, and the result before any run.

    `tight` are the same fields without their room for another machine's round-off.
    """
    found = list(_differences(stored, claims))
    if not all(each.harmless for each in found):
        found = list(_differences(stored, tight))
    found += _standing(stored.manifest, result)
    if wrong := [each.text for each in found if not each.harmless]:
        return Check("manifest", False, "; ".join(wrong[:3]))
    detail = "the stored polynomials, bounds and verdict are as recomputed"
    if found:
        weaker = "; ".join(each.text for each in found[:3])
        detail = f"its claims hold, and a rebuild would tighten them: {weaker}"
    others = ", ".join(unchecked(stored.manifest, claims))
    return Check("manifest", True, f"{detail}. Not checked: {others}" if others else detail)


def unchecked(given: Manifest, claims: Manifest) -> list[str]:
    """The fields of a stored manifest that are neither compared with `claims` nor proved from."""
    found = [key for key in given if key not in (*_USED, *claims)]
    found += [f"spec.{key}" for key in ("design", "controller") if key in given["spec"]]
    for key in ("code", "bounds", "certificate", "recovery"):
        found += [f"{key}.{x}" for x in _table(given.get(key)) if x not in claims[key]]
    stray = (x for entry in _entries(given) for x in entry if x not in ScenarioClaim._fields)
    return found + [f"scenarios[].{x}" for x in dict.fromkeys(stray)]


def _entries(given: Manifest) -> list[dict[str, Any]]:
    return list(map(_table, x if isinstance(x := given.get("scenarios"), list) else []))


def limit_conditions(certificate: dict[str, Any], model: LoopModel) -> list[str]:
    """The keys of the limits that a manifest's `condition` names. Other text stays as it is."""
    text, keys = str(certificate.get("condition") or ""), {y: x for x, y in wordings(model).items()}
    for name in sorted((x.name for x in model.scenarios), key=len, reverse=True):
        text = text.replace(UNPROVED.format(name), "")
    return [keys.get(part, part) for part in text.split(AND) if part]


def _table(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _is_number(value: object) -> bool:
    return type(value) in (int, float)


def _differences(stored: Stored, claims: Manifest) -> Iterator[_Difference]:
    given, model, complete = stored.manifest, stored.spec.model, stored.program.release.every_claim
    code, bounds, proof = (_table(given.get(key)) for key in ("code", "bounds", "certificate"))
    proved = claims["certificate"]
    if given.get("implemented") != claims["implemented"]:
        yield _Difference("implemented is not the controller that the stored coefficients make")
    facts = [
        (f"code.{key}", code.get(key), value)
        for key, value in claims["code"].items()
        if complete or key in code
    ]
    for key, old, new in (*facts, ("certificate.covers", proof.get("covers"), proved["covers"])):
        if old != new:
            yield _Difference(f"{key} is {old!r} in the manifest, but the spec gives {new!r}")
    stated, needed = limit_conditions(proof, model), proved["conditions"]
    if proof.get("conditions", stated) != stated:
        yield _Difference("certificate.conditions are not those of certificate.condition")
    yield from _condition(model, set(stated), needed, complete)
    if stray := _table(proof.get("budget")).keys() - {x for x in proved["budget"] if bounds.get(x)}:
        yield _Difference(f"the budget of {min(stray)} is not one that the proof gives")
    for name, bound in claims["bounds"].items():
        differences = list(_limit(name, bounds.get(name), bound, 1))
        yield from differences
        has_budget = complete or "budget" in proof
        if name in proved["budget"] and has_budget and bounds.get(name) is not None:
            old = _table(_table(proof.get("budget")).get(name))
            yield from _budget(name, old, proved["budget"][name], same_bound=not differences)
    if stated or proof.get("largest_step") is not None:
        # Where no condition is left, every step of the spec is free of it.
        steps = model.shaped(y.step for y in model.outputs)
        largest = proved["largest_step"] if needed or not model.claims_step else steps
        yield from _limit("largest_step", proof.get("largest_step"), largest, -1)
    if complete or "scenarios" in given:
        yield from _scenarios(given.get("scenarios"), claims["scenarios"])
    if complete or "recovery" in given:
        yield from _recovery(given.get("recovery"), claims["recovery"])
    if not complete and MERGED_POLE in model.assumptions:
        yield _Difference(f"its header does not say that {MERGED_POLE}", harmless=True)


def _standing(given: Manifest, result: Result) -> Iterator[_Difference]:
    """Compare the verdict, and what each check is said to be. The runs then decide "tested"."""
    said, verdict = given.get("verdict"), str(result.verdict)
    verdict = "tested" if verdict == "conditional" and result.spec.accepts_tests else verdict
    allowed = VERDICTS[VERDICTS.index(verdict) :]
    if said not in allowed:
        yield _Difference(f'the verdict is "{said}" in the manifest, but "{verdict}" is right')
    proved = [check.name for check in result.checks if check.status == PROVED]
    for check in stored_checks(given):
        says = check.get("status") == PROVED or str(check.get("detail")).startswith(PROVED)
        if says and check.get("name") not in proved:
            yield _Difference(f'the check "{check.get("name")}" is not proved')


def _limit(
    name: str, old: object, new: object, weaker: int, scale: float | None = None
) -> Iterator[_Difference]:
    """Compare a number, or a list of them. `weaker` is the sign of a change that claims less.

    The last digits that may differ are those of `scale`, by default the number itself.
    """
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for i, pair in enumerate(zip(old, new, strict=True)):
            yield from _limit(f"{name}[{i}]", *pair, weaker)
    elif old is None:
        if new is not None:
            yield _Difference(f"{name} is not given, and {new} can be proved", harmless=True)
    elif not (isinstance(old, int | float) and isinstance(new, int | float) and _is_number(old)):
        yield _Difference(f"{name} is {old!r} in the manifest, but that cannot be proved")
    elif old < 0 and name.startswith(("largest_step", "recovery.excess")):
        yield _Difference(f"{name} is {old} in the manifest, but a size cannot be negative")
    elif abs(old - new) > _LAST_DIGIT * (abs(new) if scale is None else scale):
        if (old - new) * weaker > 0:
            yield _Difference(f"{name} is {old}, and {new} can be proved", harmless=True)
        else:
            yield _Difference(f"{name} is {old} in the manifest, but only {new} can be proved")


def _figures(entry: dict[str, Any]) -> dict[str, Any]:
    """What a scenario's entry states, by the names of `Metrics.figures`, and u's extremes."""
    sensors = _table(entry.get("sensors"))
    pairs: dict[str, Any] = {
        name: x if isinstance(x, list) and len(x) == 2 else [str(x)] * 2
        for name, x in sensors.items()
    }
    bands = by_window(x if isinstance(x := entry.get("within"), list) else [])
    return {key: entry.get(key) for key in ScenarioClaim._fields[2:-2]} | extremes(pairs) | bands


def wanted_metrics(given: Manifest, claims_step: bool) -> dict[str, dict[str, float]]:
    """The figures that a manifest states for each scenario, which a proof must reach again."""
    bounds = {} if claims_step else _table(given.get("bounds"))  # They are the worst scenario's.
    return {
        str(entry.get("name")): {
            x: value for x, value in (bounds | _figures(entry)).items() if _is_number(value)
        }
        for entry in _entries(given)
    }


def _scenarios(old: object, new: list[dict[str, Any]]) -> Iterator[_Difference]:
    names = [_table(entry).get("name") for entry in old] if isinstance(old, list) else [None]
    if names != [entry["name"] for entry in new] or not isinstance(old, list):
        yield _Difference("its scenarios are not those of the spec")
        return
    for said, proved in zip(old, new, strict=True):
        place = f'in "{proved["name"]}", '
        if said.get("proved") not in (False, proved["proved"]):
            yield _Difference(f'the scenario "{proved["name"]}" is not proved')
        stated, known = _figures(said), _figures(proved)
        sensors = said.get("sensors") or {}
        if not (isinstance(sensors, dict) and sensors.keys() <= _table(proved["sensors"]).keys()):
            yield _Difference(f"{place}sensors are not those of the spec")
        if not isinstance(said.get("within"), list | None):
            yield _Difference(f"{place}within is not a list")
        for key in stated | known:
            yield from _limit(
                place + key, stated.get(key), known.get(key), -1 if is_lower(key) else 1, 0.0
            )


def _recovery(old: object, new: dict[str, Any]) -> Iterator[_Difference]:
    said, ends = _table(old), _table(old).get("setpoints")
    if said.get("reason") not in tuple(REASONS.values()):
        yield _Difference("recovery.reason is none that a release gives")
    elif "cause" in said and REASONS.get(str(said["cause"])) != said["reason"]:
        yield _Difference("recovery.cause is not that of recovery.reason")
    elif bool(said.get("proved")) != (said["reason"] == REASONS["proved"]):
        yield _Difference("recovery.reason contradicts recovery.proved")
    elif said.get("proved") not in (False, new["proved"]):
        yield _Difference(f"recovery is not proved: {new['reason']}")
    elif said.get("proved") or any(said.get(key) is not None for key in Recovery._fields[2:]):
        pair = isinstance(ends, list) and len(ends) == 2 and all(map(_is_number, ends))
        pair = pair and ends == sorted(ends or ())
        required = ["steady_error", *["excess"] * (not said.get("proved"))]
        if not (pair and new["setpoints"]) or any(said.get(key) is None for key in required):
            yield _Difference("recovery.setpoints cannot be proved")
            return
        width = new["setpoints"][1] - new["setpoints"][0]
        for end, proved, weaker in zip(ends or (), new["setpoints"], (1, -1), strict=True):
            yield from _limit("an end of recovery.setpoints", end, proved, weaker, width)
        yield from _limit("recovery.steady_error", said["steady_error"], new["steady_error"], 1)
        if not new["proved"]:
            yield from _limit("recovery.excess", said.get("excess"), new["excess"], -1)


def _condition(
    model: LoopModel, stated: set[str], needed: list[str], names_every_limit: bool
) -> Iterator[_Difference]:
    if missing := [in_words(model, [each]) for each in needed if each not in stated]:
        if names_every_limit or not stated or not stated <= set(needed):
            yield _Difference(f"the manifest does not say that {' and that '.join(missing)}")
        else:
            yield _Difference(f"it does not name that {missing[0]}", harmless=True)
    elif stated > set(needed):
        spare = in_words(model, [min(stated - set(needed))])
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
