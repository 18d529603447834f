"""The learned solver's settings that are chosen by the problem."""

from dataclasses import replace
from typing import Any

import numpy as np

from neurosee.base.config import LearnedConfig
from neurosee.system.problem import Problem

_PACE, _LONGEST_STRIDE = 0.025, 20  # the share of its range that the slowest state should move in a stride


def sized(config: LearnedConfig, problem: Problem, homing: bool = False) -> LearnedConfig:
    """`config` with the settings that it leaves open chosen for `problem`; with `homing`, for that solver."""
    n, (x, u) = problem.n, problem.probe()
    pace = np.median(np.abs(problem.wrap(problem.prior.nominal(x, u), x) - x), 0) / problem.state_range
    stride = config.stride or int(np.clip(_PACE / pace[pace > 1e-9].min(initial=1), 1, _LONGEST_STRIDE))
    steps, updates, pairs, width = (200, 40, 3072, 64 if n < 3 else 96) if n <= 3 else (500, 100, 8192, 96)
    if homing:  # a parameter that is learned anywhere holds everywhere, so few steps go far
        steps, updates, pairs, width = steps if problem.lipschitz else 120 // stride, 100, 4096, 64 if n <= 5 else 128
    chosen: dict[str, Any] = {"updates": updates, "pairs": pairs, "width": width}
    chosen |= {"stride": stride, "steps": steps * stride, "horizon": 100 * stride}
    return replace(config, **{name: getattr(config, name) or value for name, value in chosen.items()})
