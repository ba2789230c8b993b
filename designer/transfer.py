"""The public name of `plants.transfer`."""

import sys

from .plants import transfer

sys.modules[__name__] = transfer
