"""A tree of rigid bodies on a fixed base, as plain numbers. Units are SI."""

from dataclasses import dataclass

import numpy as np

BASE = -1  # the link that does not move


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


@dataclass(frozen=True)
class Motor:
    """Its joint gets `gear` times a force: gain u + bias . (1, gear q, gear dq/dt), clipped to `force_limits`."""

    name: str
    joint: int
    bias: np.ndarray
    force_limits: tuple[float, float]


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
