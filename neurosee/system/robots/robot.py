"""The `Robot`: an `Ode` whose rates come from a file."""

import warnings
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import casadi
import numpy as np

from neurosee.base.arrays import show
from neurosee.errors import InputError, PromiseWarning, TooLargeError, unknown
from neurosee.system.expression import Expression
from neurosee.system.ode import Ode
from neurosee.system.robots import reading
from neurosee.system.robots.files import read
from neurosee.system.robots.mechanism import Mechanism
from neurosee.system.robots.omissions import omissions
from neurosee.system.robots.rigid_body import accelerations, position_of
from neurosee.system.tracing.symbols import is_symbolic

MAX_JOINTS = 32


class Robot(Ode):
    """Rigid bodies on a fixed base, with hinges and slides, gravity, armature, damping, springs and motors.

    Its states are the joints' positions, then their speeds. Its actions are the file's actuators, or in a URDF the
    joints' efforts. Its parameters are `BODY.mass`, `BODY.com` and `BODY.inertia` (three numbers each, the second
    being the principal moments); `JOINT.damping`, `JOINT.armature`, `JOINT.stiffness` and `JOINT.frictionloss`;
    `MOTOR.gear` and `MOTOR.gain`; and a servo's `MOTOR.kp` and `MOTOR.kv`. Those that are not given are as the file
    says, but for dry friction, which acts only where it is given.

    Args:
        path: An MJCF or URDF file. Reading it needs the extra `robots`.
        dt: The step, in seconds.
        joints: Those that move, in the order of the states. The others are held. By default all move.

    Attributes:
        state_limits: (low, high) for each state, from the file; infinite where it gives none. The model has no stops.
        action_limits: The same for the actions.
        state_names: Labels with units, as `action_names` are.
        parameters: Each parameter's name, and its value in the file.
        omitted: What the file has and the model leaves out, such as contacts. A `PromiseWarning` lists it too.
    """

    def __init__(self, path: str | PathLike[str], dt: float, joints: Sequence[str] | None = None) -> None:
        file = read(Path(path))
        chosen = reading.chosen_joints(file.model, joints)
        if len(chosen) > MAX_JOINTS:
            raise TooLargeError(f"a Robot may have {MAX_JOINTS} joints that move, and {path} has {len(chosen)}")
        mechanism, self.action_limits = reading.mechanism_of(file, chosen)
        self._equations = _Equations(mechanism, np.argsort(chosen).tolist())
        super().__init__(self._equations, dt)
        self.state_limits, self.omitted = reading.state_limits(file, chosen), omissions(file, chosen)
        moving = [mechanism.joints[sorted(chosen).index(index)] for index in chosen]
        self._source = {"path": str(Path(path).resolve()), "joints": [joint.name for joint in moving]}
        units = [(joint.name, "m" if joint.slides else "rad") for joint in moving]
        self.state_names = [f"{name} [{unit}]" for name, unit in units]
        self.state_names += [f"{name} speed [{unit}/s]" for name, unit in units]
        self.action_names = [motor.name for motor in mechanism.motors]
        centres = {f"{body.name}.com": np.zeros(3) for body in mechanism.bodies if body.is_bare}
        self.parameters = {name: value.copy() for name, value in mechanism.parameters.items()} | centres
        if self.omitted:
            warnings.warn(f"the model of {Path(path).name} leaves out {'; '.join(self.omitted)}", PromiseWarning, 2)

    def __call__(self, x: Any, u: Any, **parameters: Any) -> np.ndarray:
        """On numbers, an action beyond its limits is clipped to them."""
        clips = not is_symbolic(u) and np.shape(u)[-1:] == (len(self.action_limits),)
        return super().__call__(x, np.clip(u, *self.action_limits.T) if clips else u, **parameters)

    def position(self, name: str, x: Any) -> np.ndarray:
        """Where a body, a site or a geom is in the world, shape (batch, 3). It can be traced, for a constraint."""
        x = np.asanyarray(x)
        return self.position(name, x[None])[0] if x.ndim == 1 else self._equations.position(name, x)

    def _require_actions(self, u: np.ndarray) -> None:
        if u.shape[1] == len(self.action_limits) and (np.clip(u, *self.action_limits.T) != u).any():
            low, high = self.action_limits.T
            raise InputError(
                f"the actions go beyond the robot's own limits, {show(low)} to {show(high)}, at which its motors "
                "saturate: give action_limits=robot.action_limits, or narrower ones"
            )


class _Equations:
    """The rates, with symbols for just those parameters that a call names. `order` is each joint's place in x."""

    def __init__(self, mechanism: Mechanism, order: list[int]) -> None:
        self._mechanism, self._order = mechanism, order
        self._made: dict[tuple[str, ...] | str, Expression] = {}
        self.parameter_names = list(mechanism.parameters)

    def __call__(self, x: np.ndarray, u: np.ndarray, **parameters: Any) -> np.ndarray:
        if np.ndim(x) == 1:
            return self(np.asanyarray(x)[None], np.asanyarray(u).reshape(1, -1), **parameters)[0]
        self._require_columns(x, 2 * len(self._order), "states")
        self._require_columns(u, len(self._mechanism.motors), "actions")
        numbers = dict[str, Any]()
        for name, value in parameters.items():
            if name not in self._mechanism.parameters:
                raise unknown("parameter of the robot", name, self.parameter_names)
            if np.shape(value) != (shape := self._mechanism.parameters[name].shape):
                raise InputError(f"the robot's {name} has shape {shape}, and was given shape {np.shape(value)}")
            numbers |= {f"{name}{k}": entry for k, entry in enumerate(value if shape else [value])}
        if (names := tuple(parameters)) not in self._made:
            self._made[names] = self._rates(names, list(numbers))
        return self._made[names](x, u, **numbers)

    def position(self, name: str, x: np.ndarray) -> np.ndarray:
        if name not in self._mechanism.points:
            raise unknown("body, site or geom", name, self._mechanism.points)
        self._require_columns(x, 2 * len(self._order), "states")
        if name not in self._made:
            state = casadi.SX.sym("x", x.shape[1])
            self._made[name] = Expression(
                state, position_of(self._mechanism, self._mechanism.points[name], state[self._order])
            )
        return self._made[name](x)

    def _rates(self, names: tuple[str, ...], entries: list[str]) -> Expression:
        mechanism = self._mechanism.given(names)
        count, stated = len(self._order), mechanism.parameters
        q, speeds = casadi.SX.sym("q", count), casadi.SX.sym("speeds", count)
        u = casadi.SX.sym("u", len(self._mechanism.motors))
        unknowns = {name: casadi.SX.sym("parameter", stated[name].size) for name in names}
        values = {name: casadi.SX(value) for name, value in stated.items()} | unknowns
        for twins in mechanism.twins:
            if len(given := [name for name in twins if name in unknowns]) > 1:
                raise InputError(f"{twins[0]} and {twins[1]} are one parameter: give one of them")
            values |= {twin: unknowns[name] for name in given for twin in twins}
        found = accelerations(mechanism, q[self._order], speeds[self._order], u, values)
        rates = casadi.vertcat(speeds, found[np.argsort(self._order).tolist()])
        return Expression(casadi.vertcat(q, speeds, u, *unknowns.values()), rates, entries)

    @staticmethod
    def _require_columns(array: np.ndarray, count: int, what: str) -> None:
        if np.ndim(array) != 2 or np.shape(array)[1] != count:
            raise InputError(f"the robot has {count} {what}, and was given an array of shape {np.shape(array)}")
