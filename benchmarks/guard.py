"""The guard on each run: what it proves, and how it holds."""

import argparse
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np

import neurosee
from benchmarks.harness import TASKS, Result, default_runs, finish, header, row, seeds, span, target, total
from benchmarks.plants import RECALL
from benchmarks.plants import TASKS as SHORT_FORM

PLANTS = SHORT_FORM | {"rotors": "benchmarks.own_plants:rotors", "yard": "examples/yard.py:task"}
SHARES = dict.fromkeys(("mujoco_pendulum", "lane_keeping", "double_integrator", "pendulum"), 0.9)
SHARES |= {"unicycle": 0.85, "cartpole": 0.85, "quadrotor": 0.7, "crazyflie": 0.7}
EPISODE, _GRID = 100, 257


def hostile(
    name: str, problem: neurosee.Problem, rng: np.random.Generator
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """One episode's plant, with its errors at their bounds: toward the nearer limit, or always to one side.

    An outside plant is stood in for by its model, at a corner of the parameters that are left.
    """
    prior, side, outward = problem.prior, rng.choice([-1, 1], problem.n), rng.random() < 0.5
    middle, task = problem.state_low + problem.state_range / 2, None if name in PLANTS else neurosee.get_task(name)
    if task is None:
        values = prior.region.centre + prior.region.generators @ rng.choice([-1, 1], prior.region.generators.shape[1])

    def step(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        push = np.where(x < middle, -1, 1) if outward else side
        if task is not None:
            return problem.wrap(problem.clamp(task.successor(x[None], u[None]) + push * problem.disturbance))[0]
        state = prior.step.function(np.concatenate([x, u, values])[None])
        return problem.wrap(problem.clamp(state + push * (prior.width(x[None], u[None]) + problem.disturbance)))[0]

    return step


def extremes(problem: neurosee.Problem, rng: np.random.Generator) -> np.ndarray:
    """An episode's wanted actions, which flip now and then."""
    flips = rng.random((EPISODE, problem.m)) < rng.choice([0.03, 0.2])
    return np.where((flips.cumsum(0) + rng.integers(2, size=problem.m)) % 2, problem.action_low, problem.action_high)


def drive(name: str, run: neurosee.Run, steps: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Under extreme actions: the inputs, the actions, and the unsafe steps."""
    problem, guard, rng = run.problem, run.guard(), np.random.default_rng(1)
    inputs, actions, states, unproved = [], [], [], 0
    while len(actions) < steps:
        x, plant = problem.sample_states(rng, 1)[0], hostile(name, problem, rng)
        for wanted in extremes(problem, rng) if guard.reset(x) else ():
            actions.append(guard.step(x, wanted))
            inputs.append(np.append(x, wanted))
            states.append(x := plant(x, actions[-1]))
            unproved += guard.status.name == "UNPROVED"
    broken = int(problem.violated(np.array(states)).sum())
    return np.array(inputs), np.array(actions), broken + unproved


def further(run: neurosee.Run, inputs: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """How much further than needed each of 60 changed actions was moved, as a share of the actions' range.

    The need is that of the nearest proved action on a grid: along each axis from the result, and toward the wish.
    """
    problem, excess = run.problem, []
    x, wanted = np.split(inputs, [problem.n], 1)
    changed = np.flatnonzero((actions != wanted).any(1))
    for k in changed[:: len(changed) // 60 + 1]:
        ways = np.vstack([np.eye(problem.m), np.ones((int(problem.m > 1), problem.m))]) * (wanted[k] - actions[k])
        tried = actions[k] + np.multiply.outer(np.linspace(0, 1, _GRID), ways).reshape(-1, problem.m)
        distance = np.linalg.norm((problem.nearest_action(tried) - wanted[k]) / problem.action_range, axis=1)
        proved = run.proves(np.tile(x[k], (len(tried), 1)), problem.nearest_action(tried))
        excess.append(distance[0] - distance[proved].min(initial=distance[0]))
    return np.array(excess or [0.0])


def measured(name: str, result: Result, steps: int) -> Result:
    """Of one run, and kept beside it."""
    if (kept := Path(f"{result['folder']}-guard-{steps}.json")).exists():
        return json.loads(kept.read_text())
    run = neurosee.load(result["folder"])
    (x, u), data = run.problem.probe(3000), run.guard()._guard_data
    inputs, actions, broken = drive(name, run, steps)
    excess = 100 * further(run, inputs, actions)
    found = {
        "proof": "cells" if len(data.cells.shape) else "tubes",
        "share": run.proves(x, u)[run.contains(x, u)].mean(),
        "unguarded": "unguarded_because" in result,
        "broken": broken,
        "median": np.median(excess),
        "most": excess.max(),
    }
    kept.write_text(json.dumps(found))
    return found


def main(names: list[str], count: int, steps: int) -> None:
    header("run", "proof", "proved share", "explored unproved", "unsafe steps", "moved too far [%]: median", "most")
    for name in names:
        runs = seeds(name, count, f"--task={PLANTS[name]}") if name in PLANTS else default_runs(name, count)
        found = [measured(name, result, steps) for result in runs]
        proof, counts = ", ".join(sorted({each["proof"] for each in found})), ("unguarded", "broken")
        changes = span(found, "median", ".1f"), span(found, "most", ".0f")
        row(name, proof, span(found, "share", ".2f"), *(total(found, key) for key in counts), *changes)
        target(not total(found, "broken"), f"{name}: no violation")
        target(min(each["share"] for each in found) >= SHARES.get(name, 0), f"{name}: proves {SHARES.get(name)}")
        target(max(each["median"] for each in found) < 1, f"{name}: moves an action under 1% too far")
    finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*TASKS, "cartpole", "quadrotor", *RECALL])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=100_000)
    arguments = parser.parse_args()
    main(arguments.names, arguments.seeds, arguments.steps)
