"""The public name of `analysis.least_peak`."""

import sys

from .analysis import least_peak

sys.modules[__name__] = least_peak
