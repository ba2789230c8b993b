"""The Python reference, and the compiled C run against it."""

from .checks import Check
from .reference import Reference
from .simulator import Simulator, Trace
from .toolchain import FirmwareError

__all__ = ["Check", "FirmwareError", "Reference", "Simulator", "Trace"]
