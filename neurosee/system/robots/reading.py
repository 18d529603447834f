"""A mechanism and its limits, from the model that MuJoCo makes of a file."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from neurosee.errors import InputError, unknown
from neurosee.system.robots.files import RobotFile, mujoco_package, urdf_limit
from neurosee.system.robots.mechanism import BASE, Body, Frame, Joint, Mechanism, Motor

_FREE = -np.inf, np.inf


def name_of(model: Any, kind: str, index: int) -> str:
    return getattr(model, kind)(index).name or f"{kind}{index}"


def is_enabled(model: Any, feature: str) -> bool:
    bits = mujoco_package().mjtDisableBit
    bit = getattr(bits, f"mjDSBL_{feature}", None) or bits.mjDSBL_PASSIVE  # older ones have one for springs and dampers
    return not model.opt.disableflags & int(bit)


def chosen_joints(model: Any, names: Sequence[str] | None) -> list[int]:
    """MuJoCo's numbers of them, in the order of the states."""
    every = [name_of(model, "joint", index) for index in range(model.njnt)]
    if names is not None and (isinstance(names, str) or len(set(names)) != len(names)):
        raise InputError(f"joints must be a list of names, each once, got {names!r}")
    for name in set(names or ()) - set(every):
        raise unknown("joint", str(name), every)
    chosen = [every.index(name) for name in (every if names is None else names)]
    for index in chosen:
        if (kind := _kind("mjtJoint", model.jnt_type[index])) not in ("hinge", "slide"):
            raise InputError(
                f"{every[index]!r} is a {kind} joint, and a Robot has hinges and slides alone. If it may be held "
                "still, give the others as joints=[...]"
            )
    if not chosen:
        raise InputError("the robot has no joint that moves")
    return chosen


def state_limits(file: RobotFile, chosen: list[int]) -> np.ndarray:
    model = file.model
    positions = [model.jnt_range[index] if model.jnt_limited[index] else _FREE for index in chosen]
    names = [name_of(model, "joint", index) for index in chosen]
    speeds = [np.inf if file.urdf is None else urdf_limit(file.urdf, name, "velocity") for name in names]
    return np.vstack([positions, np.outer(speeds, [-1, 1])])


def mechanism_of(file: RobotFile, chosen: list[int]) -> tuple[Mechanism, np.ndarray]:
    """And the limits of its actions. Its joints are in MuJoCo's order, and those that are not chosen are held."""
    model, moving = file.model, sorted(chosen)
    joints, frames = _tree(model, moving)
    parameters, bodies = dict[str, Any](), []
    for index, joint in zip(moving, joints, strict=True):
        dof = model.jnt_dofadr[index]
        parameters[f"{joint.name}.damping"] = model.dof_damping[dof] * is_enabled(model, "DAMPER")
        parameters[f"{joint.name}.stiffness"] = model.jnt_stiffness[index] * is_enabled(model, "SPRING")
        parameters[f"{joint.name}.armature"] = model.dof_armature[dof]
    for index, frame in enumerate(frames):
        if frame.link != BASE:
            name = name_of(model, "body", index)
            bodies.append(Body(name, frame, _matrix(model.body_iquat[index]), 1 - model.body_gravcomp[index]))
            parameters |= {f"{name}.mass": model.body_mass[index], f"{name}.inertia": model.body_inertia[index]}
            parameters[f"{name}.com"] = model.body_ipos[index]
    motors, action_limits, effort_limits = (_motors if file.urdf is None else _efforts)(file, chosen, parameters)
    gravity, numbers = model.opt.gravity * is_enabled(model, "GRAVITY"), {k: np.array(v) for k, v in parameters.items()}
    return Mechanism(joints, bodies, motors, effort_limits, gravity, numbers, _points(model, frames)), action_limits


def _tree(model: Any, moving: list[int]) -> tuple[list[Joint], list[Frame]]:
    """The joints, and each body's frame."""
    joints, frames = list[Joint](), [Frame(BASE, np.eye(3), np.zeros(3))]
    for body in range(1, model.nbody):
        frame = frames[model.body_parentid[body]].then(_matrix(model.body_quat[body]), model.body_pos[body])
        for index in (index for index in moving if model.jnt_bodyid[index] == body):
            anchor, place = model.jnt_pos[index], model.jnt_qposadr[index]
            slides = _kind("mjtJoint", model.jnt_type[index]) == "slide"
            placed = name_of(model, "joint", index), frame.then(np.eye(3), anchor), model.jnt_axis[index].copy()
            joints.append(Joint(*placed, slides, float(model.qpos0[place]), float(model.qpos_spring[place])))
            frame = Frame(len(joints) - 1, np.eye(3), -anchor)
        frames.append(frame)
    return joints, frames


def _points(model: Any, frames: list[Frame]) -> dict[str, Frame]:
    """A body's name comes before a site's, and that before a geom's."""
    points = {}
    for kind in ("geom", "site"):
        for index, body in enumerate(getattr(model, f"{kind}_bodyid")):
            if name := getattr(model, kind)(index).name:
                points[name] = frames[body].then(np.eye(3), getattr(model, f"{kind}_pos")[index])
    return points | {name_of(model, "body", index): frame for index, frame in enumerate(frames)}


def _efforts(file: RobotFile, chosen: list[int], parameters: dict[str, Any]) -> tuple[list[Motor], Any, np.ndarray]:
    """A URDF's actions. This and `_motors` add to `parameters`, and give the limits of the actions and the efforts."""
    assert file.urdf is not None
    names = [name_of(file.model, "joint", index) for index in chosen]
    parameters |= {f"{name}.{key}": 1.0 for name in names for key in ("gear", "gain")}
    motors = [Motor(name, sorted(chosen).index(k), np.zeros(3), _FREE) for name, k in zip(names, chosen, strict=True)]
    efforts = [urdf_limit(file.urdf, name, "effort") for name in names]
    return motors, np.outer(efforts, [-1, 1]), np.tile(_FREE, (len(chosen), 1))


def _motors(file: RobotFile, chosen: list[int], parameters: dict[str, Any]) -> tuple[list[Motor], Any, np.ndarray]:
    model, moving = file.model, sorted(chosen)
    motors, limits = [], []
    if len(model.actuator_trntype) != model.nu:
        raise InputError("an actuator of the file takes several controls, and a Robot's take one each")
    for index in range(model.nu):
        name, joint = name_of(model, "actuator", index), model.actuator_trnid[index, 0]
        if (driven := _kind("mjtTrn", model.actuator_trntype[index])) not in ("joint", "jointinparent"):
            raise InputError(f"the actuator {name!r} acts through a {driven}, and a Robot's act on joints alone")
        if joint not in moving or not _is_on(model, index):
            continue
        affine = _kind("mjtBias", model.actuator_biastype[index]) == "affine"
        if model.actuator_dyntype[index] or model.actuator_gaintype[index] or model.actuator_biastype[index] > affine:
            raise InputError(
                f"the actuator {name!r} has dynamics of its own or a gain that varies. A Robot's are motors, and "
                "position and velocity servos"
            )
        parameters[f"{name}.gear"] = model.actuator_gear[index, 0]
        parameters[f"{name}.gain"] = model.actuator_gainprm[index, 0]
        forces = tuple(model.actuator_forcerange[index]) if model.actuator_forcelimited[index] else _FREE
        motors.append(Motor(name, moving.index(joint), model.actuator_biasprm[index, :3] * affine, forces))
        clamped = model.actuator_ctrllimited[index] and is_enabled(model, "CLAMPCTRL")
        limits.append(model.actuator_ctrlrange[index] if clamped else _FREE)
    if not motors:
        raise InputError("no actuator of the file drives these joints: add a <motor> to its <actuator>")
    efforts = [model.jnt_actfrcrange[index] if model.jnt_actfrclimited[index] else _FREE for index in moving]
    return motors, np.array(limits), np.array(efforts)


def _is_on(model: Any, actuator: int) -> bool:
    group = int(model.actuator_group[actuator])
    return is_enabled(model, "ACTUATION") and not (0 <= group <= 30 and model.opt.disableactuator >> group & 1)


def _kind(enumeration: str, number: int) -> str:
    """Such as "hinge", for mjJNT_HINGE."""
    return getattr(mujoco_package(), enumeration)(int(number)).name.partition("_")[2].lower()


def _matrix(quaternion: np.ndarray) -> np.ndarray:
    return Rotation.from_quat(np.roll(quaternion, -1)).as_matrix()
