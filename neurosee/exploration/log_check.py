"""Checks a run's log against its assumptions, before anything is built on it."""

import numpy as np

from neurosee.errors import RefutedError
from neurosee.exploration.monitor import Monitor
from neurosee.exploration.revision import revise
from neurosee.exploration.run_record import RunRecord
from neurosee.storage.log import SavedLog
from neurosee.synthesis.refutation import Refutation
from neurosee.system.translation import Translation

_NO_JUMP = (
    "Either the plant was knocked or a bound is too small; or the recording was restarted and the log does not say "
    "so, in which case give each recording as a file of its own, or leave the step between them out."
)


def check_log(translation: Translation, log: SavedLog, run_record: RunRecord, monitor: Monitor) -> None:
    run_record.logged = translation.steady(log.transitions)
    try:
        monitor.observe(run_record.logged, lags=log.lags)
        monitor.narrow()
    except RefutedError as error:
        revision = revise(translation.stated, run_record.folder.config, run_record.logged, error, run_record.readings)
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
