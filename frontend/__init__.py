"""Spec files, the steps of the command line as functions, and the command line itself."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .board import hil, replay
    from .exporting import export
    from .gate import assert_verified
    from .identifying import identify
    from .limiting import limit
    from .pipeline import Result, build, design, generate
    from .reporting import report
    from .spec import Spec, load_spec
    from .sweeping import sweep
    from .verification import verify

__all__ = [
    "Result",
    "Spec",
    "assert_verified",
    "build",
    "design",
    "export",
    "generate",
    "hil",
    "identify",
    "limit",
    "load_spec",
    "replay",
    "report",
    "sweep",
    "verify",
]

_MODULES = {
    "Spec": "spec",
    "assert_verified": "gate",
    "export": "exporting",
    "hil": "board",
    "identify": "identifying",
    "limit": "limiting",
    "load_spec": "spec",
    "replay": "board",
    "report": "reporting",
    "sweep": "sweeping",
    "verify": "verification",
}


def __getattr__(name: str) -> object:
    """Import on first use, so that `superstable --help` does not wait for numpy."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES.get(name, 'pipeline')}", __name__), name)
