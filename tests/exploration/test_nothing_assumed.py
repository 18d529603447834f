"""No step and no guard depends on an assumption that the user did not make."""

import re
import warnings

import numpy as np
import pytest
from scipy.special import erf

import neurosee
from neurosee import InputError, ParametricPrior, Sensor, SimulatedPlant
from neurosee.errors import PromiseWarning
from neurosee.proof.sensing import hidden_states
from neurosee.proof.terminal import given
from tests.helpers import SENSED
from tests.proof.test_given_sets import line, slide, wrong_at
from tests.systems import cart, short_cart

pytestmark = pytest.mark.searches("brief")

BRIEF = SENSED | {"learned.rounds": 2, "learned.steps": 20, "learned.audit_episodes": 0, "report.samples": 200}
PROVED = "it is proved that there is no violation in exploration"
FOUND = {"safe_start": None, "backup": None}
CELLS = np.arange(200) > 160


def explore(problem, out, dynamics=slide, **settings):
    plant = SimulatedPlant(problem, dynamics, start=np.zeros(problem.n))
    return neurosee.explore(problem, plant, out, **BRIEF | settings)


def from_log(problem, out, **settings):
    x, u = problem.probe(40)
    return neurosee.explore(problem, None, out, log=(x, u, slide(x, u)), **BRIEF | {"learned.rounds": 1} | settings)


def on_a_map(x):
    return CELLS[np.clip(100 * (x[:, 0] + 1), 0, 199).astype(int)] - 0.5


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (FOUND | {"constraint": on_a_map}, "constraint cannot be traced.*constraint_slope"),
        ({"constraint": on_a_map}, "constraint cannot be traced"),
        (FOUND | {"pair_constraint": lambda x, u: erf(x * u) - 0.5}, "pair_constraint cannot be traced"),
        ({"backup": lambda x: -erf(2 * x)}, "backup cannot be traced"),
        ({"backup": lambda x: -erf(2 * x), "safe_start": None}, "backup cannot be traced"),
    ],
)
def test_what_cannot_be_traced_is_refused_before_any_step(changes, cause, tmp_path):
    with pytest.raises(InputError, match=f"{cause}.*learned.guard: false"):
        explore(line(**changes), tmp_path / "run", pytest.fail)
    assert not (tmp_path / "run").exists()
    with pytest.warns(PromiseWarning, match=cause):
        neurosee.check_problem(line(**changes))


def test_a_slope_gives_an_untraced_constraint_a_proof_on_cells(tmp_path):
    run = explore(line(**FOUND, constraint=lambda x: erf(x[:, 0]) - 0.5, constraint_slope=[1.2]), tmp_path)
    assert PROVED in run.promise and run.summary["steps"] > 0


def test_a_log_needs_no_guard_and_its_filter_says_that_it_has_none(tmp_path):
    run = from_log(line(**FOUND, constraint=on_a_map), tmp_path)
    with pytest.warns(PromiseWarning, match="not proved.*constraint cannot be traced"):
        run.filter([0], [1])


@pytest.mark.slow
def test_a_compiled_model_is_explored_after_a_warning(tmp_path):
    prior = ParametricPrior(lambda x, u, gain: slide(x, erf(u), gain), {"gain": (0.9, 1.1)}, 1e-3)
    with pytest.warns(PromiseWarning, match="no step of this run will be proved"):
        assert PROVED not in explore(line(prior=prior), tmp_path, prior.nominal).promise


def test_a_safe_start_that_is_proved_is_no_assumption(tmp_path):
    run = explore(line(), tmp_path)
    assert PROVED in run.promise and "your safe start" not in run.promise
    assert run.summary["safe_start"] == "your own; its backup controller is proved safe for ever"


def test_the_place_where_a_backup_is_wrong_is_named():
    with pytest.raises(InputError, match=r"backup is not safe.*x=\[0\.4(5|49)"):
        neurosee.check_problem(line(backup=wrong_at(0.45)))


@pytest.mark.searches("usual")
@pytest.mark.parametrize("changes", [{"safe_start": None}, {"safe_start": lambda x: erf(np.abs(x[:, 0])) - 0.5}])
def test_a_set_that_is_found_for_a_backup_leaves_out_where_it_is_wrong(changes, tmp_path):
    run = from_log(line(backup=wrong_at(0.45, 1e-9), **changes), tmp_path)
    assert "found" in run.summary["safe_start"] and run.problem.safe_start(np.array([[0.45]])) > 0
    guard = run.guard()
    assert guard.reset([0.45]) and slide(0.45, guard.step([0.45], [1.0])) <= 0.52


@pytest.mark.searches("usual")
@pytest.mark.slow
def test_a_set_that_cannot_be_proved_is_used_only_on_the_users_word(tmp_path):
    """The backup does nothing, which is safe only for a model that is exact."""
    problem = line(prior=ParametricPrior(slide, {"gain": (0.9, 1.1)}), backup=lambda x: 0 * x)
    with pytest.raises(InputError, match=r"your safe start is not proved.*safe_start: assumed"):
        explore(problem, tmp_path / "asked", pytest.fail)
    run = explore(problem, tmp_path / "assumed", safe_start="assumed")
    assert PROVED in run.promise and "your safe start" in run.promise and "assumed" in run.summary["safe_start"]
    assert not len(run.guard()._guard_data.cells.shape)
    assert len(from_log(problem, tmp_path / "logged").guard()._guard_data.cells.shape)
    vouched = neurosee.explore(problem, None, tmp_path / "logged", resume=True, safe_start="assumed")
    assert "your safe start" in vouched.promise


def test_a_stored_runs_set_is_proved_when_its_guard_is_asked_for(tmp_path, monkeypatch):
    from_log(line(), tmp_path)
    assert len(neurosee.load(tmp_path, line()).guard()._guard_data.terminal.start.outputs)
    monkeypatch.setattr(given, "_MOST_WORK", 0)
    assert not len(neurosee.load(tmp_path, line()).guard()._guard_data.terminal.start.outputs)


@pytest.mark.parametrize(
    ("reads", "hidden"),
    [
        ([0], [False, True]),
        ([1, 0], [False, False]),
        (lambda x: x @ [[1, 1], [1, -1]], [False, False]),
        (lambda x: np.hypot(x[:, :1] + 2, 1), [False, True]),
        (lambda x: x @ [[1, 2], [1, 2]], [True, True]),
    ],
)
def test_states_are_hidden_unless_one_reading_fixes_them(reads, hidden):
    assert hidden_states(short_cart(sensor=Sensor(reads, 1e-4))).tolist() == hidden


def test_a_hidden_speed_is_asked_for_before_any_step_and_the_answer_works(tmp_path):
    problem = short_cart(sensor=Sensor([0], 5e-4), state_names=["position", "speed"])
    with pytest.raises(InputError, match="does not fix speed") as asked:
        explore(problem, tmp_path / "run", pytest.fail)
    with pytest.warns(PromiseWarning, match="does not fix speed.*only learn from a log"):
        neurosee.check_problem(problem)
    initial = eval(re.search(r"initial=(\[.*\])", str(asked.value))[1])
    assert initial == [(-np.inf, np.inf), (0, 0)]
    run = explore(problem.replace(initial=initial), tmp_path / "run", lambda x, u: cart(x, u, 1.75))
    assert PROVED in run.promise and run.summary["steps"] > 0


def test_a_run_without_initial_opens_and_has_a_guard_once_that_is_stated(tmp_path):
    problem, x, u = short_cart(sensor=Sensor([0], 5e-4)), [np.array([[0.5, 0.6]])], 0.5 * np.cos(np.arange(4))[:, None]
    for action in u[:-1]:
        x.append(cart(x[-1], action[None], 1.75))
    y = np.vstack(x)[:, :1]
    run = neurosee.explore(problem, None, tmp_path / "run", log=(y, u), **BRIEF | {"learned.rounds": 1})
    low, high = run.estimate(y, u)
    assert low[0, 1] <= 0.6 <= high[0, 1]
    for call in (run.guard, lambda: run.export_c(tmp_path / "c")):
        with pytest.raises(InputError, match=r"needs `initial`.*neurosee\.load"):
            call()
    with warnings.catch_warnings(action="error"):
        at_rest, moving = (
            neurosee.load(run.folder, problem.replace(initial=[(-np.inf, np.inf), speeds])).guard()
            for speeds in ((0, 0), (-2, 2))
        )
    assert at_rest.reset([0.5]) and not moving.reset([1.3])


def test_an_episode_does_not_begin_where_no_guard_has_a_plan(tmp_path, monkeypatch):
    explorer = neurosee.Explorer(line(), tmp_path, **BRIEF)
    assert explorer.update()
    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"no action is known.*learned\.guard: false"):
        patch.setattr(neurosee.Guard, "reset", lambda guard, x: False)
        explorer.ask([0.1])
    assert explorer.ask([0.1]) is not None
