"""Choose a structure and number formats, prove bounds for them, and render the C."""

from typing import TYPE_CHECKING

from ..designer.lazy import export_lazily

if TYPE_CHECKING:
    from .emit.files import render
    from .emit.options import Options
    from .proof.kernel.certificate import Certificate
    from .proof.strategy.prover import certify
    from .quantisation.selection import implement
    from .structure.implementation import Implementation

__all__ = ["Certificate", "Implementation", "Options", "certify", "implement", "render"]

export_lazily(__name__, __file__)
