"""A system with a delay, a limit on an action's change, or a constraint on pairs, as a system with none.

The new state is the plant's, then the commands that still matter, and then each pair constraint's value in the last
step, whose upper limit is zero. Continuous commands stop at the action limits. Under a limit on its change, the new
action is that change. With a sensor, the new reading is the plant's and then those commands, which are known exactly.
"""

import math
from dataclasses import replace
from typing import Any

import casadi
import numpy as np

from neurosee.base.arrays import StateFunction, magnitudes
from neurosee.errors import InputError
from neurosee.system.actuator import Actuator
from neurosee.system.lipschitz import Lipschitz
from neurosee.system.modelled import ModelledPrior
from neurosee.system.problem import require_size
from neurosee.system.sensor import Sensor
from neurosee.system.signal_states import OfOwnStates
from neurosee.system.system import System
from neurosee.system.tracing.trace import expressions, symbols

_WHICH = "delay, action_change and pair_constraint"


def _applied(actuator: Actuator, n: int, z: np.ndarray, action: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The command, and the action that has effect. The commands follow the first n states."""
    command, applied, m = action, action, len(actuator.low)
    if actuator.change is not None:
        command = z[:, n + (actuator.kept - 1) * m : n + actuator.kept * m] + action
        applied = np.clip(command, actuator.low, actuator.high)
    return command, z[:, n : n + m] if actuator.delay else applied


def applied_action(system: System, z: casadi.SX, action: casadi.SX) -> casadi.SX:
    """The one that has effect, where `z` has the actuator's states."""
    applied = _applied(system.actuator, system.physical.n, symbols(z)[None], symbols(action)[None])[1]
    return casadi.vertcat(*expressions(applied))


class _InnerModel:
    def __init__(self, plant: System, prior: ModelledPrior) -> None:
        self._n, self._m, self._actuator = plant.n, plant.m, plant.actuator
        self._model, self._substeps = prior.model, prior.step.integration.substeps
        self._constraint, self._own = plant.stated.pair_function, plant.own_n

    def __call__(self, z: np.ndarray, action: np.ndarray, **parameters: Any) -> np.ndarray:
        n, m, actuator = self._n, self._m, self._actuator
        x, end, (command, applied) = z[:, :n], n + actuator.kept * m, _applied(actuator, n, z, action)
        parts = [self._model.stepped(x, applied, self._substeps, parameters).reshape(len(z), n)]
        parts += [z[:, n + m : end], command] if actuator.kept else []
        if self._constraint is not None:
            parts.append(np.reshape(self._constraint(x[:, : self._own], applied), (len(z), -1)))
        return np.concatenate(parts, axis=1)


class _InnerBackup(OfOwnStates):
    def __init__(self, function: StateFunction, plant: System) -> None:
        super().__init__(function, plant)
        self._actuator = plant.actuator

    def __call__(self, z: np.ndarray) -> np.ndarray:
        actuator, command = self._actuator, np.reshape(super().__call__(z), (len(z), -1))
        if actuator.change is None:
            return command
        end = self._n + actuator.kept * len(actuator.low)
        return np.clip(command, actuator.low, actuator.high) - z[:, end - len(actuator.low) : end]


class _InnerReading(OfOwnStates):
    def __init__(self, function: StateFunction, plant: System) -> None:
        super().__init__(function, plant)
        self._commands = slice(plant.n, plant.n + plant.actuator.kept * plant.m)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return np.concatenate([np.reshape(super().__call__(z), (len(z), -1)), z[:, self._commands]], axis=1)


def _sensor(plant: System) -> Sensor | None:
    if (sensor := plant.sensor) is None:
        return None
    readout, commands = plant.readout, (0, plant.actuator.kept * plant.m)
    reads = _InnerReading(sensor._function, plant)
    return sensor._restated(np.pad(readout.noise, commands), np.pad(readout.sigma, commands), reads)


def with_actuator_states(plant: System) -> System:
    prior, actuator, n = plant.prior, plant.actuator, plant.n
    if not isinstance(prior, ModelledPrior) or prior.knows_better or (prior.width.shape and not prior.learns):
        raise InputError(
            f"{_WHICH} need a ParametricPrior, or a model of yours whose half_width is the same everywhere"
        )
    if actuator.kept and plant.safe_start is not None:
        raise InputError("with a delay or action_change a safe start depends on the recent commands: give backup alone")
    floors, kept = _floors(plant), actuator.kept
    # Discrete commands rest at their limits, where a stop would leave a safe start no room. They can never pass them.
    spare = 0.0 if plant.actions is None else 0.75 * plant.action_range
    limits = np.column_stack(
        [
            np.concatenate([plant.state_low, np.tile(actuator.low - spare, kept), floors]),
            np.concatenate([plant.state_high, np.tile(actuator.high + spare, kept), 0 * floors]),
        ]
    )
    extra = len(limits) - n
    require_size(len(limits), plant.m)
    names = [f"{name}, {age} back" for age in range(kept, 0, -1) for name in plant.action_names]
    loads = [f"pair constraint {k + 1}" for k in range(len(floors))]
    ends = (actuator.low, actuator.high) if actuator.change is None else (-actuator.change, actuator.change)
    z, action, slope = casadi.SX.sym("z", len(limits)), casadi.SX.sym("action", plant.m), plant.constraint_slope
    width = prior.width.padded(z, action, casadi.vertcat(z[:n], applied_action(plant, z, action)))
    return System(
        stated=plant.stated,
        before_actuator=plant,
        limits=(np.append(plant.limits[0], limits[n:, 0]), np.append(plant.limits[1], limits[n:, 1])),
        state_low=limits[:, 0].copy(),
        state_high=limits[:, 1].copy(),
        action_low=ends[0],
        action_high=ends[1],
        actions=plant.actions,
        given_prior=prior.restated(prior.model.ranges, width, _InnerModel(plant, prior)),
        lipschitz=_lipschitz(plant, extra),
        disturbance=np.pad(plant.disturbance + prior.step.error, (0, extra)),  # an ODE's error is never learned either
        noise=np.pad(plant.noise, (0, extra)),
        sensor=_sensor(plant),
        initial=None if plant.initial is None else np.vstack([plant.initial, limits[n:]]),
        constraint=plant.constraint and OfOwnStates(plant.constraint, plant),
        constraint_slope=None if slope is None else np.pad(slope, ((0, 0), (0, extra))),
        scene=plant.scene,
        operating_point=None if plant.operating_point is None else np.append(plant.operating_point, limits[n:].mean(1)),
        safe_start=plant.safe_start and OfOwnStates(plant.safe_start, plant),
        backup=plant.backup and _InnerBackup(plant.backup, plant),
        angles=np.pad(plant.angles, (0, extra)),
        clamped=np.append(plant.clamped, np.arange(extra) < len(names)),
        state_names=(*plant.state_names, *names, *loads),
        action_names=tuple(name if actuator.change is None else f"change of {name}" for name in plant.action_names),
    )


def _floors(plant: System) -> np.ndarray:
    """A lower limit for each pair constraint's value. One that is too high would cost zone, and not safety."""
    x, u = plant.probe(4096)
    x = np.clip(2 * x - plant.state_low - plant.state_range / 2, plant.state_low, plant.state_high)
    u = plant.nearest_action(2 * u - plant.action_low - plant.action_range / 2)
    least = plant.stated.pair_constraints(x[:, : plant.own_n], u).min(0)
    if not (least < 0).all():
        raise InputError("pair_constraint is above zero, and so broken, for every state and action that was tried")
    return 2 * least


def _lipschitz(plant: System, extra: int) -> Lipschitz | None:
    """The same bound, with its weights for the action on whatever makes up the one that takes effect."""
    if (bound := plant.lipschitz) is None:
        return None
    if bound.of == "dynamics" or bound.baseline is not None:
        raise InputError(f"{_WHICH} need a Lipschitz bound on the residual from the prior's own model")
    n, m, actuator = plant.n, plant.m, plant.actuator
    weights, (own, by_action) = np.zeros((n + extra, n + extra + m)), np.split(plant.weights, [n], 1)
    weights[:n, :n] = own
    if actuator.delay:
        weights[:n, n : n + m] = by_action
    elif actuator.change is None:
        weights[:n, -m:] = by_action
    else:
        weights[:n, n : n + m] = weights[:n, -m:] = math.sqrt(2) * by_action  # a + b <= √2 |(a, b)|
    slack = np.pad(magnitudes(bound.slack, (n,), "the Lipschitz bound's slack"), (0, extra))
    return replace(bound, weights=weights, joint=math.inf, state=math.inf, action=math.inf, slack=slack)
