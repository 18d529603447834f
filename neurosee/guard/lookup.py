"""A proof by cells: a pair passes if its state is in a certified cell, and so is every next reading."""

import numpy as np

from neurosee.guard.forms import kernel
from neurosee.guard.image import advance
from neurosee.guard.proposals import copy, distance
from neurosee.proof.guard_data import CENTRE, RADIUS, GuardData, Work


@kernel
def certified_action(guard_data: GuardData, x: np.ndarray, u: np.ndarray) -> bool:
    """Whether `x` is in a certified cell. `u` becomes that cell's action, or the nearest certified cell's."""
    limits, cells, cell, within = guard_data.limits, guard_data.cells, 0, True
    for i in range(len(x)):
        place = (x[i] - limits.low[i]) / (limits.high[i] - limits.low[i]) * cells.shape[i]
        within &= limits.low[i] <= x[i] <= limits.high[i]
        cell = cell * cells.shape[i] + (int(min(place, cells.shape[i] - 1)) if place > 0 else 0)
    choice = cells.choice[cell]
    copy(u, cells.actions[choice if choice >= 0 else -1 - choice])
    return within and choice >= 0


@kernel
def stays_certified(guard_data: GuardData, work: Work, x: np.ndarray, u: np.ndarray) -> bool:
    limits, n = guard_data.limits, len(x)
    if not certified_action(guard_data, x, work.actions[0]):
        return False
    if distance(limits, u, work.actions[0]) == 0:
        return True
    for i in range(len(work.pair)):
        work.pair[i], work.reach[i] = x[i] if i < n else u[i - n], 0
    advance(guard_data, work)
    return image_certified(guard_data, work)


@kernel
def image_certified(guard_data: GuardData, work: Work) -> bool:
    """Whether every reading in the box about `work.image` is in a certified cell."""
    limits, cells, n = guard_data.limits, guard_data.cells, len(work.image)
    first, sides, at, total = work.places[0], work.places[1], work.places[2], 1
    for i in range(n):
        size, scale = cells.shape[i], cells.shape[i] / (limits.high[i] - limits.low[i])
        least = np.floor((work.image[i, CENTRE] - work.image[i, RADIUS] - limits.low[i]) * scale - 1e-9)
        most = np.floor((work.image[i, CENTRE] + work.image[i, RADIUS] - limits.low[i]) * scale + 1e-9)
        if not (least > -1e9 and most < 1e9):
            return False
        if limits.stop_low[i] > -np.inf:
            least, most = min(max(least, 0), size - 1), min(max(most, 0), size - 1)
        elif not limits.period[i] and (least < 0 or most >= size):
            return False
        first[i], sides[i], at[i] = int(least) % size, min(int(most - least) + 1, size), 0
        total *= sides[i]
    for _ in range(total):
        cell = 0
        for i in range(n):
            cell = cell * cells.shape[i] + (first[i] + at[i]) % cells.shape[i]
        if cells.choice[cell] < 0:
            return False
        for i in range(n - 1, -1, -1):  # like an odometer
            at[i] = (at[i] + 1) % sides[i]
            if at[i]:
                break
    return True
