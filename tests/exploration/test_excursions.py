"""A real excursion is not taken for a wrong reading, and a spike is not taken for a knock."""

import gymnasium
import numpy as np
import pytest

import neurosee
from neurosee import ParametricPrior, Problem, RefutedError, Sensor, StoppedError
from neurosee.exploration.monitor import Monitor
from neurosee.logs.selection import within_limits
from neurosee.system.lowering import lowered
from neurosee.system.readings import Readings
from neurosee.system.transitions import Transitions
from tests.exploration.test_bad_readings import KEYS, Glitching
from tests.exploration.test_sifting import ENCODER, WAYS, series, sifted
from tests.guard import carts
from tests.helpers import SILENT
from tests.logs.test_every_step import attached, keys_of, slide, slider
from tests.systems import real, short_cart

pytestmark = pytest.mark.searches("brief")

READ = {
    "whole": {},
    "noise": {"noise": 2e-4},
    "sensor": {"sensor": Sensor([0, 1], noise=2e-4), "initial": [(-0.1, 0.1)] * 2},
}


def settling(x, u, gain=1.0):
    """The second state is forgotten within a step."""
    return np.stack([0.9 * x[:, 0] + 0.1 * gain * u[:, 0], 0.001 * x[:, 1] + 0.8 * u[:, 0]], 1)


def motor(**more):
    prior = ParametricPrior(settling, {"gain": (0.5, 1.5)}, 1e-3)
    return Problem(state_limits=[(-1, 1)] * 2, action_limits=[(-1, 1)], prior=prior, **more)


def surging(x, u, by):
    return settling(x[None], u[None])[0] + [0, by * (u[0] > 0.95)]


def motor_log(surges, by):
    u, x = np.random.default_rng(0).uniform(-1, 0.9, (200, 1)), [np.zeros(2)]
    u[surges, 0] = np.linspace(0.96, 1, len(surges))
    for action in u:
        x.append(surging(x[-1], action, by))
    return np.array(x), u


@pytest.mark.parametrize("way", READ)
@pytest.mark.parametrize(("surges", "by"), [([50], 0.5), ([50, 120], 0.1)], ids=["past a limit", "twice alike"])
def test_a_miss_of_a_state_that_is_forgotten_refutes(way, surges, by):
    y, u = motor_log(surges, by)
    y[20, 0] += 0.3  # that the sensor has failed elsewhere is no excuse
    with pytest.raises(RefutedError):
        sifted(motor(**READ[way]), y, u)


@pytest.mark.parametrize("way", READ)
def test_spikes_of_such_a_state_at_unlike_steps_are_unclear(way):
    y, u = motor_log([], 0)
    y[[40, 130], 1] *= 0.5
    y[80, 0] += 3
    monitor = sifted(motor(**READ[way]), y, u)
    assert (monitor.bad_readings, monitor.unclear_readings) == ((3, 0), 2)


@pytest.mark.parametrize("way", ["whole", "sensor"])
def test_its_violation_counts_and_ends_the_run(way, tmp_path):
    class Rig(neurosee.Plant):
        x, broken = np.zeros(2), 0

        def _reset(self, state):
            return self.x

        def _step(self, action):
            self.x = settling(self.x[None], action[None])[0] + [0, 2.0 * (self.steps == 3)]
            self.broken += self.x[1] > 1
            return self.x

    rig = Rig(problem := motor(**READ[way]))
    with pytest.raises((RefutedError, StoppedError)):
        neurosee.explore(problem, rig, tmp_path, **KEYS)
    assert rig.violations == rig.broken == 1


class Gusty(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gymnasium.spaces.Box(-1, 1, (1,), np.float64)

    def __init__(self, gust, spike):
        self.gust, self.spike = gust, spike

    def reset(self, *, seed=None, options=None):
        self.x, self.steps, self.broken = np.zeros(1), 0, 0
        return self.x, {}

    def step(self, u):
        self.steps += 1
        self.x = slide(self.x, u) + self.gust * (self.steps % 50 == 0)
        self.broken += self.x[0] > 1.001
        return self.x + self.spike * (self.steps % 50 == 0), 0.0, False, False, {}


@pytest.mark.searches("usual")
@pytest.mark.parametrize(
    "sensor", [{}, {"sensor": Sensor([0], noise=2e-4), "initial": [(-0.1, 0.1)]}], ids=["whole", "sensor"]
)
def test_a_safety_filter_counts_gusts_and_not_spikes(sensor, tmp_path):
    u = np.resize([1.0, -1.0], 20)
    log = np.append(0, np.cumsum(0.1 * u)), u
    run = neurosee.explore(slider(disturbance=0.02, **sensor), None, tmp_path, log=log, **KEYS | {"learned.rounds": 1})
    for gust, spike in (0.04, 0), (0, 0.2), (0, 30), (0, 1e30):
        (env := neurosee.SafetyFilter(Gusty(gust, spike), run)).reset()
        for _ in range(155):
            env.step(np.ones(1))
        assert env.violations == env.unwrapped.broken
        assert env.violations == (3 if gust else 0) or sensor  # whose guard keeps further from the limit


def test_a_knock_is_found_in_any_of_many_short_recordings():
    problem = short_cart(**ENCODER)
    calm, knocked = (series(problem, 50, knocks=knocks) for knocks in ({}, {20: [0.2, 0]}))
    steps = Transitions.join(*(Transitions(y[:-1], u, y[1:]) for y, u in [calm] * 99 + [knocked]))
    monitor = Monitor(lowered(problem), lambda: Readings.of(steps, np.arange(5000) % 50 > 0))
    with pytest.raises(RefutedError):
        monitor.observe(steps)
        monitor.narrow()


def checked(problem, steps, lags):
    monitor = Monitor(lowered(problem), lambda: Readings.of(steps, lags == 0))
    monitor.observe(steps, lags=lags)
    monitor.narrow()
    return monitor


def jittery(tmp_path, problem, rate, jitter, drift=0.0, spikes=(), knock=0.0):
    """A log with `rate` rows to a step."""
    rows = np.arange(500 * rate)
    time = (0.1 + drift) / rate * rows + np.random.default_rng(0).uniform(-jitter, jitter, len(rows))
    u = 0.3 * np.cos(0.1 * (rows // rate))
    x = np.append(0, np.cumsum(u[:-1] * np.diff(time))) + knock * (rows > 250 * rate)
    for row, by in spikes:
        x[row] += by
    np.savetxt(path := tmp_path / "log.csv", np.c_[time, x, u], delimiter=",", header="t,x,u", comments="")
    log = attached(tmp_path, problem, keys_of(path))
    return checked(problem, log.transitions, log.lags)


@pytest.mark.parametrize("noise", [0, 2e-4])
@pytest.mark.parametrize("by", [0.02, -0.2, 5, 1e6])
@pytest.mark.parametrize(("rate", "jitter", "drift"), [(1, 2e-4, 0), (1, 3e-3, 1e-3), (5, 1e-3, 0)])
def test_spikes_are_set_aside_though_the_clock_jitters(tmp_path, noise, by, rate, jitter, drift):
    spikes = [(rate * 80 * k + k - 3, by) for k in range(1, 6)]
    monitor = jittery(tmp_path, slider(noise=noise), rate, jitter, drift, spikes)
    low, high = monitor.system.prior.parameters["gain"]
    # A spike between two steps' rows shows only as a smear, and a small smear fits the other data.
    assert (low < 0.975 and high > 1.025) or (rate > 1 and abs(by) < 1)
    assert monitor.bad_readings[0] == 5 if rate == 1 else 1 <= monitor.bad_readings[0] <= 5


@pytest.mark.parametrize("noise", [0, 2e-4])
@pytest.mark.parametrize("rate", [1, 5])
def test_a_knock_refutes_though_the_clock_jitters(tmp_path, noise, rate):
    with pytest.raises(RefutedError):
        jittery(tmp_path, slider(noise=noise), rate, 1e-3, spikes=[(100 * rate, 0.2)], knock=0.02)


def bent(x, u, gain=1.0):
    pushed = gain * u[:, 0] * (1 + 0.3 * np.cos(3 * x[:, 0]))
    return np.stack([x[:, 0] + 0.1 * x[:, 1], 0.8 * x[:, 1] - 0.5 * np.sin(2 * x[:, 0]) + pushed], 1)


@pytest.mark.parametrize("way", READ)
@pytest.mark.parametrize("bumper", [False, True])
def test_the_sifter_tells_a_spike_just_past_a_limit_from_an_excursion(way, bumper):
    """The model need not hold beyond the limits."""
    u, x = np.random.default_rng(0).uniform(-1, 1, (300, 1)), [np.zeros(2)]
    for action in u:
        x.append(bent(x[-1][None], action[None])[0])
    speeds = np.abs(np.array(x)[:, 1])
    row, top = speeds.argmax(), np.sort(speeds)[-2:].mean() if bumper else speeds.max() + 0.1
    y = np.array(x[: row + 1] if bumper else x)
    if bumper:
        y = np.vstack([y, y[-1] * [1, 0], bent(y[-1:] * [1, 0], u[row + 1, None])])
    else:
        y[row, 1] += 0.3 * np.sign(y[row, 1])
    prior = ParametricPrior(bent, {"gain": (0.95, 1.05)}, 1e-3)
    problem = Problem(state_limits=[(-9, 9), (-top, top)], action_limits=[(-1, 1)], prior=prior, **READ[way])
    lags = np.append(np.nan, np.zeros(len(y) - 2))
    _, steps, lags, _ = within_limits(lowered(problem), Transitions(y[:-1], u[: len(y) - 1], y[1:]), lags)
    assert checked(problem, steps, lags).bad_readings == (int(not bumper), 0)


@pytest.mark.parametrize("way", WAYS)
def test_a_hundredth_of_the_readings_may_be_spikes_of_any_size(way):
    (y, u), rng = series(problem := short_cart(**WAYS[way]), 2000), np.random.default_rng(0)
    rows = np.arange(50, 2000, 100)
    y[rows, rng.integers(y.shape[1], size=20)] += np.resize([1, -1], 20) * np.geomspace(0.03, 1e3, 20)
    monitor = sifted(problem, y, u)
    assert (monitor.bad_readings, monitor.unclear_readings) == ((20, 0), 0)


def test_a_first_reading_that_is_taken_again_is_counted(tmp_path):
    plant = Glitching(problem := short_cart(), real, {0: 9.0}, start=[0.5, 0])
    run = neurosee.explore(problem, plant, tmp_path, **KEYS | {"learned.rounds": 2})
    assert (run.summary["bad_readings"], plant.violations) == (1, 0)


@pytest.mark.slow
def test_steps_that_lacked_only_their_readings_bring_on_no_audit(tmp_path):
    class Encoder(neurosee.Plant):
        def _reset(self, state):
            self.x = np.zeros(2)
            return self.x[:1]

        def _step(self, action):
            self.x = carts.moved(self.x, action)
            return self.x[:1].round(3) + 0.006 * (self.steps == 6)

    prior = ParametricPrior(carts.MODEL, {"gain": (1.8, 2.2)}, carts.HALF_WIDTH)
    limits = {"state_limits": [(-1, 1), (-2, 2)], "action_limits": [(-1, 1)], "initial": [(-0.5, 0.5), (-0.01, 0.01)]}
    problem = Problem(prior=prior, sensor=Sensor([0], noise=5e-4), **limits)
    keys = SILENT | {"report.samples": 200, "learned": {"rounds": 2, "sweeps": 1, "updates": 30}}
    run = neurosee.explore(problem, Encoder(problem), tmp_path, **keys)
    assert run.summary["rounds"][-1]["unproved_steps"] > 0 == run.summary["audit_episodes"]
