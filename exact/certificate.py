"""Re-checks a certified zone from the raw observations. It shares no code with the search: read it on its own."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Assumptions:
    """What the proof rests on. Arrays have shape (n,) unless another is given."""

    low: np.ndarray
    high: np.ndarray
    clamped: np.ndarray
    periodic: np.ndarray
    prior: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]  # nominal, low, high
    baseline: Callable[[np.ndarray, np.ndarray], np.ndarray]
    baseline_slope: np.ndarray  # (n, n + m)
    weights: np.ndarray  # (n, n + m): the Lipschitz bound on dynamics - baseline
    constraints: Callable[[np.ndarray], np.ndarray]  # (batch, k)
    constraint_slope: np.ndarray  # (k, n)
    noise: np.ndarray
    disturbance: np.ndarray
    rounding: np.ndarray
    # Bounds from a trace of the model or the constraint, in place of the slopes. They are taken on trust.
    baseline_ends: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None
    drift: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None = None  # of a set's ends, in x ± half
    constraint_rise: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None


def check_certificate(
    known: Assumptions,
    choice: np.ndarray,
    actions: np.ndarray,
    witness: np.ndarray,
    observed: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> str | None:
    """None if every certified cell is allowed and its action keeps all of it in certified cells; else the fault.

    `choice` holds each cell's row in `actions`, or -1. `witness`, shape (certified cells, n, 2), names the row of
    `observed` (x, u, x') that bounds each output from below and from above, or -1 where the prior does.
    """
    region, n, (seen_x, seen_u, seen_next) = choice >= 0, choice.ndim, observed
    index, span = np.argwhere(region), known.high - known.low
    if witness.shape != (len(index), n, 2) or witness.max(initial=-1) >= len(seen_x) or choice.max() >= len(actions):
        return "its tables do not match each other or the observations"
    side = span / choice.shape
    x, u, reach = known.low + (index + 0.5) * side, actions[choice[region]], side / 2 + known.noise
    walls = ~(known.clamped | known.periodic)
    to_wall = np.minimum(index, np.array(choice.shape) - 1 - index) * side
    rise = np.linalg.norm(known.constraint_slope * reach, axis=1)
    worst = known.constraints(x) + (rise if known.constraint_rise is None else known.constraint_rise(x, reach))
    if (forbidden := (walls & (to_wall < known.noise)).any(1) | ~(worst <= 0).all(1)).any():
        return f"cell {index[forbidden.argmax()].tolist()} may break a constraint"
    _, *ends = (np.array(end) for end in known.prior(x, u))
    baseline_ends = known.baseline_ends or (lambda x, u: (known.baseline(x, u),) * 2)
    baseline = baseline_ends(x, u)
    for j, end, sign in [(j, end, sign) for j in range(n) for end, sign in ((0, -1), (1, 1))]:
        cells = np.flatnonzero(witness[:, j, end] >= 0)
        if not len(cells):
            continue
        wx, wu, reading = (array[witness[cells, j, end]] for array in (seen_x, seen_u, seen_next[:, j]))
        if known.periodic[j]:
            reading = reading - span[j] * np.round((reading - known.prior(wx, wu)[0][:, j]) / span[j])
        stop = (known.low, known.high)[end][j]
        if known.clamped[j] and (sign * (stop - reading) <= known.noise[j]).any():
            return "a reading at a stop is used to bound the dynamics beyond it"
        distance = np.linalg.norm(np.hstack([x[cells] - wx, u[cells] - wu]) * known.weights[j], axis=1)
        residual = reading - baseline_ends(wx, wu)[1 - end][:, j]
        ends[end][cells, j] = baseline[end][cells, j] + residual + sign * (distance + known.disturbance[j])
    spread = known.baseline_slope[:, :n] @ side / 2 + np.linalg.norm(known.weights[:, :n] * side / 2, axis=1)
    spread = (spread if known.drift is None else known.drift(x, u, side / 2)) + known.disturbance + known.rounding
    box = np.floor((np.stack([np.minimum(*ends) - spread, np.maximum(*ends) + spread]) - known.low) / side)
    box = np.where(known.clamped, np.clip(box, 0, np.array(choice.shape) - 1), box)
    box -= np.where(known.periodic, box[0] // choice.shape * choice.shape, 0)
    laps = np.tile(region, np.where(known.periodic, 2, 1))
    box[1] = np.where(known.periodic, np.minimum(box[1], np.array(laps.shape) - 1), box[1])
    if (leaves := ~((box[0] >= 0) & (box[1] < laps.shape)).all(1)).any():
        return f"cell {index[leaves.argmax()].tolist()} may leave the limits"
    for cell, first, last in zip(
        index.tolist(), box[0].astype(int).tolist(), (box[1] + 1).astype(int).tolist(), strict=True
    ):
        if not laps[tuple(map(slice, first, last))].all():
            return f"cell {cell} may lead to a cell that is not certified"
    return None
