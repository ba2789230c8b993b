"""How far a design is from the best that any controller can do."""

from __future__ import annotations

import math

from ...designer.analysis.interpolation import Interpolation
from ...designer.analysis.least_peak import least_l1, least_peak
from ...designer.analysis.loop import Loop
from ...designer.analysis.reference_error import command_error
from ...designer.errors import SuperstableError
from ...designer.models.reference_signal import STEP
from ...designer.models.structure import Design
from ...designer.polynomials.poly import Poly
from ..spec.load import Spec
from ..spec.reference_signal import read_command

# Above these sizes the optimum is skipped, since computing it would slow every design down.
_QUICK_DEGREE, _QUICK_DELAY, _QUICK_SAMPLES, _QUICK_HEAD = 16, 500, 30_000, 512


def _is_small(*polynomials: Poly) -> bool:
    return all(p.degree - p.delay <= _QUICK_DEGREE and p.delay <= _QUICK_DELAY for p in polynomials)


def _tracking_optimum(spec: Spec, loop: Loop) -> tuple[float, float] | None:
    """The least possible peak error and this loop's; None if the former is not found quickly."""
    plant, command = loop.plant, read_command(spec)
    if not _is_small(plant.a, plant.b, command.num, command.den):
        return None
    problem = Interpolation.tracking(plant.a, plant.b, command, spec.tables.design.dof)
    if problem.length > _QUICK_SAMPLES:
        return None
    least, error = least_peak(problem, max_head=_QUICK_HEAD), command_error(loop, command)
    return (least.nu, error.peak) if error and least.upper <= least.lower * (1 + 1e-5) else None


def _disturbance_optimum(loop: Loop) -> tuple[float, float] | None:
    """The least possible ℓ1 norm from w to y and this loop's; None if the plant is too large."""
    plant = loop.plant
    if not _is_small(plant.a, plant.b, plant.c):
        return None
    problem = Interpolation.disturbance(plant.a, plant.b, plant.c)
    if problem.length > _QUICK_SAMPLES:
        return None
    return least_l1(problem), float(loop.disturbance.l1)


def optimum(spec: Spec, design: Design) -> dict[str, float | None] | None:
    """The manifest's `optimum`: the best `nu` or `l1` of any controller, and objective / best.

    `nominal` is the design's true value of that metric, which its objective may only bound. Returns
    None if the method minimises something else, or the optimum is not found quickly.
    """
    table, method = spec.tables.design, design.method
    default = "load" if table.integrators else "persistent"
    aim = {"shaped": table.objective or default, "fixed-poles": table.norm or "l1"}.get(method)
    for_step = aim == "peak-error" and read_command(spec) == STEP
    tracks = method in ("peak-tracking", "min-peak") or for_step
    rejects = method == "equalized" or aim in ("l1", "persistent")
    if design.objective is None or not (tracks or rejects) or spec.tables.sensors:
        return None
    loop = Loop(spec.problem.plant, design.controller)
    try:
        found = _tracking_optimum(spec, loop) if tracks else _disturbance_optimum(loop)
    except (SuperstableError, ArithmeticError, ValueError):  # It is only informative.
        return None
    if found is None or not 0 < found[0] < math.inf:
        return None
    best, nominal = found
    metrics = {"nu" if tracks else "l1": best, "ratio": design.objective / best, "nominal": nominal}
    return {key: float(f"{x:.8g}") if math.isfinite(x) else None for key, x in metrics.items()}
