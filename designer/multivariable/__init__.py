"""Several inputs and outputs: matrix fractions, the Bézout equation, and design by LP."""

from .design import MatrixDesign, l1_optimal, super_stable
from .fractions import bezout, left_fraction, right_fraction, stabilising
from .matrix import PolyMatrix
from .system import MatrixController, MatrixLoop, MatrixPlant

__all__ = [
    "MatrixController",
    "MatrixDesign",
    "MatrixLoop",
    "MatrixPlant",
    "PolyMatrix",
    "bezout",
    "l1_optimal",
    "left_fraction",
    "right_fraction",
    "stabilising",
    "super_stable",
]
