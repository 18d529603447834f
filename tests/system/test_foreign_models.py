"""Models from CasADi, SymPy and python-control, and parameters that are arrays. All are one cart on a rail."""

import pickle
import subprocess
import sys

import casadi
import control
import numpy as np
import pytest
import scipy.signal
import sympy

import neurosee
from neurosee.system.batched import Batched
from neurosee.system.function import Function
from tests.helpers import ROOT, TINY

RANGES = {"gain": (1.6, 2.4), "drag": (0.0, 0.3)}
VECTOR = {"p": list(RANGES.values())}


def rates(x, u, gain, drag):
    return np.stack([x[:, 1], gain * u[:, 0] - drag * np.tanh(x[:, 1])], axis=1)


def in_casadi(kind, grouped=False, names=()):
    x, u, gain, drag = kind.sym("x", 2), kind.sym("u"), kind.sym("gain"), kind.sym("drag")
    p = kind.sym("p", 2) if grouped == "vector" else casadi.vertcat(gain, drag)
    value = casadi.vertcat(x[1], p[0] * u - p[1] * casadi.tanh(x[1]))
    return casadi.Function("f", [x, u, *([p] if grouped else [gain, drag])], [value], *names)


SX, MX = in_casadi(casadi.SX), in_casadi(casadi.MX)
x0, x1, force, gain, drag = sympy.symbols("x0 x1 force gain drag")
COLUMN = sympy.Matrix([x1, gain * force - drag * sympy.tanh(x1)])
STATE = sympy.MatrixSymbol("x", 2, 1)
FLAT, IN_MATH = (sympy.lambdify([x0, x1, force, gain, drag], list(COLUMN), each) for each in ("numpy", "math"))


class Holder:
    function = SX

    def rates(self, x, u, gain, drag):
        return self.function(x, u, gain, drag).full().ravel()


def update(t, x, u, params):
    change = np.zeros(2)
    change[0], change[1] = x[1], params["gain"] * u[0] - params["drag"] * np.tanh(x[1])
    return change


MODELS = {
    "SX": (SX, RANGES),
    "MX": (MX, RANGES),
    "named inputs": (in_casadi(casadi.SX, "vector", (["x", "u", "theta"], ["dx"])), {"theta": VECTOR["p"]}),
    "SX, one input of both": (in_casadi(casadi.SX, True), RANGES),
    "MX, one input of both": (in_casadi(casadi.MX, True), RANGES),
    "SX, a vector": (in_casadi(casadi.SX, "vector"), VECTOR),
    "MX, a vector": (in_casadi(casadi.MX, "vector"), VECTOR),
    "called": (lambda x, u, gain, drag: SX(x, u, gain, drag), RANGES),
    "called, as an array": (lambda x, u, gain, drag: np.array(MX(x, u, gain, drag)).ravel(), RANGES),
    "called with a list": (lambda x, u, gain, drag: SX([x[0], x[1]], u[0], gain, drag), RANGES),
    "called by names": (lambda x, u, gain, drag: SX(i0=x, i1=u, i2=gain, i3=drag)["o0"], RANGES),
    "called in a sum": (lambda x, u, gain, drag: (x + SX(x, u, gain, drag) - x).full(), RANGES),
    "called by entries": (lambda x, u, gain, drag: [x[1], SX(x, u, gain, drag)[1]], RANGES),
    "called on a batch": (lambda x, u, gain, drag: SX(x.T, u.T, gain, drag).full().T, RANGES),
    "called by an object": (Holder().rates, RANGES),
    "in CasADi's words": (lambda x, u, gain, drag: casadi.vertcat(x[1], gain * u - drag * casadi.tanh(x[1])), RANGES),
    "a column": (sympy.lambdify([[x0, x1], [force], gain, drag], COLUMN), RANGES),
    "a row, one action": (sympy.lambdify([sympy.Matrix([x0, x1]), force, gain, drag], COLUMN.T, cse=True), RANGES),
    "flat": (FLAT, RANGES),
    "flat, in math": (IN_MATH, RANGES),
    "grouped": (sympy.lambdify([(x0, x1), (force,), (gain, drag)], COLUMN, "scipy"), RANGES),
    "a MatrixSymbol": (sympy.lambdify([STATE, force, gain, drag], COLUMN.subs(x1, STATE[1, 0])), RANGES),
    "lambdified, called": (lambda x, u, gain, drag: IN_MATH(*x, *u, gain, drag), RANGES),
    "lambdified, on a batch": (lambda x, u, gain, drag: np.stack(FLAT(*x.T, *u.T, gain, drag), 1), RANGES),
    "nlsys": (control.nlsys(update, None, states=2, inputs=1, params={"gain": 1, "drag": 0}), RANGES),
    "a vector": (lambda x, u, p: rates(x, u, *p), VECTOR),
    "a matrix": (lambda x, u, K: [x[1], (K @ [u[0], -np.tanh(x[1])])[0]], {"K": [VECTOR["p"]]}),
}


def stated(model, ranges, **more):
    prior = neurosee.ParametricPrior(model, ranges, [1e-4, 2e-3])
    return neurosee.Problem(state_limits=[(-1, 1), (-2, 2)], action_limits=[(-1, 1)], prior=prior, **more)


@pytest.mark.parametrize("name", MODELS)
def test_each_form_is_traced_to_the_same_step(name):
    model, ranges = MODELS[name]
    x, u = np.random.default_rng(0).uniform(-1, 1, (2, 4, 2))
    own, expected = stated(neurosee.Ode(model, 0.1), ranges), stated(neurosee.Ode(rates, 0.1), RANGES)
    values = dict.fromkeys(own.prior.parameters, np.ones(4))
    assert Function.of(Batched(model), x, u[:, :1], parameters=values).untraced is None
    step = own.prior.step.function
    assert step.untraced is None
    assert step(step.probe) == pytest.approx(expected.prior.step.function(step.probe), abs=1e-12)
    copy = pickle.loads(pickle.dumps(own)).replace(disturbance=1e-3)
    assert np.array(copy.prior.bounds([[0.3, 1]], [[1]])) == pytest.approx(
        np.array(own.prior.bounds([[0.3, 1]], [[1]]))
    )


def test_every_operation_of_casadis_is_traced_or_named():
    x = casadi.SX.sym("x", 2)
    of_one = "sin cos tan asin acos atan sinh cosh tanh asinh atanh exp expm1 log1p floor ceil fabs sign logic_not"
    values = [getattr(casadi, name)(x[0]) for name in of_one.split()]
    of_two = "atan2 fmin fmax fmod hypot copysign logic_and logic_or le lt ne eq"
    values += [getattr(casadi, name)(x[0], x[1]) for name in of_two.split()]
    values += [casadi.acosh(2 + x[0]), (2 + x[0]) ** x[1], casadi.if_else(x[0], x[1], 3), casadi.norm_2(x), 2 * x[0]]
    probe = np.random.default_rng(0).uniform(-0.9, 0.9, (200, 2))
    assert Function.of(Batched(casadi.Function("f", [x], [casadi.vertcat(*values)])), probe).untraced is None
    assert "erf" in Function.of(Batched(casadi.Function("f", [x], [casadi.erf(x)])), probe).untraced
    table = casadi.interpolant("lift", "linear", [[-1, 0, 1]], [0, 1, 0])
    assert "np.interp" in Function.of(Batched(lambda x: table(x[0])), probe).untraced
    assert not hasattr(casadi.SX, "full")


@pytest.mark.parametrize("module", ["numpy", "math"])
def test_sympys_own_functions_are_traced(module):
    values = [sympy.Piecewise((x0, x1 < 0), (x1**2, True)), sympy.Max(x0, x1, 0.1), sympy.Min(x0, x1), abs(x0)]
    values += [
        sympy.sign(x0),
        sympy.Heaviside(x1),
        sympy.atan2(x0, x1),
        sympy.sqrt(2 + x0),
        sympy.Rational(1, 3),
        x0 % 1,
    ]
    function = sympy.lambdify([[x0, x1]], values, module)
    assert Function.of(Batched(function), np.random.default_rng(0).uniform(-1, 1, (200, 2))).untraced is None


CART = control.ss([[0, 1], [0, -0.1]], [[0], [2]], [[1, 0]], 0)
STEPPED = control.c2d(CART, 0.1)


@pytest.mark.parametrize(
    "model",
    [
        neurosee.Ode(CART, 0.1),
        STEPPED,
        control.nlsys(lambda t, x, u, params: STEPPED.A @ x + STEPPED.B @ u, None, states=2, inputs=1, dt=0.1),
        scipy.signal.StateSpace(STEPPED.A, STEPPED.B, STEPPED.C, STEPPED.D, dt=0.1),
        neurosee.Ode(lambda x, u: CART.dynamics(0, x, u), 0.1),
    ],
)
def test_a_linear_system_takes_the_step_that_its_package_gives(model):
    prior, (x, u) = stated(model, {}).prior, (np.array([[0.3, -1.0]]), np.array([[0.7]]))
    assert prior.step.function.untraced is None and prior.model.dt == 0.1
    assert prior.nominal(x, u) == pytest.approx(x @ STEPPED.A.T + u @ STEPPED.B.T, abs=1e-6)


def test_a_state_spaces_matrices_can_have_ranges():
    ranges = {"A": np.stack([CART.A - [[0, 0], [0, 0.2]], CART.A], -1), "B": np.stack([0.8 * CART.B, 1.2 * CART.B], -1)}
    prior = stated(neurosee.Ode(CART, 0.1), ranges).prior
    assert prior.parameters["B[1,0]"] == (1.6, 2.4) and prior.region.generators.shape[1] == 2
    assert np.ravel(prior.bounds([[0, 0]], [[1]]))[[1, 3]] == pytest.approx([0.156, 0.241], abs=2e-3)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: stated(CART, {}), "in continuous time: give it as neurosee.Ode"),
        (lambda: neurosee.Ode(STEPPED, 0.1), "with no Ode around it"),
        (lambda: neurosee.Ode(control.tf([1], [1, 1]), 0.1), "no states to set limits on"),
        (lambda: stated(control.ss([[0.5]], [[1]], [[1]], 0, 0.1), {}), "has 1 states and 1 inputs"),
        (lambda: stated(control.nlsys(lambda t, x, u, p: x + t, None, states=2, inputs=1, dt=1), {}), "on time"),
        (lambda: neurosee.Ode(COLUMN, 0.1), "sympy.lambdify"),
        (lambda: neurosee.Ode(casadi.SX.sym("x"), 0.1), "casadi.Function"),
        (lambda: stated(SX, {"gain": (1, 2)}), "drag.*every other input needs a range"),
        (lambda: stated(FLAT, RANGES | {"gian": (1, 2)}), "the nearest is 'gain'"),
        (lambda: stated(MODELS["grouped"][0], {"gain": (1, 2)}), "drag has no value"),
        (lambda: stated(rates, {"p": [(0, 1), (2, 1)]}), r"p\[1\] needs low <= high"),
        (lambda: stated(rates, {"p": ([0, 0, 0], [1, 1, 1])}), "a pair for each entry"),
        (lambda: stated(rates, {"p[1]": (0, 1)}), "one range for each of its entries"),
        (lambda: stated(rates, {"p": [(0, 1)] * 17}), "16 uncertain parameters at most"),
    ],
)
def test_a_model_that_cannot_be_used_is_told_why(make, words):
    with pytest.raises(neurosee.InputError, match=words):
        neurosee.check_problem(make())


def by_vector(x, u, p):
    return rates(x, u, *p)


def test_a_prior_with_an_array_is_saved_whole(tmp_path):
    (prior := neurosee.ParametricPrior(neurosee.Ode(by_vector, 0.1), VECTOR, 1e-3)).save(tmp_path)
    again = neurosee.load_prior(tmp_path)
    assert again.parameters == {"p[0]": (1.6, 2.4), "p[1]": (0, 0.3)}
    assert np.array_equal(again.bounds([[0, 1]], [[1]]), prior.bounds([[0, 1]], [[1]]))


@pytest.mark.parametrize("name", ["stepped", "wrapped"])
def test_a_prior_that_is_fitted_on_such_a_model_opens_by_its_name(name, tmp_path, cli):
    lines = "import control, neurosee", "stepped = control.ss(0.9, 1, 1, 0, dt=0.1)"
    (tmp_path / "rig.py").write_text("\n".join([*lines, "wrapped = neurosee.Ode(control.ss(-1, 9, 1, 0), 0.1)"]))
    x, u = np.random.default_rng(0).uniform(-1, 1, (2, 60))
    np.savez(tmp_path / "log.npz", x=x, u=u, x_next=0.9 * x + 0.5 * u)
    model = f"--model={tmp_path / 'rig.py'}:{name}", "--range=B[0,0]=0,10"
    assert cli("fit", tmp_path / "log.npz", *model, f"--out={tmp_path / 'prior'}")[0] == 0
    assert neurosee.load_prior(tmp_path / "prior").model.dt == 0.1


def test_a_pair_in_a_list_is_still_one_number():
    assert stated(neurosee.Ode(rates, 0.1), {"gain": [(1, 2)], "drag": (0, 1)}).prior.parameters["gain"] == (1, 2)


def with_a_table(x, u, gain, drag):
    speeds = np.linspace(-2.5, 2.5, 2000)
    return np.stack([x[:, 1], gain * u[:, 0] - drag * np.interp(x[:, 1], speeds, np.tanh(speeds))], axis=1)


WALL = casadi.Function("wall", [state := casadi.SX.sym("x", 2), end := casadi.SX.sym("end")], [state[0] - end])


@pytest.mark.searches("brief")
@pytest.mark.slow
@pytest.mark.parametrize("name", ["MX", "a column", "nlsys", "a vector", "a table"])
def test_each_kind_gets_a_guard_that_keeps_the_plant_safe_in_another_process(name, tmp_path):
    model, ranges = MODELS.get(name, (with_a_table, RANGES))
    problem = stated(neurosee.Ode(model, 0.1), ranges, constraint=WALL, scene={"end": 0.8})
    plant = neurosee.SimulatedPlant(problem, lambda x, u: neurosee.Ode(rates, 0.1)(x, u, gain=1.6, drag=0.0))
    run = neurosee.explore(problem, plant, tmp_path / "run", **TINY)
    assert plant.violations == 0 and "unguarded_because" not in run.summary and plant.steps > 0
    (guard := neurosee.load(run.folder, problem).guard()).reset([0, 0])
    (tmp_path / "both.pickle").write_bytes(pickle.dumps((guard, problem)))
    code = """
import pickle, sys, neurosee
guard, problem = pickle.load(open(sys.argv[1], "rb"))
neurosee.check_problem(problem.replace(disturbance=1e-4))
x, v = 0.0, 0.0
for _ in range(60):
    u = 1.6 * guard.step([x, v], [1.0])[0]
    guard.verify()
    x, v = x + 0.1 * v + 0.005 * u, v + 0.1 * u
    print(x)
"""
    done = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "both.pickle"], capture_output=True, cwd=ROOT, text=True
    )
    assert done.returncode == 0, done.stderr
    assert 0.7 < max(map(float, done.stdout.split())) <= 0.8


def joined_cart():
    push = control.nlsys(
        lambda t, x, u, p: x + 0.1 * p["gain"] * u, None, states=1, inputs=1, params={"gain": 2}, dt=0.1
    )
    return control.interconnect([control.ss(1, 0.1, 1, 0, 0.1), push], [[(0, 0), (1, 0)]], [(1, 0)], [(0, 0)])


def solved_cart():
    x, u, gain = casadi.MX.sym("x", 2), casadi.MX.sym("u"), casadi.MX.sym("gain")
    rate = casadi.solve(casadi.blockcat([[1 + 0.05 * casadi.cos(x[0]), 0.1], [0.1, 1]]), casadi.vertcat(gain * u, 0))
    return casadi.Function("step", [x, u, gain], [x + 0.1 * casadi.vertcat(x[1], rate[0])])


@pytest.mark.searches("brief")
@pytest.mark.filterwarnings("error::neurosee.errors.PromiseWarning")
@pytest.mark.parametrize("make", [joined_cart, solved_cart])
def test_an_interconnection_and_a_solve_can_have_a_sensor(make):
    sensed = {"sensor": neurosee.Sensor([0], noise=1e-4), "initial": [(-np.inf, np.inf), (0, 0)]}
    neurosee.check_problem(stated(make(), {"gain": (1.8, 2.2)}, **sensed))
