"""The action under which a vehicle stands still, and the states that it then holds."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product

import numpy as np
from scipy.optimize import least_squares

from neurosee.base.arrays import show
from neurosee.errors import UNTRUE_BOUND, NoFeasibleZoneError
from neurosee.proof.terminal.family import Family, Role
from neurosee.proof.terminal.standstill import stays_braked, unmoved, without_error
from neurosee.synthesis.settings import FamilySettings
from neurosee.synthesis.terminal.layouts import single_equilibrium
from neurosee.system.balanced import Balanced
from neurosee.system.system import System

_COMMAND_ROOM = 1e-3  # of its range, for each step of a command's age: it covers the margin for rounding


def standstill_of(system: System, how: FamilySettings) -> Family | None:
    """One that holds every state that feedback cannot; None if the model has no such state, or nothing holds it.

    Raises NoFeasibleZoneError where the model stands still, and its errors do not vanish.
    """
    refusal = None
    for family in _under_brakes(system, how):
        needed = _uncontrollable(system, family) & (family.role == Role.REGULATED)
        if not needed.any() or not _holds(system, family, needed):
            continue
        for action in range(system.m):  # as many as can be are left to feedback
            relaxed = _released(system, family, action)
            family = relaxed if _holds(system, relaxed, needed) else family
        held = unmoved(system, family) & (family.role == Role.REGULATED)
        if (erring := held & ~without_error(system, family)).any():
            refusal = refusal or _errors_do_not_vanish(system, family, erring)
        elif stays_braked(system, family).all():
            return _settled(system, _holding(system, family, held))
    if refusal is not None:
        raise refusal
    return None


def _holds(system: System, family: Family, needed: np.ndarray) -> bool:
    return bool(unmoved(system, family)[needed].all())


def _under_brakes(system: System, how: FamilySettings) -> Iterator[Family]:
    """Each action idle or at a limit, the fewest at limits first; with the states that this drives into a stop."""
    idle = system.nearest_action(np.zeros((1, system.m)))[0]
    choices = sorted(islice(product(range(3), repeat=system.m), 3**8), key=np.count_nonzero)[: how.brakes]
    table = np.stack([idle, system.action_low, system.action_high])
    actions = table[choices, np.arange(system.m)]
    actions = actions[np.sort(np.unique(actions, axis=0, return_index=True)[1])]
    start = system.operating_point if system.operating_point is not None else _clearest_middle(system)
    x, commands = np.tile(start, (len(actions), 1)), _command_ages(system) > 0
    moves = (system.clamped | commands) & (single_equilibrium(system, (start, idle)).role != Role.SIGNAL)
    with np.errstate(all="ignore"):
        for _ in range(how.braking_steps):
            before, x = x, np.where(moves, system.clamp(np.nan_to_num(system.prior.nominal(x, actions))), x)
            if np.array_equal(before, x):
                break
    room = _COMMAND_ROOM * _command_ages(system) * system.state_range
    for state, action in zip(x, actions, strict=True):
        braked = moves & ((state == system.stops[0]) | (state == system.stops[1]) | commands)
        family = single_equilibrium(system, (np.where(braked, state, start), action))
        yield replace(
            family,
            role=np.where(braked, Role.BRAKED, family.role),
            braking=np.ones(system.m, bool),
            low=np.where(braked, system.clamp(state - room), family.low),
            high=np.where(braked, system.clamp(state + room), family.high),
        )


def _command_ages(system: System) -> np.ndarray:
    """For each state that is a recent command, how many steps old it is. Zero for the others."""
    outer = system.physical
    ages = np.repeat(np.arange(system.actuator.kept, 0, -1), outer.m)
    return np.pad(ages, (outer.n, system.n - outer.n - len(ages)))


def _released(system: System, family: Family, action: int) -> Family:
    """With this action left to feedback, and so too the states that it alone kept at a stop."""
    braking = family.braking & (np.arange(system.m) != action)
    u = np.where(braking, family.action, (system.action_low + system.action_high) / 2)
    relaxed = replace(family, braking=braking, action=np.where(braking, u, system.nearest_action(u[None])[0]))
    for _ in range(system.n):
        if not (loose := ~stays_braked(system, relaxed)).any():
            break
        centre = np.where(loose, system.state_low + system.state_range / 2, relaxed.centre)
        low, high = (np.where(loose, centre, end) for end in (relaxed.low, relaxed.high))
        relaxed = replace(
            relaxed, role=np.where(loose, Role.REGULATED, relaxed.role), centre=centre, low=low, high=high
        )
    return relaxed


def _uncontrollable(system: System, family: Family) -> np.ndarray:
    """The states with a part that neither decays nor is moved by any action, in the linearised model."""
    unit, n = system.pair_range, system.n
    jacobian = system.prior.jacobian(family.centre[None], family.action[None], 1e-6 * unit)[0]
    scaled = (np.nan_to_num(jacobian, posinf=0, neginf=0) - np.eye(n, len(unit))) * unit / unit[:n, None]
    left, sizes, _ = np.linalg.svd(scaled / (np.abs(scaled).max(1, keepdims=True) + 1e-300))
    return np.abs(left[:, sizes < 1e-9]).max(1, initial=0) > 1e-3


def _holding(system: System, family: Family, held: np.ndarray) -> Family:
    return replace(
        family,
        role=np.where(held, Role.HELD, family.role),
        low=np.where(held, system.covered[0], family.low),
        high=np.where(held, system.covered[1], family.high),
        directions=family.directions + np.diag(1.0 * held),
    )


def _settled(system: System, family: Family) -> Family:
    """With the regulated states and the other actions at their nearest equilibrium."""
    open_entries, n = np.append(family.regulated, ~family.braking), system.n
    first, unit = np.append(family.centre, family.action), system.pair_range

    def pair(change: np.ndarray) -> np.ndarray:
        return first + unit * change * open_entries

    def residuals(change: np.ndarray) -> np.ndarray:
        x, u = np.split(pair(change)[None], [n], 1)
        moved = (system.wrap(system.prior.nominal(x, u), x) - x)[0] / unit[:n] * family.regulated
        return np.append(1e5 * np.nan_to_num(moved), change)

    x, u = np.split(pair(least_squares(residuals, 0 * first).x), [n])
    low, high = (np.where(family.regulated, x, end) for end in (family.low, family.high))
    return replace(family, centre=x, action=np.where(family.braking, family.action, u), low=low, high=high)


def _clearest_middle(system: System) -> np.ndarray:
    """The middle of the workspace; or if the constraint is broken there, the nearest state with room to spare."""
    middle, x = system.state_low + system.state_range / 2, system.probe()[0]
    x = np.vstack([middle, np.where(system.constrained, x, middle)])
    constraints = Balanced(system, x)
    clear = (constraints(x) <= -0.02 * constraints.heights).all(1)
    return x[np.where(clear, np.abs((x - middle) / system.state_range).sum(1), np.inf).argmin()]


def _errors_do_not_vanish(system: System, family: Family, erring: np.ndarray) -> NoFeasibleZoneError:
    names, stated = ", ".join(np.array(system.state_names)[erring]), system.stated
    if stated.disturbance[erring[: stated.n]].any():
        cause = "the disturbance is not zero there. Leave it out of those states, and state any slip as"
    else:
        cause = "the half_width does not vanish there. Give it as"
    return NoFeasibleZoneError(
        f"no safe start: at a standstill, as at x={show(family.centre[: stated.n] + 0)} under the brakes, {names} are "
        f"uncontrollable, so any error in them would add up for ever. The model does not move them, but {cause} a "
        f"half_width=lambda x, u: ... that is exactly zero for them at a standstill, as a multiple of the speed is. "
        f"The real vehicle must then be that still. {UNTRUE_BOUND}."
    )
