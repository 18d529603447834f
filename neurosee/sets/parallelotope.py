"""A set of parameter values."""

from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass(frozen=True)
class ParameterSet:
    """The values between `low` and `high` that are also centre + generators @ ξ, for some ξ in [-1, 1]^k.

    The box is what users are shown. The parallelotope keeps what the data tie together, such as a ratio of two masses.
    """

    low: np.ndarray
    high: np.ndarray
    centre: np.ndarray
    generators: np.ndarray  # (parameters, k)

    @classmethod
    def box(cls, low: np.ndarray, high: np.ndarray) -> Self:
        return cls(low, high, (low + high) / 2, np.diag((high - low) / 2)[:, high > low])

    def first(self, count: int) -> "ParameterSet":
        """Of so many parameters alone."""
        generators = self.generators[:count]
        return ParameterSet(self.low[:count], self.high[:count], self.centre[:count], generators[:, generators.any(0)])

    def beside(self, other: "ParameterSet") -> "ParameterSet":
        """These parameters, and then the others."""
        ends = (np.append(getattr(self, name), getattr(other, name)) for name in ("low", "high", "centre"))
        generators = np.zeros(np.add(self.generators.shape, other.generators.shape))
        rows, columns = self.generators.shape
        generators[:rows, :columns], generators[rows:, columns:] = self.generators, other.generators
        return ParameterSet(*ends, generators=generators)  # type: ignore[misc]

    def pieces(self, offsets: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centres of the parts of the parallelotope at ξ = offsets ± scale, and their generators."""
        return self.centre + offsets @ self.generators.T, self.generators * scale
