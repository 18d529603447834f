"""The estimate and the bound against known constants: 5,000 points, in 1, 2, 3, 4 and 6 inputs."""

import warnings

import numpy as np

from benchmarks.functions import FAMILIES
from benchmarks.harness import finish, header, row, target
from neurosee import estimate_lipschitz

INPUTS, SEEDS = (1, 2, 3, 4, 6), range(100, 108)


def trial(family: str, d: int, seed: int) -> tuple[float, float]:
    rng = np.random.default_rng([seed, d])
    function, constant = FAMILIES[family](rng, d)
    inputs = rng.uniform(-1, 1, (5000, d))
    result = estimate_lipschitz(inputs, function(inputs), seed)
    return result.estimate / constant, result.bound / constant


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    ratios = {d: np.array([trial(family, d, seed) for family in FAMILIES for seed in SEEDS]) for d in INPUTS}
    ratios["all"] = np.concatenate(list(ratios.values()))
    header(
        "inputs",
        "trials",
        "bound >= truth",
        "bound / truth: least, median, most",
        "estimate >= truth",
        "estimate / truth: least, most",
    )
    for d, (estimate, bound) in ((d, values.T) for d, values in ratios.items()):
        spread = f"{bound.min():.2f}, {np.median(bound):.2f}, {bound.max():.2f}"
        row(
            d,
            len(bound),
            f"{np.mean(bound >= 1):.1%}",
            spread,
            f"{np.mean(estimate >= 1 - 1e-9):.0%}",
            f"{estimate.min():.2f}, {estimate.max():.3g}",
        )
    target(np.mean(bound >= 1) >= 0.99 and np.median(bound) <= 1.25 and bound.max() <= 3, "the bound")
    finish()
