"""Which equilibria a family holds, and how much room the regulated states have about each."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from neurosee.proof.terminal.family import Family, Role
from neurosee.proof.terminal.offset_problem import turns_freely
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.synthesis.settings import Heuristic, Settings
from neurosee.synthesis.terminal.feedforward import with_feedforward
from neurosee.system.safe_start import Equilibrium
from neurosee.system.system import System


def single_equilibrium(system: System, equilibrium: Equilibrium) -> Family:
    """With every state regulated, but for the signals. It has no room yet."""
    (x, u), n = equilibrium, system.n
    signals = np.isin(np.arange(n), system.signal_states)
    return Family(
        role=np.where(signals, Role.SIGNAL, Role.REGULATED),
        centre=x,
        action=u,
        braking=np.zeros(system.m, bool),
        low=np.where(signals, system.state_low, x),
        high=np.where(signals, system.state_high, x),
        directions=np.diag(1.0 * signals),
        terms=np.empty((0, n), int),
        weights=np.empty((0, system.m)),
        room=np.zeros(n),
        aim=np.zeros((n, n)),
        scale=system.state_range,
    )


class Layouts:
    """Families that differ in their room. All are about the one equilibrium of `base`.

    Attributes:
        scale: As in `FamilyGeometry`.
    """

    def __init__(self, system: System, base: Family, settings: Settings) -> None:
        self.system, self.base, self.settings, self._how, n = system, base, settings, settings.family, system.n
        ranges = system.pair_range
        jacobian = system.prior.jacobian(base.centre[None], base.action[None], 1e-6 * ranges)[0]
        self._moved = np.nan_to_num(jacobian, posinf=0, neginf=0) - np.eye(n, n + system.m)
        self._invariant: dict[int, np.ndarray] = {}  # a direction for each position along which nothing changes
        self._varied: dict[int, np.ndarray] = {}  # and for each of the others that a scene may stand in the way of
        self.scale = system.state_range
        if system.backup is None:
            self._find_free_positions()
        positions = self._positions(self._invariant) | (base.role == Role.HELD)
        self.scale = np.where(positions & ~system.angles, self._stopping_distances(), self.scale)

    @property
    def roomy(self) -> bool:
        """Whether the way back to one equilibrium can be far longer than the way to a stop."""
        system = self.system
        far = system.covered[1] - system.covered[0] > self._how.roomy * self.scale
        return bool((far & self._positions(self._invariant) & ~system.angles).any())

    @property
    def spans(self) -> tuple[float, ...]:
        """The shares of their ranges to try for the positions that the model depends on."""
        too_costly = any(function.is_long for function in self.system.prior.functions().values())
        varies = self._varied and self.system.actions is None and not too_costly
        return self._how.spans if varies and self.settings.tries(Heuristic.VARIED_POSITIONS) else (0,)

    @property
    def followings(self) -> tuple[bool, ...]:
        """Whether the equilibrium moves with the signals: the choices to try."""
        return (True, False) if self._by_signals.any() and self.settings.tries(Heuristic.FOLLOWING) else (False,)

    def narrow(self, span: float) -> np.ndarray:
        """The states whose room is to be small: a plan has to end that far from a limit or an obstacle."""
        free = self._invariant | (self._varied if span else {})
        return (self._positions(free) | self.system.constrained) & self.base.regulated

    def family(self, room: np.ndarray, span: float, following: bool) -> Family:
        """`room` is for the `narrow` states. The others get what their limits leave."""
        system, base, free = self.system, self.base, self._invariant | (self._varied if span else {})
        directions, role = base.directions + following * self._by_signals, base.role.copy()
        ends = np.stack([base.low, base.high]) - base.centre
        by_signals = (directions * (role == Role.SIGNAL))[None] * ends[:, None]
        below = base.centre + by_signals.min(0).sum(1) - system.covered[0]
        above = system.covered[1] - base.centre - by_signals.max(0).sum(1)
        circling, narrow = turns_freely(system), self.narrow(span)
        below[circling] = above[circling] = np.inf
        most = np.minimum(np.minimum(below, above), system.state_range * np.where(system.angles, 0.24, 1))
        room = np.where(narrow, np.minimum(room, most), most)
        room[system.angles & ~narrow & ~directions.any(1)] = np.inf
        sharers = np.maximum(np.count_nonzero(np.reshape(list(free.values()), (-1, system.n)), axis=0), 1)
        for state, direction in free.items():
            rows, share = direction != 0, span if state in self._varied else 1
            spare = (np.stack([below, above]) - room)[:, rows] / (sharers * np.abs(direction))[rows]
            reach = np.where(direction[rows] > 0, spare, spare[::-1]).min(1)
            own = np.array([system.covered[0][state], system.covered[1][state]]) - base.centre[state]
            ends[:, state] = share * np.clip(reach * [-1, 1], *own)
            directions[:, state], role[state] = direction, Role.FREE
        low, high = base.centre + ends
        fixed = role != Role.FREE
        found = replace(
            base,
            role=role,
            low=np.where(fixed, base.low, low),
            high=np.where(fixed, base.high, high),
            directions=directions,
            room=np.where(base.regulated, room, 0),
            scale=self.scale,
        )
        return with_feedforward(system, found, self._how)

    def _positions(self, directions: dict[int, np.ndarray]) -> np.ndarray:
        return np.any(np.reshape(list(directions.values()), (-1, self.system.n)), axis=0)

    def _find_free_positions(self) -> None:
        system, rows = self.system, self.base.regulated
        axes = np.eye(system.n)
        own = np.flatnonzero(rows[: system.own_n]).tolist()
        self._invariant = {state: axes[state] for state in own if self._is_invariant(axes[state])}
        for state in (state for state in own if state not in self._invariant):
            direction = self._steady(axes[state], [*self._invariant, state])
            if direction is not None and self._is_invariant(direction):
                self._invariant[state] = direction
        wanted = [state for state in own if system.constrained[state] and system.scene]
        for state in (state for state in wanted if state not in self._invariant):
            pivots = [*self._invariant, *self._varied, state]
            found = {each: self._steady(axes[each], pivots) for each in (*self._varied, state)}
            if len(found) <= self._how.most_varied and all(each is not None for each in found.values()):
                self._varied = {state: each for state, each in found.items() if each is not None}

    def _is_invariant(self, direction: np.ndarray) -> bool:
        """For the regulated states. At a standstill the others do not move, whatever these are."""
        return self.system.is_invariant(direction, self.base.regulated)

    def _steady(self, given: np.ndarray, pivots: list[int]) -> np.ndarray | None:
        """The least change of an equilibrium that is `given` at the pivots and leaves it one, if there is any."""
        system, rows, n = self.system, self.base.regulated, self.system.n
        unit = np.append(self.scale, self._how.cheap * system.action_range)
        open_columns = np.append(rows & ~np.isin(np.arange(n), pivots), ~self.base.braking)
        matrix = (self._moved * unit / self.scale[:, None])[rows]
        change = np.pad(given, (0, system.m)) / unit
        change[open_columns] = np.linalg.lstsq(matrix[:, open_columns], -matrix @ change, 1e-10)[0]
        size = np.abs(change).max()
        if np.abs(matrix @ change).max(initial=0) > 1e-9 * size or size > 30 * np.abs(given / unit[:n]).max():
            return None
        change = np.where(np.abs(change) > 1e-9 * size, change * unit, 0)[:n]
        return np.array([float(f"{entry:.10g}") for entry in change])  # so that a ratio of one is exactly that

    @cached_property
    def _by_signals(self) -> np.ndarray:
        system, found = self.system, np.zeros((self.system.n, self.system.n))
        if system.backup is not None or system.actions is not None:
            return found
        for state, signal in zip(system.signal_states, system.measured_signals.values(), strict=True):
            steady = self._steady(np.eye(system.n)[state], [*self._invariant, *self._varied])
            if steady is not None and signal._step <= self._how.slow * signal._half:
                found[:, state] = steady * self.base.regulated
        return found

    def _stopping_distances(self) -> np.ndarray:
        """How far each state goes at its fastest, in the time that the slowest of the speeds takes over its range."""
        system, (x, u) = self.system, self.system.probe()
        pace = np.abs(system.wrap(system.prior.nominal(x, u), x) - x).max(0) + 1e-300
        speeds = ~self._positions(self._invariant) & np.isin(self.base.role, (Role.REGULATED, Role.BRAKED))
        steps = np.clip((system.state_range / pace)[speeds].max(initial=0), self._how.least_steps, self._how.most_steps)
        return np.where(pace > 1e-200, np.minimum(steps * pace, system.state_range), system.state_range)


def aimed(family: Family, own: TerminalSet) -> Family:
    """Toward the anchor from which the backup has least to do, by a Lyapunov function of its linear loop."""
    rows, free, system = family.regulated, family.role == Role.FREE, own.system
    if not free.any():
        return family
    unit = system.state_range
    jacobian = system.prior.jacobian(own.centre[None], own.rest_action[None], unit)[0]
    a, b = np.split(np.nan_to_num(jacobian, posinf=0, neginf=0), [system.n], 1)
    loop, root = (a + b @ own.gain) * unit / unit[:, None], own.root * unit[:, None]
    settles = np.abs(np.linalg.eigvals(loop)).max() < 1
    cost = solve_discrete_lyapunov(loop.T, root @ root.T) if settles else root @ root.T
    along = family.directions[np.ix_(rows, free)] / unit[:, None]
    aim = np.zeros_like(family.aim)
    aim[np.ix_(free, rows)] = np.linalg.solve(along.T @ cost @ along, along.T @ cost) / unit
    return replace(family, aim=aim)
