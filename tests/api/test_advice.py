"""A message names the true cause, and its advice works when it is followed."""

import re

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import neurosee
from neurosee import InputError, Lipschitz, NominalPrior, Ode, ParametricPrior, Signal, SimulatorPrior
from neurosee.base.arrays import show, show_apart
from neurosee.errors import TooLargeError
from neurosee.proof.cells import obstacle_to_proof
from neurosee.system.lowering import lowered

GAIN, LIMITS, SLOPE = {"gain": (1.6, 2.4)}, [(-1, 1), (-2, 2)], [[1, 0.1, 0], [0, 1.1, 0.3]]
CURVE = CubicSpline([-3, 0, 3], [-0.3, 0, 0.3])


def rates(x, u, gain=2.0):
    return np.stack([x[:, 1], gain * u[:, 0]], axis=1)


def step(x, u, gain=2.0):
    return x + 0.1 * rates(x, u, gain)


def splined(x, u, gain=2.0):
    return step(x, u, gain) - 0.1 * CURVE(x) * [0, 1]


def cart(model=step, ranges=GAIN, half_width=1e-3, **more):
    stated = {"state_limits": LIMITS, "action_limits": [(-1, 1)], "prior": ParametricPrior(model, ranges, half_width)}
    return neurosee.Problem(**stated | more)


def tank(root):
    def draining(x, u, gain):
        return 0.4 + 0.5 * u - gain * root(x)

    return cart(Ode(draining, 0.1), {"gain": (0.9, 1.1)}, state_limits=[(0, 1)])


def attitude(x, u, gain):
    w, v = x[:, :1], x[:, 1:]
    return gain / 2 * np.concatenate([-(v * u).sum(1, keepdims=True), w * u + np.cross(v, u)], axis=1)


def vector_part(x, u, gain):
    w = np.sqrt(np.maximum(1 - (x**2).sum(1, keepdims=True), 0))
    return attitude(np.concatenate([w, x], axis=1), u, gain)[:, 1:]


def turning(model, limits):
    return cart(Ode(model, 0.05), state_limits=limits, action_limits=[(-1, 1)] * 3)


def fed(x, u, gain, feed):
    return step(x, u + 0.01 * feed, gain)


def backup(x):
    return np.clip(-x[:, :1] - x[:, 1:], -1, 1)


def ball(x):
    return (x**2).sum(1) - 0.01


def wall(x, end):
    return x[:, 0] - end


FEED = {"feed": Signal(-1, 1, change=0.1)}
CASES = {  # the words of the advice; then the problem, and the same with that advice followed
    "Give it as neurosee.Ode": (lambda: cart(rates), lambda: cart(Ode(rates, 0.1))),
    "np.sqrt(np.maximum(x, 0))": (lambda: tank(np.sqrt), lambda: tank(lambda x: np.sqrt(np.maximum(x, 0)))),
    "x0, x1, x2, x3 seem to be a unit quaternion": (
        lambda: turning(attitude, [(0.7, 1.0)] + [(-0.4, 0.4)] * 3),
        lambda: turning(vector_part, [(-0.4, 0.4)] * 3),
    ),
    "use it, or drop its range": (
        lambda: cart(lambda x, u, gain, mass: step(x, u, gain), GAIN | {"mass": (1, 2)}),
        lambda: cart(lambda x, u, gain, mass=1: step(x, u, gain)),
    ),
    "give both, or backup alone": (lambda: cart(safe_start=ball), lambda: cart(backup=backup)),
    "give backup alone": (lambda: cart(safe_start=ball, backup=backup, delay=1), lambda: cart(backup=backup, delay=1)),
    "give the backup alone, and `initial`": (
        lambda: cart(safe_start=ball, backup=backup, sensor=neurosee.Sensor([0], 1e-4)),
        lambda: cart(backup=backup, sensor=neurosee.Sensor([0], 1e-4), initial=[(-0.01, 0.01)] * 2),
    ),
    "add a sensor for it": (
        lambda: cart(sensor=neurosee.Sensor([1], 1e-4)),
        lambda: cart(sensor=neurosee.Sensor([0, 1], 1e-4)),
    ),
    "as Sensor(..., noise=)": (
        lambda: cart(sensor=neurosee.Sensor([0]), noise=1e-4),
        lambda: cart(sensor=neurosee.Sensor([0], noise=1e-4), initial=[(-0.01, 0.01)] * 2),
    ),
    "declare a value that moves the plant as a Signal": (
        lambda: cart(fed, scene={"feed": 0}),
        lambda: cart(fed, signals=FEED),
    ),
    "give the model or `constraint` an argument": (lambda: cart(signals=FEED), lambda: cart(fed, signals=FEED)),
    "give `constraint` an argument": (
        lambda: cart(constraint=lambda x: wall(x, 0.8), scene={"end": 0.8}),
        lambda: cart(constraint=wall, scene={"end": 0.8}),
    ),
    "the same ends as in state_limits": (
        lambda: cart(angles=[0], workspace=[(-0.5, 0.5), (-2, 2)]),
        lambda: cart(angles=[0], workspace=LIMITS),
    ),
    "give action_limits instead": (lambda: cart(actions=np.linspace(-1, 1, 2000), action_limits=None), cart),
    "such as [0]": (lambda: cart(angles=0), lambda: cart(angles=[0])),
}


def refusal(make):
    with pytest.raises(InputError) as caught:
        neurosee.check_problem(make())
    return str(caught.value)


@pytest.mark.parametrize("advice", CASES)
def test_advice_on_a_problem_works(advice):
    broken, mended = CASES[advice]
    assert advice in refusal(broken)
    neurosee.check_problem(mended())


def reactor(dt):
    def balance(x, u, activity):
        rate = activity * 7.2e10 * np.exp(-8750 / x[:, 1]) * x[:, 0]
        return np.stack([1 - x[:, 0] - rate, 350 - x[:, 1] + 209 * rate + 2.1 * (u[:, 0] - x[:, 1])], axis=1)

    limits = {"state_limits": [(0.1, 1), (310, 370)], "action_limits": [(280, 320)]}
    return cart(Ode(balance, dt), {"activity": (0.95, 1.05)}, [1e-4, 1e-2], **limits)


def test_a_stiff_ode_is_told_a_step_that_will_do():
    message = refusal(lambda: reactor(0.05))
    assert "stiff" in message and "NaN" not in message
    neurosee.check_problem(reactor(float(re.search(r"Shorten it to ([\d.e-]+),", message)[1])))


def test_a_bound_that_is_blamed_will_do_at_the_size_that_is_named():
    message = refusal(lambda: cart(disturbance=[0, 0.5]))
    factor = float(re.search(r"disturbance is to blame.* about ([\d.]+) times as wide", message)[1])
    neurosee.check_problem(cart(disturbance=[0, 0.5 * factor]))


@pytest.mark.parametrize("drag", [lambda v: np.linalg.norm(v, axis=1, keepdims=True) * v, lambda v: abs(v) ** 0.5 * v])
def test_a_slope_that_casadi_leaves_undefined_at_rest_is_not_taken_for_zero(drag):
    def planar(x, u, gain):
        return x + 0.1 * np.concatenate([x[:, 2:], gain * u - 0.05 * drag(x[:, 2:])], axis=1)

    neurosee.check_problem(cart(planar, state_limits=[(-1, 1)] * 4, action_limits=[(-1, 1)] * 2))


def fitted(**more):
    x, u = cart().probe(400)
    return neurosee.fit_prior(x, u, splined(x, u) + 1e-3 * np.sin(x), "gp", model=splined, **more)


@pytest.mark.parametrize(
    ("advice", "prior", "mended"),
    [
        ("give its `slope`", lambda: NominalPrior(splined, 0.01), lambda: NominalPrior(splined, 0.01, slope=SLOPE)),
        (
            "state it as a SimulatorPrior, with the same ranges and with its `slope`, and give the problem `lipschitz`",
            lambda: ParametricPrior(splined, GAIN, 0.01),
            lambda: SimulatorPrior(splined, GAIN, half_width=0.01, slope=SLOPE),
        ),
        ("fit it again, with its model's `slope`", fitted, lambda: fitted(slope=SLOPE)),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_advice_names_what_that_kind_of_prior_takes(advice, prior, mended):
    assert advice in (given := obstacle_to_proof(lowered(cart(prior=prior()))))
    assert (
        obstacle_to_proof(lowered(cart(prior=mended(), lipschitz=Lipschitz(0.1) if "lipschitz" in given else None)))
        is None
    )


def test_a_trace_past_the_limit_is_refused_and_the_same_as_a_table_is_not(monkeypatch):
    monkeypatch.setattr("neurosee.system.tracing.symbols.MAX_OPERATIONS", 500)
    points = np.linspace(-2, 2, 300)

    def with_drag(drag):
        return cart(lambda x, u, gain: step(x, u - 0.01 * drag(x[:, 1:]), gain))

    with pytest.raises(TooLargeError, match=r"500 operations.*np.interp"):
        neurosee.check_problem(with_drag(lambda v: sum(np.clip(v, a, a + 0.01) for a in points) / 300))
    points = np.linspace(-2, 2, 50_000)
    neurosee.check_problem(problem := with_drag(lambda v: np.interp(v, points, np.sin(points))))
    assert len(problem.prior.step.function.tape.code) < 20


def test_numbers_that_a_message_compares_can_be_told_apart():
    assert show(np.array([500000.9, 0.123456789, 1e20])) == "[500000.9, 0.123457, 1e+20]"
    assert show_apart(np.array([1.00000002]), 0.9, 1.0) == ["[1.00000002]", "0.9", "1"]
