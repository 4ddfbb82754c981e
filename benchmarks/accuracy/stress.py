"""Check the exact solver against scipy's HiGHS on many small, hostile problems.

python -m benchmarks.accuracy.stress [problems]
"""

import sys

import joblib

from benchmarks.harness.report import publish
from tests.problems import KINDS, excess_loss, random_problem

TOLERANCE = 1e-9


def check(seed: int) -> tuple[int, str, float | str]:
    kind = KINDS[seed % len(KINDS)]
    try:
        return seed, kind, excess_loss(*random_problem(seed, kind), seed)
    except Exception as error:
        return seed, kind, repr(error)


def main(problems: int = 24_000) -> int:
    results = joblib.Parallel(-1)(map(joblib.delayed(check), range(problems)))
    failures = [r for r in results if isinstance(r[2], str) or not r[2] <= TOLERANCE]
    for failure in failures[:40]:
        print(*failure)
    worst = max(r[2] for r in results if not isinstance(r[2], str))
    publish(
        "solver.md",
        "stress",
        f"{problems:,} problems: {len(failures)} failures. "
        f"The largest relative excess was {worst:.0e}.",
    )
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
