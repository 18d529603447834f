"""`Explorer.step` on the MuJoCo pendulum, read by its encoders and paced by the clock."""

import argparse
import time

import numpy as np

import neurosee
from benchmarks.harness import OUT, finish, header, row, target
from benchmarks.plants import viable

PERIOD = 0.04  # the plant's step, in seconds


def main(seed: int) -> None:
    task = neurosee.get_task("examples/mujoco_pendulum.py:sensed")
    plant, calls = task.make_plant(seed), []
    with neurosee.Explorer(task.problem, OUT / "real-time", overwrite=True, seed=seed, quiet=True) as explorer:
        y, began = plant.reset(), time.monotonic()
        while not explorer.done:
            asked = time.monotonic()
            u = explorer.step(y)
            calls.append(time.monotonic() - asked)
            y = plant.step(u)
            time.sleep(max(began + PERIOD * len(calls) - time.monotonic(), 0))
    run = explorer.finish()
    header("steps", "violations", "unproved steps", "proved recall", "call [ms]: median", "99%", "slowest")
    times = (f"{1e3 * value:.1f}" for value in np.quantile(calls, [0.5, 0.99, 1]))
    recall = run.proves(*viable("mujoco_pendulum")).mean()
    unproved = run.summary["rounds"][-1]["unproved_steps"]
    row(plant.steps, plant.violations, unproved, f"{recall:.3f}", *times)
    target(plant.violations == 0 and max(calls) < PERIOD, "no violation, and every call within the plant's step")
    finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    main(parser.parse_args().seed)
