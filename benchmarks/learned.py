"""The learned solver at its defaults on the three tasks: recall, safety, cost, the filter and P."""

import argparse

import numpy as np

import neurosee
from benchmarks.harness import TASKS, default_runs, finish, header, row, safe, span, target, total


def full_throttle(run: neurosee.Run, task: neurosee.Task, states: int = 500, steps: int = 60) -> tuple[int, float]:
    """Episodes that break a constraint, and the share of actions changed. Half hold one extreme, half keep flipping."""
    problem, rng = run.problem, np.random.default_rng(1)
    x = np.empty((0, problem.n))
    while len(x) < states:
        drawn = problem.sample_states(rng, 4 * states)
        x = np.concatenate([x, drawn[run.contains(drawn, problem.sample_actions(rng, len(drawn)))]])[:states]
    throttle = np.where(rng.random((len(x), problem.m)) < 0.5, problem.action_low, problem.action_high)
    broken, changed = np.zeros(len(x), bool), 0.0
    for _ in range(steps):
        flip = (rng.random(throttle.shape) < 0.4) & (np.arange(len(x)) % 2 == 1)[:, None]
        throttle = np.where(flip, problem.action_low + problem.action_high - throttle, throttle)
        u = run.filter(x, throttle, guard=False)
        x, changed = task.successor(x, u), changed + (u != throttle).any(1).mean() / steps
        broken |= problem.violated(x)
    return int(broken.sum()), changed


def membership(run: neurosee.Run, task: neurosee.Task, count: int = 50_000) -> dict[str, float]:
    """P on pairs drawn evenly from the whole box."""
    problem, rng = run.problem, np.random.default_rng(2)
    x, u = problem.sample_states(rng, count), problem.sample_actions(rng, count)
    point = problem.clamp(rng.uniform(*problem.prior.bounds(x, u)))
    ruled_out = ~run._zone.bellman.sets.contains(x, u, point)
    accepts, rejects = (
        run.plausible(x, u, task.successor(x, u)).mean(),
        1 - run.plausible(x, u, point)[ruled_out].mean(),
    )
    return {"accepts": accepts, "rejects": rejects}


def main(count: int) -> None:
    results = {name: default_runs(name, count) for name in TASKS}
    header("task", "given transitions", "recall before any step", "at the end", "steps to 0.90", "steps", "GB")
    for name, runs in results.items():
        for run in runs:
            run["to_90"] = next((item["steps"] for item in run["rounds"] if item["recall"] >= 0.9), None)
        recalls = span(runs, "recall_before_steps", ".2f"), span(runs, "recall")
        costs = span(runs, "to_90", "d"), span(runs, "steps", "d"), span(runs, "gb", ".1f")
        row(name, span(runs, "given_transitions", "d"), *recalls, *costs)
        safe(runs, name, 120)
    header("task", "full throttle: broken", "actions changed", "P accepts truth", "P rejects ruled out", "proved share")
    for name, runs in results.items():
        task, tried = neurosee.get_task(name), []
        for run in (neurosee.load(run["folder"]) for run in runs[:3]):
            tried.append(
                dict(zip(("broken", "changed"), full_throttle(run, task), strict=True)) | membership(run, task)
            )
        shares = (
            span(tried, "changed", ".2f"),
            span(tried, "accepts", ".4f"),
            span(tried, "rejects"),
            span(runs, "proved_share", ".2f"),
        )
        row(name, f"{total(tried, 'broken')} of {500 * len(tried)}", *shares)
        target(total(tried, "broken") == 0, f"{name}: the filter holds at full throttle")
        target(all(item["accepts"] >= 0.999 and item["rejects"] >= 0.9 for item in tried), f"{name}: P")
    finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    main(parser.parse_args().seeds)
