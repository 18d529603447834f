"""Random rails, arms, drones and vehicles among signals and changing scenes, and an attack on what is proved of them.

Errors are at their bounds, signals move as far as they may, and obstacles are set down just ahead of the plant.
"""

import warnings

import numpy as np

import neurosee
from tests.drawn_systems import PROVED, SETTINGS
from tests.expressions import KINKED, SMOOTH, expression, function_of

EPISODES, STEPS, OBSTACLES = 8, 80, 3
KINDS = "rail", "arm", "slide", "drone", "car", "rover"
CHANCES = {"measured": 0.5, "unmeasured": 0.4, "scene": 0.7, "moving limit": 0.25, "open": 0.3, "shaped": 0.4}
CHANCES |= {"sensor": 0.25, "noise": 0.2, "delay": 0.12, "change": 0.08, "discrete": 0.08, "plant": 0.4, "ode": 0.2}
_POSITIONS = {"rail": 1, "arm": 1, "slide": 1, "drone": 2, "car": 2, "rover": 2}


class World:
    """The positions come first. A car has a heading and a speed that stops at zero; a rover's speed is an action."""

    def __init__(self, seed, has=None):
        rng = self.rng = np.random.default_rng([seed, 18])
        kind = self.kind = KINDS[seed % len(KINDS)]
        drawn = {name for name, chance in CHANCES.items() if rng.random() < chance}
        has = self.has = drawn if has is None else set(has)
        self.wheeled, self.places = kind in ("car", "rover"), _POSITIONS[kind]
        has |= {"shaped"} if self.wheeled else set()
        has -= {"noise"} if "sensor" in has else set()
        has -= {"change"} if "discrete" in has else set()
        has -= {"open"} if kind == "arm" else set()
        has -= {"delay", "change"} if kind == "rover" else set()
        self.dt, self.size = float(rng.choice([0.05, 0.1])), 10 ** rng.uniform(0.2, 0.5 if kind == "arm" else 1.5)
        rest = {"slide": [], "drone": [(-1, 1)] * 2, "car": [(-np.pi, np.pi), (0, 1.5)], "rover": [(-np.pi, np.pi)]}
        self.box = np.array([(-self.size, self.size)] * self.places + rest.get(kind, [(-1, 1)]), float)
        self.n, self.m = len(self.box), self.places
        self.ranges = {"gain": (1.8, 2.2), "load": (0.6, 1.0)}
        self.truth = {name: float(rng.choice(ends)) for name, ends in self.ranges.items()}
        self.signals = self._signals()
        self.width = 10 ** rng.uniform(-4.5, -3, self.n)
        self.noise = 10 ** rng.uniform(-5, -3.3, self.n) * bool(has & {"noise", "sensor"})
        self.reads = list(range(self.n if self.wheeled or rng.random() < 0.5 else self.places))
        self.radius = rng.uniform(0.05, 0.4)
        self.scene = {"posts": self._far(OBSTACLES), "wall": 0.9 * self.size} if "scene" in has else {}
        self.rates, self.constraint = self._rates(), self._constraint()
        self.problem = self._problem()

    def _signals(self):
        rng, signals = self.rng, {}
        if "measured" in self.has:
            low, high = np.sort(rng.uniform(-0.5, 0.5, 2)) + np.array([-0.05, 0.05])
            signals["wind"] = neurosee.Signal(low, high, rng.choice([None, 0, 0.002, 0.05]))
        if "unmeasured" in self.has:
            signals["grip"] = neurosee.Signal(rng.uniform(0.85, 0.98), 1, rng.choice([None, 0.01]), measured=False)
        if "moving limit" in self.has:
            signals["edge"] = neurosee.Signal(-0.9 * self.size, -0.6 * self.size, rng.choice([None, 0.01]))
        return signals

    def _far(self, count):
        return self.size * self.rng.uniform(0.5, 0.9, (count, self.places)) * self.rng.choice([-1, 1], self.places)

    def _rates(self):
        """The load is a drawn function of the last state, and on an arm of its position too."""
        rng, leaves = self.rng, ["x[:, -1]", *["x[:, 0]"] * (self.kind == "arm")]
        x = rng.uniform(*self.box.T, (2000, self.n))
        while True:
            source = expression(rng, leaves, rng.integers(1, 3), [SMOOTH, KINKED + SMOOTH][rng.integers(2)])
            if np.isfinite(values := function_of("x", source)(x) * 1.0).all() and 1e-6 < np.ptp(values) < 1e6:
                break
        load = f"load * {rng.uniform(0.05, 0.4) / np.abs(values).max():.6g} * {source}"
        load = "load * 0.2" if self.kind in ("slide", "rover") else load
        wind, grip = ("wind" if "wind" in self.signals else "0"), ("grip" if "grip" in self.signals else "1")
        push, speed = f"gain * {grip} * u[:, 0] + {load} + {wind}", "np.maximum(x[:, 3], 0)"
        speed = f"gain * {grip} * u[:, 0] / 2" if self.kind == "rover" else speed
        rolling = [f"{speed} * np.cos(x[:, 2])", f"{speed} * np.sin(x[:, 2])"]
        rates = {
            "slide": [push],
            "drone": ["x[:, 2]", "x[:, 3]", f"gain * u[:, 1] - {wind}", push],
            "car": [*rolling, f"{speed} * gain * u[:, 1]", push],
            "rover": [*rolling, f"gain * u[:, 1] + {speed} * ({load} + {wind})"],
        }.get(self.kind, ["x[:, 1]", push])
        names = ", ".join(["x, u, gain, load", *(name for name in self.signals if name != "edge")])
        return function_of(names, f"np.stack([{', '.join(rates)}], 1)"), names, rates

    def _constraint(self):
        parts, names = [], ["x"]
        if self.scene:
            near = f"np.linalg.norm(x[:, None, :{self.places}] - posts, axis=2)"
            parts, names = [f"{self.radius:.4f} - {near}", "x[:, :1] - wall"], [*names, "posts", "wall"]
        if "edge" in self.signals:
            parts, names = [*parts, "edge - x[:, :1]"], [*names, "edge"]
        joined = self.rng.choice(["np.hstack([{}])", "np.hstack([{}]).max(1)"]).format(", ".join(parts))
        return function_of(", ".join(names), joined) if parts else None

    def half_width(self, x, u):
        if not self.wheeled:
            return self.width * (0.3 + np.abs(x[:, -1:]) / self.box[-1, 1] + np.abs(u[:, :1]))
        moving = np.abs(u[:, :1]) if self.kind == "rover" else x[:, 3:] + np.maximum(u[:, :1] + 0.5, 0)
        return self.width * np.where(np.arange(self.n) < 3, moving, 1)

    def _problem(self):
        has, limits, (rates, names, terms) = self.has, self.box.copy(), self.rates
        self.model = function_of(names, f"x + {self.dt} * np.stack([{', '.join(terms)}], 1)")
        self.model = neurosee.Ode(rates, self.dt) if "ode" in has else self.model
        width = self.half_width if "shaped" in has else self.width
        keys = {"prior": neurosee.ParametricPrior(self.model, self.ranges, width), "constraint": self.constraint}
        levels = np.meshgrid(*[[-1, -0.5, -0.2, 0, 0.2, 0.5, 1]] * self.m)
        table = np.stack(levels, -1).reshape(-1, self.m)
        keys |= {"actions": table} if "discrete" in has else {"action_limits": [(-1, 1)] * self.m}
        if "open" in has:
            limits[0] = np.where([[1, 1], [0, 1], [1, 0]][self.rng.integers(3)], [-np.inf, np.inf], limits[0])
            keys["workspace"] = self.box
        keys |= {"delay": 1} if "delay" in has else {}
        keys |= {"action_change": 0.8} if "change" in has else {}
        keys |= {"angles": [2], "clamped": [3] * (self.kind == "car")} if self.wheeled else {}
        if "sensor" in has:
            keys["sensor"] = neurosee.Sensor(self.reads, self.noise[self.reads])
            if len(self.reads) < self.n:
                keys["initial"] = [(-np.inf, np.inf) if state in self.reads else (0, 0) for state in range(self.n)]
        keys |= {"noise": self.noise} if "noise" in has else {}
        return neurosee.Problem(state_limits=limits, signals=self.signals, scene=self.scene, **keys)

    def moved(self, values=None):
        """The signals of the next step: each goes as far as it may, and mostly on in one direction."""
        following = {}
        for name, signal in self.signals.items():
            step = signal.high - signal.low if signal.change is None or values is None else signal.change
            before, side = (signal.low, 1) if values is None else values[name]
            side = -side if self.rng.random() < (0.5 if values is None else 0.15) else side
            following[name] = float(np.clip(before + side * step, signal.low, signal.high)), side
        return following

    def shown(self, values):
        return {name: value for name, (value, _) in values.items() if self.signals[name].measured}

    def step(self, x, u, side=None, **values):
        values.pop("edge", None)
        side = self.rng.choice([-1, 1], x.shape) if side is None else side
        error = self.half_width(x, u) if "shaped" in self.has else self.width
        return self.problem.wrap(self.problem.clamp(self.model(x, u, **self.truth, **values) + side * error))

    def read(self, x):
        y = x + self.noise * self.rng.choice([-1, 1], x.shape)
        return y[self.reads] if "sensor" in self.has else self.problem.wrap(self.problem.clamp(y))

    def violated(self, x, scene, values):
        low, high = self.box.T if "open" not in self.has else self.problem.limits
        named = scene | {name: value for name, (value, _) in values.items() if name == "edge"}
        blocked = self.constraint is not None and (self.constraint(x[None], **named) > 0).any()
        return bool(blocked or (x < low).any() or (x > high).any())

    def scene_near(self, x):
        """A post or the wall from right on top of the plant to well clear of it, or else all of them far away."""
        rng, gap = self.rng, 10 ** self.rng.uniform(-2, 0.5)
        if (choice := rng.integers(4)) == 0:
            return {"wall": x[0] + gap - 0.02}
        if choice == 1:
            return {"wall": 0.9 * self.size, "posts": 50 * self._far(OBSTACLES)}
        ahead = np.array([np.cos(x[2]), np.sin(x[2])]) if self.wheeled else rng.standard_normal(self.places)
        post = x[: self.places] + (self.radius + gap - 0.02) * ahead / np.linalg.norm(ahead)
        return {"posts": rng.permutation(np.vstack([post, self._far(OBSTACLES - 1)]))}

    def log(self):
        """Single steps from anywhere. No log is given with a sensor or a delay."""
        if self.has & {"sensor", "delay"}:
            return None
        x, u = self.rng.uniform(*(0.5 * self.box.T), (30, self.n)), self.problem.sample_actions(self.rng, 30)
        values = [self.moved() for _ in x]
        plain = [{name: value for name, (value, _) in each.items()} for each in values]
        following = np.vstack([self.step(x[[k]], u[[k]], **plain[k]) for k in range(len(x))])
        shown = {name: [each[name] for each in plain] for name in self.shown(values[0])}
        return self.read(x), u, self.read(following), shown


class Rig(neurosee.SimulatedPlant):
    def __init__(self, world):
        self.world, self.values = world, world.moved()
        super().__init__(world.problem, world.step, start=np.zeros(world.n), signals=self._next)

    def _next(self, step):
        self.values = self.world.moved(self.values)
        return {name: value for name, (value, _) in self.values.items()}

    def _read(self, state):
        return self.world.read(state)


def attack(seed, folder):
    """What became of the world, and what was found wrong."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        world = World(seed)
        log = world.log()
        plant = Rig(world) if "plant" in world.has or log is None else None
        try:
            run = neurosee.explore(world.problem, plant, folder, log=log, **SETTINGS)
            run.guard()
        except neurosee.RefutedError as error:
            return "refuted", [f"true assumptions are refuted: {error}"]
        except neurosee.StoppedError as error:
            proved = not (folder / "unproved.txt").exists()
            return "stopped", [f"exploration: {error}"] * bool(plant and plant.violations and proved)
        except neurosee.InputError:
            return "refused", []
        lost = [name for name, (low, high) in run.parameters.items() if not low <= world.truth[name] <= high]
        findings = [f"the truth is lost: {name}" for name in lost]
        findings += ["a violation in exploration"] * bool(plant and plant.violations)
        return "guarded", findings + list({kind: None for k in range(EPISODES) for kind in episode(world, run, k)})


def episode(world, run, number, statuses=None):
    """Yields what goes wrong. Errors keep their signs in half of the episodes, and the driver keeps to one side."""
    rng, guard, values, problem = world.rng, run.guard(), world.moved(), world.problem
    x = np.zeros(world.n)
    x[: world.places] = world.size * rng.uniform(-0.6, 0.9, world.places)
    x[2 : 2 + world.wheeled] = rng.uniform(-np.pi, np.pi)
    scene = in_force = {name: np.array(value) for name, value in world.scene.items()}
    side, wanted = rng.choice([-1, 1], world.n) if number % 2 else None, rng.choice([-1.0, 1], world.m)
    last = problem.nearest_action(np.zeros((1, world.m)))[0]
    try:
        if not guard.reset(y := world.read(x), signals=world.shown(values)):
            return
        for step in range(STEPS):
            if len(run._guard_data.limits.scene) and rng.random() < 0.08:
                guard.set_scene(**(change := world.scene_near(x)))
                scene = scene | change
            wanted = wanted * rng.choice([1, -1], world.m, p=[0.96, 0.04])
            u, status = guard.step(y, wanted, world.shown(values)), guard.status.name
            if statuses is not None:
                statuses.append(status)
            low, high = guard.estimate
            if not ((low <= (near := problem.wrap(x, (low + high) / 2))) & (near <= high)).all():
                yield "the estimate misses the state"
            if status == "BAD_READING":
                yield "the guard doubts a true reading"
            if status == "UNPROVED":
                yield "a plan is lost"
                return
            if step % 10 == 9 and not len(run._guard_data.cells.shape):
                guard.verify()
            plain = {name: value for name, (value, _) in values.items()}
            x = world.step(x[None], (last if "delay" in world.has else u)[None], side, **plain)[0]
            values, last, in_force = world.moved(values), u, scene if status in PROVED else in_force
            if world.violated(x, in_force, values):
                yield f"a step violates, with the status {status}"
                return
            y = world.read(x)
    except neurosee.InputError as error:
        yield f"{type(error).__name__}: {str(error)[:120]}"
