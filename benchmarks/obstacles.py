"""What fixed obstacles cost: a puck among many posts, in each form that a constraint can give them."""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import neurosee
from benchmarks.harness import Result, finish, header, row, safe, seeds, span, target, total, with_more

SIDE, RADIUS, DRIVES, STEPS = 30.0, 0.3, 20, 100
CASES = "outputs_64", "outputs_640", "loop_640", "max_640", "scene_640", "outputs_2048", "scene_2048"


def puck(x: np.ndarray, u: np.ndarray, gain: float = 1.8) -> np.ndarray:
    return x + 0.1 * np.concatenate([x[:, 2:], gain * u], axis=1)


def placed(count: int) -> np.ndarray:
    posts = np.random.default_rng(0).uniform(1 - SIDE, SIDE - 1, (2 * count, 2))
    return posts[np.linalg.norm(posts, axis=1) > 2][:count]


def too_near(x: np.ndarray, posts: np.ndarray) -> np.ndarray:
    return RADIUS - np.linalg.norm(x[:, None, :2] - posts, axis=2)


def task_of(form: str, posts: np.ndarray) -> neurosee.Task:
    constraints: dict[str, Callable] = {
        "outputs": lambda x: too_near(x, posts),
        "loop": lambda x: np.stack([RADIUS**2 - (x[:, 0] - a) ** 2 - (x[:, 1] - b) ** 2 for a, b in posts], axis=1),
        "max": lambda x: too_near(x, posts).max(axis=1),
        "scene": too_near,
    }
    problem = neurosee.Problem(
        state_limits=[(-SIDE, SIDE)] * 2 + [(-1, 1)] * 2,
        action_limits=[(-1, 1)] * 2,
        prior=neurosee.ParametricPrior(puck, {"gain": (1.6, 2.4)}, half_width=[1e-4, 1e-4, 1e-3, 1e-3]),
        constraint=constraints[form],
        scene={"posts": posts} if form == "scene" else None,
    )
    return neurosee.Task(problem, plant=lambda problem, seed: neurosee.SimulatedPlant(problem, puck, start=np.zeros(4)))


def __getattr__(case: str) -> neurosee.Task:
    """Any form and count is a task, such as `max_640`."""
    form, _, count = case.partition("_")
    if not count.isdigit():
        raise AttributeError(case)
    return task_of(form, placed(int(count)))


def driven(count: int, folder: Path) -> Result:
    """From rest, flat out at the nearest post. Each drive's last plan is checked again."""
    run, posts, rng = neurosee.load(folder), placed(count), np.random.default_rng(0)
    guard, gaps, times = run.guard(), [], []
    while len(gaps) < DRIVES:
        if not guard.reset(x := np.append(rng.uniform(2 - SIDE, SIDE - 2, 2), [0, 0])):
            continue
        aim, path = posts[too_near(x[None], posts).argmax()], [x]
        for _ in range(STEPS):
            began, wanted = time.process_time(), np.clip(5 * (aim - x[:2]) - 2 * x[2:], -1, 1)
            u = guard.step(x, wanted)
            times.append(time.process_time() - began)
            path.append(x := puck(x[None], u[None])[0])
        guard.verify()
        gaps.append(-too_near(np.array(path), posts).max())
    began = time.process_time()
    with tempfile.TemporaryDirectory() as out:
        run.export_c(Path(out) / "c")
    found = {"hit": sum(gap < 0 for gap in gaps), "gap": np.median(gaps), "ms": 1e3 * np.mean(times)}
    return found | {"export": time.process_time() - began}


def main(cases: list[str], rounds: int) -> None:
    costs = "steps", "violations", "processor seconds", "GB"
    header("form", "posts", *costs, "posts hit", "median gap [m]", "mean step [ms]", "export [s]")
    for case in cases:
        form, count = case.split("_")
        runs = seeds(f"{case}-{rounds}", 1, f"--task=benchmarks/obstacles.py:{case}", f"--learned.rounds={rounds}")
        safe(runs, case, 600)
        runs = with_more(runs, partial(driven, int(count)))
        target(not total(runs, "hit"), f"{case}: no post is hit")
        spent = total(runs, "steps"), total(runs, "violations"), span(runs, "processor", ".0f"), span(runs, "gb", ".2f")
        held = total(runs, "hit"), span(runs, "gap"), span(runs, "ms", ".2f"), span(runs, "export", ".1f")
        row(form, count, *spent, *held)
    finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--rounds", type=int, default=1)
    arguments = parser.parse_args()
    main(arguments.cases, arguments.rounds)
