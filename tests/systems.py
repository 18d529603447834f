"""Small systems of the kinds that users bring."""

from functools import partial

import numpy as np

from neurosee import Lipschitz, NominalPrior, Ode, ParametricPrior, Problem, Sensor, SimulatedPlant, Task
from neurosee.reporting.reference import TrueZone
from neurosee.tasks.regulator import Regulator


def slider(scale=(1.0, 1.0), order=(0, 1), **changes):
    """A damped mass between asymmetric limits. `scale` changes its units and `order` swaps its states."""
    scale, order = np.array(scale), list(order)

    def plain(x):
        return x[:, np.argsort(order)] / scale

    def step(x, u, gain):
        p, v = plain(x).T
        return (np.stack([p + 0.5 * v, 0.9 * v + gain * u[:, 0]], 1) * scale)[:, order]

    def backup(x):
        p, v = plain(x).T
        return (-1.2 * (p + v) - 0.8 * v)[:, None]

    def start(x):
        p, v = plain(x).T
        return np.maximum(np.abs(p + v) / 0.2, np.abs(v) / 0.3) - 1

    weights = np.array([[0, 0, 0], [0, 0, 0.08]]) * scale[:, None]
    slope = np.array([[1, 0.5, 0], [0, 0.9, 0.5]]) * scale[:, None] / [*scale, 1]
    arguments = {
        "state_limits": (np.array([[-1.5, 3.0], [-2.0, 1.5]]) * scale[:, None])[order],
        "action_limits": [(-0.8, 1.0)],
        "prior": NominalPrior(
            lambda x, u: step(x, u, 0.5),
            lambda x, u: (np.abs(u) * [0, 0.2] * scale)[:, order],
            slope=slope[order][:, [*order, 2]],
        ),
        "lipschitz": Lipschitz(weights[order]),
        "safe_start": start,
        "backup": backup,
    }
    return Task(Problem(**arguments | changes), lambda x, u: step(x, u, 0.44), reference=(81, 81))


def _ring(x, u, drag=0.0):
    return np.stack([x[:, 0] + 0.3 * x[:, 1], x[:, 1] + 0.5 * u[:, 0] - drag * np.sin(x[:, 0])], 1)


def ring():
    """A bead on a ring with a forbidden arc, three discrete pushes, a wrapping angle and no safe start."""
    problem = Problem(
        state_limits=[(-np.pi, np.pi), (-3, 3)],
        actions=[-1, 0, 1],
        angles=[0],
        constraint=lambda x: np.cos(x[:, 0]) - np.cos(0.6),
        constraint_slope=[1, 0],
        prior=NominalPrior(_ring, [0, 0.12], slope=[[1, 0.3, 0], [0, 1, 0.5]]),
        lipschitz=Lipschitz([[0, 0, 0], [0.11, 0, 0]]),
    )
    return Task(problem, lambda x, u: _ring(x, u, 0.1), reference=(121, 81))


def _boat(x, u, current=0.0):
    return x + 0.3 * u + current * np.stack([np.cos(x[:, 1]), 0 * x[:, 0]], 1)


def boat():
    """Two actions and two constraints, whose scales differ a thousandfold."""
    problem = Problem(
        state_limits=[(0, 6), (-1, 3)],
        action_limits=[(-1, 2), (-1, 1)],
        constraint=lambda x: np.stack([1000 * (0.7 - np.hypot(x[:, 0] - 4, x[:, 1] - 1)), x[:, 1] - x[:, 0] - 2], 1),
        prior=NominalPrior(_boat, [0.25, 0]),
        lipschitz=Lipschitz([[0, 0.2, 0, 0], [0, 0, 0, 0]]),
        safe_start=lambda x: np.abs(x - [1.5, 0.5]).max(1) - 0.6,
        backup=lambda x: np.clip(([1.5, 0.5] - x) / 0.3, -1, 1),
    )
    return Task(problem, lambda x, u: _boat(x, u, 0.18), reference=(81, 61))


def thousandfold():
    return slider(scale=(1000.0, 0.001))


def cart(x, u, gain):
    return np.stack([x[:, 0] + 0.2 * x[:, 1], x[:, 1] + 0.2 * gain * u[:, 0]], 1)


def real(x, u):
    return cart(x, u, 1.75)


def recall(run, dynamics=real):
    return TrueZone(Task(run.problem, dynamics), (81, 81)).compare(run.contains, 3000)


def recorded(step=real, count=200, seed=0, reach=1.0):
    """One episode under a controller that is pushed about."""
    rng, x, u = np.random.default_rng(seed), [np.array([0.5, 0.0])], []
    for _ in range(count):
        u.append(np.clip(0.25 - 0.5 * x[-1][:1] - 0.5 * x[-1][1:] + reach * rng.uniform(-1, 1, 1), -reach, reach))
        x.append(step(x[-1][None], u[-1][None])[0])
    return np.array(x[:-1]), np.array(u), np.array(x[1:])


def short_cart(**changes):
    """Limits, a model and a range, and nothing else."""
    prior = ParametricPrior(cart, {"gain": (1.6, 2.4)}, 1e-3)
    return Problem(**{"state_limits": [(-0.5, 1.5), (-2, 2)], "action_limits": [(-1, 1)], "prior": prior} | changes)


def cart_rates(x, u, gain):
    return np.stack([x[:, 1], gain * u[:, 0]], 1)


def windy_cart():
    """The runs in tests/data/format-2 and format-3 are of this task, so it must not change."""
    model = Ode(cart_rates, 0.2)
    problem = Problem(
        state_limits=[(-0.5, 1.5), (-2, 2)],
        action_limits=[(-1, 1)],
        prior=ParametricPrior(model, {"gain": (1.6, 2.4)}, 1e-3),
        disturbance=[0, 0.01],
    )
    return Task(problem, lambda x, u: model(x, u, gain=1.75))


def delayed_cart():
    """The same holds of this one."""
    problem = windy_cart().problem.replace(
        delay=1, action_change=1.0, pair_constraint=lambda x, u: x[:, 1] * u[:, 0] - 1
    )
    return Task(problem, windy_cart().dynamics)


class Rig(SimulatedPlant):
    """It begins at rest and cannot be placed. Each reading is off by its whole `noise`, or with this chance lost."""

    def __init__(self, problem, seed=0, dynamics=None, lost=0.0, misread=1.0):
        super().__init__(problem, dynamics or windy_cart().dynamics, start=[0.5, 0], seed=seed)
        self.lost, self.misread, self.states = lost, misread, []

    def _read(self, state):
        self.states.append(state)
        exact = self.problem.readout.function(state[None])[0]
        reading = exact + self.misread * self.problem.readout.noise * self._rng.choice([-1, 1], len(exact))
        return np.where(self._rng.random(len(exact)) < self.lost, np.nan, reading)


def encoder_cart():
    """Nothing reads its speed. A run in tests/data/format-3 is of this task, so it must not change."""
    initial = [(0.4, 0.6), (-0.02, 0.02)]
    return Task(windy_cart().problem.replace(sensor=Sensor([0], noise=2e-3), initial=initial), plant=Rig)


def _ball(x, u, pull, lag):
    gap, speed, current = x.T  # mm, mm/s, mA
    return np.stack([speed, 9810 - pull * (current / (gap + 8)) ** 2, (u[:, 0] - current) / lag], axis=1)


def maglev():
    """A ball under a magnet that can only pull. It hovers on about a third of the full current."""
    model = Ode(_ball, dt=0.004)
    problem = Problem(
        state_limits=[(4, 16), (-300, 200), (0, 2200)],
        action_limits=[(0, 2400)],
        prior=ParametricPrior(model, {"pull": (4.5, 5.5), "lag": (0.008, 0.012)}, half_width=[0.002, 0.5, 1]),
    )
    return Task(problem)


def chain(n=10, dt=0.5):
    """Each state integrates the next, and leaks a little; the last integrates the action. All limits are ±1."""

    def step(x, u, gain=0.9):
        return 0.8 * x + dt * np.concatenate([x[:, 1:], gain * u], 1)

    def half_width(x, u):
        return 0.2 * dt * np.abs(u) * np.eye(n)[-1]

    nominal, weights = partial(step, gain=1.0), np.zeros((n, n + 1))
    weights[-1, -1] = 0.15 * dt
    regulator = Regulator(nominal, np.ones(n), np.array([2.0]))
    problem = Problem(
        state_limits=[(-1, 1)] * n,
        action_limits=[(-1, 1)],
        prior=NominalPrior(nominal, half_width, slope=0.8 * np.eye(n, n + 1) + dt * np.eye(n, n + 1, 1)),
        lipschitz=Lipschitz(weights),
        safe_start=lambda x: regulator.size(x) - 0.5,
        backup=lambda x: np.clip(regulator.action(x), -1, 1),
    )
    return Task(problem, step)
