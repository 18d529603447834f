"""The yard's car, driven straight at posts that its guard is shown only when they are near."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import neurosee
from benchmarks.harness import Result
from examples.yard import CLEARANCE, FAR, car

POSTS, SIGHT, RUN_UP, STEPS = 20, 12.0, 18.0, 150


def among_posts(run: neurosee.Run) -> Result:
    """One drive for each post, from the furthest place with a clear view of it, flat out."""
    rng, problem = np.random.default_rng(run.summary["seed"]), run.problem
    posts, paths, gaps = rng.uniform(-18, 18, (POSTS, 2)), [], []
    for post in posts:
        if (x := _start(posts, post, rng)) is None:  # it stands within a ring of others
            continue
        guard, path = run.guard(), [x]
        for step in range(STEPS):
            seen = np.linalg.norm(posts - x[:2], axis=1) <= SIGHT
            guard.set_scene(posts=np.where(seen[:, None], posts, FAR))
            if not step:
                guard.reset(x)
            bearing = (np.arctan2(*(post - x[:2])[::-1]) - x[4] + np.pi) % (2 * np.pi) - np.pi
            u = guard.step(x, [np.clip(4 * (np.clip(2 * bearing, -0.5, 0.5) - x[2]), -0.4, 0.4), 3])
            path.append(x := problem.wrap(problem.clamp(car(x[None], u[None])))[0])
        paths.append(np.array(path))
        gaps.append(np.linalg.norm(paths[-1][:, None, :2] - posts, axis=2).min() - CLEARANCE)
    found = {"hit": sum(gap < 0 for gap in gaps), "driven_at": len(gaps), "posts": posts.tolist()}
    return found | {"least_gap": min(gaps), "largest_gap": max(gaps), "paths": [each.tolist() for each in paths]}


def _start(posts: np.ndarray, post: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """At rest and facing the post, with no other in the way of its clearance."""
    headings, ways = rng.uniform(-np.pi, np.pi, 360), np.arange(CLEARANCE + 0.1, RUN_UP, 0.1)
    places = post - ways[:, None, None] * np.column_stack([np.cos(headings), np.sin(headings)])
    clear = (np.linalg.norm(places[:, :, None] - posts, axis=3) > CLEARANCE + 0.05).all(2)
    lengths = np.logical_and.accumulate(clear & (np.abs(places) < 19.5).all(2)).sum(0)
    best = lengths.argmax()
    return np.array([*places[lengths[best] - 1, best], 0, 0, headings[best]]) if lengths[best] > 10 else None


def draw_paths(result: Result, path: Path) -> None:
    figure = Figure(figsize=(6.4, 5.4), layout="constrained")
    axes = figure.subplots()
    for post in result["posts"]:
        axes.add_patch(Circle(post, CLEARANCE, color="0.88", zorder=0))
    axes.plot(*np.transpose(result["posts"]), "k+", label=f"a post, and its {CLEARANCE:g} m")
    states = np.concatenate(result["paths"])
    dots = axes.scatter(*states[:, :2].T, c=states[:, 3], s=4, vmin=0, vmax=5)
    axes.plot(*np.array(result["paths"])[:, 0, :2].T, "o", color="tab:red", mfc="none", ms=5, label="a start")
    axes.set(xlim=(-20, 20), ylim=(-20, 20), aspect="equal", xlabel="x [m]", ylabel="y [m]")
    figure.colorbar(dots, label="speed [m/s]")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=100)
