"""Plants, controllers, design methods and analysis. Nothing here touches a file."""

from .analysis import Loop, beta, contraction, decay, gamma, norm
from .controller import Controller, Design, Structure
from .equalized import GeneralPlant, equalized
from .errors import (
    InfeasibleError,
    InputError,
    MissingToolError,
    SolverError,
    SuperstableError,
    UnstableError,
)
from .family import Uncertainty
from .fixed_poles import fixed_poles
from .interop import controller_from, plant_from, to_control, to_scipy
from .limits import Band, Limits
from .plant import Plant
from .poly import Poly, from_poles
from .problem import Problem
from .robust import robust
from .shaping.method import shaped
from .signals import Signals
from .tracking import peak_tracking

__all__ = [
    "Band",
    "Controller",
    "Design",
    "GeneralPlant",
    "InfeasibleError",
    "InputError",
    "Limits",
    "Loop",
    "MissingToolError",
    "Plant",
    "Poly",
    "Problem",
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
    "norm",
    "peak_tracking",
    "plant_from",
    "robust",
    "shaped",
    "to_control",
    "to_scipy",
]
