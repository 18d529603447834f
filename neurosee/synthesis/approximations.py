"""Chooses the boxes, channels and terms of the polynomials that stand for a model. No proof depends on these."""

from functools import cached_property

import numpy as np

from neurosee.proof.approximation import Approximated, Approximation, Box, Trimming
from neurosee.proof.guard_data import Enclosure
from neurosee.sets.polynomials import Polynomials
from neurosee.synthesis.linearisation import linearised
from neurosee.synthesis.settings import USUAL, ModelSettings
from neurosee.system.system import System


class Approximations:
    """Of the `traced` dynamics of a problem.

    Args:
        system: One that `can_be_approximated`.
        traced: Its dynamics.
        equilibrium: A pair.
        harm: Any invertible matrix will do. It should take an error of the next state to a vector that is as long as a
            tube is wide for it, and the other errors' columns to lengths that sum to n.
        how: Their sizes.
    """

    def __init__(
        self,
        system: System,
        traced: Enclosure,
        equilibrium: np.ndarray,
        harm: np.ndarray,
        how: ModelSettings = USUAL.model,
    ) -> None:
        self._how = how
        self._model, self._traced = Approximated(system, traced, equilibrium), traced
        self._system, self._equilibrium, self._harm = system, equilibrium, harm
        self._unit = 1 / np.linalg.norm(harm, axis=0)  # the error of each state that does a usual share of the harm

    def dynamics(self, how: Approximation, products: bool) -> Enclosure:
        """With `products`, those of two ξs are kept. It is the trace itself if there is no such polynomial."""
        if not self._models:
            return self._traced if how.whole else self._without_a_model
        # The most harmful channel is first. Their harms are at right angles, so no two of them cancel.
        curved = self._harm @ self._model.curved_terms(self._model.part(self._models[-1][1], how))
        to_channels = np.linalg.eigh(curved @ curved.T)[1].T[::-1] @ self._harm
        trimming = Trimming(self._unit, self._how.trimmed, self._how.least, self._how.most_terms)
        return self._model.by_polynomials(self._models, how, to_channels, trimming, products)

    @cached_property
    def _without_a_model(self) -> Enclosure:
        others = self._traced.lumped + self._model.prior.width.usual
        found = linearised(self._system, self._equilibrium, others, self._how)
        return self._traced if found is None else self._model.by_line(*found)

    @cached_property
    def _models(self) -> list[tuple[Box, Polynomials]]:
        """On nested boxes, the smallest first. A smaller one needs fewer terms, and leaves less out."""
        size, wanted = len(self._equilibrium), self._how.wanted * self._unit
        outer = None if self._model.prior.step.function.is_long else self._model.on_box(np.ones(size), wanted)
        if outer is None or not (outer[1].error <= self._how.useless * self._unit).all():
            return []
        found, terms, degrees = [outer], np.abs(outer[1].terms).T / self._unit, outer[1].degrees
        curved = (terms.max(1) * (degrees.sum(1) > 1)) @ (degrees[:, :size] > 0) > self._how.curved
        for share in self._how.boxes:
            short = found[0][1].trimmed(self._how.trimmed * self._unit, self._how.many_terms)
            will_do = (short.error <= 5 * self._how.trimmed * self._unit).all()
            if will_do or (inner := self._model.on_box(np.where(curved, share, 1), wanted)) is None:
                break
            found.insert(0, inner)
        return found
