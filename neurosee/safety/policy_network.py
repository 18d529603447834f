"""A policy in the one form that the guard's C evaluates. It only proposes paths, so no proof depends on it."""

from typing import NamedTuple

import numpy as np

from neurosee.system.system import System


class PolicyNetwork(NamedTuple):
    """A ReLU network plus an affine map, from an `Encoding`'s features of a state to its encoded action."""

    sizes: np.ndarray  # of the layers
    weights: np.ndarray  # float32: each layer's matrix, then its bias
    linear: np.ndarray  # float32, (features + 1, outputs)
    scores: bool  # whether the outputs are instead a score for each discrete action


class Encoding:
    """States and actions in units that suit a network, whatever the user's are."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.state_middle, self.state_half = (system.state_low + system.state_high) / 2, system.state_range / 2
        self.action_middle, self.action_half = (system.action_low + system.action_high) / 2, system.action_range / 2
        self.angles = np.flatnonzero(system.angles)
        self.features = system.n + len(self.angles)

    def normal(self, x: np.ndarray) -> np.ndarray:
        return (x - self.state_middle) / self.state_half

    def encode(self, x: np.ndarray) -> np.ndarray:
        """States in [-1, 1], with each angle as its sine and cosine."""
        normal = self.normal(x).astype(np.float32)
        if not len(self.angles):
            return normal
        turn = np.pi * normal[:, self.angles]
        normal[:, self.angles] = np.sin(turn)
        return np.concatenate([normal, np.cos(turn)], 1)

    def encode_action(self, u: np.ndarray) -> np.ndarray:
        return ((u - self.action_middle) / self.action_half).astype(np.float32)
