"""How many substeps an `Ode` takes within a problem's limits, and the error that is allowed for them.

That error is bounded from the trace, if the bound is small enough to cost little. If not, what kinks and jumps add to
it is bounded all the same. The rest, which is that of a smooth system, is the worst that a search finds, with a margin.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neurosee.base.arrays import show
from neurosee.errors import InputError
from neurosee.sets.ranges import Box
from neurosee.sets.refinement import refined
from neurosee.system.function import Function
from neurosee.system.integration.bound import error_bounds
from neurosee.system.integration.path_bounds import PathBounds
from neurosee.system.integration.runge_kutta import SUBSTEPS, runge_kutta, stepped
from neurosee.system.integration.search import Search

_REFERENCE = 96  # substeps
_PROBE_MARGIN, _SEARCH_MARGIN = 2.0, 1.25
_BOUND_MARGIN = 1.05  # a plant that calls the same `Ode` has a small error of its own
_SHARE_OF_BOUND = 0.2  # of the user's: more substeps are taken until the error is no more than this
_LENIENCE = 2.5  # times as much for what kinks add. It falls slowly, and each substep slows the guard
_TOO_COARSE = 0.01  # of a state's range
_LOOSEST = 30  # times the worst that is found: a looser bound on a part that is merely steep is not used
_REFINED_AT = 4  # substeps
_HINTS, _REMEMBERED, _HALVINGS = 256, 64, 16
_SHORTEN = "shorten dt, and run the plant at that step"


@dataclass(frozen=True)
class Integration:
    substeps: int
    error: np.ndarray  # for each state
    bounded: bool = False  # whether no part of the error is measured
    obstacle: str | None = None  # why no proof may depend on it, if so
    paths: PathBounds | None = None  # of a model that is made from an `Ode`'s, with every error of a step in them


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
    """As the probe alone shows it. Fingerprints depend on this, so it must stay the same from release to release."""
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
        self._require_defined()
        for substeps in SUBSTEPS:
            if ((error := self._on_probe(substeps)) <= self._wanted).all():
                break
        if not (error <= self._most).all():
            raise self._too_long(int((error <= self._most).argmin()))
        return Integration(substeps, error)

    @np.errstate(all="ignore")
    def _require_defined(self) -> None:
        """Rates that fail far outside the limits, or overflow, show only that the method itself has diverged."""
        z, (low, high), n = self._rates.probe[np.isnan(self._exact).any(1)], self._box, self._n

        def rates(x: np.ndarray) -> np.ndarray:
            value = self._rates(np.hstack([x, z[:, n:]]))
            near = (np.abs(x - (low + high)[:n] / 2) <= (high - low)[:n]).all(1)
            if (undefined := near & np.isnan(value).any(1)).any():
                raise InputError(
                    f"the ODE's rates become NaN within a step from (x, u, parameters)={show(z[undefined][0])}: "
                    "they must be defined a little beyond the limits too, as np.sqrt(np.maximum(x, 0)) is"
                )
            return value

        if len(z):
            runge_kutta(rates, z[:, :n], self._dt, _REFERENCE)

    @np.errstate(all="ignore")
    def _too_long(self, state: int) -> InputError:
        z, most = self._rates.probe, SUBSTEPS[-1]

        def errors(dt: float) -> np.ndarray:
            coarse, fine = (stepped(self._rates, dt, self._n, count).plain(z) for count in (most, _REFERENCE))
            return np.nan_to_num(_PROBE_MARGIN * np.abs(coarse - fine), nan=np.inf)

        shorter = (dt for dt in self._dt / 2.0 ** np.arange(1, _HALVINGS) if (errors(dt) <= self._most / 4).all())
        length = "" if (dt := next(shorter, None)) is None else f" to {dt:.2g}"
        return InputError(
            f"the step dt={self._dt:g} is too long for the ODE, which is stiff at (x, u, parameters)="
            f"{show(z[errors(self._dt)[:, state].argmax()])}: {most} Runge-Kutta substeps do not follow state {state}. "
            f"Shorten it{length}, and run the plant at that step; narrow the limits to keep out of such states; or "
            "take the fastest modes to be instant, with a half_width that covers them."
        )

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
        return float((found.error / np.maximum(self._wanted, 1e-300)).max()) / (_LENIENCE if self._has_kinks else 1)

    def _with(self, substeps: int, search: Search) -> Integration:
        if self._rates.untraced:
            return Integration(substeps, self._measured(substeps, search, self._rates.probe[:0]))
        low, high = self._parts
        bounds = error_bounds(self._rates.tape, low, high, self._dt, substeps)
        errors = _BOUND_MARGIN * bounds.error
        if (errors <= self._wanted).all():
            return Integration(substeps, errors.max(0), bounded=True)
        rng, rough = np.random.default_rng(0), np.flatnonzero(bounds.kinked | bounds.steep)
        rows = rng.choice(rough, _HINTS) if len(rough) else rough
        measured = self._measured(substeps, search, rng.uniform(low[rows], high[rows]))
        if not (measured <= self._most).all():
            return Integration(
                substeps, measured, obstacle=f"the ODE's substeps do not follow it everywhere: {_SHORTEN}"
            )
        allowed = np.minimum(errors, measured + _BOUND_MARGIN * bounds.by_kinks)
        steep = allowed[bounds.steep & ~bounds.kinked].max(0, initial=0)
        error = np.maximum(measured, np.where(steep <= np.minimum(_LOOSEST * measured, self._most), steep, 0))
        # A path that is lost may meet any kink that the rates have.
        at_kinks = allowed[bounds.kinked | (bounds.lost & self._has_kinks)].max(0, initial=0)
        if not (at_kinks <= self._most).all():
            reason = f"no useful bound on the ODE's integration error was found at its kinks and jumps: {_SHORTEN}"
            return Integration(substeps, error, obstacle=reason)
        error = np.maximum(error, at_kinks)
        return Integration(substeps, np.minimum(error, errors.max(0)), bounded=bool((errors <= error).all()))

    def _measured(self, substeps: int, search: Search, hints: np.ndarray) -> np.ndarray:
        return np.maximum(self._on_probe(substeps), _SEARCH_MARGIN * search.worst(substeps, hints))

    @cached_property
    def _has_kinks(self) -> bool:
        return not self._rates.untraced and self._rates.tape.has_kinks_in(self._n)

    @cached_property
    def _parts(self) -> Box:
        """One partition serves every number of substeps. What kinks add falls about in proportion to that number."""
        substeps = max(self.first_guess().substeps, _REFINED_AT)

        def cost(low: np.ndarray, high: np.ndarray) -> np.ndarray:
            found = error_bounds(self._rates.tape, low, high, self._dt, substeps)
            return substeps * (found.by_kinks / np.maximum(self._wanted, 1e-300)).max(1).clip(0, 1e20)

        return refined(cost, self._box)
