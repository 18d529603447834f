"""Linear-quadratic regulators about an equilibrium, and the search among them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eig, solve_discrete_are

from neurosee.base.arrays import show
from neurosee.base.memo import remembered
from neurosee.errors import NoFeasibleZoneError
from neurosee.proof.terminal.terminal_set import Controller
from neurosee.system.safe_start import Equilibrium
from neurosee.system.system import System

_FADING = 0.98  # in a step: no action moves a signal, so an LQR has to take it to die away
_DIVERGED = 1e3


class UnheldModeError(NoFeasibleZoneError):
    """A mode neither grows nor decays, and no action moves it. So it is with a vehicle's sideways position."""


class Mode(NamedTuple):
    words: str
    grows: bool


class Lqr:
    """One for each vector of log weights, on the states and then the actions, in units of their room.

    Attributes:
        unit: That room, for the states and then the actions.
        a: The nominal model's slope by the states, in those units.
        b: The same by the actions.
    """

    def __init__(self, system: System, equilibrium: Equilibrium) -> None:
        self.system, (self.x, self.u) = system, equilibrium
        low, high = system.pair_box
        z, n = np.concatenate(equilibrium), system.n
        room = np.where(np.append(system.angles, np.zeros(system.m)), (high - low) / 2, np.minimum(z - low, high - z))
        self.unit = np.maximum(room, 0.01 * (high - low))
        self.unit[:n] = np.where(system.scale < system.state_range, system.scale / 2, self.unit[:n])
        jacobian = system.prior.jacobian(self.x[None], self.u[None], 1e-6 * (high - low))[0]
        scaled = np.nan_to_num(jacobian, posinf=0, neginf=0) * self.unit / self.unit[:n, None]
        self.a, self.b = scaled[:, :n], scaled[:, n:]
        self.a[system.signal_states] *= _FADING  # so that a gain has their feedforward

    @remembered
    def gain(self, weights: np.ndarray) -> np.ndarray | None:
        """K, shape (m, n), of the action u + K (x - equilibrium). None if there is no such regulator."""
        a, b, n = self.a, self.b, self.system.n
        effort = np.diag(np.exp(weights[n:]))
        try:
            cost = solve_discrete_are(a, b, np.diag(np.exp(weights[:n])), effort)
            return -np.linalg.solve(effort + b.T @ cost @ b, b.T @ cost @ a) * self.unit[n:, None] / self.unit[:n]
        except (np.linalg.LinAlgError, ValueError):
            return None

    def controller(self, weights: np.ndarray) -> Controller | None:
        return None if (gain := self.gain(weights)) is None else Controller(gain)

    def weights(self, effort: float) -> np.ndarray:
        """Even ones on the states, and this one on each action."""
        return np.repeat([0, effort], [self.system.n, self.system.m])

    def search(
        self, merit: Callable[[np.ndarray], float], efforts: Sequence[float], mutations: int, rng: np.random.Generator
    ) -> None:
        """Show `merit` the gain of each of the `efforts`, and then of so many random changes to the best weights."""
        leader, lead = self.weights(0), -np.inf
        for number in range(len(efforts) + mutations):
            if number < len(efforts):
                weights = self.weights(efforts[number])
            else:
                weights = leader + rng.uniform(0.3, 1.5) * rng.standard_normal(len(leader))
            if (gain := self.gain(weights)) is not None and (found := merit(gain)) > lead:
                leader, lead = weights, found

    def harm(self, gain: np.ndarray, errors: np.ndarray, steps: int) -> np.ndarray:
        """The root of the closed loop's observability Gramian over so many steps, for the states and the actions.

        It is scaled so that a box of these `errors` has columns of a mean length of 1.
        """
        n = self.system.n
        scaled = gain * self.unit[:n] / self.unit[n:, None]
        seen, closed, gramian = np.vstack([np.eye(n), scaled]), self.a + self.b @ scaled, np.zeros((n, n))
        for _ in range(steps):
            gramian, seen = gramian + seen.T @ seen, seen @ closed
            if not np.abs(seen).max() < _DIVERGED:
                break
        sizes, axes = np.linalg.eigh(gramian)
        root = np.sqrt(sizes.clip(1))[:, None] * axes.T / self.unit[:n]
        return root / np.linalg.norm(root * errors, axis=0).mean()

    def require_stabilisable(self) -> None:
        if (mode := lasting_mode(self.a, self.b, self.system)) is not None:
            raise (NoFeasibleZoneError if mode.grows else UnheldModeError)(
                f"at x={show(self.x.round(9) + 0)}, {mode.words} and is uncontrollable: no action moves it"
            )


def lasting_mode(a: np.ndarray, b: np.ndarray, system: System) -> Mode | None:
    """Hautus's test: a mode of `a` that does not decay, and at which `a` and `b` together lack full rank."""
    for mode in sorted(eig(a, right=False), key=abs, reverse=True):
        left, sizes, _ = np.linalg.svd(np.hstack([a - mode * np.eye(len(a)), b]))
        if abs(mode) > 1 - 1e-9 and sizes[-1] < 1e-7 * max(sizes[0], 1e-2):
            share = np.abs(left[:, -1])
            names = ", ".join(system.state_names[index] for index in np.flatnonzero(share > 0.3 * share.max()))
            grows = abs(mode) > 1 + 1e-6
            kind = f"is unstable (it grows {abs(mode):.4g} times a step)" if grows else "never decays"
            return Mode(f"a mode in {names} {kind}", grows)
    return None
