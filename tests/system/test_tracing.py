"""A trace equals its function, and its bounds hold every value."""

import math

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.linalg import expm

import neurosee
from neurosee.base.arrays import slopes
from neurosee.system.batched import Batched
from neurosee.system.function import Function

MATRIX = np.array([[0.3, -1.0, 0.2], [0.5, 0.1, -0.7], [0.0, 0.4, 0.9]])


def filled(x):
    result = np.zeros((len(x), 2))
    result[:, 0] = x[:, 0] * x[:, 1]
    result[x[:, 2] > 0, 1] = 2.0
    result[:, 1] += x[:, 2]
    return result


def branching(x):
    if x[0] > 0.2 and x[1] < 0:
        return [math.sin(x[0]), max(x[1], x[2])]
    return [math.atan2(x[1], 2 + x[0]), abs(x[2]) ** 1.5]


def solved(x):
    mass = np.array([[2 + np.cos(x[0]), 0.3], [0.3, 1.0]])
    return np.linalg.solve(mass, x[1:])


class Spring:
    stiffness = 3.0

    def __call__(self, x):
        return np.array([x[1], -self.stiffness * math.tanh(x[0])])


FUNCTIONS = {
    "clip": lambda x: np.clip(2 * x, -0.5, [0.2, 0.7, 3]) + x.clip(min=0),
    "where": lambda x: np.where((x > 0.1) & (x[:, :1] < 0.5), x**2, -0.3 * x),
    "abs": lambda x: abs(x) * x + np.sign(x[:, ::-1]),
    "maximum": lambda x: np.maximum(x, 0.3 * x[:, ::-1]) + np.minimum(x, 0).sum(1, keepdims=True) + x.max(1)[:, None],
    "products": lambda x: x @ MATRIX.T + np.einsum("ij,bj->bi", MATRIX, x) * np.dot(x, MATRIX) + np.cross(x, [1, 2, 3]),
    "curves": lambda x: np.exp(x) * np.tan(x) / (2 + np.cos(3 * x)) + np.log(2 + x) * np.arctan(4 * x) + np.tanh(3 * x),
    "powers": lambda x: x**3 - (2 + x) ** -2 + np.sqrt(1.5 + x) + (1.5 + x) ** -0.7 + 2**x + np.arcsin(0.9 * x),
    "norms": lambda x: np.column_stack([np.linalg.norm(x - 2, axis=1), np.hypot(x[:, 0], 1), x.mean(1), x[:, 1] % 0.4]),
    "table": lambda x: np.interp(x, [-0.5, 0, 0.6], [1, -1, 0.5]),
    "long table": lambda x: np.interp(x * x[:, :1], np.linspace(-0.8, 0.9, 300) ** 3, np.cos(np.arange(300) / 20)),
    "cam": lambda x: np.interp(3 * x, np.arange(12) / 6, np.arange(12) % 5, period=2.0),
    "filled": filled,
    "branching": branching,
    "solved": solved,
    "object": Spring(),
    "one row": lambda x: MATRIX @ x + x[0],
}
PROBE = np.random.default_rng(0).uniform(-1, 1, (200, 3))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_trace_and_its_bounds(name):
    function, rng = Function.of(Batched(FUNCTIONS[name]), PROBE), np.random.default_rng(1)
    assert function.untraced is None
    x = rng.uniform(-0.6, 0.6, (300, 3))
    assert np.allclose(function(x), function.plain(x))
    measured = slopes(function.plain, x, np.full(3, 1e-7))
    assert np.allclose(function.jacobian(x), measured, atol=1e-4)
    if (bound := function.slope(-np.ones(3), np.ones(3))) is not None:
        assert (np.abs(measured) <= bound + 1e-5).all()
    generators = rng.uniform(-0.2, 0.2, (300, 3, 2)) * rng.random((300, 1, 1)) ** 2
    image, loose = function.enclose(x, generators), function.enclose(x, generators, feedback=True)
    for place in [*rng.uniform(-1, 1, (30, 2)), [1, 1], [1, -1], [-1, 1], [-1, -1]]:
        value = function.plain(x + generators @ place)
        assert (np.abs(value - image.centre - image.generators @ place) <= image.error + 1e-12).all()
        rest = np.abs(loose.generators[..., 2:]).sum(2) + loose.error
        assert (np.abs(value - loose.centre - loose.generators[..., :2] @ place) <= rest + 1e-12).all()
    assert np.median(image.error) < 0.05


def test_an_expansion_holds_every_value_and_lets_a_mass_cancel():
    def fall(x, mass):
        return (np.maximum(mass * np.sin(x), -0.1) + x[:, ::-1] ** 2) / mass

    rng, half = np.random.default_rng(0), np.array([0.3, 0.02])
    function = Function.of(Batched(fall), PROBE[:, :2], parameters={"mass": np.full(200, 2.0)})
    for centre in ([0.0, 0.1, 2], [0.6, 0.5, 2]):
        image = function.expand(np.array([centre]), half, np.array([[0.1]]))
        places = np.clip(rng.uniform(-2, 2, (2000, 3)), -1, 1)
        missed = function(centre + places * [*half, 0.1]) - image.centre - places @ image.generators[0, :, :3].T
        for direction in rng.standard_normal((20, 2)):
            reach = np.abs(direction @ image.generators[0, :, 3:]).sum() + np.abs(direction) @ image.error[0]
            assert np.abs(missed @ direction).max() <= reach


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (CubicSpline([-1, 0, 0.5, 1], [1, 0, 2, 1]), "float"),
        (lambda x: x + (0 if type(x) is np.ndarray else 1), "differs"),
        (lambda x: np.rint(x), "np.rint"),
    ],
)
def test_what_cannot_be_traced_says_why_and_is_sampled(function, cause):
    wrapped = Function.of(Batched(function), PROBE)
    assert cause in wrapped.untraced and wrapped.slope(-np.ones(3), np.ones(3)) is None
    assert np.array_equal(wrapped(PROBE), function(PROBE))
    low, high = wrapped.enclose(0.5 * PROBE, 0.05 * np.eye(3)[None]).ends
    assert (low <= (value := function(0.5 * PROBE + 0.05)) + 1e-12).all() and (value <= high + 1e-12).all()


def test_a_function_for_one_row_that_also_runs_on_a_batch_is_not_taken_for_one():
    function = Batched(lambda x, u: x + 0.1 * (u[0] - x))
    assert np.allclose(function(PROBE, PROBE[:, :1]), PROBE + 0.1 * (PROBE[:, :1] - PROBE)) and function.row_wise


@pytest.mark.parametrize("kind", ["parametric", "nominal", "simulator"])
@pytest.mark.parametrize("half_width", [0, 1e-3])
def test_the_integration_error_is_counted(kind, half_width, tmp_path):
    def flow(stiffness):
        return expm(0.1 * np.array([[0, 1, 0], [-stiffness, -1, 50], [0, 0, 0]]))[:2].T

    def rates(x, u, stiffness=400.0):
        return np.stack([x[:, 1], 50 * u[:, 0] - stiffness * x[:, 0] - x[:, 1]], 1)

    model, ranges = neurosee.Ode(rates, 0.1), {"stiffness": (400, 400)}
    prior = {
        "parametric": lambda: neurosee.ParametricPrior(model, ranges, half_width),
        "nominal": lambda: neurosee.NominalPrior(model, half_width),
        "simulator": lambda: neurosee.SimulatorPrior(model, ranges, half_width=half_width),
    }[kind]()
    problem = neurosee.Problem(state_limits=[(-1, 1), (-20, 20)], action_limits=[(-1, 1)], prior=prior)
    x, u = problem.probe(5000)
    exact = np.hstack([x, u]) @ flow(400)
    assert np.allclose(model(x, u), exact, atol=1e-6) and np.allclose(model(x[0], u[0]), exact[0], atol=1e-6)
    assert np.abs(problem.prior.nominal(x, u) - exact).max() > 1e-6
    low, high = problem.prior.bounds(x, u)
    assert ((low <= exact) & (exact <= high)).all() and (high - low).max() < 2.4 * half_width + 1e-3
    prior.save(tmp_path)
    assert np.allclose(neurosee.load_prior(tmp_path, model=rates).bounds(x, u), prior.bounds(x, u))


@pytest.mark.parametrize(
    ("kinked", "steepest"),
    [
        (lambda x: np.clip(2 * x[:, 0] + x[:, 1], -1, 0.5), [2, 1]),
        (lambda x: np.maximum(x[:, 0], 3 * x[:, 1]), [1, 3]),
        (lambda x: np.minimum(np.abs(x[:, 0]), 0.5) - x[:, 1], [1, 1]),
    ],
)
def test_a_kink_has_a_bound_on_its_slope(kinked, steepest):
    function = Function.of(Batched(kinked), np.random.default_rng(0).uniform(-1, 1, (509, 2)))
    bound = function.slope(-np.ones(2), np.ones(2))[0]
    assert (bound >= steepest).all() and (bound <= 1.01 * np.array(steepest)).all()
