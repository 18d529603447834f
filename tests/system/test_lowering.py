"""The `System` that a problem is lowered to."""

import dataclasses
import pickle

import numpy as np
import pytest

import neurosee
from neurosee.base.config import Config
from neurosee.errors import TooLargeError
from neurosee.exploration.change_detector import ChangeDetector
from neurosee.solvers.unproved import refusal
from neurosee.system.lowering import lowered
from tests.systems import short_cart


def cart(x, u, gain, wind=0.0):
    return x + 0.1 * np.stack([x[:, 1], gain * u[:, 0] + wind], 1)


def stated(**more):
    prior = neurosee.ParametricPrior(cart, {"gain": (1.6, 2.4)}, half_width=[1e-4, 2e-3])
    return neurosee.Problem(state_limits=[(-1, 1), (-2, 2)], action_limits=[(-1, 1)], prior=prior, **more)


def with_everything():
    return stated(
        signals={"wind": neurosee.Signal(-0.2, 0.2)},
        delay=2,
        pair_constraint=lambda x, u: x[:, 1] * u[:, 0] - 1,
        constraint=lambda x: x[:, 0] - 0.5,
    )


@pytest.mark.parametrize("make", [stated, lambda: lowered(stated())])
def test_neither_a_problem_nor_its_system_can_be_changed(make):
    with pytest.raises(dataclasses.FrozenInstanceError):
        make().noise = np.ones(2)


def test_the_states_are_the_users_then_signals_then_commands_then_loads():
    system = lowered(with_everything())
    assert system.state_names == ("x0", "x1", "wind", "u0, 2 back", "u0, 1 back", "pair constraint 1")
    assert system.signal_states.tolist() == [2]
    assert (system.command_states, system.load_states) == (slice(3, 5), slice(5, 6))


def test_the_physical_system_has_no_states_for_the_actuator():
    physical = lowered(with_everything()).physical
    assert physical.state_names == ("x0", "x1", "wind")
    assert not physical.state_names[physical.command_states] + physical.state_names[physical.load_states]


def test_a_copy_traces_only_the_function_that_has_changed():
    system = lowered(with_everything())
    trace, x = system.function("constraint"), np.zeros((1, 6))
    assert system.replace(disturbance=2 * system.disturbance).function("constraint") is trace
    assert system.replace(constraint=lambda x: x[:, 0] - 0.25).function("constraint")(x) == -0.25
    assert system.function("constraint")(x) == -0.5


def test_a_system_can_be_sent_to_another_process():
    system = lowered(with_everything())
    pairs = system.probe(8)
    assert np.array_equal(pickle.loads(pickle.dumps(system)).prior.nominal(*pairs), system.prior.nominal(*pairs))


def test_the_added_states_count_toward_the_limit_of_size():
    prior = neurosee.NominalPrior(lambda x, u: x + 0.1 * u, 1e-3)
    problem = neurosee.Problem(state_limits=[(-1, 1)] * 8, action_limits=[(-1, 1)] * 8, prior=prior, delay=8)
    with pytest.raises(TooLargeError, match="64 states"):
        lowered(problem)


def test_a_pair_constraint_is_given_the_users_own_states_alone():
    problem = stated(signals={"wind": neurosee.Signal(-0.2, 0.2)}, pair_constraint=lambda x, u: x @ [0, 1] - 1.5)
    assert refusal(lowered(problem), None, Config(safe_start="assumed")) is None


@pytest.mark.parametrize("name", ["constraint", "safe_start", "backup", "pair_constraint", "sensor"])
def test_a_change_in_any_of_a_problems_functions_is_noticed(name):
    offsets = dict.fromkeys(["constraint", "safe_start", "backup", "pair_constraint", "sensor"], 0.5)
    detector = ChangeDetector(
        stated(
            constraint=lambda x: x[:, 0] - offsets["constraint"],
            safe_start=lambda x: (x**2).sum(1) - offsets["safe_start"],
            backup=lambda x: -offsets["backup"] * x[:, :1],
            pair_constraint=lambda x, u: u[:, 0] - offsets["pair_constraint"],
            sensor=neurosee.Sensor(lambda x: x[:, :1] + offsets["sensor"]),
        )
    )
    detector.check()
    offsets[name] = 0.25
    with pytest.raises(neurosee.InputError, match=f"{name} gives other values"):
        detector.check()


def test_a_state_that_is_read_whole_has_the_readout_of_a_sensor_that_reads_everything():
    whole = short_cart(noise=[1e-3, 2e-3], angles=[0]).readout
    sensed = short_cart(sensor=neurosee.Sensor([0, 1], [1e-3, 2e-3]), angles=[0]).readout
    x = np.array([[0.3, -0.2]])
    assert (whole.names, whole.state.tolist()) == (sensed.names, sensed.state.tolist())
    assert np.array_equal(whole.period, sensed.period)
    assert np.allclose(whole.bound, sensed.bound, atol=1e-7)
    assert np.array_equal(whole.function(x), x)
    assert np.array_equal(whole.function.jacobian(x), sensed.function.jacobian(x))


@pytest.mark.parametrize(
    "prior",
    [
        neurosee.NominalPrior(lambda x, u: 0.9 * x + 0.1 * u, 0.1),
        neurosee.SimulatorPrior(lambda x, u, gain: 0.9 * x + gain * u, {"gain": (0.1, 0.3)}),
    ],
)
def test_a_prior_that_learns_nothing_has_no_region_to_narrow(prior):
    system = lowered(short_cart(prior=prior))
    assert not system.prior.region.generators.size
    assert system.parameters == {}
    assert system.within(lowered(short_cart()).prior.region) is system
