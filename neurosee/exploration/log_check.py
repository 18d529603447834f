"""Checks a run's log against its assumptions, before anything is built on it."""

from functools import partial

import numpy as np

from neurosee.errors import RefutedError
from neurosee.exploration.monitor import Monitor
from neurosee.exploration.revision import revise
from neurosee.exploration.run_record import RunRecord
from neurosee.storage.log import SavedLog
from neurosee.synthesis.refutation import Refutation
from neurosee.system.system import System
from neurosee.system.translation import Translation

_NO_JUMP = (
    "Either the plant was knocked or a bound is too small; or the recording was restarted and the log does not say "
    "so, in which case give each recording as a file of its own, or leave the step between them out."
)


def check_log(translation: Translation, log: SavedLog, run_record: RunRecord, monitor: Monitor) -> None:
    """`monitor` takes the log in. The run's own steps may help it to sift the log, and are judged later."""
    run_record.logged = translation.steady(log.transitions)
    try:
        monitor.observe(run_record.logged, lags=log.lags)
        monitor.narrow()
    except RefutedError:
        monitor.system = _narrowed_by_log_alone(translation, log, run_record)


def _narrowed_by_log_alone(translation: Translation, log: SavedLog, run_record: RunRecord) -> System:
    config, readings = run_record.folder.config, run_record.logged_readings
    try:
        (monitor := Monitor(translation.system, partial(readings, translation))).observe(
            run_record.logged, lags=log.lags
        )
        return monitor.narrow()
    except RefutedError as error:
        revision = revise(translation.stated, config, run_record.logged, error, readings)
        causes, advice = (
            log.jumps or _NO_JUMP * bool(np.isfinite(log.lags).any()),
            revision.advice(None) if revision else "",
        )
        parts = f"by the log, and before any step, {str(error).rstrip('.')}.", _place(log, error), causes, advice
        raise RefutedError(" ".join(filter(None, parts))) from None


def _place(log: SavedLog, error: RefutedError) -> str:
    if log.places is None or not isinstance(error, Refutation) or error.step is None:
        return ""
    return f"The readings are first ruled out in the step from {log.places.of(error.step)}."
