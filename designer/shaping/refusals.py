"""Explain why `shaped` found no controller, and what could be met instead."""

from __future__ import annotations

import logging
from dataclasses import replace

from ..analysis.limit_measurement import Measurement
from ..models.structure import Structure
from ..workers import each
from .exact_check import shortfall
from .order_search import OrderSearch, SearchResult
from .requirements import BALL, Requirements
from .scenario_limits import USED

_log = logging.getLogger(__name__)
_BINDING = 0.01  # a limit with less room than this fraction is named as part of a conflict


def named_orders(structure: Structure) -> str:
    if structure.r_order == structure.t_order:
        return f"order {structure.r_order}"
    return f"r_order {structure.r_order} and t_order {structure.t_order}"


def no_start(requirements: Requirements, structure: Structure) -> str:
    """The error message for when no stabilising controller was found."""
    which = "every plant of [uncertainty]" if len(requirements.plants) > 1 else "the plant"
    signs = {plant.b(1) > 0 for plant in requirements.plants if plant.a(1) > 0 and plant.b(1)}
    stable = all((abs(plant.a.poles()) < 1).all() for plant in requirements.plants)
    if structure.integrators and stable and len(signs) > 1:
        return (
            "the plants' static gains differ in sign, so an integrator that is stable on all of "
            "them was not found; narrow [uncertainty] or set integrators = 0"
        )
    advice = "narrow [uncertainty], " if len(requirements.plants) > 1 else ""
    return (
        f"no controller of {named_orders(structure)} was found that stabilises {which}. The "
        f"search is local, so one may exist; {advice}raise the order, or sample faster"
    )


def conflict(search: OrderSearch, found: SearchResult) -> str:
    """The error message for missed limits: which conflict, and what value each could reach."""
    _log.info("finding the nearest limits that can be met")
    evaluation = found.evaluation
    own = [m for m in evaluation.measurements if m.name not in {*evaluation.defaults, *USED}]
    missed = [m for m in own if not m.met]
    binding = [m for m in own if m.met and shortfall(m) > -_BINDING]
    lines = [
        f"no controller of {named_orders(search.structure)} was found that meets the limits. The "
        "search is local, so this does not prove that none exists.",
        f"  missed: {'; '.join(map(str, missed or evaluation.missed()))}",
    ]
    if binding:
        lines.append(f"  in conflict with: {'; '.join(map(str, binding))}")
    options = each(_reachable_value, [(search, found, m) for m in [*missed, *binding][:4]])
    if reachable := [option for option in options if option]:
        lines.append(f"  nearest values, each with the other limits met: {' or '.join(reachable)}")
    if any(m.name == BALL for m in missed):
        lines.append(f"  {BALL} is set by uncertainty.num_l1 and den_l1; reduce them.")
    return "\n".join([*lines, "  Relax a limit, or raise the order."])


def _reachable_value(search: OrderSearch, found: SearchResult, limit: Measurement) -> str:
    """What `limit` reaches with the others met, as "name = value"; empty if none was found."""
    if [m.name for m in found.evaluation.missed_limits] != [limit.name]:
        requirements = search.requirements.prioritised(yielding=limit.name)
        found = replace(search, requirements=requirements).resumed(found) or found
    missed = found.evaluation.missed_limits
    if [m.name for m in missed] != [limit.name] or missed[0].value == float("inf"):
        return ""
    return f"{limit.name} = {missed[0].value * (0.998 if limit.at_least else 1.002):.4g}"
