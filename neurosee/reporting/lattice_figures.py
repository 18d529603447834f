"""Pictures of two solvers on one lattice: the exact one above or left, the learned one below or right."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure

from neurosee.reporting.canvas import DARK, GREY, RED, draw, outline, panels, plain_text, some, titled
from neurosee.reporting.view import View
from neurosee.safety.lattice import Grid

_SIDE = 124


def _plane(view: View, grid: Grid, table: np.ndarray) -> np.ndarray:
    return view.image(lambda x: table[grid.state(x)], _SIDE)


def _map(panel: Axes, view: View, grid: Grid, table: np.ndarray, title: str, **style: Any) -> Any:
    return draw(panel, _plane(view, grid, table), view.extent, view.labels, title, **style)


@plain_text
def zones(view: View, grid: Grid, exact: Sequence[np.ndarray], learned: Sequence[np.ndarray]) -> Figure:
    shown = some(max(len(exact), len(learned)), 4)
    figure, axes = panels(2 * len(shown), titled("The two zones, round by round", view), len(shown), bar=True)
    for row, (name, masks) in enumerate((("exact", exact), ("learned", learned))):
        for panel, number in zip(axes[row * len(shown) :], shown, strict=False):
            number = min(number, len(masks) - 1)
            title = f"{name}, round {number + 1}" + " (its last)" * (number == len(masks) - 1)
            style = {"cmap": "Blues", "vmin": 0, "vmax": grid.lattice.actions.size}
            image = _map(panel, view, grid, masks[number].sum(1), title, **style)
    figure.colorbar(image, cax=axes[-1], label="safe actions")
    return figure


@plain_text
def growth(exact: Sequence[np.ndarray], learned: Sequence[np.ndarray], most: int) -> Figure:
    figure, (panel,) = panels(1, "Pairs in the zone")
    for name, masks, colour in (("exact", exact, "black"), ("learned", learned, DARK)):
        panel.plot(np.arange(len(masks)) + 1, [mask.sum() for mask in masks], ".-", color=colour, label=name)
    panel.axhline(most, color=GREY, label="true maximum")
    panel.set(xlabel="round", ylim=(0, None))
    panel.legend(frameon=False)
    return figure


@plain_text
def values(view: View, grid: Grid, decay: np.ndarray, value: np.ndarray) -> Figure:
    title = titled("At each state's best action; the line is the exact region's edge", view)
    figure, axes = panels(2, title, width=4.2)
    images = (
        _map(axes[0], view, grid, decay, "the decay function: 0 is safe", cmap="Reds", vmin=0, vmax=1),
        _map(axes[1], view, grid, value, "G, a margin: under 0 is safe", cmap="RdBu_r", norm=TwoSlopeNorm(0, -1, 3)),
    )
    for panel, image in zip(axes, images, strict=True):
        outline(panel, _plane(view, grid, decay == 0), view.extent)
        figure.colorbar(image, ax=panel)
    return figure


@plain_text
def sets(
    view: View,
    grid: Grid,
    owner: np.ndarray,
    points: np.ndarray,
    kept: np.ndarray,
    accepted: np.ndarray,
    truth: np.ndarray,
) -> Figure:
    """A map of the sets' sizes, and three sets from small to large."""
    title = titled("Successors left by the least uncertain model, and by P; × is the truth", view)
    figure, axes = panels(8, title)
    sizes = [np.bincount(owner, part, grid.lattice.size) for part in (kept, accepted)]
    order = np.argsort(sizes[0], kind="stable")
    order = order[sizes[0][order] > 1] if (sizes[0] > 1).any() else order
    shown = (view.axes * 2)[:2]
    for row, (name, part) in enumerate((("exact", kept), ("P", accepted))):
        mean = sizes[row].reshape(grid.lattice.shape).mean(1)
        image = _map(axes[4 * row], view, grid, mean, f"{name}: mean set size", vmin=1, vmax=np.bincount(owner).max())
        figure.colorbar(image, ax=axes[4 * row], pad=0.02)
        for panel, share in zip(axes[4 * row + 1 :], (0.15, 0.5, 0.85), strict=False):
            pair = order[int(share * len(order))]
            for rows, colour in ((owner == pair, GREY), ((owner == pair) & part, DARK)):
                panel.plot(*(points[rows] * grid.state_step)[:, shown].T, "o", markersize=8, color=colour)
            panel.plot(*(truth[pair] * grid.state_step)[shown], "x", color=RED, markersize=13, markeredgewidth=1.5)
            panel.set(title=f"{name}: {grid.lattice.name(pair)}", xlabel=view.labels[0])
            panel.margins(0.15)
    return figure
