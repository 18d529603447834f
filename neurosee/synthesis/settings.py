"""The numbers and switches of the searches for a terminal set and a guard. No proof depends on any of them."""

from dataclasses import dataclass, field, fields
from enum import Enum, auto
from typing import Annotated

import numpy as np

Share = Annotated[float, "from 0 to 1"]
Numbers = tuple[float, ...]
Table = tuple[tuple[float, float], ...]


class Heuristic(Enum):
    """What a search can do without. `benchmarks/heuristics.py` measures what each is worth."""

    # The first terminal set
    THROUGH_OBSERVER = auto()  # a noisy state is taken for a sensor's readings
    CELLS_FIRST = auto()  # where the user gave the slopes that cells need
    CELLS_LAST = auto()  # a system that cannot rest can still circle
    OTHER_EQUILIBRIA = auto()  # with more room than the nearest has
    GROWN = auto()  # a last turn of the descent, on the size of the set
    TRIALS = auto()  # a set that samples support, where none is proved
    # Families
    FAMILY = auto()  # where one equilibrium would do
    VARIED_POSITIONS = auto()  # the family spans positions that the model depends on
    FOLLOWING = auto()  # the equilibrium moves with the signals
    LEAST_ROOM = auto()  # the room is halved while a set is still found
    OTHER_ROOMS = auto()  # where the first has no proved set
    # The terminal set's bound on the model: its `Form`s, and more pieces for a loop with an observer
    EXPANDED = auto()
    PLAIN = auto()
    SERIES = auto()
    LEADING = auto()
    RECENTRED = auto()
    FINER_PIECES = auto()
    # A larger terminal set, once the parameters have narrowed
    SEARCHED_AGAIN = auto()
    # The stages of tuning
    PLAIN_GAINS = auto()
    OTHER_MODELS = auto()
    NARROW_TUBES = auto()
    ONE_PATH = auto()
    SCALED_GAINS = auto()
    RANDOM_GAINS = auto()
    LAST_TUNING = auto()  # all of them again, with more tries
    # The model in a tube
    WHOLE_POLYNOMIAL = auto()
    PARTIAL_POLYNOMIAL = auto()  # for the parameters' effect; with no Chebyshev model, linearised in them
    CHANNELS = auto()
    PRODUCTS = auto()
    LONG_MEMORY = auto()
    CHEAPEST_MODEL = auto()
    # The guard
    CELL_GUARD = auto()  # beside the one by tubes


class _Checked:
    def __post_init__(self) -> None:
        for each in fields(self):  # type: ignore[arg-type]
            value = getattr(self, each.name)
            if each.type in (Numbers, Table):
                valid = isinstance(value, tuple) and len(value) > 0 and np.isfinite(value).all()
            else:
                valid = 0 <= value <= (1 if each.type == Share else np.inf)
            if not valid or (each.type is int and not isinstance(value, int)):
                raise ValueError(f"{type(self).__name__}.{each.name} cannot be {value!r}")


@dataclass(frozen=True)
class TrialSettings(_Checked):
    """The trials that support an ellipsoid where none is proved."""

    held: Share = 0.85  # of the ellipsoid's size: the ultimate bound must be inside
    steps: int = 600  # in which the backup is driven to its ultimate bound
    margin: float = 1.5  # a factor on the ellipsoid, which trials must withstand since they prove nothing
    error_margin: float = 1.15  # the same on the errors


@dataclass(frozen=True)
class PieceSettings(_Checked):
    """How the parameters' region is cut."""

    each: int = 12  # pieces for each parameter: the remainder falls with the square of their size
    most: int = 256  # in all, since the check's time grows with them
    finer: int = 4  # times as many for a loop with an observer, which has less to spare
    quick: int = 1024  # steps in which that loop has to settle for them to be affordable
    better: float = 0.99  # of the drift: a form that constrains the box has to leave less
    corners: int = 32  # of the region, that are tried for the worst
    few: int = 4  # of those, that a guess then sees
    halvings: int = 4  # of the region, at most, since each part needs a series of its own


@dataclass(frozen=True)
class DescentSettings(_Checked):
    """Gauss-Newton steps on a controller and its box, and the cut ellipsoids that are fitted to their tube."""

    # Shares of the range that an equilibrium keeps from the limits and the constraint. The first gives the nearest.
    clearances: Table = ((0.02, 0.08), (0.15, 0.15), (0.3, 0.25), (0.003, 0.01))
    efforts: Numbers = (0.0, -2.5, -5.0, 2.5)  # log weights on the actions, from the best of which it begins
    # A factor on the drift by small errors alone, and the least share of the room. The smaller keep clear of a jump.
    first_boxes: Table = ((2, 0.05), (1.5, 0.01), (1.1, 0.002), (0.5, 0.001), (0.15, 0.0003))
    stiffness: float = 5  # the log weight that it also tries on the states that the constraint reads
    trusts: Numbers = (0.0, -4.0, 4.0)  # the same on the readings' errors
    # Turn by turn: the power on the share of the box that the drift takes; and the offset, as a share of the room, at
    # which a tube's centre should be able to end.
    turns: Table = ((2, 0.2), (4, 0.2), (6, 0.15), (10, 0.03), (14, 0.0), (20, 0.0))
    newton_steps: int = 8  # in a turn, after which the worst corners are looked for again
    leaps: Numbers = (0, -0.2, 1, 2.5, 6)  # in the logit of a side's share, that are tried before the set is grown
    rays: int = 8  # for each state, along which the size of the set is measured
    roomy: Share = 0.87  # a drift that takes less of the box ends the search
    hopeless: float = 1.3  # and one that takes more ends it without a result
    arrival: float = 3  # the weight on the share that a tube takes as it ends
    slowness: float = 0.01  # the weight on the log of the time to settle, which the check's time grows with
    straying: float = 0.01  # the weight on the change in a turn, which keeps each step well posed
    # Factors on the settled set's ellipsoids and on the roomiest. They are tried in turn, until few slabs will do.
    sizes: Table = ((4, 1), (3, 1), (2.2, 1), (1.6, 1), (1.2, 0.9), (0.8, 0.7), (0.5, 0.5))
    slabs_each: int = 24  # at most, for each of the loop's states: the guard tests them all
    inset: Share = 0.93  # a slab lies within its face by this factor, so that it stands for the faces near that one too


@dataclass(frozen=True)
class FamilySettings(_Checked):
    """Which equilibria a family holds, and how much room there is about each."""

    least_steps: int = 20  # that it is taken to need to stop
    most_steps: int = 1000  # the same, where a speed hardly changes
    roomy: float = 3  # a position whose range is so many times its stopping distance needs a family
    slow: Share = 0.25  # of a signal's half-range: the equilibrium may follow one that changes by less in a step
    most_varied: int = 4  # free positions that the model depends on: each is one more parameter to cut
    spans: Numbers = (1, 0.6, 0.3, 0)  # the shares of their ranges to try
    cheap: float = 10  # times less that an action's change counts than a state's, in the equilibrium under a signal
    first_room: Share = 1 / 8  # of a state's scale: a plan has to end that far from an obstacle
    least_room: Share = 1 / 32  # few tubes would end in less
    spare: float = 1.6  # times the least room that will do: a tube is wider than the loop's ultimate bound
    wider: float = 3  # times the scale, as a last try: coarse actions can need far more room than it takes to stop
    singly: int = 3  # states that the constraint reads, whose room is then lowered one by one
    anchors: int = 400  # at which the feedforward is fitted
    most_terms: int = 16  # of the feedforward, which the guard works out at every step
    close: Share = 5e-4  # of an action's range: a fit that misses by less is left as it is
    brakes: int = 243  # actions that are tried for a standstill: all the extremes of five
    braking_steps: int = 2000  # that each is given to reach its stops


@dataclass(frozen=True)
class GivenSettings(_Checked):
    """The attack on a safe start that the user gives, and the way in which its proof is tried."""

    samples: int = 4000
    elite: int = 48  # of those, from which an attack climbs
    children: int = 192  # in each generation
    steps: int = 600  # for which the backup is attacked, and in which a single state has to be back
    tried: int = 128  # states on its edge, that tell how many steps the proof needs
    at_edge: Share = 0.02  # of a state's range: a set that comes so near a limit is cut along that state


@dataclass(frozen=True)
class NarrowingSettings(_Checked):
    """How long the parameters' region is contracted, and which frame it is given."""

    passes: int = 24
    progress: Share = 0.9  # a pass that leaves more of the width has stalled
    most_pieces: int = 64
    wider: float = 1.15  # a frame whose long edges widen the bounds on a step by more is not taken
    edges: float = 0.5  # the weight of the parameters' own ranges, beside their effect


@dataclass(frozen=True)
class TuningSettings(_Checked):
    """The search for a tube's gains and model. A merit is the share of pairs that is proved, less for long plans."""

    pairs: int = 150  # on which a merit is measured
    many_pairs: int = 1200  # among which those at the zone's edge are looked for
    heats: int = 6  # in which the pairs are taken, so that a poor candidate is given up early
    behind: float = 2.5  # pairs by which it then trails
    outward: float = 1.06  # a factor on states: beyond a zone that is only an estimate, a guard may prove more
    few: Share = 0.3  # where less of the zone is proved, gentler pairs tell more
    good: Share = 0.85  # below this merit, more kinds of model are tried
    efforts: Numbers = (0.0, -2.5, 2.5, -5.0)  # log weights on the actions
    longest: int = 600  # steps in a plan
    long_memory: int = 128  # steps
    worth: Share = 0.015  # the merit for which that, products or longer plans are worth their time and RAM
    most_products: int = 6  # parameters: each one adds a copy of every generator
    second_path: Share = 0.01  # the merit for which the backup's path is worth its time
    narrow: Table = ((24, 1.0), (14, 0.3))  # strides of a tube that is to be narrow, and the weight on its actions
    times: Numbers = (0.3, 0.6, 1.0)  # of those steps: when its box is looked at
    edge: float = 10  # a share of the room counts for more as it nears the whole
    newton_steps: int = 10  # toward a narrow tube
    straying: float = 0.003  # the weight on its log weights, which keeps each step well posed
    progress: Share = 0.003  # the random search ends when a third of its tries in a row bring less
    most_work: float = 8e10  # or at this sum of steps times generators times states squared: about a minute
    failing: int = 15  # steps that a tube is taken to have run before it failed


@dataclass(frozen=True)
class ModelSettings(_Checked):
    """The polynomials that may stand for the model in a tube. Errors are in shares of a step's other errors."""

    wanted: float = 0.005  # the error that is asked of a Chebyshev model
    useless: float = 30  # and the one that is too much
    trimmed: float = 0.01  # the terms that go into an output's error together
    least: float = 0.003  # a term that is worth a node
    curved: float = 2  # an axis with less in its curved terms is whole in every box
    boxes: Numbers = (0.6, 0.35)  # shares of the way from the equilibrium to the limits, for the smaller ones
    many_terms: int = 200  # for an output: with more, a smaller box is worth a polynomial of its own
    most_terms: int = 1500
    halvings: int = 14  # of the box, for the remainder of a model that is made linear in its parameters
    matters: float = 1.05  # an axis that raises that remainder's slopes by less is left whole in every box
    negligible: float = 0.01  # smaller terms of that line are left to its remainder
    pairs: int = 600  # on which a finished guard's model is chosen
    channels: Numbers = (0, 1, 2, 3, 5)  # counts that are tried, beside one for each state
    slightly: Share = 0.002  # of the merit, that a cheaper model may cost
    typical: int = 12  # the step of a tube at which its cost is taken


@dataclass(frozen=True)
class RoundSettings(_Checked):
    """How much is searched for a guard. What is done at the last is kept, so it is done with more care."""

    tries: int = 40  # of the random search for gains
    last_tries: int = 200
    pairs: int = 100  # on which the share of the zone that is proved is measured
    last_pairs: int = 300
    enough: Share = 0.7  # where tubes prove a smaller share, more is tried
    enough_at_last: Share = 0.95
    plenty: Share = 0.97  # where they prove this much, their gains are left as they are
    narrower: Share = 0.85  # of the parameters' effect, since the gains were found: others are worth looking for
    enlarged: Share = 0.7  # the same for a larger terminal set
    scatter: Share = 0.04  # so they are if the share has fallen by more than this
    spares_cells: Share = 0.85  # tubes can prove most of a small zone and none of its edge, where it has to grow


@dataclass
class Record:
    """The heuristics that applied, and those with a result that was taken, if only until a better one came."""

    reached: set[Heuristic] = field(default_factory=set)
    kept: set[Heuristic] = field(default_factory=set)


@dataclass(frozen=True)
class Settings:
    """The heuristics that are `off` are never tried. A `record` is told of the others."""

    trials: TrialSettings = field(default_factory=TrialSettings)
    pieces: PieceSettings = field(default_factory=PieceSettings)
    descent: DescentSettings = field(default_factory=DescentSettings)
    family: FamilySettings = field(default_factory=FamilySettings)
    given: GivenSettings = field(default_factory=GivenSettings)
    narrowing: NarrowingSettings = field(default_factory=NarrowingSettings)
    tuning: TuningSettings = field(default_factory=TuningSettings)
    model: ModelSettings = field(default_factory=ModelSettings)
    rounds: RoundSettings = field(default_factory=RoundSettings)
    off: frozenset[Heuristic] = frozenset()
    record: Record | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if others := self.off - set(Heuristic):
            raise ValueError(f"Settings.off takes Heuristics, got {sorted(map(repr, others))}")
        if self.off >= {Heuristic.EXPANDED, Heuristic.PLAIN}:
            raise ValueError("a terminal set needs EXPANDED or PLAIN: the other forms do not serve every model")

    def tries(self, name: Heuristic | None) -> bool:
        """Ask only of one that applies. None stands for what no search can do without."""
        if self.record is not None and name is not None:
            self.record.reached.add(name)
        return name not in self.off

    def keep(self, name: Heuristic | None) -> None:
        if self.record is not None and name is not None:
            self.record.kept.add(name)


USUAL = Settings()
