"""A rig that cannot wait, with training in another process."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import neurosee
from neurosee.exploration.training_process import TrainingProcess
from neurosee.storage.journal import read_transitions
from tests.helpers import ROOT, SENSED
from tests.systems import Rig, encoder_cart, windy_cart

pytestmark = pytest.mark.searches("brief")

PATIENCE = 60_000  # steps


def drive(explorer, rig, at_step=lambda step: None):
    y = rig.reset()
    while not explorer.done:
        assert rig.steps < PATIENCE
        at_step(rig.steps)
        y = rig.step(explorer.step(y))
        time.sleep(0.005)


@pytest.mark.slow
@pytest.mark.parametrize("whole", [False, True])
def test_every_step_is_answered_and_proved_while_another_process_trains(whole, tmp_path):
    problem = (windy_cart if whole else encoder_cart)().problem
    rig = neurosee.SimulatedPlant(problem, windy_cart().dynamics, start=[0.5, 0])
    with neurosee.Explorer(problem, tmp_path, **SENSED) as explorer:
        drive(explorer, rig)
    run = explorer.finish()
    assert rig.violations == 0 and run.summary["steps"] == rig.steps - 1 and "unguarded_because" not in run.summary
    assert run.parameters["gain"][0] <= 1.75 <= run.parameters["gain"][1] < 1.9


def kill_the_trainer(explorer):
    process = explorer._schedule.process
    process._started.wait()
    process._process.kill()


@pytest.mark.parametrize(
    ("fault", "error"),
    [(kill_the_trainer, neurosee.StoppedError), (lambda _: os.kill(os.getpid(), signal.SIGINT), KeyboardInterrupt)],
    ids=["the trainer dies", "Ctrl-C"],
)
def test_a_failure_loses_no_reading_and_leaves_a_safe_action(fault, error, tmp_path):
    rig, handler = Rig(problem := encoder_cart().problem), signal.getsignal(signal.SIGINT)
    explorer = neurosee.Explorer(problem, tmp_path, **SENSED)
    drive(explorer, rig, lambda step: step == 20 and fault(explorer))
    y = rig.reset()
    for _ in range(30):  # it holds the rig for as long as it is asked
        y = rig.step(explorer.step(y))
    with pytest.raises(error):
        explorer.finish()
    assert len(read_transitions(tmp_path / "transitions.bin")) == rig.steps - 1 and rig.violations == 0
    assert abs(rig.states[-1][0] - 0.5) < 0.2 and signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize(
    ("misread", "error", "cause"),
    [(np.nan, neurosee.StoppedError, "dead reckoning"), (0.1, neurosee.RefutedError, "refuted.*led to")],
    ids=["lost", "off the model"],
)
def test_readings_of_the_whole_state_that_stay_bad_end_the_run_in_the_safe_start(misread, error, cause, tmp_path):
    rig = neurosee.SimulatedPlant(problem := windy_cart().problem, windy_cart().dynamics, start=[0.5, 0])
    explorer, x = neurosee.Explorer(problem, tmp_path, **SENSED), rig.reset()
    for step in range(40):
        x = rig.step(explorer.step(x + (misread if 5 <= step < 10 else 0)))
    assert explorer.done and rig.violations == 0 and np.abs(x - [0.5, 0]).max() < 0.1
    with pytest.raises(error, match=cause):
        explorer.finish()
    assert len(read_transitions(tmp_path / "transitions.bin")) == 39


@pytest.mark.slow
def test_isolated_bad_readings_of_the_whole_state_are_counted_and_do_not_end_the_run(tmp_path):
    rig = neurosee.SimulatedPlant(problem := windy_cart().problem, windy_cart().dynamics, start=[0.5, 0])
    explorer, x = neurosee.Explorer(problem, tmp_path, **SENSED), rig.reset()
    for step in range(70):
        x = rig.step(explorer.step(x + {5: np.nan, 25: 0.1, 50: 9.0}.get(step, 0)))
    summary = explorer.finish().summary
    assert (rig.violations, summary["violations"], summary["bad_readings"]) == (0, 0, 2)


@pytest.mark.parametrize("entry", [[], [""]], ids=["not on the path", "on the path"])
def test_no_file_in_the_working_directory_takes_a_librarys_place_in_training(entry, tmp_path, monkeypatch):
    for name in ("random", "numpy"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit(7)")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*entry, *filter(None, sys.path)])
    process = TrainingProcess("no task", lambda: None)
    try:
        assert "training failed: AttributeError" in str(process.wait())
    finally:
        process.end()


KILLED = """
import os, signal, sys
import neurosee
from tests.exploration.test_real_time import *
explorer = neurosee.Explorer(problem := encoder_cart().problem, sys.argv[1], **SENSED)
drive(explorer, Rig(problem), lambda step: step == 40 and os.kill(os.getpid(), signal.SIGKILL))
"""


@pytest.mark.slow
def test_a_kill_loses_no_reading_and_the_run_resumes(tmp_path):
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=ROOT).returncode == -signal.SIGKILL
    assert len(read_transitions(tmp_path / "transitions.bin")) == 39
    rig = Rig(problem := encoder_cart().problem)
    assert neurosee.explore(problem, rig, tmp_path, resume=True).summary["steps"] == 39 + rig.steps


def test_the_two_ways_to_drive_do_not_mix(tmp_path):
    with (
        pytest.raises(neurosee.InputError, match="one way or the other"),
        neurosee.Explorer(encoder_cart().problem, tmp_path, **SENSED) as explorer,
    ):
        with pytest.raises(neurosee.InputError, match=r"the reading must have shape \(1,\)"):
            explorer.step(np.zeros(2))
        explorer.step([0.5])
        explorer.update()
