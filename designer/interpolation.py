"""The public name of `analysis.interpolation`."""

import sys

from .analysis import interpolation

sys.modules[__name__] = interpolation
