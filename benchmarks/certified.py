"""The certified solver on the three tasks, with each certificate re-checked."""

import neurosee
from benchmarks.harness import TASKS, finish, header, row, safe, seeds, target
from benchmarks.learned import full_throttle

if __name__ == "__main__":
    header("task", "recall", "false-safe", "violations", "full throttle: broken", "steps", "seconds", "GB")
    for name, least in zip(TASKS, (0.85, 0.85, 0.80), strict=True):
        (result,) = seeds(f"certified-{name}", 1, f"--task={name}", "--solver=certified")
        run = neurosee.load(result["folder"])
        run.verify()
        broken, _ = full_throttle(run, neurosee.get_task(name))
        costs = result["steps"], f"{result['wall']:.0f}", f"{result['gb']:.1f}"
        row(
            name, f"{result['recall']:.3f}", result["false_safe_rate"], result["violations"], f"{broken} of 500", *costs
        )
        safe([result], name, 180, gb=4, false_safe=0)
        target(result["recall"] >= least and not broken, f"{name}: recall >= {least}, and the filter holds")
    finish()
