"""Linear systems with bounded errors, which stand for a plant, its backup and their loop within a box."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class BoundedOutputs:
    """What a loop must keep: |outputs @ d - middles| + taken <= bounds. The first outputs are d itself."""

    outputs: np.ndarray
    middles: np.ndarray  # a row for each piece
    taken: np.ndarray
    bounds: np.ndarray
    sides: np.ndarray  # for each of the first outputs, the side of the box that bounds it. Constraints come last


@dataclass(frozen=True)
class ClosedLoop:
    """d' = a d + constant ξ + varying e, for as long as it keeps its `bounded` outputs. Each is a stack, by piece."""

    a: np.ndarray
    constant: np.ndarray
    varying: np.ndarray
    bounded: BoundedOutputs

    def about(self, middles: np.ndarray, generators: np.ndarray) -> "ClosedLoop":
        """The same loop in d - middles - generators ξ, with a row of `middles` for each piece."""
        offsets = np.concatenate([middles[..., None], np.tile(generators, (len(middles), 1, 1))], 2)
        bounded = replace(
            self.bounded,
            middles=self.bounded.middles - middles @ self.bounded.outputs.T,
            taken=self.bounded.taken + np.abs(self.bounded.outputs @ generators).sum(1),
        )
        return ClosedLoop(self.a, self.constant + self.a @ offsets - offsets, self.varying, bounded)

    def if_bounded(self) -> "ClosedLoop | None":
        parts = self.a, self.constant, self.varying, *vars(self.bounded).values()
        return self if all(np.isfinite(part).all() for part in parts) and self.bounded.bounds.min() > 0 else None


@dataclass(frozen=True)
class OpenLoop:
    """d' = a d + b v + constant ξ + varying e, with v = action - rest action. The first six are stacks, by piece.

    It holds where d and d + lead (v - middle) are in the box, and the command's v is within `actions` of `shift`.
    """

    a: np.ndarray
    b: np.ndarray
    constant: np.ndarray
    varying: np.ndarray
    shift: np.ndarray
    middle: np.ndarray
    actions: np.ndarray
    lead: np.ndarray
    displacement: np.ndarray  # a bound on |d' - d| there, for every piece


@dataclass(frozen=True)
class Command:
    """action - rest action = gain d + offset + loose e. Before it is rounded, it is within `not_linear` of gain d."""

    gain: np.ndarray
    offset: np.ndarray
    loose: np.ndarray
    not_linear: np.ndarray
