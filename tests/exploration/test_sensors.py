"""Runs on readings: exploration, logs, refutations and the ways in."""

import shutil

import gymnasium
import numpy as np
import pytest

import neurosee
from tests.helpers import SENSED
from tests.systems import Rig, cart_rates, encoder_cart, windy_cart

pytestmark = pytest.mark.searches("brief")


def series(steps=120, seed=0, **keys):
    """Readings and commands, under a controller that knows the state."""
    rig, rng = Rig(encoder_cart().problem, seed, **keys), np.random.default_rng(seed)
    y, u = [rig.reset()], []
    for push in np.repeat(rng.choice([-0.5, 0.5], steps // 3), 3):
        u.append(np.clip(push + 0.5 - rig.states[-1].sum(keepdims=True), -1, 1))
        y.append(rig.step(u[-1]))
    return np.array(y), np.array(u)


@pytest.mark.slow
def test_the_parameters_are_learned_from_readings_with_every_step_proved(sensed):
    low, high = sensed.parameters["gain"]
    assert low <= 1.75 <= high < low + 0.2 and sensed.transitions.x.shape == (sensed.summary["steps"], 1)
    assert sensed.summary["violations"] == 0 == sensed.summary["rounds"][-1]["unproved_steps"]
    assert sensed.summary["proved_share"] > 0.6 and "proved" in sensed.promise and "risk" not in sensed.promise


def test_a_proved_run_takes_no_audit_and_keeps_its_keys(sensed):
    assert sensed.summary["steps"] == sensed.summary["rounds"][-1]["steps"]
    assert (sensed.summary["audit_episodes"], sensed.summary["failure_rate_bound"]) == (0, 1)


def test_the_report_plots_the_estimate(sensed):
    assert (sensed.folder / "figures/estimate.png").exists()


def test_a_run_resumes_and_refuses_another_sensor(sensed, tmp_path):
    folder = shutil.copytree(sensed.folder, tmp_path / "run")
    with pytest.raises(neurosee.InputError, match="sensor"):
        neurosee.load(
            folder, sensed.problem.replace(prior=windy_cart().problem.prior, sensor=neurosee.Sensor([0], 0.01))
        )
    run = neurosee.train(out=folder, resume=True, learned={"rounds": 5}, report={"pictures": False})
    assert run.summary["violations"] == 0 and np.ptp(run.parameters["gain"]) <= 1.2 * np.ptp(sensed.parameters["gain"])
    assert np.array_equal(run.transitions.x[: len(sensed.transitions)], sensed.transitions.x)


@pytest.mark.slow
def test_lost_readings_do_not_stop_a_run_or_lose_the_truth(tmp_path):
    rig = Rig(problem := encoder_cart().problem, lost=0.05)
    run = neurosee.explore(problem, rig, tmp_path, **SENSED)
    assert np.isnan(run.transitions.successor).any() and len(run.transitions) == rig.steps and not rig.violations
    assert run.parameters["gain"][0] <= 1.75 <= run.parameters["gain"][1] < 1.9


@pytest.mark.slow
def test_gaussian_noise_is_promised_with_its_risk(tmp_path):
    problem = encoder_cart().problem.replace(sensor=neurosee.Sensor([0], sigma=3e-4))
    plant = neurosee.SimulatedPlant(problem, windy_cart().dynamics, start=[0.5, 0])
    run = neurosee.explore(problem, plant, tmp_path, risk=1e-4, risk_steps=5000, **SENSED)
    assert "a risk of at most 0.0001 in 5,000 steps" in run.promise and plant.violations == 0
    assert run.problem.readout.deviations == pytest.approx(5.612, abs=1e-3)  # both tails hold 2e-8


@pytest.mark.parametrize(
    ("fault", "cause"),
    [({"misread": 8}, "the sensor: it would need noise="), ({"dynamics": "gusty"}, "the model: it would need half")],
)
def test_a_refutation_names_the_likelier_cause(fault, cause, tmp_path):
    rng = np.random.default_rng(0)
    if "dynamics" in fault:
        fault = {"dynamics": lambda x, u: windy_cart().dynamics(x, u) + rng.uniform(-1, 1) * np.array([0.01, 0.1])}
    rig = Rig(problem := encoder_cart().problem, **fault)
    with pytest.raises((neurosee.RefutedError, neurosee.StoppedError), match=f"The likelier cause is {cause}"):
        neurosee.explore(problem, rig, tmp_path / "explored", **SENSED)
    with pytest.raises(neurosee.RefutedError, match=f"The likelier cause is {cause}"):
        neurosee.explore(problem, None, tmp_path / "logged", log=series(**fault), **SENSED)


@pytest.mark.slow
def test_a_log_of_readings_gives_a_guard_from_arrays_or_from_a_file(tmp_path):
    (y, u), problem = series(lost=0.03), encoder_cart().problem
    rows = np.column_stack([0.2 * np.arange(len(y)), y, np.append(u, 0)])
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header="t,encoder,command", comments="")
    of_file = {"files": [tmp_path / "log.csv"], "time": "t", "reading": ["encoder"], "action": ["command"]}
    runs = [
        neurosee.explore(problem, None, tmp_path / str(k), log=log, **SENSED) for k, log in enumerate([(y, u), of_file])
    ]
    for run in runs:
        assert run.summary["log"]["transitions"] == len(u) and run.guard().reset([0.5])
        assert run.parameters["gain"][0] <= 1.75 <= run.parameters["gain"][1] < 1.95
    assert runs[0].parameters["gain"] == pytest.approx(runs[1].parameters["gain"], abs=1e-3)


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        ((np.zeros((9, 2)), np.zeros(8)), "the log's y must have shape"),
        ((np.zeros(9), np.zeros(5)), "as many rows as y, or one less"),
        ((np.zeros((9, 1)), np.zeros((9, 1)), np.zeros((9, 1))), r"one series, \(y, u\)"),
        ({"files": ["log.csv"], "state": ["a"]}, r"log\.reading"),
    ],
)
def test_a_bad_log_gets_its_cause(log, cause, tmp_path):
    with pytest.raises(neurosee.InputError, match=cause):
        neurosee.explore(encoder_cart().problem, None, tmp_path, log=log, **SENSED)


@pytest.mark.slow
def test_fit_finds_the_bounds_that_a_log_of_readings_needs(cli, tmp_path):
    rng = np.random.default_rng(0)
    y, u = series(dynamics=lambda x, u: windy_cart().dynamics(x, u) + rng.uniform(-1, 1) * np.array([0.004, 0.04]))
    np.savez(tmp_path / "log.npz", encoder=y[:, 0], command=np.append(u, 0))
    columns = "--reading=encoder", "--action=command", "--interval=0.2"
    assert (
        cli("fit", tmp_path / "log.npz", *columns, "--model=tests.systems:encoder_cart", "--out", tmp_path / "prior")[0]
        == 0
    )
    problem, prior = encoder_cart().problem, neurosee.load_prior(tmp_path / "prior")
    with pytest.raises(neurosee.RefutedError):
        neurosee.explore(problem, None, tmp_path / "stated", log=(y, u), **SENSED)
    run = neurosee.explore(problem.replace(prior=prior), None, tmp_path / "fitted", log=(y, u), **SENSED)
    assert run.guard().reset([0.5]) and prior.half_width[1] < 0.06
    assert "to name a Problem" in cli("fit", tmp_path / "log.npz", *columns, "--out", tmp_path / "other")[2]


def test_a_start_outside_initial_is_refused_before_any_step(tmp_path):
    rig = Rig(problem := encoder_cart().problem.replace(initial=[(0.7, 0.8), (0, 0)]))
    with pytest.raises(neurosee.InputError, match="does not begin within `initial`"):
        neurosee.explore(problem, rig, tmp_path, **SENSED)
    assert rig.steps == 0


@pytest.mark.slow
@pytest.mark.parametrize("resets", [False, True])
def test_in_a_users_loop_the_rig_may_be_reset_or_left_as_it_is(resets, tmp_path):
    rigs = [Rig(problem := encoder_cart().problem)]
    with neurosee.Explorer(problem, tmp_path, **SENSED) as explorer:
        while explorer.update():
            rigs += [Rig(problem, len(rigs))] * resets
            y = rigs[-1].reset()
            while (u := explorer.ask(y)) is not None:
                explorer.tell(y := rigs[-1].step(u))
    run = explorer.finish()
    assert not any(rig.violations for rig in rigs) and run.summary["steps"] == sum(rig.steps for rig in rigs)
    assert run.parameters["gain"][0] <= 1.75 <= run.parameters["gain"][1] and "unguarded_because" not in run.summary


class Encoder(gymnasium.Env):
    observation_space, action_space = gymnasium.spaces.Box(-9, 9, (1,), float), gymnasium.spaces.Box(-1, 1, (1,), float)

    def reset(self, *, seed=None, options=None):
        self.rig = Rig(encoder_cart().problem, lost=0.02)
        return self.rig.reset(), {}

    def step(self, action):
        return self.rig.step(action), 0.0, False, False, {}


def test_the_wrapper_filters_from_readings(sensed):
    env = neurosee.SafetyFilter(Encoder(), sensed)
    for push in (-1.0, 1.0):
        env.reset()
        proved = [env.step(np.array([push]))[4]["proved"] for _ in range(60)]
        assert env.unwrapped.rig.violations == 0 and np.mean(proved) > 0.9
        assert abs(env.unwrapped.rig.states[-1][0] - 0.5) > 0.8
    with pytest.raises(neurosee.InputError, match="only the guard can filter"):
        neurosee.SafetyFilter(Encoder(), sensed, guard=False)


@pytest.mark.searches("usual")
@pytest.mark.parametrize("rate", [10, 100, pytest.param(500, marks=pytest.mark.slow)])
def test_reading_faster_does_not_hurt(rate):
    prior = neurosee.ParametricPrior(
        neurosee.Ode(cart_rates, 1 / rate), {"gain": (1.6, 2.4)}, np.divide([1e-3, 2e-2], rate)
    )
    problem = neurosee.Problem(
        state_limits=[(-1, 1), (-2, 2)], action_limits=[(-1, 1)], prior=prior, noise=[1e-4, 1e-2]
    )
    assert neurosee.check_problem(problem) is None


@pytest.mark.searches("usual")
@pytest.mark.slow
def test_a_real_heater_is_known_from_its_thermistor(rig_logs, cli, tmp_path):
    logs = rig_logs.parent / "tclab"
    keys = {"files": sorted(logs.glob("*_run_1.csv")), "time": "Time", "reading": ["T1"], "action": ["Q1"]}
    run = neurosee.train(task="examples/tclab_logs.py:task", out=tmp_path, log=keys, **SENSED)
    assert run.guard().reset([22.0]) and run.proves(*run.problem.probe(500)).mean() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("resets", [False, True])
def test_the_truth_is_kept_where_a_reading_cannot_tell_whether_the_rig_was_reset(resets, tmp_path):
    """`initial` allows any position, and a speed that is known better than an episode leaves it."""
    rig = Rig(problem := encoder_cart().problem.replace(initial=[(-np.inf, np.inf), (0, 0)]))
    with neurosee.Explorer(problem, tmp_path, **SENSED) as explorer:
        while explorer.update():
            if resets:
                rig._state[1] = 0
            y = rig.reset()
            while (u := explorer.ask(y)) is not None:
                explorer.tell(y := rig.step(u))
    low, high = explorer.finish().parameters["gain"]
    assert not rig.violations and low <= 1.75 <= high < 2
