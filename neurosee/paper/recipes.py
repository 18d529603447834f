"""What G stands for, and all that follows from that choice."""

import numpy as np

from neurosee.paper.geometry import CEILING, FLOOR
from neurosee.proof.transition_sets import Prediction
from neurosee.system.prior import Ends


class Recipe:
    """G is a margin that grows from the safe start, and the transition sets themselves are the model."""

    uses_sets = True  # their corners are tried, the constraint is bounded over them, and the shield rolls out
    recovers = True  # π is trained toward the safe start, and V counts it
    side_every = 2  # P and the adversary learn at one update in this many
    side_share = 2  # and get one pair in this many

    # A negative value fades with the steps to the safe start and a positive one grows, so that a policy which never
    # gets there is not called safe, and an unfinished G errs toward too small a zone.
    _FADE, _GROWTH = 0.97, 0.02

    def search_box(self, box: Prediction) -> Ends:
        """The box in which the adversary moves."""
        return box.low, box.high

    def value(self, constraint: np.ndarray, start: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        """V, from h, s and G under π. It is at most zero on the region."""
        return np.maximum(np.maximum(constraint, FLOOR), np.fmin(start, ahead))

    def target(self, constraint: np.ndarray, value: np.ndarray) -> np.ndarray:
        """What G should be at a pair, from h at its state and the largest V over its set."""
        return np.clip(np.where(value < 0, self._FADE * value, value + self._GROWTH), FLOOR, CEILING)


class PaperRecipe(Recipe):
    """The paper's sketch to the letter: G is the decay function, and P and the adversary are the only model."""

    uses_sets = recovers = False
    side_every = side_share = 1

    _DECAY = 0.9  # the paper's γ
    _THRESHOLD = 0.1  # G below this counts as zero

    def search_box(self, box: Prediction) -> Ends:
        return box.prior_low, box.prior_high

    def value(self, constraint: np.ndarray, start: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        return np.where(constraint > 0, 1.0, np.clip(ahead, 0, 1)) - self._THRESHOLD

    def target(self, constraint: np.ndarray, value: np.ndarray) -> np.ndarray:
        return np.where(constraint > 0, 1.0, self._DECAY * (value + self._THRESHOLD))


RECIPES: dict[str, Recipe] = {"margin": Recipe(), "paper": PaperRecipe()}
