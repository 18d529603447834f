"""The largest ellipsoid that a backup is safe from, and the LQR that allows the largest."""

from dataclasses import dataclass, replace

import numpy as np

from neurosee.proof.terminal.check import Hint, checked
from neurosee.proof.terminal.closed_loop import ClosedLoops
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.proof.terminal.tube import Tube
from neurosee.sets.ellipsoids import Product, enclosing
from neurosee.synthesis.gains import Lqr
from neurosee.synthesis.terminal import observed
from neurosee.synthesis.terminal.descent import Descent
from neurosee.synthesis.terminal.joint_set import joint_set
from neurosee.synthesis.terminal.trials import opposed, worst_case
from neurosee.synthesis.terminal.tubes import Tubes
from neurosee.system.safe_start import Equilibrium
from neurosee.system.system import System

_EFFORTS = (-2.5, -5.0, -9.0, 0.0, 2.5, 5.0)  # log weights on the actions
_MUTATIONS = 30
_HELD = 0.85  # of the ellipsoid's size: the ultimate bound must be inside, or no tube could arrive
_TRIAL_STEPS = 600
_TRIAL_MARGIN, _ERROR_MARGIN = 1.5, 1.15  # factors on the ellipsoid and on the errors, which trials must withstand


@dataclass(frozen=True)
class Attempt:
    start: TerminalSet | None
    merit: float  # the mean log of its axes; far below any such where there is none, and more so the further off
    safe_gain: np.ndarray | None = None  # an LQR whose ultimate bound is proved safe, but fits no proved start
    steps: int = 0  # in which the start's tube settles
    hint: Hint | None = None

    def result(self, loops: ClosedLoops) -> TerminalSet | None:
        return None if self.start is None or self.hint is None else checked(self.start, loops, self.hint)


def search_start(system: System, equilibrium: Equilibrium, any_will_do: bool = False) -> TerminalSet | None:
    """With the user's backup, or else an LQR. It is proved if it can be."""
    if system.sensor is not None:
        return observed.search_start(system, equilibrium, any_will_do)
    loops = ClosedLoops(system, equilibrium)
    if loops.room.min() <= 0:
        return None
    if system.backup is not None:
        return attempt(Tubes(loops, None), None, -np.inf).result(loops) or _by_trial(system, equilibrium, None)
    lqr = Lqr(system, equilibrium)
    gains = [lqr.gain(lqr.weights(effort)) for effort in _EFFORTS]
    if gains[0] is None:
        return None
    tubes = Tubes(loops, gains[0])
    best = best_regulator(tubes, lqr, any_will_do)
    if best.start is None and system.actions is None:
        best = max(best, by_descent(tubes, lqr, any_will_do), key=lambda each: each.merit)
    if best.start is not None:
        return best.result(loops)
    # A tube takes the rounding to a discrete action for a worst-case disturbance, which can be far too conservative.
    tried = [best.safe_gain, *(gains[:3] if system.actions is not None else ())]
    return next(filter(None, (_by_trial(system, equilibrium, gain) for gain in tried if gain is not None)), None)


def best_regulator(tubes: Tubes, lqr: Lqr, any_will_do: bool, most_work: float = np.inf) -> Attempt:
    best, most = Attempt(None, -np.inf), (1 if any_will_do else 3) * _MUTATIONS

    def merit(gain: np.ndarray) -> float:
        nonlocal best
        found = attempt(tubes, gain, best.merit)
        best = max(best, found, key=lambda each: each.merit)
        return found.merit

    for number in lqr.search(merit, _EFFORTS, most, np.random.default_rng(0), share=0.6):
        if tubes.work > most_work or (best.start is not None and (any_will_do or number >= len(_EFFORTS) + _MUTATIONS)):
            break
    return best


def by_descent(tubes: Tubes, lqr: Lqr, any_will_do: bool) -> Attempt:
    """With many states and little to spare, no random gain will do, and no ellipsoid holds the ultimate bound."""
    tried, sides = [lqr.weights(effort) for effort in _EFFORTS], np.arange(len(tubes.room))
    descent = Descent.from_best(tubes, lqr.gain, tried, sides)
    if (loop := descent.loop) is not None:
        tubes.try_leading(loop.controller, descent.half)
    if descent.tube(any_will_do) is None or (loop := descent.loop) is None:
        return Attempt(None, -np.inf)
    if (tube := tubes.tube(loop.controller, descent.half)) is None or (settled := descent.settled(tube)) is None:
        return Attempt(None, -np.inf)
    loops, held = tubes.loops, joint_set(tube.normals, settled, tubes.loops.unit)
    start = replace(_start(tubes.system, (loops.x, loops.u), loop.controller), **vars(held))
    return Attempt(
        start, Product.inside(tube.normals * loops.unit).size, steps=tube.steps, hint=tubes.hint(descent.half)
    )


def attempt(tubes: Tubes, gain: np.ndarray | None, to_beat: float) -> Attempt:
    for _ in range(4):  # each failure of the whole tube adds a piece to those that the guesses see
        half, merit = tubes.best_box(gain)
        if half is None or merit < to_beat + 0.02:
            return Attempt(None, merit if half is None else -np.inf)
        if (tube := tubes.tube(gain, half)) is not None:
            return holding_its_ultimate_bound(tubes, gain, half, tube)
    return Attempt(None, -1e3)


def holding_its_ultimate_bound(tubes: Tubes, gain: np.ndarray | None, half: np.ndarray, tube: Tube) -> Attempt:
    loops, system, unit = tubes.loops, tubes.system, tubes.system.state_range
    cloud = _ultimate_bound(_start(system, (loops.x, loops.u), gain), min(max(tube.steps, 32), _TRIAL_STEPS))
    product = Product.inside(tube.normals * unit, cloud / unit, 0.98 * _HELD)
    start = _start(system, (loops.x, loops.u), gain, product)
    ultimate = 1 + start.depth(loops.x + cloud).max()
    if not ultimate <= _HELD:
        return Attempt(None, -100 - min(ultimate, 100), gain)
    return Attempt(start, product.size, steps=tube.steps, hint=tubes.hint(half))


def _start(
    system: System,
    equilibrium: Equilibrium,
    gain: np.ndarray | None,
    product: Product | None = None,
) -> TerminalSet:
    """`product` is in shares of the states' ranges."""
    product = product or Product(np.eye(system.n), np.ones((system.n, 1)))
    gain = np.zeros((system.m, system.n)) if gain is None else gain
    root = (1 + 1e-6) * product.root / system.state_range[:, None]
    return TerminalSet(system, equilibrium[0], root, product.groups, equilibrium[1], gain, np.array(False))


def _ultimate_bound(start: TerminalSet, steps: int) -> np.ndarray:
    """Offsets to which the backup can be driven from its equilibrium: with discrete actions, its whole limit cycle."""
    path = opposed(start.as_safe_start(), np.tile(start.centre, (128, 1)), steps, np.random.default_rng(0))
    return start.system.wrap(np.concatenate(list(path)), start.centre) - start.centre


def _by_trial(system: System, equilibrium: Equilibrium, gain: np.ndarray | None) -> TerminalSet | None:
    """An ellipsoid about the ultimate bound that trials support with a margin, where no tube proves one.

    That is so for a switching backup, and where the equilibrium itself moves far with the parameters.
    """
    centre, rng, unit = equilibrium[0], np.random.default_rng(0), system.state_range
    cloud = _ultimate_bound(_start(system, equilibrium, gain), _TRIAL_STEPS)
    if system.violated(centre + cloud).any():
        return None
    spread = enclosing(cloud / unit) / _HELD**2
    for radius in 0.25 * 0.6 ** np.arange(12):
        shape = spread + radius**2 * np.eye(system.n)
        start = _start(system, equilibrium, gain, Product(shape, np.ones((system.n, 1))))
        axes = np.linalg.cholesky(shape) * unit[:, None]
        places = rng.standard_normal((512, system.n))
        for _ in range(4):  # uniform samples miss a thin leak, so later ones climb toward the worst so far
            places /= np.linalg.norm(places, axis=1, keepdims=True)
            x = system.wrap(centre + _TRIAL_MARGIN * places @ axes.T)
            if system.violated(x).any():
                break
            worst, end = worst_case(start.as_safe_start(), x, _TRIAL_STEPS, rng, _ERROR_MARGIN)
            if worst.max() > 0 or start.depth(end).max() > _TRIAL_MARGIN - 1:
                break
            places = np.repeat(places[np.argsort(-worst)[:32]], 16, 0) + 0.2 * rng.standard_normal(places.shape)
        else:
            return start
    return None
