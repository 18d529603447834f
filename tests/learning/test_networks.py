"""The compiled gradients, and where P and the adversary are used."""

from itertools import product

import numpy as np
import pytest

import neurosee
from benchmarks import wide_sets
from benchmarks.learned import membership
from neurosee.base.config import LearnedConfig
from neurosee.paper.sizes import sized
from neurosee.paper.solver import BellmanSolver
from neurosee.proof.transition_sets import TransitionSets
from neurosee.system.lowering import lowered
from neurosee.system.transitions import Transitions
from tests.helpers import SILENT, SMALL, TINY


@pytest.mark.parametrize(
    ("problem", "adversary"),
    [
        (neurosee.get_task("unicycle").problem, False),
        (neurosee.get_task("cartpole").problem, False),
        (wide_sets.rapids().problem, True),
        (wide_sets.gusty().problem, True),
    ],
)
def test_the_adversary_is_on_where_sets_stay_wide_and_p_nowhere(problem, adversary):
    config = sized(LearnedConfig(), lowered(problem))
    assert (config.adversary, config.membership) == (adversary, False)
    assert sized(LearnedConfig(adversary=not adversary), lowered(problem)).adversary is not adversary


@pytest.mark.slow
def test_the_adversary_finds_worst_successors_inside_a_set():
    solver = BellmanSolver(lowered(wide_sets.rapids().problem), LearnedConfig(), 0)
    for number in range(3):
        solver.improve(Transitions.empty(2, 1), number, final=number == 2)
    bellman, rng = solver.zone.bellman, np.random.default_rng(0)
    x, u = bellman.system.probe(6000)
    middle, half = bellman.search_box(bellman.sets.predict(x, u))

    def worst(places):
        return bellman.value((middle + half * places).reshape(-1, 2)).reshape(-1, len(x)).max(0)

    brute, usual = worst(rng.uniform(-1, 1, (40, *x.shape))), worst(bellman.fixed[:, None])
    found = worst(bellman.networks.adversary(bellman.adversary_inputs(x, u, middle, half))[None])
    hidden = (brute > usual + 0.05) & (usual < 0.5)
    assert hidden.sum() > 30 and (found > usual)[hidden].mean() > 0.5


@pytest.mark.parametrize("noise", [0, 0.004])
def test_a_round_sets_cut_box_holds_every_member_and_is_smaller(noise):
    task, rng = wide_sets.diamond(), np.random.default_rng(0)
    problem = task.problem.replace(disturbance=[noise] * 3)
    x, u = problem.probe(1500)
    sets = TransitionSets(
        lowered(problem), Transitions(x, u, task.dynamics(x, u) + noise * rng.choice([-1, 1], x.shape))
    )
    bellman = BellmanSolver(lowered(problem), LearnedConfig(), 0).zone.bellman
    x, u = problem.sample_states(rng, 400), problem.sample_actions(rng, 400)
    box = sets.predict(x, u)
    middle, half = bellman.search_box(box)
    vertices = middle + half * np.concatenate(bellman._cut([], middle, half, box.ball))
    policies = np.vstack([list(product((-1, 1), repeat=3)), rng.standard_normal((40, 3))])
    reach = (vertices @ policies.T).max(0)
    assert (reach < middle @ policies.T + half @ np.abs(policies).T - 1e-3)[:, :8].mean() > 0.3
    truth = task.dynamics(x, u) + noise * rng.choice([-1, 1], x.shape)
    for point in [truth, *(middle + half * rng.uniform(-1, 1, (60, *x.shape)))]:
        inside = sets.contains(x, u, point) | (point is truth)
        assert ((point @ policies.T)[inside] <= reach[inside] + 1e-5).all()
        bound = bellman.geometry.constraint_over(middle, half, box.ball)
        assert ((problem.constraints(point) / bellman.geometry.scales.constraint).max(1).clip(max=3) <= bound)[
            inside
        ].all()


@pytest.mark.slow
def test_p_is_trained_when_it_is_first_asked(tmp_path):
    run = neurosee.train(task="pendulum", out=tmp_path / "run", **SMALL["learned"])
    assert {row["loss_membership"] + row["loss_adversary"] for row in run.summary["rounds"]} == {0}
    task, (x, u) = neurosee.get_task("pendulum"), run.problem.probe(3000)
    before, truth = run.contains(x, u), task.successor(x, u)
    assert run.plausible(x, u, truth).mean() > 0.995 and run.plausible(x, u, truth + np.array([0.14, 0])).mean() < 0.1
    assert np.array_equal(run.contains(x, u), before)
    assert "membership" in [path.stem for path in run.export(tmp_path / "networks")]


@pytest.mark.slow
def test_p_is_tight_on_sets_that_ripple(tmp_path):
    settings = SILENT | {"learned.rounds": 8, "report.samples": 500}
    run = neurosee.train(task="double_integrator", out=tmp_path, **settings)
    found = membership(run, neurosee.get_task("double_integrator"), 10_000)
    assert found["accepts"] >= 0.999 and found["rejects"] >= 0.82  # on evenly drawn sets it learns 0.80


@pytest.mark.slow
def test_a_run_resumes_with_the_width_that_it_has(tmp_path, monkeypatch):
    from neurosee.paper import sizes

    settings = {key: value for key, value in TINY.items() if key != "learned.width"}
    with monkeypatch.context() as earlier:
        earlier.setitem(sizes._SIZES, 2, (200, 4, 40, 3072, 24))
        neurosee.train(task="pendulum", out=tmp_path, **settings)
    run = neurosee.train(out=tmp_path, resume=True, **{"learned.rounds": 4})
    assert run._zone.networks.weights["policy.weights.0"].shape == (2, 24)
