"""The check of each scenario's requirements: what is proved, and then what the runs reached."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ...codegen.proof.kernel.certificate import Certificate, ScenarioClaim
from ...designer.models.scenario import Scenario, is_lower
from ...designer.polynomials.rationals import rounded
from ...firmware_sim.checks.result import Check
from ...firmware_sim.checks.scenario_runs import Worst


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


def scenario_checks(certificate: Certificate) -> list[Check]:
    """One check for each scenario that has requirements."""
    checks = []
    for claim, envelope in zip(certificate.scenarios, certificate.envelopes, strict=True):
        if envelope.scenario.requirements:
            detail = (
                envelope.failure or f"the envelope gives {_requirements(envelope.scenario, claim)}"
            )
            detail = f"{'proved' if claim.proved else 'not proved'}: {detail}"
            checks.append(Check(f"scenarios.{claim.name}", claim.proved, detail))
    return checks


def with_worst_runs(
    checks: Sequence[Check], certificate: Certificate, worst: Sequence[Worst]
) -> list[Check]:
    """Say of each requirement that is not proved whether a run breaks it, and keep that run.

    A scenario of the spec's own in which a run diverges fails, even if it requires nothing.
    """
    runs = {f"scenarios.{x.name}": y for x, y in zip(certificate.scenarios, worst, strict=False)}
    named = {check.name for check in checks}
    diverging = [
        Check(name, False, "not proved")
        for name, each in runs.items()
        if each.diverging and name not in named
    ]
    return [
        check if check.passed or check.name not in runs else _explained(check, runs[check.name])
        for check in (*checks, *diverging)
    ]


def _explained(check: Check, worst: Worst) -> Check:
    if run := worst.diverging:
        remark = f"It diverges: {run.name} has y = {run.y[-1]:.3g} after {len(run.y)} samples"
        failing = run.trace.calls, run.trace.answers
        return Check(check.name, False, f"{check.detail}. {remark}", failing)
    if not worst.breaking:
        remark = (
            f"None of {worst.runs} runs breaks it, so it may be only the proof that falls short"
        )
        return Check(check.name, False, f"{check.detail}. {remark}")
    name, (value, run) = next(iter(worst.breaking.items()))
    remark = f"A run really breaks it: {run.name} has {name} {shown(name, value)}"
    return Check(
        check.name, False, f"{check.detail}. {remark}", (run.trace.calls, run.trace.answers)
    )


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
