"""Small plants among signals and scenes."""

import numpy as np

import neurosee

DT, CLEARANCE = 0.1, 0.5
WIND = neurosee.Signal(-0.2, 0.2, 0.01)


def cart(x, u, gain, wind=0.0):
    return x + DT * np.stack([x[:, 1], gain * u[:, 0] + wind], 1)


def blocked(x, wall, posts):
    return np.hstack([x[:, :1] - wall, CLEARANCE - np.abs(x[:, :1] - posts)])


def gusts(step):
    """As fast as WIND may change, from one end of its range to the other."""
    return {"wind": 0.01 * (abs((step + 20) % 80 - 40) - 20)}


def rail(half_length=5.0, **changes):
    prior = neurosee.ParametricPrior(cart, {"gain": (1.6, 2.4)}, [1e-4, 1e-3])
    keys = {"state_limits": [(-half_length, half_length), (-1, 1)], "action_limits": [(-1, 1)], "prior": prior}
    return neurosee.Problem(**keys | changes)


def cart_plant(problem, seed=0, start=(0, 0), signals=gusts):
    signals = signals if problem.signals else None
    return neurosee.SimulatedPlant(
        problem, lambda x, u, wind=0.0: cart(x, u, 1.7, wind), start=start, seed=seed, signals=signals
    )


def windy_rail(**changes):
    world = {"signals": {"wind": WIND}, "constraint": blocked, "scene": {"wall": 3, "posts": [-3, 40]}}
    return neurosee.Task(rail(**world | changes), plant=cart_plant)


def sensed_rail():
    return windy_rail(sensor=neurosee.Sensor([0], 1e-4), initial=[(-np.inf, np.inf), (-0.01, 0.01)])


def slow_rail():
    return windy_rail(delay=1, action_change=0.8)


def rolling(x, u, gain):
    speed = np.maximum(x[:, 3], 0)
    return x + DT * np.stack([speed * np.cos(x[:, 2]), speed * np.sin(x[:, 2]), speed * u[:, 1], gain * u[:, 0]], 1)


def slip(x, u):
    return np.outer(x[:, 3], [1e-3, 1e-3, 1e-3, 0]) + np.array([0, 0, 0, 1e-3])


def near_posts(x, posts):
    return CLEARANCE - np.linalg.norm(x[:, None, :2] - posts, axis=2)


def car(half_width=slip, posts=((3, 0), (0, 3)), **changes):
    keys = {
        "state_limits": [(-6, 6), (-6, 6), (-np.pi, np.pi), (0, 1.5)],
        "action_limits": [(-1, 1)] * 2,
        "angles": [2],
        "clamped": [3],
        "prior": neurosee.ParametricPrior(rolling, {"gain": (1.6, 2.4)}, half_width),
        "constraint": near_posts,
        "scene": {"posts": posts},
    }
    return neurosee.Task(neurosee.Problem(**keys | changes), plant=car_plant)


def car_plant(problem, seed=0):
    return neurosee.SimulatedPlant(problem, lambda x, u: rolling(x, u, 1.7), start=np.zeros(4), seed=seed)
