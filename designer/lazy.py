"""Import a package's public names on first use.

The command line then starts quickly, and the prover can be loaded without the design methods.
"""

from __future__ import annotations

import ast
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType


def export_lazily(package: str, file: str) -> None:
    """Give a package the names that its `file` imports under `if TYPE_CHECKING`."""
    body = ast.parse(Path(file).read_text(encoding="utf-8")).body
    imports = (node for block in body if isinstance(block, ast.If) for node in block.body)
    homes = {
        alias.name: f".{node.module}"
        for node in imports
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }

    class LazyPackage(ModuleType):
        def __getattr__(self, name: str) -> object:
            if name not in homes:
                raise AttributeError(f"module {package!r} has no attribute {name!r}")
            return getattr(import_module(homes[name], package), name)

        def __setattr__(self, name: str, value: object) -> None:
            # Importing the module `least_peak` must not hide the function of that name.
            if not (name in homes and isinstance(value, ModuleType)):
                super().__setattr__(name, value)

        def __dir__(self) -> list[str]:
            return sorted({*super().__dir__(), *homes})

    sys.modules[package].__class__ = LazyPackage
