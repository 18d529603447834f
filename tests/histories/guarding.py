"""Drives a finished run: its guard, `SafetyFilter`, `filter`, `proves` and `estimate`."""

import warnings
from bisect import bisect_left
from contextlib import suppress

import gymnasium
import numpy as np

import neurosee
from tests.histories.exploring import must_tell_recent
from tests.histories.plants import chance, pick
from tests.histories.rig import Rig, draw_state, holds

PROVED = ("PASSED", "CHANGED", "FELL_BACK")
SERIES = 2  # of a guard's episodes, that are given to `run.estimate` too


def draw_wishes(design, rng):
    """An episode's wanted actions. Most episodes are short, since a reset is where the most is taken on trust."""
    steps, sides = pick(rng, 1, 3, 12, 40, weights=(10, 4, 3, 2)), rng.choice([-1.0, 1.0], design.m)
    held, jittery = np.tile(sides, (steps, 1)), rng.uniform(-1.2, 1.2, (steps, design.m))
    turning = held * np.where(np.arange(steps) // rng.integers(1, 10) % 2, -1, 1)[:, None]
    return pick(rng, held, turning, jittery, weights=(2, 1, 1))


def draw_scene(rig, limits):
    """An obstacle at any distance, on a logarithmic scale, from the plant or from the middle."""
    design, rng, at = rig.design, rig.rng, rig.design.fenced
    reach = design.radii(limits)[at]
    place = pick(rng, rig.x[at], design.middle[at]) + reach * 10 ** rng.uniform(-1.7, 0)
    if design.fence != "posts":
        return {"wall": place}
    return {"posts": place + reach * pick(rng, 0.02, 1.0) * rng.uniform(-1, 1, design.posts)}


def _shown(scene):
    return {name: np.array(value).tolist() for name, value in scene.items()}


def begin_episode(rig, limits):
    """Move the rig, or leave it if it is within `initial`. Returns whether a wrapper could not know its commands."""
    design, rng, was = rig.design, rig.rng, rig.x
    if chance(rng, 0.25) and holds(design.initial(limits), rig.x):
        rig.stay(signals_move=chance(rng, 0.5))
        return False
    held = design.nearest_action(limits, rng.uniform(*design.action_limits(limits).T) * chance(rng, 0.3))
    rig.place(draw_state(design, limits, rng), held)
    return must_tell_recent(rig, was)


class Scenes:
    """The scene that was last set, and the one that the kept plan is known to be proved under, if any."""

    def __init__(self, use, rig, oracle, set_scene):
        self._rig, self._oracle, self._set_scene = rig, oracle, set_scene
        self._chance = use.new_scenes * bool(rig.design.scene)
        self.latest = self.in_force = rig.design.scene

    def maybe_change(self, share=1.0):
        if not chance(self._rig.rng, share * self._chance):
            return
        scene = draw_scene(self._rig, self._oracle.limits)
        with self._oracle.calling() as call:
            self._set_scene(**scene)
            self.latest = scene
            self._rig.events.append(f"the scene was set to {_shown(scene)}")
        self._chance *= call.returned


def least_budget(run):
    """To within a half."""

    def is_accepted(budget):
        with suppress(neurosee.InputError):
            return run.guard(budget=budget) is not None
        return False

    budgets = 1e4 * 1.5 ** np.arange(31)
    return np.append(budgets, np.nan)[bisect_left(budgets, True, key=is_accepted)]


def use_guard(run, use, rig, oracle, least):
    guard = run.guard(budget=use.budget * least) if use.budget else run.guard()
    scenes, series, follows = Scenes(use, rig, oracle, guard.set_scene), 0, True
    for _ in range(use.episodes):
        was_idle = follows and not rig.recent.any()
        begin_episode(rig, oracle.limits)
        scenes.maybe_change()
        idle, rows = not rig.recent.any(), []
        recent = None if idle and was_idle and not (use.tells_recent and rig.design.kept) else rig.recent
        with oracle.calling() as call:
            _guard_episode(guard, recent, rig, oracle, scenes, rows)
        follows = call.returned or not rig.design.kept
        if idle and len(rows) > 3 and series < SERIES and not use.budget:
            series += 1
            _estimate(run, rows, oracle)


def _guard_episode(guard, recent, rig, oracle, scenes, rows):
    """It goes on without a plan too, since the estimate holds for as long as the plant keeps its limits."""
    design, reading = rig.design, rig.read()
    planned = guard.reset(reading, recent, signals=rig.measured)
    scenes.in_force = scenes.latest if planned else None
    for steps, wanted in enumerate(draw_wishes(design, rig.rng)):
        if steps:
            scenes.maybe_change(0.1)
        command, status = guard.step(reading, wanted, signals=rig.measured), guard.status.name
        oracle.estimate(*guard.estimate, rig.x)
        rows.append((rig.x, reading, command, rig.measured, rig.settled))
        if status in PROVED:
            scenes.in_force = scenes.latest
        elif status != "SCENE_UNPROVED" or rig.misread:
            scenes.in_force = None
        proved = scenes.in_force is not None
        if planned and not rig.misread:
            oracle.plan(proved and (steps > 0 or status in PROVED), steps)
        if oracle.step(rig.apply(command), proved, scenes.in_force):
            return
        reading = rig.read()


def _estimate(run, rows, oracle):
    while rows and not rows[-1][-1]:
        rows.pop()
    if len(rows) < 2:
        return
    states, readings, commands, signals, _ = zip(*rows, strict=True)
    winds = {"wind": np.array([each["wind"] for each in signals])} if oracle.design.wind else None
    way, oracle.way = oracle.way, "estimate"
    with oracle.calling():
        for low, high, x in zip(*run.estimate(np.array(readings), np.array(commands), winds), states, strict=True):
            oracle.estimate(low, high, x)
    oracle.way = way


class RigEnv(gymnasium.Env):
    """A reset only reads the rig: `begin_episode` has moved it, or has not."""

    def __init__(self, rig, limits):
        self.rig, self.tells_recent = rig, True
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, rig.design.reads.shape, np.float64)
        self.action_space = gymnasium.spaces.Box(*rig.design.action_limits(limits).T, dtype=np.float64)

    def reset(self, *, seed=None, options=None):
        recent = {"recent": self.rig.recent} if self.tells_recent and self.rig.design.kept else {}
        return self.rig.read(), (self.rig.measured or {}) | recent

    def step(self, action):
        self.rig.apply(action)
        return self.rig.read(), 0.0, False, False, self.rig.measured or {}


def use_safety_filter(run, use, rig, oracle, least):
    env = RigEnv(rig, oracle.limits)
    wrapper = neurosee.SafetyFilter(env, run)
    scenes, follows = Scenes(use, rig, oracle, wrapper.set_scene), False
    for _ in range(use.episodes):
        env.tells_recent = begin_episode(rig, oracle.limits) or use.tells_recent or not follows
        scenes.maybe_change()
        with oracle.calling() as call:
            wrapper.reset()
            for steps, wanted in enumerate(draw_wishes(rig.design, rig.rng)):
                if steps:
                    scenes.maybe_change(0.1)
                undisturbed = scenes.in_force is scenes.latest and not rig.misread
                proved = wrapper.step(wanted.clip(env.action_space.low, env.action_space.high))[-1]["proved"]
                if undisturbed:
                    oracle.plan(proved, steps)
                scenes.in_force = scenes.latest if proved else scenes.in_force
                if oracle.step(rig.steps[-1], proved, scenes.latest if proved else None):
                    break
        follows = call.returned


def use_filter(run, use, rig, oracle, least):
    """`filter` and `proves` take true states, and keep no plan. A warning says that an action is not proved."""
    design, rng = rig.design, rig.rng
    for _ in range(use.episodes):
        begin_episode(rig, oracle.limits)
        for wanted in draw_wishes(design, rng)[:3]:
            scene, wanted = design.scene, wanted.clip(*design.action_limits(oracle.limits).T)
            given = {"recent": rig.recent[None] if design.kept else None, "signals": rig.measured}
            with oracle.calling() as call, warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                command = run.filter(rig.x[None], wanted[None], **given)[0]
                proved = not caught
                if scene and chance(rng, use.new_scenes):
                    scene = draw_scene(rig, oracle.limits)
                    rig.events.append(f"`proves` was asked about the scene {_shown(scene)}")
                    proved = run.proves(rig.x[None], command[None], scene=scene, **given)[0]
            if not call.returned or oracle.step(rig.apply(command), proved, scene):
                break


WAYS = {"guard": use_guard, "SafetyFilter": use_safety_filter, "filter": use_filter}


def use_run(history, run, limits, oracle):
    least, oracle.misread = None, set()
    for number, use in enumerate(history.uses, 1):
        rig = Rig(history.design, np.random.default_rng([history.seed, 3, number]), history.saturation)
        rig.mishaps = use.mishaps
        oracle.watch(f"use {number}", use.way + " with a budget" * bool(use.budget), rig, limits)
        with oracle.calling():
            least = least or (use.budget and least_budget(run))
            WAYS[use.way](run, use, rig, oracle, least)
