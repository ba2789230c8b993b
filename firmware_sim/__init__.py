"""The Python reference, and the compiled C run against it."""

from .checks.result import Check
from .host.compiler import FirmwareError
from .host.simulator import Simulator, Trace
from .reference import Reference

__all__ = ["Check", "FirmwareError", "Reference", "Simulator", "Trace"]
