"""Judges what neurosee says by what really happened."""

import re
import traceback
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

import neurosee
from tests.histories.plants import TURN

ROUNDING = 1e-9
HALFWAY = 1e-6  # for the integration error of the state halfway through a step


@dataclass(frozen=True)
class Finding:
    kind: str
    seed: int
    where: str
    way: str
    what: str
    events: tuple

    def __str__(self):
        return "\n".join([f"{self.kind}, in history {self.seed}, {self.where} ({self.way}): {self.what}", *self.events])


def breaches(design, limits, scene, step):
    """The names of what a step broke. With None for the scene, the constraint is left out."""
    (low, high), constraint, pair = design.state_limits(limits).T, design.constraint(), design.pair_constraint()
    states = [(step.after, step.next_signals, ROUNDING, "")]
    states += [(design.wrapped(step.halfway), step.signals, HALFWAY, " between samples")] if design.ode else []
    broken = set()
    for x, signals, room, when in states:
        if broken:
            break
        if not ((low - room <= x) & (x <= high + room)).all():
            broken.add(f"limit{when}")
        swaying = {"wind": signals["wind"]} if design.fence == "swaying wall" else {}
        if constraint and scene is not None and constraint(x[None], **scene, **swaying).max() > room:
            broken.add(f"constraint{when}")
    if pair and pair(step.before[None], step.applied[None])[0] > ROUNDING:
        broken.add("pair constraint")
    if np.abs(step.command - step.last_command).max() > (design.action_change or np.inf) + ROUNDING:
        broken.add("action_change")
    return broken


class Oracle:
    """It keeps the first finding of each kind in each place, and counts the checks that it made.

    Attributes:
        assumptions_hold: False while the problem's prior leaves the truth out. Nothing is then promised.
        misread: The kinds of mishap, `lost` and `wrong`, that the data in question hold.
    """

    def __init__(self, design, seed=0):
        self.design, self.seed = design, seed
        self.findings, self.refusals, self.checks = [], [], Counter()
        self.misread = set()
        self.watch("", "", None, None)

    def watch(self, where, way, rig, limits, assumptions_hold=True):
        self.where, self.way, self.rig, self.limits, self.assumptions_hold = where, way, rig, limits, assumptions_hold

    def find(self, kind, what):
        """A wrong or lost reading is named in the kind, since surviving one is a promise of its own."""
        if misread := self.misread | (self.rig.misread if self.rig else set()):
            kind += f" after a {'wrong' if 'wrong' in misread else 'lost'} reading"
        if not any((each.kind, each.where, each.way) == (kind, self.where, self.way) for each in self.findings):
            events = tuple(f"  {event}" for event in self.rig.events) if self.rig else ()
            self.findings.append(Finding(kind, self.seed, self.where, self.way, what, events))

    @contextmanager
    def calling(self):
        """Around calls of neurosee. Only a refusal may end them, and what it yields says if they ran to the end."""
        call = SimpleNamespace(returned=False)
        try:
            yield call
            call.returned = True
        except (neurosee.RefutedError, neurosee.StoppedError) as error:
            if self.assumptions_hold:
                self.find("refuted" if isinstance(error, neurosee.RefutedError) else "stopped", str(error))
        except neurosee.InputError as error:
            self.refusals.append(f"{self.where} ({self.way}): {error}")
        except Exception as error:
            self.find("crash", "".join(traceback.format_exception(error, limit=-4)))

    def step(self, step, proved, scene):
        """Returns what the step broke. Even a best effort keeps the action limits and `action_change`."""
        if not self.design.has_action(self.limits, step.command):
            self.find("broken action limit", f"the command was {step.command}")
        broken = breaches(self.design, self.limits, scene, step)
        self.checks["proved steps"] += bool(proved and self.assumptions_hold)
        for name in sorted(broken):
            if name == "action_change" or (proved and self.assumptions_hold):
                commands = f"the command {step.command}, after {step.last_command},"
                self.find(f"broken {name}", f"{commands} led from {step.before} to {step.after}")
        return broken

    def plan(self, proved, steps):
        """A step of an episode whose reset found a plan, with no mishap since."""
        self.checks["kept plans"] += 1
        if not proved:
            self.find("plan lost" if steps else "unproved after a reset", f"step {steps} of the episode is not proved")

    def estimate(self, low, high, x):
        self.checks["estimates"] += 1
        with np.errstate(invalid="ignore"):
            turned = low + (x - low + ROUNDING) % TURN - ROUNDING
        x = np.where((self.design.kinds == "angle") & np.isfinite(low), turned, x)
        if not ((low - ROUNDING <= x) & (x <= high + ROUNDING)).all():
            self.find("state lost", f"{x} is outside the estimate, from {low} to {high}")

    def parameters(self, ranges):
        for name, value in self.design.truth.items() if self.assumptions_hold else ():
            self.checks["parameters"] += 1
            if not ranges[name][0] - ROUNDING <= value <= ranges[name][1] + ROUNDING:
                self.find("parameter lost", f"{name}={value} is outside {ranges[name]}")

    def promise(self, sentence):
        """It must name each thing that the problem states of the plant."""
        design = self.design
        stated = {"noise|sensor": design.noise, "disturbance": design.disturbed, "signal": design.signals}
        for words in (words for words, so in stated.items() if so and "proved" in sentence):
            self.checks["assumptions"] += 1
            if not re.search(words, sentence):
                self.find("assumption unnamed", f"{words!r} is not in the promise: {sentence}")

    def journal(self, transitions, steps, told):
        """The journal holds steps that happened, in their order, and no fewer than were `told` to the run."""
        left = iter(steps)
        for row, (x, u, successor) in enumerate(zip(transitions.x, transitions.u, transitions.successor, strict=True)):
            self.checks["journal rows"] += 1
            if not any(self._is_record_of(step, x, u, successor) for step in left):
                return self.find("invented step", f"row {row} of the journal, {x} under {u} to {successor}")
        if len(transitions.x) < told:
            self.find("step missing", f"the journal has {len(transitions.x)} of {told} steps")
        return None

    def _is_record_of(self, step, x, u, successor):
        return (
            np.abs(u - step.command).max() <= 1e-6
            and any(self._are_alike(x, reading) for reading in step.readings)
            and any(self._are_alike(successor, reading) for reading in step.next_readings)
        )

    def _are_alike(self, recorded, reading):
        """A reading that is partly lost may be recorded as wholly lost, and one just past a stop as at it."""
        lost, design = np.isnan(reading), self.design
        gap = np.nan_to_num(recorded - reading)
        gap[(recorded == design.clamped(reading, design.reads)) & (np.abs(gap) <= design.noise)] = 0
        gap = np.where(design.kinds[design.reads] == "angle", (gap + np.pi) % TURN - np.pi, gap)
        unread = np.isnan(recorded)
        return bool(((unread == lost).all() or (lost.any() and unread.all())) and np.abs(gap).max() <= ROUNDING)
