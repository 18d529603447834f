"""The networks' weights at one moment, evaluated without torch: far quicker on few states, and quick to load."""

import numpy as np

from exact.compilation import compiled
from neurosee.base.archive import Arrays
from neurosee.paper.geometry import Geometry

NETWORKS = ("feasibility", "policy", "membership", "adversary")
_CHUNK = 256  # rows: the activations stay in cache


class Snapshot:
    """`weights` is the state of `networks.Networks`, as arrays."""

    def __init__(self, geometry: Geometry, weights: Arrays) -> None:
        self.geometry, self.weights = geometry, weights
        self._packed = {name: pack(weights, name) for name in NETWORKS}

    def policy(self, features: np.ndarray) -> np.ndarray:
        """π, in [-1, 1]."""
        geometry, raw = self.geometry, forward(features, *self._packed["policy"])
        if (linear := self.weights.get("policy.linear")) is not None:
            raw += features @ linear[:-1] + linear[-1]  # `BellmanOperator.decode` rounds it to a discrete action
        elif geometry.system.actions is not None:
            return geometry.encode_action(geometry.system.actions)[raw.argmax(1)]
        return np.minimum(np.maximum(raw, -1), 1)

    def feasibility(self, features: np.ndarray, action: np.ndarray) -> np.ndarray:
        """G, and the recovery cost as a second column."""
        return forward(np.concatenate([features, action], 1), *self._packed["feasibility"])

    def adversary(self, inputs: np.ndarray) -> np.ndarray:
        """A place in a box, in [-1, 1] on each axis."""
        return np.minimum(np.maximum(forward(inputs, *self._packed["adversary"]), -1), 1)

    def outline(self, pair: np.ndarray) -> np.ndarray:
        """P's output: the low ends of its box, the high ends, and its ball's radius less √n."""
        return forward(pair, *self._packed["membership"])

    def membership(self, pair: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """P's score: how deep `offset` lies in both a learned box and a learned ball about that box's middle."""
        n, raw = offset.shape[1], self.outline(pair)
        low, high = raw[:, :n], raw[:, n : 2 * n]
        in_ball = np.sqrt(n) + raw[:, -1] - np.linalg.norm(offset - (low + high) / 2, axis=1)
        return np.minimum(np.minimum(offset - low, high - offset).min(1), in_ball)


def layer_sizes(geometry: Geometry, width: int, linear: bool) -> dict[str, list[int]]:
    """Among discrete actions π gives a score to each, unless it has a `linear` part."""
    features, n, m, actions = geometry.features, geometry.system.n, geometry.system.m, geometry.system.actions
    return {
        "feasibility": [features + m, width, width, width, 2],
        "policy": [features, width, width, m if actions is None or linear else len(actions)],
        "membership": [features + m, width, width, width, 2 * n + 1],
        "adversary": [2 * features + m + n, width, width, n],
    }


def pack(weights: Arrays, network: str) -> tuple[np.ndarray, np.ndarray]:
    layers = range(sum(name.startswith(f"{network}.weights.") for name in weights))
    matrices = [weights[f"{network}.weights.{layer}"] for layer in layers]
    parts = [part.ravel() for layer in layers for part in (matrices[layer], weights[f"{network}.biases.{layer}"])]
    return np.concatenate(parts), np.array([len(weights[f"{network}.weights.0"]), *(w.shape[1] for w in matrices)])


@compiled(nogil=True)
def forward(inputs: np.ndarray, parameters: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    result = np.empty((len(inputs), sizes[-1]), np.float32)
    for begin in range(0, len(inputs), _CHUNK):
        hidden, offset = np.ascontiguousarray(inputs[begin : begin + _CHUNK]), 0
        for layer in range(1, len(sizes)):
            rows, columns = sizes[layer - 1], sizes[layer]
            hidden = np.dot(hidden, parameters[offset : offset + rows * columns].reshape(rows, columns))
            bias = parameters[offset + rows * columns : offset + (rows + 1) * columns]
            offset += (rows + 1) * columns
            floor = np.float32(0 if layer < len(sizes) - 1 else -np.inf)
            for row in range(len(hidden)):
                for column in range(columns):
                    value = hidden[row, column] + bias[column]
                    hidden[row, column] = floor if value < floor else value
        for row in range(len(hidden)):
            for column in range(sizes[-1]):
                result[begin + row, column] = hidden[row, column]
    return result


def without_idle_units(weights: Arrays, network: str, inputs: np.ndarray, multiple: int) -> Arrays:
    """The same network on these inputs. It keeps the hidden units that any of them turns on, and up to a `multiple`."""
    weights, hidden = dict(weights), inputs
    for layer in range(sum(name.startswith(f"{network}.weights.") for name in weights) - 1):
        matrix, bias, following = (
            f"{network}.weights.{layer}",
            f"{network}.biases.{layer}",
            f"{network}.weights.{layer + 1}",
        )
        hidden = hidden @ weights[matrix] + weights[bias]
        highest = hidden.max(0)
        kept = np.sort(np.argsort(-highest)[: max(-(-(highest > 0).sum() // multiple), 1) * multiple])
        weights |= {matrix: weights[matrix][:, kept], bias: weights[bias][kept], following: weights[following][kept]}
        hidden = np.maximum(hidden[:, kept], 0)
    return weights
