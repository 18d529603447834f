"""The drawn systems behind random sensors, whose errors are at their bounds and whose readings are often lost."""

import warnings
from unittest import mock

import numpy as np
from scipy.stats import norm

import neurosee
from neurosee.proof.sensing import hidden_states
from neurosee.synthesis.settings import USUAL
from tests.drawn_systems import PROVED, SETTINGS, System
from tests.expressions import function_of

EPISODES, STEPS, LOST = 12, 50, 0.05


class Sensed(System):
    def __init__(self, seed):
        super().__init__(seed, without={"known", "noise"})
        rng, self.reads = self.rng, self._reads()
        size = len(self.exactly(self.centre[None])[0])
        noise = 10 ** rng.uniform(-5, -2.5, size) * (rng.random(size) < 0.9)
        sigma = 10 ** rng.uniform(-5, -3.5, size) * (rng.random(size) < 0.25)
        self.error = noise + sigma * norm.isf(1e-9 / (2 * max(np.count_nonzero(sigma), 1)))
        half = self.span * 10 ** rng.uniform(-4, [-0.5, -1.5][: self.n])
        self.problem = self.problem.replace(sensor=neurosee.Sensor(self.reads, noise, sigma))
        hidden = hidden_states(self.problem)
        half = half if rng.random() < 0.7 else np.where(hidden, half, np.inf)
        self.initial = np.column_stack([self.centre - half, self.centre + half])
        self.problem = self.problem.replace(initial=self.initial if np.isfinite(half).any() else None)

    def _reads(self):
        """States as they are, one of them twice, or functions that may have kinks and jumps."""
        kind = self.rng.integers(6)
        if kind < 4:
            return [[0], [0], [0, 0], list(range(self.n))][kind]
        source, values = self._drawn(self._leaves())
        ripple = f"{10 ** self.rng.uniform(-4, -1) / np.abs(values).max():.6g} * {source}"
        if "angle" in self.has:
            return function_of("x", f"np.stack([np.sin(x[:, 0]) + {ripple}, np.cos(x[:, 0])], 1)")
        return function_of("x", f"np.stack([x[:, 0] + 0.2 * x[:, -1] + {ripple}{', x[:, 0]' * (kind - 4)}], 1)")

    def exactly(self, x):
        return self.reads(x) if callable(self.reads) else x[:, self.reads]

    def read(self, x, side=None):
        y = self.exactly(x)
        y = y + self.error * (self.rng.choice([-1, 1], y.shape) if side is None else side)
        return np.where(self.rng.random(y.shape) < LOST, np.nan, y)

    def log(self):
        """One series, under a controller that knows the state. It ends before any violation."""
        x, commands = self.centre[None], np.zeros((1, 1))
        for push in np.repeat(self.rng.choice([-0.3, 0.3], 8), 4):
            offset = self.problem.wrap(x[-1], self.centre) - self.centre
            command = np.clip(push - offset @ [1, 2][-self.n :], commands[-1] - 0.8, commands[-1] + 0.8)
            command = self.problem.nearest_action(command[None])
            following = self.step(x[-1:], commands[-1:] if "delay" in self.has else command)
            if self.problem.violated(following)[0]:
                break
            x, commands = np.vstack([x, following]), np.vstack([commands, command])
        return (self.read(x), commands[1:]) if len(x) > 4 else None


class Rig(neurosee.SimulatedPlant):
    def __init__(self, system):
        super().__init__(system.problem, system.step, start=system.centre)
        self.system = system

    def _read(self, state):
        return self.system.read(state[None])[0]


def attack(seed, folder):
    """What became of the system, and what was found wrong."""
    # Few of these systems would choose a terminal set that moves with the parameters, so half are made to.
    recentred = mock.patch.dict(vars(USUAL.pieces), {"better": np.inf} if seed % 2 else {})
    with warnings.catch_warnings(), np.errstate(all="ignore"), recentred:
        warnings.simplefilter("ignore")
        system = Sensed(seed)
        log = system.log()
        plant = Rig(system) if "plant" in system.has or log is None else None
        try:
            run = neurosee.explore(system.problem, plant, folder, log=log, **SETTINGS)
        except neurosee.RefutedError as error:
            return "refuted", [f"true assumptions are refuted: {error}"]
        except neurosee.StoppedError as error:
            proved = not (folder / "unproved.txt").exists()
            return "stopped", [f"exploration: {error}"] * bool(plant and plant.violations and proved)
        except neurosee.InputError:
            return "refused", []
        findings = [name for name, (low, high) in run.parameters.items() if not low <= system.truth[name] <= high]
        findings = [f"the truth is lost: {name}" for name in findings]
        findings += ["a violation in exploration"] * bool(plant and plant.violations)
        return "guarded", findings + list({kind: None for k in range(EPISODES) for kind in _episode(system, run, k)})


def _holds(problem, low, high, x):
    x = problem.wrap(x, (low + high) / 2)
    return ((low <= x) & (x <= high)).all()


def _start(system):
    """At a corner of `initial`, or near a spot where that has no end."""
    problem, (low, high) = system.problem, system.initial.T
    corner = np.where(system.rng.random(system.n) < 0.5, low, high)
    x = problem.wrap(problem.clamp(np.where(np.isfinite(corner), corner, system.near_spots(8)[0])[None]))
    return system.centre[None] if problem.violated(x)[0] else x


def _episode(system, run, number):
    """Yields what goes wrong. Errors keep their signs in half of the episodes, and products are kept in a third."""
    rng, problem, x, data = system.rng, system.problem, _start(system), run._guard_data
    with_products = data._replace(policies=data.policies._replace(products=True))
    guard = run.guard() if number % 3 else neurosee.Guard(with_products, run._translation)
    pushed, misread = (rng.choice([-1, 1], len(each)) if number % 2 else None for each in (x[0], system.error))
    states, readings, commands, wanted = [], [], [problem.nearest_action(np.zeros((1, 1)))[0]], rng.choice([-1.0, 1])
    try:
        guard.reset(y := system.read(x, misread)[0])
        for step in range(STEPS):
            u = guard.step(y, [wanted := wanted * rng.choice([1, -1], p=[0.93, 0.07])])
            states, readings, commands = [*states, x[0]], [*readings, y], [*commands, u]
            if guard.status.name == "BAD_READING":
                yield "the guard doubts a true reading"
            if not _holds(problem, *guard.estimate, x[0]):
                yield "the estimate misses the state"
            if step % 25 == 9 and guard.status.name in PROVED[:2]:
                guard.verify()
            x = system.step(x, commands[-1 - ("delay" in system.has)][None], pushed)
            if problem.violated(x)[0]:
                yield from ["a proved step violates"] * (guard.status.name in PROVED)
                break
            y = system.read(x, misread)[0]
        if number == 0 and not _holds(problem, *run.estimate(readings, commands[1:]), np.array(states)):
            yield "the estimate of a series misses a state"
    except neurosee.InputError as error:
        yield f"{type(error).__name__}: {str(error)[:90]}"
