"""python-control's interconnections, its time and its time bases, against the package's own numbers."""

import contextlib
import math

import casadi
import control
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import neurosee
from neurosee.system.batched import Batched
from neurosee.system.function import Function

SPLINE = CubicSpline([-9, 0, 1, 9], [-9, 0, 2, 9])  # compiled code, which has no trace


def block(rng, dt, through, size=2):
    """One of four kinds, with so many inputs and outputs. Only with `through` may its output read its input."""
    a, b, c, d = rng.uniform(-1, 1, (4, size, size))
    sizes = {"inputs": size, "outputs": size}

    def update(t, x, u, params):
        change = np.zeros(size)
        change += a @ x + params["gain"] * np.tanh(b @ u)
        return change if x[0] > 0 else change + x[0]

    def output(t, x, u, params):
        return np.sin(c @ x) + params.get("bias", 0.1) + (d @ u * (u[0] - u[-1]) if through else 0)

    match rng.integers(4 if through else 2):
        case 0:
            return control.ss(a, b, c, d * through, dt)
        case 1:
            return control.nlsys(
                update, output if rng.integers(3) else None, states=size, params={"gain": 1}, dt=dt, **sizes
            )
        case 2:
            return control.ss([], [], [], d, None)
    return control.nlsys(None, lambda t, x, u, params: np.clip(d @ u, -0.5, 0.5), dt=dt, **sizes)


def joined(rng, dt, depth, through=True):
    if not depth:
        return block(rng, dt, through)
    first, second = (joined(rng, dt, depth - 1, each) for each in (through, True))
    match rng.integers(4):
        case 0:
            return control.series(*[first, second][:: rng.choice([-1, 1])])
        case 1:
            return control.parallel(first, -joined(rng, dt, depth - 1, through))
        case 2:
            return control.feedback(joined(rng, dt, depth - 1, False), second, sign=rng.choice([-1, 1]))
    links = [[(1, k), (0, 1 - k, 0.5)] for k in range(2)]
    ends = {"inplist": [(0, 0), (0, 1)], "outlist": [(1, 1), (1, 0, -2)]}
    return control.interconnect([first, second], links, **ends, params={"bias": 0.3})


def assert_traced_as_python_control_runs(system, rng):
    x, u, gains = rng.uniform(-1, 1, (8, system.nstates)), rng.uniform(-1, 1, (8, system.ninputs)), rng.uniform(1, 2, 8)
    function = Function.of(Batched(system), x, u, parameters={"gain": gains})
    assert function.untraced is None
    expected = [system.dynamics(7.0, *pair, {"gain": gain}) for *pair, gain in zip(x, u, gains, strict=True)]
    assert function.tape(function.probe) == pytest.approx(np.array(expected), abs=1e-8)


def drawn(seed):
    rng, dt = np.random.default_rng(seed), (0, 0.1, True)[seed % 3]
    lag = control.nlsys(
        lambda t, x, u, params: params["gain"] * u - x, None, states=2, inputs=2, params={"gain": 1}, dt=dt
    )
    return control.series(joined(rng, dt, 2), lag), rng


@pytest.mark.parametrize("seed", range(8))
def test_a_drawn_interconnection_is_traced_as_python_control_runs_it(seed):
    assert_traced_as_python_control_runs(*drawn(seed))


def lag(name, gain=1.0, **more):
    return control.nlsys(
        lambda t, x, u, params: 0.9 * x + params["gain"] * u,
        None,
        states=1,
        params={"gain": gain},
        name=name,
        **{"inputs": 1, "dt": 0.1} | more,
    )


def test_parts_that_are_joined_by_their_signals_names_are_traced():
    parts = [
        lag("plant", inputs="push", outputs="y"),
        control.tf([2, -1], [1, -1], 0.1, inputs="error", outputs="push"),
        control.summing_junction(["goal", "-y"], "error"),
    ]
    assert_traced_as_python_control_runs(
        control.interconnect(parts, inputs="goal", outputs="y"), np.random.default_rng(0)
    )


def static(name, function, **sizes):
    return control.nlsys(
        None, lambda t, x, u, params: function(u), name=name, dt=0.1, **{"inputs": 1, "outputs": 1} | sizes
    )


def test_a_part_may_feed_itself_through_another_of_its_channels():
    both = static("both", lambda u: np.array([np.sin(u[0]), u[1] ** 2]), inputs=2, outputs=2)
    links = [[(0, 1), (0, 0)], [(1, 0), (0, 1)]]
    system = control.interconnect([both, lag("plant")], links, inplist=[(0, 0)], outlist=[(1, 0)])
    assert_traced_as_python_control_runs(system, np.random.default_rng(0))


def problem(system, ranges=None):
    prior, n = neurosee.ParametricPrior(system, ranges or {"gain": (0.5, 1.5)}, 1e-6), system.nstates
    stated = neurosee.Problem(state_limits=[(-1, 1)] * n, action_limits=[(-1, 1)], prior=prior)
    assert stated.prior.step  # the model is first called here
    return stated


def test_an_algebraic_loop_is_refused_by_the_names_of_its_parts():
    loop = control.feedback(static("valve", np.tanh), static("spring", lambda u: 0.5 * u))
    with pytest.raises(neurosee.InputError, match="algebraic loop through valve and spring:"):
        problem(control.series(loop, lag("plant")))


def test_one_range_for_two_parts_own_values_is_refused():
    with pytest.raises(neurosee.InputError, match="left and right each have a value of their own"):
        problem(control.series(lag("left", 1.0), lag("right", 1.2)))


def loaded(load, **params):
    update = lambda t, x, u, params: 0.9 * x + params["gain"] * u + load(t, x, params)  # noqa: E731
    return control.nlsys(update, None, states=1, inputs=1, params={"gain": 1} | params, dt=0.1)


def caught(t, x, params):
    with contextlib.suppress(Exception):
        return SPLINE(x) * (float(t) > 1e6)
    return SPLINE(x)


def until_the_table_ends(t, x, params, place=int):
    with contextlib.suppress(Exception):
        return [0, 0, 0, 1][place(t)]
    return 0


LOADS = {
    "by an index, behind an except": until_the_table_ends,
    "rounded, behind an except": lambda t, x, params: until_the_table_ends(t, x, params, round),
    "through CasADi": lambda t, x, params: 1.0 if float(casadi.fabs(t - 500)) < 1 else 0.0,
    "if it is a number": lambda t, x, params: t if np.isscalar(t) else 0,
    "for a while": lambda t, x, params: 0.8 if 5 < t < 20 else 0,
    "at one instant": lambda t, x, params: np.where(t == 1234.5, 1.0, 0.0),
    "in a narrow band": lambda t, x, params: t if abs(x[0] - 0.123) < 1e-9 else 0,
    "at one end of a range": lambda t, x, params: max(params["gain"] - 1.499999, 0) * math.sin(t),
    "from a table": lambda t, x, params: np.interp(t, [200, 201, 202], [0, 1, 0]),
    "undefined later": lambda t, x, params: 0 * np.sqrt(1e3 - t),
    "by an index": lambda t, x, params: [0, 1][int(t) // 500],
    "beside compiled code": lambda t, x, params: SPLINE(x) + (500 < t < 501),
    "in compiled code": lambda t, x, params: 0 * SPLINE(t),
    "behind an except": caught,
}


@pytest.mark.parametrize("name", LOADS)
def test_a_system_that_depends_on_time_is_refused(name):
    with pytest.raises(neurosee.InputError, match="time"):
        problem(loaded(LOADS[name]))


def test_time_is_found_in_the_output_of_a_part():
    gate = control.nlsys(None, lambda t, x, u, params: u * (t < 900), inputs=1, outputs=1, dt=0.1)
    with pytest.raises(neurosee.InputError, match="depends on time"):
        problem(control.series(gate, lag("plant")))


def test_a_term_in_time_that_is_zero_is_no_dependence():
    system = loaded(lambda t, x, params: params["wave"] * np.sin(t), wave=0.0)
    assert problem(system).prior.step.function.untraced is None


def test_a_system_with_no_trace_that_never_reads_the_time_is_used():
    prior = problem(control.series(loaded(lambda t, x, params: SPLINE(x)), lag("plant"))).prior
    assert prior.nominal(np.array([[1.0, 0.0]]), np.array([[0.5]]))[0] == pytest.approx([3.4, 1])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: problem(lag("plant", dt=None)), "dt=None"),
        (lambda: neurosee.Ode(lag("plant", dt=True), 0.1), "discrete time"),
        (lambda: neurosee.Ode(control.series(lag("a", dt=None), lag("b", dt=0.05)), 0.1), "discrete time"),
        (lambda: neurosee.SimulatedPlant(problem(lag("model")), lag("plant", dt=0)), "continuous time"),
        (lambda: neurosee.SimulatedPlant(problem(lag("model")), lag("plant", dt=0.05)), "a step of 0.05 s"),
    ],
)
def test_a_time_base_that_does_not_fit_is_refused(make, words):
    with pytest.raises(neurosee.InputError, match=words):
        make()
