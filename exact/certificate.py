"""Re-checks a certified zone from the raw observations. It shares no code with the search: read it on its own.

The plant is x' = clamp(F(x, u) ± slack ± disturbance), read to within the noise, and F - baseline is Lipschitz. Cells
are sets of readings. Every error bound is derived here from those raw bounds. In continuous time the path between two
samples must be allowed too.

It checks the one action that the certificate names for each cell. That is what makes the cells safe for ever. It does
not check any other action that a zone accepts there, each of which is judged by the search's code when it is asked.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

Ends = tuple[np.ndarray, np.ndarray]
_ROUNDING = 1e-6  # of each state's range
_SHARES = np.linspace(0, 1, 5)  # of a step, at which its path is cut. Any would be valid


@dataclass(frozen=True)
class Paths:
    """Bounds on the way from one sample to the next. They are trusted.

    Let d be the step's displacement before any stop. At the share s of the step, a state that does not saturate is off
    the chord by 4 s (1 - s) (lean d ± bow (|d|, 1)). Every state is within overshoot (|d|, 1) of the interval between
    its ends. One after the first `moving` has only its new value's overshoot.
    """

    lean: np.ndarray
    bow: np.ndarray
    overshoot: np.ndarray
    moving: int


@dataclass(frozen=True)
class Assumptions:
    """What the proof depends on. Arrays have shape (n,) unless another is given."""

    low: np.ndarray
    high: np.ndarray
    clamped: np.ndarray
    periodic: np.ndarray
    prior: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]  # nominal, low, high
    baseline: Callable[[np.ndarray, np.ndarray], Ends]
    baseline_slope: np.ndarray  # (n, n + m)
    weights: np.ndarray  # (n, n + m)
    constraints: Callable[[np.ndarray], np.ndarray]  # (batch, k)
    constraint_slope: np.ndarray  # (k, n)
    noise: np.ndarray
    slack: np.ndarray
    disturbance: np.ndarray
    slack_holds_noise: bool = False  # it was estimated from readings
    # Bounds over x ± half from a trace of the model or the constraint, in place of the slopes. They are trusted.
    drift: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None = None
    constraint_rise: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    prior_drift: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None = None  # of the prior's own ends
    paths: Paths | None = None  # in continuous time

    def growth(self, half: np.ndarray) -> np.ndarray:
        """How far F moves as the state moves by up to `half`."""
        n = len(half)
        return self.baseline_slope[:, :n] @ half + np.linalg.norm(self.weights[:, :n] * half, axis=1)

    @property
    def lumped(self) -> np.ndarray:
        """How far the next state, before its stops, can lie from F at the present reading."""
        carried = self.growth(self.noise)
        return self.disturbance + (
            np.maximum(carried, self.slack - self.noise) if self.slack_holds_noise else carried + self.slack
        )


def check_certificate(
    assumed: Assumptions,
    choice: np.ndarray,
    actions: np.ndarray,
    witness: np.ndarray,
    observed: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> str | None:
    """None if every certified cell is allowed and its action keeps all of it in certified cells; else the fault.

    `choice` holds each cell's row in `actions`, or -1. `witness`, shape (certified cells, n, 2), names the row of
    `observed` (x, u, x') that bounds each output from below and from above, or -1 where the prior does.
    """
    region, shape = choice >= 0, np.array(choice.shape)
    index, side = np.argwhere(region), (assumed.high - assumed.low) / shape
    sizes_match = witness.shape == (len(index), choice.ndim, 2) and choice.max() < len(actions)
    if not sizes_match or witness.max(initial=-1) >= len(observed[0]):
        return "its tables do not match each other or the observations"
    x, u = assumed.low + (index + 0.5) * side, actions[choice[region]]
    if (forbidden := _may_violate(assumed, x, side, np.minimum(index, shape - 1 - index) * side)).any():
        return f"cell {index[forbidden.argmax()].tolist()} may break a constraint"
    low, high = _at_centres(assumed, x, u, witness, observed)
    spread = assumed.growth(side / 2) if assumed.drift is None else assumed.drift(x, u, side / 2)
    low, high = np.minimum(low, high) - spread - assumed.lumped, np.maximum(low, high) + spread + assumed.lumped
    displacement = np.array([low - x - side / 2, high - x + side / 2])
    if assumed.prior_drift is not None:
        _, least, most = assumed.prior(x, u)
        moved = assumed.prior_drift(x, u, side / 2 + assumed.noise) + assumed.disturbance
        low, high = np.maximum(low, least - moved), np.minimum(high, most + moved)
    rounding = _ROUNDING * (assumed.high - assumed.low)
    state = np.stack([low - rounding, high + rounding])
    state = np.where(assumed.clamped, np.clip(state, assumed.low, assumed.high), state)
    box = np.floor((state + np.array([-1, 1])[:, None, None] * assumed.noise - assumed.low) / side).clip(-1e15, 1e15)
    box = np.where(assumed.clamped, np.clip(box, 0, shape - 1), box)
    box -= np.where(assumed.periodic, box[0] // shape * shape, 0)
    unrolled = np.tile(region, np.where(assumed.periodic, 2, 1))
    box[1] = np.where(assumed.periodic, np.minimum(box[1], np.array(unrolled.shape) - 1), box[1])
    if (leaves := ~((box[0] >= 0) & (box[0] <= box[1]) & (box[1] < unrolled.shape)).all(1)).any():
        return f"cell {index[leaves.argmax()].tolist()} may leave the limits"
    firsts, lasts = box[0].astype(int).tolist(), (box[1] + 1).astype(int).tolist()
    for cell, first, last in zip(index.tolist(), firsts, lasts, strict=True):
        if not unrolled[tuple(map(slice, first, last))].all():
            return f"cell {cell} may lead to a cell that is not certified"
    if assumed.paths is not None and (strays := _may_stray(assumed, assumed.paths, x, side, state, displacement)).any():
        return f"cell {index[strays.argmax()].tolist()} may break a constraint between two samples"
    return None


def _may_stray(
    assumed: Assumptions, paths: Paths, x: np.ndarray, side: np.ndarray, state: np.ndarray, displacement: np.ndarray
) -> np.ndarray:
    """On the way from the cells about `x` to the boxes `state`. Ends are kept as how far they reach outward."""
    outward, moving = np.array([-1, 1])[:, None, None], np.arange(x.shape[1]) < paths.moving
    limits = outward * np.array([assumed.low, assumed.high])[:, None]
    stops, walled = np.where(assumed.clamped, limits, np.inf), ~(assumed.clamped | assumed.periodic)
    first, last = np.minimum(outward * x + side / 2 + assumed.noise, np.where(walled, limits, stops)), outward * state
    on_chord = moving & (last < stops).all(0)
    moved = np.where(
        on_chord, np.minimum(outward * displacement, last - outward * x + side / 2), outward * displacement
    )
    bow, overshoot = (np.abs(moved).max(0) @ each[:, :-1].T + each[:, -1] for each in (paths.bow, paths.overshoot))
    leans = outward * ((moved[1] - moved[0]) / 2 @ paths.lean.T) + moved.mean(0) @ np.abs(paths.lean).T
    bow = np.maximum(bow + leans, 0)

    def reach(begin: float, end: float) -> np.ndarray:
        peak = np.clip(0.5 + (last - first) / (8 * bow + 1e-300), begin, end)
        by_bow = np.where(on_chord, first + peak * (last - first) + 4 * peak * (1 - peak) * bow, np.inf)
        return np.minimum(np.minimum(by_bow, np.maximum(first, last) + overshoot), stops)

    leaves = (walled & ~(np.where(moving, reach(0, 1), last + overshoot) <= limits)).any((0, 2))
    in_pieces = np.any([_may_break(assumed, *outward * reach(*shares)) for shares in pairwise(_SHARES)], 0)
    return leaves | (in_pieces & _may_break(assumed, *outward * reach(0, 1)))


def _may_break(assumed: Assumptions, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The constraint, somewhere in each box of states, whose angles may be beyond their limits."""
    span, half = assumed.high - assumed.low, (high - low) / 2
    middle = np.where(assumed.periodic, assumed.low + (low + half - assumed.low) % span, low + half)
    broken = ~(half < span)[:, assumed.periodic].all(1) & bool(assumed.constraints(middle[:1]).size)
    for turns in product(*((0, 1, -1) if periodic else (0,) for periodic in assumed.periodic)):
        x = middle + span * turns
        if not len(rows := np.flatnonzero(((x + half >= assumed.low) & (x - half <= assumed.high)).all(1))):
            continue
        if assumed.constraint_rise is None:
            x, rise = x.clip(assumed.low, assumed.high), np.sqrt(half[rows] ** 2 @ assumed.constraint_slope.T**2)
        else:
            rise = assumed.constraint_rise(x[rows], half[rows])
        broken[rows] |= ~(assumed.constraints(x[rows]) + rise <= 0).all(1)
    return broken


def _may_violate(assumed: Assumptions, x: np.ndarray, side: np.ndarray, to_limit: np.ndarray) -> np.ndarray:
    """For the cells about `x`, by any state behind a reading in them."""
    reach = side / 2 + assumed.noise
    forbidden = (~(assumed.clamped | assumed.periodic) & (to_limit < assumed.noise)).any(1)
    places = []  # on each axis: the cell itself, and the other end of an angle whose wrap-around the noise can cross
    for j, column in enumerate(x.T):
        places.append([column])
        if assumed.periodic[j] and assumed.noise[j] > 0:
            places[j].append(np.where(column - reach[j] < assumed.low[j], assumed.high[j], column))
            places[j].append(np.where(column + reach[j] > assumed.high[j], assumed.low[j], column))
    by_slope = np.linalg.norm(assumed.constraint_slope * reach, axis=1)
    for centres in map(np.column_stack, product(*places)):
        rise = by_slope if assumed.constraint_rise is None else assumed.constraint_rise(centres, reach)
        forbidden |= ~(assumed.constraints(centres) + rise <= 0).all(1)
    return forbidden


def _at_centres(
    assumed: Assumptions, x: np.ndarray, u: np.ndarray, witness: np.ndarray, observed: tuple[np.ndarray, ...]
) -> Ends:
    """Bounds on F, each from the prior or from its witness. An observation that says nothing gives an infinite one."""
    _, low, high = assumed.prior(x, u)
    ends, baseline = (low - assumed.slack, high + assumed.slack), assumed.baseline(x, u)
    scatter, span = assumed.lumped + assumed.noise, assumed.high - assumed.low
    for j, (end, sign) in product(range(x.shape[1]), ((0, -1), (1, 1))):
        if not len(cells := np.flatnonzero(witness[:, j, end] >= 0)):
            continue
        seen_x, seen_u, seen_next = (array[witness[cells, j, end]] for array in observed)
        reading, silent = seen_next[:, j], np.zeros(len(cells), bool)
        if assumed.periodic[j]:  # the prior has to tell how many turns it made
            nominal, least, most = (part[:, j] for part in assumed.prior(seen_x, seen_u))
            reading = reading - span[j] * np.round((reading - nominal) / span[j])
            silent = np.maximum(most - nominal, nominal - least) + assumed.slack[j] + scatter[j] >= span[j] / 2
        if assumed.clamped[j]:  # the dynamics may have gone any way beyond a stop
            silent = sign * ((assumed.low, assumed.high)[end][j] - reading) <= assumed.noise[j]
        distance = np.linalg.norm(np.hstack([x[cells] - seen_x, u[cells] - seen_u]) * assumed.weights[j], axis=1)
        residual = reading - assumed.baseline(seen_x, seen_u)[1 - end][:, j]
        bound = baseline[end][cells, j] + residual + sign * (distance + scatter[j])
        ends[end][cells, j] = np.where(silent, sign * np.inf, bound)
    return ends
