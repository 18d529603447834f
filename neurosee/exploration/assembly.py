"""The rounds of a run under one set of assumptions."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from neurosee.base.archive import Arrays, prefixed
from neurosee.base.threads import one_blas_thread
from neurosee.errors import InputError, NoFeasibleZoneError
from neurosee.exploration.guarding import Guarding
from neurosee.exploration.log_check import check_log
from neurosee.exploration.monitor import Monitor
from neurosee.exploration.rounds import Rounds
from neurosee.exploration.run_record import RunRecord
from neurosee.guard.guard import under_scene
from neurosee.guard.series import ends_by_pieces
from neurosee.proof.sensing import require_initial
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.reporting.notes import start_facts
from neurosee.reporting.view import View
from neurosee.solvers.choice import make_solver, require_sensor_usable
from neurosee.solvers.unproved import refusal
from neurosee.synthesis.guards import ASSUMED
from neurosee.system.readings import Readings
from neurosee.system.translation import Translation, recent_commands

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 200  # steps in the report's episode


def assemble(
    translation: Translation, run_record: RunRecord, weights: Arrays | None, has_plant: bool, audited: bool
) -> Rounds:
    """Check the log, find or check the safe start, and make the solver and its first guard."""
    folder, monitor = run_record.folder, Monitor(translation.system, partial(run_record.readings, translation))
    require_sensor_usable(translation.system, folder.config)
    with one_blas_thread():
        if (log := run_record.coverage.log) is not None:
            check_log(translation, log, run_record, monitor)
            run_record.check_added_log(translation)
        try:
            solver, start = make_solver(monitor.system, folder.config, weights)
        except NoFeasibleZoneError:  # a bound that was widened may leave none until the steps so far are counted
            if not len(steps := run_record.steps(translation)):
                raise
            again = Monitor(monitor.system, partial(run_record.readings, translation))
            again.observe(run_record.logged, lags=None if log is None else log.lags)
            again.observe(steps, watched=True)
            if (system := again.narrow()) is monitor.system:
                raise
            monitor.system = system
            solver, start = make_solver(system, folder.config, weights)
        if has_plant and isinstance(start, TerminalSet):
            require_initial(monitor.system, start.centre)
        if has_plant and (reason := refusal(monitor.system, start, folder.config)):
            raise InputError(reason)
        solver.has_plant = has_plant
        run_record.assume(translation.system)
        run_record.recorder.extra |= {} if start is None else prefixed("start", start.arrays())
        if folder.config.safe_start == "assumed":
            run_record.recorder.extra |= prefixed("guard", {ASSUMED: np.array(True)})
        run_record.facts |= start_facts(translation.system, start)
        if isinstance(start, TerminalSet):
            translation = Translation(translation.system, start.centre)
        elif translation.actuator.kept:
            x = translation.physical.probe(2048)[0]
            z = translation.states(x, recent_commands(translation.stated, None, len(x)))
            z = z[inside] if (inside := solver.zone.region(z)).any() else z
            middle = z[np.abs((z - z.mean(0)) / translation.system.state_range).max(1).argmin()]
            translation = Translation(translation.system, middle)
        guarding = Guarding(solver.zone, start, run_record, has_plant)
        if (scene := folder.config.report.scene) is not None:
            if not guarding.guard_data:
                raise InputError("report.scene draws what a learned run's guard proves, and this run has none")
            under_scene(guarding.guard_data[0], translation.stated.scene, scene)  # it is refused now, if at all
            run_record.recorder.more_pictures = partial(_scene_picture, guarding, scene)
        if solver.zone.system.sensor is not None:
            run_record.recorder.episode = partial(_last_episode, monitor)
        return Rounds(translation, solver, guarding, monitor, run_record, audited and has_plant)


def _scene_picture(guarding: Guarding, scene: dict[str, Any], view: View) -> dict[str, "Figure"]:
    from neurosee.reporting.figures import scene_slices  # matplotlib is slow to import

    return {"scene": scene_slices(view, guarding.guard_data[0], scene)}


def _last_episode(monitor: Monitor) -> tuple[Readings, np.ndarray] | None:
    """Its last steps, and the estimate in them under the parameters that are left."""
    readings = monitor.readings()
    if not len(readings):
        return None
    readings = readings.between(max(np.flatnonzero(~readings.follows)[-1], len(readings) - _SHOWN), len(readings))
    ends, skipped = ends_by_pieces(monitor.outer(), readings, None), len(readings) // 20  # while it settles
    return (readings.between(skipped, len(readings)), ends[skipped:]) if len(ends) > skipped else None
