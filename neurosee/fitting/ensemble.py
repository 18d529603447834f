"""An ensemble of small networks, each on its own resample of the rows, trained together under Lightning."""

from itertools import pairwise

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from neurosee.base.archive import Arrays
from neurosee.learning.defaults import own_defaults
from neurosee.learning.trainer import fit, make_trainer

_MEMBERS, _WIDTH, _BATCH, _STEPS = 5, 32, 128, 2000


class Ensemble(LightningModule):
    """The twin of `fitted.ensemble`."""

    def __init__(self, z: np.ndarray, y: np.ndarray, seed: int) -> None:
        super().__init__()
        self._generator = generator = torch.Generator().manual_seed(seed)
        self._z, self._y = torch.tensor(z, dtype=torch.float32), torch.tensor(y, dtype=torch.float32)
        self._resamples = torch.randint(len(z), (_MEMBERS, len(z)), generator=generator)
        layers = list(pairwise([z.shape[1], _WIDTH, _WIDTH, 2 * y.shape[1]]))
        self.weights = nn.ParameterList(
            torch.randn(_MEMBERS, a, b, generator=generator) / (2 * a) ** 0.5 for a, b in layers
        )
        self.biases = nn.ParameterList(0.3 * torch.randn(_MEMBERS, 1, b, generator=generator) for _, b in layers)

    def forward(self, hidden: Tensor) -> Tensor:
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            hidden = torch.baddbmm(bias, hidden.tanh() if layer else hidden, weight)
        return hidden

    def training_step(self, index: int) -> Tensor:
        rows = self._resamples[:, torch.randint(len(self._z), (_BATCH,), generator=self._generator)]
        mean, log_deviation = self(self._z[rows]).chunk(2, 2)
        log_deviation = log_deviation.clamp(-6, 3)
        # Laplace's likelihood: real sensors have outliers, and a Gaussian's mean would chase them.
        return ((self._y[rows] - mean).abs() * (-log_deviation).exp() + log_deviation).mean()

    def configure_optimizers(self) -> tuple[list, list]:
        optimizer = torch.optim.AdamW(self.parameters(), 1e-2, weight_decay=0.05, fused=True)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _STEPS)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


@own_defaults()
def fit_regression(z: np.ndarray, y: np.ndarray, seed: int) -> Arrays:
    module = Ensemble(z, y, seed)
    fit(make_trainer(), module, _STEPS)
    return {name: value.numpy() for name, value in module.state_dict().items()}
