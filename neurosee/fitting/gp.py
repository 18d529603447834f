"""A Gaussian process for each output, with gpytorch: exact for little data, on inducing points for more."""

import warnings

import gpytorch
import numpy as np
import torch

from neurosee.base.archive import Arrays
from neurosee.fitting.calibration import farthest_points
from neurosee.learning.defaults import own_defaults
from neurosee.system.fitted import gaussian_process, squared_distances

EXACT_ROWS = 200  # a solver asks for millions of predictions, and each costs the square of the support's size
_INDUCING, _TUNING_ROWS, _STEPS, _CHUNK = 96, 1500, 60, 8192
_REWEIGHTINGS = 5
_SMOOTH, _FLEXIBLE = 3.5, 0.3  # the shortest length scales, in standard deviations of an input


class Process(gpytorch.models.ExactGP):
    def __init__(self, z: torch.Tensor, y: torch.Tensor, inducing: torch.Tensor | None, shortest: float) -> None:
        super().__init__(z, y, gpytorch.likelihoods.GaussianLikelihood())
        lengths = gpytorch.constraints.Interval(shortest, 30.0)
        scale = gpytorch.constraints.Interval(0.05, 50.0)
        self.kernel = gpytorch.kernels.ScaleKernel(
            gpytorch.kernels.RBFKernel(ard_num_dims=z.shape[1], lengthscale_constraint=lengths),
            outputscale_constraint=scale,
        )
        self.kernel.base_kernel.lengthscale, self.kernel.outputscale, self.likelihood.noise = shortest + 1.5, 1.0, 0.05
        self.sparse = None
        if inducing is not None:
            self.sparse = gpytorch.kernels.InducingPointKernel(self.kernel, inducing, self.likelihood)
            self.sparse.inducing_points.requires_grad_(False)

    def forward(self, z: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(z.new_zeros(len(z)), (self.sparse or self.kernel)(z))


@own_defaults()
def tune(z: np.ndarray, y: np.ndarray, inducing: np.ndarray | None, shortest: float) -> Process:
    """Maximise the marginal likelihood."""
    inputs, targets = torch.tensor(z), torch.tensor(y)
    process = Process(inputs, targets, None if inducing is None else torch.tensor(inducing), shortest).double()
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(process.likelihood, process)
    optimizer = torch.optim.Adam(process.parameters(), 0.15)
    with warnings.catch_warnings(), gpytorch.settings.fast_computations(False, True, True):
        warnings.simplefilter("ignore", gpytorch.utils.warnings.NumericalWarning)
        for _ in range(_STEPS):
            optimizer.zero_grad()
            (-likelihood(process(inputs), targets)).backward()
            optimizer.step()
    return process.eval()


def choose(z: np.ndarray, y: np.ndarray, inducing: np.ndarray | None) -> Process:
    """Short length scales mistake a log's correlated noise for signal, so they must explain far more to be chosen."""
    smooth, flexible = (tune(z, y, inducing, shortest) for shortest in (_SMOOTH, _FLEXIBLE))
    return flexible if flexible.likelihood.noise.item() < 0.3 * smooth.likelihood.noise.item() else smooth


def posterior(process: Process, z: np.ndarray, y: np.ndarray, support: np.ndarray, trust: np.ndarray) -> Arrays:
    """The posterior on all rows, in time that is linear in their number, as `fitted.gaussian_process` reads it.

    These are the sparse formulas, and with the rows themselves as the support they are the exact ones. Each row's
    noise variance is the process's own divided by its `trust`.
    """
    length = process.kernel.base_kernel.lengthscale.detach().numpy()[0]
    variance, noise = process.kernel.outputscale.item(), process.likelihood.noise.item()
    support = support / length
    spread, axes = np.linalg.eigh(np.exp(-0.5 * squared_distances(support, support)))
    whiten = axes / np.sqrt(np.maximum(spread, 0) + 1e-8)
    gram, moment = np.zeros((len(support), len(support))), np.zeros(len(support))
    for begin in range(0, len(z), _CHUNK):
        basis = np.exp(-0.5 * squared_distances(z[begin : begin + _CHUNK] / length, support)) @ whiten
        weighted = basis.T * trust[begin : begin + _CHUNK]
        gram += weighted @ basis
        moment += weighted @ y[begin : begin + _CHUNK]
    inverse = np.linalg.inv(gram + noise / variance * np.eye(len(support)))
    scalars = {"variance": np.array(variance), "noise": np.array(noise)}
    reduction = variance * whiten @ inverse @ gram @ whiten.T
    return scalars | {
        "length": length,
        "support": support,
        "weights": whiten @ inverse @ moment,
        "reduction": reduction,
    }


def fit_regression(z: np.ndarray, y: np.ndarray, seed: int) -> Arrays:
    rows = np.random.default_rng(seed).permutation(len(z))[:_TUNING_ROWS]
    inducing = None
    if len(z) > EXACT_ROWS:  # half of them spread evenly, and half where the data are dense
        inducing = np.unique(
            np.concatenate([farthest_points(z[rows], _INDUCING // 2)[0], z[rows[-_INDUCING // 2 :]]]), axis=0
        )
    support = z if inducing is None else inducing

    def stacked(processes: list[Process], targets: np.ndarray, trust: np.ndarray) -> Arrays:
        outputs = [posterior(process, z, targets[:, j], support, trust[:, j]) for j, process in enumerate(processes)]
        return {name: np.stack([output[name] for output in outputs]) for name in outputs[0]}

    processes, even = [choose(z[rows], column[rows], inducing) for column in y.T], np.ones_like(y)
    model = stacked(processes, y, even)
    for _ in range(_REWEIGHTINGS):  # real sensors have outliers: these weights are those of Student's t likelihood
        mean = np.concatenate([gaussian_process(model, z[k : k + _CHUNK])[0] for k in range(0, len(z), _CHUNK)])
        trust = 1 / (0.2 + (y - mean) ** 2 / model["noise"])
        model = stacked(processes, y, trust / trust.mean(0))
    # A second process learns where the first one errs most, since the noise is not the same everywhere.
    errors = 0.5 * np.log((y - mean) ** 2 + model["noise"])
    errors -= errors.mean(0)
    spread = stacked([tune(z[rows], column[rows], inducing, _SMOOTH) for column in errors.T], errors, even)
    return model | {f"spread_{name}": spread[name] for name in ("length", "support", "weights")}
