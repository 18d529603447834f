"""A constraint with a term for each of many obstacles. One is passed over only where it cannot be the largest."""

import pickle

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from neurosee import ParametricPrior, Problem
from neurosee.errors import TooLargeError
from neurosee.paper.geometry import Geometry, Scales
from neurosee.synthesis.equilibrium import equilibria
from neurosee.system.checks import check_functions
from neurosee.system.lowering import lowered
from tests import worlds

RNG = np.random.default_rng(0)
POSTS, RADII = RNG.uniform(-6, 6, (60, 2)), 10 ** RNG.uniform(-6, -0.3, 60)


def distances(x, posts=POSTS):
    return np.linalg.norm(x[:, None, :2] - posts, axis=2)


FORMS = {
    "outputs": lambda x: RADII - distances(x),
    "loop": lambda x: np.stack([0.01 - (x[:, 0] - a) ** 2 - (x[:, 1] - b) ** 2 for a, b in POSTS], 1),
    "max": lambda x: (RADII - distances(x)).max(1),
    "min": lambda x: 0.1 - distances(x).min(1),
    "squares": lambda x: 0.1 - np.abs(x[:, None, :2] - POSTS).max(2),
    "spikes": lambda x: 2 * np.exp(-((distances(x) / 0.01) ** 2)) - 1 - 0.01 * np.arange(60),
    "jumps": lambda x: np.where(distances(x) < RADII, 1.0, -distances(x)),
    "domes": lambda x: np.sqrt(np.maximum(0.25 - distances(x) ** 2, 0)) - 0.1,
    "mixed": lambda x: np.hstack([RADII - distances(x), 1e-3 * (x[:, 3:] - 1.4), np.sin(x[:, 2:3]) - 1.01]),
}


def field(constraint, **changes):
    return worlds.car(constraint=constraint, **{"scene": None} | changes).problem


def hard_states(problem):
    """In every post, on the cuts between pieces, and beyond the workspace."""
    x = problem.probe(3000)[0]
    x[:60, :2], x[60:500, :2] = POSTS, np.round(x[60:500, :2] / 1.125) * 1.125
    x[500:800] *= 3
    return x


def largest_of(constraint, x):
    return constraint(x).reshape(len(x), -1).max(1)


@pytest.fixture(scope="module", params=FORMS)
def system(request):
    return lowered(field(FORMS[request.param]))


def test_the_largest_is_the_users_own(system):
    x = hard_states(system)
    assert system.constraints(x).shape == (len(x), 1)
    assert np.allclose(system.constraints(x)[:, 0], largest_of(system.constraint, x), 0, 1e-12)


def test_a_box_that_holds_any_post_is_not_clear(system):
    """Each post is at a corner, as far from the piece of the box's middle as it can be."""
    rng, inside = np.random.default_rng(1), np.tile(hard_states(system)[:800], (4, 1))
    half = 10 ** rng.uniform(-4, 0.7, inside.shape)
    middle = inside + half * rng.choice([-1, 1], inside.shape) * (1 - 1e-9)
    assert (system.constraints_over(middle, half)[:, 0] >= largest_of(system.constraint, inside) - 1e-12).all()


def test_a_small_box_is_bounded_closely():
    system = lowered(field(FORMS["outputs"]))
    x = system.probe()[0]
    assert system.constraint_rise(x, np.full(4, 1e-3)).max() < 3e-3


def test_each_term_keeps_its_own_scale():
    system, rng = lowered(field(FORMS["outputs"])), np.random.default_rng(2)
    x, shifts, units = hard_states(system), rng.uniform(0, 1, 60), 10 ** rng.uniform(-2, 2, 60)
    copy = pickle.loads(pickle.dumps(system.many_terms.scaled(shifts, units)))
    assert np.allclose(copy(x), ((system.constraint(x) + shifts) / units).max(1))


@np.errstate(invalid="ignore")
def test_a_far_term_that_is_undefined_is_not_passed_over():
    system = lowered(field(lambda x: np.hstack([RADII - distances(x), np.sqrt(6.5 - x[:, :1]) - 1000])))
    x = np.array([[6.6, 0, 0, 0], [np.nan, 0, 0, 0]])
    assert np.isnan(system.constraints(x)).all()
    assert np.isinf(system.constraints_over(x - [0.2, 0, 0, 0], np.full(4, 0.2))).all()


def reach(x, waves):
    return sum(np.sin(k * x[:, :1]) for k in range(1, waves)) / waves


def test_an_untraced_constraint_is_given_few_rows_at_a_time():
    sizes = []

    def compiled(x):
        sizes.append(len(x))
        return RADII - cdist(x[:, :2], POSTS)

    system = lowered(field(compiled))
    x, scales = system.probe(10_000)[0], Scales(np.full(60, 2.0), np.zeros(60), np.ones(()), np.ones(4), np.zeros(4))
    margins = Geometry(system, scales).constraint_over(x, 0 * x)
    assert max(sizes) <= 4096
    assert np.allclose(margins, largest_of(compiled, x) / 2)


def test_terms_that_share_a_long_expression_stay_together():
    def far_reach(x):
        return reach(x, 40) - 0.1 - np.arange(40)

    system = lowered(field(far_reach))
    x = system.probe()[0]
    assert not system.many_terms.apart
    assert np.allclose(system.constraints(x)[:, 0], largest_of(far_reach, x))


def test_a_long_maximum_is_taken_apart():
    posts = np.random.default_rng(3).uniform(-6, 6, (640, 2))
    assert len(field(lambda x: 0.1 - distances(x, posts).min(1)).many_terms.terms) == 640


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"constraint": lambda x: x[:, :1] - 9 - np.arange(10**6)}, "2,048 outputs.*1,000,000.*set_scene"),
        ({"constraint": lambda x: (x[:, :1] - 9 - np.arange(2049)).max(1)}, "2,048 outputs.*2,049.*set_scene"),
        ({"constraint": lambda x, at: reach(x, 300) - at, "scene": {"at": 2 + np.arange(500)}}, "500,000.*constants"),
        ({"constraint": None, "pair_constraint": lambda x, u: u[:, :1] - np.arange(10**6)}, "64 states.*largest"),
    ],
)
def test_too_many_are_refused_with_advice(changes, cause):
    with pytest.raises(TooLargeError, match=cause):
        check_functions(field(**changes))


def test_an_output_in_small_units_hides_no_equilibrium_among_many():
    def constraint(x):
        return np.hstack([0.3 - distances(x), 1e-3 * ((x[:, 2:] ** 2).sum(1, keepdims=True) - 0.8)])

    prior = ParametricPrior(lambda x, u, gain: x + 0.1 * np.hstack([x[:, 2:], gain * u]), {"gain": (1.6, 2.4)}, 1e-4)
    limits = {"state_limits": [(-7, 7)] * 2 + [(-1, 1)] * 2, "action_limits": [(-1, 1)] * 2}
    x, _ = next(equilibria(lowered(Problem(**limits, prior=prior, constraint=constraint))))
    assert (constraint(x[None]) < 0).all()
