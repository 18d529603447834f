"""The headline and the advice go by what is proved, and no advice voids a proof."""

import html
import re

import numpy as np
import pytest

import neurosee
from neurosee import ParametricPrior, Problem, Sensor, Signal
from neurosee.errors import UNTRUE_BOUND
from neurosee.proof.sensing import through_sensor
from neurosee.reporting.conclusion import conclude
from neurosee.reporting.page import facts
from neurosee.synthesis.terminal.blame import blamed
from neurosee.system.lowering import lowered
from tests.helpers import SENSED

UNGUARDED = {"solver": "learned", "outcome": "equilibrium", "equilibrium": True, "promise_terms": {}}
UNGUARDED |= {"violations": 0, "steps": 1000, "volume": 0.197, "rounds": [{"steps": 1000}]}
GUARDED = UNGUARDED | {"proved_share": 1.0, "rounds": [{"steps": 1000, "unproved_steps": 0}]}
STATED = {"stated_parameters": {"gain": (1, 2), "drag": (0, 1), "mass": (2, 3), "known": (1, 1)}}
DEPLOY = "Put run.guard()"


def advice(summary):
    return " ".join(conclude(summary).next_steps)


@pytest.mark.parametrize(
    ("change", "tone", "opening", "deployed"),
    [
        ({}, "good", "The guard proves 19.7% of all", True),
        ({"proved_share": 0.4}, "wary", "The guard proves 7.9% of all", True),
        ({"proved_share": 0.5, "recall": 0.8}, "wary", "The guard proves 40% of the truly safe", True),
        ({"proved_share": 0.02}, "bad", "The guard proves 0.39% of all", False),
        ({"proved_share": 0.0}, "bad", "The guard proves none", False),
        ({"proved_share": 0.0, "never_grew": "why"}, "bad", "The guard proves none", False),
        ({"not_proved_because": None, "equilibrium": False}, "wary", "The run was ended before its guard", False),
    ],
)
def test_a_guarded_run_opens_with_what_its_guard_proves(change, tone, opening, deployed):
    conclusion = conclude(GUARDED | change)
    assert conclusion.tone == tone
    assert conclusion.finding.startswith(opening)
    assert (DEPLOY in advice(GUARDED | change)) == deployed


def test_an_empty_zone_has_no_guard_to_deploy():
    summary = UNGUARDED | {"volume": 0.0, "rounds": GUARDED["rounds"]}
    assert advice(summary).startswith("Do not deploy")


@pytest.mark.parametrize("cells", [{}, {"proved_share": 0.9, "not_proved_because": None}])
def test_a_run_with_no_guard_claims_no_proof(cells):
    summary = UNGUARDED | {"unguarded_because": "the model cannot be traced"} | cells
    assert conclude(summary).finding.startswith("The run built no guard, so its zone is not proved")
    assert "guard=False" in advice(summary)
    assert "run.guard()" not in advice(summary)
    assert "share of the zone that the guard proves" not in dict(facts(summary))


def test_unproved_steps_are_told_and_leave_the_guard_of_use():
    summary = GUARDED | {"unguarded_because": "why", "rounds": [{"steps": 1000, "unproved_steps": 3}]}
    assert "Some of its steps were not proved" in conclude(summary).finding
    assert DEPLOY in advice(summary)
    assert "guard=False" not in advice(summary)


@pytest.mark.parametrize(
    ("change", "opening"),
    [
        ({"solver": "certified"}, "The whole zone is proved. "),
        (
            {"solver": "certified", "promise_terms": {"coverage": 0.99}},
            "The whole zone is proved where the statistical",
        ),
        ({"solver": "exact"}, "On the lattice alone"),
        ({"solver": "both"}, "On the lattice alone"),
    ],
)
def test_other_solvers_say_how_far_their_proofs_reach(change, opening):
    assert conclude(UNGUARDED | change).finding.startswith(opening)


@pytest.mark.parametrize(
    ("left", "words"),
    [
        ({}, "No parameter narrowed."),
        ({"gain": (1, 1.95)}, "No parameter narrowed."),
        ({"gain": (1.4, 1.5)}, "Of the parameters, drag and mass did not narrow."),
        ({"gain": (1.4, 1.5), "mass": (2, 2.5), "drag": (0, 0.1)}, "with no violation."),
    ],
)
def test_parameters_that_did_not_narrow_are_named(left, words):
    assert conclude(GUARDED | STATED | {"parameters": STATED["stated_parameters"] | left}).finding.endswith(words)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({}, UNTRUE_BOUND),
        ({"steps": 0}, "no data"),
        ({"steps": 0, "log": {"transitions": 9, "notes": {}}}, "more varied actions"),
    ],
)
def test_what_would_narrow_them_depends_on_the_data(data, words):
    assert words in advice(GUARDED | STATED | {"parameters": STATED["stated_parameters"]} | data)


@pytest.mark.parametrize(("count", "tone"), [(0, "good"), (2, "good"), (30, "wary")])
@pytest.mark.parametrize("logged", [False, True])
def test_bad_readings_are_shown_where_there_are_any(count, tone, logged):
    counted = {"bad_readings": count}
    summary = GUARDED | ({"log": {"transitions": 1000, "notes": {}} | counted} if logged else counted)
    assert conclude(summary).tone == tone
    assert ("faulty sensor" in advice(summary)) == bool(count)
    assert dict(facts(summary)).get("logged " * logged + "readings set aside as wrong", "0") == str(count)


def slide(x, u, gain, drag=0.0, wind=0.0):
    return x + 0.1 * gain * u - 1e-5 * drag * x + 0.01 * wind


def slider(ranges=None, **more):
    prior = ParametricPrior(slide, {"gain": (0.9, 1.1)} | (ranges or {}), 1e-3)
    return Problem(state_limits=[(-1, 1)], action_limits=[(-1, 1)], prior=prior, **more)


def test_a_run_from_a_log_tells_the_terminal_and_the_page_alike(tmp_path, capsys):
    problem = slider({"drag": (0, 1)})
    x, u = problem.probe(40)
    keys = SENSED | {"learned.rounds": 1, "quiet": False}
    summary = neurosee.explore(problem, None, tmp_path, log=(x, u, slide(x, u, 1.0)), **keys).summary
    conclusion, printed = conclude(summary), capsys.readouterr().out
    page = html.unescape((tmp_path / "report.html").read_text())
    assert re.match(r"The guard proves .*Of the parameters, drag did not narrow", conclusion.finding)
    assert summary["conclusion"] == conclusion.finding
    for sentence in (summary["conclusion"], *summary["next_steps"]):
        assert sentence in printed
        assert sentence in page


@pytest.mark.searches("brief")
def test_a_guard_that_cannot_be_reset_yet_is_not_advised_without_that(tmp_path):
    def cart(x, u, gain):
        return x + 0.1 * np.column_stack([x[:, 1], gain * u[:, 0]])

    prior, u = ParametricPrior(cart, {"gain": (1.9, 2.1)}, 1e-3), np.zeros(10)
    problem = Problem(state_limits=[(-1, 1)] * 2, action_limits=[(-1, 1)], prior=prior, sensor=Sensor([0], 1e-4))
    summary = neurosee.explore(problem, None, tmp_path, log=(u, u), **SENSED | {"learned.rounds": 1}).summary
    assert "until the problem has `initial`" in advice(summary)
    assert conclude(summary).finding.endswith("No parameter narrowed.")


@pytest.mark.searches("brief")
def test_a_run_that_is_left_early_does_not_pass_cells_off_as_its_guard(tmp_path):
    with neurosee.Explorer(slider(), tmp_path, **SENSED | {"report.pictures": True}) as explorer:
        explorer.update()
    summary = explorer.finish().summary
    assert summary["proved_share"] > 0
    assert conclude(summary).finding.startswith("The run was ended before its guard was finished")


def width(problem):
    return np.ptp(problem.prior.parameters["gain"])


@pytest.mark.parametrize(
    ("more", "size", "remedy"),
    [
        ({}, lambda problem: problem.prior.half_width.max(), "The model has to be 2.5 times better"),
        ({}, width, "The parameter has to be known 2.5 times better"),
        ({"disturbance": 0.1}, lambda problem: problem.disturbance[0], "The disturbance itself has to be 2.5 times"),
        ({"noise": 0.1}, lambda problem: problem.noise[0], "The sensor has to be 2.5 times better"),
        ({"sensor": Sensor([0], 0.1)}, lambda problem: problem.readout.noise[0], "The sensor has to be 2.5 times"),
        ({"signals": {"wind": Signal(-1, 1)}}, lambda problem: problem.state_range[1], "The signal itself has to"),
        ({}, lambda problem: max(width(problem), 200 * problem.prior.half_width.max()), "all else that they bound"),
    ],
)
def test_the_blame_says_what_has_to_be_better_in_truth(more, size, remedy):
    problem = lowered(slider(**more))
    problem = problem if problem.sensor is None else through_sensor(problem)
    message = str(blamed(problem, np.zeros(problem.n), lambda shrunk: size(shrunk) < 0.5 * size(problem)))
    assert remedy in message
    assert message.endswith(UNTRUE_BOUND)
