"""What each part of the learned solver is worth, on seed 0."""

import warnings
from dataclasses import replace

import numpy as np

import neurosee
from benchmarks.harness import TASKS, header, row, seeds
from benchmarks.lattices import solve
from benchmarks.learned import full_throttle
from neurosee.base.config import ExactConfig, LearnedConfig
from neurosee.errors import PromiseWarning
from neurosee.solvers.lattice import LatticeTask
from neurosee.solvers.learned import LearnedSolver
from neurosee.system.transitions import Transitions

VARIANTS = {
    "default": [],
    "the paper's proposal": ["--learned.recipe=paper", "--learned.rounds=30"],
    "no P": ["--learned.membership=false"],
    "no adversary": ["--learned.adversary=false"],
    "no rollout": ["--learned.rollout=false"],
    "no Lipschitz inference": ["--learned.inference=false"],
}


def variant(name: str, number: int) -> dict:
    flags = f"--task={name}", "--report.pictures=false", "--max_violations=1000000", *list(VARIANTS.values())[number]
    return seeds(f"ablation-{name}-{number}", 1, *flags)[0]


def adversary_shortfall(run: neurosee.Run) -> list[str]:
    """How far under the largest V of 2,000 points in each box the adversary stays, alone and with the corners."""
    game, rng = run._zone.game, np.random.default_rng(0)
    x, u = run.problem.probe(3000)
    near_edge = np.abs(game.play(x, u).value) < 0.3
    x, u = x[near_edge][:400], u[near_edge][:400]
    move = game.play(x, u)
    middle, half = game.arena(move.box)
    places = np.clip(rng.uniform(-1.2, 1.2, (2000, *x.shape)), -1, 1)
    brute = game.value((middle + half * places).reshape(-1, x.shape[1])).reshape(2000, -1).max(0)
    alone = game.value(middle + half * game.networks.adversary(game.adversary_inputs(x, u, middle, half)))
    return [
        f"{gap.mean():.4f} / {gap.max():.3f}" for gap in (np.maximum(brute - value, 0) for value in (alone, move.value))
    ]


def overlap(name: str) -> list[str]:
    """P, trained on a lattice task's observations and constants, against the exact least uncertain model."""
    task = neurosee.get_task(name)
    lattice = LatticeTask(task, ExactConfig())
    grid, view, last = lattice.grid, task.lattice, solve(lattice, "observed")[-1]
    problem = neurosee.Problem(
        state_limits=np.transpose([grid.lattice.states.low, grid.lattice.states.high]),
        action_limits=np.transpose([grid.lattice.actions.low, grid.lattice.actions.high]),
        prior=neurosee.NominalPrior(
            lambda x, u: lattice.truth[
                grid.state(x * grid.state_step) * grid.lattice.actions.size + grid.action(u * grid.action_step)
            ],
            view.prior_radius,
        ),
        lipschitz=neurosee.Lipschitz(of="dynamics", joint=view.lipschitz),
        safe_start=lambda x: np.abs(x).max(1) - 1,
        backup=lambda x: np.zeros((len(x), 1)),
    )
    # P is trained on lattice pairs alone, since the lattice has no others.
    problem = problem.replace(action_limits=None, actions=grid.lattice.actions.points)
    problem.sample_states = lambda rng, count: rng.choice(grid.lattice.states.points, count).astype(float)
    seen = last.zone.ravel()
    solver = LearnedSolver(problem, replace(LearnedConfig(), adversary=False), 0)
    solver.improve(
        Transitions(*(part[seen].astype(float) for part in (grid.lattice.x, grid.lattice.u, lattice.truth))), 0, True
    )
    owner, rows = lattice.prior.live()
    points = lattice.prior.points[rows]
    learned = (
        solver.zone.membership(grid.lattice.x[owner] * 1.0, grid.lattice.u[owner] * 1.0, points)
        >= solver.zone.threshold
    )
    exact = np.array(
        [(last.model.successors(pair) == point).all(1).any() for pair, point in zip(owner, points, strict=True)]
    )
    return [f"{(learned & exact).sum() / (learned | exact).sum():.3f}", f"{learned[exact].mean():.4f}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore", PromiseWarning)  # some variants are meant to fail
    header("task", "variant", "recall", "false-safe", "violations", "full throttle: broken of 200", "seconds")
    for name in TASKS:
        for number, label in enumerate(VARIANTS):
            result = variant(name, number)
            broken, _ = full_throttle(neurosee.load(result["folder"]), neurosee.get_task(name), 200, 40)
            rates = f"{result['recall']:.3f}", f"{result['false_safe_rate']:.4f}"
            row(
                name,
                label + " (stopped)" * bool(result["error"]),
                *rates,
                result["violations"],
                broken,
                f"{result['wall']:.0f}",
            )
    header("task", "adversary alone: mean / worst", "with the corners: mean / worst")
    for name in TASKS:
        row(name, *adversary_shortfall(neurosee.load(variant(name, 0)["folder"])))
    header("lattice task", "intersection over union", "share of the exact sets that P accepts")
    for name in TASKS[:2]:
        row(name, *overlap(name))
