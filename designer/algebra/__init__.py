"""Algebraic design for one input and one output, in continuous and discrete time.

After V. Kučera, "Algebraic Design Methods", a book chapter (sections 21.1 to 21.12). The loop is u
= −Cy, so C is the negative of his S₂.
"""

from .designs import deadbeat, h2_optimal, internal_model, most_robust
from .rational import Rational
from .spectral_factors import h2_norm, inner_outer, spectral_factor
from .stabilizing import Stabilizing, bezout, coprime_fraction, internally_stable

__all__ = [
    "Rational",
    "Stabilizing",
    "bezout",
    "coprime_fraction",
    "deadbeat",
    "h2_norm",
    "h2_optimal",
    "inner_outer",
    "internal_model",
    "internally_stable",
    "most_robust",
    "spectral_factor",
]
