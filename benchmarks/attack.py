"""Certified runs on random systems whose errors are at their bounds. Nothing that is proved may ever fail."""

import argparse
import tempfile
from collections import Counter
from pathlib import Path

from benchmarks.harness import finish, header, row, target
from tests.generator import FEATURES, PRIORS, System, trial


def main(seeds: range) -> None:
    tried, proved, failed = Counter[str](), Counter[str](), Counter[str]()
    with tempfile.TemporaryDirectory() as folder:
        for seed in seeds:
            system, faults = System(seed), trial(seed, Path(folder))
            groups = ["all", system.kind, *system.has]
            tried.update(groups)
            proved.update(groups * (faults is not None))
            failed.update(groups * bool(faults))
            target(not faults, f"seed {seed}: {dict(faults or {})}")
    header("systems", "tried", "with a zone", "with a fault")
    for group in ("all", *FEATURES, *PRIORS):
        row(group, tried[group], proved[group], failed[group])
    finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    main(range(arguments.first, arguments.first + arguments.systems))
