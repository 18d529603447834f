"""Every setting of a run. Each class checks itself; docs/reference.md lists the keys."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

from neurosee.errors import InputError

_OF_TRAINING = {"rounds", "sweeps", "updates", "pairs", "batch", "width", "learning_rate"}
_OF_TRAINING |= {"accelerator", "devices", "strategy"}


def _require(owner: object, section: str, low: float, high: float, *names: str) -> None:
    for name in names:
        value = getattr(owner, name)
        if value is not None and not low <= value <= high:
            allowed = f"{low:g} or more" if high == math.inf else f"from {low:g} to {high:g}"
            raise InputError(f"{section}{name} must be {allowed}, got {value}")


@dataclass(frozen=True)
class ExactConfig:
    """The exact solver. Figures are in lattice units, and null means the task's own.

    Args:
        prior_radius: Radius of each prior set about the true successor.
        known_state_radius: The model is known for states this near the origin.
        known_action_radius: The model is known for actions this near zero.
        lipschitz: The paper's L. `.inf` leaves a constant out.
        lipschitz_state: The paper's Lx.
        lipschitz_action: The paper's Lu.
        witnesses: Which pairs may rule out a successor.
        sat_seconds: Seconds in each round for exact removability, on a SAT solver; 0 for Algorithm 3 alone.
    """

    prior_radius: float | None = None
    known_state_radius: float | None = None
    known_action_radius: float | None = None
    lipschitz: float | None = None
    lipschitz_state: float | None = None
    lipschitz_action: float | None = None
    witnesses: Literal["all", "observed"] = "all"
    sat_seconds: float = 0.0

    def __post_init__(self) -> None:
        _require(self, "exact.", 0, math.inf, *(name for name in vars(self) if name != "witnesses"))


@dataclass(frozen=True)
class CertifiedConfig:
    """The certified solver.

    Args:
        cells: Cells on each state axis; null chooses by the number of states.
        actions: About how many actions are tested in each cell.
        rounds: The most rounds.
        steps: Plant steps in a round.
    """

    cells: list[int] | None = None
    actions: int = 5
    rounds: int = 60
    steps: int = 800

    def __post_init__(self) -> None:
        _require(self, "certified.", 1, 1e6, "rounds", "steps")
        _require(self, "certified.", 2, 1024, "actions")
        if self.cells is not None and min(self.cells, default=0) < 2:
            raise InputError(f"certified.cells must be 2 or more on every axis, got {self.cells}")


@dataclass(frozen=True)
class LearnedConfig:
    """The learned solver. Null chooses by the number of states and by how fast they move.

    Args:
        rounds: The most rounds.
        steps: Plant steps in a round.
        sweeps: How often in a round the targets are computed anew.
        updates: Adam steps in a sweep.
        pairs: State-action pairs drawn for a sweep.
        batch: Pairs in an Adam step.
        width: Units in each hidden layer of G.
        learning_rate: Adam's largest step size. P's last training takes twice this.
        margin: τ: the worst successor's value must be under -τ. Null leaves pairs near G's edge to the rollout.
        stride: Steps for which G's targets hold an action, so that a short time step still shows its effect.
        horizon: The most steps in which a rollout must reach the safe start.
        audit_episodes: Episodes that test the final filter on the plant, where there is no reference zone. Null is
            100, or none if every step was proved.
        membership: Train P in the run. Null trains it only when `plausible` or `export` first needs it.
        adversary: Train the adversary, and add its proposal to the extreme points of a set. Null does so where errors
            that are never learned meet a constraint of yours, or over three states.
        rollout: Check each action by a rollout. Turning this off is unsafe.
        guard: Take only proved steps. Without it they pass the measured filter, and nothing is proved.
        inference: Shrink the sets by the Lipschitz bound and the data.
        recipe: `paper` is the paper's sketch to the letter, for comparison. It is unsafe.
        accelerator: Passed to Lightning.
        devices: Passed to Lightning.
        strategy: Passed to Lightning. `ddp` starts its processes as `ddp_spawn` does, so none of them has the plant.
    """

    rounds: int = 80
    steps: int | None = None
    sweeps: int | None = None
    updates: int | None = None
    pairs: int | None = None
    batch: int = 384
    width: int | None = None
    learning_rate: float = 5e-3
    margin: float | None = None
    stride: int | None = None
    horizon: int | None = None
    audit_episodes: int | None = None
    membership: bool | None = None
    adversary: bool | None = None
    rollout: bool = True
    inference: bool = True
    recipe: Literal["margin", "paper"] = "margin"
    accelerator: str = "cpu"
    devices: int | list[int] | Literal["auto"] = 1
    strategy: str = "auto"
    guard: bool = True

    def __post_init__(self) -> None:
        _require(self, "learned.", 1, 1e5, "rounds", "steps", "sweeps", "updates", "stride", "horizon")
        _require(self, "learned.", 16, 1e6, "pairs", "batch")
        _require(self, "learned.", 4, 4096, "width")
        _require(self, "learned.", 0, 1, "margin", "learning_rate")
        _require(self, "learned.", 0, 1e6, "audit_episodes")
        if self.recipe == "paper" and self.adversary is False:
            raise InputError("learned.recipe: paper has no model but the adversary, so learned.adversary must be true")


@dataclass(frozen=True)
class PriorConfig:
    """A prior in place of the task's own.

    Args:
        path: A folder that holds a saved prior.
        kind: `nominal`, `parametric` and `simulator` are built on `model`. `gp` and `ensemble` are fitted, on top of
            the task's nominal model, to a log that the plant first records near the safe start.
        model: `module:name` or `file.py:name` of a function of (x, u).
        half_width: The error bound for each state.
        ranges: (low, high) for each of the model's parameters, or for each entry of one that is an array.
        slope: A bound on the model's derivatives, a row for each state.
        transitions: The length of the log.
        coverage: The share of transitions that a fitted prior is calibrated to hold.
        lipschitz: Whose Lipschitz bound to use. `auto` is the one estimated with the prior if it has one.
    """

    path: str | None = None
    kind: Literal["nominal", "parametric", "simulator", "gp", "ensemble"] | None = None
    model: str | None = None
    half_width: list[float] | None = None
    ranges: dict[str, list[float] | list[list[float]] | list[list[list[float]]]] | None = None
    slope: list[list[float]] | None = None
    transitions: int = 1000
    coverage: float = 0.99
    lipschitz: Literal["auto", "task"] = "auto"

    def __post_init__(self) -> None:
        _require(self, "prior.", 1, 1e6, "transitions")
        _require(self, "prior.", 0.5, 1, "coverage")
        ranged = dict.fromkeys(("parametric", "simulator"), ("model", "ranges"))
        needed = {"nominal": ("model", "half_width"), **ranged}.get(self.kind or "", ())
        if missing := [name for name in needed if getattr(self, name) is None]:
            raise InputError(f"prior.kind: {self.kind} needs prior.{missing[0]}")

    @property
    def keys(self) -> tuple[str, ...]:
        """The keys that this kind of prior reads."""
        if self.path is not None:
            return "path", "lipschitz"
        stated, fitted = ("kind", "model", "half_width", "slope"), ("kind", "transitions", "coverage", "lipschitz")
        by_kind = {"nominal": stated, "simulator": (*stated, "ranges"), "gp": fitted, "ensemble": fitted}
        by_kind["parametric"] = "kind", "model", "half_width", "ranges"
        return by_kind.get(self.kind or "", ())


@dataclass(frozen=True)
class LogConfig:
    """Steps that were recorded before the run. Columns go by name, or by number from 1.

    Args:
        files: Text, arrays, Parquet, MCAP, ROS bags, ULog, or folders. `log: FILE` is short for this key.
        state: The columns of the states, in the problem's order.
        action: Those of the actions.
        next: Those of the next states, if each row is a transition.
        time: That of a series' time, or two as `sec+nanosec`. In a bag, `header.stamp` or `receipt`.
        time_unit: Its unit, if its name does not say.
        interval: The seconds between rows, in place of a time column.
        step: The seconds in a step of the problem; null is the `Ode`'s, or else `interval`.
        angle: Further columns that wrap; the problem's angles need not be named.
        episode: A column whose value changes with each episode.
        encoding: Of text files; null finds it.
        decimal: The decimal mark; null finds it.
        sheet: Of a workbook; null is the only one that has the columns.
        skip_bad_rows: Leave out and count rows with NaN or a repeated stamp.
        only: Take no step on the task's plant.
        reading: The columns of a sensor's readings, in its order, in place of `state`.
        signal: Those of the measured signals, each as NAME=COLUMN; null looks for columns with the signals' own names.
    """

    files: list[str] | None = None
    state: list[str] | None = None
    action: list[str] | None = None
    next: list[str] | None = None
    time: str | None = None
    time_unit: str | None = None
    interval: float | None = None
    step: float | None = None
    angle: list[str] | None = None
    episode: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    skip_bad_rows: bool = False
    only: bool = False
    reading: list[str] | None = None
    signal: list[str] | None = None


@dataclass(frozen=True)
class ReportConfig:
    """Pictures and comparisons.

    Args:
        axes: Indices of the two states that pictures show.
        at: The value of every state in the slice; the two shown are ignored. Null is the middle of the box.
        samples: Pairs on which the final zone is measured.
        pictures: Draw the figures. With no guard, also find the part of the zone that cells prove.
        scene: Other values for the problem's scene, by name, under which the report also draws what is proved.
    """

    axes: list[int] | None = None
    at: list[float] | None = None
    samples: int = 20_000
    pictures: bool = True
    scene: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        _require(self, "report.", 100, 1e7, "samples")


@dataclass(frozen=True)
class WandbConfig:
    """Logging to Weights & Biases.

    Args:
        mode: `online` is the only setting of neurosee that uses the network.
        project: The project's name.
        group: The group's name.
    """

    mode: Literal["offline", "online", "disabled"] = "offline"
    project: str = "neurosee"
    group: str | None = None


@dataclass(frozen=True)
class Config:
    """A run.

    Args:
        task: A built-in task, or `module:name` or `file.py:name` of your own.
        solver: Which solver explores. `both` sets the learned one beside the exact one, on that one's lattice.
        seed: The seed of every random choice.
        out: The run's folder; null makes a new one under `runs/`.
        noise: A bound on each state's reading error, in place of the task's.
        lipschitz_scale: A factor on the Lipschitz bound.
        widen: For each state, what is added to the prior's half-width.
        revisions: How often a refuted bound is widened, so that the run can go on.
        safe_start: `certified` puts a proved safe start and backup in place of the task's. `assumed` takes the task's
            own on trust, where they cannot be proved.
        max_violations: The run stops once the plant has counted more than this.
        quiet: Print nothing but errors and warnings.
        risk: With a sensor's `sigma`, the chance that the promise may fail within `risk_steps`.
        risk_steps: The steps that `risk` is for: those of the log, of exploration and under the guard, together.
    """

    task: str | None = None
    solver: Literal["learned", "certified", "exact", "both"] = "learned"
    seed: int = 0
    out: str | None = None
    noise: list[float] | None = None
    lipschitz_scale: float = 1.0
    safe_start: Literal["task", "certified", "assumed"] = "task"
    max_violations: int = 0
    quiet: bool = False
    exact: ExactConfig = field(default_factory=ExactConfig)
    certified: CertifiedConfig = field(default_factory=CertifiedConfig)
    learned: LearnedConfig = field(default_factory=LearnedConfig)
    prior: PriorConfig = field(default_factory=PriorConfig)
    report: ReportConfig = field(default_factory=ReportConfig)
    wandb: WandbConfig = field(default_factory=WandbConfig)
    widen: list[float] | None = None
    revisions: int = 0
    log: LogConfig = field(default_factory=LogConfig)
    risk: float = 0.001
    risk_steps: int = 1_000_000

    def __post_init__(self) -> None:
        _require(self, "", 0, 2**32 - 1, "seed", "max_violations")
        _require(self, "", 1e-9, 1e9, "lipschitz_scale")
        _require(self, "", 0, 100, "revisions")
        _require(self, "", 1e-30, 0.5, "risk")
        _require(self, "", 1, 1e18, "risk_steps")

    @property
    def on_lattice(self) -> bool:
        return self.solver in ("exact", "both")

    def ignores(self, key: str) -> str | None:
        """Why this run would not read `key`, if it would not."""
        section, _, name = key.partition(".")
        own_prior = self.prior.path or self.prior.kind
        if section == "prior" and name not in self.prior.keys:
            return "prior.path" if self.prior.path else f"prior.kind: {self.prior.kind or 'null'}"
        if section == "log" and not self.log.files:
            return "no log.files"
        if own_prior and key.startswith(("exact.prior_radius", "exact.known_")):
            return "a prior other than the task's"
        readers = {
            "exact": ("exact",) if name == "sat_seconds" else ("exact", "both"),
            "learned": ("learned", "both") if name in _OF_TRAINING else ("learned",),
            "certified": ("certified", "learned")
            if key in ("certified.cells", "certified.actions")
            else ("certified",),
            **dict.fromkeys(("safe_start", "risk", "risk_steps"), ("learned",)),
            **dict.fromkeys(("log", "widen", "revisions"), ("learned", "certified")),
        }
        continuous = ("noise", "lipschitz_scale", "max_violations", "report.samples", "prior.lipschitz")
        solvers = ("learned", "certified") if key in continuous else readers.get(section, (self.solver,))
        return None if self.solver in solvers else f"solver: {self.solver}"
