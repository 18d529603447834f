"""The pictures of a run, in physical units."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from neurosee.guard.guard import proved_pairs, under_scene
from neurosee.proof.guard_data import GuardData
from neurosee.reporting.canvas import (
    DARK,
    GREY,
    LIGHT,
    RED,
    WHITE,
    classes,
    draw,
    legend,
    outline,
    panels,
    plain_text,
    some,
    titled,
)
from neurosee.reporting.page import interval
from neurosee.reporting.reference import Contains, Reference
from neurosee.reporting.view import View, classified, pixel_shares
from neurosee.safety.solver import PairTest
from neurosee.safety.zone import Zone
from neurosee.system.readings import Readings
from neurosee.system.scene import Scene, changed_scene
from neurosee.system.system import System

_SIDE, _OUTLINE_SIDE = 48, 160
_SCENE = "the scene's constraint"
_PIXELS = 12_000  # in all the planes of every pair of states, if that leaves each 16 on a side


@plain_text
def regions(view: View, masks: Sequence[np.ndarray], truth: np.ndarray | None, label: str) -> Figure:
    shown = some(len(masks), 8)
    figure, axes = panels(len(shown), titled(f"{label}, round by round", view))
    for panel, number, before in zip(axes, shown, [None, *shown], strict=False):
        image = masks[number] * (1 + (0 if before is None else masks[before].astype(int)))
        draw(panel, image, view.extent, view.labels, f"round {number + 1}", **classes(WHITE, LIGHT, DARK))
        outline(panel, truth, view.extent)
    legend(figure, {"earlier": DARK, "new": LIGHT}, None if truth is None else "true boundary")
    return figure


@plain_text
def uncertainty(view: View, maps: Sequence[np.ndarray], masks: Sequence[np.ndarray], label: str) -> Figure:
    shown = some(len(maps), 4)
    figure, axes = panels(
        len(shown), titled("Uncertainty, averaged over actions; the white line is the region", view), bar=True
    )
    for panel, number in zip(axes, shown, strict=False):
        style = {"cmap": "viridis", "vmin": 0, "vmax": max(float(np.max(maps)), 1e-9)}
        image = draw(panel, maps[number], view.extent, view.labels, f"round {number + 1}", **style)
        outline(panel, masks[number], view.extent, "white")
    figure.colorbar(image, cax=axes[-1], label=label)
    return figure


def _blocked(system: System, scene: Scene, x: np.ndarray) -> np.ndarray:
    """A line of pixels at a time, since each takes a copy of the scene."""
    return np.concatenate([system.blocked(rows, scene) for rows in np.array_split(x, _OUTLINE_SIDE) if len(rows)])


def _slices(
    view: View, title: str, classify: Contains, colours: Sequence[str], side: int = _SIDE, scene: Scene | None = None
) -> Figure:
    """Planes of states at three actions, and the plane of one state and the first action.

    The obstacles of `scene`, or else of the problem's own, are outlined.
    """
    system, axis, scene = view.system, view.axes[-1], scene or view.system.scene
    obstacles = view.image(partial(_blocked, system, scene), _OUTLINE_SIDE) if scene else None
    figure, axes = panels(4, titled(title, view))
    middle = (system.action_low + system.action_high) / 2
    actions = system.nearest_action(np.stack([system.action_low, middle, system.action_high]))
    across, up = pixel_shares(side)
    x, u = np.tile(view.at, (len(across), 1)), np.tile(middle, (len(across), 1))
    x[:, axis] = system.state_low[axis] + across * system.state_range[axis]
    u[:, 0] = system.action_low[0] + up * system.action_range[0]
    extent = system.state_low[axis], system.state_high[axis], system.action_low[0], system.action_high[0]
    pairs = [np.hstack([view.states(side), np.tile(action, (len(x), 1))]) for action in actions]
    pairs.append(np.hstack([x, system.nearest_action(u)]))
    *images, image = classified(lambda pair: classify(*np.split(pair, [system.n], 1)), np.array(pairs), side)
    for panel, action, states in zip(axes, actions, images, strict=False):
        name = ", ".join(f"{name} = {value:.3g}" for name, value in zip(system.action_names, action, strict=True))
        draw(panel, states, view.extent, view.labels, name, **classes(*colours))
        outline(panel, obstacles, view.extent)
    held = f"{view.labels[0]} = {view.at[view.axes[0]]:.3g}" if system.n > 1 else ""
    draw(axes[3], image, extent, [system.state_names[axis], system.action_names[0]], held, **classes(*colours))
    return figure


@plain_text
def zone_slices(view: View, zone: Zone, reference: Reference | None) -> Figure:
    def classify(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        accepted = zone.contains(x, u)
        return 2 * accepted + (accepted if reference is None else reference.contains(x, u))

    figure = _slices(view, "The zone in state and action", classify, (WHITE, GREY, RED, DARK))
    compared = {} if reference is None else {"safe, not accepted": GREY, "accepted, not safe": RED}
    legend(figure, {"accepted": DARK} | compared, _SCENE if view.system.scene else None)
    return figure


@plain_text
def scene_slices(view: View, guard_data: GuardData, changes: Mapping[str, ArrayLike]) -> Figure:
    stated = view.system.scene
    proves = partial(proved_pairs, under_scene(guard_data, stated, changes))
    figure = _slices(
        view, "What is proved in the given scene", proves, (WHITE, DARK), scene=changed_scene(stated, changes)
    )
    legend(figure, {"proved": DARK}, _SCENE)
    return figure


@plain_text
def proved_slices(view: View, zone: Zone, proved: PairTest) -> Figure:
    def classify(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return zone.contains(x, u) * (1 + proved(x, u))

    figure = _slices(view, "The part of the zone that is proved safe", classify, (WHITE, LIGHT, DARK), 2 * _SIDE // 3)
    legend(
        figure,
        {"accepted and proved": DARK, "accepted, not proved": LIGHT},
        _SCENE if view.system.scene else None,
    )
    return figure


@plain_text
def every_plane(view: View, zone: Zone) -> Figure:
    """The user's own states, two at a time."""
    planes = list(combinations(range(view.system.own_n), 2))
    side, columns = (
        int(np.clip((_PIXELS / len(planes)) ** 0.5, 16, 40)),
        3 if len(planes) <= 6 else 5 if len(planes) <= 15 else 6,
    )
    title = "Every pair of states, with the others held: where the safety policy's action is accepted"
    figure, axes = panels(len(planes), title, columns)
    views = [view.turned(plane) for plane in planes]
    images = classified(zone.accepts_policy, np.array([each.states(side) for each in views]), side)
    for panel, each, image in zip(axes, views, images, strict=True):
        draw(panel, image, each.extent, each.labels, "", **classes(WHITE, DARK))
    return figure


@plain_text
def progress(history: Sequence[dict[str, Any]]) -> Figure:
    curves = {"recall": "recall", "volume": "the solver's measure of volume", "set_width": "mean set width"}
    curves = {key: label for key, label in curves.items() if history[-1].get(key) is not None}
    figure, axes = panels(len(curves), "Progress")
    for panel, (key, label) in zip(axes, curves.items(), strict=True):
        panel.plot([row["steps"] for row in history], [row[key] for row in history], ".-", color=DARK)
        panel.set(xlabel="plant steps", ylabel=label, ylim=(0, None))
        panel.grid(alpha=0.3)
    return figure


@plain_text
def parameters(history: Sequence[dict[str, Any]]) -> Figure:
    names = list(history[-1]["parameters"])
    figure, axes = panels(len(names), "Bounds on each parameter, as the data narrow them")
    for panel, name in zip(axes, names, strict=True):
        rows = [(row["steps"], *row["parameters"][name]) for row in history if name in row.get("parameters", ())]
        steps, low, high = np.transpose(rows)
        panel.fill_between(steps, low, high, color=LIGHT)
        panel.plot(steps, low, ".-", steps, high, ".-", color=DARK)
        panel.set(xlabel="plant steps", title=f"{name}: {interval((low[-1], high[-1]))}")
        panel.grid(alpha=0.3)
    return figure


@plain_text
def estimate(system: System, readings: Readings, ends: np.ndarray) -> Figure:
    """Each of the user's states over one episode. `ends` are the estimate's, shape (steps, 2, n)."""
    read = system.readout.state
    others = np.flatnonzero(read < 0)
    figure, axes = panels(system.n + len(others), "An episode: what was read, and where the state is known to lie", 3)
    steps, (low, high) = np.arange(len(ends)), ends.transpose(1, 2, 0)
    for state, panel in enumerate(axes[: system.n]):
        panel.fill_between(steps, low[state], high[state], color=LIGHT, linewidth=0)
        panel.plot(steps, (low[state] + high[state]) / 2, color=DARK, linewidth=0.8)
        panel.plot(steps, readings.y[: len(ends), np.flatnonzero(read == state)], ".", color=RED, markersize=2)
        known = f"to ±{np.median(high[state] - low[state]) / 2:.2g} at the median"
        panel.set(xlabel="step", title=known, ylabel=system.state_names[state] + ", not read" * (state not in read))
    for reading, panel in zip(others, axes[system.n :], strict=False):
        panel.plot(steps, readings.y[: len(ends), reading], ".", color=RED, markersize=2)
        panel.set(xlabel="step", ylabel=system.readout.names[reading])
    legend(figure, {"reading": RED, "estimate": DARK, "its bounds": LIGHT})
    return figure
