"""The Python reference, and the compiled C run against it."""

from .checks.result import Check
from .host.closed_loop import Trace
from .host.compiler import FirmwareError
from .host.simulator import Simulator
from .reference import Reference

__all__ = ["Check", "FirmwareError", "Reference", "Simulator", "Trace"]
