"""What a robot's file has that its model leaves out."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from neurosee.system.robots import urdf
from neurosee.system.robots.compiled import is_enabled, name_of
from neurosee.system.robots.fields import unaccounted
from neurosee.system.robots.files import RobotFile

_SHOWN = 8  # names of a kind


def omissions(file: RobotFile, chosen: list[int]) -> tuple[str, ...]:
    """A phrase for each kind, with the names."""
    model = file.model

    def named(kind: str, indices: Iterable[int]) -> list[str]:
        return [name_of(model, kind, index) for index in indices]

    def joints_with(values: np.ndarray) -> list[str]:
        return named("joint", (index for index in chosen if np.any(values[index])))

    moving = _moving_bodies(model, chosen)
    carriers = {index for index in range(model.njnt) if index not in chosen and _touches(model, index, chosen, moving)}
    rubs = is_enabled(model, "FRICTIONLOSS") and is_enabled(model, "CONSTRAINT")
    found = {
        "contacts of the bodies": named("body", _colliding(model, moving)),
        "the tendons": named("tendon", range(model.ntendon)),
        "the equality constraints": named("equality", range(model.neq)),
        "dry friction (until frictionloss is given a range) in the joints": joints_with(
            rubs * model.dof_frictionloss[model.jnt_dofadr]
        ),
        "the margins within which the stops push on the joints": joints_with(model.jnt_limited * model.jnt_margin),
        "the motion of the held joints": named("joint", sorted(carriers)),
        "gravity compensation that counts toward the effort limits of": joints_with(
            model.jnt_actgravcomp & model.jnt_actfrclimited
        ),
        "the fluid's": [name for name in ("density", "viscosity") if getattr(model.opt, name)],
        "the motion of the mocap bodies": named(
            "body", (k for k in {*model.body_rootid[moving]} if _is_mocap(model, k))
        ),
        "the file's": [f"{kind} elements" for kind in ("flex", "plugin") if getattr(model, f"n{kind}")],
    }
    found |= unaccounted(model)
    if file.urdf is not None:
        found |= urdf.unread(file.urdf, named("joint", chosen), named("body", np.flatnonzero(moving)))
    return tuple(f"{what} {_listed(names)}" for what, names in found.items() if names)


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_SHOWN]) + (f" and {len(names) - _SHOWN} more" if len(names) > _SHOWN else "")


def _is_mocap(model: Any, body: int) -> bool:
    return bool(model.body_mocapid[body] >= 0)


def _moving_bodies(model: Any, chosen: list[int]) -> np.ndarray:
    moving = np.isin(np.arange(model.nbody), model.jnt_bodyid[chosen])
    for body in range(1, model.nbody):
        moving[body] |= moving[model.body_parentid[body]]
    return moving


def _touches(model: Any, joint: int, chosen: list[int], moving: np.ndarray) -> bool:
    """Whether this joint carries a chosen one, or is carried by one."""
    return bool(moving[model.jnt_bodyid[joint]] or _moving_bodies(model, [joint])[model.jnt_bodyid[chosen]].any())


def _colliding(model: Any, moving: np.ndarray) -> list[int]:
    """The moving bodies with a geom that may collide with another body's."""
    if not is_enabled(model, "CONTACT"):
        return []
    bodies, may = model.geom_bodyid, (model.geom_contype[:, None] & model.geom_conaffinity) != 0
    may[model.pair_geom1, model.pair_geom2] = True
    may = (may | may.T) & (bodies[:, None] != bodies)
    return sorted({int(body) for body in bodies[may.any(1)] if moving[body]})
