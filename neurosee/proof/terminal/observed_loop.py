"""The closed loop through a sensor and an observer, as a linear system in the state and its estimate.

With d the state's offset from the equilibrium, z the estimate's and a the action's, and while all three are in a box,

    a = K z + ...                      the backup's command, at the estimate
    d' = A d + B a + ...               the plant
    y' = C d' + ...                    the reading, less the observer's own at the equilibrium
    z' = (I - L C₀) (A₀ z + B₀ a) + L y'

where each "..." has a bound. The last line is exact, since it is what the guard computes. The third needs d' to be in
the box. That follows from the first two, which do not depend on y', so the tube's induction goes through as it is.
"""

from functools import cached_property

import numpy as np

from neurosee.base.memo import remembered
from neurosee.proof.terminal.closed_loop import ClosedLoops, Hint, joined
from neurosee.proof.terminal.linear_loops import ClosedLoop
from neurosee.proof.terminal.terminal_set import Controller
from neurosee.sets.affine import Zonotopes
from neurosee.system.safe_start import Equilibrium
from neurosee.system.system import System


def loops_of(system: System, equilibrium: Equilibrium) -> ClosedLoops:
    return (ClosedLoops if system.sensor is None else ObservedLoops)(system, equilibrium)


class ObservedLoops(ClosedLoops):
    """The loop's states are d and then z."""

    def __init__(self, system: System, equilibrium: Equilibrium) -> None:
        super().__init__(system, equilibrium)
        self.room, self.unit = np.append(self.room[: system.n], self.room), np.tile(system.state_range, 2)

    @np.errstate(all="ignore")
    def loop(self, controller: Controller, hint: Hint, offsets: np.ndarray) -> ClosedLoop | None:
        n, half = self.system.n, hint.half
        plant = self.open_loop(offsets, *hint._replace(half=np.delete(half, np.s_[n : 2 * n])))
        if plant is None:
            return None
        readout, observer, readings = self.system.readout, controller.observer, self._readings(half[:n])
        assert observer is not None
        command = self.command(controller.gain, half[n : 2 * n])
        bias = readout.offset(readings.centre[0], observer.reading)
        # The guard takes an angle's reading for the one nearest the equilibrium's, which is right within half a period.
        if (np.abs(bias) + readings.radius[0] >= readout.period / 2)[readout.period > 0].any():
            return None
        from_next = np.vstack([np.eye(n), observer.gain @ (readings.generators[0] / half[:n])])  # (d', z') by d'
        kept = np.vstack([np.zeros((n, n)), np.eye(n) - observer.gain @ observer.sensing])
        by_estimate, by_action = np.split(kept @ observer.model, [n], 1)
        by_action = by_action + from_next @ plant.b
        by_reading = np.vstack([0 * observer.gain, observer.gain])
        constant = from_next @ plant.constant
        constant[..., 0] += by_action @ command.offset + by_reading @ bias
        misread = np.tile(by_reading * readings.error, (len(offsets), 1, 1))
        loop = ClosedLoop(
            a=np.concatenate([from_next @ plant.a, by_estimate + by_action @ command.gain], 2),
            constant=constant,
            varying=np.concatenate([from_next @ plant.varying, by_action @ command.loose, misread], 2),
            bounded=self.bounded_outputs(plant, command, np.hstack([0 * command.gain, command.gain]), half[: 2 * n]),
        )
        if len(shift := controller.shift):
            values, spans = self.region.pieces(offsets, hint.scale)
            loop = loop.about(shift[:, 0] + values @ shift[:, 1:].T, shift[:, 1:] @ spans)
        return loop.if_bounded()

    @remembered
    def _readings(self, half: np.ndarray) -> Zonotopes:
        """Over the box of states, with a generator for each of its sides."""
        readout, sides = self.system.readout, self._sides(half, self._sensor_is_periodic)
        forms = [readout.function.enclose(x[None], np.diag(half)[None]) for x in sides]
        form = joined(forms, len(half), lambda reading, near: near + readout.offset(reading, near))
        return Zonotopes(form.centre, form.generators, form.error + readout.bound)

    @cached_property
    def _sensor_is_periodic(self) -> np.ndarray:
        return self._periodic(self.system.readout.function, self.system.readout.period)
