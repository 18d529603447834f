"""Random plants through random histories of resets, kills, resumes, bad readings, scenes and signals."""

import argparse
import os
import tempfile
from collections import Counter, defaultdict
from pathlib import Path
from textwrap import indent

from benchmarks.harness import finish, header, row, target
from tests.histories.histories import draw_history
from tests.histories.play import play


def processor_seconds() -> float:
    """With those of the training processes."""
    return sum(os.times()[:4])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--verbose", action="store_true", help="print every history, and what was refused in it")
    arguments = parser.parse_args()
    outcomes, checks, seeds = Counter[str](), Counter[str](), defaultdict[tuple[str, str], list[int]](list)
    for seed in range(arguments.first, arguments.first + arguments.count):
        began, history = processor_seconds(), draw_history(seed)
        with tempfile.TemporaryDirectory() as folder:
            outcome, oracle = play(history, Path(folder))
        outcomes[outcome] += 1
        checks += oracle.checks
        for kind, way in dict.fromkeys((finding.kind, finding.way) for finding in oracle.findings):
            seeds[kind, way].append(seed)
        account = [history, *oracle.findings] if oracle.findings or arguments.verbose else []
        if arguments.verbose or outcome == "unfinished":
            first_in_each_place = {refusal.partition(":")[0]: refusal for refusal in reversed(oracle.refusals)}
            account += [f"refused in {refusal}" for refusal in reversed(first_in_each_place.values())]
        print(seed, outcome, f"{processor_seconds() - began:.1f} s", flush=True)
        for part in account:
            print(indent(str(part), "    "), flush=True)
        target(not oracle.findings, f"history {seed}")
    header(*outcomes, *checks)
    row(*outcomes.values(), *checks.values())
    if seeds:
        header("finding", "through", "histories")
        for (kind, way), found in sorted(seeds.items()):
            row(kind, way, ", ".join(map(str, found)))
    finish()
