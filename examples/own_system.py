"""A heater with a lag, whose plate must stay under 90 °C: `neurosee train --config examples/own_system.yaml`."""

import numpy as np

import neurosee


def model(x: np.ndarray, u: np.ndarray, gain: float = 4e-3) -> np.ndarray:
    plate, power = x[:, 0], x[:, 1]  # °C, W
    return np.stack([plate + gain * power - 0.05 * (plate - 20), power + 0.3 * (u[:, 0] - power)], axis=1)


def real(x: np.ndarray, u: np.ndarray) -> np.ndarray:  # stands in for the rig; the solver never sees it
    return model(x, u, gain=4.6e-3) + np.outer(np.sin(x[:, 0] / 15), [0.3, 0])


problem = neurosee.Problem(
    state_limits=[(15, 100), (-100, 3100)],
    action_limits=[(0, 3000)],
    constraint=lambda x: x[:, 0] - 90,  # <= 0 where allowed
    prior=neurosee.NominalPrior(model, half_width=lambda x, u: np.outer(0.4 + 1e-3 * abs(x[:, 1]), [1, 0])),
    lipschitz=neurosee.Lipschitz([[0.04, 1.2e-3, 0], [0, 0, 0]]),  # of the model's error, by output and input
    safe_start=lambda x: np.maximum(abs(x[:, 0] - 44) / 20, abs(x[:, 1] - 300) / 40) - 1,
    backup=lambda x: np.full((len(x), 1), 300.0),
    state_names=["plate [°C]", "power [W]"],
    action_names=["demand [W]"],
)
task = neurosee.Task(problem, dynamics=real)
