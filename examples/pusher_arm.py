"""The seven joints of Gymnasium's Pusher, from its XML: `neurosee train --task examples/pusher_arm.py:task`."""

from importlib.resources import files

import mujoco
import numpy as np

import neurosee

XML = str(files("gymnasium") / "envs/mujoco/assets/pusher_v5.xml")
PARTS = "shoulder_pan", "shoulder_lift", "upper_arm_roll", "elbow_flex", "forearm_roll", "wrist_flex", "wrist_roll"
JOINTS = [f"r_{part}_joint" for part in PARTS]

robot = neurosee.Robot(XML, dt=0.05, joints=JOINTS)  # it warns that contacts are left out
dampings = zip(JOINTS, [1, 1, 0.1, 0.1, 0.1, 0.1, 0.1], strict=True)
ranges = {f"{joint}.damping": (0.7 * value, 1.3 * value) for joint, value in dampings}
ranges["r_wrist_roll_link.mass"] = 0.13, 0.26


def model(x: np.ndarray, u: np.ndarray, **parameters: float) -> np.ndarray:
    """The file's own integrator: five semi-implicit Euler steps, with the damping taken at each one's end."""
    parameters |= {f"{joint}.armature": 0.04 + 0.01 * parameters[f"{joint}.damping"] for joint in JOINTS}
    for _ in range(5):
        speeds = x[:, 7:] + 0.01 * robot.rates(x, u, **parameters)[:, 7:]
        x = np.concatenate([x[:, :7] + 0.01 * speeds, speeds], axis=1)
    return x


def above(x: np.ndarray, plane: np.ndarray) -> np.ndarray:
    """The plane is its normal, and its distance from the origin along that."""
    return plane[3] - robot.position("tips_arm", x) @ plane[:3]


problem = neurosee.Problem(
    state_limits=[*(robot.state_limits[:7] + np.array([0.05, -0.05])), *[(-2, 2)] * 7],
    action_limits=robot.action_limits,
    prior=neurosee.ParametricPrior(model, ranges, half_width=[1e-5] * 7 + [2e-4] * 7),
    constraint=above,
    scene={"plane": [0, 0, 1, -0.3]},  # 25 mm above the table
    state_names=robot.state_names,
    action_names=JOINTS,
)


def plant(problem: neurosee.Problem, seed: int) -> neurosee.Plant:
    """MuJoCo itself, with contacts off. It begins at rest, in the middle of its ranges."""
    model = mujoco.MjModel.from_xml_path(XML)
    model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CONTACT
    data = mujoco.MjData(model)

    def step(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        data.qpos[:7], data.qvel[:7], data.ctrl[:] = x[0, :7], x[0, 7:], u[0]
        mujoco.mj_step(model, data, 5)
        return np.concatenate([data.qpos[:7], data.qvel[:7]])

    return neurosee.SimulatedPlant(problem, step, start=problem.workspace.mean(1), seed=seed)


task = neurosee.Task(problem, plant=plant)
