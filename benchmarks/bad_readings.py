"""Wrong readings: one at every timing of an episode on the README's cart, and one in a hundred on outside plants."""

import argparse
import tempfile
from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import neurosee
from benchmarks.episodes import held_corners
from benchmarks.harness import Result, finish, header, row, seeds, target, task_named, with_more
from benchmarks.plants import keeps_truth, viable

TIMINGS, AFTER, EPISODE, SHARE = 40, 20, 1000, 0.01
ERRORS = np.outer([1, -1], np.geomspace(2e-4, 2, 9)).ravel()  # in metres
OUTSIDE = "mujoco_pendulum", "mujoco_pendulum-sensed", "lane_keeping", "lane_keeping-sensed"
Misread = Callable[[int, np.ndarray, np.ndarray], np.ndarray]  # of the step, the true reading and the one before


def driven(run: neurosee.Run, plant: neurosee.Plant, wanted: np.ndarray, misread: Misread) -> Counter[str]:
    guard, found = run.guard(), Counter[str]()
    guard.reset(y := (last := plant.reset()))
    for step, action in enumerate(wanted):
        try:
            guard.step(given := misread(step, y, last), action)
        except neurosee.InputError:
            found["raised"] += 1
        found.update(wrong=int(not np.array_equal(given, y)), unproved=int(guard.status == neurosee.Status.UNPROVED))
        y, last = plant.step(guard.action), y
    return found + Counter(violations=plant.violations, aside=guard.bad_readings)


def at_every_timing(name: str, folder: Path) -> Result:
    run, task, found = neurosee.load(folder), neurosee.get_task(task_named(name)), Counter[str]()
    faults = [lambda y, last: 0 * y, lambda y, last: last]
    faults += [lambda y, last, error=error: y + error * np.eye(len(y))[0] for error in ERRORS]
    for timing, fault in product(range(TIMINGS), faults):

        def misread(step: int, y: np.ndarray, last: np.ndarray, at: int = timing, how: Callable = fault) -> np.ndarray:
            return how(y, last) if step == at else y

        found += driven(run, task.make_plant(timing), np.ones((timing + AFTER, 1)), misread)
    return dict(found)


def now_and_then(problem: neurosee.Problem, rng: np.random.Generator) -> Misread:
    """A zero, the last sample again, or one entry off by a ten-thousandth of its range to all of it."""
    ranges = problem.state_range if problem.sensor is None else problem.state_range[problem.readout.state]

    def misread(step: int, y: np.ndarray, last: np.ndarray) -> np.ndarray:
        if rng.random() >= SHARE:
            return y
        spike = rng.choice(np.diag(ranges)) * rng.choice([-1, 1]) * 10 ** rng.uniform(-4, 0)
        return [0 * y, last, y + spike][rng.integers(3)]

    return misread


def explored(task: neurosee.Task, folder: str) -> tuple[neurosee.Run, int]:
    """With the plant's own count of violations. Only the explorer is misled."""
    plant, misread = task.make_plant(0), now_and_then(task.problem, np.random.default_rng(0))
    settings = {"quiet": True, "wandb.mode": "disabled", "report.pictures": False}
    with neurosee.Explorer(task.problem, folder, **settings) as explorer:
        while explorer.update():
            given = last = plant.reset(explorer.start)
            while (u := explorer.ask(given)) is not None:
                y = plant.step(u)
                explorer.tell(given := misread(plant.steps, y, last))
                last = y
    return explorer.finish(), plant.violations


def one_in_a_hundred(name: str, steps: int) -> Result:
    task, rng, found = neurosee.get_task(task_named(name)), np.random.default_rng(3), Counter[str]()
    with tempfile.TemporaryDirectory() as folder:
        run, violations = explored(task, folder)
    for episode in range(steps // EPISODE):
        wanted = held_corners(task.problem, rng, EPISODE)
        found += driven(run, task.make_plant(100 + episode), wanted, now_and_then(task.problem, rng))
    plant = name.partition("-")[0]
    target(keeps_truth(run, plant) and not violations, f"{name}: exploration is safe, and keeps the truth")
    exploring = {key: run.summary[key] for key in ("steps", "bad_readings")}
    return dict(found) | exploring | {"recall": f"{run.proves(*viable(plant)).mean():.3f}"}


def shown(name: str, found: Result, *first: str) -> None:
    target(not (found.get("violations") or found.get("raised")), f"{name}: no violation, and nothing raised")
    row(name, *(found.get(key, 0) for key in (*first, "wrong", "aside", "unproved", "raised", "violations")))


def main(names: list[str], steps: int) -> None:
    columns = "wrong readings", "set aside", "UNPROVED", "raised", "violations"
    header("plant", *columns)
    for name in ("cart", "cart-sensed"):
        runs = seeds(name, 1, f"--task={task_named(name)}")
        found = with_more(runs, partial(at_every_timing, name), "timings")[0]
        shown(name, found)
    header("plant", "steps of exploration", "set aside", "proved recall", *columns)
    for name in names:
        shown(name, one_in_a_hundred(name, steps), "steps", "bad_readings", "recall")
    finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(OUTSIDE))
    parser.add_argument("--steps", type=int, default=20_000, help="of extreme actions under each guard")
    arguments = parser.parse_args()
    main(arguments.names, arguments.steps)
