"""The public name of `plots.style`."""

import sys

from .plots import style

sys.modules[__name__] = style
