"""How many substeps an `Ode` takes within a problem's limits, and the error that is allowed for them.

Wherever a path may meet a kink or a jump, that error is bounded from the trace. Elsewhere it is too, if the bound is
small enough to cost little. If not, it is the worst that a search finds there, with a margin.
"""

from dataclasses import dataclass

import numpy as np

from neurosee.base.arrays import show
from neurosee.errors import InputError
from neurosee.sets.domains import Box
from neurosee.sets.refinement import refined
from neurosee.system.function import Function
from neurosee.system.integration.bound import Bounds, error_bounds
from neurosee.system.integration.runge_kutta import SUBSTEPS, stepped
from neurosee.system.integration.search import Search

_REFERENCE = 96  # substeps
_PROBE_MARGIN, _SEARCH_MARGIN = 2.0, 1.25
_BOUND_MARGIN = 1.05  # a plant that calls the same `Ode` has a small error of its own
_SHARE_OF_BOUND = 0.2  # of the user's: more substeps are taken until the error is no more than this
_TOO_COARSE = 0.01  # of a state's range
_LOOSEST = 30  # times the worst that is found: a looser bound on a part that is merely steep is not used
_PARTS, _HINTS, _REMEMBERED = 1024, 256, 64


@dataclass(frozen=True)
class Integration:
    substeps: int
    error: np.ndarray  # for each state
    bounded: bool = False  # whether no part of the error is measured
    obstacle: str | None = None  # why no proof may rest on it, if so


_FOUND: dict[bytes, Integration] = {}


def integration_of(rates: Function, dt: float, n: int, bound: np.ndarray) -> Integration:
    """Over the box that the probe of `rates` fills. `bound` is the user's, on the model's error."""
    if rates.untraced:
        return _Discretisation(rates, dt, n, bound).choose()
    parts = rates.tape.instructions, rates.tape.outputs, rates.probe, np.append(bound, dt)
    if (key := b"".join(part.tobytes() for part in parts)) not in _FOUND:
        if len(_FOUND) >= _REMEMBERED:
            _FOUND.clear()
        _FOUND[key] = _Discretisation(rates, dt, n, bound).choose()
    return _FOUND[key]


def on_probe(rates: Function, dt: float, n: int, bound: np.ndarray) -> Integration:
    """As the probe alone shows it. Fingerprints rest on this, so it must stay the same from release to release."""
    return _Discretisation(rates, dt, n, bound).first_guess()


class _Discretisation:
    @np.errstate(all="ignore")
    def __init__(self, rates: Function, dt: float, n: int, bound: np.ndarray) -> None:
        self._rates, self._dt, self._n, z = rates, dt, n, rates.probe
        self._exact, self._box = stepped(rates, dt, n, _REFERENCE).plain(z), (z.min(0), z.max(0))
        spread = np.ptp(z[:, :n], axis=0)  # outside a problem, a few pairs or a line of them tell no range
        scale = np.maximum(spread, 1e-3 * np.abs(np.nan_to_num(self._exact)).max(0) * ((len(z) < 64) | (spread == 0)))
        self._most = _TOO_COARSE * scale
        self._wanted = np.clip(_SHARE_OF_BOUND * bound, 1e-6 * scale, self._most)

    @np.errstate(all="ignore")
    def _on_probe(self, substeps: int) -> np.ndarray:
        step = stepped(self._rates, self._dt, self._n, substeps).plain(self._rates.probe)
        return _PROBE_MARGIN * np.abs(step - self._exact).max(0)

    def first_guess(self) -> Integration:
        z, undefined = self._rates.probe, np.isnan(self._exact).any(1)
        if (
            0 < undefined.mean() < 0.5
            and np.nan_to_num(np.abs(self._exact), posinf=np.inf).max() < 1e3 * np.abs(z).max()
        ):
            raise InputError(
                f"the ODE's rates become NaN within a step from (x, u, parameters)={show(z[undefined][0])}: "
                "they must be defined a little beyond the limits too, as np.sqrt(np.maximum(x, 0)) is"
            )
        for substeps in SUBSTEPS:
            if ((error := self._on_probe(substeps)) <= self._wanted).all():
                break
        if not (error <= self._most).all():
            raise InputError(
                f"the step dt={self._dt:g} is too long for the ODE: {substeps} Runge-Kutta substeps do not follow "
                f"state {(error <= self._most).argmin()}. Shorten it, or take the fastest modes to be instant."
            )
        return Integration(substeps, error)

    def choose(self) -> Integration:
        """The fewest substeps whose error is as small as is wanted; or else nearly as small as it can be made."""
        counts = SUBSTEPS[SUBSTEPS.index(self.first_guess().substeps) :]
        search = Search(self._rates, self._dt, self._n, self._box)
        first = self._with(counts[0], search)
        if len(counts) == 1 or (self._excess(first) <= 1 and not first.obstacle):
            return first
        best = self._with(counts[-1], search)
        enough = max(1, 1.3 * self._excess(best))
        low, high = -1, len(counts) - 1
        while high - low > 1:
            middle = (low + high) // 2 if low >= 0 else 0
            tried = self._with(counts[middle], search) if middle else first
            if self._excess(tried) <= enough and bool(tried.obstacle) <= bool(best.obstacle):
                best, high = tried, middle
            else:
                low = middle
        return best

    def _excess(self, found: Integration) -> float:
        return float((found.error / np.maximum(self._wanted, 1e-300)).max())

    def _with(self, substeps: int, search: Search) -> Integration:
        if self._rates.untraced:
            return Integration(substeps, self._measured(substeps, search, self._rates.probe[:0]))
        (low, high), bounds = self._bounds(substeps)
        errors = _BOUND_MARGIN * bounds.error
        if (errors <= self._wanted).all():
            return Integration(substeps, errors.max(0), bounded=True)
        rng, rough = np.random.default_rng(0), np.flatnonzero(bounds.kinked | bounds.steep)
        rows = rng.choice(rough, _HINTS) if len(rough) else rough
        measured = self._measured(substeps, search, rng.uniform(low[rows], high[rows]))
        steep = errors[bounds.steep & ~bounds.kinked].max(0, initial=0)
        error = np.maximum(measured, np.where(steep <= np.minimum(_LOOSEST * measured, self._most), steep, 0))
        at_kinks = errors[bounds.kinked].max(0, initial=0) if self._has_kinks else 0 * error
        if not (error <= self._most).all():
            reason = "the ODE's substeps do not follow it everywhere: shorten dt"
            return Integration(substeps, error, obstacle=reason)
        if not (at_kinks <= self._most).all():
            reason = "no useful bound on the ODE's integration error was found at its kinks and jumps: shorten dt"
            return Integration(substeps, error, obstacle=reason)
        error = np.maximum(error, at_kinks)
        return Integration(substeps, np.minimum(error, errors.max(0)), bounded=bool((errors <= error).all()))

    def _measured(self, substeps: int, search: Search, hints: np.ndarray) -> np.ndarray:
        return np.maximum(self._on_probe(substeps), _SEARCH_MARGIN * search.worst(substeps, hints))

    @property
    def _has_kinks(self) -> bool:
        """A box whose paths have no enclosure may meet any kink that the rates have."""
        return self._rates.tape.has_kinks_in(self._n)

    def _bounds(self, substeps: int) -> tuple[Box, Bounds]:
        def cost(low: np.ndarray, high: np.ndarray) -> np.ndarray:
            found = error_bounds(self._rates.tape, low, high, self._dt, substeps)
            return (found.kinked | found.steep) * (found.error / np.maximum(self._wanted, 1e-300)).max(1).clip(0, 1e20)

        parts = refined(cost, self._box, _PARTS)
        return parts, error_bounds(self._rates.tape, *parts, self._dt, substeps)
