"""Goes through the estimate's last update again, link by link, so that the checker can judge it."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from neurosee.guard.kernel import Kernel, Stage, Verdict
from neurosee.guard.layout import GENERATORS
from neurosee.proof.checker_estimate import Motion, Update, check_update

_IN_DOUBT = Verdict.DOUBTED, Verdict.BORNE_OUT


class Before(NamedTuple):
    """What a guard with a sensor knew before its last reading, once an episode's first step has been taken."""

    rows: np.ndarray  # of its estimate
    action: np.ndarray
    held: bool
    earlier: np.ndarray
    rival: np.ndarray | None

    @classmethod
    def of(cls, kernel: Kernel) -> Self | None:
        state, memory = kernel.state, kernel.memory
        if not state.expecting:
            return None
        rows = memory["estimate"][:, : GENERATORS + state.terms].copy()
        rival = memory["rival"].copy() if state.verdict in _IN_DOUBT else None
        return cls(rows, memory["applied"].copy(), bool(state.proved), memory["earlier"].copy(), rival)


def fault_of_estimate(kernel: Kernel, before: Before | None) -> str | None:
    """None if it follows from any origin that the verdict on the reading allows; else the fault under the usual one."""
    faults = []
    for update in _updates(kernel, before):
        if (fault := check_update(kernel.data, update)) is None:
            return None
        faults.append(fault)
    return faults[0]


def _updates(kernel: Kernel, before: Before | None) -> Iterator[Update]:
    """As in `c/readings.h`."""
    state, scratch, reading = kernel.state, Kernel(kernel.data), kernel.memory["taken"].copy()
    if doubted := kernel.verdict in _IN_DOUBT:
        reading[: state.OWN - state.SIGNALS] = np.nan

    def read_on(origin: Motion | np.ndarray, taken: np.ndarray) -> Update:
        links = [scratch.estimate]
        links += [scratch.stage(Stage.TAKE + j, taken) for j in range(state.Y)]
        return Update(origin, reading, links, kernel.estimate, kernel.memory["bounds"])

    def begun(stage: Stage, ends: np.ndarray) -> Update:
        direct = kernel.data.sensing.state >= 0
        scratch.stage(stage, np.where(direct, reading, np.nan))
        return read_on(ends, np.where(direct, np.nan, reading))

    def moved(last: np.ndarray, action: np.ndarray, held: bool) -> Update:
        scratch.estimate, scratch.memory["applied"][:] = last, action
        motion = Motion(last, action, held, scratch.reduce(), scratch.estimate, scratch.stage(Stage.WIDEN, reading))
        scratch.stage(Stage.MOVE, reading)
        return read_on(motion, reading)

    if before is None:
        yield begun(Stage.FROM_INITIAL, kernel.data.sensing.initial.T)
    else:
        yield moved(np.delete(before.rows, slice(1, GENERATORS), 1), before.action, before.held)
        # A doubt may blame the reading before. A prediction that is given up may yield to the doubted readings.
        rival = before.rival if kernel.verdict is Verdict.REFUTING or not before.held else None
        if (box := before.earlier if doubted else rival) is not None:
            sides = np.kron(np.pad(np.diag(box[1]), ((0, 0), (state.Q, 0))), np.eye(1, state.SPAN))
            yield moved(np.column_stack([box[0], sides]), before.action, False)
    yield begun(Stage.FROM_ANYWHERE, np.outer([-np.inf, np.inf], np.ones(state.N)))
