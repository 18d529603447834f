"""The constraints as searches compare them, so that none depends on the units of the user's outputs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neurosee.sets.largest import Largest
from neurosee.system.constrained import Constrained


@dataclass(frozen=True, eq=False)
class Balanced:
    """Its columns have the signs of `system.constraints`. Their `heights` are measured on `states`.

    Where many outputs are merged, each is first divided by its own size. Otherwise one in small units would be the
    largest wherever the others are kept, and every state would seem to be on an edge.
    """

    system: Constrained
    states: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.system.constraints(x) if self._largest is None else self._largest(x)[:, None]

    def risen(self, x: np.ndarray, half: np.ndarray) -> np.ndarray:
        """As `constraints_risen`."""
        return self.system.constraints_risen(x, half) if self._largest is None else self._largest.over(x, half)[:, None]

    @cached_property
    def heights(self) -> np.ndarray:
        """Each column's range. For a merged one it is its depth, since the gaps among many obstacles are shallow."""
        values = self(self.states)
        if self._largest is not None and (values < 0).any():
            return -np.nanmin(values, axis=0)
        return np.ptp(values, axis=0)

    @cached_property
    def _largest(self) -> Largest | None:
        if (many := self.system.merged) is None:
            return None
        sizes = np.abs(self.system.traced_constraints(self.system.probe()[0]))
        sizes = sizes.max(0, initial=0, where=np.isfinite(sizes))
        return many.largest if len(sizes) == 1 else many.scaled(0 * sizes, np.where(sizes > 0, sizes, 1))
