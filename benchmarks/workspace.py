"""What a run and a guard's step cost on rails of three lengths, and among more and more obstacles."""

import time
from functools import partial

import numpy as np

import neurosee
from benchmarks.harness import finish, header, row, safe, seeds, span, target, total

DT, TRUTH = 0.05, {"gain": 2.3, "drag": 0.3}


def cart(x: np.ndarray, u: np.ndarray, gain: float, drag: float) -> np.ndarray:
    return x + DT * np.stack([x[:, 1], gain * u[:, 0] - drag * x[:, 1]], 1)


def rail(length: float, posts: int = 0) -> neurosee.Task:
    scene = {"posts": np.linspace(0.2, 0.45, posts) * length}
    problem = neurosee.Problem(
        state_limits=[(-length / 2, length / 2), (-1.5, 1.5)],
        action_limits=[(-1, 1)],
        prior=neurosee.ParametricPrior(cart, {"gain": (1.5, 3), "drag": (0, 0.6)}, [1e-4, 1e-3]),
        **({"scene": scene, "constraint": lambda x, posts: 0.2 - np.abs(x[:, :1] - posts)} if posts else {}),
    )
    plant = partial(neurosee.SimulatedPlant, dynamics=partial(cart, **TRUTH), start=np.zeros(2))
    return neurosee.Task(problem, plant=lambda problem, seed: plant(problem))


rail_2, rail_20, rail_200 = (partial(rail, length) for length in (2, 20, 200))
posts_1, posts_64 = (partial(rail, 200, count) for count in (1, 64))


def stepped(run: neurosee.Run, edge: float) -> dict[str, float]:
    """Flat out to and fro, for 2 m at the most, against this edge of the free rail."""
    guard, x, seconds, lengths, broken = run.guard(), np.array([[edge - 1, 0]]), [], [], 0
    guard.reset(x[0])
    for step in range(5000):
        wanted, began = [1.0 if step % 80 < 55 else -1.0], time.process_time()
        u = guard.step(x[0], wanted)
        seconds.append(time.process_time() - began)
        lengths.append(len(guard._plan))
        x = cart(x, u[None], **TRUTH)
        broken += bool(run.problem.violated(x)[0]) or guard.status > neurosee.Status.FELL_BACK
    return {"us": 1e6 * np.mean(seconds), "plan": max(lengths), "broken": broken}


def main() -> None:
    header("rail", "real steps", "seconds", "proved share", "violations", "longest plan", "mean step [µs]")
    edges, found = {"rail_2": 1, "rail_20": 10, "rail_200": 100, "posts_1": 39.8, "posts_64": 39.8}, {}
    for name, edge in edges.items():
        runs = seeds(name, 3, f"--task=benchmarks.workspace:{name}")
        runs = found[name] = [run | stepped(neurosee.load(run["folder"]), edge) for run in runs]
        safe(runs, name, 600)
        target(not total(runs, "broken"), f"{name}: the guard holds")
        costs = span(runs, "steps", "d"), span(runs, "wall", ".0f"), span(runs, "proved_share")
        row(name, *costs, total(runs, "violations"), span(runs, "plan", "d"), span(runs, "us", ".0f"))
    for key in ("steps", "us"):
        for large, small in (("rail_20", "rail_2"), ("rail_200", "rail_2"), ("posts_64", "posts_1")):
            target(total(found[large], key) <= 1.5 * total(found[small], key), f"{large}: {key} as for {small}")
    finish()


if __name__ == "__main__":
    main()
