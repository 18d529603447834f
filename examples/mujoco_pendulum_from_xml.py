"""MuJoCo's inverted pendulum, from its XML: `neurosee train --task examples/mujoco_pendulum_from_xml.py:task`."""

from importlib.resources import files

import gymnasium

import neurosee

robot = neurosee.Robot(files("gymnasium") / "envs/mujoco/assets/inverted_pendulum.xml", dt=0.04)
ranges = {"cart.mass": (9, 12), "pole.mass": (4, 6), "hinge.damping": (0, 1.5), "slider.damping": (0, 2)}
problem = neurosee.Problem(
    state_limits=[(-0.8, 0.8), (-0.2, 0.2), (-2, 2), (-3, 3)],
    action_limits=robot.action_limits,
    prior=neurosee.ParametricPrior(robot, ranges, half_width=[1e-4, 3e-4, 3e-3, 8e-3]),
    state_names=robot.state_names,
)


def plant(problem: neurosee.Problem, seed: int) -> neurosee.Plant:
    return neurosee.GymPlant(problem, gymnasium.make("InvertedPendulum-v5", reset_noise_scale=0), seed=seed)


task = neurosee.Task(problem, plant=plant)
