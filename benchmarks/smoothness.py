"""How much the guard's action changes in a step, while a controller holds each example plant against a limit."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy.linalg import solve_discrete_are

import neurosee
from benchmarks.harness import Result, finish, header, row, seeds, span, target, task_named, with_more
from neurosee.proof.guard_data import Smoothing
from neurosee.synthesis.gains import Lqr
from neurosee.system.lowering import lowered

# The most change on average, and the least share of the limit.
TARGETS = {"cart": (0.02, 0.97), "mujoco_pendulum": (0.03, 0.88)}
SENSED = "cart", "mujoco_pendulum", "lane_keeping", "heaters", "crazyflie"
WHOLE = "gym_cartpole", "gym_pendulum", "own_system", "double_pendulum", "yard", "pusher_arm"
STEPS, BEYOND = 400, 1.2  # figures are for the second half of those
Controller = Callable[[np.ndarray, np.ndarray | None], np.ndarray]  # of the reading and the last action


def regulator(run: neurosee.Run) -> Controller:
    """An LQR with even weights, toward a first state beyond its limit. With a sensor it is on a Kalman filter."""
    problem, x = run.problem, run._guard_data.terminal.centre
    rest = problem.action_low + problem.action_range / 2
    rest = rest if len(run._guard_data.cells.shape) else run._guard_data.terminal.backup(x[None])[0]
    lqr, n, beyond = Lqr(lowered(problem), (x, rest)), problem.n, BEYOND * (problem.state_high[0] - x[0])
    if (gain := lqr.gain(lqr.weights(0))) is None:  # a car, which begins pointing at that limit
        return lambda y, last: np.array([0, 0.3 * (x[0] + beyond - y[0]) - y[3]])
    a, b = np.split(problem.prior.jacobian(x[None], rest[None], 1e-6 * lqr.unit)[0], [n], 1)
    steady = np.vstack([np.hstack([a - np.eye(n), b]), np.eye(1, n + problem.m)])
    aim, push = np.split(np.linalg.lstsq(steady * lqr.unit, np.append(np.zeros(n), beyond))[0] * lqr.unit, [n])
    if problem.sensor is None:
        return lambda y, last: rest + push + gain @ (y - x - aim)
    c, errors = problem.readout.function.jacobian(x[None])[0], np.diag(problem.readout.bound**2)
    spread = solve_discrete_are(a.T, c.T, np.diag((problem.prior.width.usual + problem.disturbance) ** 2), errors)
    correction, offset = spread @ c.T @ np.linalg.inv(c @ spread @ c.T + errors), np.zeros(n)

    def on_readings(y: np.ndarray, last: np.ndarray | None) -> np.ndarray:
        ahead = offset if last is None else problem.prior.nominal((x + offset)[None], last[None])[0] - x
        offset[:] = ahead + correction @ (y - problem.readout.function((x + ahead)[None])[0])
        return rest + push + gain @ (offset - aim)

    return on_readings


def held(run: neurosee.Run, task: neurosee.Task, controller: Controller, guard: neurosee.Guard) -> Result:
    """Changes are shares of an action's range, for the action that changes most."""
    problem, plant, rows, u = task.problem, task.make_plant(100), [], None
    guard.reset(y := plant.reset(run._guard_data.terminal.centre))
    for _ in range(STEPS):
        wanted = problem.nearest_action(controller(y, u)[None])[0]
        y = plant.step(u := guard.step(y, wanted))
        rows.append((wanted, u, plant._state[0] if problem.sensor else y[0], guard.status))
    wanted, actions, first, statuses = map(np.array, zip(*rows, strict=True))
    own, changes = (np.abs(np.diff(each[STEPS // 2 :], axis=0)) / problem.action_range for each in (wanted, actions))
    middle = run._guard_data.terminal.centre[0]
    room = np.where(first > middle, problem.state_high[0], problem.state_low[0]) - middle
    return {
        "own": 100 * own.mean(0).max(),
        "mean": 100 * changes.mean(0).max(),
        "most": 100 * changes.max(),
        "near": ((first - middle) / room)[STEPS // 2 :].min(),
        "sound": bool(not plant.violations and statuses.max() <= neurosee.Status.FELL_BACK),
    }


def measured(name: str, folder: Path) -> Result:
    run, task = neurosee.load(folder), neurosee.get_task(task_named(name))
    nearest = neurosee.Guard(run._guard_data._replace(smoothing=Smoothing()), run._translation)
    cases = {
        "lqr": (regulator(run), run.guard()),
        "nearest": (regulator(run), nearest),
        "constant": (lambda y, last: task.problem.action_high, run.guard()),
    }
    return {f"{case} {key}": value for case, how in cases.items() for key, value in held(run, task, *how).items()}


def main(names: list[str], count: int) -> None:
    lqr = "the LQR's own", "nearest action", "guard: mean", "most", "share of the limit"
    header("plant", *lqr, "constant command: mean", "most")
    for name in names:
        most, near = TARGETS.get(name.partition("-")[0], (np.inf, -np.inf))
        runs = seeds(name, count if most < np.inf else 1, f"--task={task_named(name)}")
        runs = with_more(runs, partial(measured, name), "smoothness")
        for run in runs:
            target(run["lqr sound"] and run["constant sound"], f"{name}: every step is proved, and none violates")
            target(
                max(run["lqr mean"], run["constant mean"]) <= 100 * most, f"{name}: a mean change of at most {most:g}"
            )
            target(run["lqr near"] >= near, f"{name}: at {near} of its limit")
        before = (span(runs, key, ".1f") for key in ("lqr own", "nearest mean", "lqr mean", "lqr most"))
        after = (span(runs, key, ".1f") for key in ("constant mean", "constant most"))
        row(name, *before, span(runs, "lqr near"), *after)
    finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    every = [*(name + kind for name in SENSED for kind in ("", "-sensed")), *WHOLE]
    parser.add_argument("names", nargs="*", default=every)
    parser.add_argument("--seeds", type=int, default=3, help="for the plants that have a target")
    arguments = parser.parse_args()
    main(arguments.names, arguments.seeds)
