"""A model or a constraint that neurosee has made from the traces of the user's, in the form of one of theirs."""

from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np

from neurosee.sets.tape import Tape
from neurosee.sets.unknowns import Graph
from neurosee.system.tracing.symbols import is_symbolic
from neurosee.system.tracing.trace import expressions, symbols


class Expression:
    """A function of batches and of named numbers, on numbers or on symbols.

    Args:
        inputs: Its arrays' columns, and then those numbers.
        value: Its outputs.
        names: Of the numbers.
        integration: For a model, the `Integration` that its step was made by.
    """

    def __init__(self, inputs: casadi.SX, value: casadi.SX, names: Sequence[str] = (), integration: Any = None) -> None:
        self._graph, self._tape, self._names = Graph(inputs, value), Tape.of(inputs, value), tuple(names)
        self.integration = integration

    def __call__(self, *arrays: np.ndarray, **numbers: Any) -> np.ndarray:
        values = [numbers[name] for name in self._names]
        if is_symbolic(*arrays, *values):
            inputs = expressions(np.array([*(entry for array in arrays for entry in array[0]), *values], object))
            return symbols(self._graph(casadi.vertcat(*inputs)))[None]
        return self._tape(np.hstack([*arrays, np.tile(values, (len(arrays[0]), 1))]))
