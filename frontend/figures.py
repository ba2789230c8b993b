"""The public name of `plots.figures`."""

import sys

from .plots import figures

sys.modules[__name__] = figures
