"""Whichever way a run is driven or resumed, it knows where the rig is, and which commands and signals it has."""

import shutil
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest

import neurosee
from neurosee import InputError, ParametricPrior, Problem, Sensor, Signal
from neurosee.base.promise import Claim, Promise
from neurosee.exploration.recall import _or_a_step_on
from neurosee.exploration.resets import Home, Left
from neurosee.reporting.promises import assumptions_of
from neurosee.storage.journal import Journal
from neurosee.system.lowering import lowered, physical_system
from tests.helpers import SENSED
from tests.searches import searches

pytestmark = pytest.mark.searches("brief")

GAIN = 1.75


def keys(rounds, audits=0):
    """Audit episodes are taken even where nothing is left to learn."""
    return SENSED | {"learned.rounds": rounds, "learned.steps": 30, "learned.audit_episodes": audits}


def cart(x, u, gain, wind=0.0):
    return x + 0.1 * np.stack([x[:, 1], gain * u[:, 0] + wind], 1)


def heater(x, u, gain):
    return x + 0.1 * (gain * u / GAIN - x)


def encoder(**more):
    prior = ParametricPrior(cart, {"gain": (1.6, 2.4)}, [1e-4, 2e-3])
    sensed = {"sensor": Sensor([0], noise=5e-4), "initial": [(-1, 1), (-0.01, 0.01)]}
    return Problem(**{"state_limits": [(-1, 1), (-2, 2)], "action_limits": [(-1, 1)]} | sensed | more, prior=prior)


def oven(**more):
    prior = ParametricPrior(heater, {"gain": (1.6, 1.9)}, 1e-4)
    return Problem(state_limits=[(0.4, 1)], action_limits=[(0, 1)], prior=prior, **more)


class Killed(BaseException):
    pass


class Hardware:
    """Nothing places it, and it outlives the programs that drive it."""

    def __init__(self, problem, model, x, noise=0.0):
        self.problem, self.model, self.x, self.noise = problem, model, np.array([x], float), noise
        self.commands, self.rng, self.wind, self.kills_at = [0.0], np.random.default_rng(0), None, None
        self.blow()

    @property
    def recent(self):
        return [self.commands[-1]]

    def blow(self):
        self.wind = {"wind": self.rng.uniform(-0.2, 0.2)} if self.problem.signals else None

    def read(self):
        y = self.x[0, : self.problem.reading_size]
        return y + self.rng.uniform(-self.noise, self.noise, len(y))

    def step(self, u):
        applied = self.recent if self.problem.actuator.delay else u
        self.x = self.model(self.x, np.array([applied]), GAIN, **self.wind or {})
        self.commands.append(u[0])
        assert not self.problem.violated(self.x)[0]
        assert abs(self.commands[-1] - self.commands[-2]) <= (self.problem.actuator.change or np.inf) + 1e-9
        if self.kills_at is not None and len(self.commands) > self.kills_at:
            self.kills_at = None
            raise Killed
        return self.read()


class Driver(neurosee.Plant):
    """The wind changes at each step, and between episodes too."""

    def __init__(self, hardware, problem=None):
        super().__init__(problem or hardware.problem)
        self.hardware = hardware

    def _reset(self, state):
        return self._with_wind(self.hardware.read())

    def _step(self, action):
        return self._with_wind(self.hardware.step(action))

    def _with_wind(self, reading):
        self.hardware.blow()
        self.signals = self.hardware.wind or {}
        return reading


def by_explore(hardware, out, rounds, audits=0, **more):
    run = neurosee.explore(hardware.problem, plant := Driver(hardware), out, **keys(rounds, audits), **more)
    assert plant.violations == 0
    return run


def by_asking(hardware, out, rounds, audits=0, recent=None, **more):
    """`tell` gets the wind of the step that was, and `ask` that of the one to come."""
    with neurosee.Explorer(hardware.problem, out, **keys(rounds, audits), **more) as explorer:
        while explorer.update():
            hardware.blow()
            u = explorer.ask(hardware.read(), recent=recent, signals=hardware.wind)
            while u is not None:
                explorer.tell(y := hardware.step(u), signals=hardware.wind)
                hardware.blow()
                u, recent = explorer.ask(y, signals=hardware.wind), None
    return explorer.finish()


def in_real_time(hardware, out, steps, recent=None, lost=None, **more):
    """It is abandoned before training has answered, and checks that the estimate holds the state."""
    with pytest.raises(Killed), neurosee.Explorer(hardware.problem, out, **keys(3), **more) as explorer:
        y = hardware.read()
        for step in range(steps):
            u, rig = explorer.step(y * (np.nan if step == lost else 1), recent=recent), explorer._rig
            own = hardware.problem.n
            assert rig.proved
            assert (np.abs(rig.x[:own] - hardware.x[0]) <= rig.supervisor.uncertainty[:own] + 1e-9).all()
            y = hardware.step(u)
        raise Killed


def assert_learned(run, within=0.4):
    low, high = run.parameters["gain"]
    assert low <= GAIN <= high < low + within
    assert run.summary["violations"] == 0
    assert "unguarded_because" not in run.summary


@pytest.fixture(scope="module")
def left_moving(tmp_path_factory):
    """A run, and the state in which it left the rig, which is not within `initial`."""
    with searches("brief"):
        run = by_explore(hardware := Hardware(encoder(), cart, [0, 0]), tmp_path_factory.mktemp("moving"), 2)
    assert abs(hardware.x[0, 1]) > 0.02
    return run.folder, hardware.x[0]


@pytest.mark.slow
@pytest.mark.parametrize("way", [by_explore, by_asking])
def test_a_resumed_run_takes_up_the_estimate(way, left_moving, tmp_path):
    folder, hardware = shutil.copytree(left_moving[0], tmp_path / "run"), Hardware(encoder(), cart, left_moving[1])
    assert_learned(way(hardware, folder, 4, resume=True))
    assert len(hardware.commands) > 10


@pytest.mark.slow
def test_so_it_does_in_real_time_and_after_a_step_that_was_never_read(left_moving, tmp_path):
    folder, hardware = shutil.copytree(left_moving[0], tmp_path / "run"), Hardware(encoder(), cart, left_moving[1])
    for steps in (2, 5):
        in_real_time(hardware, folder, steps, resume=True)


def test_a_rig_that_may_be_where_nothing_is_safe_is_refused_until_it_is_moved(tmp_path):
    hardware = Hardware(encoder(), cart, [0, 0])
    in_real_time(hardware, tmp_path, 1)
    journal, hardware.x = Journal(tmp_path / "transitions.bin", 1, 1), np.array([[0.95, 0.0]])
    journal.append(np.array([0.85]), np.zeros(1), np.array([0.95]), False)  # at speed, toward the wall
    journal.close()
    with pytest.raises(InputError, match=r"may still be as the run's last steps left it.*reads differently"):
        in_real_time(hardware, tmp_path, 1, resume=True)
    hardware.x = np.zeros((1, 2))
    in_real_time(hardware, tmp_path, 2, resume=True)


@pytest.mark.parametrize("more", [{}, {"disturbance": [0, 0.05], "signals": {"wind": Signal(-2, 2, measured=False)}}])
def test_a_step_that_was_never_read_is_bounded_under_any_action(more):
    plant = physical_system(encoder(**more))
    left = _or_a_step_on(plant, Left(np.array([0.2, 0.5]), np.array([0.01, 0.1]), None, Home()))
    by = 0.1 + 0.24 + 2e-3 + 0.25 * bool(more)
    assert left.middle - left.half == pytest.approx([0.19, 0.5 - by], abs=1e-4)
    assert left.middle + left.half == pytest.approx([0.2701, 0.5 + by], abs=1e-4)


@pytest.mark.parametrize(("reads", "named"), [([0], True), ([0, 1], False)])
def test_the_promise_names_what_it_assumes_of_a_hidden_state_between_episodes(reads, named):
    zone = SimpleNamespace(system=lowered(encoder(sensor=Sensor(reads, noise=5e-4))), claim=Claim.GUARD)
    assert ("between episodes" in str(Promise(Claim.GUARD, assumptions_of(zone, logged=False)))) == named


@pytest.mark.slow
def test_a_run_that_was_killed_in_an_episode_goes_on_with_the_rig_at_speed(tmp_path):
    hardware = Hardware(encoder(), cart, [0, 0])
    hardware.kills_at = 5
    with pytest.raises(Killed):
        by_asking(hardware, tmp_path, 2)
    assert abs(hardware.x[0, 1]) > 0.1
    assert_learned(by_explore(hardware, tmp_path, 3, resume=True))


@pytest.mark.slow
@pytest.mark.parametrize("way", [by_explore, by_asking])
def test_a_signal_may_change_while_a_rig_with_a_sensor_stays_as_it_is(way, tmp_path):
    hardware = Hardware(encoder(signals={"wind": Signal(-0.2, 0.2)}), cart, [0, 0])
    assert_learned(way(hardware, tmp_path, 3))


SLOW, LATE = {"action_change": 0.25}, {"delay": 1}
ACTUATORS = {
    "noise": SLOW | {"noise": 1e-3},
    "delay": LATE | {"noise": 1e-3},
    "sensor": SLOW | {"sensor": Sensor([0], noise=1e-3)},
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ACTUATORS)
def test_commands_outlast_a_noisy_reset_and_a_resume(kind, tmp_path):
    hardware = Hardware(oven(**ACTUATORS[kind]), heater, [0.8], noise=1e-3)
    by_explore(hardware, tmp_path, 1, audits=3)
    assert hardware.recent[0] > 0.25
    steps = len(hardware.commands)
    assert_learned((by_asking if kind == "delay" else by_explore)(hardware, tmp_path, 2, audits=2, resume=True), 0.2)
    assert len(hardware.commands) > steps


@pytest.mark.slow
@pytest.mark.parametrize("actuator", [SLOW, LATE], ids=["slow", "late"])
def test_after_a_kill_the_last_commands_are_asked_for_and_the_answer_works(actuator, tmp_path):
    hardware = Hardware(oven(**actuator), heater, [0.8])
    hardware.kills_at = 4
    with pytest.raises(Killed):
        by_explore(hardware, tmp_path, 1, audits=1)
    for way, advice in ((by_explore, "assign the actuator's own to self.recent"), (by_asking, r"ask\(\) as recent=")):
        with pytest.raises(InputError, match=advice):
            way(hardware, tmp_path, 1, audits=1, resume=True)
    with pytest.raises(InputError, match=r"the first step\(\) as recent="):
        in_real_time(hardware, tmp_path, 1, resume=True)
    assert len(hardware.commands) == 5
    in_real_time(hardware, tmp_path, 3, hardware.recent, resume=True)
    assert_learned(by_asking(hardware, tmp_path, 1, 1, hardware.recent, resume=True))


def test_a_rig_that_ran_on_between_two_runs_is_not_taken_for_one_that_was_reset(tmp_path):
    by_explore(hardware := Hardware(oven(**SLOW), heater, [0.8]), tmp_path, 1, audits=1)
    for _ in range(20):
        hardware.step(hardware.recent)
    with pytest.raises(InputError, match=r"the plant has come to.*may be on their way or cleared"):
        by_explore(hardware, tmp_path, 2, audits=1, resume=True)


def test_a_plant_counts_by_its_own_commands_whatever_it_reads_at_a_reset():
    plant = Driver(hardware := Hardware(oven(**ACTUATORS["noise"]), heater, [0.8], noise=1e-3))
    plant.reset()
    plant.step(np.array([0.2]))
    for noise, recent in ((1e-3, 0.2), (0.1, 0), (1e-3, 0.2)):
        hardware.noise = noise
        plant.reset()
        assert plant.recent.tolist() == [[recent]]


class Bench(gymnasium.Env):
    observation_space, action_space = gymnasium.spaces.Box(-9, 9, (1,), float), gymnasium.spaces.Box(0, 1, (1,), float)

    def __init__(self, hardware):
        self.hardware, self.loses = hardware, False

    def reset(self, *, seed=None, options=None):
        return self.hardware.read(), {}

    def step(self, action):
        return self.hardware.step(action) * (np.nan if self.loses else 1), 0.0, False, False, {}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["noise", "sensor"])
def test_the_wrapper_keeps_the_commands_though_the_last_reading_was_lost(kind, tmp_path):
    hardware = Hardware(problem := oven(**ACTUATORS[kind]), heater, [0.8], noise=1e-3)
    run = neurosee.explore(problem, None, tmp_path, log=([0.7, 0.7, 0.7], [0.7, 0.7]), **keys(1))
    (env := neurosee.SafetyFilter(bench := Bench(hardware), run)).reset()
    for step in range(9):
        bench.loses = step == 8
        env.step(np.ones(1))
    env.reset()
    assert env.step(np.zeros(1))[-1]["applied_action"] == pytest.approx(0.75)


def test_a_reading_that_is_lost_in_real_time_is_stored_as_lost(tmp_path):
    problem = encoder(sensor=None, initial=None)
    in_real_time(Hardware(problem, cart, [0.3, 0.3]), tmp_path, 5, lost=1)
    run = by_explore(Hardware(problem, cart, [0, 0]), tmp_path, 2, resume=True)
    assert np.isnan(run.transitions.successor[:4]).any(1).tolist() == [True, False, False, False]
    assert run.parameters["gain"][0] <= GAIN <= run.parameters["gain"][1] < 1.8


def test_a_wrong_reading_past_a_stop_is_not_taken_for_one_at_the_stop(tmp_path):
    def slide(x, u, gain):
        return x + 0.1 * gain * u

    prior = ParametricPrior(slide, {"gain": (1.6, 2.4)}, 1e-4)
    limits = {"state_limits": [(-1, 1)], "action_limits": [(-1, 1)], "constraint": lambda x: -0.8 - x[:, 0]}
    x, steps = np.array([0.1]), 0
    with neurosee.Explorer(Problem(**limits, clamped=[0], prior=prior), tmp_path, **keys(2)) as explorer:
        while explorer.update():
            y = x
            while (u := explorer.ask(y)) is not None:
                x, steps = slide(x, u, GAIN).clip(-1, 1), steps + 1
                explorer.tell(y := x + 2 * (steps == 3))
    run = explorer.finish()
    assert run.transitions.successor[2, 0] > 1.1
    assert run.summary["bad_readings"] == 1
    assert run.parameters["gain"][0] <= GAIN <= run.parameters["gain"][1]


def test_nor_is_a_logs(tmp_path):
    prior = ParametricPrior(lambda x, u, gain: x + 0.1 * gain * u, {"gain": (1.6, 2.4)}, 1e-4)
    limits = {"state_limits": [(-1, 1)], "action_limits": [(-1, 1)], "constraint": lambda x: -0.8 - x[:, 0]}
    log = [0.8, 0.8, 0.8, 0.8, 1.9, 1, 1, 1], [0, 0, 0, 1, 1, 0, 0]  # in truth the fifth state is 0.975
    run = neurosee.explore(Problem(**limits, clamped=[0], prior=prior), None, tmp_path, log=log, **keys(1))
    assert run.parameters["gain"][0] <= GAIN
