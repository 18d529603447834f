"""The problem that a config describes: the task's own, with the prior, noise and constants that the config sets."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from neurosee.base.arrays import magnitudes, show
from neurosee.base.config import Config, PriorConfig
from neurosee.base.importing import resolve
from neurosee.errors import InputError
from neurosee.storage.contents import PRIOR
from neurosee.storage.saved_priors import load_prior
from neurosee.system.foreign import adapted
from neurosee.system.given import NominalPrior, SimulatorPrior
from neurosee.system.parametric import ParametricPrior
from neurosee.system.prior import PRIOR_FILE, Prior
from neurosee.system.problem import Problem

_AS_PRINTED = 1 - 1e-5  # a number that is copied from a message has been rounded


def stated_prior(config: PriorConfig) -> Prior | None:
    """The prior that the config names or spells out; None for the task's own and for one still to be fitted."""
    if config.path is not None:
        return load_prior(Path(config.path).expanduser())
    if config.kind not in ("nominal", "parametric", "simulator"):
        return None
    assert config.model is not None
    model, half_width = resolve(config.model), config.half_width or 0.0
    if not callable(adapted(model)):
        raise InputError(f"prior.model must name a function, and {config.model} is a {type(model).__name__}")
    if config.kind == "nominal":
        return NominalPrior(model, half_width, slope=config.slope)
    if config.kind == "parametric":
        return ParametricPrior(model, config.ranges or {}, half_width)
    return SimulatorPrior(model, config.ranges or {}, half_width=half_width, slope=config.slope)


def saved_prior(folder: Path, config: PriorConfig, problem: Problem) -> Prior | None:
    """The prior in a run's folder, or else the one that its config states."""
    if not (folder / PRIOR / PRIOR_FILE).exists():
        return stated_prior(config)
    own = problem.prior._parts()[2] if config.kind in ("gp", "ensemble") else {}  # it was fitted on top of these
    return load_prior(folder / PRIOR, **own)


def problem_under(problem: Problem, config: Config, prior: Prior | None) -> Problem:
    lipschitz = problem.lipschitz
    if prior is not None:
        # A bound on the residual from one nominal model says nothing about another, so it keeps its own.
        lipschitz = lipschitz and replace(lipschitz, baseline=problem.residual_of)
        if prior.lipschitz is not None and config.prior.lipschitz == "auto":
            lipschitz = prior.lipschitz
    if lipschitz is None and config.lipschitz_scale != 1:
        raise InputError("lipschitz_scale would be ignored, since the problem has no Lipschitz bound")
    changes: dict[str, Any] = {"lipschitz": lipschitz} | ({"prior": prior} if prior else {})
    changes["sensor"] = problem.sensor and problem.sensor._at_risk(config.risk / config.risk_steps)
    problem = problem.replace(**changes, noise=problem.noise if config.noise is None else config.noise)
    _require_needed_noise(problem)
    return widened(problem, magnitudes(config.widen or 0.0, (problem.n,), "widen"), config.lipschitz_scale)


def _require_needed_noise(problem: Problem) -> None:
    """A half-width that was fitted to readings explains them only together with the noise that was."""
    needed = np.array(problem.prior.needed_noise)
    if problem.sensor is None or len(needed) != problem.reading_size:
        return
    if (problem.readout.noise < _AS_PRINTED * needed).any():
        raise InputError(
            f"the logs that this prior was fitted to refute the sensor's noise of {show(problem.readout.noise)}: "
            f"give the Sensor noise={show(needed)}"
        )


def widened(problem: Problem, extra: np.ndarray, factor: float) -> Problem:
    """With `extra` added to the prior's half-width, and the Lipschitz bound times `factor`."""
    prior = {"prior": problem.prior.widened(extra)} if extra.any() else {}
    return problem.replace(lipschitz=problem.lipschitz and problem.lipschitz.scaled(factor), **prior)
