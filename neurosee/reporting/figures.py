"""The pictures of a run, in physical units."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from neurosee.reporting.page import interval
from neurosee.reporting.reference import Contains, Reference
from neurosee.reporting.view import View, pixel_shares
from neurosee.safety.zone import Zone
from neurosee.solvers.solver import PairTest

WHITE, GREY, LIGHT, DARK, RED = "#ffffff", "#d4d4d4", "#8fc4ea", "#1f5fa8", "#d62728"
_SIDE = 64
_Arguments = ParamSpec("_Arguments")


def plain_text(draw: Callable[_Arguments, Figure]) -> Callable[_Arguments, Figure]:
    """A dollar sign in a user's label is not mathematics."""

    @wraps(draw)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Figure:
        with matplotlib.rc_context({"text.parse_math": False, "font.size": 9, "axes.titlesize": 9}):
            return draw(*args, **kwargs)

    return wrapper


def panels(count: int, title: str, columns: int = 4) -> tuple[Figure, list[Axes]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure(figsize=(max(2.9 * columns, 5.5), 2.6 * rows + 0.7), layout="constrained")
    figure.suptitle(title)
    return figure, [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def _draw(axes: Axes, image: np.ndarray, extent: Any, labels: Sequence[str], title: str, **style: Any) -> Any:
    axes.set(xlabel=labels[0], ylabel=labels[1], title=title)
    return axes.imshow(image, origin="lower", extent=extent, aspect="auto", interpolation="nearest", **style)


def _classes(*colours: str) -> dict[str, Any]:
    return {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(colours) - 0.5}


def _outline(axes: Axes, mask: np.ndarray | None, extent: Any, colour: str = "black") -> None:
    if mask is not None and mask.any() and not mask.all():
        axes.contour(mask.astype(float), [0.5], origin="lower", extent=extent, colors=colour, linewidths=1.2)


def _legend(figure: Figure, patches: dict[str, str], line: str | None = None) -> None:
    handles = [Patch(color=colour, label=label) for label, colour in patches.items()]
    lines = [Line2D([], [], color="black", label=line)] if line else []
    figure.legend(handles=[*handles, *lines], loc="outside lower center", ncols=4, frameon=False)


def _titled(text: str, view: View) -> str:
    return f"{text} (at {view.held()})" if view.held() else text


def _some(count: int, most: int) -> list[int]:
    """Rounds to show: more of the early ones, when the most changes."""
    return (
        list(range(count))
        if count <= most
        else sorted({round((count - 1) * (k / (most - 1)) ** 1.5) for k in range(most)})
    )


@plain_text
def regions(view: View, masks: Sequence[np.ndarray], truth: np.ndarray | None) -> Figure:
    shown = _some(len(masks), 8)
    figure, axes = panels(len(shown), _titled("The safe region, round by round", view))
    for panel, number, before in zip(axes, shown, [None, *shown], strict=False):
        image = masks[number] * (1 + (0 if before is None else masks[before].astype(int)))
        _draw(panel, image, view.extent, view.labels, f"round {number + 1}", **_classes(WHITE, LIGHT, DARK))
        _outline(panel, truth, view.extent)
    _legend(figure, {"earlier": DARK, "new": LIGHT}, None if truth is None else "true boundary")
    return figure


@plain_text
def uncertainty(view: View, maps: Sequence[np.ndarray], masks: Sequence[np.ndarray], label: str) -> Figure:
    shown = _some(len(maps), 4)
    figure, axes = panels(len(shown), _titled("Uncertainty, averaged over actions; the white line is the region", view))
    for panel, number in zip(axes, shown, strict=True):
        style = {"cmap": "viridis", "vmin": 0, "vmax": max(float(np.max(maps)), 1e-9)}
        image = _draw(panel, maps[number], view.extent, view.labels, f"round {number + 1}", **style)
        _outline(panel, masks[number], view.extent, "white")
    figure.colorbar(image, ax=axes, label=label)
    return figure


def _slices(view: View, title: str, classify: Contains, colours: Sequence[str], side: int = _SIDE) -> Figure:
    """Planes of states at three actions, and the plane of one state and the first action."""
    problem, axis = view.problem, view.axes[-1]
    figure, axes = panels(4, _titled(title, view))
    middle = (problem.action_low + problem.action_high) / 2
    actions = problem.nearest_action(np.stack([problem.action_low, middle, problem.action_high]))
    for panel, action in zip(axes, actions, strict=False):
        image = view.image(lambda x, action=action: classify(x, np.tile(action, (len(x), 1))), side)  # type: ignore[misc]
        name = ", ".join(f"{name} = {value:.3g}" for name, value in zip(problem.action_names, action, strict=True))
        _draw(panel, image, view.extent, view.labels, name, **_classes(*colours))
    across, up = pixel_shares(side)
    x, u = np.tile(view.at, (len(across), 1)), np.tile(middle, (len(across), 1))
    x[:, axis] = problem.state_low[axis] + across * problem.state_range[axis]
    u[:, 0] = problem.action_low[0] + up * problem.action_range[0]
    extent = problem.state_low[axis], problem.state_high[axis], problem.action_low[0], problem.action_high[0]
    image = classify(x, problem.nearest_action(u)).reshape(side, side)
    held = f"{view.labels[0]} = {view.at[view.axes[0]]:.3g}" if problem.n > 1 else ""
    _draw(axes[3], image, extent, [problem.state_names[axis], problem.action_names[0]], held, **_classes(*colours))
    return figure


@plain_text
def zone_slices(view: View, zone: Zone, reference: Reference | None) -> Figure:
    def classify(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        accepted = zone.contains(x, u)
        return 2 * accepted + (accepted if reference is None else reference.contains(x, u))

    figure = _slices(view, "The zone in state and action", classify, (WHITE, GREY, RED, DARK))
    compared = {} if reference is None else {"safe, not accepted": GREY, "accepted, not safe": RED}
    _legend(figure, {"accepted": DARK} | compared)
    return figure


@plain_text
def proved_slices(view: View, zone: Zone, proved: PairTest) -> Figure:
    def classify(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return zone.contains(x, u) * (1 + proved(x, u))

    figure = _slices(view, "The part of the zone that the same data prove", classify, (WHITE, LIGHT, DARK), _SIDE // 2)
    _legend(figure, {"accepted and proved": DARK, "accepted, not proved": LIGHT})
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
    figure, axes = panels(len(names), "What the data leave of each parameter")
    for panel, name in zip(axes, names, strict=True):
        rows = [(row["steps"], *row["parameters"][name]) for row in history if name in row.get("parameters", ())]
        steps, low, high = np.transpose(rows)
        panel.fill_between(steps, low, high, color=LIGHT)
        panel.plot(steps, low, ".-", steps, high, ".-", color=DARK)
        panel.set(xlabel="plant steps", title=f"{name}: {interval((low[-1], high[-1]))}")
        panel.grid(alpha=0.3)
    return figure
