"""What the pictures share: colours, panels and legends."""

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

from neurosee.reporting.view import View

WHITE, GREY, LIGHT, DARK, RED = "#ffffff", "#d4d4d4", "#8fc4ea", "#1f5fa8", "#d62728"
_HEIGHT, _HEAD, _FOOT, _BAR = 2.6, 0.35, 0.35, 0.9  # inches: a row of panels, the title, the legend, a colour bar
_LEFT, _RIGHT, _BELOW, _ABOVE = 0.72, 0.15, 0.5, 0.28  # inches round a panel
_Arguments = ParamSpec("_Arguments")


def plain_text(draw: Callable[_Arguments, Figure]) -> Callable[_Arguments, Figure]:
    """A dollar sign in a user's label is not mathematics."""

    @wraps(draw)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Figure:
        with matplotlib.rc_context({"text.parse_math": False, "font.size": 9, "axes.titlesize": 9}):
            return draw(*args, **kwargs)

    return wrapper


def panels(
    count: int, title: str, columns: int = 4, width: float = 2.9, bar: bool = False
) -> tuple[Figure, list[Axes]]:
    """With `bar`, one more comes last, for a colour bar. They are placed by hand: a layout engine draws twice."""
    columns = min(count, columns)
    rows, width = -(-count // columns), max(width, 5.5 / columns)
    across, down = width * columns + _BAR * bar, _HEIGHT * rows + _HEAD + _FOOT
    figure = Figure(figsize=(across, down))
    figure.suptitle(title, y=1 - 0.1 / down, wrap=True)
    places = [
        (
            width * (number % columns) + _LEFT,
            down - _HEAD - _HEIGHT * (number // columns + 1) + _BELOW,
            width - _LEFT - _RIGHT,
            _HEIGHT - _BELOW - _ABOVE,
        )
        for number in range(count)
    ]
    places += [(width * columns, _FOOT + _BELOW, 0.15, _HEIGHT * rows - _BELOW - _ABOVE)] * bar
    return figure, [figure.add_axes(tuple(np.divide(place, [across, down] * 2))) for place in places]


def draw(axes: Axes, image: np.ndarray, extent: Any, labels: Sequence[str], title: str, **style: Any) -> Any:
    axes.set(xlabel=labels[0], ylabel=labels[1])
    axes.set_title(title, y=1)  # a given height spares it a search
    axes.locator_params(nbins=4)
    return axes.imshow(image, origin="lower", extent=extent, aspect="auto", interpolation="nearest", **style)


def classes(*colours: str) -> dict[str, Any]:
    return {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(colours) - 0.5}


def outline(axes: Axes, mask: np.ndarray | None, extent: Any, colour: str = "black") -> None:
    if mask is not None and mask.any() and not mask.all():
        axes.contour(mask.astype(float), [0.5], origin="lower", extent=extent, colors=colour, linewidths=1.2)


def legend(figure: Figure, patches: dict[str, str], line: str | None = None) -> None:
    handles = [Patch(color=colour, label=label) for label, colour in patches.items()]
    lines = [Line2D([], [], color="black", label=line)] if line else []
    figure.legend(handles=[*handles, *lines], loc="lower center", ncols=4, frameon=False)


def titled(text: str, view: View) -> str:
    """With the values of the states that are held, if they are few."""
    if view.system.n > 6:
        return f"{text} (the other states as in report.at)"
    return f"{text} (at {view.held()})" if view.held() else text


def some(count: int, most: int) -> list[int]:
    """Rounds to show: more of the early ones, when the most changes."""
    if count <= most:
        return list(range(count))
    return sorted({round((count - 1) * (k / (most - 1)) ** 1.5) for k in range(most)})
