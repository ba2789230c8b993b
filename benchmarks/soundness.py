"""Try to exceed a proved bound on seeded random loops: soundness.py [COUNT [FIRST_SEED]]"""

import sys
from collections import Counter

from common import ROOT, Targets, in_parallel

sys.path.insert(0, str(ROOT / "tests/helpers"))

from random_loops import try_to_break


def attempt(seed: int) -> tuple[str, float | None]:
    try:
        verdict, share = try_to_break(seed)
    except AssertionError as error:
        print(f"seed {seed}: {error}", flush=True)
        return "broken", None
    if share is not None and share < 0.95:
        print(f"seed {seed}: reaches only {share} of steady_error", flush=True)
    return verdict, share


if __name__ == "__main__":
    count, first = [*map(int, sys.argv[1:]), *[2400, 0][len(sys.argv) - 1 :]]
    outcomes = in_parallel(attempt, [(seed,) for seed in range(first, first + count)])
    verdicts = Counter(verdict for verdict, _ in outcomes)
    shares = [share for _, share in outcomes if share is not None]
    print(dict(verdicts))
    targets = Targets()
    targets.add("loops with bounds", verdicts["proved"] + verdicts["conditional"], at_least=2000)
    targets.add("loops with a failed check or bound", verdicts["broken"], at_most=0)
    label = f"least share of steady_error reached, of {len(shares)} dominated by disturbance"
    targets.add(label, min(shares), at_least=0.95)
    targets.finish()
