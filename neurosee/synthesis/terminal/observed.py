"""The search for an observer, a backup on its estimate, and a box about the equilibrium that they never leave."""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit, logit

from neurosee.proof.terminal.check import checked
from neurosee.proof.terminal.observed_loop import Compensator, ObservedLoops
from neurosee.proof.terminal.terminal_set import ObservedSet, TerminalSet
from neurosee.proof.terminal.tube import Tube
from neurosee.synthesis.equilibrium import equilibrium_near
from neurosee.synthesis.observers import Compensators
from neurosee.synthesis.terminal.joint_set import default_initial, joint_set, known_states, settled_set
from neurosee.synthesis.terminal.tubes import Tubes
from neurosee.system.problem import Problem
from neurosee.system.safe_start import Equilibrium

_EFFORTS, _TRUSTS = (0.0, -2.5, -5.0, 2.5), (0.0, -4.0, 4.0)  # log weights on the actions, and on the readings' errors
# Turn by turn: the power on the share of the box that the drift takes; and the offset, as a share of the room, at which
# a tube's centre should be able to end.
_TURNS = ((2, 0.2), (4, 0.2), (6, 0.15), (10, 0.03), (14, 0.0), (20, 0.0))
_NEWTON_STEPS = 8  # in a turn
_ROOMY, _HOPELESS = 0.87, 1.3  # such shares: one that ends the search, and one that does so without a result
_FINER, _QUICK = 4, 1024  # times the usual pieces of the parameters' region, for a loop that settles in so many steps
_ARRIVAL = 0.5
_SLOWNESS, _STRAYING = 0.01, 0.01  # weights on the log of the time to settle, and on the change in a turn


@dataclass(frozen=True)
class _Loop:
    """A compensator, and for each side of the box how far it goes: by small errors alone, and from an offset."""

    compensator: Compensator
    drift: np.ndarray
    swing: np.ndarray
    settling: float  # the log of its time constant


def search_start(
    problem: Problem, equilibrium: Equilibrium, any_will_do: bool = False, for_guard: bool = False
) -> TerminalSet | None:
    """Only a proved one; but with `any_will_do`, one that a few pieces of the parameters' region support.

    Under `noise` users are handed it as a set of states, unless it is `for_guard`. It then may not move.
    """
    loops, compensators = ObservedLoops(problem, equilibrium), Compensators(problem, equilibrium)
    if loops.room.min() <= 0 or not loops.proves or _lost_at_reset(loops):
        return None
    if (search := _Search.first(loops, compensators, for_guard or problem.outer.sensor is not None)) is None:
        return None
    for turn, (power, offset) in enumerate(_TURNS):
        if not (any_will_do and search.excess() < 1):
            search.improve(power, offset)
        excess, last = search.excess(), turn == len(_TURNS) - 1
        if turn and excess > _HOPELESS:
            return None
        if excess < 1 and any_will_do:
            return search.start(search.tubes.guess(search.compensator, search.half))
        will_do = turn >= 2 and excess < (1 if last else _ROOMY)
        if will_do and (tube := search.tubes.tube(search.compensator, search.half)):
            if (start := search.start(tube)) is None:
                return None
            found = checked(start, loops, search.tubes.hint(search.half))
            return found if found.proved else None
    return None


def enlarged(start: ObservedSet, problem: Problem) -> TerminalSet | None:
    """One for a narrowed `problem`, whose nominal model may rest under another action."""
    found = search_start(problem, equilibrium_near(problem, (start.centre, start.rest_action)), for_guard=True)
    return replace(found, initial=start.initial) if isinstance(found, ObservedSet) else None


def _lost_at_reset(loops: ObservedLoops) -> bool:
    """Whether the first reading of a plant at rest can leave a state in doubt beyond its limits."""
    problem, readout = loops.problem, loops.problem.readout
    doubt = np.full(problem.n, np.inf)
    np.minimum.at(doubt, readout.state[readout.state >= 0], 2 * readout.bound[readout.state >= 0])
    stated = np.inf if problem.initial is None else np.ptp(problem.initial, axis=1)
    return bool((np.isfinite(doubt) & problem.walled & (np.minimum(doubt, stated) >= loops.room[: problem.n])).any())


class _Search:
    """By Gauss-Newton steps on a compensator's weights and on the logit of each side's share of its room.

    A larger box has larger remainders. It has to hold the drift that they cause; and it should hold a tube that has
    settled, about a centre that is some way off.
    """

    def __init__(self, tubes: Tubes, compensators: Compensators, weights: np.ndarray, may_move: bool) -> None:
        self.tubes, self._compensators, n = tubes, compensators, tubes.problem.n
        self._moves = may_move and tubes.recentred
        self._loop = lru_cache(1)(self._loop_of)
        # Under an LQR, nothing depends on the estimate's box.
        self._sides = np.delete(np.arange(len(tubes.room)), np.s_[n : 2 * n] if tubes.problem.backup is None else [])
        self._genes = self._with_box(weights)

    @classmethod
    def first(cls, loops: ObservedLoops, compensators: Compensators, may_move: bool) -> "_Search | None":
        tried = [compensators.weights(*pair) for pair in product(_EFFORTS, _TRUSTS)]
        if (plain := next(filter(None, map(compensators.compensator, tried)), None)) is None:
            return None
        tubes = Tubes(loops, plain)
        if (tube := tubes.guess(plain, 0.01 * loops.room)) is not None and tube.steps <= _QUICK:
            tubes = Tubes(loops, plain, _FINER)
        tubes.see_worst_corners(plain, 0.05 * loops.room)
        searches = [cls(tubes, compensators, weights, may_move) for weights in tried]
        return min(searches, key=lambda each: float(np.square(each._residuals(each._genes, 1, _TURNS[0][1])).sum()))

    @property
    def compensator(self) -> Compensator | None:
        return self._compensator_of(self._genes[: self._compensators.size])

    def _compensator_of(self, weights: np.ndarray) -> Compensator | None:
        """Where each piece has a box of actions of its own, no one set of states suits them all."""
        compensator = self._compensators.compensator(weights)
        return self._compensators.shifted(compensator) if compensator and self._moves else compensator

    @property
    def half(self) -> np.ndarray:
        return self._box(self._genes)

    def excess(self) -> float:
        return float(self._shares(self._genes)[0].max())

    def improve(self, power: int, offset: float) -> None:
        def residuals(change: np.ndarray) -> np.ndarray:
            return np.append(self._residuals(self._genes + change, power, offset), _STRAYING * change)

        self._genes = self._genes + least_squares(residuals, 0 * self._genes, max_nfev=_NEWTON_STEPS, ftol=0.003).x
        if (compensator := self.compensator) is not None:
            self.tubes.see_worst_corners(compensator, self.half)

    def start(self, tube: Tube | None) -> ObservedSet | None:
        """Not yet checked."""
        tubes, loop = self.tubes, self._loop(tuple(self._genes[: self._compensators.size]))
        if tube is None or loop is None:
            return None
        loops, problem, gain = tubes.loops, tubes.problem, loop.compensator.gain
        if (middle := tubes.at_middle(loop.compensator, np.minimum(loop.drift + 0.01 * tubes.room, self.half))) is None:
            return None
        settled = settled_set(middle, tubes.hint(self.half).scale, tube.steps)
        joint, shift = joint_set(tube.normals, settled, loops.unit), loop.compensator.shift
        moved = shift[: problem.n, 1:] @ loops.region.generators if len(shift) else None
        root, groups = known_states(tube.normals, settled, problem.state_range, moved)
        return ObservedSet(
            problem=problem,
            centre=loops.x,
            root=root,
            groups=groups,
            rest_action=loops.u,
            gain=np.zeros((problem.m, problem.n)) if gain is None else gain,
            proved=np.array(False),
            observer=loop.compensator.observer,
            joint=joint,
            shift=shift,
            initial=default_initial(problem, loops.x, joint) if problem.initial is None else problem.initial,
        )

    def _with_box(self, weights: np.ndarray) -> np.ndarray:
        loop, room = self._loop(tuple(weights)), self.tubes.room
        share = 0.1 + 0 * room if loop is None else np.clip(2 * loop.drift / room, 0.05, 0.9)
        return np.append(weights, logit(share[self._sides]))

    def _box(self, genes: np.ndarray) -> np.ndarray:
        half = self.tubes.room.copy()
        half[self._sides] *= expit(genes[self._compensators.size :])
        return half

    def _residuals(self, genes: np.ndarray, power: int, offset: float) -> np.ndarray:
        drift, arrival, settling = self._shares(genes, offset)
        drift = drift / _ROOMY
        # Beyond the box's edge the power goes on as a line, so that a step is not spent on one side alone.
        barrier = np.minimum(drift, 1) ** power + power * np.maximum(drift - 1, 0)
        return np.concatenate([barrier, np.sqrt(_ARRIVAL * arrival), [np.sqrt(_SLOWNESS * (1 + settling))]])

    def _shares(self, genes: np.ndarray, offset: float = 0.0) -> tuple[np.ndarray, np.ndarray, float]:
        """Of each side: the drift's, and then of the constraints too; a tube's as it ends; and the loop's settling."""
        loop, half = self._loop(tuple(genes[: self._compensators.size])), self._box(genes)
        if loop is None or (tube := self.tubes.guess(loop.compensator, half)) is None:
            return np.full(len(half) + 1, 1e3), np.full(len(half), 1e3), 0.0
        return np.append(tube.drift / half, tube.excess), (loop.drift + offset * loop.swing) / half, loop.settling

    def _loop_of(self, weights: tuple[float, ...]) -> _Loop | None:
        tubes, compensator = self.tubes, self._compensator_of(np.array(weights))
        small, n = 0.01 * tubes.room, tubes.problem.n
        if compensator is None or (tube := tubes.guess(compensator, small)) is None:
            return None
        if (middle := tubes.at_middle(compensator, small)) is None:
            return None
        power, paths = middle.a[0], np.tile(np.diag(tubes.room[:n]), (1, 2, 1))
        for _ in range(round(np.log2(tube.steps))):
            paths, power = np.concatenate([paths, power @ paths]), power @ power
        swing = np.linalg.norm(middle.watched.outputs[: len(small)] @ paths, axis=2).max(0)
        return _Loop(compensator, tube.drift, swing, -np.log(1 - np.abs(np.linalg.eigvals(middle.a)).max()))
