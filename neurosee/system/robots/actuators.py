"""A mechanism's motors: an MJCF file's actuators, or the efforts of a URDF's joints."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from neurosee.errors import InputError
from neurosee.system.robots import urdf
from neurosee.system.robots.compiled import is_enabled, kind_of, name_of
from neurosee.system.robots.files import RobotFile
from neurosee.system.robots.mechanism import BASE, FREE, Frame, Motor


@dataclass(frozen=True)
class Drive:
    motors: list[Motor]
    parameters: dict[str, float]
    action_limits: np.ndarray
    effort_limits: np.ndarray  # (joints, 2): of the sum of the motors' efforts


def drive_of(file: RobotFile, chosen: list[int], frames: list[Frame]) -> Drive:
    """`frames` has each body's."""
    return _actuators(file.model, sorted(chosen), frames) if file.urdf is None else _efforts(file, chosen)


def _efforts(file: RobotFile, chosen: list[int]) -> Drive:
    names = [name_of(file.model, "joint", index) for index in chosen]
    motors = [Motor(name, sorted(chosen).index(k), np.zeros(3), FREE) for name, k in zip(names, chosen, strict=True)]
    parameters = {f"{name}.{key}": 1.0 for name in names for key in ("gear", "gain")}
    efforts = [urdf.largest(file.urdf, name, "effort") for name in names]
    return Drive(motors, parameters, np.outer(efforts, [-1, 1]), np.tile(FREE, (len(chosen), 1)))


def _actuators(model: Any, moving: list[int], frames: list[Frame]) -> Drive:
    motors, parameters, limits = [], dict[str, float](), []
    if (model.actuator_ctrlnum != 1).any() or (model.actuator_outnum != 1).any():
        raise InputError("an actuator of the file has several controls or forces, and a Robot's have one of each")
    for index in range(model.nu):
        if not (_is_on(model, index) and _bears_on(model, index, moving, frames)):
            continue
        motors.append(motor := _motor(model, index, moving))
        parameters[f"{motor.name}.gear"] = model.actuator_gear[index, 0]
        parameters[f"{motor.name}.gain"] = model.actuator_gainprm[index, 0]
        if motor.servo == "kp":
            parameters[f"{motor.name}.kp"] = -motor.bias[1]
        if motor.servo:
            parameters[f"{motor.name}.kv"] = 0 - motor.bias[2]
        clamped = model.actuator_ctrllimited[index] and is_enabled(model, "CLAMPCTRL")
        limits.append(model.actuator_ctrlrange[index] if clamped else FREE)
    if not motors:
        raise InputError("no actuator of the file drives these joints: add a <motor> to its <actuator>")
    efforts = [model.jnt_actfrcrange[index] if model.jnt_actfrclimited[index] else FREE for index in moving]
    return Drive(motors, parameters, np.array(limits), np.array(efforts))


def _motor(model: Any, index: int, moving: list[int]) -> Motor:
    name, law = name_of(model, "actuator", index), kind_of("mjtBias", model.actuator_biastype[index])
    if (driven := kind_of("mjtTrn", model.actuator_trntype[index])) not in ("joint", "jointinparent"):
        raise InputError(f"the actuator {name!r} acts through a {driven}, and a Robot's act on joints alone")
    has_own_law = model.actuator_dyntype[index] or model.actuator_gaintype[index] or model.actuator_plugin[index] >= 0
    if has_own_law or law not in ("none", "affine"):
        raise InputError(
            f"the actuator {name!r} has dynamics of its own or a gain that varies. A Robot's are motors, and "
            "position and velocity servos"
        )
    gain, bias = model.actuator_gainprm[index, 0], model.actuator_biasprm[index, :3] * (law == "affine")
    servo = "kp" if gain and bias[1] == -gain else "kv" if gain and bias[1] == 0 and bias[2] == -gain else None
    forces = tuple(model.actuator_forcerange[index]) if model.actuator_forcelimited[index] else FREE
    return Motor(name, moving.index(model.actuator_trnid[index, 0]), bias, forces, servo)


def _is_on(model: Any, actuator: int) -> bool:
    group = int(model.actuator_group[actuator])
    return is_enabled(model, "ACTUATION") and not (0 <= group <= 30 and model.opt.disableactuator >> group & 1)


def _bears_on(model: Any, actuator: int, moving: list[int], frames: list[Frame]) -> bool:
    """Whether it may exert an effort on a joint that moves. One of an unknown kind may."""
    targets = model.actuator_trnid[actuator]
    match kind_of("mjtTrn", model.actuator_trntype[actuator]):
        case "joint" | "jointinparent":
            return targets[0] in moving
        case "tendon":
            return _tendon_bears_on(model, targets[0], moving, frames)
        case "site" | "slidercrank":
            return any(frames[model.site_bodyid[site]].link != BASE for site in targets if site >= 0)
        case "body":
            return frames[targets[0]].link != BASE
    return True


def _tendon_bears_on(model: Any, tendon: int, moving: list[int], frames: list[Frame]) -> bool:
    """The pulls of a tendon that lies on one link cancel."""
    links = set()
    for step in model.tendon_adr[tendon] + np.arange(model.tendon_num[tendon]):
        kind, part = kind_of("mjtWrap", model.wrap_type[step]), model.wrap_objid[step]
        if kind in ("site", "sphere", "cylinder"):
            links.add(frames[(model.site_bodyid if kind == "site" else model.geom_bodyid)[part]].link)
        if kind in ("sphere", "cylinder") and model.wrap_prm[step] >= 0:  # the site that chooses its side
            links.add(frames[model.site_bodyid[round(model.wrap_prm[step])]].link)
        if kind not in ("site", "sphere", "cylinder", "pulley") and (kind != "joint" or part in moving):
            return True
    return len(links) > 1
