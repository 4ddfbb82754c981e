"""Check the exact solver against scipy's HiGHS on many small, hostile problems.

python -m benchmarks.stress [problems] [first seed]
"""

import sys
import time
from collections import Counter

import joblib

from tests.problems import KINDS, excess_loss, random_problem

TOLERANCE = 1e-9


def check(seed: int) -> tuple[int, str, float | str]:
    kind = KINDS[seed % len(KINDS)]
    try:
        return seed, kind, excess_loss(*random_problem(seed, kind), seed)
    except Exception as error:
        return seed, kind, repr(error)


def main(problems: int = 24_000, first: int = 0) -> int:
    started = time.perf_counter()
    results = joblib.Parallel(-1)(map(joblib.delayed(check), range(first, first + problems)))
    failures = [r for r in results if isinstance(r[2], str) or not r[2] <= TOLERANCE]
    for failure in failures[:40]:
        print(*failure)
    worst = max(r[2] for r in results if not isinstance(r[2], str))
    print(
        f"{problems} problems in {time.perf_counter() - started:.0f} s; "
        f"worst relative excess loss {worst:.1e}; failures {dict(Counter(f[1] for f in failures))}"
    )
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
