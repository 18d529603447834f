"""Between a Gymnasium environment's observations and actions and a problem's."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from neurosee.errors import InputError
from neurosee.system.problem import Problem
from neurosee.system.signals import among, measured

Observe = Callable[[Any], np.ndarray]


class Bridge:
    """What it gives is a copy, so that neither an agent nor an environment can change the other's."""

    def __init__(self, problem: Problem, env: gymnasium.Env, observe: Observe | None) -> None:
        require_single(env)
        self._problem, self._space, self._observe = problem, env.action_space, observe
        seen = env.observation_space
        if observe is None and not isinstance(seen, spaces.Box):
            raise InputError(f"the environment's observation space must be a Box, not {seen}, unless you give observe")
        self._size, self._what = problem.reading_size, "state" if problem.sensor is None else "reading"
        if observe is None and np.prod(seen.shape or ()) != self._size:
            raise InputError(f"observations of shape {seen.shape} are not {self._size} {self._what}s: give observe")
        self._choices = None  # for a discrete space, the environment's form of each of the problem's actions
        if isinstance(self._space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary):
            self._choices = _choices(problem, self._space)
        else:
            _require_box(problem, self._space)

    def state(self, observation: Any) -> np.ndarray:
        """With a sensor, the reading."""
        state = np.array(observation if self._observe is None else self._observe(observation), float).ravel()
        if len(state) != self._size:
            raise InputError(
                f"observe must give {self._size} numbers, one for each {self._what}, and gave {len(state)}"
            )
        return state

    def signals(self, info: Mapping[str, Any]) -> dict[str, Any]:
        """The measured ones: under their own names, or in `info["signals"]`."""
        declared, nested = self._problem.signals, info.get("signals")
        found = among(declared, {**info, **(nested if isinstance(nested, Mapping) else {})})
        for name in measured(declared).keys() - found.keys():
            raise InputError(f"the signal {name!r} is missing from the environment's info, at a reset or after a step")
        return found

    def to_env(self, u: np.ndarray) -> Any:
        problem, space = self._problem, self._space
        if self._choices is not None:
            action = self._choices[np.abs((problem.actions - u) / problem.action_range).sum(1).argmin()]
            return (
                action[0]
                if isinstance(space, spaces.Discrete)
                else action.astype(space.dtype).reshape(space.shape or -1)
            )
        assert isinstance(space, spaces.Box)
        action = u.astype(space.dtype)
        if action.dtype.kind == "f":  # rounding to the environment's precision must not pass a limit
            action = np.where(action > problem.action_high, np.nextafter(action, -np.inf, dtype=action.dtype), action)
            action = np.where(action < problem.action_low, np.nextafter(action, np.inf, dtype=action.dtype), action)
        return np.clip(action.reshape(space.shape), space.low, space.high)

    def from_env(self, action: Any) -> np.ndarray:
        problem, action = self._problem, np.array(action, float).ravel()
        if self._choices is None or problem.actions is None:
            return action
        if action.shape != self._choices.shape[1:] or not (matches := (self._choices == action).all(1)).any():
            raise InputError(f"the action {action.tolist()} is not in {self._space}")
        return problem.actions[matches.argmax()].copy()


def require_single(env: Any) -> None:
    """Gymnasium's vector environments and Stable-Baselines3's reset their plants by themselves."""
    if not isinstance(env, gymnasium.Env) and hasattr(env, "num_envs"):
        raise InputError(
            f"a {type(env).__name__} holds {env.num_envs} environment(s), which it resets unseen: give a single one, "
            "as gymnasium.make does. A SafetyFilter goes around each, inside the vector"
        )


def layers(env: gymnasium.Env) -> Iterator[gymnasium.Env]:
    """Its wrappers, from the outermost."""
    while isinstance(env, gymnasium.Wrapper):
        yield env
        env = env.env


def before_reset(observation: Any, info: Mapping[str, Any]) -> tuple[Any, dict[str, Any]] | None:
    """An episode's last observation and info, if the environment reset itself within that step."""
    for key in ("final_obs", "final_observation", "terminal_observation"):
        if info.get(key) is not None and info[key] is not observation:
            return info[key], {**info, **(info.get("final_info") or {})}
    return None


def _choices(problem: Problem, space: spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary) -> np.ndarray:
    """Row i of `actions` is choice i, with the last entry of a choice changing fastest.

    With a column for each entry the rows may come in any order: they are the choices themselves, or else each entry
    counts its column's values in the order in which they first appear.
    """
    if isinstance(space, spaces.MultiBinary):
        sizes, start = np.full(np.prod(space.shape), 2), np.zeros(1, int)
    else:
        sizes, start = np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec), np.ravel(space.start)
    table, count = problem.actions, int(np.prod(sizes, dtype=object))
    if table is None or len(table) != count:
        raise InputError(f"for {space}, the problem needs `actions` with {count} rows, in its order")
    in_order = start + np.indices(sizes.tolist()).reshape(len(sizes), -1).T
    if isinstance(space, spaces.Discrete) or problem.m != len(sizes):
        return in_order
    ranks = [[list(dict.fromkeys(column)).index(value) for value in column] for column in table.T.tolist()]
    for choices in (table, start + np.transpose(ranks)):
        if np.array_equal(np.unique(choices, axis=0), in_order):
            return choices.astype(int)
    return in_order


def _require_box(problem: Problem, space: gymnasium.Space) -> None:
    if not isinstance(space, spaces.Box) or np.prod(space.shape) != problem.m:
        raise InputError(
            f"the action space must be Discrete, MultiDiscrete or a Box of {problem.m} numbers, not {space}"
        )
    beyond = np.maximum(space.low.ravel() - problem.action_low, problem.action_high - space.high.ravel())
    if (beyond > 1e-6 * problem.action_range).any():
        raise InputError(f"the problem's action limits reach beyond the environment's, {space}")
    coarse = space.dtype is not None and (space.dtype.kind != "f" or space.dtype.itemsize < 4)
    if coarse and (problem.actions is None or (problem.actions.astype(space.dtype) != problem.actions).any()):
        raise InputError(
            f"{space} would round a safe action to another one: list the values that it can hold as the problem's "
            "`actions`, and explore with those"
        )
