"""A bound that was a little wrong."""

import shlex

import numpy as np
import pytest

import neurosee
from neurosee import RefutedError, SimulatedPlant, StoppedError, Task
from tests.helpers import CELLS, QUICK, flags
from tests.systems import real, short_cart, slider

pytestmark = pytest.mark.searches("brief")

KEYS = QUICK | {"learned.rounds": 5}


def rough(x, u, error=1.02e-3):
    """Its error is 2% over the prior's half-width."""
    return real(x, u) + np.sign(np.sin(997 * x[:, :1] + 331 * u)) * [0, error]


def rough_cart():
    return Task(short_cart(), plant=lambda problem, seed: SimulatedPlant(problem, rough, start=np.array([0.5, 0])))


@pytest.mark.slow
def test_stopping_is_the_default_and_its_message_has_the_command_that_goes_on(tmp_path, cli):
    status, _, said = cli(
        "train", "--task=tests.exploration.test_revisions:rough_cart", "--out", tmp_path / "a b", *flags(KEYS)
    )
    assert status == 2 and "the prior is refuted" in said
    with pytest.warns(neurosee.errors.PromiseWarning):
        steps = neurosee.load(tmp_path / "a b").summary["steps"]
    command = shlex.split(said.partition("run: ")[2])
    assert command[:2] == ["neurosee", "train"] and cli(*command[1:])[0] == 0
    run = neurosee.load(tmp_path / "a b")
    assert run.summary["violations"] == 0 and run.parameters["gain"][0] <= 1.75 <= run.parameters["gain"][1]
    assert [each["after_step"] for each in run.summary["revisions"]] == [steps] and f"after step {steps}" in run.promise


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_with_revisions_the_run_widens_the_bound_and_goes_on(tmp_path, seed):
    plant = (task := rough_cart()).make_plant(seed)
    run = neurosee.explore(task.problem, plant, tmp_path, revisions=2, seed=seed, **KEYS)
    (revision,) = run.summary["revisions"]
    assert plant.violations == 0 and revision["after_step"] < plant.steps == run.summary["steps"]
    assert "half-width of x1 wider by" in revision["change"] and "refuted" in revision["cause"]
    assert revision["change"] in run.promise and revision["change"] in (tmp_path / "report.html").read_text()
    assert run.problem.prior.half_width[0] == 1e-3 and 1.02e-3 < run.problem.prior.half_width[1] < 1.3e-3
    assert run.parameters["gain"][0] <= 1.75 <= run.parameters["gain"][1] and run.guard().reset([1.0, 0.5])


@pytest.mark.slow
def test_revisions_run_out(tmp_path):
    plant = SimulatedPlant(short_cart(), lambda x, u: rough(x, u, 1.02e-3 * (1 + plant.steps / 40)), start=np.zeros(2))
    with pytest.raises(RefutedError, match=r"call again with resume=True, widen=\[0.0, "):
        neurosee.explore(short_cart(), plant, tmp_path, revisions=1, **KEYS)
    with pytest.warns(neurosee.errors.PromiseWarning):
        assert len(neurosee.load(tmp_path, short_cart()).summary["revisions"]) == 1


def test_a_lipschitz_bound_is_revised_and_the_cells_are_proved_anew(tmp_path):
    task = slider(lipschitz=neurosee.Lipschitz([[0, 0, 0], [0, 0, 0.059]]))  # the truth is 0.06
    keys = CELLS | {"certified.cells": [60, 60], "revisions": 1}
    run = neurosee.explore(task.problem, task.make_plant(0), tmp_path, **keys)
    run.verify()
    assert "Lipschitz bound" in run.summary["revisions"][0]["change"] and 0.06 < run.problem.weights[1, 2] < 0.08


@pytest.mark.searches("usual")
@pytest.mark.slow
def test_no_revision_is_made_that_leaves_no_safe_start(tmp_path):
    plant = SimulatedPlant(
        short_cart(), lambda x, u: real(x, u) + np.array([0, 0.5]) * (not plant.steps), start=np.zeros(2)
    )
    with pytest.raises(RefutedError, match=r"wider by.*no safe start"):
        neurosee.explore(short_cart(), plant, tmp_path, revisions=3, **KEYS)
    assert not (tmp_path / "revisions.json").exists()


@pytest.mark.parametrize("trouble", ["a violation", "a stop"])
def test_no_revision_follows_other_trouble_in_the_recovery(tmp_path, trouble):
    x = np.array([0.5, 0.0])
    with (
        pytest.raises((RefutedError, StoppedError)),
        neurosee.Explorer(short_cart(), tmp_path, revisions=3, **KEYS) as rig,
    ):
        assert rig.update()
        rig.tell(x := real(x[None], rig.ask(x)[None])[0] + [0.002, 0], violated=trouble == "a violation")
        if trouble == "a stop":
            rig.stop()
        while (u := rig.ask(x)) is not None:
            rig.tell(x := real(x[None], u[None])[0])
        rig.update()
    assert not (tmp_path / "revisions.json").exists()


def test_a_widened_prior_keeps_the_remarks_of_its_fit():
    prior = neurosee.NominalPrior(lambda x, u: x + u, 0.1)
    prior.remarks = ("its error is larger than what the actions can do",)
    assert prior.widened(np.array([0.1])).remarks == prior.remarks
