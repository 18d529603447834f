"""The largest ellipsoid that a backup is safe from, and the LQR that allows the largest."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from neurosee.proof.terminal.check import checked
from neurosee.proof.terminal.closed_loop import ClosedLoops, Form, Hint
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.proof.terminal.tube import Tube
from neurosee.sets.ellipsoids import Product, enclosing
from neurosee.synthesis.candidates import Candidate, results
from neurosee.synthesis.gains import Lqr
from neurosee.synthesis.settings import USUAL, Heuristic, RegulatorSettings, Settings
from neurosee.synthesis.terminal.descent import Descent
from neurosee.synthesis.terminal.observed import with_observer
from neurosee.synthesis.terminal.shapes import uncut_set
from neurosee.synthesis.terminal.trials import opposed, worst_case
from neurosee.synthesis.terminal.tubes import Tubes
from neurosee.system.safe_start import Equilibrium
from neurosee.system.system import System


@dataclass(frozen=True)
class Attempt:
    start: TerminalSet | None
    merit: float  # the mean log of its axes; far below any such where there is none, and more so the further off
    safe_gain: np.ndarray | None = None  # an LQR whose ultimate bound is proved safe, but fits no proved start
    steps: int = 0  # in which the start's tube settles
    hint: Hint | None = None

    def __lt__(self, other: "Attempt") -> bool:
        return self.merit < other.merit

    def result(self, loops: ClosedLoops) -> TerminalSet | None:
        return None if self.start is None or self.hint is None else checked(self.start, loops, self.hint)


def search_start(
    system: System, equilibrium: Equilibrium, settings: Settings = USUAL, any_will_do: bool = False
) -> TerminalSet | None:
    """With the user's backup, or else an LQR. It is proved if it can be."""
    if system.sensor is not None:
        return with_observer(system, equilibrium, settings, any_will_do)
    if (loops := ClosedLoops(system, equilibrium)).room.min() <= 0:
        return None
    candidates = _for_lqr(loops, settings, any_will_do) if system.backup is None else _for_backup(loops, settings)
    return next(results(candidates, settings), None)


def _for_backup(loops: ClosedLoops, settings: Settings) -> Iterator[Candidate[TerminalSet]]:
    yield Candidate(None, True, lambda: attempt(Tubes(loops, None, settings), None).result(loops))
    yield Candidate(Heuristic.TRIALS, True, partial(_by_trial, loops, None, settings.regulator))


def _for_lqr(loops: ClosedLoops, settings: Settings, any_will_do: bool) -> Iterator[Candidate[TerminalSet]]:
    lqr, discrete = Lqr(loops.system, (loops.x, loops.u)), loops.system.actions is not None
    gains = [lqr.gain(lqr.weights(effort)) for effort in settings.regulator.efforts[:3]]
    if gains[0] is None:
        return
    best = best_regulator(tubes := Tubes(loops, gains[0], settings), lqr, any_will_do)
    yield Candidate(None, True, partial(best.result, loops))
    yield Candidate(Heuristic.DESCENT, not discrete, partial(by_descent, tubes, lqr, any_will_do))
    # A tube takes the rounding to a discrete action for a worst-case disturbance, which can be far too conservative.
    for gain in (best.safe_gain, *gains * discrete):
        yield Candidate(Heuristic.TRIALS, gain is not None, partial(_by_trial, loops, gain, settings.regulator))


def best_regulator(tubes: Tubes, lqr: Lqr, any_will_do: bool, most_work: float = np.inf) -> Attempt:
    """Among LQRs with even weights, and then random changes to the best one's."""
    settings, how, best = tubes.settings, tubes.settings.regulator, Attempt(None, -np.inf)

    def merit(gain: np.ndarray) -> float:
        nonlocal best
        best = max(best, found := attempt(tubes, gain, best.merit))
        return found.merit

    most, even, best_even = (1 if any_will_do else 3) * how.mutations, len(how.efforts), best
    for number in lqr.search(merit, how.efforts, most, np.random.default_rng(0), share=0.6):
        best_even = best if number < even else best_even
        if tubes.work > most_work or (best.start is not None and (any_will_do or number >= even + how.mutations)):
            break
        if number == even - 1 and not settings.tries(Heuristic.MUTATED_GAINS):
            break
    settings.keep(None if best is best_even else Heuristic.MUTATED_GAINS)
    return best


def by_descent(tubes: Tubes, lqr: Lqr, any_will_do: bool = False) -> TerminalSet | None:
    """With many states and little to spare, no random gain will do, and no ellipsoid holds the ultimate bound."""
    descent = Descent.from_best(tubes, lqr.gain, map(lqr.weights, tubes.settings.regulator.efforts))
    if (loop := descent.loop) is not None:
        tubes.try_form(Form.LEADING, loop.controller, descent.half)
    return descent.terminal_set(any_will_do)


def attempt(tubes: Tubes, gain: np.ndarray | None, to_beat: float = -np.inf) -> Attempt:
    for _ in range(tubes.settings.regulator.boxes):
        half, merit = tubes.best_box(gain)
        if half is None or merit < to_beat + 0.02:
            return Attempt(None, merit if half is None else -np.inf)
        if (tube := tubes.tube(gain, half)) is not None:
            return holding_its_ultimate_bound(tubes, gain, half, tube)
    return Attempt(None, -1e3)


def holding_its_ultimate_bound(tubes: Tubes, gain: np.ndarray | None, half: np.ndarray, tube: Tube) -> Attempt:
    loops, unit, how = tubes.loops, tubes.system.state_range, tubes.settings.regulator
    cloud = _ultimate_bound(uncut_set(loops, gain), min(max(tube.steps, 32), how.trial_steps))
    product = Product.inside(tube.normals * unit, cloud / unit, 0.98 * how.held)
    start = uncut_set(loops, gain, product)
    ultimate = 1 + start.depth(loops.x + cloud).max()
    if not ultimate <= how.held:
        return Attempt(None, -100 - min(ultimate, 100), gain)
    return Attempt(start, product.size, steps=tube.steps, hint=tubes.hint(half))


def _ultimate_bound(start: TerminalSet, steps: int) -> np.ndarray:
    """Offsets to which the backup can be driven from its equilibrium: with discrete actions, its whole limit cycle."""
    path = opposed(start.as_safe_start(), np.tile(start.centre, (128, 1)), steps, np.random.default_rng(0))
    return start.system.wrap(np.concatenate(list(path)), start.centre) - start.centre


def _by_trial(loops: ClosedLoops, gain: np.ndarray | None, how: RegulatorSettings) -> TerminalSet | None:
    """An ellipsoid about the ultimate bound that trials support with a margin, where no tube proves one.

    That is so for a switching backup, and where the equilibrium itself moves far with the parameters.
    """
    system, centre, rng, unit = loops.system, loops.x, np.random.default_rng(0), loops.unit
    cloud = _ultimate_bound(uncut_set(loops, gain), how.trial_steps)
    if system.violated(centre + cloud).any():
        return None
    spread = enclosing(cloud / unit) / how.held**2
    for radius in 0.25 * 0.6 ** np.arange(12):
        shape = spread + radius**2 * np.eye(system.n)
        start = uncut_set(loops, gain, Product(shape, np.ones((system.n, 1))))
        axes = np.linalg.cholesky(shape) * unit[:, None]
        places = rng.standard_normal((512, system.n))
        for _ in range(4):  # uniform samples miss a thin leak, so later ones climb toward the worst so far
            places /= np.linalg.norm(places, axis=1, keepdims=True)
            x = system.wrap(centre + how.trial_margin * places @ axes.T)
            if system.violated(x).any():
                break
            worst, end = worst_case(start.as_safe_start(), x, how.trial_steps, rng, how.error_margin)
            if worst.max() > 0 or start.depth(end).max() > how.trial_margin - 1:
                break
            places = np.repeat(places[np.argsort(-worst)[:32]], 16, 0) + 0.2 * rng.standard_normal(places.shape)
        else:
            return start
    return None
