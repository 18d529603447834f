"""A finished or interrupted run, as its users meet it."""

import warnings
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from neurosee.api.series import estimated
from neurosee.base.arrays import batch, same_length
from neurosee.base.config import ReportConfig
from neurosee.base.promise import NoPromise
from neurosee.base.threads import one_blas_thread
from neurosee.errors import InputError, PromiseWarning, StorageError
from neurosee.exploration.change_detector import ChangeDetector
from neurosee.exploration.reproof import Stored
from neurosee.guard.export import write_c
from neurosee.guard.guard import Guard, nearest_proved, proved_pairs, under_scene
from neurosee.guard.prefixes import require_prefix
from neurosee.paper.membership import with_membership
from neurosee.paper.shield import Shield
from neurosee.proof.dynamics import NoGuardError
from neurosee.proof.guard_data import GuardData
from neurosee.proof.sensing import require_initial
from neurosee.safety.cells import CertifiedZone
from neurosee.safety.gate import Gate
from neurosee.system.lowering import physical_system
from neurosee.system.problem import Problem
from neurosee.system.signal_states import as_stated
from neurosee.system.signals import measured, values_of
from neurosee.system.system import System
from neurosee.system.transitions import Transitions
from neurosee.system.translation import Translation, recent_commands

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Named = Mapping[str, ArrayLike] | None


class Run:
    """A finished exploration. It takes NumPy arrays in physical units: states are (batch, n), and actions (batch, m).

    Under a delay or `action_change`, what is safe depends on the `recent` commands: shape (batch, k, m), oldest first.
    It depends on the measured `signals` too: by name, one number or one for each row.

    Attributes:
        folder: Where the run is saved.
        problem: The problem that it solved, with its safe start, and the prior as narrowed for the zone.
        parameters: (low, high) for each parameter of a `ParametricPrior`, as far as all the data narrow it.
        promise: What the zone promises, and under which assumptions.
        summary: The content of summary.json.
        transitions: Every real step, as `.x`, `.u` and `.successor`. With a sensor they hold readings.
        signals: Each measured signal's value in those steps, by name.
    """

    def __init__(
        self,
        folder: Path,
        stored: Stored,
        summary: dict[str, Any],
        data: Transitions,
        detector: ChangeDetector,
        translation: Translation,
        membership_due: bool,
    ) -> None:
        self.folder, self.promise, self.summary = folder, str(stored.promise), summary
        self._promise, self._translation, zone = stored.promise, translation, stored.zone
        seen, own = translation.as_seen(data), translation.stated.reading_size
        self.transitions = Transitions(seen.x[:, :own], seen.u, seen.successor[:, :own])
        self.signals = dict(zip(measured(translation.stated.signals), seen.x[:, own:].T, strict=True))
        self.problem = _as_solved(translation.stated, zone.system)
        self.parameters = {name: (low, high) for name, (low, high) in stored.parameters.items()}
        self._zone, self._gate, self._detector = zone, Gate(zone), detector
        self._membership_due = membership_due
        self._no_guard: str | None = None  # the reason, once it is known: the search for one can take seconds
        self._prover = stored.prover

    def contains(
        self, x: ArrayLike, u: ArrayLike, recent: ArrayLike | None = None, signals: Named = None
    ) -> np.ndarray:
        """Whether each pair is in the zone. A pair that holds NaN is not."""
        z, u = self._pairs(x, u, recent, signals, finite=False)
        return self._checked_gate().contains(z, self._action(z, u)) & self._exists(u)

    def policy(self, x: ArrayLike, recent: ArrayLike | None = None, signals: Named = None) -> np.ndarray:
        """The recovery policy's action. Inside the terminal set it is the backup controller's."""
        z = self._states(batch(x, self.problem.n, "x"), recent, signals)
        action = self._checked_gate().policy(z) if len(z) else np.empty((0, self.problem.m))
        return self._translation.actuator.to_command(self._translation.recent(z), action)

    def filter(
        self, x: ArrayLike, u: ArrayLike, recent: ArrayLike | None = None, signals: Named = None, guard: bool = True
    ) -> np.ndarray:
        """`u` where it is proved, else the nearest action that is. It keeps no plan: in a loop, use `guard()`.

        Where none is proved it gives the recovery policy's best effort, and a PromiseWarning counts those rows. With
        `guard=False` it is the measured filter: `u` where `contains` holds, else an action near it. So it is where no
        guard can be built, and a PromiseWarning then says why.
        """
        z, u = self._pairs(x, u, recent, signals, finite=True)
        gate, wanted = self._checked_gate(), self._action(z, u)
        action, doubt = self._nearest_proved(z, wanted) if guard and len(z) else (gate.filter(z, wanted), None)
        if doubt:
            warnings.warn(doubt, PromiseWarning, stacklevel=2)
        return self._translation.actuator.to_command(self._translation.recent(z), action, u)

    def proves(
        self, x: ArrayLike, u: ArrayLike, recent: ArrayLike | None = None, signals: Named = None, scene: Named = None
    ) -> np.ndarray:
        """Whether each pair has a proved backup trajectory, with `scene` in place of the problem's values of it.

        Where no guard can be built, an InputError says why.
        """
        guard_data, inner = under_scene(self._checked_guard_data(), self.problem.scene, scene), self._zone.system
        z, u = self._pairs(x, u, recent, signals, finite=False)
        action = self._action(z, u)
        nearest = inner.nearest_action(np.clip(np.nan_to_num(action), inner.action_low, inner.action_high))
        exists = (np.abs(nearest - action) <= 1e-6 * inner.action_range).all(1) & self._exists(u)
        return exists & proved_pairs(guard_data, z, nearest)

    def guard(self, budget: float | None = None) -> Guard:
        """A new filter for one plant, which proves each action that it passes.

        With a `budget` it chooses as its C does when a step may take so many instructions on a Cortex-M7.
        """
        return Guard(self._guard_for_episodes(), self._translation, self._detector.check, budget)

    def estimate(self, y: ArrayLike, u: ArrayLike, signals: Named = None) -> tuple[np.ndarray, np.ndarray]:
        """(low, high) for the state at each row of a series of readings that begins within `initial`.

        `u[t]` is the command after `y[t]`, and the last may be left out. Before the first, the actuator was idle. NaN
        is a lost reading. It raises RefutedError at a reading that the assumptions rule out.
        """
        self._detector.check()
        return estimated(physical_system(self.problem), self._zone.system.sensor is not None, y, u, signals)

    def export_c(self, folder: str | Path, prefix: str = "guard", budget: float | None = None) -> list[Path]:
        """Write the guard as C99, and return its header, its source and an example program, all named by `prefix`.

        Beside them go a CMake file, and a folder that tries the guard on an emulated Cortex-M7. `budget` is the most
        instructions that a step or a reset may take there.
        """
        require_prefix(prefix)
        return write_c(self._guard_for_episodes(), self._translation, Path(folder).expanduser(), prefix, budget)

    def plausible(self, x: ArrayLike, u: ArrayLike, successor: ArrayLike) -> np.ndarray:
        """P's verdict on whether `successor` can follow. Where a learned run left P out, the first call trains it."""
        shield, (x, u) = self._shield("P"), self._pairs(x, u, None, None, finite=True)
        if not (shield.config.membership or self._membership_due):
            raise InputError("this run was made with learned.membership off, so P was never trained")
        successor = batch(successor, self.problem.n, "successor")
        same_length(x=x, successor=successor)
        if not len(x):
            return np.empty(0, bool)
        return self._with_membership.membership(x, u, successor) >= self._with_membership.threshold

    def verify(self) -> None:
        """Re-check a certified run's proof with code that shares nothing with the search, or raise StorageError.

        It covers each cell's certified action, and not the others that `contains` accepts there.
        """
        self._detector.check_traces()
        if not isinstance(self._zone, CertifiedZone):
            raise InputError("only a certified run has a certificate")
        if (fault := self._zone.fault()) is not None:
            raise StorageError(f"the certificate in {self.folder} is not valid: {fault}")

    def export(self, folder: str | Path, onnx: bool = False) -> list[Path]:
        """Write G, P and the policy as `torch.export` programs or ONNX files. They are no filter by themselves."""
        self._shield("networks to export")
        from neurosee.paper.export import export_networks

        return export_networks(self._with_membership, Path(folder), onnx)

    def plot(
        self, axes: list[int] | None = None, at: list[float] | None = None, signals: Named = None, scene: Named = None
    ) -> "Figure":
        """The zone in the plane of the two states `axes`, with the others held as in `at`.

        Signals are by default at the middle of their ranges. With a `scene`, it is what the guard proves there.
        """
        from neurosee.reporting.figures import scene_slices, zone_slices
        from neurosee.reporting.view import View

        view = View(self._zone.system, ReportConfig(axes=axes, at=at), signals)
        if scene is None:
            return zone_slices(view, self._zone, None)
        return scene_slices(view, self._checked_guard_data(), scene)

    def _checked_gate(self) -> Gate:
        self._detector.check()
        return self._gate

    def _checked_guard_data(self) -> GuardData:
        if isinstance(self._promise, NoPromise):
            raise NoGuardError(f"no guard can be built: the run promises {self.promise}")
        self._detector.check()
        if self._no_guard is None:
            try:
                return self._guard_data
            except NoGuardError as reason:
                self._no_guard = str(reason)
        raise NoGuardError(self._no_guard)

    def _guard_for_episodes(self) -> GuardData:
        self._detector.check_traces()
        guard_data = self._checked_guard_data()
        again = ". This run need not be made again: give that problem to neurosee.load(folder, problem), or in its task"
        require_initial(self._zone.system, guard_data.terminal.centre, again)
        return guard_data

    def _nearest_proved(self, z: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, str | None]:
        """The inner actions, and what is not proved of them. Cells and lattices are their own proof."""
        if self._zone.is_proof:
            action = self._gate.filter(z, wanted)
            proved = self._gate.contains(z, action)
        else:
            try:
                action, proved = nearest_proved(self._checked_guard_data(), z, wanted)
            except NoGuardError as reason:
                doubt = f"these actions are the measured filter's, which guard=False asks for, and not proved: {reason}"
                return self._gate.filter(z, wanted), doubt
            if not proved.all():
                action[~proved] = self._gate.policy(z[~proved])
        doubt = f"no action is proved at {(~proved).sum()} of {len(z)} states: there this is only a best effort"
        return action, None if proved.all() else doubt

    @cached_property
    def _guard_data(self) -> GuardData:
        with one_blas_thread():
            return self._prover()

    @cached_property
    def _with_membership(self) -> Shield:
        return with_membership(self._shield("P")) if self._membership_due else self._shield("P")

    def _shield(self, what: str) -> Shield:
        if not isinstance(self._zone, Shield):
            raise InputError(f"only a learned run has {what}")
        if self._zone.system.n > self.problem.n:
            raise InputError(
                "the networks of a run with a delay, action_change, pair_constraint or measured signal take more states"
            )
        return self._zone

    def _pairs(
        self, x: ArrayLike, u: ArrayLike, recent: ArrayLike | None, signals: Named, finite: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The inner states, and the commands."""
        x, u = batch(x, self.problem.n, "x", finite), batch(u, self.problem.m, "u", finite=False)
        same_length(x=x, u=u)
        return self._states(x, recent, signals), u

    def _states(self, x: np.ndarray, recent: ArrayLike | None, signals: Named) -> np.ndarray:
        x = np.hstack([x, values_of(self.problem.signals, signals, len(x))])
        if recent is None and not self.problem.augmented:
            return x
        if recent is None and (kept := self.problem.actuator.kept):
            raise InputError(
                f"give recent=, the last {kept} command(s) for each state; or use guard(), which keeps them"
            )
        return self._translation.states(x, recent_commands(self.problem, recent, len(x)))

    def _action(self, z: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._translation.actuator.to_action(self._translation.recent(z), u)

    def _exists(self, u: np.ndarray) -> np.ndarray:
        problem = self.problem
        return (np.abs(u.clip(problem.action_low, problem.action_high) - u) <= 1e-6 * problem.action_range).all(1)


def _as_solved(stated: Problem, solved: System) -> Problem:
    """The user's problem, with the parameters that are left and with what was found for it, as far as that fits it."""
    changes: dict[str, Any] = {"prior": as_stated(solved) if stated.prior.learns else stated.prior}
    if stated.sensor is None and solved.n == stated.n:
        changes |= {name: getattr(solved, name) for name in ("safe_start", "backup", "operating_point")}
    return stated.replace(**changes)
