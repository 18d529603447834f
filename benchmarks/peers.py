"""What users do today: trust the nominal model, or stay in the zone that is robust to the whole prior."""

import time
from dataclasses import replace

import numpy as np

import neurosee
from benchmarks.harness import OUT, TASKS, default_runs, header, row
from benchmarks.learned import full_throttle
from neurosee.proof.transition_sets import TransitionSets
from neurosee.reporting.reference import TrueZone
from neurosee.safety.zone import Zone
from neurosee.system.lowering import lowered
from neurosee.system.transitions import Transitions


class TrustedModel(Zone):
    """The maximum zone of the best guess at the dynamics, and a filter that believes it.

    The guess is the nominal model, moved as little as it must be to agree with the prior and the `given` transitions.
    """

    def __init__(self, task: neurosee.Task, given: Transitions) -> None:
        sets = TransitionSets(lowered(task.problem), given)

        def guess(x: np.ndarray, u: np.ndarray) -> np.ndarray:
            box = sets.predict(x, u)
            return np.clip(box.nominal, box.low, box.high)

        self.problem, self._believed = task.problem, replace(task, dynamics=guess)
        self._zone = TrueZone(self._believed, task.reference)

    def contains(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self._zone.contains(x, u)

    def policy(self, x: np.ndarray) -> np.ndarray:
        actions = self.problem.action_grid(13)
        margins = [self._zone.margin(self._believed.successor(x, np.tile(u, (len(x), 1)))) for u in actions]
        return actions[np.argmin(margins, 0)]

    region = uncertainty = saved = None  # needed only by a run's reports


def robust(name: str, given: Transitions) -> tuple[neurosee.Run, dict]:
    """What the certified solver proves before any step, with the `given` transitions as its log."""
    log = {"log": (given.x, given.u, given.successor)} if len(given) else {}
    settings = {"certified.rounds": 1, "report.pictures": False, "wandb.mode": "disabled", "quiet": True} | log
    run = neurosee.train(task=name, solver="certified", out=OUT / f"robust-{name}", overwrite=True, **settings)
    return run, run.summary | {"wall": run.summary["seconds"]}


def main() -> None:
    header("task", "approach", "recall", "false-safe", "full throttle: broken of 500", "seconds")
    for name in TASKS:
        task, learned = neurosee.get_task(name), default_runs(name, 1)[0]
        ours = neurosee.load(learned["folder"])
        truth, began = TrueZone(task, task.reference), time.perf_counter()
        trusted = TrustedModel(task, ours._zone.given)
        seconds = time.perf_counter() - began
        results = [
            ("trust the model", trusted, truth.compare(trusted.contains, 20_000) | {"wall": seconds}),
            ("stay in the robust zone", *robust(name, ours._zone.given)),
            ("neurosee, learned", ours, learned),
        ]
        for label, zone, result in results:
            rates = f"{result['recall']:.3f}", f"{result['false_safe_rate']:.4f}"
            row(name, label, *rates, full_throttle(zone, task)[0], f"{result['wall']:.0f}")


if __name__ == "__main__":
    main()
