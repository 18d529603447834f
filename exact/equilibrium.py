"""Algorithm 1: alternate between the largest zone and the least uncertain model, until neither changes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from exact.continuity import Continuity
from exact.errors import UNTRUE_BOUND, InputError, NoFeasibleZoneError, RefutedError
from exact.model import UncertainModel
from exact.pruning import Pruner
from exact.zone import feasible_zone

Witnesses = Literal["all", "observed"]


@dataclass(frozen=True)
class Round:
    """A zone, shape (states, actions), and the model after that zone was explored."""

    zone: np.ndarray
    model: UncertainModel


def explore(
    prior: UncertainModel,
    violating: np.ndarray,
    step: Callable[[np.ndarray, np.ndarray], np.ndarray],
    continuity: Continuity,
    witnesses: Witnesses = "all",
    refine: Callable[[UncertainModel], object] | None = None,
    announce: Callable[[np.ndarray], object] | None = None,
    find_zone: Callable[[UncertainModel, np.ndarray], np.ndarray] = feasible_zone,
) -> Iterator[Round]:
    """Yield each distinct zone; the last is the equilibrium.

    `step(x, u)` is the only way to the true system, and is called once for each pair of the zone. `witnesses` says
    which pairs may rule out a successor. `refine` may shrink the model further, in place, after Algorithm 3.
    `announce` is given each zone before any of its pairs is stepped. `find_zone(model, violating)` may stand in for
    Algorithm 2, and must give a part of the zone that it would.
    """
    if witnesses not in ("all", "observed"):
        raise InputError(f"witnesses must be 'all' or 'observed', got {witnesses!r}")
    lattice = prior.lattice
    model, facts = prior.copy(), prior.copy()  # `facts` holds the prior and the observations, and no inference
    pruner = Pruner(model, continuity)
    explored = np.zeros(lattice.size, bool)
    pruner.check(facts, ~explored)
    zone = find_zone(model, violating)
    if not zone.any():
        raise NoFeasibleZoneError(
            f"the prior has no feasible zone: the model has to be better, at least near one safe state. {UNTRUE_BOUND}"
        )
    while (new := zone.ravel() & ~explored).any():
        if announce is not None:
            announce(zone)
        for pair in np.flatnonzero(new).tolist():
            successor = np.asarray(step(lattice.x[pair], lattice.u[pair]))
            if not facts.observe(pair, successor):
                raise RefutedError(
                    f"the prior is refuted: {lattice.name(pair)} led to {successor.tolist()}, outside its set"
                )
            if not model.observe(pair, successor):
                pruner.check(facts, new)
                raise RefutedError(
                    f"the prior and the Lipschitz bound ({continuity}) cannot both hold: "
                    f"{lattice.name(pair)} led to {successor.tolist()}, which they had ruled out"
                )
        explored |= new
        pruner.check(facts, new)
        pruner.prune(explored if witnesses == "observed" else np.ones_like(explored))
        if refine is not None:
            refine(model)
        yield Round(zone, model.copy())
        zone = find_zone(model, violating)
