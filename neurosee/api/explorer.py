"""Exploring from Python: with a plant, or in the user's own loop."""

import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from neurosee.api.loading import load
from neurosee.api.run import Run
from neurosee.base.parsing import flatten, make_config
from neurosee.base.signals import handlers_kept
from neurosee.errors import InputError
from neurosee.exploration.assumptions import problem_under, saved_prior, stated_prior
from neurosee.exploration.live import LiveSession
from neurosee.exploration.logged import attach_log, split_log
from neurosee.exploration.resets import Reset, UnknownCommandsError
from neurosee.exploration.session import Session
from neurosee.storage.folder import RunFolder, saved_settings
from neurosee.system.plant import Plant
from neurosee.system.problem import Problem
from neurosee.system.signals import among


class Explorer(LiveSession):
    """Exploration in your own loop. `settings` are the keys of a config, such as `seed=1, learned={"rounds": 20}`.

    The loop is::

        with Explorer(problem, out="runs/rig") as explorer:
            while explorer.update():
                x = rig.reset(explorer.start)
                while (u := explorer.ask(x)) is not None:
                    x = rig.step(u)
                    explorer.tell(x)
        run = explorer.finish()

    A rig that cannot wait while `update` trains takes `u = explorer.step(y)` at every step instead, until `done`.
    """

    _has_plant = True

    def __init__(
        self,
        problem: Problem,
        out: str | Path | None = None,
        *,
        resume: bool = False,
        overwrite: bool = False,
        log: Any = None,
        **settings: Any,
    ) -> None:
        earlier = saved_settings(Path(out).expanduser()) if resume and out is not None else {}
        arrays, of_log = split_log(log)
        config = make_config(earlier | flatten(settings | {"out": out}) | of_log)
        if config.on_lattice or config.prior.kind in ("gp", "ensemble") or "task" in settings:
            raise InputError("a task, the exact solver and a prior fitted on the way need neurosee.train")
        self._stated, self._handlers = problem, ExitStack()
        folder = RunFolder(config, resume, overwrite)
        prior = saved_prior(folder.path, config.prior, problem) if folder.keeps_prior else stated_prior(config.prior)
        problem = problem_under(problem, config, prior)
        attach_log(folder, problem, arrays)
        if not self._has_plant and folder.log is None:
            raise InputError("plant must be a neurosee.Plant, or else there must be a log to learn from")
        super().__init__(problem, folder, has_plant=self._has_plant and not config.log.only)

    def step(
        self, y: ArrayLike, signals: Mapping[str, float] | None = None, *, recent: ArrayLike | None = None
    ) -> np.ndarray:
        """The action to apply at this reading and under these signals, at once. Another process trains.

        The first call reads `recent`, as `ask` does. A failure, Ctrl-C or SIGTERM takes the rig back to the safe start.
        Then it is `done`, and `finish` raises that.
        """
        first, action = self._schedule is None, super().step(y, signals, recent=recent)
        if first:
            self._handlers.enter_context(_interrupts_deferred(self))
        if self.done:
            self._handlers.close()
        return action

    def _close(self, error: BaseException | None) -> None:
        self._handlers.close()
        super()._close(error)

    def finish(self) -> Run:
        """End the run between episodes, at the equilibrium or before it; write its report and return it."""
        self._finish()
        return load(self._run_record.folder.path, self._stated)


class _LogAlone(Explorer):
    _has_plant = False


def explore(
    problem: Problem,
    plant: Plant | None,
    out: str | Path | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    log: Any = None,
    **settings: Any,
) -> Run:
    """Explore `plant` to the equilibrium. `settings` are the keys of a config.

    `log` holds earlier steps: the arrays `(x, u, x_next)`, a series `(y, u)`, a file, or a dict of the `log.` keys.
    Arrays are followed by a dict of each measured signal's values, if there are any. With no plant the log is all that
    there is to learn from.
    """
    if not isinstance(plant, Plant | None):
        raise InputError("plant must be a neurosee.Plant, such as SimulatedPlant(problem, dynamics); or use Explorer")
    kind = _LogAlone if plant is None else Explorer
    explorer = kind(problem, out, resume=resume, overwrite=overwrite, log=log, **settings)
    drive(explorer, plant)
    return explorer.finish()


def drive(session: Session, plant: Plant | None) -> None:
    session._starts.doubts_first = True
    with session:
        while session.update():
            assert plant is not None, "a session without one wants no episode"
            withdrawn = session._rig.held.withdrawn
            try:
                with _interrupts_deferred(session):
                    _drive_episode(session, plant)
            finally:
                plant.violations -= session._rig.held.withdrawn - withdrawn


def _drive_episode(session: Session, plant: Plant) -> None:
    x, violated, shown = _counted(plant, partial(plant.reset, session.start))
    try:
        u = session._ask_first(x, _signals_of(plant, session), _reset_of(plant, session), violated, shown)
    except UnknownCommandsError as error:
        raise InputError(f"{error}: let the plant's _reset assign the actuator's own to self.recent") from None
    if u is not None and _shares_actuator(plant, session):  # so that it counts violations by the same commands
        plant._presume(session._translation.commands_in(session._rig.reading))
    while u is not None:
        x, violated, shown = _counted(plant, partial(plant.step, u))
        session._tell(x, signals := _signals_of(plant, session), violated, shown)
        u = session._ask(x, signals)


def _reset_of(plant: Plant, session: Session) -> Reset:
    """The session judges better what a reset did, unless the plant knows, or has taken steps without it."""
    knows = plant._knows_recent or (plant.steps and not session._starts.begun)
    recent = session._checked(plant.recent) if knows and _shares_actuator(plant, session) else None
    return Reset(recent, plant._moved, clears=True)


def _shares_actuator(plant: Plant, session: Session) -> bool:
    return 0 < session._translation.actuator.kept == plant.problem.actuator.kept


def _counted(plant: Plant, move: Callable[[], np.ndarray]) -> tuple[np.ndarray, bool, bool]:
    """The reading; whether the plant knows of a violation; and whether it counted one that only a reading shows."""
    violations, shown, reading = plant.violations, plant._shown, move()
    return reading, plant.violations - violations > plant._shown - shown, plant._shown > shown


def _signals_of(plant: Plant, session: Session) -> dict[str, float] | None:
    declared = session._translation.stated.signals
    return among(declared, getattr(plant, "signals", {})) if declared else None


@contextmanager
def _interrupts_deferred(session: Session) -> Iterator[None]:
    """Ctrl-C or SIGTERM in an episode first recovers the plant. A second one ends the run at once."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []

    def defer(number: int, frame: FrameType | None) -> None:
        if received:
            raise KeyboardInterrupt
        received.append(number)
        session.stop()

    with handlers_kept():
        before = {number: signal.signal(number, defer) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
