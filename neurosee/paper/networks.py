"""G, π, P and the adversary, in torch. `snapshot` evaluates the same functions without it."""

import math
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from neurosee.base.archive import Arrays
from neurosee.learning.defaults import own_defaults
from neurosee.paper.geometry import Geometry
from neurosee.paper.snapshot import Snapshot, layer_sizes


class Perceptron(nn.Module):
    """ReLU layers. With `frozen`, gradients pass through to the input and never reach the weights."""

    def __init__(self, sizes: list[int], generator: torch.Generator) -> None:
        super().__init__()
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        for layer, (rows, columns) in enumerate(pairwise(sizes)):
            matrix = math.sqrt(2 / rows) * (0.1 if layer == len(sizes) - 2 else 1)
            bias = 0.3 if layer == 0 else 0.01
            self.weights.append(matrix * torch.randn(rows, columns, generator=generator))
            self.biases.append(bias * torch.randn(columns, generator=generator))

    def forward(self, hidden: Tensor, frozen: bool = False) -> Tensor:
        layers = zip(self.weights._parameters.values(), self.biases._parameters.values(), strict=True)
        for layer, (weight, bias) in enumerate(layers):
            assert weight is not None and bias is not None
            hidden = hidden.relu_() if layer else hidden
            hidden = (
                torch.addmm(bias.detach(), hidden, weight.detach()) if frozen else torch.addmm(bias, hidden, weight)
            )
        return hidden


class LinearPlus(Perceptron):
    """The same beside a linear map, whose last row is its bias."""

    def __init__(self, sizes: list[int], generator: torch.Generator) -> None:
        super().__init__(sizes, generator)
        self.linear = nn.Parameter(torch.zeros(sizes[0] + 1, sizes[-1]))

    def forward(self, hidden: Tensor, frozen: bool = False) -> Tensor:
        linear = self.linear.detach() if frozen else self.linear
        return super().forward(hidden, frozen) + torch.addmm(linear[-1], hidden, linear[:-1])


class Networks(nn.Module):
    """Inputs are as `Geometry` encodes them.

    Among discrete actions π gives a score to each; or, with a `linear` part, a command that is rounded to the nearest.
    """

    actions: Tensor | None
    is_angle: Tensor

    @own_defaults()
    def __init__(self, geometry: Geometry, width: int, seed: int, linear: bool = False) -> None:
        super().__init__()
        system, generator = geometry.system, torch.Generator().manual_seed(seed)
        sizes = layer_sizes(geometry, width, linear)
        table = None if system.actions is None else torch.from_numpy(geometry.encode_action(system.actions))
        self.register_buffer("actions", table, persistent=False)
        self.register_buffer("is_angle", torch.from_numpy(system.angles), persistent=False)
        self.angles = geometry.angles.tolist()
        self._scores = table is not None and not linear
        self.feasibility = Perceptron(sizes["feasibility"], generator)
        self.policy = (LinearPlus if linear else Perceptron)(sizes["policy"], generator)
        self.membership = Perceptron(sizes["membership"], generator)
        self.adversary = Perceptron(sizes["adversary"], generator)

    @classmethod
    def of(cls, snapshot: Snapshot) -> "Networks":
        weights = snapshot.weights
        networks = cls(snapshot.geometry, weights["feasibility.weights.0"].shape[1], 0, "policy.linear" in weights)
        networks.load_arrays(weights)
        return networks

    def arrays(self) -> Arrays:
        return {name: value.detach().cpu().numpy().copy() for name, value in self.state_dict().items()}

    def load_arrays(self, arrays: Arrays) -> None:
        self.load_state_dict({name: torch.from_numpy(np.array(value)) for name, value in arrays.items()})

    def as_linear(self, matrix: np.ndarray) -> Arrays:
        """Weights under which π is this linear map alone."""
        weights = {name: array for name, array in self.arrays().items() if name.startswith("policy.")}
        return (
            weights
            | {name: 0 * weights[name] for name in ("policy.weights.2", "policy.biases.2")}
            | {"policy.linear": matrix}
        )

    def encode(self, normal: Tensor) -> Tensor:
        if not self.angles:
            return normal
        turn = math.pi * normal
        return torch.cat([torch.where(self.is_angle, turn.sin(), normal), turn[:, self.angles].cos()], 1)

    def act(self, features: Tensor) -> Tensor:
        raw = self.policy(features, frozen=True)
        if self.actions is None:
            return raw.clamp(-1, 1)
        return self.actions[(raw if self._scores else -(raw[:, None] - self.actions).square().sum(2)).argmax(1)]

    def value(self, features: Tensor, action: Tensor) -> Tensor:
        """G, and the recovery cost as a second column."""
        return self.feasibility(torch.cat([features, action], 1), frozen=True)


def membership_score(raw: Tensor, offset: Tensor) -> Tensor:
    """The twin of `Snapshot.membership`, from P's output."""
    n = offset.shape[-1]
    low, high = raw[..., :n], raw[..., n : 2 * n]
    in_ball = math.sqrt(n) + raw[..., -1] - ((offset - (low + high) / 2).square().sum(-1) + 1e-12).sqrt()
    return torch.minimum(torch.minimum(offset - low, high - offset).amin(-1), in_ball)
