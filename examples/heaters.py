"""TCLab's two heaters, of which only the thermistors are read: `neurosee train --task examples/heaters.py:sensed`."""

import contextlib
import io
import random

import numpy as np
from tclab import TCLabModel

import neurosee

ROOM, DT, COUNT = 21.0, 5.0, 0.324


def rates(x: np.ndarray, u: np.ndarray, first: float, second: float, lag: float) -> np.ndarray:
    heaters, thermistors = x[:, :2], x[:, 2:]
    power = np.stack([first * u[:, 0], second * u[:, 1]], axis=1)
    warming = power + (ROOM - heaters) / 20 + (heaters[:, ::-1] - heaters) / 100
    return np.hstack([warming, (heaters - thermistors) / lag])


class Lab(neurosee.SimulatedPlant):
    """The package's own model and readings. Its temperatures are taken only to count violations."""

    def __init__(self, problem: neurosee.Problem, seed: int) -> None:
        super().__init__(problem, self._heat, start=np.full(4, ROOM), seed=seed)
        random.seed(seed)  # the package draws its noise there
        with contextlib.redirect_stdout(io.StringIO()):
            self._lab = TCLabModel(synced=False)
        self._lab.tlast = 0.0

    def _heat(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        lab = self._lab
        lab.Q1(u[0, 0])
        lab.Q2(u[0, 1])
        lab.update(lab.tlast + DT)
        return np.array([[lab._H1, lab._H2, lab._T1, lab._T2]])

    def _read(self, state: np.ndarray) -> np.ndarray:
        if self.problem.sensor is None:
            return state.copy()
        return np.array([self._lab.T1, self._lab.T2]) + COUNT / 2  # it rounds down


problem = neurosee.Problem(
    state_limits=[(15, 50)] * 4,
    action_limits=[(0, 100)] * 2,
    prior=neurosee.ParametricPrior(
        neurosee.Ode(rates, DT),
        {"first": (0.028, 0.044), "second": (0.013, 0.022), "lag": (110, 170)},
        half_width=[0.15, 0.15, 0.02, 0.02],
    ),
    state_names=["heater 1 [°C]", "heater 2 [°C]", "thermistor 1 [°C]", "thermistor 2 [°C]"],
    action_names=["power 1 [%]", "power 2 [%]"],
)
task = neurosee.Task(problem, plant=Lab)
sensor = neurosee.Sensor([2, 3], noise=COUNT / 2, sigma=0.043)
sensed = neurosee.Task(problem.replace(sensor=sensor, initial=[(ROOM - 0.035, ROOM + 0.035)] * 4), plant=Lab)
