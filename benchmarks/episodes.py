"""Episodes that are hard on a filter: extreme actions, and a plant with its errors at their bounds."""

from collections.abc import Callable

import numpy as np

import neurosee

EPISODE = 100


def hostile(problem: neurosee.Problem, rng: np.random.Generator) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """The model at a corner of the parameters that are left. It errs toward the nearer limit, or always to one side."""
    prior, side, outward = problem.prior, rng.choice([-1, 1], problem.n), rng.random() < 0.5
    middle = problem.state_low + problem.state_range / 2
    values = prior.region.centre + prior.region.generators @ rng.choice([-1, 1], prior.region.generators.shape[1])

    def step(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        sign = np.where(x < middle, -1, 1) if outward else side
        state = prior.step.function(np.concatenate([x, u, values])[None])
        return problem.wrap(problem.clamp(state + sign * (prior.width(x[None], u[None]) + problem.disturbance)))[0]

    return step


def extremes(problem: neurosee.Problem, rng: np.random.Generator) -> np.ndarray:
    """An episode's wanted actions, which flip now and then."""
    flips = rng.random((EPISODE, problem.m)) < rng.choice([0.03, 0.2])
    return np.where((flips.cumsum(0) + rng.integers(2, size=problem.m)) % 2, problem.action_low, problem.action_high)
