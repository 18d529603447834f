"""Notices when one of the user's functions changes while it is in use, as by a variable that it reads."""

import numpy as np

from neurosee.errors import InputError
from neurosee.storage.traces import Likeness, functions_of, likeness
from neurosee.system.problem import Problem

_FEW, _MANY = 8, 64  # rows. A constraint may change in one place only


class ChangeDetector:
    """Traces, cells and networks hold what a function gave once, so none of them would follow it."""

    def __init__(self, problem: Problem) -> None:
        self._problem, (self._x, self._u) = problem, problem.probe(_MANY)
        self._names = [name for name in ("constraint", "safe_start", "backup") if getattr(problem, name)]
        self._then = self._outputs()
        self._traced = {name: each for name, each in functions_of(problem).items() if not each.untraced}

    def check(self) -> None:
        for name, now in self._outputs().items():
            then = self._then[name]
            if not np.array_equal(now, then) and not _alike(now, then):
                raise _changed(name)

    def check_traces(self) -> None:
        """It traces each function again, which is slower and sees a change anywhere."""
        self.check()
        for name, function in self._traced.items():
            now = function.retraced()
            if now.untraced or likeness(function.tape, now) is not Likeness.SAME:
                raise _changed(name.partition(".")[0])

    def _outputs(self) -> dict[str, np.ndarray]:
        problem, few = self._problem, (self._x[:_FEW], self._u[:_FEW])
        priors = [problem.prior]
        if problem.residual_of not in (None, problem.prior):
            priors += filter(None, [problem.residual_of])
        outputs = {"prior": np.concatenate([np.ravel(part) for prior in priors for part in prior._outputs(*few)])}
        for name in self._names:
            function = problem.function(name)
            outputs[name] = function.plain(few[0] if function.row_wise else self._x)
        if problem.pair_function is not None:
            outputs["pair_constraint"] = problem.pair_constraints(self._x, self._u)
        if (sensor := problem.sensor) is not None and callable(sensor.reads):
            outputs["sensor"] = problem.readout.function.plain(few[0])
        return outputs


def _changed(name: str) -> InputError:
    return InputError(
        f"the problem's {name} gives other values than when the zone was made, so the zone no longer holds. "
        "Restore it, or resume the run to learn a zone for the new one."
    )


def _alike(now: np.ndarray, then: np.ndarray) -> bool:
    size = np.abs(then[np.isfinite(then)]).max(initial=0)
    return now.shape == then.shape and np.allclose(now, then, 1e-9, 1e-12 * size, equal_nan=True)
