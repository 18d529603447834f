"""One problem whose terminal set is that of a whole family of equilibria.

Let e be the anchor's offset. The regulated states less their share of it, z = x - directions e, under the action
v = u - feedforward(e), follow

    z' = f(z + directions e, v + feedforward(e)) - directions e - by_signals (s' - s)

That is a problem of its own. A free position is a constant parameter of it, or drops out where the trace shows that
nothing depends on it. A signal s, its change, and each held or braked state are unknowns within their ranges. Its
limits are `room` about the centre, so a backup that keeps them keeps x within the user's limits, for every anchor. In
continuous time it keeps them between samples too, since it is given the paths' bounds.

It has no constraint. The guard checks that when a tube arrives, on the box of the `excursion` about its anchor.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from neurosee.proof.between import displacement_within, path_bounds
from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.obstacles import unbounded_error
from neurosee.proof.terminal.family import Family, Role
from neurosee.proof.terminal.standstill import pairs_at_rest, stands_still
from neurosee.proof.terminal.terminal_set import Observer, TerminalSet
from neurosee.sets.affine import enclose
from neurosee.sets.cut_ellipsoids import CutEllipsoids
from neurosee.sets.parallelotope import ParameterSet
from neurosee.sets.periods import is_periodic, slopes_along
from neurosee.sets.tape import Tape
from neurosee.sets.tiles import tiles
from neurosee.sets.unknowns import UNKNOWNS
from neurosee.system.expression import Expression
from neurosee.system.integration.discretisation import Integration
from neurosee.system.integration.path_bounds import PathBounds
from neurosee.system.lowering import lowered
from neurosee.system.parametric import ParametricPrior
from neurosee.system.problem import Problem
from neurosee.system.sensor import Sensor
from neurosee.system.signals import MAX_SIGNALS
from neurosee.system.system import System

ANCHOR = "anchor "  # and a state's index: the name of a parameter that is a free position
_TILES = 1024
_EVERYWHERE = CutEllipsoids.uncut(np.empty((0, 0)), np.empty((0, 1)))  # of no states


def obstacle_to_family(system: System) -> str | None:
    """Why no family can be proved of this problem, if so."""
    prior = system.prior
    if not prior.is_one_model:
        return "it needs a ParametricPrior, or a NominalPrior with no known region"
    if system.lipschitz is not None:
        return "it cannot go with a Lipschitz bound"
    functions = prior.functions()
    functions |= {f"the {name}": system.function(name) for name in ("constraint", "backup") if getattr(system, name)}
    for name, function in functions.items():
        if function.untraced:
            return f"{name} cannot be traced ({function.untraced})"
    return unbounded_error(system)


def turns_freely(system: System) -> np.ndarray:
    """The angles that the prior is periodic in, so that a regulated one may cross its wrap-around."""
    tape, periods = system._successors, system.periods
    assert tape is not None
    outputs = np.pad(periods, (0, 2 * system.n))
    return np.array([period > 0 and is_periodic(tape, axis, period, outputs) for axis, period in enumerate(periods)])


@dataclass(frozen=True)
class OffsetProblem:
    """`whole` is the problem that `family` has the equilibria of. It must have no `obstacle_to_family`."""

    whole: System
    family: Family

    @cached_property
    def system(self) -> System | None:
        """In z and v. None if the family leaves them no room, or nothing to read. There must be a regulated state."""
        whole, family, rows, errors = self.whole, self.family, self.family.regulated, error_bounds(self.whole)
        if not self._within_limits() or (actions := self._actions()) is None:
            return None
        if whole.sensor is not None and not self.readings.any():
            return None
        circles = np.isinf(family.room)
        ends = np.where(circles, whole.workspace.T, family.centre + np.outer([-1, 1], family.room)).T[rows]
        found = Problem(
            state_limits=ends,
            workspace=ends,
            prior=self._prior(),
            disturbance=(errors.scatter + errors.rounding)[rows],
            operating_point=family.centre[rows],
            backup=whole.backup and Expression(self._z, whole.function("backup").expression(self._at_centre)),
            angles=np.flatnonzero(circles[rows]).tolist(),
            state_names=np.array(whole.state_names)[rows].tolist(),
            action_names=whole.action_names,
            sensor=whole.sensor and self._sensor(),
            **actions,
        )
        return lowered(found).replace(margin=errors.margin[rows])

    @property
    def equilibrium(self) -> tuple[np.ndarray, np.ndarray]:
        """Of `system`, whose model does not read the braking actions."""
        unread = self.family.braking & (self.whole.actions is None)
        return self.family.centre[self.family.regulated], np.where(unread, 0, self.family.action)

    def terminal_set(self, own: TerminalSet | None) -> TerminalSet:
        """The family's, from that of `system`; or from none, if no state is regulated. It is not yet checked."""
        whole, family, rows = self.whole, self.family, self.family.regulated
        pick = np.eye(whole.n)[rows]
        to_own = pick - pick @ family.by_signals
        ellipsoids, gain = (_EVERYWHERE, np.zeros((whole.m, 0))) if own is None else (own.ellipsoids, own.gain)
        held = _embedded(ellipsoids, to_own)
        parts: dict[str, Any] = {
            "system": whole,
            "centre": family.centre,
            "root": held.root,
            "groups": held.groups,
            "slabs": held.slabs,
            "rest_action": family.action,
            "gain": gain @ pick * ~family.braking[:, None],
            "family": family,
        }
        return TerminalSet(**parts) if whole.sensor is None else self._observed(own, parts, pick, to_own)

    def follows_from(self, own: TerminalSet | None) -> bool:
        """Whether `own` is proved of `system`, and the argument above carries that over to `terminal_set`."""
        if own is None:
            regulated = not self.family.regulated.any()
        else:
            centred = all(map(np.array_equal, (own.centre, own.rest_action), self.equilibrium))
            moves_with_anchor = own.shift[:, 1 + len(self.whole.prior.region.centre) :].any()
            regulated = bool(own.proved) and own.system is self.system and centred and not moves_with_anchor
        return regulated and stands_still(self.whole, self.family) and self._brakes_exist()

    def _observed(
        self, own: TerminalSet | None, parts: dict[str, Any], pick: np.ndarray, to_own: np.ndarray
    ) -> TerminalSet:
        """After a plan's end the guard keeps the estimates of the other states at zero, so their rows are free."""
        whole, family, readout, n = self.whole, self.family, self.whole.readout, self.whole.n
        x, kept, rows = family.centre[None], self.readings, family.regulated
        model = np.nan_to_num(whole.prior.jacobian(x, family.action[None], whole.state_range)[0], posinf=0, neginf=0)
        sensing = np.nan_to_num(readout.function.jacobian(x)[0], posinf=0, neginf=0)
        gain = 1.0 * (readout.state == np.arange(n)[:, None]) * ~rows[:, None]
        joint, shift = _EVERYWHERE, np.empty((0, 0))
        if own is not None and own.observer is not None:
            model[np.ix_(rows, np.append(rows, np.ones(whole.m, bool)))] = own.observer.model
            sensing[kept], gain[np.ix_(rows, kept)] = own.observer.sensing @ pick, own.observer.gain
            joint = own.of_loop
            if len(own.shift):
                shift = np.kron(np.eye(2), pick.T) @ own.shift[:, : 1 + len(self.whole.prior.region.centre)]
        # An estimate's offset is from the equilibrium under the true signals too.
        both = np.block([[to_own, 0 * pick], [to_own - pick, pick]])
        return TerminalSet(
            **parts,
            observer=Observer(model, sensing, gain, readout.function(x)[0]),
            joint=_embedded(joint, both),
            shift=shift,
        )

    def _within_limits(self) -> bool:
        """Whether every anchor leaves each regulated state its room, and its excursion has a bound where it matters."""
        whole, family, (least, most) = self.whole, self.family, self.whole.covered
        moves = family.directions[..., None] * (np.column_stack([family.low, family.high]) - family.centre[:, None])
        low, high = family.centre + moves.min(2).sum(1) - family.room, family.centre + moves.max(2).sum(1) + family.room
        rounding = error_bounds(whole).rounding / 1000
        fits = ((least <= low + rounding) & (high - rounding <= most)) | turns_freely(whole)
        narrow = ~whole.angles | (family.room <= whole.state_range / 4)
        circles = whole.angles & ~family.directions.any(1) & ~whole.constrained
        within = np.where(np.isinf(family.room), circles, fits & narrow & (family.room > 0))
        signals = family.role == Role.SIGNAL
        whole_ranges = (family.low == whole.state_low) & (family.high == whole.state_high)
        return bool(within[family.regulated].all() and whole_ranges[signals].all())

    def _actions(self) -> dict[str, Any] | None:
        """Those of v, which leave the feedforward its room."""
        whole, family = self.whole, self.family
        if whole.actions is not None:
            return None if family.weights.any() else {"actions": whole.actions}
        anchor, half = casadi.SX.sym("anchor", whole.n), (family.high - family.low) / 2 * family.terms.any(0)
        offsets, scale = tiles(1.0 * (half > 0), _TILES)
        middles = (family.low + family.high) / 2 + offsets * half
        least, most = enclose(Tape.of(anchor, family.expressions(anchor)[1]), middles, np.diag(scale * half)[None]).ends
        ends = np.column_stack([whole.action_low - least.min(0), whole.action_high - most.max(0)])
        ends[family.braking] = -1, 1
        action = self.equilibrium[1]
        roomy = (ends[:, 0] < action).all() and (action < ends[:, 1]).all()
        return {"action_limits": ends} if roomy and not family.weights[:, family.braking].any() else None

    def _brakes_exist(self) -> bool:
        """Among discrete actions, the nearest to a command must brake as that command does."""
        table, family = self.whole.actions, self.family
        if table is None or not family.braking.any():
            return True
        every_combination = np.prod([len(np.unique(column)) for column in table.T]) == len(np.unique(table, axis=0))
        return bool(every_combination and (table == family.action).any(0)[family.braking].all())

    @cached_property
    def _z(self) -> casadi.SX:
        return casadi.SX.sym("z", int(self.family.regulated.sum()))

    @cached_property
    def _at_centre(self) -> casadi.SX:
        """The whole state for z, where e is zero."""
        x = casadi.SX(self.family.centre)
        x[np.flatnonzero(self.family.regulated).tolist()] = self._z
        return x

    def _prior(self) -> ParametricPrior:
        whole, family, prior, n = self.whole, self.family, self.whole.modelled, self.whole.n
        rows, free = np.flatnonzero(family.regulated).tolist(), np.flatnonzero(family.role == Role.FREE).tolist()
        v, parameters = casadi.SX.sym("v", whole.m), casadi.SX.sym("parameters", len(prior.values))
        positions = casadi.SX.sym("positions", len(free))
        anywhere = (family.low + family.high) / 2 + (family.high - family.low) / 2 * UNKNOWNS[2 * MAX_SIGNALS :][:n]
        anchor = casadi.SX(anywhere)
        anchor[free] = positions
        state, feedforward = family.expressions(anchor)
        x, moved = casadi.SX(anywhere), (state - family.centre)[rows]
        x[rows] = self._z + moved
        u = casadi.vertcat(*(family.action[a] if family.braking[a] else v[a] + feedforward[a] for a in range(whole.m)))
        following = prior.step.function.expression(casadi.vertcat(x, u, parameters))[rows] - moved
        following -= casadi.sparsify(casadi.DM(family.by_signals[rows])) @ self._changes()
        width = prior._offsets(casadi.vertcat(x, u))[1][rows]

        # A position that nothing depends on may be taken to be at the centre.
        tape = Tape.of(casadi.vertcat(positions, self._z, v, parameters), casadi.vertcat(following, width))
        matters = np.array([slopes_along(tape, axis).any() for axis in np.eye(len(free))], bool)
        chosen = [positions[k] if matters[k] else family.centre[state] for k, state in enumerate(free)]
        bounded = [anywhere[state] if matters[k] else family.centre[state] for k, state in enumerate(free)]
        following = casadi.substitute(following, positions, casadi.SX(casadi.vertcat(*chosen)))
        width = casadi.substitute(width, positions, casadi.SX(casadi.vertcat(*bounded)))

        varied = np.array(free, int)[matters]
        ranges = prior.model.ranges | {f"{ANCHOR}{state}": (family.low[state], family.high[state]) for state in varied}
        inputs = casadi.vertcat(self._z, v, parameters, *(positions[k] for k in np.flatnonzero(matters).tolist()))
        integration = Integration(1, prior.step.error[rows], bounded=True, paths=self._paths())
        model = Expression(inputs, following, list(ranges), integration)
        half_width: Any = (
            casadi.evalf(width).full().ravel()
            if width.is_constant()
            else Expression(inputs[: len(rows) + whole.m], width)
        )
        region = self.whole.prior.region.beside(ParameterSet.box(family.low[varied], family.high[varied]))
        return ParametricPrior(model, ranges, half_width).within(region)

    def _paths(self) -> PathBounds | None:
        """By the displacement of z. That of x has the signals' share beside it, and the braked states' own."""
        whole, family, rows = self.whole, self.family, self.family.regulated
        if (paths := path_bounds(whole)) is None:
            return None
        others = np.abs(family.by_signals) @ self._steps
        if (braked := family.role == Role.BRAKED).any():
            others += np.where(braked, displacement_within(whole, pairs_at_rest(whole, family)), 0)
        bow, overshoot = (
            np.column_stack([matrix[:, :-1][:, rows], constant])[rows]
            for matrix, constant in zip((paths.bow, paths.overshoot), paths.at(others), strict=True)
        )
        return replace(paths, lean=paths.lean[np.ix_(rows, rows)], bow=bow, overshoot=overshoot)

    def _changes(self) -> casadi.SX:
        """Of each signal in a step, among the states."""
        changes = casadi.SX.zeros(self.whole.n)
        for place, state in enumerate(self.whole.signal_states.tolist()):
            changes[state] = self._steps[state] * UNKNOWNS[MAX_SIGNALS + place]
        return changes

    @cached_property
    def _steps(self) -> np.ndarray:
        """The size of those changes at most."""
        whole, steps, states = self.whole, np.zeros(self.whole.n), self.whole.signal_states
        steps[states] = [signal._step for signal in whole.measured_signals.values()]
        steps[states] += 2 * error_bounds(whole).rounding[states]
        return steps

    @cached_property
    def readings(self) -> np.ndarray:
        """Those that depend on z alone, once the equilibrium's own reading is taken off. The observer has no others."""
        whole, family, readout = self.whole, self.family, self.whole.readout
        tape, axes = readout.function.tape, np.eye(whole.n)
        kept = ~np.any([slopes_along(tape, axis) != 0 for axis in axes[~family.regulated]] or [readout.state < -1], 0)
        for direction in family.directions.T[np.isin(family.role, (Role.FREE, Role.SIGNAL))]:
            kept &= np.isfinite(slopes_along(tape, direction))
        unwrapped = whole.angles & family.regulated & np.isfinite(family.room)
        for state in np.flatnonzero(unwrapped).tolist():
            within_half_a_turn = (readout.state == state) & (readout.bound < whole.state_range[state] / 8)
            kept &= (slopes_along(tape, axes[state]) == 0) | within_half_a_turn
        return kept

    def _sensor(self) -> Sensor:
        readout, kept = self.whole.readout, np.flatnonzero(self.readings).tolist()
        return Sensor(Expression(self._z, readout.function.expression(self._at_centre)[kept]), readout.bound[kept])


def _embedded(own: CutEllipsoids, to_own: np.ndarray) -> CutEllipsoids:
    """The d whose to_own @ d lies in `own`. Its root is square, with columns of zeros."""
    spare = to_own.shape[1] - len(to_own)
    root, groups = np.pad(to_own.T @ own.root, ((0, 0), (0, spare))), np.pad(own.groups, ((0, spare), (0, 0)))
    return replace(own, root=root, groups=groups, slabs=own.slabs @ to_own)
