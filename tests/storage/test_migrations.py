"""What formats 1 to 3 stored comes out of the migrations as it was meant."""

import shutil

import numpy as np
import pytest

import neurosee
from neurosee.base.archive import read_archive, read_json, section, write_archive, write_json
from neurosee.base.promise import Assumption, Cause, Claim, NoPromise, Promise, Span
from neurosee.proof.transition_sets import TransitionSets
from neurosee.storage.fingerprint import change_in
from neurosee.storage.migrations.runs import read_checkpoint, read_saved_log, read_summary
from neurosee.storage.migrations.sentences import parsed
from neurosee.storage.outcome import Outcome
from neurosee.system.lowering import lowered
from neurosee.system.transitions import Transitions
from tests.helpers import ROOT

DATA = ROOT / "tests/data"
CLAIMS = {"format-1/learned": Claim.MEASURED, "format-2/learned": Claim.MEASURED, "format-1/exact": Claim.LATTICE}
CLAIMS |= dict.fromkeys(("format-2/rig", "format-3/learned", "format-3/sensor"), Claim.GUARD)
CLAIMS |= {f"format-{version}/certified": Claim.CELLS for version in (1, 2, 3)}
GUARDED = "it is proved that there is no violation in exploration, or under the guard. `contains` and `filter` "


@pytest.mark.parametrize("name", CLAIMS)
def test_a_stored_promise_keeps_its_claim(name):
    summary, checkpoint = read_summary(DATA / name), read_checkpoint(DATA / name)
    assert summary.promise.claim is CLAIMS[name] and summary.promise.span is Span.SAMPLES
    assert checkpoint.promise == summary.promise
    assert summary.content == read_json(DATA / name / "summary.json")


@pytest.mark.parametrize(
    ("sentence", "promise"),
    [
        ("none: no zone was found", NoPromise(Cause.NO_ZONE)),
        ("none: the assumptions were refuted", NoPromise(Cause.REFUTED)),
        ("none: the plant counted a violation", NoPromise(Cause.VIOLATED)),
        ("if the prior holds, all is proved to be well", Promise(Claim.MEASURED)),
        (
            "statistical: the prior holds 95% of transitions like those it was calibrated on. Only where it and the "
            "Lipschitz bound hold, no violation as measured, which is not a proof",
            Promise(Claim.MEASURED, frozenset({Assumption.LIPSCHITZ}), coverage=0.95),
        ),
        (
            f"if the prior and your safe start hold, {GUARDED}have none as measured. The assumptions were revised "
            "(after step 8, the half-width of the sensor's bounds (m); s wider by 0.1; after step 90, a change in the "
            "`prior`), and this does not speak of the steps before that",
            Promise(
                Claim.GUARD,
                frozenset({Assumption.SAFE_START}),
                revisions=(
                    (8, "the half-width of the sensor's bounds (m); s wider by 0.1"),
                    (90, "a change in the `prior`"),
                ),
            ),
        ),
        (
            f"if the prior holds, {GUARDED}simulate the worst disturbances that they can find, and are not proved. The "
            "proof covers the time between samples too, if the model's error takes half a step or more to build up to "
            "its bound. The sensor's Gaussian errors break this with a risk of at most 1e-05 in 1,000,000 steps. It "
            "takes the 1,200 reading(s) that were set aside for faults of the sensor, and not for knocks. It does not "
            "cover the 3 step(s) that were taken without a reading",
            Promise(Claim.GUARD, span=Span.WHOLE_STEPS, risk=(1e-5, 1_000_000), set_aside=1200, uncovered=3),
        ),
    ],
)
def test_each_stored_wording_is_parsed(sentence, promise):
    assert parsed(sentence) == promise


@pytest.mark.parametrize(
    ("changes", "outcome"),
    [
        ({"equilibrium": True}, Outcome.EQUILIBRIUM),
        ({"equilibrium": False}, Outcome.CUT_SHORT),
        ({"stopped": "interrupted"}, Outcome.INTERRUPTED),
        ({"stopped": "the disk is full", "promise": "none: no zone was found"}, Outcome.FAILED),
        ({"stopped": "a miss", "promise": "none: the assumptions were refuted"}, Outcome.REFUTED),
        ({"stopped": "a crash", "promise": "none: the plant counted a violation"}, Outcome.VIOLATED),
    ],
)
def test_a_summary_of_format_1_gets_its_outcome(changes, outcome, tmp_path):
    write_json(tmp_path / "summary.json", read_json(DATA / "format-1/learned/summary.json") | changes)
    assert read_summary(tmp_path).outcome is outcome


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({}, None),
        ({"noise": 0.01}, "`noise`"),
        ({"action_limits": [(-0.5, 0.5)]}, "`action_limits`"),
        ({"constraint": lambda x: x[:, 0] - 0.3}, "`constraint`"),
        ({"disturbance": 1e-3}, "`disturbance`"),
        ({"delay": 1}, "`delay`"),
        ({"lipschitz": None}, "`lipschitz`"),
    ],
)
def test_a_fingerprint_of_format_1_names_what_has_changed(changes, named):
    problem = neurosee.get_task("pendulum").problem.replace(**changes)
    assert change_in(problem, read_checkpoint(DATA / "format-1/learned").to_compare_with(problem).arrays) == named


def test_a_zone_that_was_judged_by_boxes_gets_no_balls():
    prior = neurosee.NominalPrior(lambda x, u: x, 0.5)
    problem = neurosee.Problem(
        state_limits=[(-1, 1)] * 2, action_limits=[(-1, 1)], prior=prior, lipschitz=neurosee.Lipschitz(joint=0.2)
    )
    data, pair = Transitions(np.zeros((1, 2)), np.zeros((1, 1)), np.zeros((1, 2))), problem.probe(5)
    old, new = (read_checkpoint(DATA / f"format-{version}/learned").sets for version in (1, 3))
    boxes, cut = (sets(lowered(problem), data).predict(*pair) for sets in (old, new))
    assert new is TransitionSets and cut.ball is not None
    assert boxes.ball is None and np.array_equal(boxes.high, cut.high)


@pytest.mark.parametrize("name", [name for name in CLAIMS if not name.startswith(("format-1/l", "format-1/e"))])
def test_a_stored_proof_is_not_taken_to_hold_between_samples(name):
    checkpoint = read_checkpoint(DATA / name)
    assert checkpoint.at_samples and not section("certificate", checkpoint.arrays).get("between_samples")


def test_a_part_of_a_log_knows_the_whole(tmp_path):
    path = shutil.copy(DATA / "format-2/rig/log.npz", tmp_path / "log.npz")
    whole, (meta, arrays) = read_saved_log(path), read_archive(path)
    assert not whole.follows.any() and not whole.is_copy_of(whole.transitions[1:])
    meta["account"]["notes"]["steps beyond the most that are used"] = 19
    write_archive(path, meta, {name: array[::2] for name, array in arrays.items()})
    assert read_saved_log(path).is_copy_of(whole.transitions)
    assert not read_saved_log(path).is_copy_of(whole.transitions[1:])


def test_a_log_of_format_3_keeps_its_series():
    stored = read_archive(DATA / "format-3/sensor/log.npz")[1]["follows"]
    assert stored.any() and np.array_equal(read_saved_log(DATA / "format-3/sensor/log.npz").follows, stored)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_resumed_run_keeps_its_history_and_records_no_change(version, tmp_path):
    before = read_summary(folder := shutil.copytree(DATA / f"format-{version}/certified", tmp_path / "run")).content
    run = neurosee.train(out=folder, resume=True, certified={"rounds": before["iterations"] + 1})
    assert run.summary["rounds"][:-1] == before["rounds"] and "revisions" not in run.summary
    assert read_checkpoint(folder).promise == read_summary(folder).promise and run.summary["promise"] == run.promise
