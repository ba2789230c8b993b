"""Several inputs and outputs: matrix fractions, the Bézout equation, and design by LP."""

from ..models.closed_loop import MatrixLoop
from ..models.controller import MatrixController
from ..plants.matrix_plant import MatrixPlant
from ..polynomials.matrix import PolyMatrix
from ..polynomials.matrix_fractions import bezout, left_fraction, right_fraction, stabilising
from .design import MatrixDesign, l1_optimal, super_stable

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
