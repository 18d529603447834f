"""Which input of a model takes which numbers, and that one range is never spread over several values."""

from functools import partial

import casadi
import control
import numpy as np
import pytest
import scipy.signal
import sympy
from casadi import MX, SX

import neurosee

X, U = np.array([[0.3, -0.5]]), np.array([[0.7, 0.2]])
RANGE = (0.8, 1.2)


def step(x, u, gain=1.0):
    return [x[0] + 0.1 * x[1] + 0.2 * gain * u[0], x[1] - 0.3 * gain * u[1]]


def in_casadi(order, kind=SX, symbols=None, names=None):
    """`order` gives the inputs from x, u, gain and t."""
    sizes = {"x": 2, "u": 2, "gain": 1, "t": 1}
    x, u, gain, t = (kind.sym((symbols or {}).get(name, name), size) for name, size in sizes.items())
    labels = (names, ["next"]) if names else ()
    return casadi.Function("f", order(x, u, gain, t), [casadi.vertcat(*step(x, u, gain))], *labels)


def in_sympy(arguments, states="x0 x1", actions="u0 u1"):
    x, u, gain = sympy.symbols(states), sympy.symbols(actions), sympy.Symbol("gain")
    return sympy.lambdify(arguments(x, u, gain, sympy.Symbol("t")), step(x, u, gain))


def problem(model, ranges=None, n=2, m=2, **more):
    prior = neurosee.ParametricPrior(model, {"gain": RANGE} if ranges is None else ranges, 1e-6)
    stated = neurosee.Problem(state_limits=[(-1, 1)] * n, action_limits=[(-1, 1)] * m, prior=prior, **more)
    assert stated.prior.step  # the model is first called here
    return stated


UNTELLING = {"x": "a", "u": "b"}
READ = {
    "the action first": in_casadi(lambda x, u, gain, t: [u, x, gain]),
    "the action first, in MX": in_casadi(lambda x, u, gain, t: [u, x, gain], MX),
    "by the inputs' names": in_casadi(lambda x, u, gain, t: [u, x, gain], SX, UNTELLING, ["control", "state", "gain"]),
    "by the symbols' names": in_casadi(lambda x, u, gain, t: [u, x, gain], MX, names=["a", "b", "gain"]),
    "the parameter first": in_casadi(lambda x, u, gain, t: [gain, u, x]),
    "by their order": in_casadi(lambda x, u, gain, t: [x, u, gain], SX, UNTELLING),
    "one input for both": in_casadi(lambda x, u, gain, t: [casadi.vertcat(x, u), gain]),
    "lists, the action first": in_sympy(lambda x, u, gain, t: [u, x, gain]),
    "flat and mixed": in_sympy(lambda x, u, gain, t: [x[0], u[0], gain, x[1], u[1]]),
    "a vehicle's speeds": in_sympy(lambda x, u, gain, t: [*x, *u, gain], "u v", "thrust rudder"),
    "all numbered alike": in_sympy(lambda x, u, gain, t: [*x, *u, gain], "x1 x2", "x3 x4"),
}


@pytest.mark.parametrize("name", READ)
def test_inputs_take_what_their_names_say(name):
    prior = problem(READ[name]).prior
    assert prior.step.function.untraced is None
    assert prior.nominal(X, U)[0] == pytest.approx(step(X[0], U[0]))


def of_a_matrix():
    x, u = SX.sym("x", 2, 2), SX.sym("u")
    return casadi.Function("f", [x, u], [casadi.vec(x) + u])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: problem(in_casadi(lambda x, u, gain, t: [x, u, gain], SX, UNTELLING), n=3, m=1), "3 and 1 numbers"),
        (lambda: problem(in_casadi(lambda x, u, gain, t: [u, x, gain], SX, {"x": "q"})), "named as an action"),
        (lambda: problem(in_casadi(lambda x, u, gain, t: [casadi.vertcat(u, x), gain])), "named as an action"),
        (lambda: problem(in_sympy(lambda x, u, gain, t: [*u, *x, gain], actions="a b")), "named as a state"),
        (lambda: problem(in_casadi(lambda x, u, gain, t: [t, x, u, gain])), "Drop the time"),
        (lambda: problem(in_sympy(lambda x, u, gain, t: [x, u, t, gain]), m=3), "Drop the time"),
        (lambda: problem(of_a_matrix(), {}, n=4, m=1), "is a matrix"),
        (lambda: problem(casadi.Function("f", [x := SX.sym("x", 2), SX.sym("u", 2)], [x, x]), {}), "one output"),
        (lambda: problem(lambda u, x, gain: step(x, u, gain)), r"takes \(u, x\)"),
        (lambda: neurosee.Ode(lambda t, x: -x, 0.1), r"takes \(t, x\)"),
    ],
)
def test_inputs_that_do_not_fit_are_refused(make, words):
    with pytest.raises(neurosee.InputError, match=words):
        make()


def update(t, x, u, params):
    return np.array(step(x, u, params["gain"]))


NAMES = {"states": ["speed", "place"], "inputs": ["left", "right"], "dt": 0.1}
NAMED = {
    "SymPy": (in_sympy(lambda x, u, gain, t: [x, u, gain], "speed place", "left right"), None),
    "nlsys": (control.nlsys(update, None, params={"gain": 1}, **NAMES), None),
    "ss": (control.ss([[1, 0.1], [0, 1]], np.eye(2), np.eye(2), 0, **NAMES), {}),
}


@pytest.mark.parametrize("name", NAMED)
@pytest.mark.parametrize(
    "names", [{"state_names": ["place [m]", "speed [m/s]"]}, {"action_names": ["right", "port"]}], ids=["x", "u"]
)
def test_names_in_another_order_than_the_problems_are_refused(name, names):
    with pytest.raises(neurosee.InputError, match="the order of the problem's names"):
        neurosee.check_problem(problem(*NAMED[name], **names))


def test_a_constraint_is_held_to_the_problems_names_too():
    wall = sympy.lambdify([sympy.symbols("speed place")], sympy.Symbol("place") - 0.9)
    stated = problem(step, constraint=wall, state_names=["place", "speed"])
    with pytest.raises(neurosee.InputError, match="the constraint takes speed where the problem has place"):
        neurosee.check_problem(stated)


def test_names_that_are_counted_from_another_number_are_in_order():
    neurosee.check_problem(problem(in_sympy(lambda x, u, gain, t: [x, u, gain]), state_names=["x1", "x2"]))


def with_gains(gains, pattern=None):
    x, u = type(gains).sym("x", 2), type(gains).sym("u", 2)
    inputs = [gains] if pattern is None else pattern
    return casadi.Function("f", [x, u, *inputs], [x + (gains * u if gains.is_vector() else gains @ u)])


def by_default(x, u, gains=(1.0, 1.0)):
    return x + np.asarray(gains) * u


def in_params(t, x, u, params):
    return x + params["gains"] * u


VECTOR = with_gains(SX.sym("gains", 2))
STATE, ACTION, GAINS = (sympy.MatrixSymbol(name, 2, 1) for name in ("x", "u", "gains"))
VECTORS = {
    "SX": VECTOR,
    "MX": with_gains(MX.sym("gains", 2)),
    "called": lambda x, u, gains: VECTOR(x, u, gains),
    "called by names": lambda x, u, gains: VECTOR(i0=x, i1=u, i2=gains)["o0"],
    "called with a list": lambda x, u, gains: VECTOR.call([x, u, gains])[0],
    "a MatrixSymbol": sympy.lambdify([STATE, ACTION, GAINS], STATE + sympy.HadamardProduct(GAINS, ACTION)),
    "params": control.nlsys(in_params, None, states=2, inputs=2, params={"gains": np.ones(2)}, dt=0.1),
    "a default": by_default,
    "a partial": partial(lambda x, u, gains: x + gains * u, gains=np.ones(2)),
}


@pytest.mark.parametrize("name", VECTORS)
def test_one_pair_for_a_vector_is_refused(name):
    with pytest.raises(neurosee.InputError, match="the range of gains would tie"):
        problem(VECTORS[name], {"gains": RANGE})


@pytest.mark.parametrize("name", VECTORS)
def test_each_entry_of_a_vector_takes_its_own_value(name):
    function = problem(VECTORS[name], {"gains": [RANGE, RANGE]}).prior.step.function
    assert function(np.hstack([X, U, [[1.1, 0.9]]])) == pytest.approx(X + [1.1, 0.9] * U)


@pytest.mark.parametrize("modules", ["numpy", "math"])
@pytest.mark.parametrize("expression", [STATE + ACTION + GAINS, STATE - ACTION + 2 * GAINS], ids=str)
def test_one_pair_for_a_matrix_in_a_sum_is_refused(expression, modules):
    with pytest.raises(neurosee.InputError, match="the range of gains would tie"):
        problem(sympy.lambdify([STATE, ACTION, GAINS], expression, modules), {"gains": RANGE})


@pytest.mark.parametrize(
    ("text", "modules", "expected"),
    [
        ("x + 0.1*gain*u", None, 0.37),
        ("x+0.1*gain*u", "math", 0.37),
        ("x + u + gain", "numpy", 2.0),
        ("array([x + sin(gain)])", "numpy", 0.3 + np.sin(1)),
        ("x" + " + 0.01 * gain * u" * 10, None, 0.37),
    ],
)
def test_a_number_in_a_lambdified_string_takes_a_range(text, modules, expected):
    prior = problem(sympy.lambdify(sympy.symbols("x u gain"), text, modules), n=1, m=1).prior
    assert prior.nominal(X[:, :1], U[:, :1]).item() == pytest.approx(expected)


def test_a_symbol_whose_name_python_respells_takes_a_range():
    x, u, mu = sympy.symbols("x u \N{MICRO SIGN}")
    prior = problem(sympy.lambdify([x, u, mu], x + mu * u), {"\N{GREEK SMALL LETTER MU}": RANGE}, 1, 1).prior
    assert prior.nominal(X[:, :1], U[:, :1]).item() == pytest.approx(1)


def test_the_rows_of_a_mapped_function_share_a_range():
    one = in_casadi(lambda x, u, gain, t: [x, u, gain])
    prior = problem(lambda x, u, gain: one.map(len(x))(x.T, u.T, gain).full().T).prior
    assert prior.nominal(X, U)[0] == pytest.approx(step(X[0], U[0]))


def test_one_pair_for_a_vector_of_a_mapped_function_is_refused():
    with pytest.raises(neurosee.InputError, match="takes 2 entries"):
        problem(lambda x, u, gains: VECTOR.map(len(x))(x.T, u.T, gains).full().T, {"gains": RANGE})


def test_a_symbol_does_not_take_the_range_of_an_input_of_its_name():
    x, u, gain, twin = SX.sym("x", 2), SX.sym("u", 2), SX.sym("gain"), SX.sym("gain")
    model = casadi.Function("f", [x, u, gain, twin], [x + gain * u + twin], ["x", "u", "gain", "drift"], ["next"])
    with pytest.raises(neurosee.InputError, match="several symbols of the name gain"):
        problem(model)


def test_a_vector_in_another_order_goes_by_its_entries_alone():
    gains = SX.sym("gains", 2)
    model = with_gains(gains, [gains[::-1]])
    assert problem(model, {"gains_0": (1, 3), "gains_1": RANGE}).prior.nominal(X, U) == pytest.approx(X + [2, 1] * U)
    with pytest.raises(neurosee.InputError, match="unknown parameter 'gains'"):
        problem(model, {"gains": [(1, 3), RANGE]})


def test_a_complex_system_is_refused():
    with pytest.raises(neurosee.InputError, match="must be real"):
        problem(scipy.signal.StateSpace(np.diag([0.5j, -0.5j]), np.eye(2), np.eye(2), np.eye(2), dt=0.1), {})


def test_a_branch_on_a_float_from_casadi_is_not_traced_as_never_taken():
    gap = casadi.Function("gap", [x := SX.sym("x", 2)], [casadi.norm_2(x - 0.123)])
    prior = problem(lambda x, u, gain: x + gain * u + (float(gap(x)) < 1e-4)).prior
    assert "into a float" in prior.step.function.untraced


def test_a_known_value_may_fill_a_vector():
    assert problem(VECTOR, {"gains": (2, 2)}).prior.nominal(X, U) == pytest.approx(X + 2 * U)


TWINS = SX.sym("gains"), SX.sym("gains")


@pytest.mark.parametrize(
    ("model", "ranges"),
    [
        (with_gains(SX.sym("gains", 2, 2)), [RANGE, RANGE]),
        (with_gains(SX.sym("gains", casadi.Sparsity.lower(2))), [RANGE, RANGE]),
        (with_gains(MX.sym("gains", casadi.Sparsity.diag(2))), RANGE),
        (with_gains(casadi.vertcat(*TWINS), TWINS), RANGE),
    ],
)
def test_ranges_that_casadi_would_repeat_are_refused(model, ranges):
    with pytest.raises(neurosee.InputError, match="the range of gains would tie"):
        problem(model, {"gains": ranges})


@pytest.mark.parametrize("pattern", [casadi.Sparsity.dense(2, 2), casadi.Sparsity.lower(2)])
def test_a_matrix_of_parameters_keeps_its_rows(pattern):
    gains = np.array([[1.0, 2], [3, 4]]) * casadi.DM.ones(pattern).full()
    prior = problem(with_gains(SX.sym("gains", pattern)), {"gains": np.stack([0.9 * gains, 1.1 * gains], -1)}).prior
    assert prior.nominal(X, U) == pytest.approx(X + U @ gains.T)


def test_a_flat_list_for_a_matrix_is_refused():
    with pytest.raises(neurosee.InputError):
        problem(with_gains(SX.sym("gains", 2, 2)), {"gains": [RANGE] * 4})


def test_a_signal_does_not_fill_a_vector():
    with pytest.raises(neurosee.InputError, match="would tie"):
        problem(VECTOR, {}, signals={"gains": neurosee.Signal(*RANGE)})


def test_two_arrays_of_ends_are_not_taken_for_two_pairs():
    with pytest.raises(neurosee.InputError, match=r"np\.stack"):
        problem(VECTOR, {"gains": (np.array([0.8, 0.9]), np.array([1.1, 1.2]))})
