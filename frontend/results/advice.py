"""Why a build failed, and the one change to the spec that is most likely to help."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...designer.models.scenario import meets
from ...designer.polynomials.rationals import rounded
from ...firmware_sim.checks.result import BROKEN, TESTED, UNPROVED, Check, Requirement
from ...firmware_sim.checks.scenario_runs import Worst
from .requirements import in_units, label
from .result import Result
from .warnings import out_of_reach

_ROOM = 0.2  # of a miss; a limit that is relaxed by just the miss would be too tight to prove
_ACCEPT_TESTS = 'add [proof] with require = "tested"'
_AT_REST = ("settling_time", "steady_error")  # what a setpoint out of reach breaks
_OTHER_PLANTS = "; each plant of [uncertainty] must hold every scenario"
_REMEDIES = {
    "overflow": "use a wider code.format",
    "stability": "narrow [uncertainty], or lower the controller's gain",
    "saturation": "ask for a smaller step, or widen signals.u_range",
    "source": "build again, and keep your own code in other files",
    "header": "build again, and keep your own text in comments of its own",
    "manifest": "build again",
    "current": "build again",
}


class Advice(NamedTuple):
    cause: str
    change: str = ""


def failures(result: Result) -> list[Check]:
    """The checks that failed, from the one that matters most."""
    failed = (check for check in result.checks if not check.passed)
    return sorted(failed, key=lambda x: (x.name == "strict", x.status in (TESTED, UNPROVED)))


def advice(result: Result) -> Advice | None:
    """For the first of the `failures`; None if there are none."""
    if not (check := next(iter(failures(result)), None)):
        return None
    row = next((x for x in check.requirements if x.status == check.status), None)
    if check.name == "strict":
        quick = result.verdict == "tested" and not result.spec.tables.proof.effort
        return Advice(f"--strict: {check.detail}", "build without --quick" * quick)
    if check.status == BROKEN:
        return _of_a_run(result, check, row)
    if row and check.status in (TESTED, UNPROVED):
        return _of_the_proof(result, row)
    named = check.detail if check.name.startswith("limits.") else f"{check.name}: {check.detail}"
    if row and row.reached is not None:
        return Advice(named, _relaxed(row, row.reached))
    return Advice(named, _REMEDIES.get(check.name, ""))


def _relaxed(row: Requirement, value: float) -> str:
    key = f'{row.name} in "{row.scenario}"' if row.scenario else row.name
    if not math.isfinite(value):
        return f'widen settling_band in "{row.scenario}"' if row.scenario else f"remove {key}"
    value += _ROOM * (value - row.asked)
    digits = 2 + max(math.floor(math.log10(abs(value / (value - row.asked or 1)) or 1)), 0)
    return f"relax {key} to {rounded(value, digits, up=not row.at_least):.{digits + 4}g}"


def _runs(result: Result, row: Requirement) -> Worst:
    """Of the row's scenario; for a key of [limits], of the one that does worst."""
    names = (claim.name for claim in result.certified[2].scenarios)
    runs = dict(zip(names, result.runs, strict=False))
    return runs.get(row.scenario) or max(result.runs, key=lambda x: x.extreme[row.name][0])


def _of_a_run(result: Result, check: Check, row: Requirement | None) -> Advice:
    model = result.spec.model
    for disturbed in (False, True) if not row or row.name in _AT_REST else ():
        if held := next(out_of_reach(model, row.scenario if row else "", disturbed), None):
            remedy = "widen signals.u_range, or move the setpoint"
            return Advice(held, remedy + _OTHER_PLANTS * (len(model.extremes()) > 1))
    if row is None or row.reached is None or _runs(result, row).diverging:
        return Advice(f"{check.name}: {check.detail}", _REMEDIES["saturation"])
    worst, w = _runs(result, row), model.disturbances[0]
    run, value = worst.extreme[row.name][1].name, in_units(model, row, row.reached)
    found = "y never settles" if value == "never" else f"{row.name} reaches {value}"
    cause = f"{found} in {run}" if run.startswith("a run") else f"{found} under {run}"
    quiet = [x.figures[row.name] for x in worst.quiet if row.name in x.figures]
    if quiet and all(meets(row.name, value, row.asked) for value in quiet):
        calm = in_units(model, row, (min if row.at_least else max)(quiet))
        cause += f"; without disturbance and noise it is {calm}"
        if w.size and not w.rate and run.startswith("the worst-case"):
            return Advice(
                cause,
                f"give signals.disturbance_rate; without it, the disturbance may jump between "
                f"{-w.size:g} and {w.size:g} at every sample",
            )
    elif quiet and meets(row.name, quiet[0], row.asked):
        cause += f"; the nominal plant, undisturbed, has {in_units(model, row, quiet[0])}"
    return Advice(cause, _relaxed(row, row.reached))


def _of_the_proof(result: Result, row: Requirement) -> Advice:
    model, _, certificate = result.certified
    failure = next(
        (x.failure for x in certificate.envelopes if x.scenario.name == row.scenario), ""
    )
    bound = in_units(model, row, math.inf if row.proved is None else row.proved)
    cause = f"{label(row)} is not proved: {failure or f'the proof gives {bound}'}"
    if row.status != TESTED:
        return Advice(cause, "" if row.proved is None else _relaxed(row, row.proved))
    cause += f". No run breaks it: the worst has {in_units(model, row, row.reached)}"
    if row.scenario in certificate.choices.get("out_of_work", ()):
        effort = 4 * result.spec.tables.proof.effort
        return Advice(cause, f'add [proof] with effort = {effort:g}, or with require = "tested"')
    return Advice(cause, _ACCEPT_TESTS)
