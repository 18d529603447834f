"""The three tasks' viability kernels by hj-reachability, which is given the true dynamics and works in continuous time.

It imports nothing of neurosee, so that it can run in an environment of its own. `peers` calls it.
"""

import sys
import time

import hj_reachability as hj
import jax.numpy as jnp
import numpy as np


class System(hj.ControlAndDisturbanceAffineDynamics):
    def __init__(self, drift, gain, limit):
        self._drift, self._gain = drift, jnp.array(gain)[:, None]
        actions, nothing = (
            hj.sets.Box(-jnp.ones(1) * limit, jnp.ones(1) * limit),
            hj.sets.Box(jnp.zeros(1), jnp.zeros(1)),
        )
        super().__init__("max", "min", actions, nothing)

    def open_loop_dynamics(self, state, time):
        return jnp.array(self._drift(*state))

    def control_jacobian(self, state, time):
        return self._gain

    def disturbance_jacobian(self, state, time):
        return 0 * self._gain


def _box(*limits):
    return lambda x: jnp.min(1 - jnp.abs(x) / jnp.array(limits), -1)


def _obstacle(x):
    return jnp.maximum(jnp.abs(x[..., 0] - 0.375) - 0.1, jnp.abs(x[..., 1]) - 0.175)


def _unicycle(y, z, heading):
    heading = jnp.clip(heading, -np.pi / 4, np.pi / 4)
    return jnp.cos(heading), jnp.sin(heading), 0.0


# The system, its margin (positive where allowed), the grid's half-widths and shape, and the horizon in seconds.
CASES = {
    "double_integrator": (System(lambda p, v: (v, 0.0), [0.0, 1.0], 2), _box(20, 15), [24, 18], (161, 121), 10),
    "pendulum": (
        System(lambda a, w: (w, -14.7 * jnp.sin(a)), [0.0, 3.0], 0.75),
        _box(0.5, 2),
        [0.6, 2.4],
        (121, 121),
        2,
    ),
    "unicycle": (System(_unicycle, [0.0, 0.0, 1.0], np.pi / 4), _obstacle, [0.8, 0.55, 0.9], (65, 45, 25), 1.8),
}

if __name__ == "__main__":
    name, states_file, out = sys.argv[1:]
    system, margin, half, shape, horizon = CASES[name]
    began = time.perf_counter()
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(hj.sets.Box(-np.array(half), np.array(half)), shape)
    settings = hj.SolverSettings.with_accuracy("high", hamiltonian_postprocessor=hj.solver.backwards_reachable_tube)
    values = np.asarray(hj.step(settings, system, grid, 0.0, margin(grid.states), -float(horizon), progress_bar=False))
    seconds = time.perf_counter() - began
    at = jnp.vectorize(lambda state: grid.interpolate(jnp.array(values), state), signature="(n)->()")
    np.savez(out, viable=np.asarray(at(np.load(states_file))) >= 0, seconds=seconds)
