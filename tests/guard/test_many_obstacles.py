"""A guard among many fixed obstacles, of which it looks at the near ones alone."""

import numpy as np
import pytest

import neurosee
from neurosee import Status
from neurosee.proof.checker import check_plan
from neurosee.proof.dynamics import enclosure_of, limits_of
from neurosee.proof.guard_data import Witnesses
from neurosee.proof.terminal.given import GivenSet
from neurosee.system.lowering import lowered
from tests import worlds
from tests.helpers import SENSED
from tests.searches import searches

POSTS = np.append(-4 - 0.05 * np.arange(20), 4 + 0.05 * np.arange(20))


def among(posts, **changes):
    """Each post is so thin that a step at full speed would clear it."""
    return worlds.rail(constraint=lambda x: 1e-3 - np.abs(x[:, :1] - posts), **changes)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    problem = worlds.rail(constraint=lambda x: 0.06 - np.abs(x[:, :1] - POSTS))
    with searches("brief"):
        settings = SENSED | {"learned.rounds": 1, "learned.audit_episodes": 0}
        return neurosee.explore(problem, worlds.cart_plant(problem), tmp_path_factory.mktemp("posts"), **settings)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_post_that_was_far_at_the_reset_is_come_near_and_kept(run, side):
    guard, x, furthest = run.guard(), np.array([-3.0 * side, 0]), 0
    assert guard.reset(x) and len(guard._guard_data.limits.constraint) == len(POSTS)
    for _ in range(110):
        x = worlds.cart(x[None], guard.step(x, [side])[None], 1.7)[0]
        furthest = max(furthest, side * x[0])
        assert guard.status <= Status.FELL_BACK
    assert 3.8 < furthest <= 3.94


def test_no_pair_in_a_post_is_proved_after_a_far_one(run):
    x = np.column_stack([np.column_stack([0 * POSTS, POSTS]).ravel(), np.zeros(2 * len(POSTS))])
    assert run.proves(x, np.zeros((len(x), 1))).tolist() == [True, False] * len(POSTS)


def test_the_checker_finds_a_post_beyond_its_box_about_the_plan(run):
    """The plan's rows after the first say that the cart stays where it is, and its actions take it on."""
    guard = run.guard()
    guard.reset([0, 0.9])
    guard.step([0, 0.9], [1])
    data, plan, anchor = (
        guard._guard_data,
        guard._plan.copy(),
        guard._kernel.memory["anchors"][guard._kernel.state.kept],
    )
    assert check_plan(data, plan, None, anchor) is None
    plan[1:, 0], plan[:, 3] = 0, 0
    post = limits_of(lowered(among(np.append(POSTS, 0.09))), with_constraint=True)
    post = post._replace(vicinity=0 * post.vicinity.clip(0, 1))
    family = data.terminal.family._replace(excursion=0 * data.terminal.family.excursion)
    data = data._replace(limits=post, terminal=data.terminal._replace(family=family))
    assert check_plan(data, plan, None, anchor) == "the set at step 1 may break a constraint"


@pytest.mark.parametrize(("nearest", "proved"), [(3.0, True), (0.05, False)])
def test_a_given_safe_start_is_held_to_each_post_that_it_reaches(nearest, proved):
    def start(x):
        return x[:, 0] ** 2 + x[:, 0] * x[:, 1] + x[:, 1] ** 2 - 0.04

    problem = among(np.append(POSTS, nearest), safe_start=start, backup=lambda x: -x[:, :1] - x[:, 1:])
    system = lowered(problem)
    assert GivenSet(system, enclosure_of(system, Witnesses.none(2, 1))).cover(np.eye(2), 8).proved == proved
