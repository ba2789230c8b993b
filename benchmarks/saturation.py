"""Try to break an envelope or recovery on random loops: saturation.py [COUNT [FIRST_SEED]]"""

import sys
from collections import Counter

from common import ROOT, Targets, in_parallel

sys.path.insert(0, str(ROOT / "tests/helpers"))

from saturating_loops import try_to_leave


def attempt(seed: int) -> set[str]:
    if seed % 100 == 0:
        print(f"seed {seed}", flush=True)
    try:
        return try_to_leave(seed)
    except AssertionError as error:
        print(f"seed {seed}: {error!r}", flush=True)
        return {"broken"}


if __name__ == "__main__":
    count, first = [*map(int, sys.argv[1:]), *[1500, 0][len(sys.argv) - 1 :]]
    outcomes = in_parallel(attempt, [(seed,) for seed in range(first, first + count)])
    found, targets = Counter(word for words in outcomes for word in words), Targets()
    print(dict(found))
    targets.add("loops with an envelope that saturate", found["saturates"], at_least=1000)
    targets.add("loops that break a claim", found["broken"], at_most=0)
    targets.finish()
