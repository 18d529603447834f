"""A problem with signals, as a system with none.

A measured signal becomes one more state, after the user's own. It is read exactly, saturates at the ends of its range,
and is disturbed by as much as it may change. One that is not measured becomes an unknown of the model's trace. So every
proof of that system covers every future of the signals.
"""

from dataclasses import replace

import casadi
import numpy as np

from neurosee.base.arrays import StateFunction
from neurosee.errors import InputError
from neurosee.sets.parallelotope import ParameterSet
from neurosee.sets.unknowns import UNKNOWNS
from neurosee.system.batched import Batched
from neurosee.system.constrained import Constrained
from neurosee.system.expression import Expression
from neurosee.system.function import Function
from neurosee.system.parametric import ParametricPrior
from neurosee.system.prior import Prior
from neurosee.system.problem import Problem, require_size
from neurosee.system.signals import Signal, measured
from neurosee.system.system import System


def as_stated(system: System) -> Prior:
    """The user's own prior, with the parameters that are left in this system's."""
    if not system.prior.learns:
        return system.stated.prior
    own, narrowed = system.stated.parametric, system.parametric
    count = len(narrowed.values)
    return own.within(narrowed.region.beside(ParameterSet.box(own.model.low[count:], own.model.high[count:])))


class OfOwnStates:
    """A function of the first states."""

    def __init__(self, function: StateFunction, plant: Constrained) -> None:
        self._function, self._n = Batched(function), plant.n
        self._function.decide(plant.probe(64)[0])

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self._function(z[:, : self._n])


def _jumps(signal: Signal) -> bool:
    """If so, its next value is best taken for any in its range."""
    return signal._step >= signal._half


def traced(function: Function, name: str, z: casadi.SX) -> casadi.SX:
    if function.untraced:
        raise InputError(f"signals need functions that can be traced, and {name} cannot be ({function.untraced})")
    return function.expression(z)


def with_signal_states(stated: Problem) -> System:
    signals, n = measured(stated.signals), stated.n
    ends = np.reshape([(signal.low, signal.high) for signal in signals.values()], (-1, 2))
    z, extra, slope = casadi.SX.sym("z", n + len(signals)), (0, len(signals)), stated.constraint_slope
    states = dict(zip(signals, casadi.vertsplit(z)[n:], strict=True))
    constraint: StateFunction | None = stated.constraint and OfOwnStates(stated.constraint, stated)
    if taken := stated.named.in_constraint:
        values = casadi.vertcat(z[:n], *(states[name] for name in taken), stated.named.constraint_values[len(taken) :])
        constraint, slope = Expression(z, traced(stated.open_constraint, "the constraint", values)), None
    sensor = stated.sensor
    if sensor is not None:
        readout = stated.readout
        reads = Expression(z, casadi.vertcat(traced(readout.function, "the sensor", z[:n]), *states.values()))
        sensor = sensor._restated(np.pad(readout.noise, extra), np.pad(readout.sigma, extra), reads)
    require_size(z.numel(), stated.m)
    return System(
        stated=stated,
        limits=(np.append(stated.limits[0], ends[:, 0]), np.append(stated.limits[1], ends[:, 1])),
        state_low=np.append(stated.state_low, ends[:, 0]),
        state_high=np.append(stated.state_high, ends[:, 1]),
        action_low=stated.action_low,
        action_high=stated.action_high,
        actions=stated.actions,
        given_prior=_prior(stated, z, states),
        lipschitz=None,
        disturbance=np.append(stated.disturbance, [min(each._step, each._half) for each in signals.values()]),
        noise=np.pad(stated.noise, extra),
        sensor=sensor,
        initial=None if stated.initial is None else np.vstack([stated.initial, ends]),
        constraint=constraint,
        constraint_slope=None if slope is None else np.pad(slope, ((0, 0), extra)),
        scene=stated.scene,
        operating_point=None if stated.operating_point is None else np.append(stated.operating_point, ends.mean(1)),
        safe_start=stated.safe_start and OfOwnStates(stated.safe_start, stated),
        backup=stated.backup and OfOwnStates(stated.backup, stated),
        angles=np.pad(stated.angles, extra),
        clamped=np.pad(stated.clamped, extra, constant_values=True),
        state_names=(*stated.state_names, *signals),
        action_names=stated.action_names,
    )


def signals_in_model(stated: Problem, z: casadi.SX) -> list[casadi.SX]:
    """What the user's model takes after its parameters. A measured signal is one of the states `z`."""
    signals, states = stated.signals, dict(zip(measured(stated.signals), casadi.vertsplit(z)[stated.n :], strict=False))
    return [
        states[name] if name in states else signals[name]._middle + signals[name]._half * UNKNOWNS[place]
        for place, name in enumerate(stated.named.in_model)
    ]


def _prior(stated: Problem, z: casadi.SX, states: dict[str, casadi.SX]) -> ParametricPrior:
    prior, signals, n = stated.parametric, stated.signals, stated.n
    ranges = {name: ends for name, ends in prior.model.ranges.items() if name not in signals}
    u, parameters = casadi.SX.sym("u", stated.m), casadi.SX.sym("parameters", len(ranges))
    values = signals_in_model(stated, z)
    own = traced(prior.step.function, "the model", casadi.vertcat(z[:n], u, parameters, *values))
    following = [signals[name]._middle if _jumps(signals[name]) else state for name, state in states.items()]
    integration = replace(prior.step.integration, error=np.pad(prior.step.error, (0, len(states))))
    model = Expression(casadi.vertcat(z, u, parameters), casadi.vertcat(own, *following), list(ranges), integration)
    made = ParametricPrior(model, ranges, prior.width.padded(z, u, casadi.vertcat(z[:n], u)))
    made = made.within(prior.region.first(len(ranges)))
    made.remarks = prior.remarks
    return made
