"""Bounds on an `Ode`'s paths from the trace of its rates. They sample nothing.

Let B be a box that holds every path of one step. The action and the parameters are constant along a path, so for any
two of its points

    |f(p) - f(q)| <= L |p - q| + w,

where w is what may jump. Let D be the size of the path's displacement, H the sum of its overshoots at both ends of the
interval that D spans, and R = D + H its range.

**Overshoot.** Each level of an overshoot is passed on the way out and on the way back. The state itself is the same
both times, so the two speeds sum to at most V = L R + w without L's diagonal. A unit of height then takes 4 / V of time
or more, so H <= dt V / 4. If the state's own slope is at most -λ, then also H <= V / λ: its rate is outward just
before it turns, and inward at some time on every level below. These are linear in H, and solved for it.

**Bow.** At the share s of the step, a path is off its chord by s (1 - s) dt times the difference of its mean rates
before and after. That difference is at most L R + w. It is also at most L S dt / 2 + w, since an instant before and one
after are dt / 2 apart on average, where the speeds S are at most D / dt + L R + w.

A bound such as L R + w is kept as the matrix (L, w).
"""

from itertools import product

import numpy as np

from neurosee.sets.affine import enclose
from neurosee.sets.ranges import Box
from neurosee.sets.slopes import Mode, variation
from neurosee.sets.tape import Tape
from neurosee.system.integration.path_bounds import PathBounds

_LEAST_STAGES, _INFLATIONS, _INFLATION = 8, 8, 1.15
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
    changes, decay = changes_within(rates, paths, parts, n)
    whole, across = least(changes, usual), least(np.where(np.eye(n, n + 1, dtype=bool), 0, changes), usual)
    by_ranges = across / np.fmax(4 / dt, decay)[:, None]
    if not np.isfinite([whole, by_ranges]).all() or np.abs(np.linalg.eigvals(by_ranges[:, :n])).max() >= 0.99:
        return None
    overshoot = np.abs(np.linalg.solve(np.eye(n) - by_ranges[:, :n], by_ranges))
    displacement, slopes, jumps = np.eye(n, n + 1), whole[:, :n], whole * (np.arange(n + 1) == n)
    change = slopes @ (displacement + overshoot) + jumps
    speeds = displacement / dt + change
    bow = dt / 4 * least(np.array([change, slopes @ speeds * dt / 2 + jumps]), usual)
    return PathBounds(_SPARE * bow, _SPARE * overshoot, bounded=True)


@np.errstate(all="ignore")
def changes_within(tape: Tape, box: Box, parts: Box, n: int) -> tuple[np.ndarray, np.ndarray]:
    """A stack of bounds (L, w) by the first n inputs; and for each output, how fast it falls with its own at least.

    Slopes hold from one part of the box to the next. Jumps would add up, so they are bounded on the whole box.
    """
    signed = variation(tape, *cut(box, parts), n, Mode.SIGNED)
    slopes, width = signed.steepest.max(0), signed.high.max(0) - signed.low.min(0)
    found = [np.column_stack([slopes, np.zeros(len(width))]), np.column_stack([np.zeros(slopes.shape), width])]
    for mode in (Mode.SLOPES, Mode.STEEP_AS_JUMPS):
        whole = variation(tape, box[0][None], box[1][None], n, mode)
        found.append(np.column_stack([whole.steepest[0], whole.jump[0]]))
    return np.where(np.isfinite(width)[:, None], found, np.inf), -np.diagonal(signed.most.max(0))


def least(bounds: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """From a stack of bounds, the row for each output that is least at `usual`."""
    sizes = np.nan_to_num(bounds @ np.append(usual, 1), nan=np.inf, posinf=np.inf)
    return bounds[sizes.argmin(0), np.arange(bounds.shape[1])]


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
