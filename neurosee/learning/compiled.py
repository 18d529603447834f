"""Training of G and π by the kernels of `descent`. Where nothing else learns, torch is not even imported."""

import math
from itertools import pairwise

import numpy as np

from neurosee.base.archive import Arrays
from neurosee.base.config import LearnedConfig
from neurosee.learning.descent import Descent, feasibility_gradient, policy_gradient
from neurosee.learning.training_round import TrainingRound
from neurosee.safety.geometry import Geometry
from neurosee.safety.snapshot import layer_sizes

Losses = dict[str, float]


class Compiled:
    """G, and with `policy` π too, and Adam's state for one lesson."""

    def __init__(self, weights: Arrays, policy: bool) -> None:
        self._g, self._pi = Descent(weights, "feasibility"), Descent(weights, "policy") if policy else None

    @property
    def weights(self) -> Arrays:
        parts = [each.unpacked(each.parameters.copy()) for each in (self._g, self._pi) if each is not None]
        return {name: array for part in parts for name, array in part.items()}

    def descend(self, targets: Arrays, rates: np.ndarray, batch: int, rng: np.random.Generator) -> Losses:
        """One update at each rate. It returns the last losses."""
        g, pi, losses = self._g, self._pi, Losses()
        pair, wanted = targets["pair"], np.stack([targets["target"], targets["recovery_cost"]], 1, dtype=np.float32)
        for update, rate in enumerate(rates):
            rows = batch_of(len(pair), batch, rng)
            losses["feasibility"] = feasibility_gradient(pair[rows], wanted[rows], g.parameters, g.sizes, g.gradient)
            g.step(rate)
            if pi is not None and update % 2 == 0:
                losses["policy"] = policy_gradient(
                    pair[rows], pi.parameters, pi.sizes, g.parameters, g.sizes, pi.gradient
                )
                pi.step(rate)
        return losses


class PlainNetworks:
    """Stands in for `networks.Networks`, with the same arrays."""

    def __init__(self, geometry: Geometry, width: int, seed: int) -> None:
        rng, self._weights = np.random.default_rng([seed, 6]), Arrays()
        for name, sizes in layer_sizes(geometry, width, linear=False).items():
            for layer, (rows, columns) in enumerate(pairwise(sizes)):
                matrix, bias = spreads(layer, sizes)
                self._weights[f"{name}.weights.{layer}"] = matrix * rng.standard_normal((rows, columns), np.float32)
                self._weights[f"{name}.biases.{layer}"] = bias * rng.standard_normal(columns, np.float32)

    @staticmethod
    def suffice(geometry: Geometry, config: LearnedConfig) -> bool:
        """Whether the kernels can do all the training that `config` asks for."""
        on_one_cpu = (config.accelerator, config.devices, config.strategy) == ("cpu", 1, "auto")
        return on_one_cpu and not (config.membership or config.adversary) and geometry.problem.actions is None

    def arrays(self) -> Arrays:
        return dict(self._weights)

    def load_arrays(self, arrays: Arrays) -> None:
        self._weights = {name: np.array(array) for name, array in arrays.items()}

    def learn(self, training: TrainingRound) -> Losses:
        compiled, losses = Compiled(self._weights, policy=True), Losses()
        for index in range(len(training.rates)):
            rng = training.generator(index)
            targets = training.targets(index, self._weights, rng)[0]
            losses = compiled.descend(targets, training.paces(index), training.bellman.config.batch, rng)
            self._weights = self._weights | compiled.weights
        return losses


def spreads(layer: int, sizes: list[int]) -> tuple[float, float]:
    """Of a layer's first weights, and of its biases."""
    return math.sqrt(2 / sizes[layer]) * (0.1 if layer == len(sizes) - 2 else 1), 0.3 if layer == 0 else 0.01


def batch_of(total: int, count: int, rng: np.random.Generator) -> slice:
    """Rows are drawn in random order, so a run of them is a random batch."""
    begin = int(rng.integers(max(total - count, 0) + 1))
    return slice(begin, begin + count)
