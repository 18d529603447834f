"""The picture of a reverse Weibull fit."""

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import weibull_max

from neurosee.reporting.figures import DARK, LIGHT, RED, panels, plain_text


@plain_text
def weibull_fit(maxima: np.ndarray, weibull: tuple[float, float, float], bound: float) -> Figure:
    figure, (axes,) = panels(1, "The steepest slope in each batch, and the reverse Weibull fit")
    figure.set_size_inches(6.5, 4)
    slopes = np.sort(maxima)
    axes.step(slopes, np.arange(1, len(slopes) + 1) / len(slopes), where="post", color=LIGHT, label="batch maxima")
    if weibull[2] > 0:
        dense = np.interp(np.linspace(0, len(slopes) - 1, 20 * len(slopes)), np.arange(len(slopes)), slopes)
        axes.plot(dense, weibull_max.cdf(dense, *weibull), color=DARK, label="fit")
    if slopes[-1] > 30 * slopes[0] > 0:
        axes.set_xscale("log")
    for name, value, colour in (("estimate", weibull[1], DARK), ("bound", bound, RED)):
        shown = value if value <= 3 * slopes[-1] else np.nan
        axes.plot([shown, shown], [0, 1], "--", color=colour, label=f"{name}: {value:.4g}")
    axes.set(xlabel="slope", ylabel="share of batches")
    axes.legend()
    return figure
