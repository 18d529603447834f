"""The plane of states that pictures show."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import maximum_filter, minimum_filter

from neurosee.base.config import ReportConfig
from neurosee.errors import InputError
from neurosee.system.signals import breach, values_of
from neurosee.system.system import System


class View:
    """Two states vary and the rest are held. With one state, the picture's rows all repeat it."""

    def __init__(self, system: System, config: ReportConfig, signals: Mapping[str, ArrayLike] | None = None) -> None:
        self.system = system
        self.axes = config.axes or list(range(min(system.n, 2)))
        if len(self.axes) != min(system.n, 2) or len(set(self.axes) & set(range(system.n))) != len(self.axes):
            raise InputError(f"report.axes must be two different states, from 0 to {system.n - 1}, got {self.axes}")
        middle, own = (system.state_low + system.state_high) / 2, system.own_n
        self.at = np.array(middle if config.at is None else [*config.at, *middle[own:]], float)
        if self.at.shape != (system.n,) or not np.array_equal(
            self.at.clip(system.state_low, system.state_high), self.at
        ):
            raise InputError(f"report.at must give {own} values within the state limits, got {config.at}")
        if signals is not None:
            self.at[system.signal_states] = values = values_of(system.stated.signals, signals)
            if cause := breach(system.stated.signals, values):
                raise InputError(cause)
        ends = [float(end[axis]) for axis in self.axes for end in (system.state_low, system.state_high)]
        self.extent = (ends[0], ends[1], *(ends[2:] or (0.0, 1.0)))
        self.labels = [*(system.state_names[axis] for axis in self.axes), ""][:2]

    def turned(self, axes: Sequence[int]) -> "View":
        """Another plane through the same state."""
        return View(self.system, ReportConfig(axes=list(axes), at=self.at[: self.system.own_n].tolist()))

    def held(self, *shown: int) -> str:
        """The values of the states that a picture does not show."""
        hidden = [axis for axis in range(self.system.n) if axis not in (shown or self.axes)]
        return ", ".join(f"{self.system.state_names[axis]} = {self.at[axis]:.3g}" for axis in hidden)

    def image(self, function: Callable[[np.ndarray], np.ndarray], side: int) -> np.ndarray:
        """`function` of the `states`."""
        return function(self.states(side)).reshape(side, side)

    def states(self, side: int) -> np.ndarray:
        """At the middles of side x side pixels, the lowest row first."""
        x = np.tile(self.at, (side * side, 1))
        for axis, shares in zip(self.axes, pixel_shares(side), strict=False):
            x[:, axis] = self.system.state_low[axis] + shares * self.system.state_range[axis]
        return x


def pixel_shares(side: int) -> list[np.ndarray]:
    """How far across, and how far up, each pixel's middle is."""
    return [shares.ravel() for shares in np.meshgrid(*[(np.arange(side) + 0.5) / side] * 2)]


def classified(function: Callable[[np.ndarray], np.ndarray], points: np.ndarray, side: int) -> np.ndarray:
    """Images of classes, from side x side `points` for each. It asks for every third pixel each way, and then for those
    near a change of class, so a speck that is smaller than that may not show."""
    points, lines = points.reshape(-1, side, side, points.shape[-1]), np.unique([*range(0, side, 3), side - 1])
    few = points[:, lines][:, :, lines]
    coarse = function(few.reshape(-1, points.shape[-1])).reshape(few.shape[:-1]).astype(int)
    nearest = np.abs(np.arange(side)[:, None] - lines).argmin(1)
    images, asked = coarse[:, nearest][:, :, nearest], np.zeros(points.shape[:-1], bool)
    asked[:, lines[:, None], lines] = True
    window = 1, 3, 3
    for _ in range(4):  # an edge may turn out to lie beyond the pixels that were asked for
        if (unsure := (maximum_filter(images, window) != minimum_filter(images, window)) & ~asked).any():
            images[unsure], asked = function(points[unsure]), asked | unsure
    return images
