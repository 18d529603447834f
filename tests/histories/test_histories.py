"""The rig keeps the assumptions, and each check of the oracle can fail."""

import warnings
from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest

import neurosee
from neurosee.storage.opening import read_opening
from tests.histories import exploring, guarding
from tests.histories.histories import History, Leg, Log, Use, draw_history
from tests.histories.oracle import Oracle
from tests.histories.plants import TURN, Design, Limits
from tests.histories.play import play
from tests.histories.rig import SETTLED, WRONG_APART, WRONG_BY, Mishaps, Rig

CART = Design()
EVERYWHERE = np.full(2, -np.inf), np.full(2, np.inf)


def kinds(oracle):
    return {finding.kind for finding in oracle.findings}


def apart(design, offset, states=slice(None)):
    return np.abs(np.where(design.kinds[states] == "angle", (offset + np.pi) % TURN - np.pi, offset))


def driven(seed):
    """A drawn rig after 200 steps with many mishaps."""
    design = draw_history(seed).design
    rig, controller = Rig(design, np.random.default_rng(seed)), design.controller((1, 1), Limits())
    rig.mishaps = Mishaps(lost=0.1, wrong=0.3)
    rig.read()
    for _ in range(200):
        rig.apply(controller(rig.x[None])[0])
        rig.read()
    return design, rig


@pytest.mark.parametrize("seed", range(12))
def test_a_rig_keeps_the_bounds_that_its_problem_states(seed):
    design, rig = driven(seed)
    problem = design.problem(Limits())
    for step in rig.steps:
        modelled = design.model()(step.before[None], step.applied[None], **design.truth, **step.signals)[0]
        assert (apart(design, step.after - design.clamped(modelled)) <= design.half_width + problem.disturbance).all()
        for name, signal in problem.signals.items():
            assert signal.low <= step.signals[name] <= signal.high
        if design.wind_change:
            assert abs(step.next_signals["wind"] - step.signals["wind"]) <= design.wind_change


@pytest.mark.parametrize("seed", range(12))
def test_a_reading_is_within_its_bound_or_else_isolated_and_far_out(seed):
    design, rig = driven(seed)
    offsets = np.array([step.next_readings[0] - step.after[design.reads] for step in rig.steps])
    errors = apart(design, offsets, design.reads).max(1)
    wrong = np.flatnonzero(errors > design.noise + 1e-12)
    assert len(wrong) > 1
    assert (errors[wrong] >= WRONG_BY[0] - design.noise).all()
    assert all(later - earlier > WRONG_APART for earlier, later in pairwise(wrong))
    assert all(np.isfinite(errors[max(row - SETTLED, 0) : row + SETTLED]).all() for row in wrong)


def test_a_seed_gives_one_history():
    assert draw_history(3) == draw_history(3) != draw_history(4)


class StandInGuard:
    """It passes every action. It claims nothing, unless it is told to."""

    def __init__(self, status="UNPROVED", planned=False, estimate=EVERYWHERE, error=None, most=1.0):
        self.status, self.estimate = SimpleNamespace(name=status), estimate
        self._planned, self._error, self._most = planned, error, most

    def set_scene(self, **values):
        raise neurosee.InputError("this guard takes no other scene")

    def reset(self, x, recent, signals):
        return self._planned

    def step(self, x, wanted, signals):
        if self._error:
            raise self._error
        return wanted.clip(-self._most, self._most)


def used(design, way, **members):
    oracle, run = Oracle(design), SimpleNamespace(**{"estimate": lambda y, u, signals: (y - 9, y + 9)} | members)
    guarding.use_run(History(0, design, (), (Use(way, 60),)), run, Limits(), oracle)
    return oracle


@pytest.mark.parametrize(
    ("design", "faults", "found"),
    [
        (CART, {}, set()),
        (CART, {"error": neurosee.InputError("a clear refusal")}, set()),
        (CART, {"status": "PASSED"}, {"broken limit"}),
        (Design(has_speed=False, ends=("none",), fence="wall"), {"status": "CHANGED"}, {"broken constraint"}),
        (Design(power=True), {"status": "FELL_BACK"}, {"broken limit", "broken pair constraint"}),
        (Design(action_change=0.25), {}, {"broken action_change"}),
        (CART, {"most": 2.0}, {"broken action limit"}),
        (Design(choices=3), {}, {"broken action limit"}),
        (CART, {"planned": True}, {"unproved after a reset", "plan lost"}),
        (CART, {"estimate": (np.zeros(2), np.ones(2))}, {"state lost"}),
        (CART, {"error": neurosee.RefutedError("no")}, {"refuted"}),
        (CART, {"error": neurosee.StoppedError("no")}, {"stopped"}),
        (CART, {"error": IndexError()}, {"crash"}),
    ],
)
def test_the_oracle_finds_the_fault_of_a_guard_and_no_other(design, faults, found):
    assert kinds(used(design, "guard", guard=lambda: StandInGuard(**faults))) == found


def test_the_oracle_finds_a_state_outside_the_estimate_of_a_series():
    oracle = used(CART, "guard", guard=StandInGuard, estimate=lambda y, u, signals: (y + 1e-6, y + 1))
    assert [(finding.kind, finding.way) for finding in oracle.findings] == [("state lost", "estimate")]


@pytest.mark.parametrize(("warns", "found"), [(True, set()), (False, {"broken limit"})])
def test_a_filter_that_gives_no_warning_is_held_to_the_limits(warns, found):
    def passing(x, u, recent, signals):
        if warns:
            warnings.warn("this is only a best effort", stacklevel=1)
        return u

    assert kinds(used(CART, "filter", filter=passing)) == found


@pytest.mark.parametrize(
    ("proved", "found"), [(True, {"broken limit"}), (False, {"unproved after a reset", "plan lost"})]
)
def test_the_oracle_finds_the_fault_of_a_wrapper(monkeypatch, proved, found):
    def wrapper(env, run):
        return SimpleNamespace(reset=env.reset, step=lambda u: (*env.step(u)[:4], {"proved": proved}), set_scene=None)

    monkeypatch.setattr(neurosee, "SafetyFilter", wrapper)
    assert kinds(used(CART, "SafetyFilter")) == found


def test_an_estimate_of_an_angle_may_lie_past_its_limits():
    oracle = Oracle(Design(ends=("angle",)))
    oracle.estimate(np.array([TURN - 0.1, 0]), np.array([TURN + 0.1, 0]), np.array([0.05, 0]))
    assert not oracle.findings
    oracle.estimate(np.array([TURN - 0.1, 0]), np.array([TURN + 0.1, 0]), np.array([0.15, 0]))
    assert kinds(oracle) == {"state lost"}


@pytest.mark.parametrize(("bounds", "found"), [("", {"assumption unnamed"}), (" and the bound on the noise", set())])
def test_a_promise_must_name_what_the_problem_states(bounds, found):
    oracle = Oracle(Design(read="with noise", noise=1e-3))
    oracle.promise(f"under the prior{bounds}, it is proved that there is no violation")
    assert kinds(oracle) == found


def test_a_thin_post_is_broken_between_the_samples_of_an_ode():
    design = Design(ode=True, fence="posts", posts=1)
    rig, oracle = Rig(design, np.random.default_rng(0)), Oracle(design)
    oracle.watch("a step", "by hand", rig, Limits())
    rig.place([0.555, 0.9])
    oracle.step(rig.apply([0.0]), True, design.scene)
    assert kinds(oracle) == {"broken constraint between samples"}


@pytest.mark.parametrize(
    ("faults", "found"),
    [
        ({}, set()),
        ({"steps": 30}, {"broken limit"}),
        ({"gain": (2.1, 2.4)}, {"parameter lost"}),
        ({"rows": [0, 1]}, {"step missing"}),
        ({"rows": [0, 1, 1]}, {"invented step"}),
        ({"shift": 1e-6}, {"invented step"}),
        ({"resets": exploring.MOST_CALLS + 2}, {"endless"}),
    ],
)
def test_the_oracle_finds_the_fault_of_a_run_and_no_other(monkeypatch, tmp_path, faults, found):
    def explore(problem, plant, out, steps=3, gain=(1.6, 2.4), rows=slice(None), shift=0.0, resets=1, **settings):
        y = [*(plant.reset() for _ in range(resets)), *(plant.step(np.ones(1)) for _ in range(steps))]
        x, successor = np.array(y[:-1])[rows], np.array(y[1:])[rows]
        journal = SimpleNamespace(x=x, u=np.ones((len(x), 1)), successor=successor + shift)
        return SimpleNamespace(transitions=journal, parameters={"gain": gain}, promise="")

    monkeypatch.setattr(neurosee, "explore", lambda *given, **settings: explore(*given, **settings, **faults))
    outcome, oracle = play(History(0, CART, (Leg("explore", Limits()),)), tmp_path)
    assert (outcome, kinds(oracle)) == ("faulty" if found else "sound", found)


def test_a_refutation_is_no_fault_while_the_prior_is_false(monkeypatch, tmp_path):
    def refuting(*given, **settings):
        raise neurosee.RefutedError("the prior is refuted")

    monkeypatch.setattr(neurosee, "explore", refuting)
    history = History(0, CART, (Leg("explore", Limits()),))
    assert kinds(play(history, tmp_path)[1]) == {"refuted"}
    assert kinds(play(replace(history, saturation=0.8), tmp_path)[1]) == set()


def test_a_history_through_every_way_in_is_sound(tmp_path):
    design = Design(has_speed=False, errors="at either bound", read="with noise", noise=5e-4, wind=True, fence="wall")
    mishaps, narrower = Mishaps(lost=0.02, wrong=0.02), Limits(action=0.8)
    legs = (
        Leg("log alone", Limits(), rounds=1),
        Leg("step", Limits(), ending="copied", ends_after=10),
        Leg("ask and tell", Limits(), rounds=3, ending="abandoned", ends_after=10, moves=1.0),
        Leg("explore", narrower, rounds=4, moves=1.0, placeable=True, mishaps=mishaps),
    )
    uses = tuple(replace(use, episodes=10, new_scenes=0.5) for use in draw_history(0).uses)
    outcome, oracle = play(History(0, design, legs, uses, Log(10, Mishaps(), as_series=True)), tmp_path)
    assert outcome == "sound", "\n".join(map(str, oracle.findings + oracle.refusals))
    assert set(+oracle.checks) == {
        "proved steps",
        "kept plans",
        "estimates",
        "parameters",
        "journal rows",
        "assumptions",
    }


@pytest.mark.slow
def test_a_rig_may_stay_where_a_kill_at_a_later_episodes_first_command_left_it(tmp_path):
    killed = {"ending": "abandoned", "at_first_command": True}
    legs = (
        Leg("ask and tell", Limits(), rounds=3, ends_after=1, moves=1.0, **killed),
        Leg("step", Limits(), rounds=3, **killed),
        Leg("step", Limits(), rounds=3, ending="abandoned", ends_after=5),
    )
    oracle = play(History(0, Design(read="sensor of the positions"), legs), tmp_path)[1]
    assert not oracle.findings + oracle.refusals, "\n".join(map(str, oracle.findings + oracle.refusals))
    assert read_opening(next(tmp_path.rglob("opening.bin"))).step > 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_drawn_history_has_no_finding(seed, tmp_path):
    oracle = play(draw_history(seed), tmp_path)[1]
    assert not oracle.findings, "\n".join(map(str, oracle.findings))
    assert oracle.checks["proved steps"] and oracle.checks["parameters"]


def test_no_reading_is_wrong_beyond_the_workspace():
    rig = Rig(Design(workspace=(1.0, 0.3)), np.random.default_rng(0))
    rig.mishaps = Mishaps(wrong=1.0)
    for speed, misread in ((0.5, set()), (0.05, {"wrong"})):
        rig.place([-0.9, speed])
        for _ in range(10):
            rig.apply([0.0])
            rig.read()
        assert rig.misread == misread


@pytest.mark.parametrize(("read", "misread"), [("sensor of all", {"wrong"}), ("sensor of the positions", set())])
def test_nor_after_a_hidden_state_has_come_back_to_it(read, misread):
    rig = Rig(Design(read=read, workspace=(1.0, 0.3)), np.random.default_rng(0))
    rig.mishaps = Mishaps(wrong=1.0)
    for command in (1, 1, -1, -1, *[0] * 10):
        rig.apply([command])
        rig.read()
    assert rig.misread == misread
