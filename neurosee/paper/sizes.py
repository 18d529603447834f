"""The learned solver's settings that are chosen by the problem."""

from dataclasses import replace
from typing import Any

from neurosee.base.config import LearnedConfig
from neurosee.paper.bellman import ALL_CORNERS
from neurosee.proof.error_bounds import error_bounds
from neurosee.safety.pace import RETURN_STRIDES, stride_of
from neurosee.system.system import System

_NAMES = "steps", "sweeps", "updates", "pairs", "width"
_SIZES = {2: (200, 4, 30, 3072, 64), 3: (250, 4, 60, 3072, 64), 4: (500, 6, 120, 6144, 96)}  # by the number of states


def sized(config: LearnedConfig, system: System, recovery: bool = False) -> LearnedConfig:
    """`config` with the settings that it leaves open chosen for `system`; with `recovery`, for that solver."""
    n, stride = system.n, config.stride or stride_of(system)
    chosen: dict[str, Any] = dict(zip(_NAMES, _SIZES[min(max(n, 2), 4)], strict=True))
    if recovery:
        chosen |= {"sweeps": 4, "updates": 100, "pairs": 4096, "width": 64 if n <= 10 else 128}
    if recovery and not system.lipschitz:  # a parameter that is learned anywhere holds everywhere, so few steps go far
        chosen["steps"] = 120 // stride
    chosen |= {"stride": stride, "steps": chosen["steps"] * stride, "horizon": RETURN_STRIDES * stride}
    paper = config.recipe == "paper"
    chosen |= {"membership": paper, "adversary": paper or (not recovery and _hides_its_worst(system))}
    return replace(config, **{name: value for name, value in chosen.items() if getattr(config, name) is None})


def _hides_its_worst(system: System) -> bool:
    """Whether sets stay wide, and can hold an obstacle or have too many corners to try."""
    lasting = int((error_bounds(system).scatter > 0).sum())
    return lasting > ALL_CORNERS or (lasting > 0 and system.constraint is not None)
