"""One plant's filter, which remembers its last proved plan."""

import math
from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from neurosee.base.arrays import numbers, show, show_apart
from neurosee.base.pickling import Picklable
from neurosee.errors import InputError, RefutedError
from neurosee.guard.kernel import Kernel, Verdict
from neurosee.guard.layout import sizes
from neurosee.guard.updates import Before, fault_of_estimate
from neurosee.guard.work import Work
from neurosee.proof.checker import check_plan
from neurosee.proof.guard_data import Commands, GuardData
from neurosee.system.scene import Scene, changed_scene, flat_scene
from neurosee.system.signals import breach, values_of
from neurosee.system.translation import Translation, recent_commands

MOST_UNREAD = 2  # steps in a row, where the whole state should be read


class Status(IntEnum):
    """The outcome of a guard's step. The first three are proved safe for ever."""

    PASSED = 0
    CHANGED = 1  # to a near action that could be proved
    FELL_BACK = 2  # on the kept plan
    UNPROVED = 3  # there is no plan from here: a best effort
    SURPRISED = 4  # readings keep falling outside the predicted set
    NO_READING = 5  # it is NaN, and the action goes by the prediction: it may be a best effort
    SCENE_UNPROVED = 6  # no plan is proved under the new scene: the action is proved under the last one that had one
    BAD_READING = 7  # it cannot be, and is set aside as a lost one is


def plan_lengths(guard_data: GuardData, x: np.ndarray, u: np.ndarray, half: np.ndarray | None = None) -> np.ndarray:
    """For each pair, the steps of its proved backup trajectory from x ± half, or 0. The actions must exist."""
    return Kernel(guard_data).prove(x, u, half)


def proved_pairs(guard_data: GuardData, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Those with a backup trajectory, at states where a reset finds one too: no search tries every action."""
    kernel = Kernel(guard_data)
    proved = kernel.prove(x, u) > 0
    proved[proved] = kernel.begins(x[proved])
    return proved


def nearest_proved(guard_data: GuardData, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest proved action to each, and whether there is one. Where there is none, the action is a best effort."""
    statuses, actions = Kernel(guard_data).nearest(x, u)
    return actions, statuses <= Status.FELL_BACK


def for_commands(guard_data: GuardData, translation: Translation) -> GuardData:
    """The guard of the inner problem, made to take the user's own states and commands."""
    actuator, idle = (
        translation.actuator,
        np.append(recent_commands(translation.stated, None), translation.initial_loads),
    )
    signals = translation.physical.n - translation.stated.n
    return guard_data._replace(commands=Commands(actuator.kept, actuator.change is not None, idle, signals))


def within_budget(guard_data: GuardData, budget: float | None) -> GuardData:
    """`guard_data` is `for_commands`. A budget that is too small is refused with the least that would do."""
    if budget is None:
        return guard_data
    if (given := numbers(budget, "budget")).ndim or isinstance(budget, bool):
        raise InputError(f"budget must be one number of instructions, got {budget!r}")
    if given < (least := math.ceil(Work(guard_data, sizes(guard_data)).least)):
        raise InputError(f"a budget of {given:,.0f} instructions is too small for this guard: the least is {least:,}")
    return guard_data._replace(commands=guard_data.commands._replace(budget=float(given)))


def under_scene(guard_data: GuardData, scene: Scene, changes: Mapping[str, ArrayLike] | None) -> GuardData:
    """The same guard, if it began with these changes to its `scene`."""
    if changes is None:
        return guard_data
    scene = changed_scene(scene, changes)
    require_open_scene(guard_data)
    return guard_data._replace(limits=guard_data.limits._replace(scene=flat_scene(scene)))


def require_open_scene(guard_data: GuardData) -> None:
    if not len(guard_data.limits.scene):
        raise InputError(
            "this guard is proved for the scene of its exploration alone. Another needs the learned solver; a "
            "constraint that can be traced with its scene's numbers unknown; and a safe start that is found and proved "
            "with no Lipschitz bound, or one of yours with a box about it that the exploration's scene leaves clear"
        )


def not_initial(kernel: Kernel, names: Sequence[str]) -> str | None:
    """Why the reading of the last reset cannot be of a state in `initial`, if it cannot."""
    which, middle, half = kernel.memory["missed"]
    if not kernel.state.Y or which < 0:
        return None
    allowed = "from {} to {}".format(*show_apart(middle - half, middle + half)) if half < np.inf else "another value"
    return f"the plant does not begin within `initial`: there, {names[int(which)]} would read {allowed}"


class Guard(Picklable):
    """A predictive safety filter. It passes an action only with a proved backup trajectory to the terminal set.

    Get one from `Run.guard`. Give it every reading of one plant in turn, and apply every action that it returns. Where
    it can prove no new trajectory, it follows its last one.

    Attributes:
        status: The last step's `Status`.
        action: The last step's action. It is set even where that step raised an error.
        bad_readings: How many readings it has set aside as wrong, over all episodes.
    """

    def __init__(
        self,
        guard_data: GuardData,
        translation: Translation | None = None,
        check: Callable[[], None] | None = None,
        budget: float | None = None,
    ) -> None:
        self._check = check  # that the user's functions are still those that were traced
        self._guard_data, self._translation = guard_data, translation
        self._kernel = Kernel(
            within_budget(guard_data if translation is None else for_commands(guard_data, translation), budget)
        )
        self._n, self._m = self._kernel.state.OWN - self._kernel.state.SIGNALS, self._kernel.state.M
        self._signals, self._scene = (
            ({}, {}) if translation is None else (translation.stated.signals, translation.stated.scene)
        )
        self._last_signals: np.ndarray | None = None
        self.status, self.action = Status.UNPROVED, np.zeros(self._m)
        self.bad_readings = self._unread = 0  # the second counts those in a row that are of no state
        self._observes, self._start = bool(self._kernel.state.Y), np.empty(0)  # the estimate that its plan began at
        self._before: Before | None = None
        self._what = "y" if guard_data.sensing.forgiving else "x"

    @property
    def estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """(low, high): they hold the state that was last read. An angle's ends may lie beyond its limits."""
        state = self._kernel.state
        low, high = self._kernel.memory["bounds"][:, : state.OWN_STATES - state.SIGNALS].copy()
        return low, high

    @property
    def recent(self) -> np.ndarray:
        """Under a delay or `action_change`, its last commands, oldest first: shape (k, m)."""
        state = self._kernel.state
        return self._kernel.memory["inner"][state.OWN :][: state.DELAYED * state.M].reshape(-1, state.M).copy()

    def set_scene(self, **values: ArrayLike) -> None:
        """Give some of the scene new values, in their old shapes. They hold until they are set again, over resets too.

        The new scene is in force from the first step that has a proved plan under it. Until then the status is
        `SCENE_UNPROVED`, and each action keeps the old one's promise while it does its best by the new one.
        """
        scene = changed_scene(self._scene, values)
        require_open_scene(self._guard_data)
        self._kernel.set_scene(flat_scene(scene))
        self._scene = scene

    def reset(self, x: ArrayLike, recent: ArrayLike | None = None, signals: Mapping[str, float] | None = None) -> bool:
        """Begin an episode. True if there is a proved plan from the reading `x`, under the scene that was last set.

        With a sensor it raises InputError if no state in `initial` could give that reading.
        Under a delay or `action_change`, `recent` are the last commands, oldest first. Without them the actuator
        is idle, at the action nearest zero; and if the guard's own last commands were others, it raises InputError.
        """
        assert recent is None or self._translation is not None
        commands = None if self._translation is None else recent_commands(self._translation.stated, recent)
        if recent is None and commands is not None and not np.array_equal(commands, self.recent):
            raise InputError(
                f"the guard's last commands, {self.recent.tolist()}, may still be on their way: give "
                f"recent=guard.recent if they are, or recent={commands.tolist()} if the actuator has been idle since"
            )
        if self._check is not None:
            self._check()
        reading, values = _flat(x, self._n, self._what), values_of(self._signals, signals)
        if cause := breach(self._signals, values):
            raise RefutedError(cause)
        self._kernel.memory["signals"][: len(values)], self._last_signals = values, None
        planned, self._unread, self._before = self._kernel.reset(reading, commands), 0, None
        if cause := not_initial(self._kernel, self._names):
            raise InputError(f"{cause}, and y={show(reading)}")
        self._note_start()
        return planned

    def step(self, x: ArrayLike, wanted: ArrayLike, signals: Mapping[str, float] | None = None) -> np.ndarray:
        """The action to apply at the reading `x`, with these values of the measured signals.

        NaN in `x` stands for a reading that is lost, and one that cannot be is set aside. Only `status` tells of those.
        It raises RefutedError when readings keep contradicting the assumptions, or a signal breaks its bounds. It
        raises InputError for a signal that is NaN, and at the third reading in a row that is of no state, unless a
        sensor has lost it. The guard has then taken the step, and `action` is its best effort.
        """
        expected = self._kernel.memory["expected"][:, : self._n].copy()
        plain = signals is None and not self._signals
        action = self._step(x, wanted) if plain else self._step_under(signals, x, wanted)
        if self.status is Status.SURPRISED:
            reading = np.asarray(x, float).ravel()
            outside = self._ruled_out(reading, self._names) if self._observes else _outside(reading, *expected)
            causes = "an assumption is false, or another action was applied, or a reset was left out"
            if self._guard_data.sensing.forgiving:
                causes += ", or the plant was not within `initial` at the reset"
            raise RefutedError(f"{outside}, and it is not the first: {causes}")
        if self._unread > MOST_UNREAD:
            raise InputError(
                f"{self._what}={show(np.asarray(x, float))} holds NaN, or is no state of this plant, "
                f"as for {self._unread} steps in a row"
            )
        return action

    def verify(self) -> None:
        """Re-check the kept plan with code that shares nothing with the search, or raise InputError.

        With a sensor it also checks that the estimate holds all the states that the one before it, the last action and
        the last reading allow. To check a whole episode, call it after the reset and after every step.
        """
        if self._check is not None:
            self._check()
        if not self._has_plan:
            raise InputError("the guard has no proved plan")
        if len(self._guard_data.cells.shape):
            raise InputError("this guard proves by cells, and keeps no plan")
        data, kernel = self._guard_data, self._kernel
        if self._observes and (fault := fault_of_estimate(kernel, self._before)) is not None:
            raise InputError(f"the guard's estimate is not valid: {fault}")
        data = data._replace(limits=data.limits._replace(scene=kernel.scene))
        anchor = kernel.memory["anchors"][kernel.state.kept]
        if len(self._plan) and (fault := check_plan(data, self._plan, self._start, anchor)) is not None:
            raise InputError(f"the guard's plan is not valid: {fault}")

    def _step_under(self, signals: Mapping[str, float] | None, x: ArrayLike, wanted: ArrayLike) -> np.ndarray:
        """A signal that is NaN is a lost reading of it, so that there is an action all the same."""
        values, before = values_of(self._signals, signals, finite=False), self._last_signals
        self._kernel.memory["signals"][: len(values)] = values
        action, self._last_signals = self._step(x, wanted), values
        values_of(self._signals, signals)
        if cause := breach(self._signals, values, before):
            self.status = Status.SURPRISED
            raise RefutedError(cause)
        return action

    def _step(self, x: ArrayLike, wanted: ArrayLike) -> np.ndarray:
        """As in C: only `status` tells what happened."""
        x, wanted = _flat(x, self._n, self._what), _flat(wanted, self._m, "wanted")
        self._before = Before.of(self._kernel) if self._observes else None
        status, self.action = self._kernel.step(x, wanted)
        self.status, verdict = Status(status), self._kernel.verdict
        unread = verdict is Verdict.IMPOSSIBLE or (verdict is Verdict.MISSING and self._what == "x")
        self.bad_readings, self._unread = self.bad_readings + verdict.is_set_aside, (self._unread + 1) * unread
        self._note_start()
        return self.action.copy()

    def _note_start(self) -> None:
        if self._observes and not self._kernel.state.next:
            self._start = self._kernel.estimate

    @property
    def _names(self) -> Sequence[str]:
        """Of the inner readings."""
        system = None if self._translation is None else self._translation.system
        if system is None:
            return [f"y{index}" for index in range(self._kernel.state.Y)]
        return system.state_names if system.sensor is None else system.readout.names

    def _ruled_out(self, reading: np.ndarray, names: Sequence[str]) -> str:
        which, middle, half = self._kernel.memory["missed"]
        shown, low, high = show_apart(reading, middle - half, middle + half)
        return (
            f"the reading {shown} is outside the predicted set, in which {names[int(which)]} reads from {low} to {high}"
        )

    def _foresee(self, x: np.ndarray, half: np.ndarray, u: np.ndarray) -> bool:
        """Begin an episode before its first reading. True if a plan that begins with `u` serves all of x ± half."""
        return bool(self._kernel.prove(x[None], u[None], half)[0])

    def _outside(self, x: np.ndarray) -> str:
        """What the next step would find wrong with this reading."""
        return _outside(x, *self._kernel.memory["expected"])

    @property
    def _has_plan(self) -> bool:
        return bool(self._kernel.state.proved and not self._kernel.state.astray)

    @property
    def _plan(self) -> np.ndarray:
        state = self._kernel.state
        return self._kernel.memory["plans"][state.kept, : state.length + (self._observes and state.length > 0)]


def _outside(x: np.ndarray, middle: np.ndarray, half: np.ndarray) -> str:
    return "the reading {} is outside the predicted set, from {} to {}".format(
        *show_apart(x, middle - half, middle + half)
    )


def _flat(values: ArrayLike, size: int, name: str) -> np.ndarray:
    array = numbers(values, name, finite=False)
    if array.size != size or array.shape[:-1] not in ((), (1,)):
        raise InputError(f"{name} must have shape ({size},), got {array.shape}")
    return array.ravel()
