"""The bound on how fast the dynamics can change."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from exact.continuity import Continuity
from neurosee.base.arrays import magnitudes, numbers
from neurosee.errors import InputError

if TYPE_CHECKING:
    from neurosee.system.prior import Prior


@dataclass(frozen=True, eq=False)
class Lipschitz:
    """Output j of r changes by at most `|weights[j] * (z1 - z2)|` between two pairs z = (x, u), in physical units.

    Attributes:
        weights: One number, one for each output (n,), or one for each output and input (n, n + m).
        of: Whether r is the "residual" from the prior's nominal model, or the "dynamics" themselves.
        joint: The paper's L, on Euclidean distances. It may stand in place of the weights, or beside them.
        state: The paper's Lx.
        action: The paper's Lu.
        slack: How far an observation may lie from a function with this bound, for each output.
        baseline: The prior whose nominal model the residual is taken from, if not the problem's own.
    """

    weights: ArrayLike | None = None
    of: Literal["residual", "dynamics"] = "residual"
    joint: float = math.inf
    state: float = math.inf
    action: float = math.inf
    slack: ArrayLike = 0.0
    baseline: "Prior | None" = None

    def __post_init__(self) -> None:
        if self.of not in ("residual", "dynamics"):
            raise InputError(f"a Lipschitz bound is of 'residual' or of 'dynamics', got {self.of!r}")
        if self.balls is None and self.weights is None:
            raise InputError("a Lipschitz bound needs weights, or joint, or both state and action")
        if math.isinf(self.state) != math.isinf(self.action):
            raise InputError("the Lipschitz constants state and action go together: give both or neither")

    @property
    def balls(self) -> Continuity | None:
        """The Euclidean part of the bound, if there is one."""
        balls = Continuity(self.joint, self.state, self.action)
        return None if balls == Continuity() else balls

    def matrix(self, n: int, m: int) -> np.ndarray:
        """Weights of shape (n, n + m) that the bound implies."""
        if self.weights is not None:
            weights = numbers(self.weights, "the Lipschitz weights")
            return magnitudes(weights[:, None] if weights.ndim == 1 else weights, (n, n + m), "the Lipschitz weights")
        if math.isfinite(self.joint):
            return np.full((n, n + m), float(self.joint))
        return np.tile([self.state] * n + [self.action] * m, (n, 1)) * math.sqrt(2)  # a + b <= √2 |(a, b)|

    def scaled(self, factor: float) -> "Lipschitz":
        weights = None if self.weights is None else np.asarray(self.weights, float) * factor
        constants: dict[str, Any] = {name: getattr(self, name) * factor for name in ("joint", "state", "action")}
        return replace(self, weights=weights, **constants)
