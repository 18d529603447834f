"""What a sensor states, and the causes that bad ones get before any step."""

import numpy as np
import pytest
from scipy.special import erf
from scipy.stats import norm

import neurosee
from neurosee import Sensor
from tests.systems import encoder_cart, windy_cart


def stated(**changes):
    return encoder_cart().problem.replace(**changes)


def test_the_gaussian_bound_spends_the_risk_over_every_reading_tail_and_step():
    readout = stated(sensor=Sensor([0, 0, 1], noise=[0, 0.5, 0.1], sigma=[0.01, 0.02, 0])).readout
    assert 2 * 2 * norm.sf(readout.deviations) * 1e6 == pytest.approx(1e-3)
    assert readout.bound == pytest.approx(np.array([0.01, 0.02, 0]) * readout.deviations + [0, 0.5, 0.1], abs=1e-5)


def test_a_simulated_plant_gives_readings_and_counts_violations_of_the_true_state():
    plant = neurosee.SimulatedPlant(stated(), lambda x, u: x + np.array([0, 1.5]), start=[0.5, 0])
    readings = np.array([plant.reset(), plant.step([0.0]), plant.step([0.0])])
    assert readings.shape == (3, 1) and 0 < np.abs(readings - 0.5).max() <= 2e-3 and plant.violations == 1


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (lambda: {"sensor": [0]}, "sensor must be a Sensor"),
        (lambda: {"sensor": Sensor([])}, "a list of the indices"),
        (lambda: {"sensor": Sensor([0.5])}, "a list of the indices"),
        (lambda: {"sensor": Sensor([2])}, "indices of states, 0 to 1"),
        (lambda: {"sensor": Sensor([0], noise=[1, 2])}, "the sensor's noise"),
        (lambda: {"sensor": Sensor([0], sigma=-1)}, "the sensor's sigma"),
        (lambda: {"sensor": Sensor(lambda x: x[:, 5])}, "the sensor fails on a batch"),
        (lambda: {"sensor": Sensor(lambda x: erf(x[:, :1]))}, "the sensor cannot be traced"),
        (lambda: {"sensor": Sensor([0] * 65)}, "64 readings at most"),
        (lambda: {"noise": 0.01}, r"give it as Sensor\(\.\.\., noise=\)"),
        (lambda: {"initial": [(0, 1)]}, "for each of the 2 states"),
        (lambda: {"initial": [(2, 3), (0, 0)]}, "outside the limits of state 0"),
        (lambda: {"lipschitz": neurosee.Lipschitz(1)}, "a Lipschitz bound is of no use"),
        (lambda: {"sensor": Sensor([1], noise=1e-3)}, "x0.*no reading shows it"),
    ],
)
def test_bad_input_gets_its_cause(changes, cause):
    with pytest.raises(neurosee.InputError, match=cause):
        neurosee.check_problem(stated(**changes()))


@pytest.mark.slow
def test_a_sensor_that_is_too_coarse_is_named_with_a_factor_that_works():
    names = {"state_names": ["position", "speed"]}
    with pytest.raises(neurosee.InputError, match="too coarse: the error of reading 0, position, is to blame") as error:
        neurosee.check_problem(stated(sensor=Sensor([0, 1], noise=[1.2, 0.01]), **names))
    factor = float(str(error.value).split("about ")[-1].split()[0])
    neurosee.check_problem(stated(sensor=Sensor([0, 1], noise=[1.2 * factor, 0.01]), **names))
    assert 0.05 <= factor < 1


def test_only_the_guard_can_explore_through_a_sensor(tmp_path):
    plant = neurosee.SimulatedPlant(stated(), windy_cart().dynamics, start=[0.5, 0])
    for keys, cause in (({"solver": "certified"}, "only the learned solver"), ({"learned.guard": False}, "guard off")):
        with pytest.raises(neurosee.InputError, match=cause):
            neurosee.explore(stated(), plant, tmp_path, **keys)
    assert plant.steps == 0
