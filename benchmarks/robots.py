"""Robots from their files: drawn ones against MuJoCo, its inverted pendulum, and Pusher's arm on MuJoCo itself."""

import argparse
import tempfile
import time
from collections.abc import Callable
from contextlib import chdir
from itertools import product
from pathlib import Path

import numpy as np

import neurosee
from benchmarks.episodes import held_corners
from benchmarks.harness import finish, header, row, safe, seeds, span, target
from benchmarks.plants import viable
from tests import drawn_robots

ARM = "examples/pusher_arm.py:task"
DRAWN, PAIRS, REACH_STEPS, EXTREME_STEPS = 1000, 1000, 100, 600


def drawn(count: int) -> None:
    header("format", "mechanisms", "largest error: of an acceleration, relative", "of a place [m]", "of a limit")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):  # MuJoCo writes its warnings to a file
        for kind in (drawn_robots.Mjcf, drawn_robots.Urdf):
            errors = np.max([drawn_robots.errors(kind(seed), Path()) for seed in range(DRAWN * count)], 0)
            row(kind.__name__.upper(), DRAWN * count, *(f"{error:.1e}" for error in errors))
            target(errors.max() < 1e-9, "each drawn mechanism moves as in MuJoCo")


def pendulum(count: int) -> None:
    header("model", "recall", "proved recall", "steps", "seconds")
    recalls, pairs = [], viable("mujoco_pendulum")
    for name in ("mujoco_pendulum", "mujoco_pendulum_from_xml"):
        safe(runs := seeds(name, count, f"--task=examples/{name}.py:task"), name, 240)
        for result in runs:
            run = neurosee.load(result["folder"])
            result["recall"], result["proved"] = run.contains(*pairs).mean(), run.proves(*pairs).mean()
        recalls.append(np.mean([result["recall"] for result in runs]))
        row(name, span(runs, "recall"), span(runs, "proved"), span(runs, "steps", "d"), span(runs, "processor", ".0f"))
    target(recalls[1] >= recalls[0] - 0.03, "the XML's recall is the written model's, to 0.03")


def driven(run: neurosee.Run, wanted: Callable[[np.ndarray], np.ndarray], steps: int, times: list[float]) -> np.ndarray:
    """The plant's states under the guard, from rest."""
    plant, guard = neurosee.get_task(ARM).make_plant(1), run.guard()
    guard.reset((path := [plant.reset()])[0])
    for _ in range(steps):
        action, began = wanted(path[-1]), time.process_time()
        action = guard.step(path[-1], action)
        times.append(time.process_time() - began)
        target(guard.status <= neurosee.Status.FELL_BACK, "every step is proved")
        path.append(plant.step(action))
    target(plant.violations == 0, "no violation on MuJoCo")
    return np.array(path)


def gaps(run: neurosee.Run, times: list[float]) -> np.ndarray:
    """How near each joint gets to each limit, in shares of its range.

    A PD controller wants a pose beyond that limit. The other joints stay in the middle, or as near it as lets the hand
    clear the plane.
    """
    problem, joints = run.problem, run.problem.m
    ends, found = problem.workspace[:joints], np.zeros((joints, 2))
    for joint, side in product(range(joints), (0, 1)):
        shares = np.random.default_rng(0).uniform(-0.45, 0.45, (4000, joints)) * np.linspace(0, 1, 4000)[:, None]
        poses = ends.mean(1) + shares * np.ptp(ends, axis=1)
        poses[:, joint] = ends[joint, side]
        pose = poses[(problem.constraints(np.hstack([poses, 0 * poses]))[:, 0] < -0.02).argmax()]
        pose[joint] += 0.3 * (2 * side - 1)
        path = driven(run, lambda x, pose=pose: 4 * (pose - x[:joints]) - 0.8 * x[joints:], REACH_STEPS, times)
        found[joint, side] = np.abs(path[:, joint] - ends[joint, side]).min() / np.ptp(ends[joint])
    return found


def arm(count: int) -> None:
    columns = "proved share of the box", "steps", "seconds", "GB", "largest gap to a limit"
    header(*columns, "a step [ms]: toward a limit", "under extreme actions", "slowest")
    safe(runs := seeds("pusher_arm", count, f"--task={ARM}"), "the arm", 1200, 4)
    for result in runs:
        run, rng, gentle, extreme = neurosee.load(result["folder"]), np.random.default_rng(0), [], []
        problem, gap = run.problem, gaps(run, gentle).max()
        target(gap <= 0.1, "each joint gets within a tenth of its range of both limits")
        held = iter(held_corners(problem, rng, EXTREME_STEPS))
        driven(run, lambda x, held=held: next(held), EXTREME_STEPS, extreme)
        share = run.proves(problem.sample_states(rng, PAIRS), problem.sample_actions(rng, PAIRS)).mean()
        times = (f"{1e3 * each:.0f}" for each in (np.median(gentle), np.median(extreme), max(gentle + extreme)))
        row(f"{share:.3f}", result["steps"], f"{result['processor']:.0f}", f"{result['gb']:.1f}", f"{gap:.3f}", *times)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["drawn", "pendulum", "arm"])
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    for name in arguments.names:
        {"drawn": drawn, "pendulum": pendulum, "arm": arm}[name](arguments.seeds)
    finish()
