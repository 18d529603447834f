"""The largest ellipsoid that a backup is safe from, and the LQR that allows the largest."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from neurosee.proof.terminal.check import Hint, checked
from neurosee.proof.terminal.closed_loop import ClosedLoops
from neurosee.proof.terminal.terminal_set import ObservedSet, TerminalSet
from neurosee.proof.terminal.tube import Tube
from neurosee.sets.ellipsoids import Product, enclosing
from neurosee.synthesis.gains import Lqr
from neurosee.synthesis.terminal import observed
from neurosee.synthesis.terminal.descent import Descent
from neurosee.synthesis.terminal.joint_set import joint_set
from neurosee.synthesis.terminal.trials import opposed, worst_case
from neurosee.synthesis.terminal.tubes import Tubes
from neurosee.system.problem import Problem
from neurosee.system.safe_start import Equilibrium

_EFFORTS = (-2.5, -5.0, -9.0, 0.0, 2.5, 5.0)  # log weights on the actions
_MUTATIONS = 30
_MOST_STEPS = 512  # an enlarged start must settle within so many steps, or as quickly as the first
_SEARCH_WORK, _CLIMB_WORK = 2e9, 2e8  # in `Tubes.work`
_CLIMBS, _CLIMB_STEPS = 5, 12  # the steps are for each state and action
_HELD = 0.85  # of the ellipsoid's size: pushed about, the backup must stay inside, or nothing could arrive
_TRIAL_STEPS = 600
_TRIAL_MARGIN, _ERROR_MARGIN = 1.5, 1.15  # factors on the ellipsoid and on the errors, which trials must withstand


@dataclass(frozen=True)
class _Attempt:
    start: TerminalSet | None
    merit: float  # the mean log of its axes; far below any such where there is none, and more so the further off
    safe_gain: np.ndarray | None = None  # an LQR whose ultimate bound is proved safe, but fits no proved start
    steps: int = 0  # in which the start's tube settles
    hint: Hint | None = None

    def result(self, loops: ClosedLoops) -> TerminalSet | None:
        return None if self.start is None or self.hint is None else checked(self.start, loops, self.hint)


def search_start(problem: Problem, equilibrium: Equilibrium, any_will_do: bool = False) -> TerminalSet | None:
    """With the user's backup, or else an LQR. It is proved if it can be."""
    if problem.sensor is not None:
        return observed.search_start(problem, equilibrium, any_will_do)
    loops = ClosedLoops(problem, equilibrium)
    if loops.room.min() <= 0:
        return None
    if problem.backup is not None:
        return _attempt(Tubes(loops, None), None, -np.inf).result(loops) or _by_trial(problem, equilibrium, None)
    lqr = Lqr(problem, equilibrium)
    gains = [lqr.gain(lqr.weights(effort)) for effort in _EFFORTS]
    if gains[0] is None:
        return None
    tubes = Tubes(loops, gains[0])
    best = _best_regulator(tubes, lqr, any_will_do)
    if best.start is None and problem.actions is None:
        best = max(best, _by_descent(tubes, lqr, any_will_do), key=lambda each: each.merit)
    if best.start is not None:
        return best.result(loops)
    # A tube takes the rounding to a discrete action for an opponent, which can be far too gloomy.
    tried = [best.safe_gain, *(gains[:3] if problem.actions is not None else ())]
    return next(filter(None, (_by_trial(problem, equilibrium, gain) for gain in tried if gain is not None)), None)


def enlarged(start: TerminalSet, problem: Problem) -> TerminalSet | None:
    """As `families.enlarged`, about one equilibrium."""
    if isinstance(start, ObservedSet):
        return observed.enlarged(start, problem)
    equilibrium = start.centre, start.rest_action
    loops, gain = ClosedLoops(problem, equilibrium), start.gain if problem.backup is None else None
    if not loops.proves:
        return None
    tubes = Tubes(loops, gain)
    best = _attempt(tubes, gain, -np.inf)
    tubes.most_steps = max(best.steps, _MOST_STEPS)
    if gain is not None:
        other = _best_regulator(tubes, Lqr(problem, equilibrium), False, tubes.work + _SEARCH_WORK)
        best = max(best, other, key=lambda each: each.merit)
    if best.start is None:
        return None if gain is None else _by_descent(tubes, Lqr(problem, equilibrium), False).result(loops)
    gain = None if gain is None else best.start.gain
    if (half := tubes.best_box(gain)[0]) is not None:
        for climbed in _climb(tubes, gain, half):
            best = max(best, climbed, key=lambda each: each.merit)
    return best.result(loops)


def proved_again(start: TerminalSet, problem: Problem) -> TerminalSet | None:
    """A proved start about the same equilibrium, found quickly if its backup still serves."""
    if isinstance(start, ObservedSet):
        return observed.enlarged(start, problem)
    loops, gain = (
        ClosedLoops(problem, (start.centre, start.rest_action)),
        start.gain if problem.backup is None else None,
    )
    if loops.room.min() <= 0 or not loops.proves:
        return None
    found = _attempt(Tubes(loops, gain), gain, -np.inf).result(loops) or enlarged(start, problem)
    return found if found is not None and found.proved else None


def _climb(tubes: Tubes, gain: np.ndarray | None, half: np.ndarray) -> Iterator[_Attempt]:
    """Random changes to the box and to the gain itself. It yields now and then, if the whole tube holds."""
    unit, rng = tubes.problem.state_range, np.random.default_rng(0)

    def size(gain: np.ndarray | None, half: np.ndarray) -> float:
        tube = tubes.guess(gain, half)
        if tube is None or tube.excess >= 1:
            return -np.inf if tube is None else -1e3 - tube.excess
        return Product.inside(tube.normals * unit).size

    def factors(count: int) -> np.ndarray:
        return np.exp(0.18 * rng.standard_normal(count) * (rng.random(count) < 3 / len(half)))

    for _ in range(_CLIMBS):
        best, enough = size(gain, half), tubes.work + _CLIMB_WORK
        for number in range(_CLIMB_STEPS * len(half)):
            other = gain * factors(len(unit)) if gain is not None and number % 2 else gain
            box = np.minimum(half * factors(len(half)), tubes.room)
            if (found := size(other, box)) > best:
                best, gain, half = found, other, box
            if tubes.work > enough:
                break
        if (tube := tubes.tube(gain, half)) is not None:
            yield _holding_its_ultimate_bound(tubes, gain, half, tube)


def _best_regulator(tubes: Tubes, lqr: Lqr, any_will_do: bool, most_work: float = np.inf) -> _Attempt:
    best, most = _Attempt(None, -np.inf), (1 if any_will_do else 3) * _MUTATIONS

    def merit(gain: np.ndarray) -> float:
        nonlocal best
        attempt = _attempt(tubes, gain, best.merit)
        best = max(best, attempt, key=lambda each: each.merit)
        return attempt.merit

    for number in lqr.search(merit, _EFFORTS, most, np.random.default_rng(0), share=0.6):
        if tubes.work > most_work or (best.start is not None and (any_will_do or number >= len(_EFFORTS) + _MUTATIONS)):
            break
    return best


def _by_descent(tubes: Tubes, lqr: Lqr, any_will_do: bool) -> _Attempt:
    """With many states and little to spare, no random gain will do, and no ellipsoid holds the ultimate bound."""
    tried, sides = [lqr.weights(effort) for effort in _EFFORTS], np.arange(len(tubes.room))
    descent = Descent.from_best(tubes, lqr.gain, tried, sides)
    if (loop := descent.loop) is not None:
        tubes.try_leading(loop.controller, descent.half)
    if descent.tube(any_will_do) is None or (loop := descent.loop) is None:
        return _Attempt(None, -np.inf)
    if (tube := tubes.tube(loop.controller, descent.half)) is None or (settled := descent.settled(tube)) is None:
        return _Attempt(None, -np.inf)
    loops, held = tubes.loops, joint_set(tube.normals, settled, tubes.loops.unit)
    start = replace(_start(tubes.problem, (loops.x, loops.u), loop.controller), **vars(held))
    return _Attempt(
        start, Product.inside(tube.normals * loops.unit).size, steps=tube.steps, hint=tubes.hint(descent.half)
    )


def _attempt(tubes: Tubes, gain: np.ndarray | None, to_beat: float) -> _Attempt:
    for _ in range(4):  # each failure of the whole tube adds a piece to those that the guesses see
        half, merit = tubes.best_box(gain)
        if half is None or merit < to_beat + 0.02:
            return _Attempt(None, merit if half is None else -np.inf)
        if (tube := tubes.tube(gain, half)) is not None:
            return _holding_its_ultimate_bound(tubes, gain, half, tube)
    return _Attempt(None, -1e3)


def _holding_its_ultimate_bound(tubes: Tubes, gain: np.ndarray | None, half: np.ndarray, tube: Tube) -> _Attempt:
    loops, problem, unit = tubes.loops, tubes.problem, tubes.problem.state_range
    cloud = _ultimate_bound(_start(problem, (loops.x, loops.u), gain), min(max(tube.steps, 32), _TRIAL_STEPS))
    product = Product.inside(tube.normals * unit, cloud / unit, 0.98 * _HELD)
    start = _start(problem, (loops.x, loops.u), gain, product)
    ultimate = 1 + start.depth(loops.x + cloud).max()
    if not ultimate <= _HELD:
        return _Attempt(None, -100 - min(ultimate, 100), gain)
    return _Attempt(start, product.size, steps=tube.steps, hint=tubes.hint(half))


def _start(
    problem: Problem,
    equilibrium: Equilibrium,
    gain: np.ndarray | None,
    product: Product | None = None,
) -> TerminalSet:
    """`product` is in shares of the states' ranges."""
    product = product or Product(np.eye(problem.n), np.ones((problem.n, 1)))
    gain = np.zeros((problem.m, problem.n)) if gain is None else gain
    root = (1 + 1e-6) * product.root / problem.state_range[:, None]
    return TerminalSet(problem, equilibrium[0], root, product.groups, equilibrium[1], gain, np.array(False))


def _ultimate_bound(start: TerminalSet, steps: int) -> np.ndarray:
    """Offsets to which the backup can be pushed from its rest: with discrete actions, its whole limit cycle."""
    path = opposed(start.as_safe_start(), np.tile(start.centre, (128, 1)), steps, np.random.default_rng(0))
    return start.problem.wrap(np.concatenate(list(path)), start.centre) - start.centre


def _by_trial(problem: Problem, equilibrium: Equilibrium, gain: np.ndarray | None) -> TerminalSet | None:
    """An ellipsoid about the ultimate bound that trials support with a margin, where no tube proves one.

    That is so for a switching backup, and where the rest itself moves far with the parameters.
    """
    centre, rng, unit = equilibrium[0], np.random.default_rng(0), problem.state_range
    cloud = _ultimate_bound(_start(problem, equilibrium, gain), _TRIAL_STEPS)
    if problem.violated(centre + cloud).any():
        return None
    spread = enclosing(cloud / unit) / _HELD**2
    for radius in 0.25 * 0.6 ** np.arange(12):
        shape = spread + radius**2 * np.eye(problem.n)
        start = _start(problem, equilibrium, gain, Product(shape, np.ones((problem.n, 1))))
        axes = np.linalg.cholesky(shape) * unit[:, None]
        places = rng.standard_normal((512, problem.n))
        for _ in range(4):  # uniform samples miss a thin leak, so later ones climb toward the worst so far
            places /= np.linalg.norm(places, axis=1, keepdims=True)
            x = problem.wrap(centre + _TRIAL_MARGIN * places @ axes.T)
            if problem.violated(x).any():
                break
            worst, end = worst_case(start.as_safe_start(), x, _TRIAL_STEPS, rng, _ERROR_MARGIN)
            if worst.max() > 0 or start.depth(end).max() > _TRIAL_MARGIN - 1:
                break
            places = np.repeat(places[np.argsort(-worst)[:32]], 16, 0) + 0.2 * rng.standard_normal(places.shape)
        else:
            return start
    return None
