"""Bounds on an `Ode`'s paths from the trace of its rates. They sample nothing.

Let B be a box that holds every path of one step. The action and the parameters are constant along a path, so for any
two of its points

    f(p) - f(q) = A (p - q) ± (V |p - q| + w),        L = |A| + V,

where w is what may jump. Let Δ be the path's displacement, H the sum of its overshoots at both ends of the interval
that Δ spans, and R = |Δ| + H its range.

**Overshoot.** Each level of an overshoot is passed on the way out and on the way back. The state itself is the same
both times, so the two speeds sum to at most S = L R + w without L's diagonal. A unit of height then takes 4 / S of time
or more, so H <= dt S / 4. If the state's own slope is at most -λ, then also H <= S / λ: its rate is outward just
before it turns, and inward at some time on every level below. These are linear in H, and solved for it.

**Bow.** At the share s of the step, a path is off its chord by s (1 - s) dt times the mean of f(p) - f(q), with p
before that instant and q after it. That is 4 s (1 - s) (m ± b), with m = 0 and b = dt (L R + w) / 4 to begin with. Any
such bound gives another. The chord's share of p - q has the mean -Δ / 2, and keeps its sign. The rest has a mean size
of at most 2 |m| / 3 + 4 b / 3, by the means of the parabola. So

    m' = -dt A Δ / 8        b' = dt (V |Δ| / 2 + L (2 |m| + 4 b) / 3 + w) / 4.

A bound such as L R + w is kept as the matrix (L, w).
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from neurosee.sets.affine import enclose
from neurosee.sets.ranges import Box
from neurosee.sets.slopes import Mode, variation
from neurosee.sets.tape import Tape
from neurosee.system.integration.path_bounds import PathBounds

_LEAST_STAGES, _INFLATIONS, _INFLATION = 8, 8, 1.15
_BETTERINGS = 8
_SPARE = 1 + 1e-6


@np.errstate(all="ignore")
def traced_paths(rates: Tape, box: Box, parts: Box, dt: float, substeps: int, usual: np.ndarray) -> PathBounds | None:
    """From every point of `box`. None if no bound is found.

    `parts` fill the unit cube, and any box is cut as they cut that. Of several bounds, the one that is least at the
    `usual` displacement is taken. Neither choice matters to the proof.
    """
    n = len(rates.outputs)
    if (paths := _enclosure(rates, box, parts, dt, max(substeps, _LEAST_STAGES))) is None:
        return None
    f, own, last = changes_within(rates, paths, parts, n), np.eye(n, n + 1), np.arange(n + 1) == n
    whole, across = least(f.sizes, usual), least(np.where(own, 0, f.sizes), usual)
    by_ranges = across / np.fmax(4 / dt, f.decay)[:, None]
    if not np.isfinite([whole, by_ranges]).all() or np.abs(np.linalg.eigvals(by_ranges[:, :n])).max() >= 0.99:
        return None
    overshoot = np.abs(np.linalg.solve(np.eye(n) - by_ranges[:, :n], by_ranges))
    lean, bow = np.zeros((n, n)), dt / 4 * (whole[:, :n] @ (own + overshoot) + whole * last)
    slopes, jumps = f.sizes[..., :n], np.where(last, f.sizes, 0)
    for _ in range(_BETTERINGS):
        others = (slopes - np.abs(f.middles)) @ own / 2 + slopes @ (2 * np.abs(lean) @ own + 4 * bow) / 3 + jumps
        leans, bows = np.vstack([lean[None], -dt / 8 * f.middles]), np.vstack([bow[None], dt / 4 * others])
        best = _best(np.abs(leans) @ own / 2 + bows, usual)  # a lean is toward a wall half of the time
        lean, bow = leans[best], bows[best]
    return PathBounds(lean, _SPARE * bow, _SPARE * overshoot, bounded=True)


@dataclass(frozen=True)
class Changes:
    """Of a tape's outputs by its first n inputs, within a box. The first two are stacks, each of which is valid."""

    middles: np.ndarray  # A
    sizes: np.ndarray  # (L, w)
    decay: np.ndarray  # λ


@np.errstate(all="ignore")
def changes_within(tape: Tape, box: Box, parts: Box, n: int) -> Changes:
    """Slopes hold from one part of the box to the next. Jumps would add up, so they are bounded on the whole box."""
    signed = variation(tape, *cut(box, parts), n, Mode.SIGNED)
    width, flat = signed.high.max(0) - signed.low.min(0), np.zeros(signed.most.shape[1:])
    found = [(signed.least.min(0), signed.most.max(0), np.zeros(len(width))), (flat, flat, width)]
    for mode in (Mode.SLOPES, Mode.STEEP_AS_JUMPS):
        whole = variation(tape, box[0][None], box[1][None], n, mode)
        found.append((whole.least[0], whole.most[0], whole.jump[0]))
    low, high, jumps = map(np.array, zip(*found, strict=True))
    sizes = np.where(np.isfinite(width)[:, None], np.dstack([np.maximum(-low, high), jumps]), np.inf)
    return Changes((low + high) / 2, sizes, -np.diagonal(high[0]))


def least(bounds: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """From a stack of bounds, the row for each output that is least at `usual`."""
    return bounds[_best(bounds, usual)]


def _best(bounds: np.ndarray, usual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sizes = np.nan_to_num(bounds @ np.append(usual, 1), nan=np.inf, posinf=np.inf)
    return sizes.argmin(0), np.arange(bounds.shape[1])


def cut(box: Box, parts: Box) -> Box:
    low, high = ((1 - shares) * box[0] + shares * box[1] for shares in parts)
    return low, high


def _enclosure(rates: Tape, box: Box, parts: Box, dt: float, stages: int) -> Box | None:
    """B. It grows in stages, by a guess for each face.

    Until a path leaves the guess, it can get beyond a face only at the rates in the slab between that face and the
    guess. If those do not cross any slab within a stage, it never leaves. A stiff state's rates point inward there.
    """
    n, ends, outward = len(rates.outputs), np.array(box, float), np.array([[-1], [1]])
    thinnest, growth = 1e-9 * (ends[1] - ends[0])[:n], np.zeros((2, n))
    for _ in range(stages):
        for _ in range(_INFLATIONS):
            slabs, guess = _INFLATION * growth + thinnest, ends.copy()
            guess[:, :n] += outward * slabs
            for side, state in product(range(2), range(n)):
                slab = guess.copy()
                slab[1 - side, state] = ends[side, state]
                fastest = _outward_rates(rates, cut((slab[0], slab[1]), parts))[side, :, state]
                growth[side, state] = dt / stages * fastest.max(initial=0)
            if not np.isfinite(growth).all():
                return None
            if (growth < slabs).all():
                break
        else:
            return None
        ends[:, :n] += outward * growth
    return ends[0], ends[1]


def _outward_rates(rates: Tape, boxes: Box) -> np.ndarray:
    """Downward and upward, by intervals or by affine forms. Neither is always the tighter."""
    (low, high), found = boxes, variation(rates, *boxes, 0)
    least, most = enclose(rates, (low + high) / 2, (high - low)[:, None] / 2 * np.eye(low.shape[1])).ends
    return np.fmin([-found.low, found.high], [-least, most])
