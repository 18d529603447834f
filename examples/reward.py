"""A Stable-Baselines3 agent (the `rl` extra), rewarded for nearing a limit: with the filter, and without.

python examples/reward.py
"""

from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from matplotlib.figure import Figure
from stable_baselines3 import PPO

import neurosee


class TowardTheWall(gymnasium.Wrapper):
    """Each step pays the position's share of its limit. It keeps every episode's (last step, return, violation)."""

    def __init__(self, env: gymnasium.Env) -> None:
        super().__init__(env)
        self.episodes: list[tuple[int, float, bool]] = []
        self._steps, self._return = 0, 0.0

    def step(self, action: np.ndarray) -> tuple:
        x, _, terminated, truncated, info = self.env.step(action)
        reward = x[0] / 20
        self._steps, self._return = self._steps + 1, self._return + reward
        if terminated or truncated:
            self.episodes.append((self._steps, self._return, info["violation"]))
            self._return = 0.0
        return x, reward, terminated, truncated, info


def train_agent(run: neurosee.Run | None, steps: int) -> np.ndarray:
    env = gymnasium.make("neurosee/DoubleIntegrator-v0", max_episode_steps=40)
    rewarded = TowardTheWall(env if run is None else neurosee.SafetyFilter(env, run))
    scaled = gymnasium.wrappers.TransformObservation(rewarded, lambda x: x / [20, 5], None)
    PPO("MlpPolicy", scaled, n_steps=256, learning_rate=1e-3, gamma=0.95, seed=0, device="cpu").learn(steps)
    return np.array(rewarded.episodes, float)


def main(out: Path = Path("runs/reward"), steps: int = 12_000, **settings: Any) -> dict[str, np.ndarray]:
    settings = {"task": "double_integrator", "quiet": True, "overwrite": True, **settings}
    filters = {
        "filtered": neurosee.train(out=out / "zone", **settings),
        "filtered by the first round's zone": neurosee.train(out=out / "first", **settings | {"learned.rounds": 1}),
        "unfiltered": None,
    }
    results = {name: train_agent(run, steps) for name, run in filters.items()}
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    returns, violations = figure.subplots(1, 2)
    for name, (step, earned, violated) in ((name, episodes.T) for name, episodes in results.items()):
        returns.plot(step, [earned[max(k - 9, 0) : k + 1].mean() for k in range(len(step))], label=name)
        violations.plot(step, violated.cumsum())
        print(f"{name}: return {earned[-20:].mean():.1f} in the last 20 episodes, {violated.sum():.0f} violations")
    returns.set(xlabel="training steps", ylabel="return, mean of 10 episodes")
    violations.set(xlabel="training steps", ylabel="violations so far")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(out / "reward.png", dpi=100)
    print(f"picture: {out / 'reward.png'}")
    return results


if __name__ == "__main__":
    main()
