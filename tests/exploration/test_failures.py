"""When something goes wrong the plant returns to the safe start, the cause is named, and nothing observed is lost."""

import os
import resource
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import neurosee
from neurosee.errors import PromiseWarning
from neurosee.storage.journal import read_transitions
from tests.helpers import CELLS, ROOT, SILENT, TINY, flags
from tests.systems import slider


class Faulty(neurosee.SimulatedPlant):
    """Calls `fault(reading)` on the first step after the 30th that ends well away from the safe start.

    It does so on as many steps as it is `lasting`.
    """

    def __init__(self, task, fault, lasting=1):
        super().__init__(task.problem, task.dynamics)
        self.fault, self.failed_at, self.history, self.lasting = fault, None, [], lasting

    def step(self, action):
        self.history.append((self._state.copy(), action))
        reading = super().step(action)
        if self.failed_at is None and self.steps > 30 and self.problem.safe_start(reading[None])[0] > 1:
            self.failed_at = self.steps
        return self.fault(reading) if self.failed_at and self.steps < self.failed_at + self.lasting else reading

    def assert_recovered(self, folder):
        state, action = self.history[-1]
        assert self.violations == 0 and self.failed_at < self.steps < self.failed_at + 40
        assert self.problem.safe_start(state[None])[0] <= 0
        assert np.allclose(action, self.problem.backup(state[None])[0])
        assert len(read_transitions(folder / "transitions.bin")) == self.steps


@pytest.mark.slow
def test_nans_from_the_plant_end_in_the_backup_and_can_be_resumed(tmp_path):
    task = slider()
    plant = Faulty(task, lambda reading: reading * np.nan, lasting=3)
    with pytest.raises(neurosee.StoppedError, match=r"the plant gave \[nan, nan\] after x="):
        neurosee.explore(task.problem, plant, tmp_path, **TINY)
    plant.assert_recovered(tmp_path)
    assert neurosee.explore(task.problem, task.make_plant(0), tmp_path, resume=True).summary["steps"] > plant.steps


def test_a_contradiction_ends_in_the_backup_and_voids_the_promise(tmp_path):
    task = slider()

    def knock(reading):
        plant._state = reading + np.array([0.01, 0])
        return plant._state.copy()

    plant = Faulty(task, knock)
    with pytest.raises(neurosee.RefutedError, match=r"prior is refuted: x=.*x0 would need a half-width of 0.01, not 0"):
        neurosee.explore(task.problem, plant, tmp_path, **TINY)
    plant.assert_recovered(tmp_path)
    with pytest.warns(PromiseWarning, match="refuted"):
        assert "half-width" in neurosee.load(tmp_path, task.problem).summary["stopped"]


def test_ctrl_c_in_an_episode_first_returns_to_the_safe_start(tmp_path):
    task = slider()
    before = signal.getsignal(signal.SIGINT)
    plant = Faulty(task, lambda reading: (os.kill(os.getpid(), signal.SIGINT), reading)[1])
    with pytest.raises(KeyboardInterrupt):
        neurosee.explore(task.problem, plant, tmp_path, **TINY)
    plant.assert_recovered(tmp_path)
    assert signal.getsignal(signal.SIGINT) is before


@pytest.mark.parametrize("adversary", [False, True])
def test_nan_in_training_keeps_the_last_good_round(tmp_path, monkeypatch, adversary):
    from neurosee.paper.training.losses import Learner

    task, step = slider(), Learner._step
    plant = task.make_plant(0)
    monkeypatch.setattr(Learner, "_step", lambda self, loss: step(self, loss * (np.nan if plant.steps else 1)))
    with pytest.raises(neurosee.StoppedError, match="training gave NaN"):
        neurosee.explore(task.problem, plant, tmp_path, **TINY | {"learned.adversary": adversary})
    run = neurosee.load(tmp_path, task.problem)
    assert len(run.transitions) == plant.steps > 0 and task.problem.safe_start(run.transitions.successor[-1:]) <= 0
    assert np.isfinite(run.policy([[2, 1]])).all()


@pytest.mark.slow
def test_too_small_a_constant_is_refuted_and_a_larger_one_resumes(cli, tmp_path):
    common = "--task=pendulum", f"--out={tmp_path}", *flags(TINY)
    status, _, error = cli("train", *common, "--lipschitz_scale=0.3")
    assert status == 2 and "Lipschitz bound is refuted" in error and "times the bound" in error
    kept = read_transitions(tmp_path / "transitions.bin")
    (tmp_path / "summary.json").unlink()
    with pytest.warns(PromiseWarning, match="refuted"):
        neurosee.load(tmp_path)
    assert cli("train", *common, "--resume")[0] == 2
    assert cli("train", *common, "--resume", "--lipschitz_scale=1")[0] == 0
    assert len(kept) and np.array_equal(neurosee.load(tmp_path).transitions.x[: len(kept)], kept.x)


def test_a_violation_is_counted_and_stops_the_run(tmp_path):
    task = slider()
    explorer = neurosee.Explorer(task.problem, tmp_path, **TINY)
    explorer.update()
    x = explorer.start
    explorer.tell(task.successor(x[None], explorer.ask(x)[None]), violated=True)
    assert explorer.ask(x) is None
    with pytest.raises(neurosee.StoppedError, match="a violation"):
        explorer.update()
    with pytest.warns(PromiseWarning, match="violation"):
        assert neurosee.load(tmp_path, task.problem).summary["violations"] == 1


def _command(folder, *more):
    return [sys.executable, "-m", "neurosee", "train", f"--out={folder}", *more]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "settings"),
    [
        (signal.SIGKILL, TINY | {"task": "pendulum", "learned.rounds": 500, "learned.steps": 3000}),
        (signal.SIGINT, CELLS | {"task": "pendulum", "certified.cells": [60, 60], "certified.steps": 3000}),
        (signal.SIGKILL, SILENT | {"task": "unicycle", "solver": "exact", "exact.witnesses": "observed"}),
    ],
)
def test_a_killed_process_resumes_with_every_transition(tmp_path, cli, number, settings):
    journal = tmp_path / "transitions.bin"
    with subprocess.Popen(
        _command(tmp_path, *flags(settings)),
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits it as ignored
    ) as process:
        while process.poll() is None and not (journal.exists() and len(journal.read_bytes().rstrip(b"\0")) > 20_000):
            time.sleep(0.01)
        process.send_signal(number)
        assert ("--resume" in process.stderr.read()) == (number == signal.SIGINT)
    assert process.returncode == (130 if number == signal.SIGINT else -number)
    kept, solver = read_transitions(journal), settings.get("solver", "learned")
    shorter = [] if solver == "exact" else [f"--{solver}.rounds=3", f"--{solver}.steps=50"]
    assert cli("train", "--out", tmp_path, "--resume", *shorter)[0] == 0
    run = neurosee.load(tmp_path)
    assert 250 < len(kept) < len(run.transitions) == run.summary["steps"] and run.summary["violations"] == 0
    assert np.array_equal(run.transitions.successor[: len(kept)], kept.successor)
    assert solver != "exact" or run.summary["steps"] == 27249


@pytest.mark.slow
def test_a_full_disk_stops_the_run_before_a_step_is_lost(tmp_path):
    code = (
        "import neurosee; from tests.helpers import CELLS; from tests.systems import slider; task = slider();"
        "plant = task.make_plant(0); settings = CELLS | {'certified.cells': [60, 60], 'certified.steps': 9000}\n"
        f"try: neurosee.explore(task.problem, plant, {str(tmp_path)!r}, **settings)\n"
        "except OSError: print(plant.steps)"
    )
    task = slider()
    neurosee.explore(task.problem, task.make_plant(0), tmp_path / "warm", **CELLS | {"certified.cells": [60, 60]})
    done = subprocess.run(
        [sys.executable, "-B", "-c", code],
        cwd=ROOT,
        capture_output=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000)),
    )
    assert len(read_transitions(tmp_path / "transitions.bin")) == int(done.stdout) > 1000
    run = neurosee.explore(task.problem, task.make_plant(0), tmp_path, resume=True, certified={"steps": 20})
    assert run.summary["steps"] > int(done.stdout) and run.summary["stopped"] is None
