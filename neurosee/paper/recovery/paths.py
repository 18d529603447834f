"""Paths toward the safe start, each under one controller and in one scenario."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from neurosee.paper.bellman import BellmanOperator

Controller = Callable[[np.ndarray], np.ndarray]
HOPELESS = 1.0  # a path that fails is followed up to this h, where it matters by how much
CHOOSING = 0.25  # the share of the horizon in which a scenario may still change the parameters


@dataclass(frozen=True)
class Paths:
    """One entry for each path."""

    worst: np.ndarray  # the largest h on it
    arrived: np.ndarray  # whether it reached the safe start
    steps: np.ndarray


@dataclass(frozen=True)
class Moment:
    """The paths that are still under way after some step."""

    rows: np.ndarray
    x: np.ndarray
    margin: np.ndarray  # h


def follow(
    bellman: BellmanOperator,
    controller: Controller,
    x: np.ndarray,
    u: np.ndarray,
    direction: np.ndarray,
    given_up: float = 0.0,
    record: list[Moment] | None = None,
) -> Paths:
    """From each pair, until the path has arrived, or h passes `given_up`, or the horizon ends.

    A scenario takes the parameters that its `direction` favours, and all the other errors on that side. It picks the
    parameters anew in each stride, which the plant cannot, but only at first: no backup need come to rest against that.
    With a sensor it also begins at a corner of the estimate.
    """
    system, geometry, horizon, stride = (
        bellman.system,
        bellman.geometry,
        bellman.config.horizon or 0,
        bellman.config.stride or 1,
    )
    paths = Paths(np.full(len(x), -np.inf), np.zeros(len(x), bool), np.full(len(x), horizon))
    rows, side, worst = np.arange(len(x)), (np.sign(direction) + 1) / 2, paths.worst
    if geometry.scales.estimate_error.any():
        x = system.wrap(system.clamp(x + np.sign(direction) * geometry.scales.estimate_error))
    with np.errstate(all="ignore"):
        for step in range(horizon if len(x) else 0):
            if step <= 1 or (step % stride == 0 and step < CHOOSING * horizon):
                values = system.prior.favoured(x, u, direction[rows])
            low, high = bellman.sets.ends_at(x, u, values)
            x = system.wrap(low + side * (high - low))
            margin = geometry.constraint(x)
            if system.constraint is not None:
                margin = np.maximum(margin, geometry.constraint_over((low + high) / 2, (high - low) / 2))
            if record is not None:
                record.append(Moment(rows, x, margin))
            worst, arrived = np.maximum(worst, margin), geometry.start(x) <= 0
            if (ended := arrived | ~(margin <= given_up)).any():
                done, going = rows[ended], ~ended
                paths.worst[done], paths.arrived[done], paths.steps[done] = worst[ended], arrived[ended], step + 1
                rows, x, side, values, worst = rows[going], x[going], side[going], values[going], worst[going]
                if not len(rows):
                    break
            u = controller(x)
    paths.worst[rows] = worst
    return paths
