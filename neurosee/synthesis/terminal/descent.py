"""A controller and a box about the equilibrium that it never leaves, by Gauss-Newton steps on both."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Self

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit, logit

from neurosee.proof.terminal.check import checked
from neurosee.proof.terminal.closed_loop import Form
from neurosee.proof.terminal.terminal_set import Controller, TerminalSet
from neurosee.proof.terminal.tube import Tube
from neurosee.sets.ellipsoids import Product
from neurosee.synthesis.candidates import Candidate, results
from neurosee.synthesis.settings import Heuristic
from neurosee.synthesis.terminal.shapes import cut_set
from neurosee.synthesis.terminal.tubes import Tubes


@dataclass(frozen=True)
class Loop:
    """A controller, and for each side of the box how far it goes: by small errors alone, and from an offset."""

    controller: Controller
    drift: np.ndarray
    swing: np.ndarray
    settling: float  # the log of its time constant


class Descent:
    """Its variables are a controller's weights, and the logit of each side's share of its room.

    A larger box has larger remainders. It has to hold the drift that they cause; and it should hold a tube that has
    settled, about a centre that is some way off.

    Args:
        tubes: Of the closed loop.
        controller_of: The controller with these weights, if there is one.
        weights: The first.
    """

    def __init__(
        self, tubes: Tubes, controller_of: Callable[[np.ndarray], Controller | None], weights: np.ndarray
    ) -> None:
        self.tubes, self._how = tubes, tubes.settings.descent
        self._controller_of, self._size = controller_of, len(weights)
        # Under an LQR nothing depends on the estimate's box, so that takes all its room.
        estimates = np.s_[tubes.system.n : len(tubes.loops.unit)]
        self._sides = np.delete(np.arange(len(tubes.room)), estimates if tubes.system.backup is None else [])
        self._loop = lru_cache(1)(self._loop_of)
        self._genes = self._with_box(weights)

    @classmethod
    def from_best(
        cls, tubes: Tubes, controller_of: Callable[[np.ndarray], Controller | None], tried: Iterable[np.ndarray]
    ) -> Iterator[Self]:
        """The likeliest start. If that does not hold its box and another does, the safest comes next."""
        searches, offset = [cls(tubes, controller_of, weights) for weights in tried], tubes.settings.descent.turns[0][1]
        excess = {each: each._excess() for each in searches}
        likeliest = min(searches, key=lambda each: float(np.square(each._residuals(each._genes, 1, offset)).sum()))
        safest = min(searches, key=excess.__getitem__)
        for best in (likeliest, safest)[: 1 + (excess[safest] < 1 <= excess[likeliest])]:
            if tubes.system.sensor is None and best.loop is not None:
                tubes.try_form(Form.LEADING, best.loop.controller, best.half)
            yield best

    @property
    def loop(self) -> Loop | None:
        return self._loop(tuple(self._genes[: self._size]))

    @property
    def half(self) -> np.ndarray:
        return self._box(self._genes)

    def tube(self, any_will_do: bool) -> Tube | None:
        """Descend until one holds over all the parameters' region; or with `any_will_do`, over a few of its pieces."""
        first = self._genes
        for turn, (power, offset) in enumerate(self._how.turns):
            if not (any_will_do and self._excess() < 1):
                self._improve(power, offset)
            excess, last = self._excess(), turn == len(self._how.turns) - 1
            if turn and excess > self._how.hopeless:
                break
            if excess < 1 and any_will_do and (loop := self.loop) is not None:
                return self.tubes.guess(loop.controller, self.half)
            if turn >= 2 and excess < (1 if last else self._how.roomy) and (tube := self._whole_tube()):
                return tube
        self._genes = first  # the steps may have left a small box that held, for a larger one that does not
        return None if any_will_do or not self._excess() < 1 else self._whole_tube()

    def _whole_tube(self) -> Tube | None:
        if (loop := self.loop) is None or (tube := self.tubes.tube(loop.controller, self.half)) is None:
            return None
        # With an observer, most of a larger set would be estimates that are far off, which no tube has.
        grown = Candidate(Heuristic.GROWN, self.tubes.system.sensor is None, partial(self._grown, tube))
        return next(results([grown], self.tubes.settings), tube)

    def _grown(self, tube: Tube) -> Tube | None:
        """Steps on the size of the set itself, along rays to its present edge. None if the larger does not hold."""
        tubes, how, before, unit = self.tubes, self._how, self._genes, self.tubes.loops.unit
        rays = np.random.default_rng(0).standard_normal((how.rays * len(unit), len(unit)))
        rays = rays @ np.linalg.inv(Product.inside(tube.normals * unit).root) * unit
        rays /= np.abs(rays @ tube.normals.T).max(1, keepdims=True)

        def residuals(genes: np.ndarray) -> np.ndarray:
            loop = self._loop(tuple(genes[: self._size]))
            guess = None if loop is None else tubes.guess(loop.controller, self._box(genes))
            if loop is None or guess is None or not guess.excess < 1:
                return np.full(len(rays) + 2, 1e3)
            nearness = np.abs(rays @ guess.normals.T).max(1) / len(rays)
            barrier = guess.excess ** how.turns[-1][0]
            return np.sqrt([*nearness, barrier, how.slowness * (1 + loop.settling)])

        # A wrap-around or a jump puts a ridge across the way, which small steps do not pass.
        sides = np.eye(len(before))[self._size :]
        for side in (sides.sum(0), *sides):
            leaps = (self._genes + leap * side for leap in how.leaps)
            self._genes = min(leaps, key=lambda genes: float(np.square(residuals(genes)).sum()))
        self._genes = self._stepped(residuals)
        if (loop := self.loop) is None or (grown := tubes.tube(loop.controller, self.half)) is None:
            self._genes = before
            return None
        return grown

    def terminal_set(self, any_will_do: bool) -> TerminalSet | None:
        """Descend, and check the set. With `any_will_do` and an observer, a few pieces support it and no more."""
        tubes, unchecked = self.tubes, any_will_do and self.tubes.system.sensor is not None
        if (tube := self.tube(any_will_do)) is None or (loop := self.loop) is None:
            return None
        if any_will_do and not unchecked and (tube := tubes.tube(loop.controller, self.half)) is None:
            return None
        start = cut_set(tubes, loop.controller, self.half, tube, loop.drift)
        return start if start is None or unchecked else checked(start, tubes.loops, tubes.hint(self.half))

    def _excess(self) -> float:
        return float(self._shares(self._genes)[0].max())

    def _improve(self, power: float, offset: float) -> None:
        self._genes = self._stepped(partial(self._residuals, power=power, offset=offset))
        if (controller := self._controller_of(self._genes[: self._size])) is not None:
            self.tubes.see_worst_corners(controller, self.half)

    def _stepped(self, residuals: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        def of_change(change: np.ndarray) -> np.ndarray:
            return np.append(residuals(self._genes + change), self._how.straying * change)

        return self._genes + least_squares(of_change, 0 * self._genes, max_nfev=self._how.newton_steps, ftol=0.003).x

    def _with_box(self, weights: np.ndarray) -> np.ndarray:
        """And the first of the `first_boxes` that holds its drift, or else the one that comes nearest."""
        loop, room, tried = self._loop(tuple(weights)), self.tubes.room, []
        for of_drift, least in self._how.first_boxes:
            share = np.clip(0 * room if loop is None else of_drift * loop.drift / room, least, 0.9)
            genes = np.append(weights, logit(share[self._sides]))
            tried.append((self._shares(genes)[0].max(), genes))
            if tried[-1][0] < 1:
                break
        return min(tried, key=lambda each: each[0])[1]

    def _box(self, genes: np.ndarray) -> np.ndarray:
        half = self.tubes.room.copy()
        half[self._sides] *= expit(genes[self._size :])
        return half

    def _residuals(self, genes: np.ndarray, power: float, offset: float) -> np.ndarray:
        drift, arrival, settling = self._shares(genes, offset)
        drift = drift / self._how.roomy
        # Beyond the box's edge the power goes on as a line, so that a step is not spent on one side alone.
        barrier = np.minimum(drift, 1) ** power + power * np.maximum(drift - 1, 0)
        return np.concatenate(
            [barrier, np.sqrt(self._how.arrival * arrival), [np.sqrt(self._how.slowness * (1 + settling))]]
        )

    def _shares(self, genes: np.ndarray, offset: float = 0.0) -> tuple[np.ndarray, np.ndarray, float]:
        """Of each side: the drift's, and then of the constraints too; a tube's as it ends; and the loop's settling."""
        loop, half = self._loop(tuple(genes[: self._size])), self._box(genes)
        if loop is None or (tube := self.tubes.guess(loop.controller, half)) is None:
            return np.full(len(half) + 1, 1e3), np.full(len(half), 1e3), 0.0
        return np.append(tube.drift / half, tube.excess), (loop.drift + offset * loop.swing) / half, loop.settling

    def _loop_of(self, weights: tuple[float, ...]) -> Loop | None:
        tubes, controller = self.tubes, self._controller_of(np.array(weights))
        small, n = 1e-3 * tubes.room, tubes.system.n
        if controller is None or (tube := tubes.guess(controller, small)) is None:
            return None
        if (middle := tubes.at_middle(controller, small)) is None:
            return None
        power, paths = middle.a[0], np.tile(np.diag(tubes.room[:n]), (1, len(tubes.loops.unit) // n, 1))
        for _ in range(round(np.log2(tube.steps))):
            paths, power = np.concatenate([paths, power @ paths]), power @ power
        swing = np.linalg.norm(middle.bounded.outputs[: len(small)] @ paths, axis=2).max(0)
        return Loop(controller, tube.drift, swing, -np.log(1 - np.abs(np.linalg.eigvals(middle.a)).max()))
