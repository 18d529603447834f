"""A promise names all that it rests on, and is the same as data and in words."""

import inspect
import json
import re
import shutil
from dataclasses import replace
from types import SimpleNamespace

import pytest

import neurosee
from neurosee import Lipschitz, NominalPrior, Problem, Sensor, Signal, SimulatorPrior
from neurosee.base.promise import Assumption, Cause, Claim, NoPromise, Promise, Span, of_terms
from neurosee.errors import PromiseWarning
from neurosee.reporting.promises import assumptions_of
from neurosee.storage.journal import Journal
from neurosee.system.lowering import lowered
from tests.helpers import CELLS, ROOT


def model(x, u, wind=0.0):
    return x + 0.1 * u + wind


def wall(x, place=0.9):
    return x[:, 0] - place


PLAIN = {"state_limits": [(-1, 1)], "action_limits": [(-1, 1)], "prior": NominalPrior(model, 0.01), "constraint": wall}
FACTS = {  # the arguments that state something of the plant, each with what it adds to a promise
    "prior": [
        (NominalPrior(model, 0.01, slope=[[1, 0.1]]), {Assumption.MODEL_SLOPE}),
        (SimulatorPrior(model, {"wind": (0, 0.01)}), {Assumption.SAMPLED_BOX}),
    ],
    "lipschitz": [(Lipschitz(0.1), {Assumption.LIPSCHITZ})],
    "disturbance": [(0.01, {Assumption.DISTURBANCE})],
    "constraint_slope": [([1], {Assumption.CONSTRAINT_SLOPE})],
    "angles": [([0], {Assumption.ANGLES})],
    "clamped": [([0], {Assumption.STOPS})],
    "noise": [(0.01, {Assumption.NOISE})],
    "delay": [(1, {Assumption.DELAY, Assumption.IDLE})],
    "action_change": [(0.5, {Assumption.IDLE})],
    "sensor": [(Sensor([0], noise=0.01), {Assumption.SENSOR, Assumption.INITIAL})],
    "signals": [({"wind": Signal(-0.01, 0.01)}, {Assumption.SIGNALS})],
    "scene": [({"place": 0.8}, {Assumption.SCENE})],
}
TO_BE_KEPT = {"state_limits", "action_limits", "actions", "constraint", "pair_constraint"}
CHOICES = {"operating_point", "backup", "workspace", "state_names", "action_names"}  # no proof takes them on trust
WITH_ANOTHER = {"initial", "safe_start"}  # with `sensor`, and with `safe_start: assumed`
IN_THE_PROOF = {  # each assumption on that page, and words of a promise that name it
    "The prior holds.": ["the prior", "disturbance's bound", "Lipschitz bound", "integration error"],
    "Signals keep their bounds": ["the signals' bounds", "the scene"],
    "The sensor keeps its bounds": ["sensor's bounds", "noise", "a risk of", "set aside", "the states at a reset"],
    "Every action that the guard returns is applied.": ["action is applied", "idle", "an angle's two limits"],
    "Your functions do what their": ["your functions do what", "do not change"],
    "Within a step of an `Ode`": ["half a step or more"],
}
FULLEST = Promise(Claim.GUARD, frozenset(Assumption), Span.WHOLE_STEPS, None, (1e-3, 5000), 2, 1, ((7, "a change"),))


def assumed(**changes):
    zone = SimpleNamespace(system=lowered(Problem(**PLAIN | changes)), claim=Claim.CELLS)
    return assumptions_of(zone, logged=False)


def test_every_argument_of_a_problem_is_accounted_for():
    assert set(inspect.signature(Problem).parameters) == FACTS.keys() | TO_BE_KEPT | CHOICES | WITH_ANOTHER


@pytest.mark.parametrize(("name", "value", "added"), [(name, *each) for name in FACTS for each in FACTS[name]])
def test_what_an_argument_states_of_the_plant_is_assumed(name, value, added):
    assert assumed(**{name: value}) == {Assumption.APPLIED, Assumption.FUNCTIONS} | added


def test_every_assumption_on_the_proofs_page_is_named():
    page = (ROOT / "docs/proof.md").read_text().partition("## Assumptions")[2].partition("\n## ")[0]
    for heading, (opening, phrases) in zip(re.findall(r"\n\d+\. \*\*(.*)", page), IN_THE_PROOF.items(), strict=True):
        assert heading.startswith(opening)
        assert [phrase for phrase in phrases if phrase not in str(FULLEST)] == []


@pytest.mark.parametrize("assumption", Assumption)
def test_each_assumption_has_its_words(assumption):
    assert len(str(replace(FULLEST, assumptions=FULLEST.assumptions - {assumption}))) < len(str(FULLEST))


@pytest.mark.parametrize("promise", [FULLEST, Promise(Claim.CELLS, coverage=0.9), NoPromise(Cause.FALSE_PROOF, "so")])
def test_a_promise_comes_back_from_its_terms(promise):
    assert of_terms(json.loads(json.dumps(promise.terms()))) == promise


def test_without_a_guard_nothing_is_called_proved():
    assert "prove" not in str(FULLEST.without_guard()) and FULLEST.without_guard().assumptions == FULLEST.assumptions
    assert Promise(Claim.CELLS).without_guard() == Promise(Claim.CELLS)


def test_a_run_names_its_noise_and_its_log_and_stores_both_as_data(tmp_path):
    keys = CELLS | {"certified.cells": [50], "certified.rounds": 1}
    run = neurosee.explore(Problem(**PLAIN, noise=0.01), None, tmp_path, log=([[0.0]], [[1.0]], [[0.1]]), **keys)
    assert run.promise.startswith("if the prior and the bound on the noise hold, it is proved")
    assert "the log is of this plant" in run.promise
    assert str(of_terms(run.summary["promise_terms"])) == run.summary["promise"] == run.promise


def test_a_stored_run_names_what_its_sentence_left_out():
    run = neurosee.load(ROOT / "tests/data/format-2/rig")
    assert "the delay" in run.promise and "the delay" not in run.summary["promise"]


@pytest.fixture
def killed(tmp_path):
    (folder := shutil.copytree(ROOT / "tests/data/format-3/learned", tmp_path / "run")).joinpath(
        "summary.json"
    ).unlink()
    return folder


def test_a_run_that_was_killed_after_a_violation_promises_nothing(killed):
    journal = Journal(killed / "transitions.bin", 2, 1)
    steps = journal.transitions
    journal.append(steps.x[0], steps.u[0], steps.successor[0], violated=True)
    journal.close()
    with pytest.warns(PromiseWarning, match="counted a violation"):
        run = neurosee.load(killed)
    with pytest.raises(neurosee.InputError, match="promises none"):
        run.guard()


def test_a_run_that_was_killed_after_an_unproved_step_is_not_called_proved(killed):
    assert "it is proved" in neurosee.load(killed).promise
    (killed / "unproved.txt").write_text("Some steps of this run were not proved by a guard.\n")
    assert "it is proved" not in neurosee.load(killed).promise
