"""Systems whose models and constraints are random expressions, and an attack on all that a run proves of them.

Each plant obeys what is stated of it, with its errors at their bounds. Only the public interface is used.
"""

import json
import warnings

import numpy as np

import neurosee
from tests.expressions import EVERY, JUMPING, KINKED, SMOOTH, expression, function_of

SETTINGS = {"quiet": True, "wandb.mode": "disabled", "report.pictures": False, "report.samples": 100}
SETTINGS |= {"learned.rounds": 2, "learned.sweeps": 1, "learned.updates": 1, "learned.pairs": 64, "learned.width": 8}
SETTINGS |= {"learned.steps": 20, "learned.horizon": 20, "learned.audit_episodes": 0, "learned.adversary": False}
PROVED = "PASSED", "CHANGED", "FELL_BACK"
EPISODES, STEPS, TRUE_SUBSTEPS, INSTANTS = 32, 16, 64, 16
CHANCES = {"ode": 0.25, "angle": 0.3, "clamped": 0.2, "noise": 0.25, "disturbance": 0.4, "constraint": 0.5}
CHANCES |= {"backup": 0.25, "discrete": 0.12, "delay": 0.05, "change": 0.05, "known": 0.08, "plant": 0.3}


class System:
    """One state, or a position and a speed. `spots` are the states about which its expressions change most."""

    def __init__(self, seed, without=frozenset()):
        rng = self.rng = np.random.default_rng([seed, 16])
        has = self.has = {name for name, chance in CHANCES.items() if rng.random() < chance} - without
        has -= {"change"} if "discrete" in has else set()
        has -= {"delay", "change", "ode"} if "known" in has else set()
        n = self.n = 2 if "angle" in has or rng.random() < 0.4 else 1
        self.low, self.high = -np.ones(n), np.ones(n)
        if "angle" in has:
            self.low[0], self.high[0] = rng.choice([-np.pi, 0]) + np.array([0, 2 * np.pi])
        self.span, self.dt = self.high - self.low, rng.choice([0.05, 0.1])
        self.centre = np.zeros(n)
        near_limit = rng.random() < (0.7 if has & {"angle", "clamped"} else 0.2)
        inset = rng.uniform(0.02, 0.1) if near_limit else rng.uniform(0.3, 0.5)
        self.centre[0] = self.low[0] + self.span[0] * rng.choice([inset, 1 - inset])
        self.spots = [self.centre, self.low, self.high]
        self.half_width = 10 ** rng.uniform(-5, -3) * self.span
        self.noise = 10 ** rng.uniform(-4, -2.7) * self.span * ("noise" in has)
        self.disturbance = 10 ** rng.uniform(-4, -2.5) * self.span * ("disturbance" in has)
        gain = rng.uniform(1.5, 4)
        self.ranges = {"gain": (0.9 * gain, 1.1 * gain), "load": (0.6, 1.0)}
        self.truth = {name: float(rng.choice([*ends, rng.uniform(*ends)])) for name, ends in self.ranges.items()}
        self.function, self.constraint = self._model(), self._constraint()
        self.problem = self.stated(self.constraint)

    def _leaves(self):
        """Offsets from a spot, on a scale from the state's range down to a thousandth of it."""
        rng, leaves = self.rng, []
        for _ in range(3):
            near = [self.centre, self.low, self.high, rng.uniform(self.low, self.high)][rng.choice([0, 0, 1, 2, 3, 3])]
            spot = near + self.span * rng.standard_normal(self.n) * rng.choice([0, 1e-3, 0.03])
            self.spots.append(spot := np.clip(spot, self.low, self.high))
            axis, scale = rng.integers(self.n), 10 ** rng.choice([0, 0, rng.uniform(-3, 0)])
            leaves.append(f"((x[:, {axis}] - {spot[axis]:.6f}) / {scale:.4g})")
        return leaves

    def _drawn(self, leaves, undefined=0.0):
        """An expression that is defined on all but this share of the box, and its values there."""
        rng, x = self.rng, self.rng.uniform(self.low, self.high, (2000, self.n))
        x = np.vstack([x, *([] if undefined else self.spots)])
        while True:
            forms = [EVERY, EVERY, SMOOTH, KINKED + SMOOTH, JUMPING][rng.integers(5)]
            source = expression(rng, leaves, rng.integers(1, 4), forms)
            try:  # a NaN that a condition hides cannot be traced, and an Ode without a trace is slow to no purpose
                with np.errstate(invalid="raise" if "ode" in self.has and not undefined else "ignore"):
                    values = function_of("x", source)(x) * 1.0
            except FloatingPointError:
                continue
            if (~np.isfinite(values)).mean() <= undefined and 1e-6 < np.ptp(values[np.isfinite(values)]) < 1e9:
                return source, values[np.isfinite(values)]

    def _model(self):
        source, values = self._drawn(self._leaves())
        force = f"gain * u[:, 0] + load * {self.rng.uniform(0.05, 0.6) / np.abs(values).max():.6g} * {source}"
        rates = f"np.stack([{'x[:, 1], ' * (self.n - 1)}{force}], 1)"
        return function_of("x, u, gain, load", rates if "ode" in self.has else f"x + {self.dt} * {rates}")

    def _constraint(self):
        """A level set, a root that ends just inside a limit, or small posts."""
        rng = self.rng
        if "constraint" not in self.has:
            return None
        kind = rng.integers(4)
        if kind == 0:
            edge = self.low[0] + self.span[0] * 10 ** rng.uniform(-4, -3)
            return function_of("x", f"np.{rng.choice(['sqrt', 'log'])}(x[:, 0] - {edge:.6f}) - 9")
        if kind == 1:
            self.spots += (posts := list(rng.uniform(self.low, self.high, (2, self.n))))
            size = 0.03 if self.n == 2 else 0.001
            near = [f"(np.linalg.norm(x - {post.round(6).tolist()}, axis=1) < {size})" for post in posts]
            form = rng.choice(["either({}, {})", "({} | {})", "({} + {})"])
            return function_of("x", f"np.where({form.format(*near)}, 1.0, -1.0)")
        source, values = self._drawn(self._leaves(), undefined=0.001)
        level = np.quantile(values, 0.8)
        sign = 1 if function_of("x", source)(self.centre[None])[0] <= level else -1
        return function_of("x", f"{sign} * ({source} - {np.quantile(values, 0.5 + 0.35 * sign) + sign * 1e-6:.6g})")

    def stated(self, constraint):
        has, n, centre = self.has, self.n, self.centre
        model = neurosee.Ode(self.function, float(self.dt)) if "ode" in has else self.function
        keys = {"actions": [-1, -0.4, -0.1, 0, 0.1, 0.4, 1]} if "discrete" in has else {"action_limits": [(-1, 1)]}
        keys["prior"] = neurosee.ParametricPrior(model, self.ranges, self.half_width)
        gains = np.array([[1.0], [2.0]])[-n:]
        backup = function_of("x", f"np.clip(-(x - {centre.round(6).tolist()}) @ {gains.tolist()}, -1, 1)")
        if "known" in has:

            def exact(x, u):
                return self.function(x, u, **self.truth)

            keys["prior"] = neurosee.NominalPrior(exact, 0.02, known=self.known, known_model=exact)
        keys |= {"backup": backup} if "backup" in has else {"operating_point": centre}
        keys |= {"delay": 1} if "delay" in has else {}
        keys |= {"action_change": 0.8} if "change" in has else {}
        keys |= {"angles": [0]} if "angle" in has else {"clamped": [0]} if "clamped" in has else {}
        limits = np.column_stack([self.low, self.high])
        return neurosee.Problem(
            state_limits=limits, constraint=constraint, noise=self.noise, disturbance=self.disturbance, **keys
        )

    def known(self, x):
        return np.abs(x[:, 0] - self.centre[0]) < np.abs(self.spots[3][0] - self.centre[0]) + 0.2

    def exact(self, x, u, share_of_step=1, substeps=TRUE_SUBSTEPS):
        if "ode" not in self.has:
            return self.function(x, u, **self.truth)
        h = share_of_step * self.dt / substeps
        for _ in range(substeps):
            stages = [self.function(x, u, **self.truth)]
            for share in (0.5, 0.5, 1):
                stages.append(self.function(x + share * h * stages[-1], u, **self.truth))
            x = x + h / 6 * (stages[0] + 2 * stages[1] + 2 * stages[2] + stages[3])
        return x

    def step(self, x, u, side=None):
        side = self.rng.choice([-1, 1], x.shape) if side is None else side
        error = 0.02 * ~self.known(x)[:, None] if "known" in self.has else self.half_width
        return self.problem.wrap(self.problem.clamp(self.exact(x, u) + side * (error + self.disturbance)))

    def violated_on_the_way(self, problem, x, u, side):
        """Within a step of an `Ode`, whose error builds up as soon as it may."""
        violated = np.zeros(len(x), bool)
        for instant in range(1, INSTANTS if "ode" in self.has else 0):
            x, share = self.exact(x, u, 1 / INSTANTS, TRUE_SUBSTEPS // INSTANTS), min(1, 2 * instant / INSTANTS)
            error = share * side * (self.half_width + self.disturbance)
            violated |= problem.violated(problem.wrap(problem.clamp(x + error)))
        return violated

    def read(self, x):
        return self.problem.wrap(self.problem.clamp(x + self.noise * self.rng.choice([-1, 1], x.shape)))

    def near_spots(self, count):
        """Allowed states, each of whose entries is a spot's, moved on any scale."""
        rng, shape = self.rng, (4 * count, self.n)
        x = np.take_along_axis(np.array(self.spots), rng.integers(len(self.spots), size=shape), 0)
        x = np.where(rng.random((len(x), 1)) < 0.5, x, np.array(self.spots)[rng.integers(len(self.spots), size=len(x))])
        x = x + self.span * rng.standard_normal(shape) * 10 ** rng.uniform(-4, -0.5, shape)
        x = self.problem.wrap(np.clip(x, self.low, self.high))
        return x[~self.problem.violated(x)][:count]

    def log(self):
        x = self.near_spots(30)
        u = self.problem.sample_actions(self.rng, len(x))
        following = self.step(x, u)
        kept = np.isfinite(following).all(1) & ~self.problem.violated(following)
        log = self.read(x[kept]), u[kept], self.read(following[kept])
        if "delay" not in self.has:
            return log
        # A log holds commands, so each step follows one in which its command is given.
        earlier = self.problem.sample_states(self.rng, kept.sum()), log[1], log[0]
        return tuple(np.stack(rows, 1).reshape(2 * kept.sum(), -1) for rows in zip(earlier, log, strict=True))


def attack(seed, folder):
    """What became of the system, and what was found wrong."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        system = System(seed)
        states = system.n + bool(system.has & {"delay", "change"})
        problem, settings = system.problem, SETTINGS | {"certified.cells": [(400, 50, 14)[states - 1]] * states}
        plant = neurosee.SimulatedPlant(problem, system.step, start=system.centre) if "plant" in system.has else None
        try:
            findings = _outside_bounds(system)
        except neurosee.InputError:
            return "refused", []
        try:
            run = neurosee.explore(problem, plant, folder, log=system.log(), **settings)
        except neurosee.RefutedError as error:
            return "refuted", [*findings, f"a true prior is refuted: {error}"]
        except neurosee.StoppedError as error:
            unguarded = "unguarded_because" in json.loads((folder / "summary.json").read_text())
            return "stopped", findings + [f"exploration: {error}"] * ("violation" in str(error) and not unguarded)
        except neurosee.InputError:
            return "refused", findings
        lost = [name for name, (low, high) in run.parameters.items() if not low <= system.truth[name] <= high]
        findings += [f"the truth is lost: {name}" for name in lost]
        try:
            run.guard()
        except neurosee.InputError:
            return "no guard", findings
        return "guarded", findings + _under_guard(system, problem, run) + _no_reset(system, run) + _moved(system, run)


def _outside_bounds(system):
    """At the true parameters and with the half-width taken off, only the integration error is left.

    The step is short, so that few pairs cross a kink in it.
    """
    x, problem = system.near_spots(400), system.problem
    u = problem.sample_actions(system.rng, len(x))
    if "ode" in system.has:
        ode, ranges = (
            neurosee.Ode(system.function, float(system.dt) / 20),
            {name: (at, at) for name, at in system.truth.items()},
        )
        problem = problem.replace(prior=neurosee.ParametricPrior(ode, ranges, system.half_width))
    (low, high), truth = problem.prior.bounds(x, u), system.exact(x, u, 1 / 20)
    excess = (
        np.nan_to_num(np.maximum(low - truth, truth - high) + system.half_width * ("ode" in system.has)) / system.span
    )
    return [f"the prior's bounds miss the truth: by {excess.max():.2g}"] if excess.max(initial=0) > 1e-6 else []


def _under_guard(system, problem, run):
    """Episodes side by side, since a true step costs as much for one as for all. Now and then a reading is lost."""
    rng, x = system.rng, np.vstack([system.near_spots(EPISODES - 4), np.tile(system.centre, (4, 1))])
    x = x[~problem.violated(x)]
    guards, readings = [run.guard() for _ in x], system.read(x)
    proved = np.array([guard.reset(reading) for guard, reading in zip(guards, readings, strict=True)], bool)
    going, sides, last = proved.copy(), rng.choice([-1, 1], x.shape), problem.nearest_action(np.zeros((len(x), 1)))
    wanted, findings = rng.choice([-1.0, 1.0], (len(x), 1)), {}
    lost = [False] * len(x)
    for step in range(STEPS):
        u, wanted = last.copy(), wanted * rng.choice([1, -1], wanted.shape, p=[0.9, 0.1])
        for k in np.flatnonzero(going):
            try:
                guards[k].step(readings[k] * (np.nan if step and rng.random() < 0.02 else 1), wanted[k])
            except neurosee.RefutedError as error:
                findings["the guard is surprised" + " after a lost reading" * lost[k]] = str(error)
            except neurosee.InputError:
                pass
            if guards[k].status.name == "BAD_READING":
                findings["the guard doubts a true reading" + " after a lost one" * lost[k]] = str(readings[k])
            lost[k] = guards[k].status.name == "NO_READING"
            u[k], proved[k] = guards[k].action, guards[k].status.name in PROVED
        before, x = x, system.step(x, applied := last if "delay" in system.has else u, sides)
        going &= np.isfinite(x).all(1)
        x, last = np.where(going[:, None], x, before), u
        if (wrong := going & proved & problem.violated(x)).any():
            findings["a proved step violates"] = f"{before[wrong][0]}, {u[wrong][0]} led to {x[wrong][0]}"
        if (wrong := going & proved & system.violated_on_the_way(problem, before, applied, sides)).any():
            findings["a proved step violates between its samples"] = f"{before[wrong][0]}, {applied[wrong][0]}"
        going &= ~problem.violated(x)
        readings = system.read(x)
    return [f"{kind}: {example}" for kind, example in findings.items()]


def _no_reset(system, run):
    if system.has & {"delay", "change"}:
        return []
    (x, u), guard = system.problem.probe(200), run.guard()
    return [f"no reset where a pair is proved: {state}" for state in x[run.proves(x, u)] if not guard.reset(state)][:1]


def _moved(system, run):
    """With another constraint, the run must be refused, or keep its word under that one."""
    if system.constraint is None:
        return []
    other = system.stated(system._constraint())
    try:
        reopened = neurosee.load(run.folder, other)
        reopened.guard()
    except neurosee.InputError:
        return []
    return [f"reopened with another constraint, {finding}" for finding in _under_guard(system, other, reopened)]
