"""What the columns of stored steps mean, by the fingerprint of the problem that they were stored under."""

import json

import numpy as np

from neurosee.base.archive import Arrays, section
from neurosee.errors import StorageError
from neurosee.storage.fingerprint import alike, has_same_sizes
from neurosee.system.problem import Problem
from neurosee.system.signals import measured


def require_same_columns(problem: Problem, saved: Arrays, *, of_log: bool) -> None:
    """A log holds the actions that had effect. A journal holds the system's, which `action_change` makes changes."""
    if saved and (what := _change(problem, saved, of_log)):
        steps = "log was" if of_log else "steps were"
        raise StorageError(
            f"the run's {steps} stored for another problem, and would be misread: there is a change in {what}. "
            "Restore that, or begin a new run."
        )


def require_same_order(problem: Problem, saved: Arrays) -> None:
    """The same names in another order show that the columns have changed places."""
    for name in ("state_names", "action_names"):
        if (text := saved.get(f"fingerprint.{name}.0")) is not None:
            then, now = json.loads(_text(text)), list(getattr(problem, name))
            if then != now and sorted(then) == sorted(now):
                raise StorageError(
                    f"the run's steps were stored with the {name} {then}, and would be misread in another order. "
                    "Restore that, or begin a new run."
                )


def _change(problem: Problem, saved: Arrays, of_log: bool) -> str | None:
    x = saved["probe_x"]
    if not has_same_sizes(problem, saved):
        return "the number of states or actions"
    sensor, signals, delay, change = (
        section(f"fingerprint.{name}", saved) for name in ("sensor", "signals", "delay", "action_change")
    )
    names = [_text(each[4:]) for each in signals.values() if each.size and each[3]]
    if names != list(measured(problem.signals)):
        return f"the measured `signals` or their order, which was {names}"
    if (was := int(delay.get("0", 0))) != problem.actuator.delay:
        return f"the `delay`, which was {was}"
    if not of_log and bool(change) != (problem.actuator.change is not None):
        return "whether there is an `action_change`"
    if bool(sensor) != (problem.sensor is not None) or "other" in sensor:
        return "whether there is a `sensor`"
    if sensor and not alike(np.array(problem.readout.function.plain(x.copy()), float), sensor["0"], len(x)):
        return "what the `sensor` reads"
    return None


def _text(codes: np.ndarray) -> str:
    return codes.astype(np.uint8).tobytes().decode()
