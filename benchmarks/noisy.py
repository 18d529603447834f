"""`noise=`: a cart that is read at three rates, and two outside plants with errors of 0.25% of their limits."""

import argparse

import numpy as np

import neurosee
from benchmarks.harness import finish, header, row, safe, seeds, span
from benchmarks.plants import viable


def _rates(x: np.ndarray, u: np.ndarray, gain: float, drag: float) -> np.ndarray:
    return np.stack([x[:, 1], gain * u[:, 0] - drag * x[:, 1]], axis=1)


def _cart(rate: int) -> neurosee.Task:
    """The README's, with the same model error in a second."""
    model = neurosee.Ode(_rates, 1 / rate)
    prior = neurosee.ParametricPrior(model, {"gain": (1.6, 2.4), "drag": (0, 0.3)}, [1e-3 / rate, 2e-2 / rate])
    problem = neurosee.Problem(
        state_limits=[(-1, 1), (-2, 2)], action_limits=[(-1, 1)], prior=prior, noise=[1e-4, 1e-2]
    )

    def plant(problem: neurosee.Problem, seed: int) -> neurosee.Plant:
        return neurosee.SimulatedPlant(problem, lambda x, u: model(x, u, gain=1.75, drag=0.1), start=[0, 0], seed=seed)

    return neurosee.Task(problem, plant=plant)


cart_10, cart_100, cart_500 = map(_cart, (10, 100, 500))


def main(names: list[str]) -> None:
    header("plant", "proved share of the box", "proved recall", "violations", "steps", "seconds")
    for name in names:
        flags, outside = [f"--task=benchmarks.noisy:{name}"], not name.startswith("cart")
        if outside:
            task = f"examples/{name}.py:task"
            flags = [f"--task={task}", f"--noise={(0.0025 * neurosee.get_task(task).problem.state_high).tolist()}"]
        safe(runs := seeds(f"{name}-noisy", 1, *flags), name, 600)
        run = neurosee.load(runs[0]["folder"])
        recall = f"{run.proves(*viable(name)).mean():.3f}" if outside else "-"
        costs = runs[0]["violations"], runs[0]["steps"], span(runs, "wall", ".0f")
        row(name, f"{run.proves(*run.problem.probe(4000)).mean():.3f}", recall, *costs)
    finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["cart_10", "cart_100", "cart_500", "mujoco_pendulum", "crazyflie"])
    main(parser.parse_args().names)
