"""How far a path can stray between the two ends of a step, in terms of how far apart they are."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class PathBounds:
    """Each matrix has shape (n, n + 1). It multiplies (D, 1), where D bounds the size of the step's displacement.

    At the share s of the step, a state is within 4 s (1 - s) `bow` of the chord. It is never further than `overshoot`
    beyond the interval between its two ends. The first is the tighter where the step resolves the motion, and the
    second for a state that settles within a step.
    """

    bow: np.ndarray
    overshoot: np.ndarray
    bounded: bool  # whether no part is measured
    obstacle: str | None = None  # why no proof may depend on it, if so

    def at(self, displacement: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bow and the overshoot, in the shape of `displacement`."""
        bow, overshoot = (displacement @ each[:, :-1].T + each[:, -1] for each in (self.bow, self.overshoot))
        return bow, overshoot
