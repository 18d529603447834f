"""The system's equilibria."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import least_squares

from neurosee.errors import InputError, NoFeasibleZoneError
from neurosee.synthesis.settings import USUAL, Settings
from neurosee.system.balanced import Balanced
from neurosee.system.model import beside
from neurosee.system.parametric import ParametricPrior
from neurosee.system.safe_start import Equilibrium, backup_action
from neurosee.system.system import System

_NEAR = 0.01  # of each state's range: an operating point may be given in round numbers
_SETTLING = 3000  # steps


class NoEquilibriumError(NoFeasibleZoneError):
    """The model rests nowhere."""


def equilibria(system: System, settings: Settings = USUAL) -> Iterator[Equilibrium]:
    """The operating point. Or else the equilibrium nearest the middle of the limits, then some with more room."""
    if system.operating_point is not None:
        yield _operating_point(system, system.operating_point)
        return
    middle, found = system.state_low + system.state_range / 2, list[np.ndarray]()
    for clearances in settings.descent.clearances:
        equilibrium = _nearest(system, middle, *clearances)
        if equilibrium is not None and all(_apart(system, equilibrium[0], other) > 0.03 for other in found):
            found.append(equilibrium[0])
            yield equilibrium
    if not found:
        raise NoEquilibriumError("the model has no equilibrium inside the limits and the constraint")


def equilibrium_near(system: System, earlier: Equilibrium) -> Equilibrium:
    """Of a model that has changed a little. It is the `earlier` one if no other is near."""
    found = None if system.backup is not None else _nearest(system, earlier[0], 0, None)
    return found if found is not None and _apart(system, found[0], earlier[0]) <= _NEAR else earlier


def _operating_point(system: System, x: np.ndarray) -> Equilibrium:
    outside = (x < system.state_low) | (x > system.state_high)
    if (outside & ~system.angles).any() or system.violated(x[None])[0]:
        raise InputError(f"the operating_point {system.shown(x)} breaks a constraint or lies outside the state limits")
    equilibrium = _nearest(system, x, 0, None)
    if equilibrium is not None and _apart(system, equilibrium[0], x) <= _NEAR:
        return _with_own_states(system, equilibrium, x)
    # It may be an equilibrium of the plant, and not of the nominal model.
    if system.prior.learns:
        other = _nearest(system, x, 0, None, system.parametric)
        if other is not None and _apart(system, other[0], x) <= _NEAR:
            return _with_own_states(system, other, x)
    nearest = (
        "the model has none inside them"
        if equilibrium is None
        else f"the nearest is {system.shown(equilibrium[0].round(9) + 0)}"
    )
    raise InputError(
        f"the operating_point {system.shown(x)} is no equilibrium under any action within the limits: {nearest}"
    )


def _with_own_states(system: System, equilibrium: Equilibrium, x: np.ndarray) -> Equilibrium:
    return system.wrap(np.where(np.arange(system.n) < system.physical.n, x, equilibrium[0])), equilibrium[1]


def _apart(system: System, x: np.ndarray, other: np.ndarray) -> float:
    return float(np.abs((system.wrap(x, other) - other) / system.state_range)[: system.physical.n].max())


def _nearest(
    system: System, wanted: np.ndarray, room: float, clearance: float | None, free: ParametricPrior | None = None
) -> Equilibrium | None:
    """By least squares from several starts, with a rising weight on the motion. With `free`, parameters vary too."""
    n, m = system.n, system.m
    low = np.concatenate([system.state_low, system.action_low, free.region.low if free else []])
    span = np.concatenate([system.state_high, system.action_high, free.region.high if free else []]) - low
    x, u = system.probe(256)
    motion = np.abs(system.wrap(system.prior.nominal(x, u), x) - x).mean(0) + 1e-12 * system.state_range
    constraints = Balanced(system, x)
    height = constraints.heights + 1e-300

    def faults(share: np.ndarray) -> np.ndarray:
        z = low + span * share[None]
        x, u = z[:, :n], z[:, n : n + m]
        moved = free.step.function(beside(z[:, : n + m], z[0, n + m :])) if free else system.prior.nominal(x, u)
        intrusion = np.empty((1, 0)) if clearance is None else (constraints(x) / height + clearance).clip(0)
        return np.nan_to_num(
            np.append((system.wrap(moved, x) - x) / motion, intrusion), nan=1e3, posinf=1e3, neginf=-1e3
        )

    target = np.append((system.wrap(wanted) - low[:n]) / span[:n], np.full(len(low) - n, 0.5))
    pull = np.where(np.arange(len(low)) < system.physical.n, 1, 0.01)

    def residuals(share: np.ndarray, weight: float) -> np.ndarray:
        return np.append(weight * faults(share), pull * (share - target))

    best, least = None, np.inf
    for share in np.clip([target, *np.random.default_rng(0).random((5, len(low)))], room, 1 - room):
        for weight in (3, 100, 1e4):
            share = least_squares(residuals, share, bounds=(room, 1 - room), args=(weight,), max_nfev=40).x
        distance = float(np.linalg.norm(pull * (share - target)))
        if np.abs(faults(share)).max() < 1e-4 and distance < least - 1e-3:
            best, least = low + span * share, distance
        if least < 0.02:
            break
    return None if best is None else (best[:n], best[n : n + m])


def backup_equilibrium(system: System) -> Equilibrium:
    """Where the user's backup takes the nominal model: from the operating point, or else nearest the middle."""
    wanted = system.state_low + system.state_range / 2
    x = np.vstack([wanted, np.clip(0, system.state_low, system.state_high), system.probe(62)[0]])
    if system.operating_point is not None:
        x = _operating_point(system, system.operating_point)[0][None]
    path = [x]
    with np.errstate(all="ignore"):
        while len(path) < _SETTLING and len(x) and (len(path) < 200 or np.abs(path[-1] - path[-2]).max() > 0):
            moved = system.wrap(system.clamp(system.prior.nominal(x, backup_action(system, x))))
            x = np.clip(
                np.nan_to_num(moved), system.state_low - system.state_range, system.state_high + system.state_range
            )
            path.append(x)
    late = system.wrap(np.array(path[-len(path) // 4 :]), x)
    safe = ~system.violated(late.reshape(-1, system.n)).reshape(len(late), -1).any(0)
    if not safe.any():
        raise NoFeasibleZoneError(
            "the backup does not hold the model inside the limits and the constraint: check its sign"
        )
    settled = system.wrap(late.mean(0)[safe])
    equilibrium = min(settled, key=lambda equilibrium: _apart(system, equilibrium, wanted))
    return equilibrium, backup_action(system, equilibrium[None])[0]
