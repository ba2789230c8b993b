"""Find a reason to withhold the claim of recovery, whose assumption about y would be doubtful."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ....designer.plants.hidden_modes import has_unstable_root
from ....designer.polynomials.poly import DIFFERENCE
from ....designer.polynomials.polynomial_enclosure import Spectrum
from ...structure.implementation import Program
from ..kernel.plant_boxes import PlantBox
from ..kernel.recovery import plants_of

_ROUNDED_POLE = 1e-4  # how far rounding may move an internal model's poles off the unit circle


def risk_of_clipping(program: Program, boxes: Sequence[PlantBox]) -> str:
    """The key of a reason why the loop may not survive a clipping sensor; empty if none is seen.

    Clipping lowers the sensor's gain towards zero. So the controller must be stable but for one
    integrator, and the Nyquist plot must not cross the real axis to the left of −1.
    """
    controller = program.channels[0].controller
    R = controller.R
    if not program.release.doubts_clipping:
        return "clipping" * bool(np.abs(R.poles()).max(initial=0.0) > 1 + _ROUNDED_POLE)
    if has_unstable_root(R if R(1) else R // DIFFERENCE, "q"):
        return "clipping"
    for box in boxes:
        plant = plants_of(box)[-1]
        omega = np.geomspace(0.01 / box.length, math.pi, 400)
        rest = controller.characteristic(plant) - plant.b * controller.T
        above, below = Spectrum([plant.b * controller.T, rest]).chords(omega, omega).ends[:, 0]
        gain = above / below
        if ((gain.imag[1:] * gain.imag[:-1] < 0) & (gain.real[1:] < -1)).any():
            return "low_gain"
    return ""
