"""Import a package's public names on first use.

The command line then starts quickly, and the prover can be loaded without the design methods.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping
from importlib import import_module
from types import ModuleType


def export_lazily(package: str, modules: Mapping[str, str]) -> None:
    """Give a package its public names. `modules` maps each module to its space-separated names."""
    homes = {name: f".{module}" for module, names in modules.items() for name in names.split()}

    class Package(ModuleType):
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

    sys.modules[package].__class__ = Package
