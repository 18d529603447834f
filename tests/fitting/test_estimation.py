"""Lipschitz bounds from data are over the truth, near it, or refused."""

import numpy as np
import pytest

import neurosee
from benchmarks.functions import FAMILIES
from benchmarks.lipschitz import trial
from neurosee.errors import DataWarning

RNG = np.random.default_rng(0)
Z = RNG.uniform(-1, 1, (3000, 2))
SINE = np.sin(3 * Z[:, 0]) + 0.5 * Z[:, 1]
NOISY = SINE + RNG.uniform(-0.05, 0.05, 3000)


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_bound_is_over_the_truth_and_near_it(family, d):
    assert 1 <= trial(family, d, 0)[1] <= (1.25 if d == 1 else 2)


def test_the_estimate_is_the_fits_location_and_can_be_drawn():
    result = neurosee.estimate_lipschitz(Z, SINE, seed=1)
    assert result.estimate == result.weibull[1] >= result.maxima.max() and result.estimate == pytest.approx(
        3.04, rel=0.1
    )
    assert result.estimate == neurosee.estimate_lipschitz(Z, SINE, seed=1).estimate
    assert len(result.plot().axes[0].lines) == 4


@pytest.mark.parametrize("noise", [0.05, "estimate"])
def test_noise_is_kept_out_of_the_slopes(noise):
    result = neurosee.estimate_lipschitz(Z, NOISY, noise=noise)
    assert result.observed <= 3.05 <= result.bound <= 5 and 0.05 <= result.noise[0] < 0.1


@pytest.mark.parametrize(
    ("inputs", "outputs", "reason"),
    [
        (Z, NOISY, "noise"),
        (Z, np.sign(Z[:, 0]), "jump"),
        (Z[:, :1], np.sqrt(np.abs(Z[:, 0])), "keep rising"),
        (Z[:30], SINE[:30], "too few"),
        (Z * [1, 0], SINE, "never varies"),
        (Z[:, [0, 0]], Z[:, 0], "move together"),
        (np.tile(Z, (2, 1)), np.concatenate([SINE, SINE + 0.01]), "noise"),
    ],
)
def test_data_that_cannot_support_a_bound_say_so(inputs, outputs, reason):
    with pytest.warns(DataWarning, match=reason):
        assert neurosee.estimate_lipschitz(inputs, outputs).bound == np.inf


def test_units_and_repeated_rows_change_nothing():
    plain = neurosee.estimate_lipschitz(Z, SINE).bound
    assert neurosee.estimate_lipschitz(np.tile(Z, (2, 1)) * 1e3 + 7, np.tile(SINE, 2)).bound == pytest.approx(
        plain / 1e3
    )
    assert neurosee.estimate_lipschitz(Z, np.ones(3000)).bound < 1e-9


@pytest.mark.slow
def test_every_form_of_constant_on_the_double_integrator():
    task = neurosee.get_task("double_integrator")
    x, u = task.problem.probe(5000)
    x /= 3
    found = neurosee.estimate_constants(x, u, task.dynamics(x, u))
    for estimate, truth in ((found.joint, 3**0.5), (found.state, (1 + 5**0.5) / 2), (found.action, 1)):
        assert truth <= estimate.bound <= 1.15 * truth
    residual = neurosee.estimate_constants(x, u, task.dynamics(x, u), task.problem.prior.nominal).lipschitz
    steepest = np.array([[0, 0.7 / 3, 0], [0.7 / 4, 0, 0.7]])
    assert residual.of == "residual" and (residual.weights > 0).all() and (residual.weights < 2 * steepest + 0.2).all()
    assert (np.linalg.norm(steepest / residual.weights, axis=1) <= 1).all()


@pytest.mark.parametrize(("inputs", "outputs"), [(Z, SINE[:5]), (Z, SINE * np.nan), (Z[:1], SINE[:1]), ("a", "b")])
def test_bad_samples_are_refused(inputs, outputs):
    with pytest.raises(neurosee.InputError):
        neurosee.estimate_lipschitz(inputs, outputs)
