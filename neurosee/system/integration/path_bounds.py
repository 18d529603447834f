"""How far a path can stray between the two ends of a step, in terms of how far apart they are."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class PathBounds:
    """With Δ the step's displacement, a path is off its chord at the share s of the step by

        4 s (1 - s) (lean Δ ± bow (|Δ|, 1)),

    and never further than overshoot (|Δ|, 1) beyond the interval between its two ends. The first is the tighter where
    the step resolves the motion, and the second for a state that settles within a step.
    """

    lean: np.ndarray  # (n, n)
    bow: np.ndarray  # (n, n + 1), as `overshoot` is
    overshoot: np.ndarray
    bounded: bool  # whether no part is measured
    obstacle: str | None = None  # why no proof may depend on it, if so

    def within(self, middle: np.ndarray, half: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For Δ in middle ± half: the most that it bows downward and upward, as a stack of two, and its overshoot."""
        size, leaning = np.abs(middle) + half, middle @ self.lean.T
        bow, overshoot = (size @ each[:, :-1].T + each[:, -1] for each in (self.bow, self.overshoot))
        return np.maximum(np.array([-leaning, leaning]) + half @ np.abs(self.lean).T + bow, 0), overshoot

    def at(self, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For Δ of this size at most: the bow to either side, and the overshoot."""
        bows, overshoot = self.within(np.zeros(size.shape), size)
        return bows[0], overshoot
