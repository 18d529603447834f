"""Gymnasium: any environment as the plant, the built-in tasks as environments, and the filter as a wrapper."""

from collections.abc import Callable
from functools import partial
from typing import Any, SupportsFloat

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from neurosee.api.bridge import Bridge, Observe, before_reset, layers, require_single
from neurosee.api.run import Run
from neurosee.base.arrays import show, show_apart
from neurosee.errors import InputError, RefutedError, StoppedError
from neurosee.exploration.monitor import too_many_misses
from neurosee.exploration.resets import Reset, UnknownCommandsError
from neurosee.exploration.rig import Rig, Step
from neurosee.guard.guard import require_open_scene
from neurosee.proof.dynamics import NoGuardError
from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.guard_data import GuardData
from neurosee.synthesis.bad_readings.bridges import beyond
from neurosee.system.plant import Plant
from neurosee.system.problem import Problem
from neurosee.system.safe_start import sample_safe_start
from neurosee.system.scene import changed_scene, flat_scene
from neurosee.system.signals import breach, values_of
from neurosee.system.system import System
from neurosee.system.translation import recent_commands
from neurosee.tasks import get_task

ENVIRONMENTS = {
    "neurosee/DoubleIntegrator-v0": "double_integrator",
    "neurosee/Pendulum-v0": "pendulum",
    "neurosee/Unicycle-v0": "unicycle",
    "neurosee/CartPole-v0": "cartpole",
    "neurosee/Quadrotor-v0": "quadrotor",
}
_UNGUARDED = "With guard=False it goes on under the measured filter, whose actions are not proved"
_WRAPPERS = "A wrapper that changes observations or actions, or skips frames, must go outside SafetyFilter."


class GymPlant(Plant):
    """A Gymnasium environment as the plant. Its time limit is ignored, since an episode must end in the safe start.

    Each measured signal is read from its `info`, by name, and so are the `recent` commands, if a reset gives them.

    Args:
        problem: What is stated of it.
        env: The environment.
        observe: From an observation to the state, or to the sensor's reading, unless it is a Box that holds just that.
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
        self._env, self._bridge, self._options = env, Bridge(problem, env, observe), options
        self._seed: int | None = seed
        self._ended: str | None = None  # why it can take no further step

    def _reset(self, state: np.ndarray | None) -> np.ndarray:
        options = (None if state is None else self._options(state)) if callable(self._options) else self._options
        observation, info = self._env.reset(seed=self._seed, options=options)
        self._seed, self._ended = None, None
        if self.problem.actuator.kept and info.get("recent") is not None:
            self.recent = recent_commands(self.problem, info["recent"])
        return self._observed(observation, info)

    def _step(self, action: np.ndarray) -> np.ndarray:
        if self._ended:
            raise StoppedError(self._ended)
        self._lift_time_limit()
        observation, _, terminated, truncated, info = self._env.step(self._bridge.to_env(action))
        last = before_reset(observation, info) if terminated or truncated else None
        if terminated:
            self._ended = "the environment terminated in a state that the problem allows: add that constraint"
        elif last is not None:
            self._ended = (
                "the environment reset itself at its own time limit: give one that leaves resets to its caller"
            )
        return self._observed(*last or (observation, info))

    def _observed(self, observation: Any, info: dict[str, Any]) -> np.ndarray:
        if self.problem.signals:
            self.signals = self._bridge.signals(info)
        return self._bridge.state(observation)

    def _lift_time_limit(self) -> None:
        """Wrappers outside a time limit act on it: they reset the environment, or refuse further steps."""
        for env in layers(self._env):
            if isinstance(env, gymnasium.wrappers.TimeLimit):
                vars(env)["_elapsed_steps"] = 0
            for flag in ("autoreset", "needs_reset"):  # of Autoreset and SB3's Monitor, after a truncation of its own
                if vars(env).get(flag) is True or vars(env).get(flag) is np.True_:
                    vars(env)[flag] = False


class SafetyFilter(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Passes every action through the run's guard. Each step's info gains `intervened`, `applied_action` and `proved`.

    Where there is no guard, or an episode begins where it has no plan, an InputError says why. With `guard=False` the
    measured filter takes its place, and nothing is proved.
    The guard sets an isolated wrong reading aside. Steps that keep contradicting the assumptions raise a RefutedError:
    the zone is then not this environment's.
    Under a delay or `action_change`, a reset's `info["recent"]` gives the last commands, oldest first. Without it the
    actuator is taken to be idle, unless the reset left the plant as it was: its last commands then still count.
    With a sensor, observations are its readings, and an episode begins within `initial`.
    Each measured signal is read from the environment's `info`, by name. `Autoreset` may be inside it or outside.

    Attributes:
        steps: Steps taken, over all episodes.
        interventions: Those on which the action was changed.
        violations: Steps and resets that broke a constraint.
        bad_readings: Readings that the guard set aside.
    """

    def __init__(self, env: gymnasium.Env, run: Run, observe: Observe | None = None, guard: bool = True) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, run=run, observe=observe, guard=guard, _disable_deepcopy=True
        )
        require_single(env)
        super().__init__(env)
        self._run, self._bridge = run, Bridge(run.problem, env, observe)
        if run.problem.sensor is not None and not guard:
            raise InputError("with a sensor only the guard can filter, so guard=False cannot go with one")
        self._guards = [_guard_of(run)] if guard else []
        self._rig = Rig(run._translation)
        self._rig.supervise(run._checked_gate(), self._guards)
        self.steps = self.interventions = self.violations = self.bad_readings = self._misses = 0
        self._ready = self._ended = False  # for a step; and whether the environment's episode has
        self._scene, self._has_own_scene = run.problem.scene, False

    def set_scene(self, **values: ArrayLike) -> None:
        """As `Guard.set_scene`. Violations count under it at once; `proved` is False until a plan is."""
        scene, system = changed_scene(self._scene, values), self._run._translation.system
        if not self._guards:
            raise InputError("only the guard can take another scene, and it is off")
        require_open_scene(self._guards[0])
        self._rig.supervisor.set_scene(flat_scene(scene))
        if not self._has_own_scene:
            self._rig.shows_violation = partial(self._violated, system.replace(constraint=None, scene={}))
        self._scene, self._has_own_scene = scene, True

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self._ready = False
        observation, info = self.env.reset(seed=seed, options=options)
        self._begin(observation, info)
        return observation, info

    def _begin(self, observation: Any, info: dict[str, Any], unseen: bool = False) -> None:
        """A reset is `unseen` if its reading was taken for that of a step."""
        rig, problem, self._ready = self._rig, self._run.problem, False
        self.violations += rig.held.confirm()
        reading, given = self._reading(observation, info, None), info.get("recent") if problem.actuator.kept else None
        self.violations += rig.shows_violation(rig.translation.readings(reading, rig.recent))
        recent = recent_commands(problem, given) if given is not None or unseen else None
        try:
            rig.begin(reading, Reset(recent, moved=True, clears=True))
        except UnknownCommandsError as error:
            raise InputError(f'{error}: let the reset give the actuator\'s own as info["recent"]') from None
        rig.accept()
        gate, planned = self._run._checked_gate(), rig.supervisor.begin(rig.reading)
        after = f" after the commands {show(rig.recent.ravel())}" if rig.recent.size else ""
        begins = f"the environment begins at x={show(reading)}{after}"
        if not (planned or (not self._has_own_scene and gate.is_safe(rig.reading))):
            raise InputError(f"{begins}, outside the zone: no filter can keep it safe")
        if self._guards and not planned:
            raise InputError(f"{begins}, where the guard has no plan: begin nearer the safe start. {_UNGUARDED}")
        self._ready, self._ended = True, False

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        if not self._ready:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        if self._ended and any(isinstance(each, gymnasium.wrappers.Autoreset) for each in layers(self.env)):
            # This step resets, and applies nothing.
            observation, reward, terminated, truncated, info = self.env.step(action)
            self._begin(observation, info)
            return observation, reward, terminated, truncated, self._annotated(info, action, intervened=False)
        rig, wanted, overdue = self._rig, self._bridge.from_env(action), self._ended
        self._run._checked_gate()
        x, command = rig.x if rig.doubts else rig.reading, rig.filter(wanted)
        applied, intervened = self._bridge.to_env(command), not np.array_equal(command, wanted)
        self._ready = False
        observation, reward, terminated, truncated, info = self.env.step(applied)
        self.steps, self.interventions = self.steps + 1, self.interventions + intervened
        self._ended = terminated or truncated
        last = before_reset(observation, info) if self._ended else None
        step = self._take(self._reading(*last or (observation, info), None if overdue else rig.signals))
        if not overdue:  # a step after the end may be a reset in disguise
            self._check(x, step)
        self._ready, annotated = True, self._annotated(info, applied, intervened)
        surprised = overdue and (rig.supervisor.doubted or step.surprise is not None)
        if last is not None or (surprised and not rig.shows_violation(rig.reading)):
            self._begin(observation, info, unseen=last is None)
        return observation, reward, terminated, truncated, annotated

    def _take(self, reading: np.ndarray) -> Step:
        rig = self._rig
        step = rig.take(reading, final=self._ended)
        self.bad_readings += rig.supervisor.doubted
        self.violations += step.violations
        if rig.is_blind or rig.reckoned:
            state = show(reading[: self._run.problem.reading_size])
            raise InputError(f"the environment gave the state {state}, which is no reading: call reset()")
        return step

    def _annotated(self, info: dict[str, Any], applied: Any, intervened: bool) -> dict[str, Any]:
        return {**info, "intervened": intervened, "applied_action": applied, "proved": self._rig.proved}

    def _reading(self, observation: Any, info: dict[str, Any], before: np.ndarray | None) -> np.ndarray:
        """With the measured signals, whose values were `before` in the last step."""
        declared = self._run.problem.signals
        values = values_of(declared, self._bridge.signals(info))
        if cause := breach(declared, values, before):
            raise RefutedError(f"the environment is not the run's plant: {cause}")
        return np.append(self._bridge.state(observation), values)

    def _violated(self, unconstrained: System, reading: np.ndarray) -> bool:
        """Under the scene that was last set."""
        return unconstrained.read_violated(reading) or (
            unconstrained.sensor is None and bool(self._run._translation.system.blocked(reading[None], self._scene)[0])
        )

    def _check(self, x: np.ndarray, step: Step) -> None:
        """Raise RefutedError if steps keep contradicting the assumptions. This one began at `x`."""
        system, u, successor = self._run._zone.system, step.transition.u[0], step.transition.successor[0]
        guarded = self._rig.supervisor.is_guarding
        if guarded and step.surprise is None:
            return
        if system.sensor is None and self._rig.shows_violation(x):  # nothing is assumed there
            return
        if step.surprise is not None:
            raise RefutedError(
                f"the environment is not the run's plant: after x={show(x)}, u={show(u)}, {step.surprise.cause}. "
                + _WRAPPERS
            )
        _, low, high = system.prior.predict(system.wrap(system.clamp(x[None])), u[None])
        if (beyond(system, low, high, successor[None]) <= error_bounds(system).rounding).all():
            return
        self._misses += 1
        if too_many_misses(system.prior, self._misses, self.steps):
            reached, least, most = show_apart(successor, low, high)
            raise RefutedError(
                f"the environment does not fit the run's prior: x={show(x)}, u={show(u)} led to {reached}, "
                f"not to between {least} and {most}. {_WRAPPERS}"
            )


def _guard_of(run: Run) -> GuardData:
    try:
        if run.problem.prior.coverage is not None:
            raise NoGuardError("the prior is statistical, and a reading outside its sets would stop a guard")
        return run._guard_for_episodes()
    except NoGuardError as reason:
        way_on = f". {_UNGUARDED}" * (run.problem.sensor is None)
        raise InputError(f"SafetyFilter needs a guard, and {str(reason).rstrip('.')}{way_on}") from None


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
