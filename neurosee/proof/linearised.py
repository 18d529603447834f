"""Where there is no Chebyshev model, as at a kink: a model that is linear in its parameters, with a bounded remainder.

With θ = centre + generators ξ and d = pair - equilibrium,

    model(pair, θ) = model(pair, centre) + T ((D + E d) ξ + R(pair, ξ))

defines R, whatever D, E and the basis T are. By the mean value theorem |R| <= max |R(equilibrium, ξ)| + max |∂R/∂pair|
|d|, over the limits and the parameters' region. The slope is smaller near the equilibrium, so it is bounded on nested
boxes about that, each cut into many small tiles.
"""

from collections.abc import Sequence

import casadi
import numpy as np

from neurosee.proof.guard_data import Channels
from neurosee.sets.affine import enclose
from neurosee.sets.polynomials import Polynomials
from neurosee.sets.tape import Tape
from neurosee.sets.tiles import tiles
from neurosee.system.prior import Ends
from neurosee.system.system import System

SHARES = np.array([0.08, 0.16, 0.28, 0.45, 0.7, 1])  # of the way from the equilibrium to the limits
_AT_ONCE = 4096  # tiles


class Remainder:
    """R, for a model with no jumps. `to_channels` is T's inverse, and `terms` are for each ξ, times 1 and then each d.

    Attributes:
        tape: R itself, of the pair and ξ.
        slopes: Those of R by the pair.
    """

    def __init__(self, system: System, equilibrium: np.ndarray, to_channels: np.ndarray, terms: np.ndarray) -> None:
        function, region = system.modelled.step.function, system.prior.region
        assert not function.jumps
        self._equilibrium, self._to_channels, self._terms = equilibrium, to_channels, terms
        self._low = np.append(system.state_low, system.action_low)
        self._high = np.append(system.state_high, system.action_high)
        self._q = region.generators.shape[1]
        pair, xi = casadi.SX.sym("pair", len(equilibrium)), casadi.SX.sym("xi", self._q)
        whole = function.expression(casadi.vertcat(pair, region.centre + casadi.DM(region.generators) @ xi))
        middle = function.expression(casadi.vertcat(pair, region.centre))
        linear = casadi.sparsify(casadi.DM(terms)) @ casadi.kron(xi, casadi.vertcat(1, pair - equilibrium))
        remainder, inputs = casadi.DM(to_channels) @ (whole - middle) - linear, casadi.vertcat(pair, xi)
        self.tape = Tape.of(inputs, remainder)
        self.slopes = Tape.of(inputs, casadi.vec(casadi.jacobian(remainder, pair)))

    def box(self, share: np.ndarray) -> Ends:
        """The pairs that are so far from the equilibrium along each axis, with every ξ."""
        low, high = (self._equilibrium + share * (end - self._equilibrium) for end in (self._low, self._high))
        return np.append(low, -np.ones(self._q)), np.append(high, np.ones(self._q))

    def boxes(self, whole_axes: np.ndarray) -> list[Ends]:
        """One for each of the `SHARES`."""
        return [self.box(np.maximum(share, whole_axes)) for share in SHARES]

    def bounded(
        self, whole_axes: np.ndarray, at_rest: np.ndarray, tilings: Sequence[np.ndarray]
    ) -> tuple[Polynomials, Channels] | None:
        """Nothing for each state, and (D + E d) ξ for each channel, in d and ξ; and R's bound. None if it has none.

        Each axis is halved as often as `at_rest` says at the equilibrium, and as the `tilings` say in the `boxes`.
        """
        n, size, q, equilibrium = len(self._terms), len(self._equilibrium), self._q, self._equilibrium
        level = _largest(self.tape, self.box(np.zeros(size)), at_rest)
        bounds = [_largest(self.slopes, *each) for each in zip(self.boxes(whole_axes), tilings, strict=True)]
        steepest = np.maximum.accumulate(bounds).reshape(len(SHARES), -1, n).transpose(0, 2, 1)
        if not np.isfinite(np.append(level, steepest)).all():
            return None
        nearest = np.minimum(self._high - equilibrium, equilibrium - self._low)
        room = np.where(whole_axes, np.inf, np.maximum(nearest, 1e-9 * (self._high - self._low)))
        degrees = np.hstack([np.tile(np.eye(1 + size, size, -1), (q, 1)), np.repeat(np.eye(q), 1 + size, 0)])
        polynomials = Polynomials(degrees.astype(int), np.pad(self._terms, ((n, 0), (0, 0))), np.pad(level, (n, 0)))
        axes = np.ascontiguousarray(np.linalg.inv(self._to_channels).T)
        return polynomials, Channels(axes, equilibrium, room, np.append(SHARES[:-1], np.inf), steepest)


def sizes_on_tiles(tape: Tape, box: Ends, places: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """A bound on each output's size, on each tile places ± scale. Those are in half-widths of the box."""
    middle, half = (box[0] + box[1]) / 2, (box[1] - box[0]) / 2
    image = enclose(tape, middle + places * half, np.diag(scale * half)[None][..., np.flatnonzero(half)])
    return np.abs(image.centre) + image.radius


def _largest(tape: Tape, box: Ends, halvings: np.ndarray) -> np.ndarray:
    """The same all over the box, from tiles that fill it."""
    wide = box[1] > box[0]
    counts = 2.0 ** (halvings * wide)
    places = tiles(counts * wide, round(counts.prod()))[0]
    parts = np.array_split(places, -(-len(places) // _AT_ONCE))
    return np.max([sizes_on_tiles(tape, box, part, 1 / counts).max(0) for part in parts], 0) * (1 + 1e-6)
