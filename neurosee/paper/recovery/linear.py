"""The saturated LQR that keeps most pairs safe: where π begins."""

import numpy as np

from neurosee.paper.geometry import Geometry
from neurosee.paper.recovery.paths import follow
from neurosee.paper.recovery.shield import RecoveryShield
from neurosee.synthesis.gains import Lqr
from neurosee.system.safe_start import backup_action, depth_of

_EFFORTS = (0.0, -2.0, 2.0, -5.0)  # log weights on the actions
_MUTATIONS, _PAIRS = 24, 800


class LinearPolicies:
    """A policy is a matrix from the networks' features, with a 1 after them, to actions in [-1, 1].

    Attributes:
        equilibrium: Where the backup takes the nominal model, and its mean action there.
        backup_gain: The backup's slope in the safe start, by least squares.
    """

    def __init__(self, geometry: Geometry, starts: np.ndarray) -> None:
        self._geometry, system = geometry, geometry.system
        x, path = starts[depth_of(system, starts).argmin()][None], []
        x = x if system.family is None else np.array([system.operating_point])
        for _ in range(600):
            path.append((x[0], (u := backup_action(system, x))[0]))
            x = system.wrap(system.clamp(system.prior.nominal(x, u)))
        states, actions = map(np.array, zip(*path[300:], strict=True))
        self.equilibrium = system.wrap(system.wrap(states, x[0]).mean(0)), actions.mean(0)
        offsets = (system.wrap(starts, self.equilibrium[0]) - self.equilibrium[0]) / system.state_range
        self.backup_gain = (
            np.linalg.lstsq(offsets, backup_action(system, starts) - self.equilibrium[1])[0].T / system.state_range
        )

    def _matrix(self, gain: np.ndarray) -> np.ndarray:
        """An angle's offset enters by its sine, which is linear in the features."""
        geometry, system = self._geometry, self._geometry.system
        x, turn = system.probe()[0], system.state_range / (2 * np.pi)
        offsets = np.where(system.angles, turn * np.sin((x - self.equilibrium[0]) / turn), x - self.equilibrium[0])
        features = np.column_stack([geometry.encode(x), np.ones(len(x))])
        return np.linalg.lstsq(features, geometry.encode_action(self.equilibrium[1] + offsets @ gain.T))[0].astype(
            np.float32
        )

    def best(
        self, shield: RecoveryShield, probe: tuple[np.ndarray, np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        """By a random search over the weights of an LQR, each tried on the same pairs and scenarios."""
        bellman, system, (x, u) = shield.bellman, shield.system, (part[:_PAIRS] for part in probe)
        lqr, direction = Lqr(system, self.equilibrium), rng.choice(shield.directions, len(x))
        tried: list[tuple[float, np.ndarray]] = []

        def merit(gain: np.ndarray) -> float:
            """With a family of equilibria, the same gain is tried toward the nearest too."""
            family = system.family
            return max(map(merit_of, [gain] if family is None else [gain, gain @ family.to_nearest]))

        def merit_of(gain: np.ndarray) -> float:
            matrix = self._matrix(gain)

            def controller(x: np.ndarray) -> np.ndarray:
                return bellman.decode(bellman.geometry.encode(x) @ matrix[:-1] + matrix[-1])

            paths = follow(bellman, controller, x, u, direction)
            tried.append(
                (float((paths.arrived * (1 - 0.02 * paths.steps / (bellman.config.horizon or 1))).mean()), gain)
            )
            return tried[-1][0]

        merit_of(self.backup_gain)
        lqr.search(merit, _EFFORTS, _MUTATIONS, rng)
        return self._matrix(max(tried, key=lambda each: each[0])[1])
