"""The checks of requirements in time: what is proved, and then what the runs reached."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ...codegen.proof.kernel.certificate import Certificate, ScenarioClaim
from ...designer.analysis.limit_measurement import Measurement
from ...designer.models.loop_model import LoopModel
from ...designer.models.scenario import Scenario, is_lower, meets
from ...designer.polynomials.rationals import rounded
from ...firmware_sim.checks.result import BROKEN, PROVED, TESTED, UNPROVED, Check, Requirement
from ...firmware_sim.checks.scenario_runs import Worst
from ..spec.load import Spec

_ERRORS = ("tracking_error", "steady_error")


def shown(name: str, value: float | None, outward: bool = True) -> str:
    """One of the `Metrics` for people, rounded to the safe side unless it is a requirement."""
    if value is None or math.isinf(value):
        return "never"
    value *= 100 if name == "overshoot" else 1
    digits = 3 if name == "overshoot" else 4
    text = f"{rounded(value, digits, up=not is_lower(name)):g}" if outward else f"{value:.9g}"
    return text + {"overshoot": " %", "settling_time": " s"}.get(name, "")


def of_metrics(claim: ScenarioClaim, values: Mapping[str, Any] | None = None) -> str:
    """The metrics that the claim has, in words; with `values`, those in their place."""
    idle = () if claim.overshoot or claim.settling_time != 0 else ("overshoot", "settling_time")
    return ", ".join(
        f"{x} {shown(x, (values or claim.figures)[x])}" for x in claim.figures if x not in idle
    )


def _requirements(scenario: Scenario, claim: ScenarioClaim) -> str:
    return ", ".join(
        f"{name} {shown(name, claim.figures[name])} "
        f"(at {'least' if is_lower(name) else 'most'} {shown(name, limit, outward=False)})"
        for name, limit in scenario.requirements.items()
    )


def _row(scenario: str, name: str, limit: float, bound: float | None) -> Requirement:
    proved = bound is not None and meets(name, bound, limit)
    status = PROVED if proved else UNPROVED
    return Requirement(scenario, name, limit, status, None, bound, is_lower(name))


def scenario_checks(spec: Spec, certificate: Certificate) -> list[Check]:
    """One check for each scenario that has requirements."""
    checks = []
    for claim, envelope in zip(certificate.scenarios, certificate.envelopes, strict=True):
        if asked := envelope.scenario.requirements:
            if envelope.failure:
                detail = f"it has no envelope: {envelope.failure}"
            else:
                detail = f"the envelope gives {_requirements(envelope.scenario, claim)}"
            detail = f"{'proved' if claim.proved else 'not proved'}: {detail}"
            rows = tuple(_row(claim.name, x, asked[x], claim.figures.get(x)) for x in asked)
            passed, grade = claim.proved or spec.accepts_tests, PROVED if claim.proved else UNPROVED
            checks.append(Check(f"scenarios.{claim.name}", passed, detail, None, grade, rows))
    return checks


def _bounds_the_runs(model: LoopModel) -> bool:
    """Whether the bounds on the error concern the scenarios that are searched."""
    return not (model.arrays or (model.claims_step and model.scenarios))


def error_checks(spec: Spec, certificate: Certificate) -> Iterator[Check]:
    """The checks of limits.tracking_error and limits.steady_error."""
    for name in _ERRORS:
        if (limit := getattr(spec.model.limits, name)) is not None:
            bound = certificate.each(name).max().item() if certificate.bounds else None
            found = Measurement(name, math.inf if bound is None else bound, limit)
            proved = found.met and not (spec.model.claims_step and certificate.conditions)
            row = Requirement("", name, limit, PROVED if proved else UNPROVED, None, bound)
            passed = found.met or (spec.accepts_tests and _bounds_the_runs(spec.model))
            detail = str(found) if bound is not None else f"{name} (at most {limit:g}) has no bound"
            detail = f"not proved: {detail}" if passed and not found.met else detail
            yield Check(f"limits.{name}", passed, detail, None, row.status, (row,))


def with_worst_runs(
    spec: Spec, checks: Sequence[Check], certificate: Certificate, worst: Sequence[Worst]
) -> list[Check]:
    """Say of each requirement that is not proved whether a run breaks it, and keep that run.

    A scenario of the spec's own in which a run diverges fails, even if it requires nothing.
    """
    pairs = zip(certificate.scenarios, worst, strict=False)
    runs = {f"scenarios.{claim.name}": [each] for claim, each in pairs}
    named = {check.name for check in checks}
    diverging = [
        Check(name, False, "not proved", None, UNPROVED)
        for name, (each,) in runs.items()
        if each.diverging and name not in named
    ]
    if worst and _bounds_the_runs(spec.model):
        runs |= {f"limits.{name}": list(worst) for name in _ERRORS}
    return [
        _searched(check, runs[check.name], spec.accepts_tests) if check.name in runs else check
        for check in (*checks, *diverging)
    ]


def _searched(check: Check, worst: Sequence[Worst], decides: bool) -> Check:
    """The check with what its runs reached. Unless they `decide`, one that passed still does."""
    rows, broken = [], []
    for row in check.requirements:
        value, run = max((each.extreme[row.name] for each in worst), key=lambda found: found[0])
        status = row.status
        if status != PROVED:
            status = TESTED if meets(row.name, value, row.asked) else BROKEN
        rows.append(row._replace(reached=value, status=status))
        broken += [(run, f"{row.name} {shown(row.name, value)}")] * (status == BROKEN)
    check = replace(check, requirements=tuple(rows))
    if check.status == PROVED or (check.passed and not decides):
        return check
    if run_away := next((each.diverging for each in worst if each.diverging), None):
        run = run_away
        remark = f"It diverges: {run.name} has y = {run.y[-1]:.3g} after {len(run.y)} samples"
    elif broken:
        run, figure = broken[0]
        remark = f"A run really breaks it: {run.name} has {figure}"
    else:
        remark = f"None of {sum(each.runs for each in worst)} runs breaks it"
        if check.passed:
            return replace(check, detail=f"tested, but {check.detail}. {remark}", grade=TESTED)
        remark += ", so it may be only the proof that falls short"
        return replace(check, detail=f"{check.detail}. {remark}", grade=TESTED)
    failing, detail = (run.trace.calls, run.trace.answers), f"{check.detail}. {remark}"
    return replace(check, passed=False, detail=detail, failing=failing, grade=BROKEN)


def reached(certificate: Certificate, worst: Sequence[Worst]) -> list[dict[str, Any]]:
    """The manifest's `scenario_runs`."""
    return [
        {"name": claim.name, "runs": runs.runs, "broken": list(runs.breaking)}
        | {
            name: float(f"{value:.7g}") if math.isfinite(value) else None
            for name, value in (runs.metrics.figures if runs.metrics else {}).items()
        }
        for claim, runs in zip(certificate.scenarios, worst, strict=False)
    ]
