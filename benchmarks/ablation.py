"""What each part of the learned solver is worth."""

import argparse
import warnings
from itertools import product

import numpy as np

import neurosee
from benchmarks.harness import TASKS, Result, header, row, seeds, span, total
from benchmarks.learned import full_throttle
from neurosee.errors import PromiseWarning
from neurosee.reporting.reference import TrueZone

FLAGS = {
    "neither": ["--learned.membership=false", "--learned.adversary=false"],
    "adversary": ["--learned.membership=false", "--learned.adversary=true"],
    "P": ["--learned.membership=true", "--learned.adversary=false"],
    "P and adversary": ["--learned.membership=true", "--learned.adversary=true"],
    "the paper's proposal": ["--learned.recipe=paper", "--learned.rounds=20", "--report.pictures=false"],
    "no rollout": ["--learned.rollout=false", "--report.pictures=false"],
    "no Lipschitz inference": ["--learned.inference=false", "--report.pictures=false"],
}
WIDE = {"rapids": ("neither", "adversary"), "gusty": ("neither", "adversary"), "diamond": ("neither", "P")}
_BRIEF = "--report.pictures=false", "--learned.audit_episodes=0"


def variant(task: str, label: str, count: int, *more: str) -> list[Result]:
    name = task.rpartition(":")[2]
    if label == "default":  # the runs of the other benchmarks
        return seeds(name, count, f"--task={task}")
    flags = f"--task={task}", "--max_violations=1000000", *FLAGS[label], *more
    return seeds(f"ablation-{name}-{list(FLAGS).index(label)}", count, *flags)


def under_an_exhaustive_disturbance(run: neurosee.Run, count: int = 4000) -> dict[str, float]:
    """It picks the worst of every corner and 64 more points of each set, at every step of π's recovery."""
    shield, rng = run._zone, np.random.default_rng(3)
    bellman, problem = shield.bellman, shield.system
    places = np.vstack([list(product((-1, 1), repeat=problem.n)), rng.uniform(-1.3, 1.3, (64, problem.n)).clip(-1, 1)])
    x, u = problem.probe(count)
    accepted = shield.contains(x, u)
    x, u, beaten = x[accepted], u[accepted], 0
    for _ in range(30):
        middle, half = bellman.search_box(bellman.sets.predict(x, u))
        points = problem.clamp((middle + half * places[:, None]).reshape(-1, problem.n))
        broken = problem.violated(points).reshape(len(places), -1).any(0)
        x = points[bellman.value(points).reshape(len(places), -1).argmax(0) * len(x) + np.arange(len(x))]
        x, beaten = x[~broken & ~shield.in_terminal_set(x)], beaten + int(broken.sum())
        if not len(x):
            break
        u = shield.policy(x)
    return {"beaten": beaten, "tried": int(accepted.sum())}


def first_steps(run: neurosee.Run, task: neurosee.Task) -> dict[str, float]:
    """The share of the true zone whose next step keeps the constraints, with each way to bound a round set."""
    shield, reference = run._zone, TrueZone(task, task.reference)
    x, u = reference.pairs(20_000)
    x, u = x[reference.contains(x, u)], u[reference.contains(x, u)]
    geometry, box, n = shield.geometry, shield.bellman.sets.predict(x, u), run.problem.n
    raw, unit = shield.networks.outline(geometry.encode_pair(x, u)), geometry.offset_unit
    middle = box.nominal + unit * (raw[:, :n] + raw[:, n : 2 * n]) / 2
    balls = {"box": None, "P": np.column_stack([middle, unit.max() * (n**0.5 + raw[:, -1] - shield.threshold)])}
    balls["observed"] = box.ball
    return {
        name: float((geometry.constraint_over(*shield.bellman.search_box(box), ball) <= 0).mean())
        for name, ball in balls.items()
    }


def tasks(count: int, labels: list[str]) -> None:
    header(
        "task", "variant", "recall", "false-safe", "violations", f"full throttle: broken of {200 * count}", "seconds"
    )
    for name, label in product(TASKS, labels):
        runs = variant(name, label, count)
        broken = sum(full_throttle(neurosee.load(run["folder"]), neurosee.get_task(name), 200, 40)[0] for run in runs)
        rates = span(runs, "recall"), span(runs, "false_safe_rate", ".4f")
        label += " (stopped)" * any(run["error"] for run in runs)
        row(name, label, *rates, total(runs, "violations"), broken, span(runs, "processor", ".0f"))


def wide(count: int) -> None:
    header("task", "variant", "share of the box", "violations", "beaten", "seconds")
    for name, labels in WIDE.items():
        task = f"benchmarks/wide_sets.py:{name}"
        for label in labels:
            runs = variant(task, label, count, *_BRIEF, *["--learned.rounds=6"] * (name != "rapids"))
            tried = [under_an_exhaustive_disturbance(neurosee.load(run["folder"])) for run in runs if name != "diamond"]
            beaten = f"{total(tried, 'beaten')} of {total(tried, 'tried')}" if tried else "-"
            row(name, label, span(runs, "volume"), total(runs, "violations"), beaten, span(runs, "processor", ".0f"))
    shares = [first_steps(neurosee.load(run["folder"]), neurosee.get_task(task)) for run in runs]
    header("a set is its box", "cut by P's ball", "cut by an observation's")
    row(*(span(shares, name) for name in shares[0]))


if __name__ == "__main__":
    parts = {
        "networks": lambda count: tasks(count, ["default", "P and adversary"]),
        "shield": lambda count: tasks(count, list(FLAGS)[4:]),
        "wide": wide,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; all by default")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore", PromiseWarning)  # some variants are meant to fail
    for part in options.parts or parts:
        parts[part](options.seeds)
