"""The states from which a backup keeps the constraints for ever, by a tube about its equilibrium.

Guess a box about the equilibrium. Inside it, and for one piece of the parameters' region, the closed loop is

    d' = A d + c + G ξ + E e,        d = reading - equilibrium,

where ξ is constant and e may change at every step, both in [-1, 1]. E holds every remainder over the box, the model's
error, noise, disturbance and the rounding to a discrete action. So for as long as the box has not been left, each
bounded output C d, less the middle of its box, is C Aᵗ d₀ plus a drift with a known bound. If that sum is within the
box at every step, the box is never left, by induction. Beyond T steps the same holds of C A^T d, for the d of T steps
before, which was in the box.
"""

from dataclasses import dataclass

import numpy as np

from neurosee.proof.terminal.linear_loops import ClosedLoop

_FADED = 0.01  # T is doubled until C A^T d is this share of the box
_MOST_NUMBERS = 2e7


@dataclass(frozen=True)
class Tube:
    """If `excess` is under 1, the box is never left from any d₀ with |normals @ d₀| <= 1."""

    normals: np.ndarray
    drift: np.ndarray  # the largest, for each state and then each action
    excess: float  # the largest share of its bound that a drift takes
    steps: int  # T


def tube_of(loop: ClosedLoop | None) -> Tube | None:
    """None where the loop does not settle, or too slowly."""
    if loop is None or np.abs(np.linalg.eigvals(loop.a)).max() >= 1:
        return None
    outputs, bounds, (pieces, n, _) = loop.bounded.outputs, loop.bounded.bounds, loop.a.shape
    box = bounds[:n] + np.abs(loop.bounded.middles[:, :n]).max(0)  # it holds d for as long as that keeps its bounds
    responses, power = np.broadcast_to(outputs, (pieces, 1, *outputs.shape)), loop.a  # C Aᵗ for t < T, and A^T
    while (np.abs(outputs @ power) @ box > _FADED * bounds).any():
        if responses.size * loop.varying.shape[2] / n > _MOST_NUMBERS:
            return None
        responses, power = np.concatenate([responses, responses @ power[:, None]], 1), power @ power
    flat, shape = responses.reshape(pieces, -1, n), (*responses.shape[:3], -1)
    steady = (flat @ loop.constant).reshape(shape).cumsum(1)  # after 1 to T steps
    steady[..., 0] -= loop.bounded.middles[:, None]
    drift = np.abs(steady).sum(3) + np.abs(flat @ loop.varying).reshape(shape).sum(3).cumsum(1)
    drift = loop.bounded.taken + np.concatenate([np.abs(loop.bounded.middles)[:, None], drift], 1)
    drift[:, -1] += np.abs(outputs @ power) @ box
    largest = drift.max((0, 1))
    normals, excess = np.diag(1 / box), float((largest / bounds).max())
    if excess < 1:
        faces = (responses / (bounds - drift[:, :-1])[..., None]).reshape(-1, n)
        normals = np.vstack([normals, faces[np.abs(faces) @ box > 1]])  # the box itself implies the others
    sides = loop.bounded.sides
    np.maximum.at(by_side := np.zeros(sides.max() + 1), sides, largest[: len(sides)])
    return Tube(normals, by_side, excess, responses.shape[1])
