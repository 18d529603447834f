"""This checkout beside the release, at default settings. The two take turns, so that they share the machine's moods."""

import argparse
from concurrent.futures import ThreadPoolExecutor
from statistics import mean

from benchmarks.harness import JOBS, TASKS, Result, finish, header, measure, row, safe, span, target, total

RECALL = {"double_integrator": 0.97, "pendulum": 0.99, "unicycle": 0.97}
LARGE_SETS = "--task=double_integrator", "--solver=exact", "--exact.prior_radius=10"


def both(jobs: list[tuple[str, tuple[str, ...]]]) -> tuple[list[Result], list[Result]]:
    """The release's runs, and this checkout's."""

    def run(job: tuple[str, tuple[str, ...], bool]) -> Result:
        name, flags, released = job
        return measure("released-" * released + name, "train", *flags, released=released)

    with ThreadPoolExecutor(JOBS) as pool:
        results = list(pool.map(run, [(*job, released) for job in jobs for released in (True, False)]))
    return results[::2], results[1::2]


def main(count: int) -> None:
    both([(f"compile-{task}", (f"--task={task}", "--learned.rounds=2")) for task in TASKS])
    header("task", "version", "recall", "false-safe", "violations", "steps: mean", "seconds: mean", "range")
    for task in TASKS:
        old, new = both([(f"{task}-{seed}", (f"--task={task}", f"--seed={seed}")) for seed in range(count)])
        steps, seconds = ([mean(run[key] for run in runs) for runs in (old, new)] for key in ("steps", "wall"))
        for index, (label, runs) in enumerate((("bb07476", old), ("now", new))):
            found = span(runs, "recall"), span(runs, "false_safe_rate", ".4f"), total(runs, "violations")
            row(task, label, *found, f"{steps[index]:.0f}", f"{seconds[index]:.1f}", span(runs, "wall", ".0f"))
        safe(new, task, 120)
        target(seconds[1] <= seconds[0] / 2, f"{task}: half the release's time")
        target(steps[1] <= steps[0], f"{task}: no more steps than the release")
        target(all(run["recall"] >= RECALL[task] for run in new), f"{task}: recall >= {RECALL[task]}")
    (old,), (new,) = both([("large-sets", LARGE_SETS)])
    print(
        f"\nThe exact solver with a prior radius of 10: {old['wall']:.0f} s as released, and {new['wall']:.0f} s now."
    )
    same = all(old[key] == new[key] for key in ("zone_sizes", "uncertainty_inside", "uncertainty_outside"))
    target(same and 5 * new["wall"] <= old["wall"], "large sets: 5 times as fast, with the same result")
    finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    main(parser.parse_args().seeds)
