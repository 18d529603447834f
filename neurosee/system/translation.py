"""Between the user's readings and commands, and the states and actions of their `System`."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from neurosee.base.arrays import numbers
from neurosee.errors import InputError
from neurosee.system.actuator import Actuator
from neurosee.system.problem import Problem
from neurosee.system.system import System
from neurosee.system.transitions import Transitions


@dataclass(frozen=True, eq=False)
class Translation:
    """Without an actuator or a pair constraint, states and actions pass unchanged.

    Attributes:
        system: What the user's problem was lowered to.
        rest: A state of it at which the plant can rest, once one is known.
    """

    system: System
    rest: np.ndarray | None = None

    @property
    def stated(self) -> Problem:
        return self.system.stated

    @property
    def physical(self) -> System:
        return self.system.physical

    @property
    def actuator(self) -> Actuator:
        return self.system.actuator

    @cached_property
    def _centre(self) -> np.ndarray:
        return self.system.state_low + self.system.state_range / 2 if self.rest is None else self.rest

    @property
    def initial_loads(self) -> np.ndarray:
        """The pair constraints' values before the first step. Nothing that follows depends on them."""
        return self._centre[self.system.load_states]

    @cached_property
    def best_start(self) -> np.ndarray:
        """The user's state in which an episode had best begin, if it cannot begin at a goal."""
        plant, start = self.physical, self._centre[: self.physical.n]
        if plant.sensor is not None and plant.initial is not None:
            limits = np.column_stack([plant.state_low, plant.state_high])
            low, high = np.where(np.isfinite(plant.initial), plant.initial, limits).T
            start = np.where((low < start) & (start < high), start, (low + high) / 2)
        return start[: self.system.own_n]

    def has_commands(self, commands: np.ndarray) -> np.ndarray:
        """For each row of commands, shape (batch, k, m), whether the problem has them all."""
        problem, flat = self.stated, commands.reshape(-1, self.stated.m)
        kept = (np.abs(problem.nearest_action(flat) - flat) <= 1e-6 * problem.action_range).all(1)
        return kept.reshape(commands.shape[:2]).all(1)

    def states(self, x: np.ndarray, recent: np.ndarray, loads: np.ndarray | None = None) -> np.ndarray:
        if not self.stated.augmented:
            return x
        batch = x.shape[:-1]
        loads = np.broadcast_to(self.initial_loads, (*batch, len(self.initial_loads))) if loads is None else loads
        return np.concatenate([x, recent.reshape(*batch, self.actuator.kept * self.physical.m), loads], -1)

    def readings(self, y: np.ndarray, recent: np.ndarray, loads: np.ndarray | None = None) -> np.ndarray:
        """One reading of the system."""
        return self.states(y, recent, loads) if self.physical.sensor is None else np.append(y, recent)

    def next_reading(self, z: np.ndarray, command: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The one after `z`, once this command has led to `y`."""
        if self.physical.sensor is None:
            return self.successors(z[None], command[None], y[None])[0]
        return np.append(y, self.actuator.after(self.commands_in(z), command))

    def commands_in(self, z: np.ndarray) -> np.ndarray:
        """The recent ones, in the system's readings."""
        own, shape = self.physical.reading_size, (self.actuator.kept, self.physical.m)
        return z[..., own : own + shape[0] * shape[1]].reshape(*z.shape[:-1], *shape)

    def recent(self, z: np.ndarray) -> np.ndarray:
        return z[..., self.system.command_states].reshape(*z.shape[:-1], self.actuator.kept, self.physical.m)

    def loads(self, z: np.ndarray) -> np.ndarray:
        return z[..., self.system.load_states]

    def successors(self, z: np.ndarray, commands: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The system's states after `z`, shape (batch, size), once these commands have led to the readings `x`."""
        if not self.stated.augmented:
            return x
        recent, stated = self.recent(z), self.stated
        loads = stated.pair_constraints(z[:, : stated.n], self.actuator.applied(recent, commands))
        return self.states(x, self.actuator.after(recent, commands), loads)

    def steady(self, data: Transitions) -> Transitions:
        """The system's steps of a plant whose every recent command was the action that took effect."""
        if self.physical.sensor is not None:
            recent = np.tile(data.u, self.actuator.kept)
            action = data.u if self.actuator.change is None else 0 * data.u
            return Transitions(np.hstack([data.x, recent]), action, np.hstack([data.successor, recent]))
        z = self.states(data.x, np.repeat(data.u[:, None], self.actuator.kept, 1))
        return Transitions(
            z, self.actuator.to_action(self.recent(z), data.u), self.successors(z, data.u, data.successor)
        )

    def as_seen(self, data: Transitions) -> Transitions:
        """The user's readings and commands in the system's steps."""
        own = self.physical.reading_size
        commands = self.commands_in(data.successor)[:, -1] if self.actuator.kept else data.u
        return Transitions(data.x[:, :own], commands, data.successor[:, :own])

    def as_felt(self, data: Transitions) -> Transitions:
        """The same with the action that had effect."""
        seen = self.as_seen(data)
        return replace(seen, u=self.actuator.applied(self.commands_in(data.x), seen.u))


@np.errstate(invalid="ignore")
def beyond_errors(problem: Problem, reading: np.ndarray, other: np.ndarray) -> np.ndarray:
    """By how much more two of the user's readings differ than those of one state can. NaN where either is lost."""
    return np.abs(problem.readout.offset(reading, other)) - 2 * problem.readout.bound


def recent_commands(problem: Problem, given: ArrayLike | None, *batch: int) -> np.ndarray:
    """Checked, with shape (*batch, kept, m). Without any, the actuator has been idle: at the action nearest zero."""
    shape = problem.actuator.kept, problem.m
    if given is None:
        return np.tile(problem.nearest_action(np.zeros((1, problem.m))), (*batch, shape[0], 1))
    if not shape[0]:
        raise InputError("`recent` would be ignored, since the problem has no delay or action_change")
    recent = numbers(given, "recent")
    if recent.shape not in (shape, (*batch, *shape)) and not (
        1 in shape and recent.size == math.prod((*batch, *shape))
    ):
        raise InputError(
            f"recent must be the last commands, oldest first: shape {(*batch, *shape)}, not {recent.shape}"
        )
    recent = np.broadcast_to(recent.reshape(-1, *shape), (math.prod(batch), *shape)).reshape(*batch, *shape)
    within = np.clip(recent, problem.action_low, problem.action_high)
    if (np.abs(within - recent) > 1e-6 * problem.action_range).any():
        raise InputError("recent holds a command outside the action limits")
    return within
