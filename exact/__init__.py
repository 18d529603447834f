"""Safe Equilibrium Exploration on lattices, as in Yang, Zheng and Li. Knows arrays and callables, and no torch."""

from exact.cliques import prune_exactly
from exact.continuity import Continuity
from exact.equilibrium import explore
from exact.errors import InputError, NoFeasibleZoneError, RefutedError, TooLargeError
from exact.lattice import Box, Lattice
from exact.model import UncertainModel
from exact.zone import decay_function, feasible_zone, is_pessimistic

SHIPPED_WITH = "neurosee"  # tells this package from the unrelated one of the same name on PyPI

__all__ = [
    "Box",
    "Continuity",
    "InputError",
    "Lattice",
    "NoFeasibleZoneError",
    "RefutedError",
    "TooLargeError",
    "UncertainModel",
    "decay_function",
    "explore",
    "feasible_zone",
    "is_pessimistic",
    "prune_exactly",
]
