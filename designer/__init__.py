"""Plants, controllers, design methods and analysis. Nothing here touches a file."""

from typing import TYPE_CHECKING

from .lazy import export_lazily

if TYPE_CHECKING:
    from .analysis.interpolation import Interpolation
    from .analysis.least_peak import least_peak
    from .analysis.loop import Loop, beta, contraction, decay, gamma, norm
    from .errors import (
        InfeasibleError,
        InputError,
        MachineError,
        MissingToolError,
        SolverError,
        SuperstableError,
        UnstableError,
    )
    from .interop import controller_from, plant_from, to_control, to_scipy
    from .methods.equalized import GeneralPlant, equalized
    from .methods.fixed_poles import fixed_poles
    from .methods.min_peak import min_peak
    from .methods.peak_tracking import peak_tracking
    from .models.controller import Controller
    from .models.limits import Band, Limits
    from .models.problem import Problem
    from .models.reference_signal import Command
    from .models.scenario import Scenario
    from .models.setpoint import Setpoint
    from .models.signals import Signals
    from .models.structure import Design, Structure
    from .plants.plant import Plant
    from .plants.uncertainty import Uncertainty
    from .polynomials.poly import Poly, from_poles
    from .shaping.method import shaped
    from .shaping.robust import robust

__all__ = [
    "Band",
    "Command",
    "Controller",
    "Design",
    "GeneralPlant",
    "InfeasibleError",
    "InputError",
    "Interpolation",
    "Limits",
    "Loop",
    "MachineError",
    "MissingToolError",
    "Plant",
    "Poly",
    "Problem",
    "Scenario",
    "Setpoint",
    "Signals",
    "SolverError",
    "Structure",
    "SuperstableError",
    "Uncertainty",
    "UnstableError",
    "beta",
    "contraction",
    "controller_from",
    "decay",
    "equalized",
    "fixed_poles",
    "from_poles",
    "gamma",
    "least_peak",
    "min_peak",
    "norm",
    "peak_tracking",
    "plant_from",
    "robust",
    "shaped",
    "to_control",
    "to_scipy",
]

export_lazily(__name__, __file__)
