"""python -m scripts.fuzz [PARSER ...] [--scale 10] [--case NUMBER]"""

import argparse
import os
import sys


def main() -> int:
    os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")  # before numba is imported
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from scripts.fuzz.runner import run
    from scripts.fuzz.targets import TARGETS

    parser = argparse.ArgumentParser(prog="python -m scripts.fuzz")
    parser.add_argument("parsers", nargs="*", metavar="PARSER", help=", ".join(TARGETS))
    parser.add_argument("--scale", type=int, default=1, help="times the cases of the quick run")
    parser.add_argument("--case", type=int, help="run this case alone")
    given = parser.parse_args()
    if unknown := set(given.parsers) - TARGETS.keys():
        parser.error(f"there is no parser {min(unknown)}")
    print("| Parser | Cases | Accepted | Refused | Faults |\n|---|--:|--:|--:|--:|", flush=True)
    faults = 0
    for name in given.parsers or TARGETS:
        case, count = TARGETS[name]
        one = given.case
        tally = run(name, case, range(count * given.scale) if one is None else range(one, one + 1))
        cells = " | ".join(f"{number:,}" for number in (sum(tally), *tally))
        print(f"| `{name}` | {cells} |", flush=True)
        faults += tally.faults
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
