"""Random systems over every traced operation, explored and then attacked under their guards."""

import argparse
import tempfile
import time
from collections import Counter
from pathlib import Path

from benchmarks.harness import finish, header, row, target
from tests import drawn_sensors, drawn_systems, drawn_worlds

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--sensors", action="store_true", help="put each behind a random sensor")
    parser.add_argument("--worlds", action="store_true", help="draw vehicles and rails, among signals and scenes")
    arguments = parser.parse_args()
    attack = (drawn_worlds if arguments.worlds else drawn_sensors if arguments.sensors else drawn_systems).attack
    outcomes = Counter[str]()
    for seed in range(arguments.first, arguments.first + arguments.count):
        began = time.monotonic()
        with tempfile.TemporaryDirectory() as folder:
            try:
                outcome, findings = attack(seed, Path(folder) / "run")
            except Exception as error:
                outcome, findings = "crashed", [f"a crash: {error!r}"]
        outcomes[outcome] += 1
        print(
            seed,
            outcome,
            f"{time.monotonic() - began:.1f} s",
            *(f"\n    {finding}" for finding in findings),
            flush=True,
        )
        target(not findings, f"system {seed}")
    header(*outcomes)
    row(*outcomes.values())
    finish()
