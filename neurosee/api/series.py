"""A run's estimate along a user's series of readings."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from neurosee.base.arrays import show
from neurosee.errors import InputError, RefutedError
from neurosee.exploration.logged import series_of
from neurosee.proof.sensing import through_sensor
from neurosee.synthesis.estimator import ends_by_pieces
from neurosee.system.augmented import recent_commands
from neurosee.system.problem import Problem
from neurosee.system.readings import Readings


def estimated(
    problem: Problem, observes: bool, y: ArrayLike, u: ArrayLike, signals: Mapping[str, ArrayLike] | None
) -> tuple[np.ndarray, np.ndarray]:
    """As `Run.estimate`, with the signals among the states. Unless it `observes`, a reading is all that is known."""
    n, (y, u) = problem.stated.n, series_of(problem, y, u, signals, "")
    if (np.abs(problem.nearest_action(u) - u) > 1e-6 * problem.action_range).any():
        raise InputError("u holds an action that the problem does not have, and of which its model says nothing")
    if not observes:
        lost = ~np.isfinite(y)
        return np.where(lost, -np.inf, y - problem.noise)[:, :n], np.where(lost, np.inf, y + problem.noise)[:, :n]
    felt = np.vstack([recent_commands(problem, None)[: problem.actuator.delay], u, problem.action_low])[: len(y)]
    problem = through_sensor(problem)
    ends = ends_by_pieces(problem, Readings(y, felt, np.arange(len(y)) > 0), problem.initial)
    if not len(ends):
        raise InputError(f"the series does not begin within `initial`: no state there gives the reading {show(y[0])}")
    if len(ends) < len(y):
        row = f"y[{len(ends)}]={show(y[len(ends)])}"
        raise RefutedError(f"the assumptions are refuted: no state that the rows before it leave could give {row}")
    return ends[:, 0, :n], ends[:, 1, :n]
