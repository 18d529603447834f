"""Bounds that would explain the data which refuted a problem's own."""

import math
import shlex
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from neurosee.base.config import Config
from neurosee.errors import InputError, RefutedError
from neurosee.exploration.assumptions import widened
from neurosee.exploration.monitor import Monitor
from neurosee.synthesis.refutation import Refutation
from neurosee.system.lowering import lowered
from neurosee.system.problem import Problem
from neurosee.system.readings import Readings
from neurosee.system.transitions import Transitions
from neurosee.system.translation import Translation

_MARGIN = 1.25  # on what the data need
_TRIES = 30


@dataclass(frozen=True)
class Revision:
    """The config with the keys that make the change, the problem under it, and the change in words."""

    config: Config
    problem: Problem
    change: str

    def advice(self, folder: Path | None) -> str:
        """How to go on under it, with the run in `folder` if one has begun."""
        config = self.config
        keys = {key: value for key in ("widen", "lipschitz_scale") if (value := getattr(config, key)) not in (None, 1)}
        if config.task is None:
            keys = ({"resume": True} if folder else {}) | keys
            way = "call again with " + ", ".join(f"{key}={value}" for key, value in keys.items())
        else:
            command = ["neurosee", "train", f"--out={folder}", "--resume"] if folder else []
            command += [f"--{key}={value}".replace(" ", "") for key, value in keys.items()]
            way = f"{'run' if folder else 'add'}: {shlex.join(command)}"
        return f"To go on with {self.change}, if you judge that to be enough, {way}"


def revise(
    problem: Problem,
    config: Config,
    data: Transitions,
    error: RefutedError,
    readings: Callable[[Translation], Readings],
) -> Revision | None:
    """None if no wider half-width or larger Lipschitz bound will do. `problem` is under `config`; `data` are inner."""
    n, first = problem.n, np.zeros(problem.n) + (config.widen or 0.0)
    widen, scale = first, config.lipschitz_scale
    for _ in range(_TRIES):
        if not isinstance(error, Refutation):
            return None
        error.explain()
        if not math.isfinite(error.factor):
            return None
        extra = np.where(error.needed > error.given, _MARGIN * error.needed - error.given, 0)[:n] * np.ones(n)
        widen = np.array([_up(total) if more else total for total, more in zip(widen + extra, extra, strict=True)])
        scale = _up(scale * _MARGIN * error.factor) if error.factor > 1 else scale
        if not (extra.any() or error.factor > 1):
            return None
        try:
            revised = widened(problem, widen - first, scale / config.lipschitz_scale)
        except InputError:
            return None
        try:
            translation = Translation(lowered(revised))
            (monitor := Monitor(translation.system, partial(readings, translation))).observe(data)
            monitor.narrow()
        except RefutedError as again:
            error = again
            continue
        names = zip(problem.state_names, widen - first, strict=True)
        changes = [f"the half-width of {name} wider by {more:.3g}" for name, more in names if more]
        changes += [f"the Lipschitz bound {scale / config.lipschitz_scale:.3g} times as large"] * (
            scale != config.lipschitz_scale
        )
        keys = replace(config, widen=widen.tolist() if widen.any() else None, lipschitz_scale=scale)
        return Revision(keys, revised, " and ".join(changes))
    return None


def _up(value: float) -> float:
    """To three digits, which can be typed."""
    digits = 2 - math.floor(math.log10(value))
    return float(f"{math.ceil(value * 10.0**digits) / 10.0**digits:.3g}")
