"""What any controller can achieve on a spec's plant, and how far a design is from that."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from ..designer import Design, Loop, SuperstableError
from ..designer.command import STEP, command_error
from ..designer.interpolation import Cause, Interpolation
from ..designer.least_peak import least_l1, least_peak
from ..designer.poly import Poly
from .commanding import read_command
from .spec import Spec, SpecLike, in_file, load_spec

# Beyond these, the distance of a design from the optimum would slow the design down.
_QUICK_DEGREE, _QUICK_DELAY, _QUICK_SAMPLES, _QUICK_HEAD = 16, 500, 30_000, 512
_LISTED = 64  # the most samples of the optimal error that are reported


def _root(cause: Cause) -> dict[str, Any]:
    return {"kind": cause.kind, "z": [cause.z.real, cause.z.imag]}


def limit(spec: SpecLike, *, skip_delay: bool = False) -> dict[str, Any]:
    """The least peak of |r − y| on the nominal plant, for the spec's `command` and `dof`.

    No stabilising linear controller has a peak below `lower`, for a command of size one.
    `skip_delay` leaves out the samples that come before u can act.
    """
    spec = load_spec(spec)
    with in_file(spec.origin):
        plant, table = spec.problem.plant, spec.tables.design
        problem = Interpolation.tracking(plant.a, plant.b, read_command(spec), table.dof)
        least = least_peak(problem, skip_delay=skip_delay)
    response, fixed = least.response, float(problem.fixed.linf())
    by_delay = not skip_delay and fixed >= least.nu * (1 - 1e-8)
    return {
        "name": spec.name,
        "nu": least.nu,
        "lower": least.lower,
        "upper": least.upper,
        "aligned": least.aligned,
        "command": table.command,
        "dof": table.dof,
        "set_by": "delay" if by_delay else "roots" if least.nu else None,
        "delay": {"samples": problem.delay, "peak": fixed, "counted": not skip_delay},
        "causes": [_root(cause) for cause in problem.causes],
        "on_unit_circle": [_root(cause) for cause in problem.marginal],
        "error": {
            "m": response.m,
            "head": response.head[:_LISTED].tolist(),
            "cycle": response.cycle.tolist(),
            "pole": response.pole,
        },
    }


def _named(root: dict[str, Any]) -> str:
    x, y = root["z"]
    return f"{root['kind']} at z = {x:.7g}" + (f" +/- {abs(y):.7g}j" if y else "")


def describe(found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """The rows that `superstable limit` prints."""
    delay = found["delay"]
    yield "least peak", f'nu = {found["nu"]:.7g} after "{found["command"]}", dof = {found["dof"]}'
    if found["aligned"]:
        yield "", "exact: no stabilising linear controller does better"
    else:
        yield "", f"not decided exactly: it lies from {found['lower']:.9g} to {found['upper']:.9g}"
    role = "which sets nu" if found["set_by"] == "delay" else "which is below nu"
    yield (
        "delay",
        f"fixes the error up to sample {delay['samples'] - 1}, with a peak of "
        f"{delay['peak']:.7g}, {role if delay['counted'] else 'which is left out'}",
    )
    for root in found["causes"]:
        yield "unstable", _named(root)
    if not found["causes"]:
        yield "unstable", "no zero" + (" or pole" if found["dof"] == 1 else "") + " restricts it"
    for root in found["on_unit_circle"]:
        yield "on the circle", f"{_named(root)}: leaves nu as it is, but slows the approach to it"
    if any(root["kind"] == "pole" for root in found["causes"]):
        yield "hint", "with dof = 2, unstable poles do not restrict the error"


def _quick(*polynomials: Poly) -> bool:
    return all(p.degree - p.delay <= _QUICK_DEGREE and p.delay <= _QUICK_DELAY for p in polynomials)


def _tracking_optimum(spec: Spec, loop: Loop) -> tuple[float, float] | None:
    plant, command = loop.plant, read_command(spec)
    if not _quick(plant.a, plant.b, command.num, command.den):
        return None
    problem = Interpolation.tracking(plant.a, plant.b, command, spec.tables.design.dof)
    if problem.length > _QUICK_SAMPLES:
        return None
    least, error = least_peak(problem, max_head=_QUICK_HEAD), command_error(loop, command)
    return (least.nu, error.peak) if error and least.upper <= least.lower * (1 + 1e-5) else None


def _disturbance_optimum(loop: Loop) -> tuple[float, float] | None:
    plant = loop.plant
    if not _quick(plant.a, plant.b, plant.c):
        return None
    problem = Interpolation.disturbance(plant.a, plant.b, plant.c)
    if problem.length > _QUICK_SAMPLES:
        return None
    return least_l1(problem), float(loop.disturbance.l1)


def optimum(spec: Spec, design: Design) -> dict[str, float | None] | None:
    """The best figure of any controller, and the objective's `ratio` to it.

    `nominal` is the design's true figure, which its objective may only bound. None where the method
    minimises something else, or the optimum is not quickly found.
    """
    table, method = spec.tables.design, design.method
    default = "load" if table.integrators else "persistent"
    aim = {"shaped": table.objective or default, "fixed-poles": table.norm or "l1"}.get(method)
    for_step = aim == "peak-error" and read_command(spec) == STEP
    tracks = method in ("peak-tracking", "min-peak") or for_step
    rejects = method == "equalized" or aim in ("l1", "persistent")
    if design.objective is None or not (tracks or rejects):
        return None
    loop = Loop(spec.problem.plant, design.controller)
    try:
        found = _tracking_optimum(spec, loop) if tracks else _disturbance_optimum(loop)
    except (SuperstableError, ArithmeticError, ValueError):  # An aside must not fail the design.
        return None
    if found is None or not 0 < found[0] < math.inf:
        return None
    best, nominal = found
    figures = {"nu" if tracks else "l1": best, "ratio": design.objective / best, "nominal": nominal}
    return {key: float(f"{x:.8g}") if math.isfinite(x) else None for key, x in figures.items()}
