"""Spec files, the steps of the command line as functions, and the command line itself."""

from typing import TYPE_CHECKING

from ..designer.lazy import export_lazily

if TYPE_CHECKING:
    from .commands.board import hil, replay
    from .commands.build import build, design, generate
    from .commands.ci_gate import assert_verified
    from .commands.compare import compare
    from .commands.export import export
    from .commands.identify import identify
    from .commands.limit import limit
    from .commands.report import report
    from .commands.simulate import load_firmware, simulate
    from .commands.sweep import sweep
    from .commands.verify import verify
    from .results.result import Result
    from .spec.load import Spec, load_spec

__all__ = [
    "Result",
    "Spec",
    "assert_verified",
    "build",
    "compare",
    "design",
    "export",
    "generate",
    "hil",
    "identify",
    "limit",
    "load_firmware",
    "load_spec",
    "replay",
    "report",
    "simulate",
    "sweep",
    "verify",
]

export_lazily(__name__, __file__)
