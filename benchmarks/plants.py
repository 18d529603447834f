"""Five plants from other packages, none of which can be placed."""

import argparse
import json
from collections.abc import Callable
from pathlib import Path

import gymnasium
import numpy as np

import neurosee
from benchmarks.harness import finish, header, row, safe, seeds, span, target, total
from benchmarks.learned import full_throttle
from neurosee.base.arrays import Model
from neurosee.paper.bellman import BellmanOperator
from neurosee.paper.recovery.shield import RecoveryShield
from neurosee.proof.transition_sets import TransitionSets
from neurosee.system.lowering import lowered

RECALL = {"mujoco_pendulum": 0.90, "gym_cartpole": 0.85, "lane_keeping": 0.96, "crazyflie": 0.80}
RECALL["double_pendulum"], PROVED_RECALL = 0.0, {"double_pendulum": 0.5}
SECONDS = {"double_pendulum": 600}
TASKS = {name: f"examples/{name}.py:task" for name in RECALL}


def truth(name: str) -> dict[str, float]:
    """The plant's own values, read from its package. RotorPy has no single drag, and makes the thrust that is asked."""
    if name == "mujoco_pendulum":
        model = gymnasium.make("InvertedPendulum-v5").unwrapped.model
        values = model.body_mass[1], model.body_mass[2], model.dof_damping[1], model.dof_damping[0]
        return dict(zip(("cart", "pole", "damping", "friction"), values, strict=True))
    if name == "double_pendulum":
        model = gymnasium.make("InvertedDoublePendulum-v5").unwrapped.model
        return {"cart": model.body_mass[1], "pole": model.body_mass[2], "damping": model.dof_damping[0]}
    if name == "gym_cartpole":
        env = gymnasium.make("CartPole-v1").unwrapped
        return {"force": env.force_mag, "half_length": env.length}
    if name == "lane_keeping":
        from vehiclemodels.parameters_vehicle2 import parameters_vehicle2

        car = parameters_vehicle2()
        return {"grip": -car.tire.p_ky1, "inertia": car.I_z / car.m}
    if name == "yard":
        from vehiclemodels.parameters_vehicle2 import parameters_vehicle2

        return {"wheelbase": parameters_vehicle2().a + parameters_vehicle2().b, "pull": 1}
    if name == "heaters":  # as its `update` has them
        return {"first": 200 / 5720, "second": 100 / 5720, "lag": 140}
    return {"crazyflie": {"thrust": 1}}[name]


def keeps_truth(run: neurosee.Run, name: str) -> bool:
    return all(run.parameters[key][0] <= value <= run.parameters[key][1] for key, value in truth(name).items())


def placed(name: str) -> Model:
    """The plant itself from any state, which only this measurement may ask of it."""
    plant = neurosee.get_task(TASKS[name]).make_plant(99)

    def step(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        plant.reset()
        if name in ("mujoco_pendulum", "double_pendulum"):
            plant._env.unwrapped.set_state(*np.split(x, 2))
        elif name == "gym_cartpole":
            plant._env.unwrapped.state = x.copy()
        else:
            return plant._dynamics(x[None], u[None])[0]
        return plant.step(u)

    return lambda x, u: np.array([step(*pair) for pair in zip(x, u, strict=True)])


def viable(name: str) -> tuple[np.ndarray, np.ndarray]:
    n = neurosee.get_task(f"examples/{name}.py:task").problem.n
    pairs = np.array(json.loads((Path(__file__).parent / "data/viable_pairs.json").read_text())[name])
    return pairs[:, :n], pairs[:, n:]


def backup_alone(run: neurosee.Run, prior: neurosee.Prior) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """The run's shield under `prior`, with the backup as its only recovery policy."""
    zone, sets = run._zone, TransitionSets(lowered(run.problem.replace(prior=prior)), run.transitions[:0])
    shield = RecoveryShield(BellmanOperator(zone.networks, sets, zone.config), zone.directions)
    return lambda x, u: shield.judge(x, u, (shield.backup,)).passed


def main(names: list[str], count: int) -> None:
    results = {name: seeds(name, count, f"--task={TASKS[name]}") for name in names}
    columns = (
        "share of the box before any step",
        "at the end",
        "recall",
        "proved recall",
        "backup alone: before",
        "after",
        "proved share",
        "violations",
        "truth kept",
        "full throttle: broken",
        "steps",
    )
    header("plant", *columns, "seconds", "GB")
    for name, runs in results.items():
        safe(runs, name, SECONDS.get(name, 240))
        pairs, stated = viable(name), neurosee.get_task(TASKS[name]).problem
        for result in runs:
            run = neurosee.load(result["folder"])
            result["kept"] = keeps_truth(run, name)
            result["broken"] = full_throttle(run, neurosee.Task(stated, placed(name)), 200, 100)[0]
            result["recall"], result["proved"] = run.contains(*pairs).mean(), run.proves(*pairs).mean()
            for when, prior in (("before", stated.prior), ("after", run.problem.prior)):
                result[when] = backup_alone(run, prior)(*pairs).mean()
            for key, least in (("recall", RECALL.get(name, 0)), ("proved", PROVED_RECALL.get(name, 0))):
                target(result[key] >= least, f"{name}: {key} >= {least}")
            target(result["kept"] and not result["broken"], f"{name}: the truth is kept, and the filter holds")
            target(result["steps"] <= 2000, f"{name}: at most 2,000 steps")
        keys = "volume_before_steps", "volume", "recall", "proved", "before", "after", "proved_share"
        shares = (span(runs, key) for key in keys)
        safety = (
            total(runs, "violations"),
            f"{total(runs, 'kept')} of {count}",
            f"{total(runs, 'broken')} of {200 * count}",
        )
        row(name, *shares, *safety, span(runs, "steps", "d"), span(runs, "processor", ".0f"), span(runs, "gb", ".1f"))
    finish()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(TASKS))
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    main(arguments.names, arguments.seeds)
