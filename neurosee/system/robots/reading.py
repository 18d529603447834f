"""A mechanism and its limits, from the model that MuJoCo makes of a file."""

from collections.abc import Collection, Sequence
from operator import attrgetter
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from neurosee.errors import InputError, unknown
from neurosee.system.robots import urdf
from neurosee.system.robots.actuators import drive_of
from neurosee.system.robots.compiled import is_enabled, kind_of, name_of
from neurosee.system.robots.files import RobotFile
from neurosee.system.robots.mechanism import BASE, FREE, Body, Frame, Joint, Mechanism

_FINITE = "body_pos body_quat body_iquat body_gravcomp jnt_pos jnt_axis qpos0 qpos_spring actuator_biasprm opt.gravity"


def chosen_joints(model: Any, names: Sequence[str] | None) -> list[int]:
    """MuJoCo's numbers of them, in the order of the states."""
    every = [name_of(model, "joint", index) for index in range(model.njnt)]
    names = every if names is None else names
    is_list = isinstance(names, Collection) and not isinstance(names, str | set | frozenset)  # a set has no order
    if not is_list or len(set(map(str, names))) != len(names):
        raise InputError(f"joints must be a list of names, each once, got {names!r}")
    for name in set(map(str, names)) - set(every):
        raise unknown("joint", name, every)
    chosen = [every.index(str(name)) for name in names]
    for index in chosen:
        if (kind := kind_of("mjtJoint", model.jnt_type[index])) not in ("hinge", "slide"):
            raise InputError(
                f"{every[index]!r} is a {kind} joint, and a Robot has hinges and slides alone. If it may be held "
                "still, give the others as joints=[...]"
            )
    if not chosen:
        raise InputError("the robot has no joint that moves")
    return chosen


def state_limits(file: RobotFile, chosen: list[int]) -> np.ndarray:
    model, names = file.model, [name_of(file.model, "joint", index) for index in chosen]
    if file.urdf is None:
        positions = [model.jnt_range[index] if model.jnt_limited[index] else FREE for index in chosen]
        return np.vstack([positions, [FREE] * len(chosen)])
    speeds = [urdf.largest(file.urdf, name, "velocity") for name in names]
    return np.vstack([[urdf.position_limits(file.urdf, name) for name in names], np.outer(speeds, [-1, 1])])


def mechanism_of(file: RobotFile, chosen: list[int]) -> tuple[Mechanism, np.ndarray]:
    """And the limits of its actions. Its joints are in MuJoCo's order, and those that are not chosen are held."""
    model, moving = file.model, sorted(chosen)
    for field in (field for field in _FINITE.split() if not np.isfinite(attrgetter(field)(model)).all()):
        raise InputError(f"the file has a number that is not finite, in what MuJoCo calls {field}")
    joints, frames = _tree(model, moving)
    parameters, bodies = dict[str, Any](), []
    for index, joint in zip(moving, joints, strict=True):
        dof = model.jnt_dofadr[index]
        parameters[f"{joint.name}.damping"] = model.dof_damping[dof] * is_enabled(model, "DAMPER")
        parameters[f"{joint.name}.stiffness"] = model.jnt_stiffness[index] * is_enabled(model, "SPRING")
        parameters[f"{joint.name}.armature"] = model.dof_armature[dof]
        parameters[f"{joint.name}.frictionloss"] = model.dof_frictionloss[dof]
    compensates = is_enabled(model, "SPRING") or is_enabled(model, "DAMPER")  # with neither, no passive force acts
    compensates &= bool((model.body_gravcomp > 0).any())  # MuJoCo heeds a negative one only beside a positive one
    for index, frame in enumerate(frames):
        if frame.link != BASE:
            name, share = name_of(model, "body", index), 1 - model.body_gravcomp[index] * compensates
            bodies.append(Body(name, frame, _matrix(model.body_iquat[index]), share, index in file.bare))
            parameters |= {f"{name}.mass": model.body_mass[index], f"{name}.inertia": model.body_inertia[index]}
            parameters[f"{name}.com"] = model.body_ipos[index]
    drive, gravity = drive_of(file, chosen, frames), model.opt.gravity * is_enabled(model, "GRAVITY")
    numbers = {name: np.array(value) for name, value in (parameters | drive.parameters).items()}
    for name in (name for name, value in numbers.items() if not np.isfinite(value).all()):
        raise InputError(f"the file gives {name} as {numbers[name]}, which is not finite")
    points = _points(file, frames)
    return Mechanism(joints, bodies, drive.motors, drive.effort_limits, gravity, numbers, points), drive.action_limits


def _tree(model: Any, moving: list[int]) -> tuple[list[Joint], list[Frame]]:
    """The joints, and each body's frame."""
    joints, frames = list[Joint](), [Frame(BASE, np.eye(3), np.zeros(3))]
    for body in range(1, model.nbody):
        frame = frames[model.body_parentid[body]].then(_matrix(model.body_quat[body]), model.body_pos[body])
        for index in (index for index in moving if model.jnt_bodyid[index] == body):
            anchor, place = model.jnt_pos[index], model.jnt_qposadr[index]
            slides = kind_of("mjtJoint", model.jnt_type[index]) == "slide"
            placed = name_of(model, "joint", index), frame.then(np.eye(3), anchor), model.jnt_axis[index].copy()
            joints.append(Joint(*placed, slides, float(model.qpos0[place]), float(model.qpos_spring[place])))
            frame = Frame(len(joints) - 1, np.eye(3), -anchor)
        frames.append(frame)
    return joints, frames


def _points(file: RobotFile, frames: list[Frame]) -> dict[str, Frame]:
    """A body's name comes before a site's, and that before a geom's."""
    model, points = file.model, {}
    for kind in ("geom", "site"):
        for index, body in enumerate(getattr(model, f"{kind}_bodyid")):
            if name := getattr(model, kind)(index).name:
                points[name] = frames[body].then(np.eye(3), getattr(model, f"{kind}_pos")[index])
    points = {name: frame for name, frame in points.items() if name not in file.misplaced}
    return points | {name_of(model, "body", index): frame for index, frame in enumerate(frames)}


def _matrix(quaternion: np.ndarray) -> np.ndarray:
    return Rotation.from_quat(np.roll(quaternion, -1)).as_matrix()
