"""Gymnasium: any environment as the plant, the built-in tasks as environments, and the filter as a wrapper."""

from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium
import numpy as np
from gymnasium import spaces

from neurosee.api.run import Run
from neurosee.base.arrays import show
from neurosee.errors import InputError, StoppedError
from neurosee.exploration.episode import is_safe
from neurosee.system.plant import Plant
from neurosee.system.problem import Problem
from neurosee.tasks import get_task
from neurosee.uncertainty.start.sampling import sample_safe_start

ENVIRONMENTS = {
    "neurosee/DoubleIntegrator-v0": "double_integrator",
    "neurosee/Pendulum-v0": "pendulum",
    "neurosee/Unicycle-v0": "unicycle",
    "neurosee/CartPole-v0": "cartpole",
    "neurosee/Quadrotor-v0": "quadrotor",
}
Observe = Callable[[np.ndarray], np.ndarray]


class _Bridge:
    """Between an environment's observations and actions and a problem's.

    For a Discrete space, action i is row i of the problem's `actions`.
    """

    def __init__(self, problem: Problem, env: gymnasium.Env, observe: Observe | None) -> None:
        self._problem, self._space, self._observe = problem, env.action_space, observe
        if not isinstance(env.observation_space, spaces.Box):
            raise InputError(f"the environment's observation space must be a Box, not {env.observation_space}")
        if observe is None and np.prod(env.observation_space.shape) != problem.n:
            raise InputError(
                f"observations of shape {env.observation_space.shape} are not {problem.n} states: give observe"
            )
        if isinstance(self._space, spaces.Discrete):
            if problem.actions is None or len(problem.actions) != self._space.n:
                raise InputError(
                    f"for {self._space}, the problem needs `actions` with {self._space.n} rows, in its order"
                )
        elif not isinstance(self._space, spaces.Box) or np.prod(self._space.shape) != problem.m:
            raise InputError(f"the action space must be Discrete or a Box of {problem.m} numbers, not {self._space}")
        elif (
            np.maximum(self._space.low.ravel() - problem.action_low, problem.action_high - self._space.high.ravel())
            > 1e-6 * problem.action_range
        ).any():
            raise InputError(f"the problem's action limits reach beyond the environment's, {self._space}")

    def state(self, observation: np.ndarray) -> np.ndarray:
        return np.asarray(observation if self._observe is None else self._observe(observation), float).ravel()

    def to_env(self, u: np.ndarray) -> Any:
        if isinstance(self._space, spaces.Discrete):
            return self._space.start + np.abs(self._problem.actions - u).sum(1).argmin()
        return u.astype(self._space.dtype).reshape(self._space.shape or -1)

    def from_env(self, action: Any) -> np.ndarray:
        if isinstance(self._space, spaces.Discrete) and self._problem.actions is not None:
            return self._problem.actions[int(action) - self._space.start]
        return np.asarray(action, float).ravel()


class GymPlant(Plant):
    """A Gymnasium environment as the plant. Its time limit is ignored, since an episode must end in the safe start.

    Args:
        problem: What is known of it.
        env: The environment. Its observation space is a Box.
        observe: From an observation to the state, if they differ.
        options: For `env.reset`, which must begin in a safe state. If it is a function of the wanted state, the
            plant can be placed; otherwise exploration travels from wherever the environment starts.
        seed: For the first reset.
    """

    def __init__(
        self,
        problem: Problem,
        env: gymnasium.Env,
        *,
        observe: Observe | None = None,
        options: dict[str, Any] | Callable[[np.ndarray], dict[str, Any]] | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(problem)
        self._env, self._bridge, self._options = env, _Bridge(problem, env, observe), options
        self._seed: int | None = seed
        self._terminated = False

    def _reset(self, state: np.ndarray | None) -> np.ndarray:
        options = (None if state is None else self._options(state)) if callable(self._options) else self._options
        observation, _ = self._env.reset(seed=self._seed, options=options)
        self._seed, self._terminated = None, False
        return self._bridge.state(observation)

    def _step(self, action: np.ndarray) -> np.ndarray:
        if self._terminated:
            raise StoppedError("the environment terminated in a state that the problem allows: add that constraint")
        observation, _, self._terminated, _, _ = self._env.step(self._bridge.to_env(action))
        return self._bridge.state(observation)


class SafetyFilter(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Passes every action through `run.filter`. Each step's info gains `intervened` and `applied_action`.

    Attributes:
        steps: Steps taken, over all episodes.
        interventions: Those on which the action was changed.
        violations: Those that broke a constraint.
    """

    def __init__(self, env: gymnasium.Env, run: Run, observe: Observe | None = None) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, run=run, observe=observe, _disable_deepcopy=True)
        super().__init__(env)
        self._run, self._bridge = run, _Bridge(run.problem, env, observe)
        self._state: np.ndarray | None = None
        self.steps = self.interventions = self.violations = 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self._state = None
        observation, info = self.env.reset(seed=seed, options=options)
        state = self._bridge.state(observation)
        if not is_safe(self._run, state):
            raise InputError(f"the environment begins at x={show(state)}, outside the zone: no filter can keep it safe")
        self._state = state
        return observation, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        wanted = self._bridge.from_env(action)
        safe = self._run.filter(self._state, wanted)[0]
        applied, intervened = self._bridge.to_env(safe), not np.array_equal(safe, wanted)
        observation, reward, terminated, truncated, info = self.env.step(applied)
        self._state = self._bridge.state(observation)
        self.steps += 1
        self.interventions += intervened
        self.violations += int(self._run.problem.violated(self._state[None])[0])
        return observation, reward, terminated, truncated, {**info, "intervened": intervened, "applied_action": applied}


class TaskEnv(gymnasium.Env):
    """A task's plant. An episode begins in the safe start, or at `options["state"]`, and a violation ends it.

    The reward is 1 for a step without a violation; wrap the environment to give it your own.
    """

    def __init__(self, task: str, render_mode: None = None) -> None:
        self._task = get_task(task)
        problem = self._problem = self._task.problem
        self._plant = self._task.make_plant(0)
        self._starts = sample_safe_start(problem, 1000, np.random.default_rng(0))
        room = 2 * problem.state_range  # for the step that leaves the limits
        self.observation_space = spaces.Box(problem.state_low - room, problem.state_high + room, dtype=np.float64)
        self.action_space = spaces.Box(problem.action_low.astype(np.float32), problem.action_high.astype(np.float32))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        state = (options or {}).get("state")
        return self._plant.reset(self.np_random.choice(self._starts) if state is None else state), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        before = self._plant.violations
        state = self._plant.step(self._problem.nearest_action(np.asarray(action, float).reshape(1, -1))[0])
        violated = self._plant.violations > before
        return state, float(not violated), violated, False, {"violation": violated}


def register_tasks() -> None:
    for name, task in ENVIRONMENTS.items():
        if name not in gymnasium.registry:
            gymnasium.register(name, f"{__name__}:TaskEnv", max_episode_steps=200, kwargs={"task": task})
