"""The limit of performance: the least peak error that any controller can achieve on a plant."""

from __future__ import annotations

from typing import Any

from ...designer.analysis.interpolation import Cause, Interpolation
from ...designer.analysis.least_peak import least_peak
from ...designer.errors import InputError
from ..spec.load import SpecLike, in_file, load_spec
from ..spec.reference_signal import read_command

_LISTED = 64  # the most samples of the optimal error that are reported


def _root(cause: Cause) -> dict[str, Any]:
    return {"kind": cause.kind, "z": [cause.z.real, cause.z.imag]}


def limit(spec: SpecLike, *, skip_delay: bool = False) -> dict[str, Any]:
    """Find the least peak of |r − y| on the nominal plant; return what `limit --json` prints.

    No stabilising linear controller has a peak below `lower`, for a reference of unit size.

    Args:
        spec: the path of a spec file, or a `Spec`. Its plant, `command` and `dof` are used.
        skip_delay: ignore the samples before u can affect y.
    """
    spec = load_spec(spec)
    with in_file(spec.origin):
        plant, table = spec.problem.plant, spec.tables.design
        if plant.sensors:
            raise InputError(
                "limit is for one sensor; with more, the plant allows less error", "sensors"
            )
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
