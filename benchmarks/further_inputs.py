"""Try to exceed a bound on random loops with further inputs: further_inputs.py [COUNT [SEED]]"""

import sys

from common import ROOT, Targets, search

sys.path.insert(0, str(ROOT / "tests/helpers"))

from further_loops import try_to_exceed

if __name__ == "__main__":
    found, targets = search(try_to_exceed, 200), Targets()
    for word in ("sensor", "feed-forward", "angle", "limits"):
        targets.add(
            f"loops with an envelope and {word}", found[f"envelope with {word}"], at_least=40
        )
    targets.add("loops that break a claim", found["broken"], at_most=0)
    targets.finish()
