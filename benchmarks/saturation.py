"""Try to break an envelope or recovery on random loops: saturation.py [COUNT [FIRST_SEED]]"""

import sys
from functools import partial

from common import ROOT, Targets, search

sys.path.insert(0, str(ROOT / "tests/helpers"))

from saturating_loops import try_to_leave

if __name__ == "__main__":
    found, targets = search(try_to_leave, 1500), Targets()
    targets.add("loops with an envelope that saturate", found["saturates"], at_least=1000)
    targets.add("loops that break a claim", found["broken"], at_most=0)
    found = search(partial(try_to_leave, curved=True), 500)
    targets.add("loops with ramps or expressions that break a claim", found["broken"], at_most=0)
    targets.finish()
