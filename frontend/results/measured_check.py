"""The sensitivity on the measured points of a spec, which no model has smoothed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...designer.analysis.frequency_response import evaluate, hold_response
from ...designer.analysis.limit_measurement import nominal_peak
from ...designer.analysis.loop import Loop
from ...designer.models.controller import Controller, Law
from ...designer.models.limits import Band
from ...designer.polynomials.poly import Floats
from ...designer.polynomials.rationals import rounded
from ...firmware_sim.checks.result import Check
from ..spec.load import Spec

_USUAL_LIMIT, _ABOVE_MODEL = 2.0, 1.25  # Without a limit in the spec, the larger of these applies.


class MeasuredSensitivity(NamedTuple):
    name: str
    hz: Floats  # those below half the sample rate
    sizes: Floats


def measured_sensitivities(spec: Spec, controller: Law) -> list[MeasuredSensitivity]:
    found, h = [], spec.tables.sample_time
    for number, table in enumerate(spec.tables.measured, 1):
        assert isinstance(controller, Controller)
        points = np.array([table.hz, table.db, table.degrees])
        hz, db, degrees = points[:, points[0] * h < 0.5]
        omega = 2 * np.pi * hz * h
        phase = np.radians(degrees) - omega * table.delay / h
        plant = 10 ** (db / 20) * np.exp(1j * phase) * hold_response(omega)
        back = evaluate(controller.R, omega)
        sizes = np.abs(back) / (np.abs(back + plant * evaluate(controller.T, omega)) + 1e-300)
        found.append(MeasuredSensitivity(table.name or f"measured[{number - 1}]", hz, sizes))
    return found


def measured_checks(spec: Spec, controller: Law) -> list[Check]:
    """One check, if the spec has such points."""
    if not (found := measured_sensitivities(spec, controller)):
        return []
    if unused := [x.name for x in found if not len(x.hz)]:
        return [Check("measured", False, f"{unused[0]} has no point below half the sample rate")]
    assert isinstance(controller, Controller)
    if (limit := spec.problem.limits.sensitivity) is None:
        loop, whole = (
            Loop(spec.problem.plant, controller),
            Band("sensitivity", (0.0, np.inf), np.inf),
        )
        limit = max(_USUAL_LIMIT, _ABOVE_MODEL * nominal_peak(loop, whole) if loop.stable else 0)
    name, hz, sizes = max(found, key=lambda x: x.sizes.max())
    detail = (
        f"sensitivity {rounded(sizes.max(), 4):g} (at most {limit:.4g}) on the "
        f"{sum(len(x.hz) for x in found)} measured points, worst at {hz[np.argmax(sizes)]:.4g} Hz "
        f"of {name}"
    )
    passed = bool(sizes.max() <= limit)
    advice = "; the model is off there, so widen [uncertainty] or lower limits.noise_gain"
    return [Check("measured", passed, detail + advice * (not passed))]
