"""Plants, controllers, design methods and analysis. Nothing here touches a file."""

from .analysis import Loop, beta, contraction, decay, gamma, norm
from .command import Command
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
from .interpolation import Interpolation
from .least_peak import least_peak
from .limits import Band, Limits
from .min_peak import min_peak
from .plant import Plant
from .poly import Poly, from_poles
from .problem import Problem
from .robust import robust
from .shaping.method import shaped
from .signals import Signals
from .tracking import peak_tracking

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
