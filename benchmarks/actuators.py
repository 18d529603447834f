"""A delay, a limit on an action's change and a limit on power, each on an outside plant, declared and not."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import neurosee
from benchmarks.filter_times import in_c
from benchmarks.harness import finish, header, measure, row, target

_STEPS, _EPISODE = 10_000, 100
_CASES = {
    "delay": ("lane_keeping", {"delay": 2}),
    "action_change": ("lane_keeping", {"action_change": 0.2}),
    "pair_constraint": ("mujoco_pendulum", {"pair_constraint": lambda x, u: 100 * u[:, 0] * x[:, 2] - 120}),  # W
}


def _task(case: str, declared: bool) -> neurosee.Task:
    """The plant has it either way."""
    name, argument = _CASES[case]
    plain = neurosee.get_task(f"examples/{name}.py:task")
    true = plain.problem.replace(**argument)
    return neurosee.Task(true if declared else plain.problem, plant=lambda _, seed: plain.plant(true, seed))


delay, action_change, pair_constraint = (partial(_task, case, True) for case in _CASES)
no_delay, no_action_change, no_pair_constraint = (partial(_task, case, False) for case in _CASES)


def driven(case: str, run: neurosee.Run) -> tuple[int, bool]:
    """Unsafe steps among extreme actions through the guard, on the plant itself from rest; and whether C agrees."""
    guard, rng, inputs, actions, unsafe = run.guard(), np.random.default_rng(1), [], [], 0
    for seed in range(_STEPS // _EPISODE):
        plant = _task(case, True).make_plant(seed)
        guard.reset(x := plant.reset())
        for side in (rng.random(_EPISODE) < rng.choice([0.03, 0.2])).cumsum() + seed:
            wanted = run.problem.action_low if side % 2 else run.problem.action_high
            inputs.append(np.append(x, wanted))
            actions.append(guard.step(x, wanted))
            x, unsafe = plant.step(actions[-1]), unsafe + (guard.status.name == "UNPROVED")
        unsafe += plant.violations
    with tempfile.TemporaryDirectory() as folder:
        run.export_c(folder)
        return unsafe, np.allclose(in_c(Path(folder), np.array(inputs), "-O2")[:, 1], np.ravel(actions), 1e-5, 1e-5)


def main() -> None:
    columns = "violations", "explored", "proved share", "unsafe steps under the guard", "C agrees", "seconds"
    header("argument", "plant", *columns, "left undeclared")
    for case, (name, _) in _CASES.items():
        result, other = (measure(task, "train", f"--task=benchmarks.actuators:{task}") for task in (case, f"no_{case}"))
        unsafe, agrees = driven(case, neurosee.load(result["folder"]))
        proved = "unguarded_because" not in result
        figures = result["violations"], "proved" if proved else "measured", f"{result['proved_share']:.2f}", unsafe
        caught = f"{other['outcome']} at step {other['steps']}, with {other['violations']} violation(s)"
        row(f"`{case}`", name, *figures, "yes" if agrees else "no", f"{result['wall']:.0f}", caught)
        target(proved and agrees and not (result["violations"] or unsafe), f"{case}: proved, with no violation")
        target(other["outcome"] in ("refuted", "violated"), f"{case}: leaving it out is caught")
    finish()


if __name__ == "__main__":
    main()
