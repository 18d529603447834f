"""Near a wall, the guard bounds a path by the slopes that the rates have there."""

import functools

import numpy as np
import pytest

from neurosee import Ode, ParametricPrior, Problem, Signal
from neurosee.guard.guard import plan_lengths
from neurosee.proof.checker import check_plan
from neurosee.proof.dynamics import enclosure_of, limits_of
from neurosee.proof.guard_data import Cells, GuardData, Policies, TerminalData
from neurosee.sets.tape import Tape
from neurosee.synthesis.witnesses import witnesses_of
from neurosee.system.integration.runge_kutta import runge_kutta
from neurosee.system.lowering import lowered
from neurosee.system.transitions import Transitions

DT, GAINS, WIDTH, SHARES = 0.1, (0.9, 1.1), np.array([2e-3, 1e-3]), np.linspace(0, 1, 21)[:, None, None]
KINDS = {
    "plain": {},
    "noise": {"noise": 1e-3},
    "a delay": {"delay": 1},
    "a limit on change": {"action_change": 0.3},
    "a measured signal": {"signals": {"load": Signal(0.7, 1.0)}},
    "a signal that is not measured": {"signals": {"load": Signal(0.7, 1.0, measured=False)}},
}


def tilting(x, u, gain, load=1.0):
    """A speed, and the tilt that drives it. The speed peaks within the step in which the tilt changes sign."""
    return np.stack([6 * gain * load * (1 + 0.6 * u[:, 1]) * np.sin(1.3 * x[:, 1]), 5 * u[:, 0]], 1)


@functools.cache
def one_step_guard(kind):
    """Its terminal set holds every state, so a pair has a plan exactly if its one step is allowed."""
    prior = ParametricPrior(Ode(tilting, DT), {"gain": GAINS}, WIDTH)
    system = lowered(Problem(state_limits=[(-1, 1)] * 2, action_limits=[(-1, 1)] * 2, prior=prior, **KINDS[kind]))
    n, nothing = system.n, Tape.empty()
    terminal = TerminalData(nothing, np.zeros(n), 1e-3 * np.eye(n), np.zeros(n, np.int64), nothing)
    dynamics = enclosure_of(system, witnesses_of(system, Transitions.empty(n, 2)))
    policies = Policies.none(n, 2)._replace(horizon=1, paths=1)
    return system, GuardData(limits_of(system, False), dynamics, terminal, policies, Cells.none(2))


def near_the_wall(system):
    """Pairs in which the speed is near its limit, and turns round."""
    rng = np.random.default_rng(0)
    z, action = system.sample_states(rng, 6000), system.sample_actions(rng, 6000)
    z[:, 0], z[:, 1] = rng.uniform(0.85, 1, len(z)), rng.uniform(0, 0.35, len(z))
    actuator, recent = system.stated.actuator, z[:, system.command_states].reshape(len(z), -1, 2)
    return z, action, actuator.applied(recent, actuator.to_command(recent, action))


def highest_speed(system, z, applied):
    """Along the step, at the worst of the parameters, signals, errors and states behind the reading."""
    loads = [z[:, 2]] if len(system.signal_states) else [0.7, 1.0] if system.stated.signals else [1.0]
    peaks = []
    for gain in GAINS:
        for load in loads:
            path, rates = [z[:, :2] + system.noise[:2]], functools.partial(tilting, u=applied, gain=gain, load=load)
            for _ in SHARES[1:]:
                path.append(runge_kutta(rates, path[-1], DT / (len(SHARES) - 1), 1))
            peaks.append((path + np.minimum(1, 2 * SHARES) * WIDTH)[..., 0].max(0))
    return np.max(peaks, 0)


def without_rates(data):
    return data._replace(limits=data.limits._replace(rates=Tape.empty()))


@pytest.mark.parametrize("kind", KINDS)
def test_it_proves_more_steps_and_none_that_passes_the_wall(kind):
    system, data = one_step_guard(kind)
    z, action, applied = near_the_wall(system)
    proved, before = (plan_lengths(each, z, action) > 0 for each in (data, without_rates(data)))
    assert (proved >= before).all()
    assert (proved > before).sum() > 50
    assert 0.985 < highest_speed(system, z, applied)[proved > before].max() <= 1


@pytest.mark.parametrize("kind", KINDS)
def test_the_checker_agrees(kind):
    system, data = one_step_guard(kind)
    z, action, applied = near_the_wall(system)
    gained = (plan_lengths(data, z, action) > 0) & (plan_lengths(without_rates(data), z, action) == 0)
    plans = np.hstack([z, action, np.zeros((len(z), 3))])[:, None]
    assert [check_plan(data, plan) for plan in plans[gained][:25]] == [None] * 25
    assert all(check_plan(data, plan) for plan in plans[highest_speed(system, z, applied) > 1][:25])
