"""A mechanism's kinematics and forward dynamics, as CasADi expressions in its states and its parameters.

The bias forces come from the recursive Newton-Euler algorithm, and the mass matrix from the composite-rigid-body
algorithm. Each link's vectors are in its own frame, so that axes along x, y or z leave few operations.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import casadi
import numpy as np
from casadi import SX, cross, dot

from neurosee.system.robots.mechanism import BASE, Frame, Joint, Mechanism

_ROUNDING = 1e-14  # of a matrix's largest entry: what a change of axes leaves where there should be a zero


@dataclass(frozen=True)
class _Inertia:
    """About a frame's origin."""

    mass: SX
    moment: SX  # the mass times its centre
    matrix: SX

    def __add__(self, other: "_Inertia") -> "_Inertia":
        return _Inertia(self.mass + other.mass, self.moment + other.moment, self.matrix + other.matrix)

    def turned(self, rotation: SX) -> "_Inertia":
        matrix = casadi.triu2symm(casadi.triu(rotation @ self.matrix @ rotation.T))
        return _Inertia(self.mass, rotation @ self.moment, matrix)

    def moved(self, offset: SX) -> "_Inertia":
        """About a point from which the frame's origin is at `offset`."""
        arm, moment = casadi.skew(offset), casadi.skew(self.moment)
        matrix = self.matrix - self.mass * (arm @ arm) - arm @ moment - moment @ arm
        return _Inertia(self.mass, self.moment + self.mass * offset, matrix)


@dataclass(frozen=True)
class _Pose:
    """Of a link, on the link before."""

    fixed: SX  # rotations, of which the joint's comes second
    turn: SX
    offset: SX

    @classmethod
    def of(cls, joint: Joint, position: SX) -> "_Pose":
        fixed, origin, moved = _constant(joint.frame.rotation), _constant(joint.frame.origin), position - joint.zero
        if joint.slides:
            return cls(fixed, SX.eye(3), origin + _constant(joint.frame.rotation @ joint.axis) * moved)
        along = np.outer(joint.axis, joint.axis)
        across = _constant(np.eye(3) - along) * casadi.cos(moved)
        return cls(fixed, _constant(along) + across + casadi.skew(_constant(joint.axis)) * casadi.sin(moved), origin)

    def to_parent(self, vector: SX) -> SX:
        return self.fixed @ (self.turn @ vector)

    def to_child(self, vector: SX) -> SX:
        return self.turn.T @ (self.fixed.T @ vector)

    def wrench_on_parent(self, force: SX, torque: SX) -> tuple[SX, SX]:
        force = self.to_parent(force)
        return force, self.to_parent(torque) + cross(self.offset, force)


def position_of(mechanism: Mechanism, point: Frame, q: SX) -> SX:
    """In the base's frame."""
    position, link = _constant(point.origin), point.link
    while link != BASE:
        pose = _Pose.of(mechanism.joints[link], q[link])
        position, link = pose.offset + pose.to_parent(position), mechanism.joints[link].frame.link
    return position


def accelerations(mechanism: Mechanism, q: SX, speeds: SX, u: SX, parameters: Mapping[str, SX]) -> SX:
    poses = [_Pose.of(joint, q[index]) for index, joint in enumerate(mechanism.joints)]
    inertias, weights = _links(mechanism, parameters)
    efforts = _motor_efforts(mechanism, q, speeds, u, parameters) - _bias(mechanism, poses, inertias, weights, speeds)
    matrix = _mass_matrix(mechanism, poses, inertias)
    for index, joint in enumerate(mechanism.joints):
        efforts[index] -= parameters[f"{joint.name}.damping"] * speeds[index]
        efforts[index] -= parameters[f"{joint.name}.stiffness"] * (q[index] - joint.spring_rest)
        efforts[index] -= parameters[f"{joint.name}.frictionloss"] * casadi.sign(speeds[index])
        matrix[index, index] += parameters[f"{joint.name}.armature"]
    # Eliminating from the leaves inward fills in no entry of a tree's matrix.
    order = list(reversed(range(len(poses))))
    return casadi.ldl_solve(efforts[order], *casadi.ldl(casadi.sparsify(matrix[order, order]), False))[order]


def _links(mechanism: Mechanism, parameters: Mapping[str, SX]) -> tuple[list[_Inertia], list[_Inertia]]:
    """Each link's inertia, and the part of it that gravity acts on."""
    nothing = _Inertia(SX(0), SX.zeros(3), SX.zeros(3, 3))
    inertias, weights = [nothing] * len(mechanism.joints), [nothing] * len(mechanism.joints)
    for body in mechanism.bodies:
        mass, moments = parameters[f"{body.name}.mass"], parameters[f"{body.name}.inertia"]
        centre = _constant(body.frame.origin) + _constant(body.frame.rotation) @ parameters[f"{body.name}.com"]
        axes = (body.frame.rotation @ body.principal_axes).T
        matrix = sum((moments[k] * _constant(np.outer(axis, axis)) for k, axis in enumerate(axes)), SX.zeros(3, 3))
        inertias[body.frame.link] += _Inertia(mass, SX.zeros(3), matrix).moved(centre)
        weights[body.frame.link] += _Inertia(body.weight_share * mass, SX.zeros(3), matrix).moved(centre)
    return inertias, weights


def _bias(
    mechanism: Mechanism, poses: list[_Pose], inertias: list[_Inertia], weights: list[_Inertia], speeds: SX
) -> SX:
    """The efforts under which no joint would accelerate."""
    motions = {BASE: (SX.zeros(3), SX.zeros(3), SX.zeros(3), _constant(mechanism.gravity))}
    forces, torques = {BASE: SX.zeros(3)}, {BASE: SX.zeros(3)}
    for link, (joint, pose) in enumerate(zip(mechanism.joints, poses, strict=True)):
        spin, spin_rate, acceleration, gravity = motions[joint.frame.link]
        acceleration = acceleration + cross(spin_rate, pose.offset) + cross(spin, cross(spin, pose.offset))
        spin, spin_rate, acceleration, gravity = map(pose.to_child, (spin, spin_rate, acceleration, gravity))
        own = _constant(joint.axis) * speeds[link]
        if joint.slides:
            acceleration = acceleration + 2 * cross(spin, own)
        else:
            spin, spin_rate = spin + own, spin_rate + cross(spin, own)
        motions[link] = spin, spin_rate, acceleration, gravity
        mass, moment, matrix = vars(inertias[link]).values()
        forces[link] = mass * acceleration + cross(spin_rate, moment) + cross(spin, cross(spin, moment))
        torques[link] = matrix @ spin_rate + cross(spin, matrix @ spin) + cross(moment, acceleration)
        forces[link] -= weights[link].mass * gravity
        torques[link] -= cross(weights[link].moment, gravity)
    for link, joint in reversed(list(enumerate(mechanism.joints))):
        force, torque = poses[link].wrench_on_parent(forces[link], torques[link])
        forces[joint.frame.link] += force
        torques[joint.frame.link] += torque
    return casadi.vertcat(*(_effort(joint, forces[link], torques[link]) for link, joint in enumerate(mechanism.joints)))


def _mass_matrix(mechanism: Mechanism, poses: list[_Pose], inertias: list[_Inertia]) -> SX:
    joints, composite = mechanism.joints, list(inertias)
    matrix = SX.zeros(len(joints), len(joints))
    for link, joint in reversed(list(enumerate(joints))):
        whole, pose, axis = composite[link], poses[link], _constant(joint.axis)
        if joint.frame.link != BASE:
            composite[joint.frame.link] += whole.turned(pose.turn).turned(pose.fixed).moved(pose.offset)
        if joint.slides:
            wrench = whole.mass * axis, cross(whole.moment, axis)
        else:
            wrench = cross(axis, whole.moment), whole.matrix @ axis
        carrier = link
        while carrier != BASE:
            matrix[link, carrier] = matrix[carrier, link] = _effort(joints[carrier], *wrench)
            wrench, carrier = poses[carrier].wrench_on_parent(*wrench), joints[carrier].frame.link
    return matrix


def _motor_efforts(mechanism: Mechanism, q: SX, speeds: SX, u: SX, parameters: Mapping[str, SX]) -> SX:
    efforts = SX.zeros(len(mechanism.joints))
    for index, motor in enumerate(mechanism.motors):
        gear, (offset, by_position, by_speed) = parameters[f"{motor.name}.gear"], motor.bias.tolist()
        if motor.servo == "kp":
            by_position = -parameters[f"{motor.name}.kp"]
        if motor.servo:
            by_speed = -parameters[f"{motor.name}.kv"]
        bias = offset + by_position * (gear * q[motor.joint]) + by_speed * (gear * speeds[motor.joint])
        force = parameters[f"{motor.name}.gain"] * u[index] + bias
        efforts[motor.joint] += gear * _clipped(force, *motor.force_limits)
    return casadi.vertcat(*(_clipped(efforts[k], *ends) for k, ends in enumerate(mechanism.effort_limits.tolist())))


def _clipped(value: SX, low: float, high: float) -> SX:
    value = value if low == -np.inf else casadi.fmax(value, low)
    return value if high == np.inf else -casadi.fmax(-value, -high)


def _effort(joint: Joint, force: SX, torque: SX) -> SX:
    return dot(_constant(joint.axis), force if joint.slides else torque)


def _constant(array: np.ndarray) -> SX:
    """CasADi drops a product with an exact 0, 1 or -1."""
    whole = np.round(array)
    return SX(np.where(np.abs(array - whole) <= _ROUNDING * np.abs(array).max(), whole, array))
