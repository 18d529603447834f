"""A tree of rigid bodies on a fixed base, as plain numbers. Units are SI."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

BASE = -1  # the link that does not move
FREE = -np.inf, np.inf


@dataclass(frozen=True)
class Frame:
    """A frame that is fixed on a link. Link i is all that joint i moves and no later joint does."""

    link: int
    rotation: np.ndarray  # from this frame's axes to the link's
    origin: np.ndarray  # in the link's frame

    def then(self, rotation: np.ndarray, origin: np.ndarray) -> "Frame":
        """A frame that is given in this one."""
        return Frame(self.link, self.rotation @ rotation, self.origin + self.rotation @ origin)


@dataclass(frozen=True)
class Joint:
    name: str
    frame: Frame  # of its link, on the link before, where its position is `zero`
    axis: np.ndarray  # a unit vector, in that frame
    slides: bool
    zero: float
    spring_rest: float


@dataclass(frozen=True)
class Body:
    name: str
    frame: Frame
    principal_axes: np.ndarray  # as columns, in that frame
    weight_share: float  # what gravity compensation leaves of its weight
    is_bare: bool  # whether the file gives it no inertia


@dataclass(frozen=True)
class Motor:
    """Its joint gets `gear` times a force: gain u + bias . (1, gear q, gear dq/dt), clipped to `force_limits`.

    In a servo, the gain is also the entry of the bias that it is named for, with the other sign.
    """

    name: str
    joint: int
    bias: np.ndarray
    force_limits: tuple[float, float]
    servo: str | None = None  # "kp" for one of position, and "kv" for one of velocity


@dataclass(frozen=True)
class Mechanism:
    """Each joint comes after the one that carries it."""

    joints: list[Joint]
    bodies: list[Body]
    motors: list[Motor]
    effort_limits: np.ndarray  # (joints, 2): of the sum of the motors' efforts
    gravity: np.ndarray
    parameters: dict[str, np.ndarray]  # such as "arm.mass", as the file gives them
    points: dict[str, Frame]  # of bodies, sites and geoms

    def given(self, names: Collection[str]) -> "Mechanism":
        """As it is where these parameters are given.

        A bare body's inertia is then about its own frame. Dry friction acts only where it is given, since its jump
        widens every set.
        """
        parameters, bodies = dict(self.parameters), []
        for body in self.bodies:
            if body.is_bare and any(f"{body.name}.{key}" in names for key in ("mass", "com", "inertia")):
                parameters[f"{body.name}.com"] = np.zeros(3)
                bodies.append(replace(body, principal_axes=np.eye(3)))
            else:
                bodies.append(body)
        parameters |= {f"{joint.name}.frictionloss": np.zeros(()) for joint in self.joints}
        return replace(self, bodies=bodies, parameters=parameters)

    @property
    def twins(self) -> list[tuple[str, str]]:
        """The pairs of names that stand for one parameter."""
        return [(f"{motor.name}.gain", f"{motor.name}.{motor.servo}") for motor in self.motors if motor.servo]
