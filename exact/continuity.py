"""How far apart the successors of two pairs may lie."""

import math
from dataclasses import dataclass

import numpy as np

from exact.errors import InputError
from exact.lattice import Lattice
from exact.resources import require_memory

TOLERANCE = 1e-9


@dataclass(frozen=True)
class Continuity:
    """Successors lie at most min(L d(z1, z2), Lx d(x1, x2) + Lu d(u1, u2)) apart. Infinity leaves a term out."""

    joint: float = math.inf
    state: float = math.inf
    action: float = math.inf

    def __post_init__(self) -> None:
        if not all(value >= 0 for value in (self.joint, self.state, self.action)):
            raise InputError(f"a Lipschitz constant must be zero or more, got {self}")

    def __str__(self) -> str:
        named = {"L": self.joint, "Lx": self.state, "Lu": self.action}
        return ", ".join(f"{name} = {value:.6g}" for name, value in named.items() if value != math.inf) or "no bound"

    def reach(self, state_squared: np.ndarray, action_squared: np.ndarray) -> np.ndarray:
        """The allowed distance, from the squared distances between two states and between two actions."""

        def term(constant: float, squared: np.ndarray) -> np.ndarray:
            return np.where(squared > 0, min(constant, 1e9) * np.sqrt(squared), 0.0)

        split = term(self.state, state_squared) + term(self.action, action_squared)
        return np.minimum(term(self.joint, state_squared + action_squared), split)

    def table(self, lattice: Lattice) -> np.ndarray:
        """`table[dx², du²]` is the largest allowed squared distance. All three are integers on a lattice."""
        rows, columns = (1 + sum((side - 1) ** 2 for side in box.shape) for box in (lattice.states, lattice.actions))
        require_memory(40 * rows * columns, f"the table of distances on a lattice of {lattice.size:,} pairs")
        reach = self.reach(np.arange(rows)[:, None], np.arange(columns))
        return np.floor(np.minimum(reach**2 + TOLERANCE, 2e9)).astype(np.int32)

    def refutation(self, lattice: Lattice, pairs: tuple[int, int], successors: tuple[np.ndarray, np.ndarray]) -> str:
        """Words for two pairs whose successors lie too far apart."""
        gap = (lattice.pairs[pairs[0]] - lattice.pairs[pairs[1]]) ** 2
        distance = math.dist(*successors)
        allowed = float(self.reach(gap[: lattice.n].sum(), gap[lattice.n :].sum()))
        return (
            f"{lattice.name(pairs[0])} leads to {successors[0].tolist()} and {lattice.name(pairs[1])} to "
            f"{successors[1].tolist()}, a slope of {distance / math.sqrt(gap.sum()):.6g} "
            f"({distance:.6g} apart where {self} allows {allowed:.6g})"
        )
