"""A cart on a rail, with a guard that is built from a log alone."""

import functools
import tempfile
from contextlib import suppress

import numpy as np

import neurosee
from neurosee import Guard, Ode, ParametricPrior, Problem, Sensor
from neurosee.base.config import CertifiedConfig
from neurosee.synthesis.guards import Guards
from neurosee.synthesis.smoothing import smoothed
from tests.helpers import SILENT

KINDS = "tubes", "encoder", "cells"
MODEL = Ode(lambda x, u, gain: np.stack([x[:, 1], gain * u[:, 0]], 1), dt=0.1)
HALF_WIDTH = np.array([1e-4, 2e-3])


def moved(x, u):
    return np.array([x[0] + 0.1 * x[1] + 0.01 * u[0], x[1] + 0.2 * u[0]])


def reader(kind):
    return (lambda x: x[:1].round(3)) if kind == "encoder" else np.copy


@functools.cache
def cart_run(sensed=False, **changes):
    prior = ParametricPrior(MODEL, {"gain": (1.95, 2.05)}, HALF_WIDTH)
    more = {"sensor": Sensor([0], noise=5e-4), "initial": [(-0.5, 0.5), (-0.01, 0.01)]} if sensed else {}
    problem = Problem(state_limits=[(-1, 1), (-2, 2)], action_limits=[(-1, 1)], prior=prior, **more | changes)
    plant = neurosee.SimulatedPlant(problem, lambda x, u: moved(x[0], u[0]), start=[0, 0])
    settings = SILENT | {"report.samples": 200, "learned": {"rounds": 1, "sweeps": 1, "updates": 30}}
    with tempfile.TemporaryDirectory() as folder:
        return neurosee.explore(problem, plant, folder, **settings)


@functools.cache
def guard_data(kind):
    run = cart_run(kind == "encoder")
    if kind != "cells":
        return run._guard_data
    return smoothed(Guards(None, CertifiedConfig(cells=[200, 200])).by_cells(run._zone), run._zone.system)


def drive(kind, controller, steps, misread=None, pushed=None, guard=None, forgiving=False):
    """From rest in the middle. The states, and then the readings, wanted actions, actions and statuses of each step."""
    guard, read, states, rows = guard or Guard(guard_data(kind)), reader(kind), [np.zeros(2)], []
    last = read(states[0])
    assert guard.reset(last)
    for step in range(steps):
        true, wanted = read(states[-1]), np.atleast_1d(controller(states[-1], step)).clip(-1, 1)
        reading = true if misread is None else misread(step, true, last)
        with suppress(*[neurosee.RefutedError] * forgiving):
            guard.step(reading, wanted)
        rows.append((reading, wanted, guard.action, guard.status))
        states.append(moved(states[-1], guard.action) + (0 if pushed is None else pushed(step)))
        last = true
    return np.array(states), *map(np.array, zip(*rows, strict=True))


def full_throttle(x, step):
    return 1.0
