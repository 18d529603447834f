"""Linear solves in CasADi's MX, against CasADi's own numbers."""

import casadi
import numpy as np
import pytest
from casadi import MX, SX

from neurosee.system.batched import Batched
from neurosee.system.function import Function

PLUGINS = ["qr", "ldl", "lsqr", "tridiag", "csparse", "csparsecholesky", "lapacklu", "lapackqr", "mumps", "symbolicqr"]


def matrix(x, symmetric=False):
    """Drawn, and with a diagonal that keeps it regular."""
    size = x.numel()
    entries = casadi.DM(np.random.default_rng(size).uniform(-1, 1, (size, size))) * casadi.cos(
        x @ x.T + casadi.repmat(x, 1, size)
    )
    return (entries + entries.T) / 2 + size * MX.eye(size) if symmetric else entries + size * MX.eye(size)


def function_of(value, size=3, **options):
    x = MX.sym("x", size)
    return casadi.Function("f", [x], [casadi.vec(value(x))], options)


def assert_traced(function, size=3):
    probe = np.random.default_rng(0).uniform(-1, 1, (12, size))
    traced = Function.of(Batched(function), probe)
    assert traced.untraced is None
    assert traced.tape(probe) == pytest.approx(np.array([np.ravel(casadi.DM(function(x))) for x in probe]), abs=1e-8)


@pytest.mark.parametrize("plugin", PLUGINS)
def test_each_solver_is_traced(plugin):
    def value(x):
        a = matrix(x, symmetric=plugin in ("ldl", "csparsecholesky"))
        a = casadi.project(a, casadi.Sparsity.banded(3, 1)) if plugin == "tridiag" else a
        return casadi.solve(a, casadi.horzcat(x, x**2), plugin)

    assert_traced(function_of(value))


SOLVED = function_of(lambda x: casadi.solve(matrix(x), x))
KEPT = function_of(lambda x: casadi.solve(matrix(x), x), never_inline=True)
FORMS = {
    "inv": lambda x: casadi.inv(matrix(x)),
    "inv, by symbolicqr": lambda x: casadi.inv(matrix(x), "symbolicqr"),
    "pinv": lambda x: casadi.pinv(matrix(x)[:, :2]),
    "transposed": lambda x: casadi.Linsol("solver", "qr", matrix(x).sparsity()).solve(matrix(x), x, True),
    "a zero pivot": lambda x: casadi.solve(casadi.blockcat([[0, 2 + x[0]], [2 + x[1], x[2]]]), x[:2]),
    "a sparse right side": lambda x: casadi.solve(matrix(x), casadi.vertcat(x[0], MX(2, 1))),
    "triangular": lambda x: casadi.solve(casadi.tril(matrix(x)), SOLVED(x)),
    "with ones on its diagonal": lambda x: casadi.solve(MX.eye(3) - casadi.triu(matrix(x), False), SOLVED(x)),
    "a slope": lambda x: casadi.jacobian(casadi.solve(matrix(x), x), x),
    "split": lambda x: casadi.vertsplit(SOLVED(x))[1],
    "called twice": lambda x: SOLVED(SOLVED(x)),
    "not inlined": lambda x: KEPT(2 * x) + casadi.solve(matrix(x), x),
    "only not inlined": lambda x: KEPT(2 * x),
    "mapped": lambda x: SOLVED.map(2)(casadi.horzcat(x, -x)),
    "mapped on threads": lambda x: SOLVED.map(2, "thread", 2)(casadi.horzcat(x, -x)),
    "summed": lambda x: SOLVED.map(2, [False], [True])(casadi.horzcat(x, -x)),
    "accumulated": lambda x: SOLVED.mapaccum(2)(x),
    "switched": lambda x: casadi.Function.if_else("either", SOLVED, function_of(casadi.sin))(x[0] > 0, x),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_of_a_solve_is_traced(name):
    assert_traced(function_of(FORMS[name]))


@pytest.mark.parametrize("size", [1, 2, 7])
def test_a_solve_of_any_size_is_traced(size):
    assert_traced(function_of(lambda x: casadi.solve(matrix(x), x, "qr"), size), size)


def test_a_solve_within_a_function_of_sx_is_traced():
    assert_traced(casadi.Function("f", [x := SX.sym("x", 3)], [casadi.sin(KEPT(x))]))


@pytest.mark.parametrize("caller", [lambda x: SOLVED(i0=x)["o0"], lambda x: SOLVED.call([x])[0]])
def test_a_solve_that_python_calls_is_traced(caller):
    assert_traced(caller)


def test_an_input_of_several_symbols_keeps_its_order():
    a, b = MX.sym("a", 2), MX.sym("b")
    assert_traced(casadi.Function("f", [x := casadi.vertcat(b, a)], [casadi.vertcat(a, casadi.solve(matrix(x), x))]))


def test_a_solver_that_reads_half_of_a_matrix_that_is_not_symmetric_has_no_trace():
    function = function_of(lambda x: casadi.solve(matrix(x), x, "ldl"))
    assert "differs" in Function.of(Batched(function), np.random.default_rng(0).uniform(-1, 1, (12, 3))).untraced
