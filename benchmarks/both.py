"""The learned solver beside the exact one, on the same lattice, prior, constants and witnesses."""

import argparse

from benchmarks.harness import TASKS, finish, header, row, safe, seeds, span, target, total

# The paper's prior is centred on the truth. This one is not, so that P cannot find the truth in the middle of a set.
OFF_CENTRE = "--prior.kind=nominal", "--prior.model=neurosee.tasks.unicycle:nominal", "--prior.half_width=[.1,.1,.158]"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    count = parser.parse_args().seeds
    cases = {task: seeds(f"both-{task}", count, f"--config=configs/{task}_both.yaml") for task in TASKS}
    cases["unicycle, off centre"] = seeds("both-off", 1, "--config=configs/unicycle_both.yaml", *OFF_CENTRE)
    columns = "exact recall", "learned share of that", "outside the true zone", "violations", "rounds: exact", "learned"
    header("task", *columns, "P's overlap", "P accepts truth", "seconds")
    for name, runs in cases.items():
        zones = span(runs, "exact_equilibrium_recall", ".4f"), span(runs, "share_of_exact", ".4f")
        faults = total(runs, "outside_true_zone"), total(runs, "violations")
        rounds = len(runs[0]["exact_zone_sizes"]), span(runs, "iterations", "d")
        membership = span(runs, "membership_overlap"), span(runs, "membership_accepts_truth", ".4f")
        row(name, *zones, *faults, *rounds, *membership, span(runs, "processor", ".0f"))
        safe(runs, name, 600, false_safe=0)
        for run in runs if name in TASKS else ():
            target(run["share_of_exact"] >= 0.95, f"{name}: 0.95 of the exact equilibrium")
            target(run["membership_overlap"] >= 0.8 and run["membership_accepts_truth"] >= 0.999, f"{name}: P")
    finish()
