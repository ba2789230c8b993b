"""The public name of `plots.report_runs`."""

import sys

from .plots import report_runs

sys.modules[__name__] = report_runs
