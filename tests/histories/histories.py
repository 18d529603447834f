"""What happens to a plant: a log, the legs of one run, and the uses to which that run is then put."""

from dataclasses import dataclass

import numpy as np

from tests.histories.odds import SUBJECTS
from tests.histories.plants import Design, Limits, chance, draw_design, pick
from tests.histories.rig import Mishaps


@dataclass(frozen=True)
class Log:
    steps: int
    mishaps: Mishaps
    as_series: bool


@dataclass(frozen=True)
class Leg:
    """One opening of the run's folder. Each after the first resumes it."""

    way: str  # log alone, explore, simulation, ask and tell, or step
    limits: Limits
    rounds: int = 2  # in all, with those of the legs before
    ending: str = "finished"  # or abandoned, copied, stopped, or left between episodes
    ends_after: int = 0  # steps, unless it is finished
    at_first_command: bool = False  # whether a kill then waits for an episode's first
    moves: float = 0.0  # the chance that a reset moves the plant
    placeable: bool = False  # whether such a reset puts it where it is asked to
    tells_recent: bool = False  # even where the docs let the last commands go without saying
    signals_move_at_resets: bool = False
    signals_to: str = "both"  # which of ask and tell first gets the new values
    mishaps: Mishaps = Mishaps()  # noqa: RUF009 (it is frozen)


@dataclass(frozen=True)
class Use:
    """Episodes under the finished run."""

    way: str  # guard, SafetyFilter, or filter
    episodes: int
    budget: float | None = None  # as a multiple of about the least that is accepted
    new_scenes: float = 0.0  # the chance of one before an episode, and ten times that of one before a step
    tells_recent: bool = False
    mishaps: Mishaps = Mishaps()  # noqa: RUF009 (it is frozen)


@dataclass(frozen=True)
class History:
    seed: int
    design: Design
    legs: tuple
    uses: tuple = ()
    log: Log | None = None
    saturation: float = np.inf  # a leg that allows larger actions has a false prior

    def __str__(self):
        saturation = [f"the motor saturates at {self.saturation}"] * (self.saturation < np.inf)
        parts = [self.design, *saturation, *[self.log] * (self.log is not None), *self.legs, *self.uses]
        return "\n".join([f"history {self.seed}", *(f"  {part}" for part in parts)])


def draw_history(seed):
    """Seeds take the subjects in turn."""
    odds = list(SUBJECTS.values())[seed % len(SUBJECTS)]
    design, rng = draw_design(np.random.default_rng([seed, 0]), odds), np.random.default_rng([seed, 1])
    count, legs = pick(rng, 1, 2, 3, weights=odds.legs), []
    for index in range(count):
        legs.append(_draw_leg(rng, odds, legs[-1] if legs else None, last=index == count - 1))
    log = None
    if legs[0].way == "log alone" or chance(rng, odds.log):
        mishaps = _draw_mishaps(rng, odds)
        sensed = design.read.startswith("sensor")  # only a log of readings may hold NaN
        log = Log(pick(rng, 3, 10, 50), Mishaps(mishaps.lost * sensed, mishaps.wrong), sensed or chance(rng, 0.5))
    uses = [_draw_use(rng, odds, "guard", 40), *(_draw_use(rng, odds, "guard", 60, budget=True) for _ in range(3))]
    uses += [_draw_use(rng, odds, "SafetyFilter", 10), _draw_use(rng, odds, "filter", 12)]
    saturation = legs[-1].limits.action if chance(rng, 0.7) else np.inf
    return History(seed, design, tuple(legs), tuple(uses), log, saturation)


def _draw_mishaps(rng, odds):
    return Mishaps(*(pick(rng, 0.02, 0.1) * chance(rng, each) for each in (odds.lost, odds.wrong)))


def _draw_leg(rng, odds, earlier, last):
    """`step` is seldom run to its end, since that waits for a second process and does not replay step for step."""
    weights = np.multiply(odds.way, (not earlier, 1, 1, 1, 0.15 if last else 1))
    way = pick(rng, "log alone", "explore", "simulation", "ask and tell", "step", weights=weights)
    endings = dict.fromkeys(("explore", "simulation"), (2, 1, 1, 0, 0))
    endings |= {"ask and tell": (1, 1, 1, 1, 3), "step": (0, 2, 2, 1, 0)}
    ending = "left" if way == "ask and tell" and chance(rng, 0.5) else "finished"
    if way in endings and not last:
        ending = pick(rng, "finished", "abandoned", "copied", "stopped", "left", weights=endings[way])
    limits = earlier.limits if earlier else Limits()
    if chance(rng, odds.new_limits if earlier else 0.1):
        limits = Limits(pick(rng, 1.0, 0.8, 0.7), pick(rng, 1.0, 0.8), pick(rng, 1.0, 0.6))
    rounds = (earlier.rounds if earlier else 1) + pick(rng, 1, 2)
    ends_after = 0 if ending == "finished" else int(rng.integers(1, 100))
    at_first_command = ending in ("abandoned", "copied") and chance(rng.spawn(1)[0], 0.3)
    return Leg(
        way=way,
        limits=limits,
        rounds=1 if way == "log alone" else rounds,
        ending=ending,
        ends_after=0 if at_first_command and way == "step" else ends_after,  # by `step`, a leg is one episode
        at_first_command=at_first_command,
        moves=pick(rng, 0.0, 0.5, 1.0, weights=odds.moves),
        placeable=chance(rng, 0.5),
        tells_recent=chance(rng, 0.3),
        signals_move_at_resets=chance(rng, 0.6),
        signals_to=pick(rng, "ask", "tell", "both"),
        mishaps=Mishaps() if way == "simulation" else _draw_mishaps(rng, odds),
    )


def _draw_use(rng, odds, way, episodes, budget=False):
    multiple = round(float(8 ** rng.random()), 2) if budget else None
    return Use(way, episodes, multiple, pick(rng, 0.0, 0.5, 0.5), chance(rng, 0.5), _draw_mishaps(rng, odds))
