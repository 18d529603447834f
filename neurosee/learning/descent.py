"""A sweep's Adam steps for G and π, compiled, with their gradients written out.

On networks this small, autograd's bookkeeping costs more than the arithmetic. `module.Learner` defines the losses, and
the tests hold these gradients to it. A network is packed as in `safety.snapshot.pack`.
"""

from itertools import pairwise

import numpy as np

from exact.resources import compiled
from neurosee.base.archive import Arrays
from neurosee.safety.snapshot import pack

BETAS, EPSILON = (0.9, 0.99), 1e-8
OPTIMISM = 2.0  # an error toward "safe" weighs this many times more
KNEE = 0.1  # G's loss is quadratic up to this error
NEAR_ZONE = 0.3  # the recovery cost is learned under this target
SPARE, RAMP = 0.1, 0.15  # π heads home where G has the first to spare, and fully so with both
RUNAWAY = 0.1  # the weight of π's loss for a command beyond the limits

_f = np.float32
_kernel = compiled(nogil=True, fastmath={"contract", "reassoc", "nsz", "arcp"}, error_model="numpy")


@_kernel
def _forward(inputs: np.ndarray, parameters: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    """The input, and each layer's output."""
    layers, offset = [inputs], 0
    for layer in range(1, len(sizes)):
        rows, columns = sizes[layer - 1], sizes[layer]
        hidden = np.dot(layers[-1], parameters[offset : offset + rows * columns].reshape(rows, columns))
        bias = parameters[offset + rows * columns : offset + (rows + 1) * columns]
        offset += (rows + 1) * columns
        floor = _f(0 if layer < len(sizes) - 1 else -np.inf)
        for row in range(len(hidden)):
            for column in range(columns):
                value = hidden[row, column] + bias[column]
                hidden[row, column] = floor if value < floor else value
        layers.append(hidden)
    return layers


@_kernel
def _backward(layers: list[np.ndarray], slope: np.ndarray, parameters: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """From the loss's `slope` at the output, fill `gradient`. If that is empty, give the slope at the input."""
    offset = len(parameters)
    for layer in range(len(layers) - 1, 0, -1):
        below, rows, columns = layers[layer - 1], layers[layer - 1].shape[1], layers[layer].shape[1]
        offset -= (rows + 1) * columns
        if len(gradient):
            np.dot(below.T, slope, gradient[offset : offset + rows * columns].reshape(rows, columns))
            bias = gradient[offset + rows * columns : offset + (rows + 1) * columns]
            bias[:] = 0
            for row in range(len(slope)):
                for column in range(columns):
                    bias[column] += slope[row, column]
            if layer == 1:
                break
        slope = np.dot(slope, parameters[offset : offset + rows * columns].reshape(rows, columns).T)
        for row in range(len(slope) if layer > 1 else 0):
            for column in range(rows):
                slope[row, column] *= _f(below[row, column] > 0)
    return slope


@_kernel
def feasibility_gradient(
    pair: np.ndarray, wanted: np.ndarray, parameters: np.ndarray, sizes: np.ndarray, gradient: np.ndarray
) -> float:
    """`wanted` holds the targets of G and of the way home. It returns the loss."""
    layers, count, loss = _forward(pair, parameters, sizes), len(pair), 0.0
    slope = np.empty((count, 2), _f)
    for row in range(count):
        target, error = wanted[row, 0], layers[-1][row, 0] - wanted[row, 0]
        weight = (OPTIMISM if error < 0 else 1.0) / (1 + 2 * max(target, 0))
        astray = (layers[-1][row, 1] - wanted[row, 1]) * (target < NEAR_ZONE)
        slope[row, 0], slope[row, 1] = weight * min(max(error / KNEE, -1), 1) / count, 2 * astray / count
        loss += weight * (error**2 / (2 * KNEE) if abs(error) < KNEE else abs(error) - KNEE / 2) + astray**2
    _backward(layers, slope, parameters, gradient)
    return loss / count


@_kernel
def policy_gradient(
    pair: np.ndarray,
    parameters: np.ndarray,
    sizes: np.ndarray,
    critic: np.ndarray,
    critic_sizes: np.ndarray,
    gradient: np.ndarray,
) -> float:
    """At the states of `pair`, with G as the `critic`. It returns the loss."""
    count, features, m, loss = len(pair), sizes[0], sizes[-1], 0.0
    layers, own = _forward(np.ascontiguousarray(pair[:, :features]), parameters, sizes), pair.copy()
    for row in range(count):
        for axis in range(m):
            own[row, features + axis] = min(max(layers[-1][row, axis], -1), 1)
    judged, slope = _forward(own, critic, critic_sizes), np.empty((count, 2), _f)
    for row in range(count):
        recovery_action = min(max((-SPARE - judged[-1][row, 0]) / RAMP, 0), 1)
        slope[row, 0], slope[row, 1] = 1 / count, recovery_action / count
        loss += judged[-1][row, 0] + recovery_action * judged[-1][row, 1]
    slope = np.ascontiguousarray(_backward(judged, slope, critic, gradient[:0])[:, features:])
    for row in range(count):
        for axis in range(m):
            beyond = layers[-1][row, axis] - own[row, features + axis]
            slope[row, axis] += 2 * RUNAWAY * beyond / (count * m)
            loss += RUNAWAY * beyond**2 / m
    _backward(layers, slope, parameters, gradient)
    return loss / count


@_kernel
def _adam(parameters: np.ndarray, gradient: np.ndarray, moments: np.ndarray, step: int, rate: float) -> None:
    """`step` counts from 1."""
    pace, scale = _f(rate / (1 - BETAS[0] ** step)), _f(1 / (1 - BETAS[1] ** step))
    for k in range(len(parameters)):
        mean = _f(BETAS[0]) * moments[0, k] + _f(1 - BETAS[0]) * gradient[k]
        square = _f(BETAS[1]) * moments[1, k] + _f(1 - BETAS[1]) * gradient[k] * gradient[k]
        # A dead unit's moments would fade into subnormal numbers, which are very slow.
        moments[0, k], moments[1, k] = mean * _f(abs(mean) > 1e-20), max(square, _f(1e-30))
        parameters[k] -= pace * mean / (np.sqrt(square * scale) + _f(EPSILON))


class Descent:
    """One network's packed parameters, with Adam's state."""

    def __init__(self, weights: Arrays, network: str) -> None:
        self._network, (self.parameters, self.sizes) = network, pack(weights, network)
        self.gradient = np.zeros_like(self.parameters)
        self._moments, self._steps = np.zeros((2, len(self.parameters)), _f), 0

    def step(self, rate: float) -> None:
        self._steps += 1
        _adam(self.parameters, self.gradient, self._moments, self._steps, rate)

    def unpacked(self, packed: np.ndarray) -> Arrays:
        """`parameters` or `gradient`, by the names that torch has for their parts."""
        arrays = {}
        for layer, (rows, columns) in enumerate(pairwise(self.sizes)):
            matrix, bias, packed = np.split(packed, [rows * columns, (rows + 1) * columns])
            arrays[f"{self._network}.weights.{layer}"] = matrix.reshape(rows, columns)
            arrays[f"{self._network}.biases.{layer}"] = bias
        return arrays
