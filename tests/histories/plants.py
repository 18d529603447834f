"""Small plants whose features are drawn independently, and the problems that state them.

The first axis is a position with or without a speed. A second axis, if there is one, is a position alone.
"""

from dataclasses import dataclass, fields
from itertools import product

import numpy as np

import neurosee

DT, TURN = 0.1, 2 * np.pi
POST = 0.03  # a post's radius, as a share of the reach of the state that it blocks


def pick(rng, *options, weights=None):
    shares = None if weights is None else np.divide(weights, sum(weights))
    return options[rng.choice(len(options), p=shares)]


def chance(rng, probability):
    return bool(rng.random() < probability)


@dataclass(frozen=True)
class Limits:
    """The shares of a design's limits that a problem allows."""

    action: float = 1.0
    position: float = 1.0
    speed: float = 1.0


@dataclass(frozen=True)
class Design:
    """A plant, with its true parameters. The defaults are a cart between two walls, read exactly."""

    has_speed: bool = True
    ends: tuple = ("walls",)  # of each axis: walls, angle, one wall, or none
    reach: float = 1.0  # from the middle of an axis to its wall
    top_speed: float = 1.0
    seam: float = 0.0  # an angle's lower limit
    heater: bool = False  # the first position leaks, and actions are one-sided, so the idle action holds nothing
    sag: float = 0.0  # a force that goes with the sine of the first position
    cam: tuple = ()  # a force just past the seam: where it peaks, where it ends, and its height
    ode: bool = False
    gain: float = 2.0
    pace: float | None = None  # a second parameter, between the speed and the position
    errors: str = "none"  # within their bounds: none, inside, at either bound, or at one bound
    disturbed: bool = False
    read: str = "exactly"  # or with noise, by a sensor of the positions, or by a sensor of all
    noise: float = 0.0
    initial_speed: float = 0.01
    workspace: tuple = ()  # its shares of the reach and of the top speed
    stops: bool = False  # the speed saturates at its limits; with no speed, the first position does
    choices: int = 0  # of each action, if they are discrete
    delay: int = 0
    action_change: float | None = None
    power: bool = False  # a pair constraint
    wind: bool = False  # a measured signal
    wind_change: float | None = None
    gust: bool = False  # an unmeasured signal
    fence: str = "none"  # or a fixed wall; or in a scene, a wall, a wall that sways with the wind, or posts
    posts: int = 0
    backup: tuple = ()  # the user's own gains, on a position and on a speed
    safe_start: tuple = ()  # the user's own box, in shares of the reach and of the top speed

    def __str__(self):
        drawn = (field.name for field in fields(self) if getattr(self, field.name) != field.default)
        return f"Design({', '.join(f'{name}={getattr(self, name)!r}' for name in drawn)})"

    @property
    def kinds(self):
        """For each state, its axis's ends, or `speed`."""
        return np.array([self.ends[0], *["speed"] * self.has_speed, *self.ends[1:]])

    @property
    def m(self):
        return len(self.ends)

    @property
    def kept(self):
        """How many of the last commands matter."""
        return max(self.delay, int(self.action_change is not None))

    @property
    def middle(self):
        middle = np.where(self.kinds == "angle", self.seam + np.pi, 0.0)
        middle[0] += 0.7 * self.heater
        return middle

    @property
    def stopped(self):
        return self.stops & (np.arange(len(self.kinds)) == self.has_speed)

    @property
    def reads(self):
        return np.flatnonzero((self.kinds != "speed") | (self.read != "sensor of the positions"))

    @property
    def hides_a_state(self):
        return len(self.reads) < len(self.kinds)

    @property
    def truth(self):
        return {"gain": self.gain} | ({} if self.pace is None else {"pace": self.pace})

    @property
    def half_width(self):
        return np.where(self.kinds == "speed", 2e-3, 1e-4)

    @property
    def disturbance(self):
        return self.disturbed * self.half_width

    @property
    def signals(self):
        declared = {"wind": neurosee.Signal(-0.2, 0.2, change=self.wind_change)} if self.wind else {}
        return declared | ({"gust": neurosee.Signal(-0.05, 0.05, measured=False)} if self.gust else {})

    @property
    def fenced(self):
        """The state that the constraint is about."""
        return int(np.argmax(self.kinds != "angle"))

    @property
    def scene(self):
        middle, reach = self.middle[self.fenced], self.radii(Limits())[self.fenced]
        if self.fence == "posts":
            return {"posts": middle + reach * np.linspace(0.6, 0.62, self.posts)}
        return {"wall": middle + 0.7 * reach} if self.fence in ("wall", "swaying wall") else {}

    def radii(self, limits):
        """A stop is a part of the plant, so no problem can move it."""
        speeds = self.kinds == "speed"
        shares = np.where(self.stopped, 1.0, np.where(speeds, limits.speed, limits.position))
        return np.where(self.kinds == "angle", np.pi, shares * np.where(speeds, self.top_speed, self.reach))

    def is_in_workspace(self, x):
        """Surely, under any limits that a history draws. A position that the model does not read always is."""
        position, speed = self.workspace or (1.0, 1.0)
        shares = np.where(self.kinds == "speed", speed, position)
        bounded = (shares < 1) | np.isin(self.kinds, ("one wall", "none"))
        matters = (self.kinds == "speed") | ((np.arange(len(x)) == 0) & bool(self.sag or self.heater))
        beyond = np.abs(x - self.middle) > shares * self.radii(Limits(position=0.8, speed=0.6))
        return not (beyond & bounded & matters & (self.kinds != "angle")).any()

    def state_limits(self, limits):
        low = np.where(np.isin(self.kinds, ("one wall", "none")), -np.inf, self.middle - self.radii(limits))
        return np.stack([low, np.where(self.kinds == "none", np.inf, self.middle + self.radii(limits))], 1)

    def action_limits(self, limits):
        return limits.action * np.array([(0.0 if self.heater else -1.0, 1.0), (-1.0, 1.0)][: self.m])

    def actions(self, limits):
        """A row for each, if they are discrete."""
        return np.array(list(product(*(np.linspace(*ends, self.choices) for ends in self.action_limits(limits)))))

    def nearest_action(self, limits, u):
        if not self.choices:
            return np.clip(u, *self.action_limits(limits).T)
        actions = self.actions(limits)
        return actions[np.abs(actions - u).sum(1).argmin()]

    def has_action(self, limits, u):
        return bool(np.abs(self.nearest_action(limits, u) - u).max() <= 1e-9)

    def clamped(self, x, states=slice(None)):
        if not self.stops:
            return x
        return np.where(self.stopped[states], np.clip(x, *self.state_limits(Limits())[states].T), x)

    def initial(self, limits):
        """Where the plant may be at a reset that moves it."""
        hidden = (self.kinds == "speed") & self.hides_a_state
        return np.where(hidden[:, None], [-self.initial_speed, self.initial_speed], self.state_limits(limits))

    def wrapped(self, x, kinds=None):
        return np.where((self.kinds if kinds is None else kinds) == "angle", (x - self.seam) % TURN + self.seam, x)

    def model(self, share=1.0):
        """Of this share of a step."""
        has_speed, second, heater, sag, cam = self.has_speed, self.m > 1, self.heater, self.sag, self.cam
        middle, seam = float(self.middle[0]), self.seam

        def rates(x, u, gain, pace=1.0, wind=0.0, gust=0.0):
            force = gain * u[:, 0] + wind + gust
            if heater:
                force = force - x[:, 0]
            if sag:
                force = force - sag * np.sin(x[:, 0] - middle)
            if cam:
                force = force + np.interp(x[:, 0], seam + np.array([0, *cam[:2], TURN]), [0, cam[2], 0, 0])
            first = [pace * x[:, 1], force] if has_speed else [force]
            return np.stack([*first, u[:, 1]] if second else first, 1)

        def step(x, u, gain, pace=1.0, wind=0.0, gust=0.0):
            return x + share * DT * rates(x, u, gain, pace, wind, gust)

        return neurosee.Ode(rates, dt=share * DT) if self.ode else step

    def constraint(self):
        at = self.fenced
        middle, reach = float(self.middle[at]), float(self.radii(Limits())[at])
        return {
            "none": None,
            "fixed wall": lambda x: x[:, at] - middle - 0.7 * reach,
            "wall": lambda x, wall: x[:, at] - wall,
            "swaying wall": lambda x, wall, wind: x[:, at] - wall + 0.2 * reach * wind,
            "posts": lambda x, posts: POST * reach - np.abs(x[:, at : at + 1] - posts),
        }[self.fence]

    def pair_constraint(self):
        at = int(self.has_speed)
        middle, reach = float(self.middle[at]), float(self.radii(Limits())[at])
        return (lambda x, u: u[:, 0] * (x[:, at] - middle) / reach - 0.5) if self.power else None

    def controller(self, gains, limits):
        """Linear feedback toward the middle, within the action limits."""
        matrix, middle, (low, high) = np.zeros((len(self.kinds), self.m)), self.middle, self.action_limits(limits).T
        matrix[np.flatnonzero(self.kinds != "speed"), np.arange(self.m)] = gains[0]
        matrix[self.kinds == "speed", 0] = gains[1]
        holding = 0.35 * self.heater * (np.arange(self.m) == 0)
        return lambda x: np.clip(holding - (x - middle) @ matrix, low, high)

    def problem(self, limits):
        ranges = {"gain": (1.6, 2.4)} | ({} if self.pace is None else {"pace": (0.9, 1.2)})
        middle, speeds, angles = self.middle, self.kinds == "speed", self.kinds == "angle"
        more = {"actions": self.actions(limits)} if self.choices else {"action_limits": self.action_limits(limits)}
        if self.workspace:
            radii = self.radii(limits) * np.where(angles, 1, np.where(speeds, self.workspace[1], self.workspace[0]))
            more["workspace"] = np.stack([middle - radii, middle + radii], 1)
        if self.read.startswith("sensor"):
            more["sensor"] = neurosee.Sensor(self.reads.tolist(), noise=self.noise)
            more["initial"] = self.initial(limits) if self.hides_a_state else None
        else:
            more["noise"] = self.noise
        if self.backup:
            more["backup"] = self.controller(self.backup, limits)
        if self.safe_start:
            box = np.minimum(self.radii(Limits()), 2) * np.where(speeds, self.safe_start[1], self.safe_start[0])
            more["safe_start"] = lambda x: np.max(np.abs(x - middle) - box, axis=1)
        return neurosee.Problem(
            state_limits=self.state_limits(limits),
            prior=neurosee.ParametricPrior(self.model(), ranges, half_width=self.half_width),
            disturbance=self.disturbance,
            angles=np.flatnonzero(angles).tolist(),
            clamped=np.flatnonzero(self.stopped).tolist(),
            delay=self.delay,
            action_change=self.action_change,
            pair_constraint=self.pair_constraint(),
            signals=self.signals or None,
            constraint=self.constraint(),
            scene=self.scene or None,
            **more,
        )


def draw_design(rng, odds):
    """Any features may come together, but many at once are rarer, since a run's searches grow with its states."""
    while True:
        design = _draw_features(rng, odds)
        states = len(design.kinds) + design.kept * design.m + design.power + design.wind
        size = (
            states
            + (design.read != "exactly")
            + (design.m - 1 + design.ode + bool(design.scene) + bool(design.backup)) / 2
        )
        if chance(rng, 0.15 ** (size - 4)):
            return design


def _draw_features(rng, odds):
    """One feature depends on another only where the docs, or plain sense, do not let the two go together."""

    def between(low, high):
        return round(float(rng.uniform(low, high)), 3)

    has_speed = chance(rng, odds.speed)
    ends = [pick(rng, "walls", "angle", "one wall", "none", weights=odds.ends)]
    ends += [pick(rng, "walls", "angle")] * chance(rng, 0.5 if ends == ["angle"] else 0.05)
    if not (has_speed or {"walls", "one wall"} & set(ends)):  # nothing could be broken
        ends[0] = "walls"
    heater = not has_speed and ends[0] == "walls" and chance(rng, 0.5)
    read = pick(rng, "exactly", "with noise", "sensor of the positions", "sensor of all", weights=odds.read)
    ode, wind = chance(rng, odds.ode), chance(rng, odds.wind)
    delay = pick(rng, 1, 1, 2) * chance(rng, odds.delay)
    action_change = pick(rng, 0.25, 0.25, 0.6) if chance(rng, odds.action_change) else None
    fence = pick(rng, "none", "fixed wall", "wall", "posts", weights=odds.fence)
    backup = (between(0.5, 1.5), between(0.8, 1.5)) * chance(rng, odds.backup)
    may_have_safe_start = backup and not (read.startswith("sensor") or delay or action_change)
    may_stop = (fence != "none" and ends[0] == "walls") or (has_speed and ends[0] in ("walls", "one wall"))
    return Design(
        has_speed=has_speed,
        ends=tuple(ends),
        reach=0.3 if heater else pick(rng, 1.0, 2.0, 10.0, weights=(3, 2, 1)),
        top_speed=pick(rng, 1.0, 2.0),
        seam=pick(rng, 0.0, -np.pi) if "angle" in ends else 0.0,
        heater=heater,
        sag=between(0.2, 0.6) if chance(rng, odds.sag) else 0.0,
        cam=(between(0.002, 0.02), between(0.05, 0.2), between(0.5, 3))
        * (ends[0] == "angle" and not ode and chance(rng, 0.5)),
        ode=ode,
        gain=pick(rng, 1.6, 2.4, between(1.6, 2.4), weights=(1, 1, 3)),
        pace=pick(rng, 0.9, 1.2, between(0.9, 1.2)) if has_speed and chance(rng, odds.pace) else None,
        errors=pick(rng, "none", "inside", "at either bound", "at one bound"),
        disturbed=chance(rng, 0.15),
        read=read,
        noise=0.0 if read == "exactly" else pick(rng, 2e-4, 5e-4, 2e-3),
        initial_speed=pick(rng, 0.01, 0.1, weights=(3, 1)),
        workspace=(pick(rng, 1.0, 0.5), pick(rng, 1.0, 0.5, 0.3, 0.3)) * chance(rng, odds.workspace),
        stops=may_stop and chance(rng, odds.stops),
        choices=pick(rng, 5, 9) * (chance(rng, odds.discrete) and not (action_change or backup)),
        delay=delay,
        action_change=action_change,
        power=chance(rng, 0.12),
        wind=wind,
        wind_change=pick(rng, None, 0.02, weights=(2, 1)) if wind else None,
        gust=chance(rng, 0.12),
        fence="swaying wall" if fence == "wall" and wind and chance(rng, 0.5) else fence,
        posts=pick(rng, 1, 5, 40, 40) if fence == "posts" else 0,
        backup=backup,
        safe_start=(between(0.05, 0.2), between(0.1, 0.5)) if may_have_safe_start and chance(rng, 0.8) else (),
    )
