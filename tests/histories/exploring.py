"""Drives the legs of a run: from a log, by `explore`, by `ask` and `tell`, and by `step`, with kills and resumes."""

import shutil
import time
from contextlib import suppress
from dataclasses import astuple

import numpy as np

import neurosee
from tests.histories.oracle import ROUNDING, breaches
from tests.histories.plants import Limits, chance
from tests.histories.rig import Rig, draw_rest, draw_state, holds

QUIET = {"quiet": True, "report": {"pictures": False, "samples": 100}, "wandb": {"mode": "disabled"}}
TINY = {"audit_episodes": 0, "sweeps": 1, "updates": 10, "pairs": 512, "batch": 128, "width": 16}
MOST_CALLS = 20_000  # steps and resets in a leg, far more than its rounds ask for
HARMLESS = "stopped", "assumption unnamed"  # findings after which a run can still be resumed and used
HURRIED = 300  # steps of a leg by `step`, after which it lets the training process catch up


class Killed(BaseException):
    """The program that drove the rig has ended."""


def record_log(history, rng):
    """The arrays of a series under a dithered controller, cut where it breaks any leg's limits; and its mishaps."""
    design, log = history.design, history.log
    tightest = Limits(*np.min([astuple(leg.limits) for leg in history.legs], 0))
    rig, controller = Rig(design, rng, history.saturation), design.controller((0.5, 0.8), Limits())
    allowed = history.legs[0].limits if chance(rng, 0.8) else Limits()
    change = design.action_change or np.inf
    while True:
        x = draw_state(design, tightest, rng)
        speeds = design.kinds == "speed"  # a log need not begin within `initial`
        rig.place(np.where(speeds, design.radii(tightest) * rng.uniform(-1, 1), x))
        rig.mishaps, rows, command = log.mishaps, [(rig.read(), rig.measured, None)], np.zeros(design.m)
        whole = 1  # the rows at which the log may end
        while whole <= log.steps:
            wanted = controller(rig.x[None])[0] + rng.uniform(-0.6, 0.6, design.m)
            command = design.nearest_action(allowed, wanted.clip(command - change, command + change))
            if breaches(design, tightest, design.scene, rig.apply(command)):
                break
            rows.append((rig.read(), rig.measured, command))
            whole = len(rows) if rig.settled else whole
        if whole > 3:
            break
    readings, signals, commands = zip(*rows[:whole], strict=True)
    y, u = np.array(readings), np.array(commands[1:])
    arrays = (y, u) if log.as_series else (y[:-1], u, y[1:])
    winds = [{"wind": np.array([each["wind"] for each in signals])[: len(arrays[0])]}] if design.wind else []
    return (*arrays, *winds), rig.misread


def must_tell_recent(rig, was):
    """Whether a reset that moved the plant from `was` leaves the last commands in doubt unless it names them."""
    reads, design = rig.design.reads, rig.design
    gap = np.abs(rig.x - was)
    gap = np.where(design.kinds == "angle", np.minimum(gap, 2 * np.pi - gap), gap)
    return bool(rig.recent.any() or (gap[reads] <= 5 * design.noise + 1e-3).all())


class Bench:
    """The rig as one leg meets it. Each step is judged, and the leg is ended where the history says."""

    def __init__(self, leg, rig, oracle, folder, may_stay):
        self.leg, self.rig, self.oracle, self.folder = leg, rig, oracle, folder
        self.stop, self.stopped = None, False
        self._begins = False  # whether the next command is an episode's first
        self.steps = self.told = self._resets = 0
        self._may_stay, self._moved, self._in_doubt = may_stay, False, True

    @property
    def due(self):
        return self.leg.ending != "finished" and self.steps >= self.leg.ends_after

    def reset(self, asked):
        """The first reading; whether the plant was moved since its last step; and whether to name its commands."""
        rig, design, leg = self.rig, self.rig.design, self.leg
        self.count_reset()
        was = rig.x
        moved = not self._may_stay or chance(rig.rng, leg.moves)
        if not moved:
            rig.stay(leg.signals_move_at_resets)
        elif leg.placeable and asked is not None:
            rig.place(np.clip(asked, *design.initial(leg.limits).T))
        else:
            rig.place(draw_rest(design, leg.limits, rig.rng))
        self._may_stay, self._moved = True, self._moved or moved
        self._in_doubt |= moved and must_tell_recent(rig, was)
        return rig.read(), self._moved, leg.tells_recent or self._in_doubt

    def step(self, command):
        """A run takes only proved steps, but for those that follow a lost or wrong reading."""
        rig, leg = self.rig, self.leg
        self._count()
        due = self.due and leg.ending != "left" and rig.settled and not self.stopped
        due, self._begins = due and (self._begins or not leg.at_first_command or leg.way == "step"), False
        if due and leg.ending == "stopped":
            self.stop()
            self.stopped, due = True, False
        if due and chance(rig.rng, 0.5):
            self._kill()
        self.steps, self._moved, self._in_doubt = self.steps + 1, False, False
        broken = self.oracle.step(rig.apply(command), not rig.misread, rig.design.scene)
        if due:
            self._kill()
        if broken:  # nothing is assumed of a plant after a violation
            self.oracle.assumptions_hold = False
        reading = rig.read()
        self.oracle.misread |= rig.misread
        self.told += 1
        return reading

    def count_reset(self):
        self._count()
        self._resets, self._begins = self._resets + 1, True

    def _count(self):
        if self.steps + self._resets > MOST_CALLS:
            self.oracle.find("endless", f"{self.steps} steps and {self._resets} resets")
            raise Killed

    def _kill(self):
        """A copy of the folder is what a kill would leave. An abandoned run gets to close its files."""
        if self.leg.ending == "copied":
            copy = self.folder.with_name(f"{self.folder.name}-copy")
            shutil.copytree(self.folder, copy, copy_function=_copy_if_there)
            self.folder = copy
        self.rig.events.append(f"{self.leg.ending} after step {len(self.rig.steps)}")
        raise Killed


def _copy_if_there(source, target):
    """A training process may rename its drafts meanwhile."""
    with suppress(FileNotFoundError):
        shutil.copy2(source, target)


class BenchPlant(neurosee.Plant):
    def __init__(self, problem, bench):
        super().__init__(problem)
        self.bench = bench

    def _reset(self, state):
        reading, _, tells = self.bench.reset(state)
        if tells and self.bench.rig.design.kept:
            self.recent = self.bench.rig.recent
        return self._with_signals(reading)

    def _step(self, action):
        return self._with_signals(self.bench.step(action))

    def _with_signals(self, reading):
        if measured := self.bench.rig.measured:
            self.signals = measured
        return reading


class BenchSimulation(neurosee.SimulatedPlant):
    """The library's own plant, which places, delays and reads by itself. The rig serves as its dynamics."""

    def __init__(self, problem, bench):
        self.bench, rig = bench, bench.rig
        bench.reset(None)
        rig.place(rig.x)  # a new plant's actuator is idle
        start, signals = None if bench.leg.placeable else rig.x, (lambda step: rig.signals) if rig.signals else None
        super().__init__(problem, lambda x, u: self._successor(x[0], u[0]), start=start, signals=signals)

    def reset(self, state=None):
        bench, rig, reading = self.bench, self.bench.rig, super().reset(state)
        bench.count_reset()
        if bench.leg.placeable and not np.array_equal(state, rig.x):
            rig.place(state, signals_move=False)
        return rig.was_read(reading)

    def step(self, action):
        self._command = action
        return self.bench.rig.was_read(super().step(action))

    def _successor(self, x, u):
        self.bench.step(self._command)
        step = self.bench.rig.steps[-1]
        if np.abs(np.append(x - step.before, u - step.applied)).max() > ROUNDING:
            self.bench.oracle.find("wrong simulation", f"{x}, {u} in place of {step.before}, {step.applied}")
        return step.after


def by_log_alone(problem, bench, settings):
    return neurosee.explore(problem, None, bench.folder, **settings)


def by_explore(problem, bench, settings):
    return neurosee.explore(problem, BenchPlant(problem, bench), bench.folder, **settings)


def by_simulation(problem, bench, settings):
    return neurosee.explore(problem, BenchSimulation(problem, bench), bench.folder, **settings)


def by_ask_and_tell(problem, bench, settings):
    rig, signals_to = bench.rig, bench.leg.signals_to
    with neurosee.Explorer(problem, bench.folder, **settings) as explorer:
        bench.stop = explorer.stop
        while not (bench.due and bench.leg.ending == "left") and explorer.update():
            reading, moved, tells = bench.reset(explorer.start)
            recent = rig.recent if rig.design.kept and (moved or tells) else None
            command = explorer.ask(reading, recent=recent, signals=rig.measured)
            while command is not None:
                during, reading = rig.measured, bench.step(command)
                explorer.tell(reading, signals=during if signals_to == "ask" else rig.measured)
                command = explorer.ask(reading, signals=None if signals_to == "tell" else rig.measured)
    return explorer.finish()


def by_step(problem, bench, settings):
    """An explorer that is done still holds the rig, so a leg that is to be killed goes on until then."""
    with neurosee.Explorer(problem, bench.folder, **settings) as explorer:
        bench.stop = explorer.stop
        rig, reading = bench.rig, bench.reset(None)[0]
        tells = rig.design.kept and (bench.leg.tells_recent or "resume" in settings)
        command = explorer.step(reading, signals=rig.measured, **{"recent": rig.recent} if tells else {})
        while bench.leg.ending in ("abandoned", "copied") or not (explorer.done and bench.rig.settled):
            command = explorer.step(bench.step(command), signals=bench.rig.measured)
            time.sleep(0.02 * (bench.steps > HURRIED))
    return explorer.finish()


WAYS = {
    "log alone": by_log_alone,
    "explore": by_explore,
    "simulation": by_simulation,
    "ask and tell": by_ask_and_tell,
    "step": by_step,
}


def may_stay(rig, leg, rested):
    """Whether a leg may begin where the rig is. `rested` says that the last episode ended there, or had just begun."""
    design = rig.design
    commands_fit = all(design.has_action(leg.limits, command) for command in rig.recent)
    states = design.state_limits(leg.limits) if rested else design.initial(leg.limits)
    return commands_fit and holds(states, rig.x)


def explore_legs(history, oracle, folder):
    """The last run that was finished under true assumptions, and its limits; or None if it is faulty."""
    design, rng = history.design, np.random.default_rng([history.seed, 2])
    rig, finished, rested, told = Rig(design, rng, history.saturation), None, False, 0
    rig.place(draw_rest(design, history.legs[0].limits, rng))
    log, oracle.misread = record_log(history, rng) if history.log else (None, set())
    for number, leg in enumerate(history.legs, 1):
        true_prior = leg.limits.action <= history.saturation
        oracle.watch(f"leg {number}", leg.way, rig, leg.limits, true_prior)
        bench, run, refusals = Bench(leg, rig, oracle, folder, may_stay(rig, leg, rested)), None, len(oracle.refusals)
        settings = {"seed": history.seed, "learned": TINY | {"rounds": leg.rounds}, **QUIET}
        settings |= {"resume": True} if any(folder.glob("*")) else {"log": log}
        rig.mishaps = leg.mishaps
        with oracle.calling(), suppress(Killed):
            problem = design.problem(leg.limits)
            try:
                run = WAYS[leg.way](problem, bench, settings)
            except KeyboardInterrupt:
                if not bench.stopped:
                    raise
        if number == 1 and len(oracle.refusals) > refusals and not rig.steps:
            return None
        folder, kept, told = bench.folder, oracle.assumptions_hold, told + bench.told
        if bench.steps:
            rested = kept and (leg.at_first_command or (leg.way != "step" and (run is not None or bench.stopped)))
        finished = (run, leg.limits) if run is not None and kept else finished
        oracle.watch(f"after leg {number}", leg.way, rig, leg.limits, kept)
        with oracle.calling():
            run = run or neurosee.load(folder, design.problem(leg.limits))
            oracle.journal(run.transitions, rig.steps, told)
            oracle.parameters(run.parameters)
            oracle.promise(run.promise)
        if not all(finding.kind.startswith(HARMLESS) for finding in oracle.findings):
            return None
        if true_prior and not kept:  # a best effort broke a limit
            break
    return finished
