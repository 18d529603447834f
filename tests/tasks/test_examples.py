"""The plants from other packages keep within what their examples state of them."""

import re
from itertools import takewhile

import numpy as np
import pytest

import neurosee
from neurosee.exploration.monitor import beyond
from neurosee.proof.error_bounds import error_bounds
from neurosee.system.lowering import physical_system
from tests.helpers import ROOT

TASKS = [
    f"examples/{path.name}:{name}"
    for path in sorted((ROOT / "examples").glob("*.py"))
    if "plant=" in path.read_text()
    for name in re.findall(r"^(\w+) = neurosee.Task\(", path.read_text(), re.MULTILINE)
]


def test_the_examples_are_found():
    assert {"examples/pusher_arm.py:task", "examples/crazyflie.py:indoors"} <= set(TASKS)


@pytest.mark.slow
@pytest.mark.parametrize("name", TASKS)
def test_the_plant_steps_within_its_prior(name):
    """From its start, under random actions, until a limit breaks. Only this test looks at the true state."""
    task, rng, steps = neurosee.get_task(name), np.random.default_rng(0), []
    problem = task.problem
    for seed in takewhile(lambda _: len(steps) < 100, range(100)):
        plant = task.make_plant(seed)
        reading = plant.reset()
        x = np.array(getattr(plant, "_state", reading))
        for u in problem.sample_actions(rng, 20):
            reading = plant.step(u)
            if plant.violations:
                break
            steps.append((x, u, x := np.array(getattr(plant, "_state", reading))))
    x, u, successor = map(np.array, zip(*steps, strict=True))
    _, low, high = problem.prior.predict(x, u)
    system = physical_system(problem.replace(prior=problem.prior, signals=None))  # signals count as parameters
    assert len(x) >= 100
    assert (beyond(system, low, high, successor) <= error_bounds(system).rounding).all()
