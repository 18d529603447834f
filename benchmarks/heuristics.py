"""What each heuristic is worth: the proved recall that is lost without it.

No exploration is repeated. On a finished run's zone, the terminal set is searched for and the guard is built anew: once
with every heuristic, and then without each one whose result was taken. So this does not see what a heuristic does for
the zone's growth. A plant with no table of viable pairs is measured on the pairs of its zone.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import neurosee
from benchmarks.harness import JOBS, OUT, TASKS, Result, default_runs, header, row, seeds, task_named
from benchmarks.plants import viable
from examples import mujoco_pendulum
from neurosee.base.config import Config
from neurosee.errors import NoFeasibleZoneError
from neurosee.proof.dynamics import NoGuardError
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.reporting.reference import TrueZone
from neurosee.solvers.choice import Start, choose_start
from neurosee.synthesis.guards import guard_data_of
from neurosee.synthesis.settings import Heuristic, Record, Settings
from neurosee.system.lowering import lowered
from tests.helpers import QUICK
from tests.random_plants import RandomPlant, random_plant

WHOLE = "cart", "lane_keeping", "mujoco_pendulum", "gym_cartpole", "heaters", "crazyflie", "double_pendulum", "yard"
WHOLE += "mujoco_pendulum_from_xml", "pusher_arm", "gym_pendulum", "own_system"
SENSED = "cart", "lane_keeping", "mujoco_pendulum", "heaters", "crazyflie"
KINKED = "kinked_pendulum"
WHOLE += (KINKED,)
CHANGING = "lane_keeping-winding", "crazyflie-indoors"
PLANTS = (*WHOLE, *(f"{name}-sensed" for name in SENSED), *CHANGING, *TASKS, *(f"drawn-{seed}" for seed in range(9)))
FOR_SPEED = "ONE_PATH", "CHANNELS", "CHEAPEST_MODEL"  # they make a step cheaper, and are not meant to prove more
OF_THE_ZONE = ("THROUGH_OBSERVER",)  # a zone that was found with it cannot be guarded without it
WORTHWHILE, PAIRS = 0.01, 3000
KEPT = OUT / "heuristics"


def kinked_pendulum() -> RandomPlant:
    """MuJoCo's, with air drag on its cart. No polynomial can stand for that kink."""

    def rates(x: np.ndarray, u: np.ndarray, **parameters: float) -> np.ndarray:
        return mujoco_pendulum.rates(x, u - 0.002 * np.abs(x[:, 2:3]) * x[:, 2:3], **parameters)

    smooth, model = mujoco_pendulum.problem, neurosee.Ode(rates, dt=0.04)
    prior = neurosee.ParametricPrior(model, smooth.prior.model.ranges, smooth.prior.half_width)
    return RandomPlant(smooth.replace(prior=prior), {"cart": 10.5, "pole": 5, "damping": 1, "friction": 1}, model)


class Replay:
    """Of one plant's run. Nothing is loaded until a figure is missing."""

    def __init__(self, name: str) -> None:
        self.name, self._kind = name, name.partition("-")[0]
        self._first = Record()  # of the search for the first terminal set

    @cached_property
    def _made(self) -> RandomPlant | None:
        """A plant that is no example's."""
        if self.name == KINKED:
            return kinked_pendulum()
        return random_plant(int(self.name.partition("-")[2])) if self._kind == "drawn" else None

    @cached_property
    def _problem(self) -> neurosee.Problem:
        if self._made is not None:
            return self._made.problem
        return neurosee.get_task(self.name if self.name in TASKS else task_named(self.name)).problem

    @cached_property
    def _folder(self) -> Path:
        if self.name in TASKS:
            return default_runs(self.name, 1)[0]["folder"]
        if (made := self._made) is None:
            return seeds(self.name, 1, f"--task={task_named(self.name)}")[0]["folder"]
        if not (folder := OUT / self.name).joinpath("summary.json").exists():
            plant = neurosee.SimulatedPlant(self._problem, partial(made.model, **made.truth))
            neurosee.explore(self._problem, plant, folder, **QUICK, overwrite=True)
        return folder

    @cached_property
    def _run(self) -> neurosee.Run:
        return neurosee.load(self._folder, self._problem)

    @cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        if self._kind in json.loads((Path(__file__).parent / "data/viable_pairs.json").read_text()):
            return viable(self._kind)
        rng, problem = np.random.default_rng(0), self._problem
        x, u = problem.sample_states(rng, PAIRS), problem.sample_actions(rng, PAIRS)
        task = neurosee.get_task(self.name) if self.name in TASKS else None
        inside = (self._run if task is None else TrueZone(task, task.reference)).contains(x, u)
        return x[inside], u[inside]

    def _start(self, settings: Settings) -> Start | None:
        return choose_start(lowered(self._problem), Config(), settings)

    @cached_property
    def _usual_start(self) -> Start | None:
        return self._start(Settings(record=self._first))

    def _recall(self, start: Callable[[], Start | None], settings: Settings) -> float:
        """Zero where there is no proved terminal set, or no guard. A run that cannot be had is an error."""
        try:
            if isinstance(found := start(), TerminalSet) and not found.proved:
                return 0.0
        except NoFeasibleZoneError:
            return 0.0
        zone = self._run._zone
        try:
            vars(self._run)["_guard_data"] = guard_data_of(zone, found, Config().certified, settings=settings)
        except NoGuardError:
            return 0.0
        return float(self._run.proves(*self._pairs, signals=dict.fromkeys(self._run.signals, 0)).mean())

    def with_all(self) -> Result:
        first, later = self._first, Record()
        recall = self._recall(lambda: self._usual_start, Settings(record=later))
        found = {"reached": first.reached | later.reached, "kept": first.kept | later.kept, "first": first.kept}
        return {"recall": recall} | {key: sorted(each.name for each in names) for key, names in found.items()}

    def without(self, heuristic: Heuristic, changes_start: bool) -> Result:
        settings = Settings(off=frozenset({heuristic}))
        start = partial(self._start, settings) if changes_start else lambda: self._usual_start
        return {"recall": self._recall(start, settings)}


def cached(name: str, key: str, measure: Callable[[], Result], allowed: bool) -> Result | None:
    """With the processor seconds that it took. None if it is not known, and may not be measured."""
    if not (path := KEPT / name / f"{key}.json").exists():
        if not allowed:
            return None
        began, found = time.process_time(), measure()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(found | {"seconds": time.process_time() - began}))
    return json.loads(path.read_text())


def losses(name: str, seconds: float) -> tuple[Result | None, dict[str, float | None]]:
    """The figures with every heuristic, and the loss of each that is kept. None for one that there was no time for."""
    replay, end, found = Replay(name), time.process_time() + seconds, {}
    with warnings.catch_warnings(), threadpool_limits(1, "blas"):
        warnings.simplefilter("ignore")
        usual = cached(name, "all", replay.with_all, seconds > 0)
        for key in usual["kept"] if usual else ():
            without = partial(replay.without, Heuristic[key], key in usual["first"])
            other = cached(name, key, without, time.process_time() < end and key not in OF_THE_ZONE)
            found[key] = other and usual["recall"] - other["recall"]
    return usual, found


def main(names: list[str], seconds: float) -> None:
    with ProcessPoolExecutor(JOBS) as pool:
        every = dict(zip(names, pool.map(partial(losses, seconds=seconds), names), strict=True))
    measured = {name: found for name, found in every.items() if found[0] is not None}
    print("A blank is not reached, `-` is reached and never kept, and `?` is not measured yet.")
    header("without", *measured, "verdict")
    row("nothing: the proved recall", *(f"{usual['recall']:.3f}" for usual, _ in measured.values()), "")
    row("processor seconds of one replay", *(f"{usual['seconds']:.0f}" for usual, _ in measured.values()), "")
    for key in (heuristic.name for heuristic in Heuristic):
        lost = [found[key] for _, found in measured.values() if key in found]
        complete = None not in lost and set(PLANTS) <= set(measured)
        earns = any(each is not None and each >= WORTHWHILE for each in lost)
        reached = any(key in usual["reached"] for usual, _ in measured.values())
        verdict = "keep" if earns else "not reached" if not reached else "delete" if complete else "open"
        cells = (_cell(key, usual, found) for usual, found in measured.values())
        row(key.lower().replace("_", " "), *cells, "for speed" if key in FOR_SPEED else verdict)


def _cell(key: str, usual: Result, found: dict[str, float | None]) -> str:
    if key not in found:
        return "-" * (key in usual["reached"])
    return "?" if found[key] is None else f"{found[key]:.3f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PLANTS))
    parser.add_argument("--seconds", type=float, default=np.inf, help="of the processor for each plant; 0 only prints")
    arguments = parser.parse_args()
    main(arguments.names, arguments.seconds)
